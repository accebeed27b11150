"""Which shifts the next solves use (Druskin and Simoncini, 2011).

The left basis must solve (A + λ E) x = g for every eigenvalue λ of the right pencil, so its poles belong in the right
pencil's spectrum, and the other way round.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from qlbig.linsolve.base import as_shift
from qlbig.linsolve.choice import bytes_for, column_work, solves_per_column
from qlbig.linsolve.shifted import ShiftedSolver
from qlbig.options import Options
from qlbig.spectra.greedy import Modes, damping, greedy, in_greedy_order, shifts_at
from qlbig.spectra.guess import Spectrum

# Two poles on one block span what one after the other would, and their solves can run side by side.
POLES_PER_STEP = 2
# Beyond this many planned poles, each further one saves less than a step.
MOST_PLANNED = 12
# Only the points with the largest residual are tried as new poles.
CANDIDATES = 40
# The residual says little about the poles until all have been used, and this many steps more.
WARM_UP = 1
# Shifts that cost less than this share of a step are never worth keeping.
CHEAP_SETUP = 0.25
# A new pole gains most at its first use; over the rest of the run it saves about this share of that.
SAVING_SHARE = 0.3


@dataclass(frozen=True)
class Outlook:
    """What the rest of the run is expected to cost, in the back ends' units of work.

    Attributes:
        steps: How many are left at the observed rate; 0 while no rate is known.
        has_room: Whether another prepared shift fits into memory.
    """

    setup: float
    step: float
    steps: float
    has_room: Callable[[complex], bool]


@dataclass
class Poles:
    """The poles in use, which a step takes in turn.

    Attributes:
        adaptive: Whether poles may be added.
        turn: How many have been taken.
        settled: The value of `turn` from which the observed rate reflects all of them.
    """

    active: list[complex]
    adaptive: bool
    real: bool
    turn: int = 0
    settled: int = 0

    def take(self, residual: Modes, outlook: Outlook, count: int = POLES_PER_STEP) -> list[complex]:
        """A step's poles, the most useful first. There are `count` of them, if so many are at hand."""
        if self.adaptive and residual.weights.any():
            if outlook.setup <= CHEAP_SETUP * outlook.step:
                self.active = _best(residual, self._candidates(residual), count, self.real)
                return list(self.active)
            if self.turn >= max(self.settled, len(self.active) + WARM_UP * POLES_PER_STEP):
                return self._adapt(residual, outlook, count)
        return self.next_in_turn(count)

    def start_anew(self, planned: list[complex], prepared: Sequence[complex]) -> None:
        """With the planned poles, except that each prepared shift stands in for the one nearest to it."""
        others, kept = list(planned), [shift for shift in prepared if cmath.isfinite(shift)][: len(planned)]
        for shift in kept:
            del others[int(np.argmin(damping(np.array(others), [shift], self.real)))]
        self.active = [*others, *kept]
        self.turn = self.settled = 0

    def after(self, residual: Modes, used: Sequence[complex]) -> Modes:
        """The residual that these poles are expected to leave at each point."""
        if not residual.weights.any() or not np.isfinite(used).all():
            return residual
        factors = damping(_reflected(residual.points), used, self.real).prod(axis=0)
        return Modes(residual.points, residual.weights * factors)

    def next_in_turn(self, count: int) -> list[complex]:
        count = min(count, len(self.active))
        taken = [self.active[(self.turn + offset) % len(self.active)] for offset in range(count)]
        self.turn += count
        return taken

    def _adapt(self, residual: Modes, outlook: Outlook, count: int) -> list[complex]:
        """Add the pole that the residual asks for most, if it saves more than it costs, and use the best ones."""
        best = _best(residual, self._candidates(residual), 1, self.real)[0]
        gain, present = _gain(residual, [best], self.real), _gain(residual, self.active, self.real)
        saving = outlook.steps * outlook.step * (1 - present / gain if gain > 0 else 0) * SAVING_SHARE
        price = outlook.setup * (3 if self.real and isinstance(best, complex) else 1)
        if saving > price and outlook.has_room(best) and best not in self.active:
            self.active.append(best)
            self.settled = self.turn + (2 * POLES_PER_STEP if outlook.setup > outlook.step else 0)
        self.turn += count
        return _best(residual, self.active, count, self.real)

    def _candidates(self, residual: Modes) -> list[complex]:
        points = _reflected(residual.points)[np.argsort(-residual.weights)[:CANDIDATES]]
        return shifts_at(points, self.real)


