"""The roots of σ = f(M + σ N) without a closed form: iterate from a start, and look elsewhere if that fails.

σ is a number on a `Curve`, and a vector on a `Surface`.
"""

import cmath
import dataclasses
import math
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from qlbig.functionals.base import Root
from qlbig.functionals.curve import Curve
from qlbig.functionals.iteration import Path, enclosed, fixed_point, inside, safeguarded
from qlbig.functionals.newton import crossings, damped, scattered
from qlbig.functionals.surface import Surface
from qlbig.runtime.arrays import sigma_text
from qlbig.runtime.types import Sigma
from qlbig.status import Status

METHODS = {"auto": "accelerated iteration", "fixed-point": "fixed point", "newton": "Newton"}
# At each Krylov step σ is only followed for the history, which does not justify a long search.
TRACKING_STEPS = 20
# Other roots are only mentioned by `solve`, so this many are enough.
MENTIONED = 10
# That the equation has no solution, or a line of them, is said only of an f known to this relative accuracy.
SHOWN = 1e-6


class Effort(NamedTuple):
    """How closely a scan looks."""

    even: int
    """Evenly spaced points in a bracket."""
    per_decade: int
    decades: int
    """How far the scan reaches beyond the scales of the problem, either way."""
    closer: int
    """Evaluations spent on each edge of f's domain and each dip of the gap."""


CHEAP, COSTLY = Effort(2001, 24, 8, 60), Effort(65, 2, 4, 20)


def find_roots(curve: Curve | Surface, every: bool, start: Sigma | None = None) -> list[Root]:
    """What `ScalarEquation.roots` returns. `start` replaces `sigma0` as the first iterate."""
    options = curve.options
    start = _admitted_start(curve, options.sigma0 if start is None else start)
    if start is None:
        return [] if every else [_failure(curve, "f is undefined at every σ tried")]
    if options.iteration == "fixed-point":
        path = fixed_point(curve, start, options.sigma_maxiter)
    else:
        path = _iterated(curve, start, options.sigma_maxiter, options.iteration == "newton")
    first = _root(curve, path)
    # Where I − J is singular a vector σ has no error bound, but it solves the equation, and its message says so.
    singular = isinstance(curve, Surface) and first.status is Status.CONVERGED and not _is_root(first)
    found = [first] if _is_root(first) else []
    gave_up = not found and (options.iteration == "fixed-point" or path.status is Status.MAX_ITERATIONS)
    thorough = every or curve.cheap or (options.bracket is not None and options.iteration == "auto")
    if not thorough and (found or gave_up or singular):
        return [first]
    for root in _elsewhere(curve, start):
        if _is_root(root) and not any(coincide(root, other) for other in found):
            found.append(root)
            if not every and len(found) >= (MENTIONED if thorough else 1):
                break
    if singular and not found:
        return [first]
    if gave_up and not every and (found or options.iteration != "fixed-point"):
        return [first]
    if not found and isinstance(curve, Curve) and _is_diagonal(curve):
        message = "the solution is not unique: σ = f(M + σ N) at every σ tried"
        return [dataclasses.replace(first, error=0.0, status=Status.NON_UNIQUE, message=message)]
    if not found:
        return [] if every else [_failure(curve, "no root of σ = f(M + σ N) was found")]
    target = curve.at(start).value if options.sigma0 is None else np.array(options.sigma0)
    # A named iteration answers with its own limit; "auto" with the root nearest the start, like a closed form.
    found.sort(key=lambda root: (options.iteration != "auto" and root is not first, curve.size(root.sigma - target)))
    return found


def follow(curve: Curve | Surface, previous: Any) -> Any:
    """A nearby root from a few steps, or `None`."""
    for start in (previous, curve.options.sigma0, 0.0):
        point: Any = None if start is None else curve.point(start)
        if point is not None and curve.admits(point):
            path = _iterated(curve, point, TRACKING_STEPS, newton=False)
            return path.iterates[-1] if path.status is Status.CONVERGED else None
    return None


def coincide(root: Root, other: Root) -> bool:
    return bool(np.all(np.abs(root.sigma - other.sigma) <= root.error + other.error))


