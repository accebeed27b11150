"""The Gramian of a bilinear or stochastic system whose coupling has low rank.

With K = U Vᵀ and an orthonormal basis Gᵢ of the small Hermitian matrices,
K X Kᴴ = Σ trace(V̄ Gᵢ Vᵀ X) U Gᵢ Uᴴ for Hermitian X: a sum of linear terms.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

import qlbig
from qlbig.equation import Equation
from qlbig.errors import InputError, NoSolutionError
from qlbig.functionals.linear import Trace
from qlbig.lowrank import LowRank
from qlbig.matrices.operands import adjoint, as_matrix, is_complex, require_shape
from qlbig.result import Result
from qlbig.runtime.arrays import EPSILON, as_columns, require_finite, shape_text
from qlbig.runtime.types import Matrix

__all__ = ["gramian"]

# The work grows faster than the square of the number of terms. This many allow a real coupling of rank 15.
MAX_TERMS = 120
# A K given in full is factored by an SVD of its nonzero rows and columns, a few seconds' work at this size.
MAX_BLOCK_ENTRIES = 2000**2


def gramian(A: Matrix, K: Any, B: ArrayLike, mass: Matrix | None = None, **options: Any) -> Result:
    """Solve A X Eᴴ + E X Aᴴ + Σ Kⱼ X Kⱼᴴ + B Bᴴ = 0, with the signs of control theory: A is stable.

    A coupling of rank r gives r (r + 1) / 2 linear terms, or r² for complex data. The result's `rate` is the spectral
    radius of X ↦ L⁻¹(Σ Kⱼ X Kⱼᴴ), which is below 1 for a system that is stable in the mean square.

    Args:
        A: n × n: sparse, dense or a `LinearOperator`.
        K: n × n and of low rank: a `LowRank`, or a matrix with few nonzero rows or columns. A list gives several.
        B: n × p; a vector is one input.
        mass: E; the identity by default.
        **options: Those of `qlbig.solve`.

    Raises:
        InputError: An argument is unusable, or K's rank is too high.
        NoSolutionError: The system is not stable in the mean square, so that the solution is no Gramian.
    """
    A, B = as_matrix(A, "A"), as_columns(B, "B")
    require_finite(B, "B")
    if len(B) != A.shape[0]:
        raise InputError(f"B is {shape_text(B.shape)}, but must have {A.shape[0]} rows like A")
    if isinstance(mass, tuple):
        raise InputError("mass must be the one matrix E")
    mass = None if mass is None else as_matrix(mass, "mass")
    several = isinstance(K, list | tuple) and all(len(getattr(item, "shape", ())) == 2 for item in K)
    named = {f"K[{index}]": item for index, item in enumerate(K)} if several else {"K": K}
    couplings = [_factored(item, name, A.shape) for name, item in named.items()]
    real = not any(map(is_complex, [A, B, mass, *couplings]))
    count = sum(K.rank * (K.rank + 1) // 2 if real else K.rank**2 for K in couplings)
    if count > MAX_TERMS:
        ranks = ", ".join(str(K.rank) for K in couplings)
        raise InputError(f"K has rank {ranks}, which gives {count} terms; at most {MAX_TERMS} are practical")
    terms = [term for K in couplings for term in _terms(K, real)]
    C, f = ([C for C, _ in terms], [f for _, f in terms]) if terms else (None, "trace(X)")
    result = qlbig.solve(Equation(A, adjoint(A), C, -LowRank(B), f=f, mass=mass), **options)
    if result.converged:
        _require_stable(result)
    return result


def _factored(K: Any, name: str, shape: tuple[int, int]) -> LowRank:
    """K's truncated SVD."""
    K = as_matrix(K, name)
    require_shape(K, shape, name, "like A")
    if isinstance(K, LowRank):
        return K.compress()
    if not isinstance(K, np.ndarray) and not sp.issparse(K):
        raise InputError(f"{name} must be a LowRank or a matrix, not a LinearOperator")
    rows, columns = map(np.unique, K.nonzero())
    if len(rows) * len(columns) > MAX_BLOCK_ENTRIES:
        raise InputError(
            f"{name} has {len(rows)} nonzero rows and {len(columns)} such columns; if its rank is low, "
            "give it as LowRank(left, right)"
        )
    block = K[rows][:, columns]
    u, values, vh = np.linalg.svd(block.toarray() if sp.issparse(block) else block, full_matrices=False)
    rank = np.count_nonzero(values > max(block.shape) * EPSILON * values.max(initial=0))
    left, right = np.zeros((2, shape[0], rank), u.dtype)
    left[rows], right[columns] = u[:, :rank], vh[:rank].T
    return LowRank(left, right, values[:rank])


def _terms(K: LowRank, real: bool) -> Iterator[tuple[LowRank, Trace]]:
    """Each term's C and f. A real X is symmetric, so it has no part along the imaginary basis matrices."""
    U, V = K.left @ K.core, K.right
    off_diagonal = [np.array([[0, 1], [1, 0]])] + ([] if real else [np.array([[0, 1j], [-1j, 0]])])
    for i, j in combinations_with_replacement(range(K.rank), 2):
        columns = sorted({i, j})
        for G in [np.eye(1)] if i == j else [pattern / np.sqrt(2) for pattern in off_diagonal]:
            yield LowRank(U[:, columns], core=G), Trace(LowRank(V[:, columns].conj(), core=G))


def _require_stable(result: Result) -> None:
    X = result.X.compress()
    # For a Hermitian X, each singular value counts towards the trace with its eigenvalue's sign.
    negative = (np.trace(X.core).real - np.real(X.trace())) / 2
    # A small residual may hide a larger error, so only a negative part well above it is believed.
    if negative > np.sqrt(max(result.residual, EPSILON)) * np.trace(X.core).real and abs(result.rate) < 1:
        raise NoSolutionError(
            "there is no Gramian: the solution has negative eigenvalues, so A is not stable; is its sign wrong?"
        )
    if abs(result.rate) >= 1 or result.status is qlbig.Status.NON_UNIQUE:
        raise NoSolutionError(
            "there is no Gramian: the system is not stable in the mean square. Either A is unstable, or K must shrink "
            f"by a factor of more than {np.sqrt(abs(result.rate)):.4g}"
        )
