"""The pencil (A, E) of a system, in continuous or discrete time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from qlbig.descriptor import Split, split_pencil
from qlbig.discrete import cayley
from qlbig.linsolve.choice import choose_factorisation
from qlbig.linsolve.shifted import ShiftedSolver
from qlbig.lowrank import LowRank, PlusLowRank
from qlbig.matrices.balancing import scaled, scaled_rows, scales_for
from qlbig.matrices.operands import to_dense
from qlbig.matrices.pencil import Pencil, multiply
from qlbig.runtime.types import Block

Entries: TypeAlias = np.ndarray | sp.csr_array


@dataclass(frozen=True, eq=False)
class Dynamics:
    """E ẋ = A x, or E xₖ₊₁ = A xₖ; `E=None` is the identity."""

    A: Entries
    E: Entries | None
    discrete: bool

    @property
    def continuous(self) -> Dynamics:
        """The dynamics in continuous time that have the same Gramians."""
        return self._transformed if self.discrete else self

    @property
    def T(self) -> Dynamics:
        return Dynamics(self.A.T, None if self.E is None else self.E.T, self.discrete)

    def beside(self, other: Dynamics) -> Dynamics:
        """Both, uncoupled."""
        masses = [sp.eye_array(each.A.shape[0]) if each.E is None else each.E for each in (self, other)]
        E = None if self.E is None and other.E is None else _block_diagonal(*masses)
        return Dynamics(_block_diagonal(self.A, other.A), E, self.discrete)

    def apply(self, block: Block) -> Block:
        return multiply(self.A, block)

    def weigh(self, block: Block) -> Block:
        return block if self.E is None else multiply(self.E, block)

    @cached_property
    def split(self) -> Split | None:
        """The projectors onto the finite poles of (s E − A)⁻¹, if E is singular."""
        return None if self.discrete or self.E is None else split_pencil(Pencil(-self.A, self.E))

    def scaled(self, rows: np.ndarray, states: np.ndarray) -> Dynamics:
        """With the equations multiplied by `rows`, for x / `states`. Without E, they must be each other's inverse."""
        E = None if self.E is None else scaled(self.E, rows, states)
        return Dynamics(scaled(self.A, rows, states), E, self.discrete)

    @cached_property
    def scales(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The arguments of `scaled` that the solver balances with, unless the units are good as they are."""
        pencil = Pencil(self.A, self.E)
        return scales_for(pencil.matrix, pencil.mass)

    def poles(self) -> np.ndarray:
        """All the finite ones, by dense arithmetic."""
        A, E = to_dense(self._even.A), self._even.E
        split = Dynamics(self.A, self.E, False).split if self.discrete else self.split
        if split and E is not None:
            poles = scipy.linalg.eigvals(A, to_dense(E))
            return poles[np.argsort(np.abs(poles))[: split.finite]]
        return np.linalg.eigvals(A if E is None else np.linalg.solve(to_dense(E), A))

    def resolvent(self, point: complex) -> Callable[[Block], Block]:
        """Multiplies by (point · E − A)⁻¹. It, or its call, raises `SingularShift` or `LinAlgError` at a pole."""
        even, (rows, states) = self._even, self.scales or (None, None)
        solve: Callable[[Block], Block]
        if isinstance(even.A, np.ndarray):
            solve = _factorised(point * even.weigh(np.eye(len(even.A))) - even.A)
        else:
            solve = partial(self._solver.apart().solve, point)
        return lambda block: scaled_rows(solve(scaled_rows(block.astype(complex), rows)), states)

    @cached_property
    def _transformed(self) -> Dynamics:
        return Dynamics(*cayley(self.A, self.E), False)

    @cached_property
    def _even(self) -> Dynamics:
        """In units in which pivots can be told by their size."""
        return self.scaled(*self.scales) if self.scales else replace(self)

    @cached_property
    def _solver(self) -> ShiftedSolver:
        return ShiftedSolver.of(Pencil(-self._even.A, self._even.E), choose=choose_factorisation)


def _block_diagonal(*blocks: Any) -> Entries:
    if all(isinstance(block, np.ndarray) for block in blocks):
        return scipy.linalg.block_diag(*blocks)
    if not any(isinstance(block, PlusLowRank) for block in blocks):
        return sp.csr_array(sp.block_diag(blocks))
    bases = [block.base if isinstance(block, PlusLowRank) else block for block in blocks]
    updates = [getattr(block, "update", LowRank(np.zeros((block.shape[0], 0)))) for block in blocks]
    factors = (
        scipy.linalg.block_diag(*(getattr(each, name) for each in updates)) for name in ("left", "right", "core")
    )
    return LowRank(*factors) + _block_diagonal(*bases)


def _factorised(matrix: np.ndarray) -> Callable[[Block], Block]:
    """SciPy's `lu_factor` only warns of a singular matrix."""
    factors, pivots, zero_pivot = scipy.linalg.lapack.zgetrf(matrix)
    if zero_pivot:
        raise np.linalg.LinAlgError("the matrix is singular")
    return partial(scipy.linalg.lu_solve, (factors, pivots), check_finite=False)
