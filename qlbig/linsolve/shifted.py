"""The shifted solver: (matrix + shift · mass)⁻¹ block, for every method of the package."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qlbig.linsolve.base import Backend, as_shift
from qlbig.linsolve.choice import choose_backend
from qlbig.linsolve.custom import Factory
from qlbig.linsolve.prepared import Choose, PreparedShifts
from qlbig.linsolve.woodbury import Woodbury
from qlbig.lowrank import LowRank, conjugate
from qlbig.matrices.balancing import Scales, quotient, scaled_rows
from qlbig.matrices.pencil import Pencil
from qlbig.runtime.types import Block

Shifts = complex | Sequence[complex] | np.ndarray


@dataclass(frozen=True, eq=False)
class ShiftedSolver:
    """Solves with `pencil`. An infinite shift stands for the mass alone.

    `T`, `conj`, `updated` and `in_units_of` give solvers for related pencils, which share all that is prepared. Where
    an iteration fails, the solver turns to a more robust back end by itself.

    Attributes:
        prepared: For a pencil of which this one is the transpose or the conjugate, as the flags say; perhaps in other
            units, and without the low-rank update.
    """

    pencil: Pencil
    prepared: PreparedShifts
    transposed: bool = False
    conjugated: bool = False

    @classmethod
    def of(
        cls,
        pencil: Pencil,
        linear_solver: str | Factory = "auto",
        columns: int = 1,
        room: float = math.inf,
        nudges: Sequence[float] = (),
        choose: Choose = choose_backend,
    ) -> ShiftedSolver:
        """The back end is chosen when it is first needed, for data of this many columns and within `room` bytes.

        With `nudges`, a singular shift is moved by each in turn. That suits a caller whom any shift nearby serves.
        """
        return cls(pencil, PreparedShifts(pencil.without_update, linear_solver, columns, room, nudges, choose))

    def apart(self) -> ShiftedSolver:
        """A solver with the same back end, but with prepared shifts of its own, which it never nudges."""
        prepared = replace(self.prepared, nudges=())
        prepared.backend = self.prepared.backend
        return replace(self, prepared=prepared)

    @property
    def T(self) -> ShiftedSolver:
        return self if self.pencil.real and self.pencil.hermitian else self._transpose

    def conj(self) -> ShiftedSolver:
        return self if self.pencil.real else replace(self, pencil=self.pencil.conj(), conjugated=not self.conjugated)

    def updated(self, update: LowRank) -> ShiftedSolver:
        """For matrix + update."""
        return replace(self, pencil=self.pencil.updated(update))

    def in_units_of(self, pencil: Pencil) -> ShiftedSolver:
        """For a pencil that differs from this one only in its scales."""
        return self if pencil is self.pencil else replace(self, pencil=pencil)

    @property
    def balanced(self) -> ShiftedSolver:
        """In the units in which the shifts are prepared."""
        return self if all(scales is None for scales in self.scales) else self._balanced

    @cached_property
    def scales(self) -> tuple[Scales, Scales]:
        """What takes the rows and the states of this pencil to the units in which the shifts are prepared."""
        rows, states = self._prepared_scales
        return quotient(rows, self.pencil.row_scales), quotient(states, self.pencil.state_scales)

    @property
    def backend(self) -> Backend:
        return self._holder.backend

    @property
    def shifts(self) -> list[complex]:
        """Those that are prepared. For a real pencil, one stands for its conjugate too."""
        return self._own(self._holder.solves)

    def keys(self, shifts: Iterable[complex]) -> set[tuple[PreparedShifts, complex]]:
        """What these shifts need prepared, in a form that can be compared between related solvers."""
        return {(self._holder, self._holder.key(shift)) for shift in self._own(shifts)}

    def bytes(self, more: Iterable[complex] = ()) -> int:
        """The memory in use once `more` shifts are prepared too."""
        return self._holder.bytes(self._own(more)) + (self._woodbury.bytes if self._woodbury else 0)

    def allow(self, room: float) -> None:
        """Hold at most this many bytes from now on: a solve frees other shifts, and falls back only to what fits."""
        self._holder.room = room

    def prepare(self, shifts: Iterable[complex]) -> None:
        """Side by side. A solve prepares what it needs itself, but threads must not do that for one shift at once."""
        self._holder.prepare(self._own(shifts))

    def keep(self, shifts: Iterable[complex]) -> None:
        """Free all other shifts."""
        self._holder.keep(self._own(self._woodbury.keep(shifts) if self._woodbury else shifts))

    def release(self) -> None:
        """Free all shifts, and what they share."""
        self.keep([])
        self._holder.release()

    def reconsider(self, columns: int, digits: float) -> None:
        """Leave an iteration that is too slow for gaining these digits on data of this many columns."""
        self._holder.reconsider(columns, digits)

    def solve(self, shifts: Shifts, block: Block, tolerances: float | np.ndarray = 0.0) -> Block:
        """The solutions side by side, in a new array.

        Args:
            shifts: One for all columns, or one for each. More of them go round the block again.
            tolerances: Likewise, the relative residual that is good enough for an iteration; 0 for the best it can do.
                A column with an infinite one only goes along, where a lane is spare. It may come back as NaN.

        Raises:
            SingularShift: The shifted matrix has no inverse.
            Breakdown: An iteration fails, and nothing more robust fits into memory.
        """
        each = [as_shift(shift) for shift in np.ravel(shifts).tolist()]
        each = each if np.ndim(shifts) else each * block.shape[1]
        if not each:
            return block[:, :0].copy()
        tolerances = np.resize(np.asarray(tolerances, float), len(each))
        if not self._woodbury:
            return self._without_update(each, block, tolerances)
        return self._woodbury.solve(each, block[:, np.arange(len(each)) % block.shape[1]], tolerances)

    @property
    def _holder(self) -> PreparedShifts:
        return self.prepared.holder(self.transposed)

    @property
    def _prepared_scales(self) -> tuple[Scales, Scales]:
        rows, states = self.prepared.pencil.row_scales, self.prepared.pencil.state_scales
        return (states, rows) if self.transposed else (rows, states)

    @cached_property
    def _woodbury(self) -> Woodbury | None:
        plain = self.pencil.without_update
        return None if plain is self.pencil else Woodbury(self.pencil, replace(self, pencil=plain)._without_update)

    @cached_property
    def _transpose(self) -> ShiftedSolver:
        return replace(self, pencil=self.pencil.T, transposed=not self.transposed)

    @cached_property
    def _balanced(self) -> ShiftedSolver:
        if not self.transposed and not self.conjugated and self.pencil.without_update is self.pencil:
            return self.in_units_of(self.prepared.pencil)
        return self.in_units_of(self.pencil.original.scaled(*self._prepared_scales))

    def _own(self, shifts: Iterable[complex]) -> list[complex]:
        return [shift.conjugate() if self.conjugated else shift for shift in shifts]

    def _without_update(self, shifts: list[complex], block: Block, tolerances: np.ndarray) -> Block:
        before, after = self.scales
        block = scaled_rows(conjugate(block) if self.conjugated else block, before)
        solution = self.prepared.solve(self._own(shifts), block, tolerances, self.transposed)
        return scaled_rows(conjugate(solution) if self.conjugated else solution, after)
