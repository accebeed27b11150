"""How the residual has fallen: its rate, whether it has stalled, and earlier solutions to compare with."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from qlbig.spaces.krylov.galerkin import Galerkin

# A solution is kept as an earlier iterate whenever the residual has fallen this much, and this many are kept.
ITERATE_DROP = 3.0
KEPT_ITERATES = 5
# Steps without a halving of the residual that mean a stall, within each multiple of the rounding floor.
PATIENCE = {3.0: 3, 300.0: 10}
# Far from the floor, a run is given up when doubling a basis of this size has not halved the residual.
PLATEAU_DIMENSION = 500
# The rate is taken over this many steps, which spans a cycle of the usual few poles.
RATE_STEPS = 3


@dataclass
class Convergence:
    """The record of one run.

    Attributes:
        best: The solution with the least residual so far.
        iterates: Earlier best solutions, oldest first.
    """

    best: Galerkin
    iterates: list[Galerkin] = field(default_factory=list)
    _residuals: list[float] = field(default_factory=list)
    _last_halving: tuple[int, int, float] = (0, 0, math.inf)

    def note(self, solution: Galerkin) -> None:
        if solution.residual <= self.best.residual or not min(self.best.sizes):
            self.best = solution
        if not self.iterates or solution.residual * ITERATE_DROP <= self.iterates[-1].residual:
            self.iterates = [*self.iterates, solution][-KEPT_ITERATES:]
        self._residuals.append(self.best.residual)
        if solution.residual <= self._last_halving[2] / 2:
            self._last_halving = len(self._residuals), max(solution.sizes), solution.residual

    def steps_left(self, target: float) -> float:
        """At the recent rate; 0 while there is none."""
        recent = self._residuals[-RATE_STEPS - 1 :]
        if len(recent) < 2 or recent[-1] <= target:
            return 0.0
        rate = math.log(recent[0] / recent[-1]) / (len(recent) - 1)
        return math.log(recent[-1] / max(target, self.best.floor / 10, 1e-300)) / max(rate, 0.05)

    def at_rounding_floor(self, latest: Galerkin) -> bool:
        idle = len(self._residuals) - self._last_halving[0]
        return any(latest.residual <= multiple * latest.floor and idle >= steps for multiple, steps in PATIENCE.items())

    def on_plateau(self, latest: Galerkin) -> bool:
        return max(latest.sizes) >= 2 * max(self._last_halving[1], PLATEAU_DIMENSION)
