"""One step of the rational Krylov method: shifted solves along the residual's directions, within the memory plan."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qlbig.kernels.lanes import LINE_BYTES, lane_count
from qlbig.linsolve.choice import column_work
from qlbig.linsolve.shifted import ShiftedSolver
from qlbig.linsolve.superlu import SuperLU
from qlbig.runtime import recycling, threads
from qlbig.runtime.memory import ALLOCATOR_SLACK, keep_heaps_short, return_freed_memory
from qlbig.runtime.types import Block
from qlbig.spaces.images import Images
from qlbig.spaces.krylov.directions import Directions
from qlbig.spaces.krylov.side import Side
from qlbig.spectra.poles import (
    POLES_PER_STEP,
    Outlook,
    Poles,
)
from qlbig.spectra.slow_end import RIDING_VECTORS, RidingProbe

# A direction waits while it is this much weaker than the strongest, or than the residual that is asked for.
WEAKER_THAN_STRONGEST = 0.03
WEAKER_THAN_TARGET = 0.3
# The data's directions all enter the first basis, down to this share of the residual that is asked for.
FIRST_STEP_SHARE = 1e-3
# An inexact solve may leave this share of the residual that is asked for, but must always gain a digit or two. Where
# the pencil is not Hermitian, what it leaves comes back as further directions sooner.
HERMITIAN_INNER_SHARE, INNER_SHARE = 0.3, 0.05
LOOSEST_INNER = 0.02
# Solutions for more poles than this, on one direction, would be too nearly dependent for inexact solves.
MOST_POLES = 4
# The work of a step that does not depend on its size.
CALLS_WORK = 3e6
# An iteration takes a pass of its own for complex poles, so up to this slope a mode is served by a real one.
ITERATIVE_SLOPE = 8.0


@dataclass
class Subspace:
    """One side's rational Krylov space: its basis, its shifted solver and its poles.

    Attributes:
        plan_poles: Gives the first poles for the solver's present back end.
    """

    side: Side
    solver: ShiftedSolver
    poles: Poles
    plan_poles: Callable[[], Poles]
    probe: RidingProbe

    def __post_init__(self) -> None:
        self._planned_for = self.solver.backend

    def follow_backend(self) -> None:
        """Plan anew if the back end has changed: an iteration's poles were meant for one step each."""
        if self.solver.backend is not self._planned_for and self.poles.adaptive:
            self.poles.start_anew(self.plan_poles().active, self.solver.shifts)
        self._planned_for = self.solver.backend

    def width(self, shifts: Sequence[complex], directions: int) -> int:
        """The number of columns that these solves yield."""
        return directions * sum(2 if self.side.pencil.real and isinstance(shift, complex) else 1 for shift in shifts)

    def bytes(self, shifts: Sequence[complex] = (), directions: int = 0) -> int:
        """The memory held during a step with these shifts, in the solves or in the products after them.

        The sketch takes as much as four columns.
        """
        side, width = self.side, self.width(shifts, directions)
        column = side.basis.column_bytes
        lanes = 2 * LINE_BYTES * side.rows.largest_share() if width and side.pencil.uses_kernels else 0
        backend, held = self.solver.backend, self.solver.bytes(shifts)
        solving = held + (directions + width) * column
        if shifts and backend.iterative:
            held -= backend.costs().passing
        multiplying = held + (2 + len(side.products)) * width * column + lanes
        probing = RIDING_VECTORS if self.probe.iteration else 0
        return max(solving, multiplying) + (side.basis.size + 4 + probing) * column

    def lanes_for(self, columns: int) -> int:
        """How many columns are solved for at about the cost of this many.

        An iteration takes a pass for all its lanes, and a small problem spends its time on a step's calls.
        """
        pencil, lanes = self.side.pencil, lane_count(self.side.pencil.dtype)
        if not self.solver.backend.iterative:
            is_small = self._work_of(columns) < CALLS_WORK
            return 2 * columns if is_small and self.poles.adaptive else columns
        if pencil.without_update is not pencil or pencil.projector:
            return columns
        return lanes * math.ceil(columns / lanes)

    def is_plain(self, shift: complex) -> bool:
        """Whether its solutions have the pencil's own type. A real pencil's complex shifts are solved for apart."""
        return not self.side.pencil.real or not isinstance(shift, complex)

    def step_work(self, directions: int) -> float:
        return self._work_of(POLES_PER_STEP * directions) + 20 * self.side.basis.size**3 + CALLS_WORK

    def _work_of(self, columns: int) -> float:
        return columns * column_work(self.solver.backend.costs(), self.side.basis.size, self.side.pencil)

    def drop_idle_poles(self, busy: Sequence[complex]) -> None:
        """Free the prepared shifts that the next step does not use, and stop choosing them."""
        self.solver.keep(busy)
        if self.poles.adaptive and set(busy) <= set(self.poles.active):
            self.poles.active = list(busy)


