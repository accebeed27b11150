"""Iterations for a vector σ: damped Newton steps, and a path that leads to a start for them.

The damping is Deuflhard's natural monotonicity test (Newton Methods for Nonlinear Problems, 2004), the updates are
Broyden's (1965), and the path is followed by Keller's pseudo-arclength continuation (1977). SciPy's solvers cannot be
told f's noise or domain, and do not return their iterates.
"""

import math
from collections.abc import Iterator

import numpy as np

from qlbig.functionals.graph import ROOT_SHARE
from qlbig.functionals.iteration import PATIENCE, REACH, RETREAT, Path, inside
from qlbig.functionals.surface import Surface
from qlbig.status import Status

# A step by an old Jacobian must shrink the next one this much; otherwise a new Jacobian is worth its evaluations.
CONTRACTION = 0.5
# A step cut to less than this share only creeps towards a fold, or towards the edge of f's domain.
LEAST_DAMPING = 1e-3
# Along the path: the first, the shortest and the longest step, and the length beyond which it has left for infinity.
FIRST_ARC, SHORTEST_ARC, LONGEST_ARC, FARTHEST = 0.1, 1e-6, 0.5, 12.0
# A step is accepted if at most so many corrections end with one below this share of it. Newton's method does the rest.
CORRECTIONS, CORRECTED = 6, 1e-2
# Corrections that add up to this share of the step may have jumped to another branch.
ASTRAY = 0.3
# The path may take this share of a search's evaluations.
PATH_SHARE = 0.6
# Restarts go through this many distances, so many times for each unknown.
RADII, ROUNDS = 8, 2


@np.errstate(all="ignore")
def damped(surface: Surface, start: np.ndarray, steps: int, newton: bool) -> Path:
    """Without `newton`, J starts as 0, which gives the paper's step, and is updated for as long as that serves."""
    path, best, idle = [start], math.inf, 0
    matrix, units = None, surface.doubled(surface.scale(start))  # I − J, for unknowns divided by their units
    if not newton:
        matrix = np.eye(len(units))
    while True:
        sigma, fresh = path[-1], matrix is None
        if matrix is None:
            units = surface.doubled(surface.scale(sigma))
            matrix = np.eye(len(units)) - surface.jacobian(sigma).matrix * units / units[:, None]
        if not np.isfinite(matrix).all():
            return Path(path, Status.STAGNATED)
        gap, inverse = surface.flat(surface.gap(sigma)) / units, np.linalg.pinv(matrix)
        length = np.linalg.norm(inverse @ gap)
        # A start that is good enough for X may still have no digit of f(X).
        if surface.settled(sigma, 1 - np.linalg.norm(gap) / length if length else 0.0) and (path[1:] or not length):
            return Path(path, Status.CONVERGED)
        if len(path) > steps:
            return Path(path, Status.MAX_ITERATIONS)
        following = _step(surface, sigma, inverse, units, fresh)
        if following is None and not fresh:
            matrix = None
            continue
        size = surface.size(surface.gap(sigma))
        best, idle = (size, 0) if size < best / 2 else (best, idle + 1)
        if following is None or idle > 2 * PATIENCE:
            # f may be noisier than it says. The gap that is left counts in σ's error.
            negligible = ROOT_SHARE * surface.options.sigma_tolerance(surface.sampled)
            return Path(path, Status.CONVERGED if np.abs(gap).max() <= negligible else Status.STAGNATED)
        path.append(following)
        move, rest = surface.flat(following - sigma) / units, surface.flat(surface.gap(following)) / units
        matrix = None if newton else matrix + np.outer(gap - rest - matrix @ move, move) / (move @ move)


def _step(
    surface: Surface, sigma: np.ndarray, inverse: np.ndarray, units: np.ndarray, fresh: bool
) -> np.ndarray | None:
    """A point along Newton's direction from which the next step would be shorter, or `None`."""

    def correction(point: np.ndarray) -> np.ndarray:
        return inverse @ (surface.flat(surface.gap(point)) / units)

    step = correction(sigma)
    length = np.linalg.norm(step)
    reach = REACH * max(1.0, np.abs(surface.flat(surface.gap(sigma)) / units).max())
    following = inside(surface, sigma, sigma + surface.unflat(step * units) * min(1.0, reach / length))
    while following is not None:
        share = np.linalg.norm(surface.flat(following - sigma) / units) / length
        if share < LEAST_DAMPING:
            break
        if np.linalg.norm(correction(following)) < length * (1 - share / 4 if fresh else CONTRACTION):
            return following
        following = inside(surface, sigma, sigma + RETREAT**2 * (following - sigma)) if fresh else None
    return None


