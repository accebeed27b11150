"""M and N as full matrices: for small problems, and for data of full rank.

The method is Bartels and Stewart's (1972), with iterative refinement. Where the equation magnifies the rounding of a
residual, correcting with it would spoil the solution, so there the residuals are taken in twofold precision.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qlbig.equation import Equation, pencils_of
from qlbig.functionals.base import Ansatz, cosines_between
from qlbig.functionals.frame import DenseFrame
from qlbig.linsolve.base import singular_mass
from qlbig.linsolve.eigenvectors import has_singular_mass
from qlbig.lowrank import LowRank
from qlbig.matrices.balancing import Scales, inverted, scaled
from qlbig.matrices.operands import to_dense
from qlbig.matrices.pencil import SAME_TO_ROUNDING, Pencil
from qlbig.matrices.small import combination, is_hermitian
from qlbig.matrices.sylvester import SmallPencil, SmallSylvester, apply_operator
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import norm
from qlbig.spaces.base import AT_ROUNDING_FLOOR, SUSPICIOUS, Rotations, Space, Stop, balanced_pencils, require_in_range
from qlbig.spaces.entries import Entries

# Refinement that gains a digit a step is done by then.
MAX_REFINEMENTS = 16
# Inverting a mass matrix of this condition would leave too few digits for refinement to build on.
ILL_CONDITIONED = 1e10
# The entries were rounded too when they were assembled, and given their units.
ROUNDING_SAFETY = 3.0
# A first correction below this share of the solution can do no harm, even if it is all rounding.
HARMLESS = 1e-12
# A residual in twofold precision keeps about this share of the rounding.
TWOFOLD_SHARE = 1e-12
# A solution that refinement has brought to this relative error exists, however sensitive it is.
SETTLED = 1e-4
# Refinement that stalls above that may see only a small part of the error in its correction.
UNSETTLED_SAFETY = 20.0


def dense_bytes(equation: Equation, shape: tuple[int, int]) -> int:
    """The peak memory of the dense path: both pencils with their Schur forms, the cores, and a residual's slices."""
    n, m = shape
    cores = (14 if equation.mass is None else 22) + 7 * len(equation.terms)
    return equation.dtype.itemsize * (11 * (n * n + m * m) + cores * n * m)


@dataclass(frozen=True)
class _Iterate:
    """An approximation to M or one Nᵢ.

    Attributes:
        misfit: Its residual, with `rounding` in each entry unless it is taken in `twofold` precision.
        correction: L⁻¹(misfit).
        error: The correction's relative size, in the caller's or the balanced units, whichever is larger.
    """

    core: np.ndarray
    misfit: np.ndarray
    rounding: np.ndarray
    correction: np.ndarray
    error: float
    twofold: bool