@dataclass(frozen=True)
class Expansion:
    """The solves that one side does in a step."""

    subspace: Subspace
    directions: Directions
    shifts: list[complex]

    @property
    def bytes(self) -> int:
        return self.subspace.bytes(self.shifts, len(self.directions.strengths))

    def narrowed(self) -> Expansion:
        """The same step in less memory, if that can be: half the directions, or else a single shift."""
        count = len(self.directions.strengths)
        if count > 1:
            return Expansion(self.subspace, self.directions.strongest((count + 1) // 2), self.shifts)
        self.subspace.drop_idle_poles(self.shifts[:1])
        return Expansion(self.subspace, self.directions, self.shifts[:1])

    def continued(self) -> Expansion:
        """The plain Krylov step after this one: the next poles, on E times the newest columns."""
        side, count = self.subspace.side, len(self.directions.strengths)
        newest = np.eye(side.basis.size, count, count - side.basis.size)
        coefficients = Images(0 * newest, newest, np.zeros((side.data.shape[1], count)))
        modes = self.subspace.poles.after(self.directions.modes, self.shifts)
        directions = replace(self.directions, coefficients=coefficients, modes=modes)
        return Expansion(self.subspace, directions, _shifts(self.subspace, directions, 0, 0, 0))


def plan_expansions(
    subspaces: list[Subspace], found: list[Directions], target: float, steps: float, room: float
) -> list[Expansion]:
    """What each side does next. A side whose residual is much the smaller one rests."""
    strongest = max(directions.strengths.max(initial=0) for directions in found)
    least = min(max(WEAKER_THAN_STRONGEST * strongest, WEAKER_THAN_TARGET * target), strongest / 2)
    spare = room - sum(subspace.bytes() for subspace in subspaces)
    expansions = []
    for subspace, directions in zip(subspaces, found, strict=True):
        basis = subspace.side.basis
        weakest = least if basis.size else min(least, FIRST_STEP_SHARE * target)
        count = int(np.count_nonzero(directions.strengths >= weakest))
        if count and basis.size < basis.rows.total:
            kept = directions.strongest(count)
            expansions.append(Expansion(subspace, kept, _shifts(subspace, kept, target, steps, spare / len(subspaces))))
    return expansions


def expand(expansions: list[Expansion], target: float, spare: float) -> tuple[int, float]:
    """Solve and extend. Returns the number of new columns and the seconds spent in the solvers."""
    added, seconds = 0, 0.0
    for expansion in expansions:
        solutions, spent = _solutions(expansion, target, spare)
        seconds += spent
        _tidy(spare)
        added += expansion.subspace.side.extend(solutions)
        expansion.subspace.follow_backend()
    return added, seconds


def _solutions(expansion: Expansion, target: float, spare: float) -> tuple[list[Block], float]:
    """In blocks, with the seconds that the solver took. The last pole serves only the directions that find a lane."""
    subspace, directions = expansion.subspace, expansion.directions
    solver, probe, block = subspace.solver, subspace.probe, subspace.side.vectors(directions.coefficients)
    share = HERMITIAN_INNER_SHARE if subspace.side.pencil.hermitian else INNER_SHARE
    count, tolerances = block.shape[1], np.minimum(share * target / directions.strengths, LOOSEST_INNER)
    plain = np.repeat([shift for shift in expansion.shifts if subspace.is_plain(shift)], count)
    others = np.repeat([shift for shift in expansion.shifts if not subspace.is_plain(shift)], count)
    needed = min(len(plain), POLES_PER_STEP * count)
    lanes = subspace.lanes_for(needed)
    has_room = spare > (RIDING_VECTORS + lanes) * subspace.side.basis.column_bytes
    _tidy(spare)
    solver.allow(spare + solver.bytes(expansion.shifts))
    started = time.perf_counter()
    has_spare_lane = solver.backend.iterative and lanes > needed
    if probe.is_waiting and has_spare_lane and has_room and np.isfinite(plain).all():
        solutions = [_with_probe(solver, probe, plain[: lanes - 1], block, tolerances)]
    else:
        solutions = [solver.solve(plain[:lanes], block, tolerances)]
    solutions.append(solver.solve(others, block, tolerances))
    return [solution for solution in solutions if solution.shape[1]], time.perf_counter() - started


def _with_probe(
    solver: ShiftedSolver, probe: RidingProbe, shifts: np.ndarray, block: Block, tolerances: np.ndarray
) -> Block:
    columns = np.arange(len(shifts)) % block.shape[1]
    sources = recycling.empty((len(block), len(shifts) + 1), block.dtype)
    np.stack([*(block[:, column] for column in columns), probe.column()[:, 0]], out=sources.T)
    solutions = solver.solve(np.append(shifts, 0.0), sources, np.append(tolerances[columns], math.inf))
    probe.take(solutions[:, -1:])
    return solutions[:, :-1]


def _shifts(subspace: Subspace, directions: Directions, target: float, steps: float, spare: float) -> list[complex]:
    side, solver, count = subspace.side, subspace.solver, len(directions.strengths)
    if not side.basis.size and side.pencil.mass is None:
        return [math.inf]  # the data itself, which takes no solve
    coming = min(steps, 30) * POLES_PER_STEP * count * side.basis.column_bytes

    def has_room(shift: complex) -> bool:
        return subspace.bytes([shift], count) - subspace.bytes() + coming <= spare

    if target > 0:
        digits = math.log10(max(directions.strengths[0] / target, 10))
        solver.allow(spare + solver.bytes() - coming)
        solver.reconsider(count, min(digits, 16))
    subspace.follow_backend()
    # A late pole is factorised alone. SuperLU has one thread for that, while the others wait.
    setup = solver.backend.costs().setup * (POLES_PER_STEP if isinstance(solver.backend, SuperLU) else 1)
    outlook = Outlook(setup, subspace.step_work(count), steps, has_room)
    # Further poles fill the lanes, unless the usual ones should finish the run.
    filling = math.ceil(subspace.lanes_for(POLES_PER_STEP * count) / count)
    wanted = POLES_PER_STEP if 0 < steps < 1 else min(filling, MOST_POLES)
    modes = directions.modes
    if solver.backend.iterative and side.pencil.real:
        points = modes.points
        is_flat = np.abs(points.imag) <= ITERATIVE_SLOPE * np.abs(points.real)
        modes = modes._replace(points=np.where(is_flat, np.copysign(np.abs(points), points.real), points))
    shifts = subspace.poles.take(modes, outlook, wanted)
    if solver.backend.iterative and not all(map(subspace.is_plain, shifts)):
        shifts = shifts[:POLES_PER_STEP]
    solver.keep(subspace.poles.active)
    return shifts


def _tidy(spare: float) -> None:
    if spare < ALLOCATOR_SLACK * (threads.count() + 1):
        keep_heaps_short()
        return_freed_memory()