def distinct(roots: Iterable[Root]) -> list[Root]:
    """Without those that repeat an earlier one, as far as both are known."""
    kept: list[Root] = []
    for root in roots:
        if not (_is_root(root) and any(coincide(root, other) for other in kept if _is_root(other))):
            kept.append(root)
    return kept


def _is_root(root: Root) -> bool:
    return root.status is Status.CONVERGED and bool(np.isfinite(root.error).all())


def _iterated(curve: Curve | Surface, start: Any, steps: int, newton: bool) -> Path:
    if isinstance(curve, Surface):
        return damped(curve, start, steps, newton)
    return safeguarded(curve, start, steps, newton)


def _elsewhere(curve: Curve | Surface, start: Any) -> Iterator[Root]:
    """Tries at other roots than the one that the start leads to, the most natural first."""
    if isinstance(curve, Curve):
        yield from _scan(curve, start.real) if curve.real else _from_starts(curve, _circles(curve, start))
        return
    base = 0 * start if curve.admits(0 * start) else start
    yield from _from_starts(curve, crossings(curve, base, curve.options.sigma_maxiter), " after continuation")
    yield from _from_starts(
        curve, (inside(curve, start, point) for point in scattered(curve, start)), " after restarts"
    )


def _from_starts(curve: Curve | Surface, starts: Iterable[Any], note: str = "") -> Iterator[Root]:
    newton = curve.options.iteration == "newton"
    for start in starts:
        if start is not None and curve.admits(start):
            path = _iterated(curve, start, curve.options.sigma_maxiter, newton)
            if path.status is Status.CONVERGED:
                yield curve.root(path.iterates, METHODS["newton" if newton else "auto"] + note)


def _is_diagonal(curve: Curve) -> bool:
    """Whether f = σ at every point, with f known well enough for that to mean something."""
    return all(
        abs(curve.gap(point)) <= found.noise + found.bias <= SHOWN * curve.scale(point)
        for point, found in curve.known.items()
    )


def _admitted_start(curve: Curve | Surface, wish: Any) -> Any:
    """The wished start, by default σ = 0 and so X = M as in the paper, or the nearest point tried that f admits."""
    start: Any = curve.point(0.0 if wish is None else wish)
    if curve.admits(start):
        return start
    if isinstance(curve, Surface):
        return next(filter(curve.admits, chain(curve.definite(), scattered(curve, start))), None)
    points = sorted(_grid(curve, start.real), key=lambda point: (abs(point - start), -point))
    # Just beside a pole f is huge, so points at the problem's own scale come first.
    points.sort(key=lambda point: abs(point - start) < curve.natural / 100)
    return next((curve.point(point) for point in points if curve.admits(point)), None)


def _root(curve: Curve | Surface, path: Path) -> Root:
    options = curve.options
    root = curve.root(path.iterates, METHODS[options.iteration], path.status)
    if path.status is Status.CONVERGED:
        return root
    if path.status is Status.MAX_ITERATIONS:
        message = f"the iteration for σ did not settle in sigma_maxiter = {options.sigma_maxiter} steps"
    else:
        message = f"the iteration for σ diverged or left f's domain, at σ = {sigma_text(root.sigma)}"
    if options.iteration == "fixed-point":
        message += "; the fixed point needs a rate below 1 in magnitude, and iteration='auto' does not"
    return dataclasses.replace(root, message=message)


def _failure(curve: Curve | Surface, cause: str) -> Root:
    points: list[Any] = list(map(curve.point, curve.known))
    admitted = [point for point in points if curve.admits(point)]
    if isinstance(curve, Surface):
        where = "from the start, along the path from zero coupling, or from other starts"
    else:
        low, high = curve.options.bracket or (np.real(points).min(), np.real(points).max())
        where = ("in" if curve.real else "from complex starts with real parts in") + f" [{low:.6g}, {high:.6g}]"
    if admitted:
        with np.errstate(over="ignore"):
            best = min(admitted, key=lambda point: curve.size(np.abs(curve.gap(point)) + curve.at(point).bias))
        least = np.abs(curve.gap(best)).max()
        advice = f"|f − σ| is least, {least:.3g}, at σ = {sigma_text(best)}; try another sigma0 or bracket"
    else:
        best = curve.point(0.0)
        advice = "M + σ N is singular or outside f's domain there; try another sigma0 or bracket"
        advice += ", or a complex sigma0 if f may be complex" if curve.real else ""
    root = curve.root([best], METHODS[curve.options.iteration], Status.NO_ROOT_FOUND, f"{cause} {where}: {advice}")
    return dataclasses.replace(root, error=math.inf)