def first_poles(
    solver: ShiftedSolver, own: Spectrum, other: Spectrum, options: Options, columns: int, room: float
) -> Poles:
    """The caller's poles, the extended method's, or as many as pay for themselves and fit beside the basis."""
    pencil, costs = solver.pencil, solver.backend.costs()
    if options.poles is not None:
        return Poles([as_shift(pole) for pole in options.poles], False, pencil.real)
    if options.method == "extended":
        return Poles([0.0, math.inf], False, pencil.real)

    def work(solves: float) -> float:
        return solves * columns * column_work(costs, solves * columns / 2, pencil) + solves * 2e6

    # Factorisations run in pairs, so the second one is nearly free.
    least = POLES_PER_STEP if solver.backend.concurrent else 1
    count = max(least, pole_count(own, other, options.rtol, costs.setup / least**0.5, work))
    column_bytes = pencil.rows.largest_share() * pencil.dtype.itemsize
    while count > 1 and costs.setup > costs.column:
        basis = columns * (expected_solves(own, other, options.rtol, count) + 4 * POLES_PER_STEP) * column_bytes
        # A restart can make do with half the basis, which beats making do with one pole.
        if bytes_for(costs, count) + (basis if count > POLES_PER_STEP else basis / 2) <= room:
            break
        count -= 1
    return Poles(planned_poles(own, other, count), True, pencil.real)


def planned_poles(own: Spectrum, other: Spectrum, count: int) -> list[complex]:
    """Poles spread over the other spectrum, evenly in log((s + lowest) / (s + highest)), the lowest first.

    That map makes poles far outside the own spectrum count as one, as they act alike.
    """
    if own.sign != other.sign or own.highest <= 2 * own.lowest:
        return [other.sign * math.sqrt(other.lowest) * math.sqrt(other.highest)]
    ends = [(end + own.lowest) / (end + own.highest) for end in (other.lowest, other.highest)]
    points = np.geomspace(ends[0], ends[1], 2 * count + 1)[1::2]
    with np.errstate(divide="ignore"):
        poles = np.clip((points * own.highest - own.lowest) / (1 - points), other.lowest, other.highest)
    return list(dict.fromkeys((other.sign * poles).tolist()))


def pole_count(own: Spectrum, other: Spectrum, rtol: float, setup: float, solve: Callable[[float], float]) -> int:
    """The number of poles that makes the run cheapest; `solve(s)` is the work of s solves for each data column."""
    counts = range(1, MOST_PLANNED + 1)
    return min(counts, key=lambda count: count * setup + solve(expected_solves(own, other, rtol, count)))


def expected_solves(own: Spectrum, other: Spectrum, rtol: float, count: int) -> float:
    """Solves for each column of the data with `count` poles in turn."""
    low = (other.lowest + own.lowest) / (other.lowest + own.highest)
    high = (other.highest + own.lowest) / (other.highest + own.highest)
    return solves_per_column(math.log(4 * high / low), -math.log10(min(max(rtol, 1e-14), 0.1)), count)


def _reflected(points: np.ndarray) -> np.ndarray:
    """A projection can have Ritz values across the axis from a spectrum that has none; those are mirrored back."""
    left = np.mean(points.real < 0)
    if min(left, 1 - left) > 0.3:
        return points
    mirrored = np.copysign(points.real, 0.5 - left)
    return mirrored + 1j * points.imag if np.iscomplexobj(points) else mirrored


def _gain(residual: Modes, poles: Sequence[complex], real: bool) -> float:
    """The logarithm of the factor by which the best of the poles shrinks the residual."""
    _, left = next(greedy((damping(_reflected(residual.points), poles, real), residual.weights)))
    return -math.log(left)


def _best(residual: Modes, poles: Sequence[complex], count: int, real: bool) -> list[complex]:
    """Up to `count` distinct poles, each the best after those before it."""
    order = in_greedy_order(damping(_reflected(residual.points), poles, real), residual.weights)
    return [poles[index] for index in islice(order, count)]
