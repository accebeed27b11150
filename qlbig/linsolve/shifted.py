"""The shifted solver: (matrix + shift · mass)⁻¹ block, for every method of the package."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from qlbig.linsolve.base import Backend, Direct, SingularShift, as_shift, singular_mass  # noqa: F401
from qlbig.linsolve.choice import choose_backend
from qlbig.linsolve.custom import Factory
from qlbig.linsolve.prepared import Choose, PreparedShifts
from qlbig.lowrank import LowRank, PlusLowRank, conjugate
from qlbig.matrices.balancing import Scales, quotient, scaled_rows
from qlbig.matrices.pencil import Pencil
from qlbig.runtime.rows import combine
from qlbig.runtime.types import Block

Shifts = complex | Sequence[complex] | np.ndarray

# Woodbury's formula cancels where the update lifts a tiny eigenvalue. Refinement mends that in this many steps, and
# ends when a step gains less than the next factor, or the relative residual is below the last figure.
REFINEMENTS, LEAST_GAIN, ROUNDING = 8, 10.0, 1e-14
# Where the update lifts an eigenvalue 0, refinement leaves more than this backward error. It then works from a shift
# that is moved by one of these shares of a typical eigenvalue; a defective eigenvalue needs the larger ones.
BACKWARD_ERROR, DETOURS = 1e-13, (0.0, 1e-12, 1e-9, 1e-6)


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
    _woodbury: dict[complex, tuple[Block, np.ndarray]] = field(default_factory=dict, init=False)
    _detours: dict[complex, float] = field(default_factory=dict, init=False)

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
        return self._holder.bytes(self._own(more)) + sum(solved.nbytes for solved, _ in self._woodbury.values())

    def allow(self, room: float) -> None:
        """Hold at most this many bytes from now on: a solve frees other shifts, and falls back only to what fits."""
        self._holder.room = room

    def prepare(self, shifts: Iterable[complex]) -> None:
        """Side by side. A solve prepares what it needs itself, but threads must not do that for one shift at once."""
        self._holder.prepare(self._own(shifts))

    def keep(self, shifts: Iterable[complex]) -> None:
        """Free all other shifts."""
        shifts = [shift + self._detours.get(shift, 0.0) for shift in shifts]
        self._holder.keep(self._own(shifts))
        for shift in self._woodbury.keys() - shifts:
            del self._woodbury[shift]

    def release(self) -> None:
        """Free all shifts, and what they share."""
        self._woodbury.clear()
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
        if self.pencil.without_update is self.pencil:
            return self._without_update(each, block, tolerances)
        return self._with_update(each, block[:, np.arange(len(each)) % block.shape[1]], tolerances)

    @property
    def _holder(self) -> PreparedShifts:
        own = not self.transposed or isinstance(self.prepared.backend, Direct)
        return self.prepared if own else self.prepared.of_transpose

    @property
    def _prepared_scales(self) -> tuple[Scales, Scales]:
        rows, states = self.prepared.pencil.row_scales, self.prepared.pencil.state_scales
        return (states, rows) if self.transposed else (rows, states)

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

    def _with_update(self, shifts: list[complex], block: Block, tolerances: np.ndarray) -> Block:
        with suppress(SingularShift):
            solution, errors = self._refined(shifts, block, tolerances)
            if all(error <= 1 or shift in self._detours for shift, error in zip(shifts, errors, strict=True)):
                return solution
        for shift in set(shifts) - self._detours.keys():
            self._choose_detour(shift, float(tolerances.min()))
        return self._refined(shifts, block, tolerances)[0]

    def _choose_detour(self, shift: complex, tolerance: float) -> None:
        """The least that is accurate for a random column; none if the updated matrix is singular itself."""
        probe = self.pencil.rows.random_signs(0)[:, None]
        for share in DETOURS:
            self._detours[shift] = share * self._sizes[0] / self._sizes[1]
            with suppress(SingularShift):
                if self._refined([shift], probe, np.array([tolerance]))[1].item() <= 1:
                    return
        self._detours[shift] = 0.0

    @cached_property
    def _sizes(self) -> np.ndarray:
        """Of the matrix and of the mass, as a random vector sees them."""
        pencil, probe = self.pencil, self.pencil.rows.random_signs(0)[:, None]
        return pencil.rows.norms(np.hstack([pencil.apply(probe), pencil.apply_mass(probe)])) / pencil.rows.norms(probe)

    def _refined(self, shifts: list[complex], block: Block, tolerances: np.ndarray) -> tuple[Block, np.ndarray]:
        """The solutions, and each one's residual as a multiple of what is acceptable."""
        pencil, values = self.pencil, np.array(shifts)
        nearby = [shift + self._detours.get(shift, 0.0) for shift in shifts]
        solution = self._by_woodbury(nearby, block, tolerances)
        goals, residuals = np.maximum(tolerances, ROUNDING) * pencil.rows.norms(block), np.zeros(len(shifts))
        columns = np.flatnonzero(np.isfinite(values))
        residuals[columns] = math.inf
        for step in range(REFINEMENTS + 1):
            part = solution[:, columns]
            misfit = block[:, columns] - pencil.apply(part) - pencil.apply_mass(part) * values[columns]
            sizes = pencil.rows.norms(misfit)
            unfinished = (sizes > goals[columns]) & (LEAST_GAIN * sizes < residuals[columns])
            residuals[columns] = sizes
            columns = columns[unfinished]
            if not len(columns) or step == REFINEMENTS:
                break
            own = [nearby[column] for column in columns]
            solution[:, columns] += self._by_woodbury(own, misfit[:, unfinished], tolerances[columns])
        with np.errstate(all="ignore"):
            terms = (self._sizes[0] + np.abs(values) * self._sizes[1]) * pencil.rows.norms(solution)
            rounding = np.minimum(BACKWARD_ERROR * terms, pencil.rows.norms(block) / LEAST_GAIN**3)
            errors = residuals / np.maximum(LEAST_GAIN * goals, rounding)
        return solution, np.where(residuals == 0, 0, np.nan_to_num(errors, nan=math.inf))

    def _by_woodbury(self, shifts: list[complex], block: Block, tolerances: np.ndarray) -> Block:
        """(S + U Vᵀ)⁻¹ = S⁻¹ − S⁻¹ U (I + Vᵀ S⁻¹ U)⁻¹ Vᵀ S⁻¹."""
        rows = self.pencil.rows
        solution = self._without_update(shifts, block, tolerances)
        solution = solution.astype(np.result_type(solution, self.pencil.dtype), copy=False)
        for shift in dict.fromkeys(shifts):
            update = self._update_at(shift)
            if update is None:
                continue
            if shift not in self._woodbury:
                U = update.left @ update.core
                solved = self._without_update([shift] * U.shape[1], U, np.full(U.shape[1], tolerances.min()))
                self._woodbury[shift] = solved, np.eye(U.shape[1]) + rows.dot(update.right, solved)
            solved, capacitance = self._woodbury[shift]
            columns = np.flatnonzero(np.array(shifts) == shift)
            try:
                weights = np.linalg.solve(capacitance, rows.dot(update.right, solution[:, columns]))
            except np.linalg.LinAlgError:
                raise SingularShift(f"the updated {self.pencil.names[0]} is singular for s = {shift:.6g}") from None
            solution[:, columns] -= combine(solved, weights)
        return solution

    def _update_at(self, shift: complex) -> LowRank | None:
        """The term of low rank in matrix + shift · mass. The mass has one after a Cayley transform."""
        weights = (1.0, shift) if cmath.isfinite(shift) else (0.0, 1.0)
        pairs = zip(weights, self.pencil.parts, strict=True)
        terms = [weight * part.update for weight, part in pairs if weight and isinstance(part, PlusLowRank)]
        total = sum(terms[1:], terms[0]) if terms else None
        return total if total is not None and total.rank else None
