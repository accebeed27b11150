"""The solver as a plug-in for pyMOR 2026.1, and a system as a model of pyMOR's."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from qlbig.control.balancing import Balanced, Factors
from qlbig.control.dynamics import Dynamics
from qlbig.control.feedthrough import feedthrough
from qlbig.control.gramians import GramianSolver, falls_short, square_root
from qlbig.control.small_gramians import hammarling_factor
from qlbig.control.triangular import is_small
from qlbig.errors import ConvergenceWarning, InputError
from qlbig.lowrank import LowRank, PlusLowRank
from qlbig.matrices.factoring import MAX_RANK
from qlbig.matrices.operands import as_matrix
from qlbig.options import Options
from qlbig.runtime import threads
from qlbig.runtime.signals import stopping_at_once
from qlbig.runtime.types import Block

try:
    from pymor.algorithms.to_matrix import to_matrix
    from pymor.core.exceptions import NoMatchingRuleError
    from pymor.models.iosys import LTIModel
    from pymor.operators.constructions import (
        AdjointOperator,
        ConcatenationOperator,
        IdentityOperator,
        LincombOperator,
        LowRankOperator,
        LowRankUpdatedOperator,
    )
    from pymor.operators.interface import Operator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.solvers.matrix_equations.equations import LyapunovEquation
    from pymor.solvers.matrix_equations.interface import LyapunovSolverLR
    from pymor.vectorarrays.interface import VectorArray
except ImportError as error:
    raise ImportError(f'qlbig.control.pymor needs pyMOR 2026.1: pip install "qlbig[pymor]" ({error})') from error


class LyapunovSolver(LyapunovSolverLR):
    """pyMOR's low-rank solver for Lyapunov equations, in continuous and discrete time.

    The factorisations of a controllability Gramian are kept until an observability Gramian has used them.

    Args:
        options: The solver's options as a dict, which is how pyMOR's `with_` passes them.
        **keywords: The same as keywords; see `Options`. `rtol` is 1e-10 by default, like pyMOR's `adi_tol`.
    """

    _solver: GramianSolver | None = None
    # With a singular E: the last equation, and its Gramian's factor.
    _earlier: tuple[LyapunovEquation, Block] | None = None

    def __init__(self, options: dict[str, object] | None = None, **keywords: object) -> None:
        self.options = (options or {}) | keywords
        Options.from_keywords(self.options)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_solver": None, "_earlier": None}  # factorisations cannot be pickled

    def _solve(self, equation: LyapunovEquation) -> VectorArray:
        plain = equation.E is None or isinstance(equation.E, IdentityOperator)
        try:
            A, E = as_matrix(_operand(equation.A), "A"), None if plain else as_matrix(_operand(equation.E), "E")
        except (NoMatchingRuleError, NotImplementedError) as error:
            raise InputError(
                f"qlbig needs the entries of A and E, which pyMOR's to_matrix cannot give: {error}"
            ) from None
        dynamics, B = Dynamics(A, E, not equation.cont_time), equation.B.to_numpy()
        # The conjugate of the adjoint equation is the transposed one, which the same factorisations serve.
        if equation.trans:
            Z = self._factor(dynamics.T, B.conj(), "Q").conj()
            self._solver = None
        else:
            Z = self._factor(dynamics, B, "P")
        if self.options.get("descriptor"):
            self._check_infinity(dynamics, equation, Z)
        return equation.A.source.from_numpy(Z)

    def _factor(self, dynamics: Dynamics, B: Block, name: str) -> Block:
        if is_small(dynamics, self.options) and (self.options.get("descriptor") or not dynamics.split):
            return hammarling_factor(dynamics, B)[0]
        self._solver = self._solver or GramianSolver(self.options)
        with stopping_at_once(self.options):
            result = self._solver.gramian(dynamics, B, name)
        if result.method == "dense":
            return hammarling_factor(dynamics, B)[0]
        if falls_short(result):
            warnings.warn(f"{result.status.name}: {result.message}", ConvergenceWarning, stacklevel=4)
        with threads.pool():
            return square_root(result)

    def _check_infinity(self, dynamics: Dynamics, equation: LyapunovEquation, Z: Block) -> None:
        """Once both B and C have come by, warn of a response at infinity, which no Gramian holds."""
        earlier, self._earlier = self._earlier, (equation, Z)
        if not earlier or earlier[0].trans == equation.trans or earlier[0].A is not equation.A or not dynamics.split:
            return
        (inputs, Z_P), (outputs, Z_Q) = sorted([earlier, (equation, Z)], key=lambda each: each[0].trans)
        B, C, self._earlier = inputs.B.to_numpy(), outputs.B.to_numpy().conj().T, None
        balanced = Balanced.of(Factors(dynamics, B, C, Z_P, Z_Q, np.ones(len(B)), np.ones(len(B)), 0.0, []))
        try:
            constant = feedthrough(dynamics, B, C, np.zeros((len(C), B.shape[1])), balanced)
        except InputError as improper:
            warnings.warn(f"{improper}; pyMOR's error bound does not hold", stacklevel=4)
            return
        if constant.any():
            warnings.warn(
                f"the singular E adds a constant of norm {np.linalg.norm(constant, 2):.1e} to the response. pyMOR's "
                "balanced truncation loses it, so its error bound does not hold; qlbig.control.System.reduce keeps it",
                stacklevel=4,
            )


def _operand(operator: Operator) -> Any:
    """Like pyMOR's `to_matrix`, but terms of low rank stay in factors, unless there is nothing else."""
    found = _in_parts(operator)
    return found.toarray() if isinstance(found, LowRank) else found


