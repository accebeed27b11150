"""A pencil's prepared shifts: each is built once, used from threads, and replaced when it fails."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qlbig.errors import InputError, SingularMassError
from qlbig.linsolve.amg import Iterative, Jacobi, Multigrid
from qlbig.linsolve.base import Backend, Breakdown, Direct, Factors, SingularShift, Solve
from qlbig.linsolve.choice import DIGITS, bytes_for, cheapest, choose_backend, direct_backend, run_work
from qlbig.linsolve.supernodal import Supernodal
from qlbig.matrices.pencil import Pencil, by_components
from qlbig.options import Options
from qlbig.runtime import threads
from qlbig.runtime.memory import return_freed_memory

# A shift that hits an eigenvalue is moved by these shares of the pencil's scale in turn: any shift nearby serves.
NUDGES = (0.0, 1e-8, 1e-3)
# Predictions are rough, so an iteration is left only if it should take this many times the work of another back end.
DISLOYALTY = 1.2
# The lowest pole takes about this many times the iterations of the average one.
SLOWEST_POLE = 2.0


class ShiftedSolver:
    """Solves with matrix + shift · mass; an infinite shift stands for the mass alone.

    Attributes:
        scale: The size of the pencil's largest eigenvalues, with the sign of most.
        nudges: How far a singular shift may be moved.
        mass_solve: What stands for the inverse of a singular mass.
    """

    mass_solve: Solve | None = None

    def __init__(self, backend: Backend, options: Options, scale: float, nudges: Sequence[float] = NUDGES) -> None:
        self.backend, self.pencil = backend, backend.pencil
        self.scale, self.nudges = scale, nudges
        self.prepared: dict[complex, Solve] = {}
        self._options, self._columns = options, 1

    def bytes(self, more: Sequence[complex] = ()) -> int:
        """The memory in use once `more` shifts are prepared too."""
        shifts = {*self.prepared, *more}
        weights = [
            2 if isinstance(shift, complex) and self.pencil.real else 1 for shift in shifts if self._is_work(shift)
        ]
        idle = not sum(weights) and not self.backend.holds_memory()
        return 0 if idle else bytes_for(self.backend.costs(), sum(weights))

    def release(self, shifts: Sequence[complex]) -> None:
        for shift in shifts:
            self.prepared.pop(shift, None)

    def release_all(self) -> None:
        """Free what the shifts share too. It is built again if another step follows."""
        self.prepared = {}
        self.backend.release()

    def prepare(self, shift: complex) -> None:
        if shift not in self.prepared:
            self.prepared[shift] = self._for_mass() if cmath.isinf(shift) else self._for_shift(shift)

    def solve(self, shift: complex, block: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
        solve = self.prepared[shift]
        if self.pencil.real and not isinstance(shift, complex):
            return _for_any_block(solve)(block, tolerances)
        return solve(block.astype(complex, copy=False), tolerances)

    def reconsider(self, columns: int, room: float, digits: float = DIGITS) -> None:
        """Under "auto", leave an iteration that has turned out slow, or else tell it how slow it may become.

        `digits` are those that the run has yet to gain.
        """
        present = self.backend
        if self._options.linear_solver != "auto" or not isinstance(present, Iterative) or not self._alternatives:
            return
        self._columns, work = columns, run_work(present, columns, math.inf, digits)

        def gain() -> float:
            return work / min(run_work(backend, columns, room, digits) for backend in self._alternatives)

        if gain() > DISLOYALTY:
            best = cheapest(self._alternatives, columns, room, digits)
            if gain() > DISLOYALTY:
                self._turn_to(best)
                return self.reconsider(columns, room, digits)
        present.patience = SLOWEST_POLE * present.rate() / gain() if gain() else math.inf

    def fall_back(self, room: float) -> bool:
        """After a `Breakdown`, turn to a more robust back end if one fits; says whether to try again."""
        if not self.pencil.sparse or not isinstance(self.backend, Iterative):
            return False
        if self._alternatives:
            best = cheapest(self._alternatives, self._columns, room)
            if bytes_for(best.costs(), 1) <= room and not (isinstance(best, Direct) and best.too_large):
                self._turn_to(best)
                self.reconsider(self._columns, room)
                return True
            best.release()
        impatient, self.backend.patience, self._alternatives = self.backend.patience < math.inf, math.inf, []
        return impatient

    def transposed(self, pencil: Pencil) -> ShiftedSolver:
        """The solver for `pencil`, which is this one's transpose. It shares the factorisations made so far."""
        if isinstance(self.backend, Direct | Iterative):
            backend: Backend = type(self.backend)(pencil)
        else:
            backend = choose_backend(pencil, self._options.linear_solver, 1, np.inf)
        solver = ShiftedSolver(backend, self._options, self.scale, self.nudges)
        solver.prepared = {shift: solve.T for shift, solve in self.prepared.items() if isinstance(solve, Factors)}
        return solver

    @cached_property
    def _alternatives(self) -> list[Backend]:
        """The back ends that are more robust than the present one."""
        multigrid = isinstance(self.backend, Jacobi) and self._options.linear_solver == "auto"
        return [direct_backend(self.pencil), *([Multigrid(self.pencil)] if multigrid else [])]

    def _turn_to(self, backend: Backend) -> None:
        self.backend, self.prepared = backend, {}
        self._alternatives = self._alternatives[: self._alternatives.index(backend)]
        return_freed_memory()

    def _is_work(self, shift: complex) -> bool:
        return self.pencil.mass is not None or not cmath.isinf(shift)

    def _for_shift(self, shift: complex) -> Solve:
        for nudge in self.nudges:
            try:
                return self.backend.prepare(shift + nudge * self.scale)
            except SingularShift:
                continue
        matrix, mass = self.pencil.names
        raise SingularShift(
            f"{matrix} + s {'I' if self.pencil.mass is None else mass} is singular near s = {shift:.6g}"
        )

    def _for_mass(self) -> Solve:
        if self.pencil.mass is None:
            return lambda block, tolerances: block
        if self.mass_solve:
            return self.mass_solve
        alone = self.pencil.mass_alone()
        try:
            solve = choose_backend(alone, self._options.linear_solver, 1, np.inf).prepare(0.0)
        except SingularShift:
            raise singular_mass(self.pencil.names[1]) from None
        return _for_any_block(solve) if alone.real else solve


