"""ADI's shifts: a cycle of real ones that reaches every scale, and others that follow the residual.

A shift is named as the left pencil takes it. It damps the eigenvalue that is its conjugate, and on the right itself.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from qlbig.runtime.rows import norm
from qlbig.spaces.adi.work import LEFT_BY_A_CYCLE, Work, highest_end
from qlbig.spaces.operator import SylvesterOperator
from qlbig.spectra.entries import half_plane, near_discs
from qlbig.spectra.greedy import Modes, damping, greedy, in_greedy_order, shifts_at
from qlbig.spectra.guess import lowest_size
from qlbig.spectra.zolotarev import zolotarev

# A shift that lies this many times beyond all of Gershgorin's discs is idle, as most below a penalty are.
IDLE = 25.0
# The cycle reaches this factor below the slow end that was found.
MARGIN = 1.3
# A round of Ritz shifts aims at this reduction, with at most so many. Then the Ritz values are out of date.
ROUND_REDUCTION, LONGEST_ROUND = 1e-3, 60
# Beside the cycle's, the factorisations of this many of the latest shifts are kept. A new one is charged as if it
# served so often: its first use alone seldom repays it.
KEPT, USES = 2, 8
# The residual may grow for a while, but not for this many rounds.
PATIENCE = 6


class Rounds:
    """Which shift comes next.

    The first round is the cycle, which is repeated while it does as well as on a real spectrum. Otherwise a round
    follows the Ritz values. Those overlook weak modes, so the cycle also ends the run, and follows a poor round.

    Attributes:
        cycle: Real shifts, of which any few in a row are spread over the scales.
        coming: What is left of the present round.
        taken: Every shift so far.
        residuals: The relative residual at the start, and after each shift.
    """

    def __init__(self, cycle: list[complex], work: Work, real: bool, modes: Callable[[], list[Modes]]) -> None:
        """`modes` gives those of the left pencil, and of the right one unless that is the left one's conjugate."""
        self.cycle, self._work, self._real, self._modes = cycle, work, real, modes
        self.coming: list[complex] = []
        self.taken: list[complex] = []
        self.residuals = [1.0]
        self._at_starts = [1.0]
        self._least_damping, self._promised_by_cycle = 0.0, 1.0

    @property
    def residual(self) -> float:
        return self.residuals[-1]

    @property
    def covered(self) -> bool:
        """Whether the latest shifts are those of the cycle."""
        return bool(self.taken) and set(self.taken[-len(self.cycle) :]) == set(self.cycle)

    @property
    def before_cycle(self) -> float:
        """The residual before the latest shifts, as many as the cycle has."""
        return self.residuals[max(len(self.taken) - len(self.cycle), 0)]

    @property
    def stalled(self) -> bool:
        latest, earlier = self._at_starts[-PATIENCE:], self._at_starts[2:-PATIENCE]
        return bool(earlier) and min(latest) > min(earlier) / 2

    @property
    def worth_keeping(self) -> list[complex]:
        if not self._work.keeps_shifts:
            return []
        latest = [shift for shift in dict.fromkeys(reversed(self.taken)) if shift not in self.cycle]
        return [*self.cycle, *latest[:KEPT]]

    def plan(self, target: float) -> None:
        """Make sure that a shift is coming."""
        if self.coming and (set(self.coming) <= set(self.cycle) or not self._cycle_suffices(target)):
            return
        self.coming = ([] if self._wants_cycle(target) else self._following_residual(target)) or list(self.cycle)
        self._at_starts.append(self.residual)

    def record(self, shift: complex, residual: float) -> None:
        self.taken.append(shift)
        self.residuals.append(residual)
        del self.coming[:1]

    def slowest_rate(self) -> float:
        """What the cycle leaves of an error at worst. A weak mode off the real axis shows only in the Ritz values."""
        self._sides()
        return max(self.residual / (self.before_cycle or 1), self._least_damping)

    def _wants_cycle(self, target: float) -> bool:
        if not self.taken or self.residual <= target:
            return True
        if self.covered:
            sizes = np.abs(self.cycle)
            on_axis = damping(np.geomspace(sizes.min(), sizes.max(), 4 * len(sizes)), list(sizes), real=True)
            promised = min(on_axis.prod(axis=0).max() ** 2, LEFT_BY_A_CYCLE) if len(sizes) > 1 else LEFT_BY_A_CYCLE
            return self.residual <= 10 * promised * self.before_cycle
        return self.residual > self._at_starts[-1] / 2

    def _following_residual(self, target: float) -> list[complex]:
        """No shifts if the cycle, with which the run must end anyway, should reach the target."""
        sides = self._sides()
        if not all(modes.weights.any() for modes in sides):
            return []
        shares = [norm(self._left_by_cycle(modes) * modes.weights) / norm(modes.weights) for modes in sides]
        self._promised_by_cycle = math.prod(shares)
        if self._cycle_suffices(target):
            return []
        return ritz_shifts(sides, self.worth_keeping, self._work, self._real)

    def _cycle_suffices(self, target: float) -> bool:
        """Half of the digits that it promises are counted on. A nonnormal pencil can even make it lose some."""
        return 2 * self.residual * math.sqrt(self._promised_by_cycle) <= target

    def _sides(self) -> list[Modes]:
        """The left and the right side's modes, at the shifts that would remove them."""
        found = [modes.mirrored_into(self.cycle[0].real) for modes in self._modes()]
        left = Modes(found[0].points.conj(), found[0].weights)
        sides = [left, found[1] if len(found) == 2 else left]
        least = math.prod(self._left_by_cycle(modes).max(initial=0) for modes in sides)
        self._least_damping = max(self._least_damping, least)
        return sides

    def _left_by_cycle(self, modes: Modes) -> np.ndarray:
        return damping(modes.points, self.cycle, real=True).prod(axis=0)