def crossings(surface: Surface, base: np.ndarray, steps: int) -> Iterator[np.ndarray]:
    """Follows σ = base + t (f − base) from t = 0, through folds, and yields σ wherever t passes 1.

    With base = 0 that is the solution for the couplings t Cᵢ.
    """
    path = _Homotopy(surface, base)
    point, arc = np.zeros(len(path.units) + 1), FIRST_ARC
    tangent = np.append(surface.flat(surface.gap(base)) / path.units, 1.0)
    # At t = 0 J drops out, which is as well: a square root has no slope there.
    matrix = np.column_stack([-np.eye(len(path.units)), tangent[:-1]])
    for _ in range(steps):
        if surface.effort > PATH_SHARE:
            return
        tangent = tangent / np.linalg.norm(tangent)
        following = path.corrected(point, tangent, matrix, arc)
        if following is None:
            arc *= RETREAT
            if arc < SHORTEST_ARC:
                return
            continue
        before, after = math.sinh(point[-1]), math.sinh(following[-1])
        if (before < 1) != (after < 1):
            yield path.sigma(point + (following - point) * (1 - before) / (after - before))
        point, arc = following, min(1.5 * arc, LONGEST_ARC)
        matrix = path.derivative(point)
        if np.abs(point).max() > FARTHEST or not np.isfinite(matrix).all():
            return
        tangent = _bordered(matrix, tangent, np.eye(len(point))[-1])


class _Homotopy:
    """A point holds arsinh of (σ − base) / units and of t, so that steps are absolute near 0 and relative far away."""

    def __init__(self, surface: Surface, base: np.ndarray) -> None:
        self._surface, self._base = surface, base
        self.units = surface.doubled(surface.scale(base))

    def sigma(self, point: np.ndarray) -> np.ndarray:
        return self._base + self._surface.unflat(np.sinh(point[:-1]) * self.units)

    def derivative(self, point: np.ndarray) -> np.ndarray:
        J = self._surface.jacobian(self.sigma(point)).matrix * self.units / self.units[:, None]
        return np.column_stack([math.sinh(point[-1]) * J - np.eye(len(J)), self._pull(point)]) * np.cosh(point)

    @np.errstate(all="ignore")
    def corrected(self, point: np.ndarray, tangent: np.ndarray, matrix: np.ndarray, arc: float) -> np.ndarray | None:
        """The path's point at this distance along the tangent; `None` if the step is too long to find it safely."""
        guess = following = point + arc * tangent
        for _ in range(CORRECTIONS):
            if not self._surface.admits(self.sigma(following)):
                break
            misfit = np.sinh(following[-1]) * self._pull(following) - np.sinh(following[:-1])
            correction = _bordered(matrix, tangent, np.append(misfit, 0))
            if np.linalg.norm(correction) <= max(CORRECTED * arc, self._surface.roughness(self.sigma(following))):
                return following
            following = following - correction
            if not np.linalg.norm(following - guess) <= ASTRAY * arc:
                break
        return None

    def _pull(self, point: np.ndarray) -> np.ndarray:
        return self._surface.flat(self._surface.at(self.sigma(point)).value - self._base) / self.units


def _bordered(matrix: np.ndarray, border: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Solves with the matrix and one more row. Far out along the path, the rows' sizes differ by many decades."""
    rows = np.vstack([matrix, border])
    sizes = np.abs(rows).max(axis=1, initial=np.finfo(float).tiny)
    return np.linalg.lstsq(rows / sizes[:, None], target / sizes)[0]


def scattered(surface: Surface, start: np.ndarray) -> Iterator[np.ndarray]:
    """Other starts, the same in every run: all over the bracket, or near and far in turn.

    They surround the first start, and the point where X is least, to which a strong coupling drives the solution.
    """
    rng, scale = np.random.default_rng(0), surface.scale(start)
    # The weaker a coupling, the farther away a quadratic f has its second root.
    pull = np.abs(surface.at(start).value) / scale
    farthest = REACH / np.min(pull[pull > 0], initial=1.0)
    least, share = surface.least()
    bounded = np.isfinite(surface.limits[0])
    for step in np.tile(np.linspace(0, 1, RADII), ROUNDS * len(start)):
        for centre, radius in ((least, share * REACH ** (2 * step - 1)), (start, (REACH * farthest) ** step / REACH)):
            if surface.effort > 1:
                return
            offsets = rng.standard_normal(len(surface.doubled(scale))) * surface.doubled(scale)
            point = centre + radius * surface.unflat(offsets)
            point[bounded] = rng.uniform(*surface.limits[:, bounded])
            yield point
