"""Iterations for σ = f(M + σ N) from one start: the paper's fixed point, Newton's, and an accelerated one."""

import cmath
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbig.functionals.curve import Curve
from qlbig.functionals.graph import Graph
from qlbig.runtime.arrays import EPSILON
from qlbig.status import Status

# A step that leaves f's domain is shortened by this factor, at most this often.
RETREAT, RETREATS = 0.5, 40
# Steps that may pass without halving the gap before an iteration with no enclosure gives up.
PATIENCE = 8
# Without an enclosure a step is at most this many times the scale of σ or the gap, lest it skip the nearest root.
REACH = 10.0
# A fixed-point iterate this many times larger than the first two has left for good.
ESCAPE = 1e30
# Where the gap grows by this factor at both ends of a shrinking enclosure, it holds a pole and no root.
POLE = 1e4


class Path(NamedTuple):
    """The iterates in order, and why they end. `STAGNATED` means that a search elsewhere may still succeed."""

    iterates: Sequence[Any]
    status: Status


def fixed_point(curve: Graph, start: Any, steps: int) -> Path:
    """σ ← f(M + σ N), shortened only where it would leave the domain or the bracket."""
    path = [start]
    limit = ESCAPE * max(curve.size(curve.scale(start)), curve.size(curve.gap(start)))
    while not curve.settled(path[-1], _last_slope(curve, path)):
        if len(path) > steps:
            return Path(path, Status.MAX_ITERATIONS)
        following = inside(curve, path[-1], curve.at(path[-1]).value)
        if following is None or curve.size(following) > limit:
            return Path(path, Status.DIVERGED)
        path.append(following)
    return Path(path, Status.CONVERGED)


def safeguarded(curve: Curve, start: complex, steps: int, newton: bool) -> Path:
    """Newton or secant steps until the gap changes sign, and from there on within that enclosure."""
    path, best, idle = [start], math.inf, 0
    while not curve.settled(sigma := path[-1], slope := _last_slope(curve, path)):
        gap = curve.gap(sigma)
        if curve.real and len(path) > 1 and (gap > 0) != (curve.gap(path[-2]) > 0):
            return enclosed(curve, [point.real for point in path], steps, newton)
        best, idle = (abs(gap), 0) if abs(gap) < best / 2 else (best, idle + 1)
        if len(path) > steps:
            return Path(path, Status.MAX_ITERATIONS)
        slope = curve.slope(sigma) if newton else slope
        step = gap / (1 - slope) if abs(1 - slope) > 0 else gap
        step *= min(1.0, REACH * max(curve.scale(sigma), abs(gap)) / abs(step)) if step else 1.0
        following = inside(curve, sigma, sigma + step)
        if following is not None and not curve.real and (newton or len(path) > 1):
            following = _downhill(curve, sigma, following)
        if following is None or idle > PATIENCE:
            return Path(path, Status.STAGNATED)
        path.append(following)
    return Path(path, Status.CONVERGED)


def enclosed(curve: Curve, path: list[float], steps: int, newton: bool) -> Path:
    """Continue a path whose last two gaps differ in sign; bisect whenever the steps fail to shrink, as Brent does."""
    low, high = sorted(path[-2:])
    first_gap = max(abs(curve.gap(low)), abs(curve.gap(high)))
    moves = [math.inf, math.inf]
    while True:
        best = min(low, high, key=lambda end: abs(curve.gap(end)))
        ending = path if best == path[-1] else [*path, best]
        if curve.settled(best, _last_slope(curve, path)):
            return Path(ending, Status.CONVERGED)
        if len(path) > steps:
            return Path(ending, Status.MAX_ITERATIONS)
        if high - low <= 4 * EPSILON * max(abs(best), EPSILON * curve.natural):
            # Either f is too steep for the spacing of floating-point numbers, or it jumps.
            small = abs(curve.gap(best)) <= curve.options.sigma_tolerance(False) * curve.scale(best)
            return Path(ending, Status.CONVERGED if small else Status.STAGNATED)
        if newton:
            slope = curve.slope(best)
            sigma = best + curve.gap(best) / (1 - slope) if slope != 1 else math.nan
        else:
            sigma = _interpolated(curve, path, low, high)
        if not (low < sigma < high and abs(sigma - best) < moves[-2] / 2):
            sigma = _middle(low, high)
        if not curve.admits(sigma) or abs(curve.gap(best)) > POLE * first_gap:
            return Path(ending, Status.STAGNATED)
        moves.append(abs(sigma - best))
        path = [*path, sigma]
        low, high = (sigma, high) if (curve.gap(sigma) > 0) == (curve.gap(low) > 0) else (low, sigma)


def _interpolated(curve: Curve, path: list[float], low: float, high: float) -> float:
    """Where a model of f through the ends of the enclosure and the nearest other iterate meets the diagonal.

    The model is a ratio of linear functions, in log |f| where f keeps its sign: traces of exponentials span many
    orders of magnitude, and are nearly straight on that scale.
    """
    from scipy.optimize import brentq  # here, because it is slow to load and most solves never need it

    best = min(low, high, key=lambda end: abs(curve.gap(end)))
    others = sorted(set(path) - {low, high}, key=lambda point: abs(point - best))
    points = [best, high if best == low else low, *others[:1]]
    values = [curve.at(point).value for point in points]
    sign = math.copysign(1.0, values[0])
    logarithmic = all(sign * value > 0 for value in values)
    heights = [math.log(abs(value)) for value in values] if logarithmic else values
    slopes = [(height - heights[0]) / (point - best) for point, height in zip(points[1:], heights[1:], strict=True)]
    bend = 0.0
    if len(slopes) == 2 and slopes[0] * slopes[1] > 0 and heights[1] != heights[2]:
        bend = (slopes[1] - slopes[0]) / (heights[1] - heights[2])
    far = points[1] - best

    def model_gap(move: float) -> float:
        rise = slopes[0] * (1 + bend * far) * move / (1 + bend * move)
        return (sign * math.exp(heights[0] + rise) if logarithmic else values[0] + rise) - (best + move)

    try:
        return best + brentq(model_gap, 0.0, far, xtol=EPSILON * abs(best) or 1e-300, disp=False)
    except (ValueError, ArithmeticError):  # rounding has lost the model's change of sign
        return math.nan


def _middle(low: float, high: float) -> float:
    """The midpoint; the geometric one where the ends differ by orders of magnitude."""
    small, large = sorted((low, high), key=abs)
    if small * large > 0 and large / small > REACH:
        return math.copysign(math.sqrt(abs(small)) * math.sqrt(abs(large)), large)
    return low / 2 + high / 2


def _last_slope(curve: Graph, path: Sequence[Any]) -> complex:
    """The last secant's slope; 0 at the start, which makes the first step the paper's."""
    slope = curve.secant(path[-1], path[-2]) if len(path) > 1 else 0.0
    return slope if cmath.isfinite(slope) else 0.0


def inside(curve: Graph, sigma: Any, target: Any) -> Any:
    """The target, or a point on the way to it that f and the bracket admit; `None` if there is none."""
    for _ in range(RETREATS):
        if np.array_equal(target, sigma):
            break
        if curve.admits(target):
            return target
        target = sigma + RETREAT * (target - sigma)
    return None


def _downhill(curve: Curve, sigma: complex, target: complex) -> complex:
    """Complex σ has no enclosure, so a step is shortened until it lessens the gap."""
    for share in (RETREAT**count for count in range(PATIENCE)):
        point = sigma + share * (target - sigma)
        if abs(curve.gap(point)) < abs(curve.gap(sigma)):
            return point
    return target
