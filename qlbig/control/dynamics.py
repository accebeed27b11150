"""The pencil (A, E) of a system, in continuous or discrete time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from qlbig.descriptor import Split, split_pencil
from qlbig.discrete import cayley
from qlbig.linsolve.base import Direct
from qlbig.linsolve.choice import direct_backend
from qlbig.matrices.balancing import Scales, scaled, scaled_rows, scales_for
from qlbig.matrices.operands import to_dense
from qlbig.matrices.pencil import Pencil
from qlbig.runtime.types import Block

Entries: TypeAlias = np.ndarray | sp.csr_array


@dataclass(frozen=True, eq=False)
class Dynamics:
    """E ẋ = A x, or E xₖ₊₁ = A xₖ; `E=None` is the identity."""

    A: Entries
    E: Entries | None
    discrete: bool

    @cached_property
    def continuous(self) -> Dynamics:
        """The dynamics in continuous time that have the same Gramians."""
        return Dynamics(*cayley(self.A, self.E), False) if self.discrete else self

    @property
    def T(self) -> Dynamics:
        return Dynamics(self.A.T, None if self.E is None else self.E.T, self.discrete)

    def weigh(self, block: Block) -> Block:
        return block if self.E is None else self.E @ block

    @cached_property
    def split(self) -> Split | None:
        """The projectors onto the finite poles of (s E − A)⁻¹, if E is singular."""
        return None if self.discrete or self.E is None else split_pencil(Pencil(-self.A, self.E))

    def scaled(self, rows: np.ndarray, states: np.ndarray) -> Dynamics:
        """With the equations multiplied by `rows`, for x / `states`. Without E, they must be each other's inverse."""
        E = None if self.E is None else scaled(self.E, rows, states)
        return Dynamics(scaled(self.A, rows, states), E, self.discrete)

    def poles(self) -> np.ndarray:
        """All of them, for an E with an inverse; by dense arithmetic."""
        even = self._even[0]
        A = to_dense(even.A)
        return np.linalg.eigvals(A if even.E is None else np.linalg.solve(to_dense(even.E), A))

    def resolvent(self, point: complex) -> Callable[[Block], Block]:
        """Multiplies by (point · E − A)⁻¹. It, or its call, raises `SingularShift` or `LinAlgError` at a pole."""
        even, rows, states = self._even
        solve: Callable[[Block], Block]
        if isinstance(even.A, np.ndarray):
            solve = partial(np.linalg.solve, point * even.weigh(np.eye(len(even.A))) - even.A)
        else:
            solve = even._backend.factorise(complex(point)).solve
        return lambda block: scaled_rows(solve(scaled_rows(block.astype(complex), rows)), states)

    @cached_property
    def _even(self) -> tuple[Dynamics, Scales, Scales]:
        """In units in which pivots can be told by their size, with the scales of the rows and the states."""
        pencil = Pencil(self.A, self.E)
        scales = scales_for(pencil.matrix, pencil.mass)
        return (self.scaled(*scales), *scales) if scales else (replace(self), None, None)

    @cached_property
    def _backend(self) -> Direct:
        return direct_backend(Pencil(-self.A, self.E))
