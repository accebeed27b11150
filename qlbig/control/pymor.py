"""The solver as a plug-in for pyMOR 2026.1, and a system as a model of pyMOR's."""

from __future__ import annotations

import warnings
from copy import copy

import numpy as np
import scipy.sparse as sp

from qlbig.control.adi import adi_factors
from qlbig.control.dynamics import Dynamics
from qlbig.control.gramians import GramianSolver, square_root
from qlbig.errors import ConvergenceWarning, InputError
from qlbig.matrices.operands import as_matrix
from qlbig.options import Options
from qlbig.runtime import threads
from qlbig.runtime.signals import stopping_at_once
from qlbig.runtime.types import Block

try:
    from pymor.algorithms.to_matrix import to_matrix
    from pymor.core.exceptions import NoMatchingRuleError
    from pymor.models.iosys import LTIModel
    from pymor.operators.constructions import IdentityOperator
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

    def __init__(self, options: dict[str, object] | None = None, **keywords: object) -> None:
        self.options = (options or {}) | keywords
        Options.from_keywords(self.options)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_solver": None}  # factorisations cannot be pickled

    def _solve(self, equation: LyapunovEquation) -> VectorArray:
        plain = equation.E is None or isinstance(equation.E, IdentityOperator)
        try:
            A, E = as_matrix(to_matrix(equation.A), "A"), None if plain else as_matrix(to_matrix(equation.E), "E")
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
        return equation.A.source.from_numpy(Z)

    def _factor(self, dynamics: Dynamics, B: Block, name: str) -> Block:
        if factors := adi_factors(dynamics, [B], self.options):
            return factors[0]
        self._solver = self._solver or GramianSolver(self.options)
        with stopping_at_once(self.options):
            result = self._solver.gramian(dynamics, B, name)
        if not result.converged:
            warnings.warn(f"{result.status.name}: {result.message}", ConvergenceWarning, stacklevel=4)
        with threads.pool():  # a dense Gramian comes in the model's own units, where small states need care
            return result.M.factor(rtol=1) if result.method == "dense" else square_root(result)


def model_of(dynamics: Dynamics, B: Block, C: Block, D: np.ndarray, dt: float | None) -> LTIModel:
    """With copies of the matrices, which pyMOR may write to."""
    A, E = (sp.csc_matrix(each, copy=True) if sp.issparse(each) else copy(each) for each in (dynamics.A, dynamics.E))
    return LTIModel.from_matrices(A, np.array(B), np.array(C), np.array(D), E, sampling_time=dt or 0)