@dataclass(frozen=True)
class Request:
    """One block to solve for with several shifts."""

    solver: ShiftedSolver
    shifts: Sequence[complex]
    block: np.ndarray
    tolerances: np.ndarray


def solve_requests(requests: Sequence[Request], prepare_together: bool = True) -> list[list[np.ndarray]]:
    """For each request, the solutions in pieces of columns, shift by shift. Raises `Breakdown` with the solver."""
    run = threads.each if all(request.solver.backend.concurrent for request in requests) else _in_turn
    new = [(request.solver, shift) for request in requests for shift in dict.fromkeys(request.shifts)]
    new = [(solver, shift) for solver, shift in new if shift not in solver.prepared]
    for solver, _ in new:
        solver.backend.threads = -(-threads.count() // len(new))
    (run if prepare_together else _in_turn)(lambda item: item[0].prepare(item[1]), new)
    if any(not solver.backend.iterative and not isinstance(solver.backend, Supernodal) for solver, _ in new):
        return_freed_memory()  # rslab has an allocator of its own

    def solve(task: tuple[int, complex, slice]) -> np.ndarray:
        request, shift, columns = requests[task[0]], task[1], task[2]
        try:
            return request.solver.solve(shift, request.block[:, columns], request.tolerances[columns])
        except Breakdown as error:
            raise Breakdown(str(error), request.solver) from None

    systems = sum(len(request.shifts) for request in requests)
    tasks = [
        (index, shift, columns)
        for index, request in enumerate(requests)
        for shift in request.shifts
        for columns in _pieces(request, systems)
    ]
    pieces = run(solve, tasks)
    return [
        [piece for task, piece in zip(tasks, pieces, strict=True) if task[0] == index] for index in range(len(requests))
    ]


def singular_mass(name: str) -> InputError:
    return SingularMassError(
        f"the mass matrix {name} is singular to working precision; pass descriptor=True for such a model"
    )


def _for_any_block(real_solve: Solve) -> Solve:
    def solve(block: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(block):
            return by_components(lambda part: real_solve(part, np.tile(tolerances, 2)), block)
        return real_solve(block, tolerances)

    return solve


def _pieces(request: Request, systems: int) -> list[slice]:
    """A factorisation is read once for a whole block, so a block is split only to keep every thread busy."""
    width, backend = request.block.shape[1], request.solver.backend
    parts = 1 if not backend.concurrent else width if backend.iterative else min(width, -(-threads.count() // systems))
    return [slice(width * part // parts, width * (part + 1) // parts) for part in range(parts)]


def _in_turn(function: Callable, items: Iterable) -> list:
    return [function(item) for item in items]
