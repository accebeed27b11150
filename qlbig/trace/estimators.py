"""The estimators on their own."""

import cmath
import warnings

import numpy as np

from qlbig.errors import ConvergenceWarning, InputError
from qlbig.matrices.operands import as_matrix
from qlbig.options import Options
from qlbig.runtime.arrays import shape_text
from qlbig.runtime.types import MatrixLike
from qlbig.trace.hutch import UNSETTLED, Estimate, Hutch
from qlbig.trace.operators import Operator, Probes
from qlbig.trace.plan import Plan
from qlbig.trace.psi import Psi, PsiLike
from qlbig.trace.quadrature import Quadrature


def hutchinson(operator: MatrixLike, psi: PsiLike | None = None, *, probes: int = 60, seed: int = 0) -> Estimate:
    """trace(ψ(operator)) as the mean of zᵀ ψ(operator) z over vectors z of random signs.

    Each form comes from Lanczos quadrature, or Arnoldi's if the operator is not Hermitian, lengthened until its error
    is small beside the sampling error. That error falls as 1 / √probes. An ill-conditioned matrix is factorised at a
    few shifts for this. A `LinearOperator` cannot be: a `ConvergenceWarning` says if that leaves it unsettled.

    Args:
        operator: Square: an array, a sparse matrix, a `LowRank` or a `LinearOperator`.
        psi: A vectorised scalar function, or "exp", "exp_neg", "sqrt", "log" or "inv". By default the identity.
        probes: The number of vectors, at least 2.
        seed: The same seed gives the same vectors.
    """
    return _estimate(operator, psi, probes, seed, deflated=False)


def hutchpp(operator: MatrixLike, psi: PsiLike | None = None, *, probes: int = 60, seed: int = 0) -> Estimate:
    """trace(ψ(operator)) by Hutch++: exact on the dominant subspace, and sampled on the rest.

    It is far more accurate than `hutchinson` where ψ(operator) is close to a multiple of the identity plus a matrix of
    low rank, and somewhat less accurate where the spectrum is flat.

    Args:
        operator: As for `hutchinson`.
        psi: As for `hutchinson`.
        probes: The number of vectors in all, at least 4: a third each to find the subspace, to take the trace on it,
            and to sample the rest.
        seed: The same seed gives the same vectors.
    """
    return _estimate(operator, psi, probes, seed, deflated=True)


def _estimate(given: MatrixLike, psi: PsiLike | None, probes: int, seed: int, deflated: bool) -> Estimate:
    options = Options.from_keywords({"probes": probes, "seed": seed})
    plan = Plan.fixed(options.probes or 0, deflated)
    matrix = as_matrix(given, "operator")
    if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(f"operator must be square and not empty, but is {shape_text(matrix.shape)}")
    operator = Operator.of(matrix)
    function = Psi.of(np.positive if psi is None else psi)
    with np.errstate(all="ignore"):
        estimate = Hutch(Quadrature(operator, function), Probes(operator.rows, options.seed), plan).estimate()
    if not cmath.isfinite(estimate.value):
        raise InputError("psi is undefined or overflows somewhere on the operator's spectrum")
    if not estimate.settled:
        message = f"the trace is known to ± {estimate.error:.1e} only: {UNSETTLED}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return estimate