def common_half_plane(operator: SylvesterOperator) -> float:
    """1 for the right one, −1 for the left one, and 0 if the two spectra seem to lie in different ones."""
    pairs = zip(operator.distinct, operator.spectra, strict=True)
    signs = {half_plane(pencil) or spectrum.sign for pencil, spectrum in pairs}
    return signs.pop() if len(signs) == 1 else 0.0


def covering_cycle(operator: SylvesterOperator, work: Work, room: float, reduction: float) -> list[complex]:
    """Zolotarev's shifts from the slow end to the top of the spectra; none where these share no half-plane.

    There are as many as make gaining `reduction` cheapest.
    """
    if not (sign := common_half_plane(operator)):
        return []
    # The probe has looked for a least singular value, which is not quite a least eigenvalue.
    slow_ends = zip(operator.slow_ends(room), operator.solvers, strict=True)
    lowest = max(end.rate and min(end.rate, lowest_size(solver)) for end, solver in slow_ends)
    lowest = lowest or max(spectrum.lowest for spectrum in operator.spectra)  # the probe has failed
    ends = lowest / MARGIN, max(lowest, highest_end(operator))
    sizes = zolotarev(ends, ends, work.cycle(ends, reduction, room)[0])[0]
    sizes = sizes[np.any([near_discs(pencil, sizes, IDLE) for pencil in operator.distinct], axis=0)]
    points = np.geomspace(*ends, 4 * len(sizes))
    order = in_greedy_order(damping(points, list(sizes), real=True), np.ones(len(points)))
    return [sign * float(sizes[index]) for index in order]


def ritz_shifts(sides: Sequence[Modes], prepared: Sequence[complex], work: Work, real: bool) -> list[complex]:
    """Ritz values and prepared shifts, by their gain for the work, for one round."""
    candidates = list(dict.fromkeys([*prepared, *shifts_at(np.concatenate([modes.points for modes in sides]), real)]))
    paired = np.array([real and isinstance(shift, complex) for shift in candidates])
    uses = work.of_steps(paired)
    prices = uses + work.of_setups(paired) / USES
    prices[: len(prepared)] = uses[: len(prepared)]
    factors = [(damping(modes.points, candidates, real), modes.weights) for modes in sides]
    shifts = []
    for index, left in greedy(*factors, prices=prices):
        shifts.append(candidates[index])
        prices[index] = uses[index]
        if left <= ROUND_REDUCTION or len(shifts) == LONGEST_ROUND:
            break
    return shifts