def _grid(curve: Curve, centre: float) -> list[float]:
    """Points spaced geometrically about the centre, and evenly over a bracket."""
    effort = CHEAP if curve.cheap else COSTLY
    scales = [size for size in (curve.natural, abs(centre), abs(curve.gap(centre))) if 0 < size < math.inf] or [1.0]
    low = max(math.log10(min(scales)) - effort.decades, -150)
    high = min(math.log10(max(scales)) + effort.decades, 150)
    offsets = np.logspace(low, high, math.ceil(abs(high - low) * effort.per_decade) + 1)
    points = [centre, *(centre + offsets), *(centre - offsets), *curve.landmarks()]
    if curve.options.bracket is not None:
        share = np.linspace(0, 1, effort.even)
        points += list(curve.limits[0] * (1 - share) + curve.limits[1] * share)
    return sorted({float(point) for point in points if curve.limits[0] <= point <= curve.limits[1]})


def _scan(curve: Curve, start: float) -> Iterator[Root]:
    """A try at a root wherever the gap changes sign or touches zero, nearest the start first."""
    closer = (CHEAP if curve.cheap else COSTLY).closer
    points = _grid(curve, start)
    for left, right in pairwise(list(points)):
        if curve.admits(left) != curve.admits(right):
            points += _towards_edge(curve, *((left, right) if curve.admits(left) else (right, left)), closer)
    points = sorted(set(points))
    points += [_bottom(curve, *three, closer) for three in zip(points, points[1:], points[2:], strict=False)]
    points = sorted(set(points))
    touching = [curve.admits(point) and curve.settled(point, 0.0) for point in points]
    # Where f hugs the diagonal for a stretch, the signs are rounding: its first point stands for all of it.
    cells = [
        [point] for point, before, here in zip(points, [False, *touching], touching, strict=False) if here > before
    ]
    cells += [
        [left, right]
        for (left, right), touches in zip(pairwise(points), pairwise(touching), strict=True)
        if np.sign(curve.gap(left)) == -np.sign(curve.gap(right)) and not any(touches)
    ]
    newton = curve.options.iteration == "newton"
    for cell in sorted(cells, key=lambda cell: abs(cell[0] - start)):
        path = enclosed(curve, cell, curve.options.sigma_maxiter, newton) if cell[1:] else Path(cell, Status.CONVERGED)
        if path.status is Status.CONVERGED:
            yield curve.root(path.iterates, METHODS["newton" if newton else "auto"] + " after a scan")


def _towards_edge(curve: Curve, inside: float, outside: float, steps: int) -> list[float]:
    """Points ever nearer the edge of f's domain, where a logarithm or a square root may still hide a root."""
    points = []
    for _ in range(steps):
        middle = inside / 2 + outside / 2
        inside, outside = (middle, outside) if curve.admits(middle) else (inside, middle)
        points.append(inside)
    return points


def _bottom(curve: Curve, left: float, middle: float, right: float, steps: int) -> float:
    """The lowest point of a dip in |gap| between three points, which may hide two roots; else the middle one."""
    from scipy.optimize import minimize_scalar  # here, because it is slow to load and most solves never need it

    sign = math.copysign(1.0, curve.gap(middle))

    def height(point: float) -> float:
        return sign * curve.gap(float(point)) if curve.admits(float(point)) else math.inf

    depth = min(height(left), height(right)) - height(middle)
    if not 4 * curve.at(middle).noise < depth < math.inf or not curve.admits(left) or not curve.admits(right):
        return middle
    with np.errstate(all="ignore"):
        lowest = minimize_scalar(height, bracket=(left, middle, right), options={"maxiter": steps})
    return float(lowest.x)


def _circles(curve: Curve, start: complex) -> Iterator[complex]:
    """Starts about the first one: the complex plane cannot be scanned."""
    scale = curve.scale(start) or 1.0
    for radius in (0.1, 1.0, 10.0):
        for turn in (0.1, 0.35, 0.6, 0.85):
            yield start + radius * scale * cmath.exp(2j * math.pi * turn)
