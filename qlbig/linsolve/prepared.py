"""What a shifted solver shares with its transpose, its conjugate and its updates: a back end and its prepared shifts.

Each shift is prepared once and used from threads. A back end that fails is replaced, and the solve is repeated.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from qlbig.linsolve.amg import Iterative, Jacobi, Multigrid
from qlbig.linsolve.base import Backend, Breakdown, Direct, SingularShift, Solve, as_shift, singular_mass
from qlbig.linsolve.choice import DIGITS, bytes_for, cheapest, choose_backend, direct_backend, run_work
from qlbig.linsolve.custom import Factory
from qlbig.lowrank import conjugate
from qlbig.matrices.pencil import Pencil, by_components
from qlbig.runtime import recycling, threads
from qlbig.runtime.memory import return_freed_memory
from qlbig.runtime.types import Block

Choose = Callable[[Pencil, str | Factory, int, float], Backend]
"""Gives the back end for a pencil, the option `linear_solver`, the columns of the data, and the bytes at hand."""

# Predictions are rough, so an iteration is left only if it should take this many times the work of another back end.
SWITCH_GAIN = 1.2
# The lowest pole takes about this many times the iterations of the average one.
SLOWEST_POLE = 2.0
# Fewer entries than this are solved for faster than they are handed to a thread.
THREADED_ENTRIES = 10_000
# Less freed memory than this would only be fetched again at once.
RETURNED_BYTES = 2**20


@dataclass(eq=False)
class PreparedShifts:
    """
    Attributes:
        room: The bytes that it may hold. Beyond them it frees the shifts that a solve does not use.
        nudges: What is added to a singular shift, in turn, until it is singular no longer.
    """

    pencil: Pencil
    linear_solver: str | Factory = "auto"
    columns: int = 1
    room: float = math.inf
    nudges: Sequence[float] = ()
    choose: Choose = choose_backend
    solves: dict[complex, Solve] = field(default_factory=dict, init=False)

    def __reduce__(self) -> tuple[Any, ...]:
        """Factorisations cannot be copied or sent to another process, which makes its own."""
        return PreparedShifts, (self.pencil, self.linear_solver, self.columns, self.room, self.nudges, self.choose)

    @cached_property
    def backend(self) -> Backend:
        return self.choose(self.pencil, self.linear_solver, self.columns, self.room)

    def holder(self, transposed: bool) -> PreparedShifts:
        """Factors serve the transpose too. Any other back end needs shifts of its own for it."""
        return self if not transposed or isinstance(self.backend, Direct) else self._of_transpose

    def key(self, shift: complex) -> complex:
        """Conjugate shifts of a real pencil share what is prepared."""
        return as_shift(shift.conjugate() if self.pencil.real and shift.imag < 0 else shift)

    def bytes(self, more: Iterable[complex] = ()) -> int:
        """The memory in use once `more` shifts are prepared too."""
        return self._bytes_for({*self.solves, *map(self.key, more)})

    def keep(self, shifts: Iterable[complex]) -> None:
        """Free all other shifts."""
        kept = set(map(self.key, shifts))
        self.solves = {key: solve for key, solve in self.solves.items() if key in kept}

    def release(self) -> None:
        """Free what the shifts share too. It is built again if another solve follows."""
        self.solves = {}
        self.backend.release()

    def prepare(self, shifts: Iterable[complex]) -> dict[complex, Solve]:
        """The solvers for these shifts, by their keys."""
        asked = {self.key(shift): as_shift(shift) for shift in shifts}
        known = self.solves
        found = {key: known[key] for key in asked if key in known}
        new = [key for key in asked if key not in found]
        if not new:
            return found
        if self.bytes(new) > self.room:
            self.keep(asked)
        backend = self.backend
        together = backend.concurrent and self.bytes(new) + backend.costs().passing <= self.room
        backend.threads = math.ceil(threads.count() / len(new))
        made = (threads.each if together else _in_turn)(self._prepared, [asked[key] for key in new])
        self.solves.update(zip(new, made, strict=True))
        if backend.uses_malloc and not backend.iterative and backend.costs().passing > RETURNED_BYTES:
            return_freed_memory()
        return found | dict(zip(new, made, strict=True))

    def solve(self, shifts: Sequence[complex], block: Block, tolerances: np.ndarray, transposed: bool) -> Block:
        """With a shift and a tolerance for each column of the result; more of them go round the block again."""
        while True:
            if (holder := self.holder(transposed)) is not self:
                return holder.solve(shifts, block, tolerances, False)
            try:
                return self._solved(shifts, block, tolerances, transposed)
            except Breakdown:
                if not self.fall_back():
                    raise

    def reconsider(self, columns: int, digits: float = DIGITS) -> None:
        """Under "auto", leave an iteration that has turned out slow, or else tell it how slow it may become.

        `digits` are those that the run has yet to gain, for data of this many columns.
        """
        present = self.backend
        if self.linear_solver != "auto" or not isinstance(present, Iterative) or not self._alternatives:
            return
        self.columns = columns
        work = run_work(present, columns, math.inf, digits)

        def gain() -> float:
            return work / min(run_work(backend, columns, self.room, digits) for backend in self._alternatives)

        if gain() > SWITCH_GAIN:
            best = cheapest(self._alternatives, columns, self.room, digits)
            if gain() > SWITCH_GAIN:  # choosing has sharpened the prediction
                self._turn_to(best)
                return self.reconsider(columns, digits)
        present.patience = SLOWEST_POLE * present.rate() / gain() if gain() else math.inf

    def fall_back(self) -> bool:
        """After a `Breakdown`, turn to a more robust back end if one fits; says whether to try again."""
        present = self.backend
        if isinstance(present, Iterative) and self._alternatives:
            best = cheapest(self._alternatives, self.columns, self.room)
            if bytes_for(best.costs(), 1) <= self.room and not (isinstance(best, Direct) and best.too_large):
                self._turn_to(best)
                self.reconsider(self.columns)
                return True
            best.release()
        self._alternatives = []
        return present.try_again()

    @cached_property
    def _of_transpose(self) -> PreparedShifts:
        return replace(self, pencil=self.pencil.T)

    @cached_property
    def _alternatives(self) -> list[Backend]:
        """The back ends that are more robust than the present one."""
        multigrid = isinstance(self.backend, Jacobi) and self.linear_solver == "auto"
        return [direct_backend(self.pencil), *([Multigrid(self.pencil)] if multigrid else [])]

    def _turn_to(self, backend: Backend) -> None:
        self.backend = backend
        self.solves = {}
        self._alternatives = self._alternatives[: self._alternatives.index(backend)]
        return_freed_memory()

    def _bytes_for(self, keys: Iterable[complex]) -> int:
        work = [key for key in keys if cmath.isfinite(key) or self.pencil.mass is not None]
        count = sum(2 if isinstance(key, complex) and self.pencil.real else 1 for key in work)
        return bytes_for(self.backend.costs(), count) if count else self.backend.idle_bytes()

    def _solved(self, shifts: Sequence[complex], block: Block, tolerances: np.ndarray, transposed: bool) -> Block:
        if self.backend.iterative and all(map(cmath.isfinite, shifts)):
            return self.backend.solve(shifts, block, tolerances)
        columns_of: dict[complex, list[int]] = {}
        for column, shift in enumerate(shifts):
            if tolerances[column] < math.inf:
                columns_of.setdefault(shift, []).append(column)
        is_complex = not self.pencil.real or np.iscomplexobj(block) or any(shift.imag for shift in columns_of)
        solution = recycling.empty((len(block), len(shifts)), complex if is_complex else float)
        solution[:, tolerances == math.inf] = math.nan
        fit_together = len(columns_of) == 1 or self._bytes_for(set(map(self.key, columns_of))) <= self.room
        for batch in [list(columns_of)] if fit_together else [[shift] for shift in columns_of]:
            solves = self.prepare(batch)

            def fill(task: tuple[complex, np.ndarray], solves: dict[complex, Solve] = solves) -> None:
                shift, columns = task
                solve: Any = solves[self.key(shift)]
                source = _picked(block, columns % block.shape[1])
                found = self._applied(solve.T if transposed else solve, shift, source, tolerances[columns])
                solution[:, _compact(columns)] = found

            shared = self.backend.concurrent and solution.size >= THREADED_ENTRIES
            # A factorisation is read once for a whole block, so a block is split only to keep every thread busy.
            parts = math.ceil(threads.count() / len(batch)) if shared else 1
            tasks = [(shift, piece) for shift in batch for piece in _pieces(columns_of[shift], parts)]
            (threads.each if shared else _in_turn)(fill, tasks)
            del solves, fill  # so that the next batch can take their place in memory
        return solution

    def _applied(self, solve: Solve, shift: complex, block: Block, tolerances: np.ndarray) -> Block:
        """`solve` is for the shift's key, and if that and the pencil are real, for real blocks only."""
        if self.key(shift) != shift:
            return self._applied(solve, shift.conjugate(), conjugate(block), tolerances).conj()
        if not self.pencil.real or shift.imag:
            return solve(block.astype(complex, copy=False), tolerances)
        if np.iscomplexobj(block):
            return by_components(lambda part: solve(part, np.tile(tolerances, 2)), block)
        return solve(block, tolerances)

    def _prepared(self, shift: complex) -> Solve:
        """The solver for the shift's key. The back end is given the shift itself, as a caller's may know no other."""
        if cmath.isinf(shift):
            return _MassSolve.of(self)
        for nudge in (0.0, *self.nudges):
            try:
                solve = self.backend.prepare(shift + nudge)
            except SingularShift:
                continue
            return solve if self.key(shift) == shift else _Conjugate(solve)
        matrix, mass = self.pencil.names
        mass = "I" if self.pencil.mass is None else mass
        raise SingularShift(f"{matrix} + s {mass} is singular near s = {shift:.6g}")