def _in_parts(operator: Operator) -> Any:
    if operator.parametric:
        return to_matrix(operator)
    if isinstance(operator, LowRankOperator):
        core = np.linalg.inv(operator.core) if operator.inverted else operator.core
        return LowRank(operator.left.to_numpy(), operator.right.to_numpy().conj(), core)
    if isinstance(operator, LincombOperator):
        terms = [
            weight * _in_parts(term) for weight, term in zip(operator.coefficients, operator.operators, strict=True)
        ]
        return sum(terms[1:], terms[0])
    if isinstance(operator, AdjointOperator) and not operator.source_product and not operator.range_product:
        return _in_parts(operator.operator).T.conj()
    if isinstance(operator, ConcatenationOperator) and len(operator.operators) > 1:
        cut = 1 + int(np.argmin([factor.source.dim for factor in operator.operators[:-1]]))
        left, right = ConcatenationOperator(operator.operators[:cut]), ConcatenationOperator(operator.operators[cut:])
        if left.source.dim <= min(MAX_RANK, operator.source.dim / 2):  # as in B @ K
            identity = left.source.from_numpy(np.eye(left.source.dim))
            return LowRank(left.apply(identity).to_numpy(), right.apply_adjoint(identity).to_numpy().conj())
    matrix = to_matrix(operator)
    return sp.csr_array(matrix) if sp.issparse(matrix) else matrix


def model_of(dynamics: Dynamics, B: Block, C: Block, D: np.ndarray, dt: float | None) -> LTIModel:
    """With copies of the matrices, which pyMOR may write to."""
    E = None if dynamics.E is None else _operator(dynamics.E)
    return LTIModel(*map(_operator, (dynamics.A, B, C, D)), E, sampling_time=dt or 0)


def _operator(matrix: Any) -> Operator:
    if not isinstance(matrix, PlusLowRank):
        return NumpyMatrixOperator(sp.csc_matrix(matrix, copy=True) if sp.issparse(matrix) else np.array(matrix))
    base, update = _operator(matrix.base), matrix.update
    left, right = (base.source.from_numpy(np.array(side)) for side in (update.left @ update.core, update.right.conj()))
    return LowRankUpdatedOperator(base, LowRankOperator(left, np.eye(len(right)), right), 1, 1)