class DenseSpace(Space):
    """The whole space: one step solves the equation as well as rounding allows.

    The work is done in balanced units, and everything that it shows is in the caller's.

    Attributes:
        given: The pencils as the equation has them.
    """

    method = "dense"

    def __init__(self, equation: Equation) -> None:
        self.given = pencils_of(equation)
        self.pencils = balanced_pencils(equation, (_with_entries(self.given[0]), _with_entries(self.given[1])))
        self._states = self.pencils[0].state_scales, self.pencils[1].state_scales
        self._rows = self.pencils[0].row_scales, self.pencils[1].row_scales
        left, right = self._sides = _small_pencil(self.pencils[0]), _small_pencil(self.pencils[1])
        self._mirrored = _are_close(right.matrix, left.matrix.conj()) and _are_close(right.mass, left.conj().mass)
        self._entries = Entries(self.pencils)
        self._frame = DenseFrame(equation.shape, self._states)
        conditions = [1.0 if side.mass is None else np.linalg.cond(side.mass, 1) for side in self._sides]
        troubled = [not condition < ILL_CONDITIONED for condition in conditions]
        if all(troubled) and all(has_singular_mass(pencil, np.inf) for pencil in self.pencils):
            raise singular_mass(self.pencils[0].names[1])
        self._turn = _turn(left, right) if sum(troubled) == 1 else 0.0
        if self._turn:
            self._operator = SmallSylvester(_turned(left, self._turn), _turned(right, -self._turn))
        else:
            self._operator = SmallSylvester(left, None if self._mirrored else right)
        largest = sum(np.abs(side.values).max() for side in self._operator.reductions)
        self.eigenvalue_scale = largest or self._operator.scale or 1.0
        self.pose(equation)

    def pose(self, equation: Equation) -> None:
        """Keep the Schur forms for other data."""
        self._sources = [to_dense(equation.D), *(-to_dense(C) for _, C in equation.terms)]
        self._norms = np.array([norm(source) for source in self._sources])
        require_in_range(self._norms)
        self._cosines = cosines_between(self._sources[1:])
        self._cores = [np.zeros_like(source) for source in self._sources]
        self._misfits = [-source for source in self._sources]
        self._iterates: list[_Iterate] = []

    @property
    def dimension(self) -> int:
        return max(self._frame.shape)

    def advance(self, target: float) -> Stop | None:
        if self._iterates:
            return AT_ROUNDING_FLOOR
        self._solve_all()
        return None

    def ansatz(self, perturbed: bool = False) -> Ansatz:
        relative = [norm(misfit) / size for misfit, size in zip(self._misfits, self._norms, strict=True) if size]

        def member(cores: list[np.ndarray]) -> Ansatz:
            norms, residual = self._norms, max(relative, default=0.0)
            return Ansatz(self._frame, cores[0], tuple(cores[1:]), norms[0], norms[1:], residual, (), self._cosines)

        def moved(shifts: list[np.ndarray]) -> Ansatz:
            return member([core - shift for core, shift in zip(self._cores, shifts, strict=True)])

        if not perturbed:
            return member(self._cores)
        # What is left of the residual, and what rounding may hide of it, each move the solution.
        errors = [each.correction for each in self._iterates] or list(map(self._inverse, self._misfits))
        perturbations = [(2.0 if self._has_settled() else UNSETTLED_SAFETY, moved(errors))]
        # Not ±1, which would cancel exactly on a mode whose entries are rounded alike.
        noise = np.random.default_rng(0).standard_normal(self._frame.shape)
        if self._iterates:
            pairs = [self._moves(*each, noise) for each in zip(self._iterates, self._sources, strict=True)]
            perturbations += [(ROUNDING_SAFETY, moved(list(shifts))) for shifts in zip(*pairs, strict=True)]
        blind = self._is_suspicious() and self._sources[0].any() and not self._inverts(noise)
        doubts = np.full(len(self._cores), np.inf if blind else 0)
        return replace(member(self._cores), perturbations=tuple(perturbations), doubts=doubts)

    def estimate(self, sigma: np.ndarray, core: np.ndarray | None = None) -> float:
        if core is None:
            return norm(combination(self._misfits, sigma))
        return norm(self._entries.apply(core) - combination(self._sources, sigma))

    def certify(self, X: LowRank, core: np.ndarray, sigma: np.ndarray, rotations: Rotations = None) -> float:
        return self.estimate(sigma, X.toarray())

    def suspect(self, stalled: bool) -> complex | None:
        value, gap = self._operator.nearest_eigenvalues()
        # A filter's poles are within rounding of the circle too, yet well inside it as they stand.
        if gap > EPSILON**0.5 * self.eigenvalue_scale and self._has_settled():
            return None
        return value / ((1 - self._turn * value) or 1) if stalled or self._is_suspicious() else None

    def disregard(self, eigenvalue: complex) -> None:
        self._operator.disregard(eigenvalue / (1 + self._turn * eigenvalue), SUSPICIOUS * self.eigenvalue_scale)
        self._solve_all()

    def _has_settled(self) -> bool:
        return all(each.error <= SETTLED for each in self._iterates)

    def _is_suspicious(self) -> bool:
        return self._operator.nearest_eigenvalues()[1] <= SUSPICIOUS * self.eigenvalue_scale

    def _inverts(self, error: np.ndarray) -> bool:
        """Whether refinement shrinks every error. It does not where rounding has swamped an eigenvalue."""
        size = 1.0
        for _ in range(3):
            error = error / (norm(error) or 1)
            error = error - self._operator.solve_roughly(apply_operator(*self._sides, error))
            size = norm(error)
            if size * np.sqrt(error.size) < 1e-4:
                return True
        return size < 0.5

    def _inverse(self, source: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            core = to_dense(scaled(self._operator.solve_roughly(to_dense(scaled(source, *self._rows))), *self._states))
        return core if np.isfinite(core).all() else np.zeros_like(core)

    def _moves(self, iterate: _Iterate, source: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How rounding moves the solution: at random, and with the worst signs.

        A twofold residual leaves the rounding of the equation's own entries, which can be far less than a plain one's.
        """
        sizes, random, worst = iterate.rounding, np.zeros(()), np.zeros(())
        if iterate.twofold:
            sizes = TWOFOLD_SHARE * sizes + EPSILON / 2 * np.abs(source)
            random = self._entries.random_change(iterate.core)
        direction = self._inverse(2 * noise * sizes + random)
        # That shows the most sensitive mode, even one that X hardly has.
        weights = self._adjoint(direction)
        if iterate.twofold:
            worst = self._entries.worst_change(iterate.core, weights)
        return direction, self._inverse(np.sign(weights).conj() * sizes + worst)

    def _adjoint(self, direction: np.ndarray) -> np.ndarray:
        """How far each entry of a balanced source moves the solution this way, as in Hager's estimate (1984)."""
        with np.errstate(all="ignore"):
            weights = to_dense(scaled(direction.conj() / (norm(direction) or 1), *self._states))
            weights = self._operator.solve_roughly(weights, transposed=True)
            return np.nan_to_num(weights / norm(weights))

    def _solve_all(self) -> None:
        self._iterates = list(map(self._solve, self._sources))
        self._cores, self._misfits = [each.core for each in self._iterates], [each.misfit for each in self._iterates]

    def _solve(self, source: np.ndarray) -> _Iterate:
        """Refined while the error, or the part of the residual that is not rounding, falls by half."""
        hermitian = self._mirrored and is_hermitian(source)

        def inverse(block: np.ndarray) -> np.ndarray:
            core = self._inverse(block)
            return (core + core.conj().T) / 2 if hermitian else core

        def assessed(core: np.ndarray, twofold: bool) -> _Iterate:
            misfit = self._entries.twofold_residual(core, source) if twofold else self._entries.apply(core) - source
            correction = inverse(misfit)
            error = np.max(_shares(correction, core, tuple(map(inverted, self._states))))
            return _Iterate(core, misfit, self._entries.rounding(core), correction, error, twofold)

        latest = assessed(inverse(source), False)
        if latest.error > HARMLESS:
            latest = assessed(latest.core, True)
        kept, best = latest, np.array([np.inf, np.inf, latest.error])
        floors = np.array([EPSILON, EPSILON, 4 * EPSILON if latest.twofold else HARMLESS])
        for _ in range(MAX_REFINEMENTS):
            latest = assessed(latest.core - latest.correction, latest.twofold)
            if latest.error <= max(2 * best[-1], HARMLESS):
                kept = latest
            excess = np.maximum(np.abs(latest.misfit) - 4 * latest.rounding, 0)
            # Small states matter in the balanced units, and slow modes show only in the correction.
            figures = np.array([*_shares(excess, source, self._rows), latest.error])
            if not np.any((figures > floors) & (figures < best / 2)):
                break
            best = np.minimum(best, figures)
        return kept


def _shares(part: np.ndarray, whole: np.ndarray, scales: tuple[Scales, ...]) -> list[float]:
    """‖part‖ / ‖whole‖, as they are and with these scales."""
    pairs = (part, whole), [to_dense(scaled(matrix, *scales)) for matrix in (part, whole)]
    return [norm(first) / (norm(second) or 1) for first, second in pairs]


def _with_entries(pencil: Pencil) -> Pencil:
    if pencil.sparse:
        return pencil
    identity = np.eye(pencil.rows.total)
    return Pencil(pencil.apply(identity), None if pencil.mass is None else pencil.apply_mass(identity), pencil.names)


def _small_pencil(pencil: Pencil) -> SmallPencil:
    matrix, mass = to_dense(pencil.matrix), None if pencil.mass is None else to_dense(pencil.mass)
    return SmallPencil(matrix, mass, all(_are_close(M, M.conj().T) for M in (matrix, mass) if M is not None))


def _turned(side: SmallPencil, turn: float) -> SmallPencil:
    return SmallPencil(side.matrix, side.weigh(np.eye(len(side.matrix))) + turn * side.matrix, side.hermitian)


def _turn(left: SmallPencil, right: SmallPencil) -> float:
    """t for which E + t A and F − t B are best inverted. They give the same equation as E and F."""

    def condition(turn: float) -> float:
        masses = (
            _turned(left, turn).weigh(np.eye(len(left.matrix))),
            _turned(right, -turn).weigh(np.eye(len(right.matrix))),
        )
        return float(np.nan_to_num(max(np.linalg.cond(mass, 1) for mass in masses), nan=np.inf))

    (A, E), (B, F) = left.norms, right.norms
    turn = (E * F or 1) / (A * F + E * B or 1)
    return min((turn * factor for factor in (0.7, -0.7, 0.09, -0.09)), key=condition)


def _are_close(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    if first is None or second is None:
        return first is second
    return first.shape == second.shape and bool(np.all(np.abs(first - second) <= SAME_TO_ROUNDING * np.abs(first)))