@dataclass(frozen=True)
class _Conjugate:
    solve: Any

    @property
    def T(self) -> _Conjugate:
        return _Conjugate(self.solve.T)

    def __call__(self, block: Block, tolerances: np.ndarray) -> Block:
        return self.solve(block.conj(), tolerances).conj()


@dataclass(frozen=True)
class _MassSolve:
    """The infinite shift: the mass's inverse, or what the pencil's projector puts in its place."""

    pencil: Pencil
    alone: PreparedShifts | None
    transposed: bool = False

    @classmethod
    def of(cls, shifts: PreparedShifts) -> _MassSolve:
        pencil = shifts.pencil
        if pencil.mass is None or pencil.projector:
            return cls(pencil, None)
        alone = PreparedShifts(pencil.mass_alone(), shifts.linear_solver, choose=shifts.choose)
        try:
            alone.prepare([0.0])
        except SingularShift:
            raise singular_mass(pencil.names[1]) from None
        return cls(pencil, alone)

    @property
    def T(self) -> _MassSolve:
        return replace(self, transposed=not self.transposed)

    def __call__(self, block: Block, tolerances: np.ndarray) -> Block:
        if self.alone:
            return self.alone.solve([0.0] * block.shape[1], block, tolerances, self.transposed)
        if projector := self.pencil.projector:
            return (projector.T if self.transposed else projector).solve_mass(block)
        return block


def _pieces(columns: list[int], parts: int) -> list[np.ndarray]:
    return [np.array(columns)] if parts == 1 else np.array_split(columns, min(parts, len(columns)))


def _compact(columns: np.ndarray) -> slice | np.ndarray:
    """A slice where the columns stand side by side, which spares a copy."""
    first, count = int(columns[0]), len(columns)
    return slice(first, first + count) if columns.tolist() == list(range(first, first + count)) else columns


def _picked(block: Block, columns: np.ndarray) -> Block:
    return block[:, _compact(columns)]


def _in_turn(function: Callable, items: Iterable) -> list:
    return [function(item) for item in items]
