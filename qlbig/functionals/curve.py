"""The function σ ↦ f(M + σ N), as the root-finders see it."""

import cmath
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qlbig.functionals.base import Ansatz
from qlbig.functionals.graph import ROOT_SHARE, TANGENT, Graph, cleaned
from qlbig.options import Options
from qlbig.runtime.arrays import EPSILON
from qlbig.status import Status
from qlbig.trace.spectrum import UNDEFINED, Value

# With a slope nearer to 1 than this, f may bend back to the diagonal within the error that the slope gives.
SHALLOW, WIDENINGS = 0.9, 30
# A point already evaluated serves for the slope if it lies within this factor of the ideal distance.
REUSE = 100.0


class Curve(Graph):
    """The graph of one f.

    Args:
        landmarks: Gives real σ near which f changes abruptly, for the search.
    """

    def __init__(
        self,
        function: Callable[[complex], Value],
        ansatz: Ansatz,
        options: Options,
        *,
        real: bool,
        cheap: bool = False,
        derivative: Callable[[complex], complex] | None = None,
        landmarks: Callable[[], Sequence[float]] = tuple,
    ) -> None:
        super().__init__(options, options.bracket is not None or (real and not np.imag(options.sigma0 or 0)), cheap)
        self.function, self.derivative, self.landmarks = function, derivative, landmarks
        self.limits = options.bracket or (-math.inf, math.inf)
        natural = float(ansatz.sigma_scale(0.0)[0])
        self.natural = natural if math.isfinite(natural) else 0.0
        # A gap between f and σ adds gap · ‖C‖ to the residual.
        self._residual_unit = float(ansatz.norm_D / ansatz.norm_C[0]) if ansatz.norm_C[0] else 0.0

    def evaluate(self, sigma: complex) -> Value:
        return cleaned(self.function(sigma), self.real) if cmath.isfinite(sigma) else UNDEFINED

    def point(self, wish: Any) -> complex:
        number = complex(np.ravel(wish)[0])
        return min(max(number.real, self.limits[0]), self.limits[1]) if self.real else number

    def admits(self, sigma: complex) -> bool:
        return self.limits[0] <= sigma.real <= self.limits[1] and cmath.isfinite(self.gap(sigma))

    def scale(self, sigma: complex) -> float:
        return max(abs(sigma), self.natural)

    def size(self, step: complex) -> float:
        return abs(step)

    def settled(self, sigma: complex, slope: complex) -> bool:
        for_residual = self.options.rtol * max(abs(sigma), min(self._residual_unit, self.natural))
        for_sigma = self.options.sigma_tolerance(False) * self.scale(sigma) * abs(1 - slope)
        return abs(self.gap(sigma)) <= max(ROOT_SHARE * min(for_residual, for_sigma), self._noise(sigma))

    def slope(self, sigma: complex) -> complex:
        """The derivative of f by σ: the given one, or a difference quotient."""
        if self.derivative is not None:
            with np.errstate(all="ignore"):
                slope = cleaned(Value(self.derivative(sigma)), self.real).value
            if cmath.isfinite(slope):
                return slope
        step = math.sqrt(self._noise(sigma)) * math.sqrt(abs(sigma) or self.natural) or math.sqrt(EPSILON)
        step = max(step, self._noise(sigma) / TANGENT)
        slope = self._quotient(sigma, step)
        if abs(slope) > REUSE:  # f moves that much faster than σ, and may bend within the step
            return self._quotient(sigma, max(step / abs(slope), REUSE**2 * EPSILON * abs(sigma)))
        return slope

    def secant(self, sigma: complex, other: complex) -> complex:
        return (self.at(other).value - self.at(sigma).value) / (other - sigma) if other != sigma else math.nan

    def figures(self, path: Sequence[complex], status: Status) -> dict[str, Any]:
        sigma = path[-1]
        found = self.at(sigma)
        slope = self.slope(sigma) if cmath.isfinite(found.value) else math.nan
        doubt = 2 * abs(self.gap(sigma)) + self._noise(sigma) + found.bias
        if abs(1 - slope) >= TANGENT:
            error, sampling = doubt / abs(1 - slope), found.sampling / abs(1 - slope)
            if status is Status.CONVERGED and abs(1 - slope) < SHALLOW:
                widening = self._widening(sigma, error + sampling)
                error, sampling = (error * widening, sampling * widening) if widening else (math.inf, 0.0)
        elif status is Status.CONVERGED:
            error = self._radius(sigma, doubt)
            widened = self._radius(sigma, doubt + found.sampling) if found.sampling else error
            error, sampling = (error, widened) if found.sampling and math.isfinite(widened) else (widened, 0.0)
        else:
            error, sampling = math.inf, 0.0
        return {"slope": slope, "error": error, "sampling_error": sampling}

    def _quotient(self, sigma: complex, step: float) -> complex:
        usable = [point for point in self.known if abs(point - sigma) >= step / REUSE and self.admits(point)]
        near = sorted(usable, key=lambda point: abs(point - sigma))[:2]
        if len(near) == 2 and abs(near[0] - sigma) * abs(near[1] - sigma) <= REUSE**3 * step**2:
            first, second = (self.secant(sigma, point) for point in near)
            if abs(near[0] - near[1]) >= abs(near[0] - sigma) / 2:  # the slope of the parabola through all three
                return first + (first - second) * (sigma - near[0]) / (near[0] - near[1])
        slopes = (self.secant(sigma, sigma + side * step) for side in (1, -1))
        return next(filter(cmath.isfinite, slopes), math.nan)

    def _noise(self, sigma: complex) -> float:
        return self.at(sigma).noise + 2 * EPSILON * abs(sigma)

    def _widening(self, sigma: complex, radius: float) -> float:
        """By what factor the radius must grow for the gap to stand clear of f's error on both sides; 0 if none does."""
        clear = sum(self.at(sigma)[1:])
        for factor in (1.1 * 1.5**power for power in range(WIDENINGS)):
            if not any(abs(self.gap(sigma + side * factor * radius)) < clear for side in (1, -1)):
                return factor
        return 0.0

    def _radius(self, sigma: complex, doubt: float) -> float:
        """How far from σ the gap first stands clear of the doubt on both sides; infinite where f hugs the diagonal."""
        scale = self.scale(sigma) or 1.0
        for radius in np.geomspace(1e-12 * scale, 0.1 * scale, 23).tolist():
            if not any(abs(self.gap(sigma + side * radius)) <= 2 * doubt for side in (1, -1)):
                return radius
        return math.inf
