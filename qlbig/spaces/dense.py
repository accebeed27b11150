"""M and N as full matrices, by Bartels-Stewart: for small problems, and for data of full rank."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qlbig.equation import Equation, pencils_of
from qlbig.functionals.base import Ansatz, cosines_between
from qlbig.functionals.frame import DenseFrame
from qlbig.linsolve.eigenvectors import has_singular_mass
from qlbig.linsolve.shifted import singular_mass
from qlbig.lowrank import LowRank
from qlbig.matrices.balancing import inverted, scaled
from qlbig.matrices.operands import to_dense
from qlbig.matrices.pencil import SAME_TO_ROUNDING, Pencil
from qlbig.matrices.small import combination, is_hermitian
from qlbig.matrices.sylvester import SmallPencil, SmallSylvester, apply_operator
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import norm, product
from qlbig.runtime.types import Matrix
from qlbig.spaces.base import AT_ROUNDING_FLOOR, SUSPICIOUS, Rotations, Space, Stop, balanced_pencils, require_in_range

# Refinement that gains a digit a step is done by then.
MAX_REFINEMENTS = 16
# Inverting a mass matrix of this condition would leave too few digits for refinement to build on.
ILL_CONDITIONED = 1e10
# The entries were rounded too when they were assembled, and given their units.
ROUNDING_SAFETY = 3.0
# With no more entries than this, a sparse product beats BLAS.
SPARSE_SHARE = 0.04


def dense_bytes(equation: Equation, shape: tuple[int, int]) -> int:
    """The peak memory of the dense path: both pencils with their Schur forms, the cores, and an SVD's workspace."""
    n, m = shape
    return equation.dtype.itemsize * (11 * (n * n + m * m) + (13 + 6 * len(equation.terms)) * n * m)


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
        self._matrices = [
            M if M is None or M.nnz <= SPARSE_SHARE * M.shape[0] ** 2 else M.toarray()
            for pencil in self.pencils
            for M in (pencil.matrix, pencil.mass)
        ]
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
        self.eigenvalue_scale = sum(np.abs(side.values).max() for side in self._operator.reductions)
        self.pose(equation)

    def pose(self, equation: Equation) -> None:
        """Keep the Schur forms for other data."""
        self._sources = [to_dense(equation.D), *(-to_dense(C) for _, C in equation.terms)]
        self._norms = np.array([norm(source) for source in self._sources])
        require_in_range(self._norms)
        self._cosines = cosines_between(self._sources[1:])
        self._cores = [np.zeros_like(source) for source in self._sources]
        self._misfits = [-source for source in self._sources]
        self._solved = False

    @property
    def dimension(self) -> int:
        return max(self._frame.shape)

    def advance(self, target: float) -> Stop | None:
        if self._solved:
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
        perturbations = [(2.0, moved([self._inverse(misfit) for misfit in self._misfits]))]
        # Not ±1, which would cancel exactly on a mode whose entries are rounded alike.
        noise = np.random.default_rng(0).standard_normal(self._frame.shape)
        if self._solved:
            random = [self._inverse(2 * noise * size) for size in self._roundings]
            # That shows the most sensitive mode, even one that X hardly has.
            signs = map(self._worst_signs, random)
            aligned = [self._inverse(sign * size) for sign, size in zip(signs, self._roundings, strict=True)]
            perturbations += [(ROUNDING_SAFETY, moved(shifts)) for shifts in (random, aligned)]
        blind = self._is_suspicious() and self._sources[0].any() and not self._inverts(noise)
        doubts = np.full(len(self._cores), np.inf if blind else 0)
        return replace(member(self._cores), perturbations=tuple(perturbations), doubts=doubts)

    def estimate(self, sigma: np.ndarray, core: np.ndarray | None = None) -> float:
        if core is None:
            return norm(combination(self._misfits, sigma))
        return norm(self._apply(core) - combination(self._sources, sigma))

    def certify(self, X: LowRank, core: np.ndarray, sigma: np.ndarray, rotations: Rotations = None) -> float:
        return self.estimate(sigma, X.toarray())

    def suspect(self, stalled: bool) -> complex | None:
        value = self._operator.nearest_eigenvalues()[0]
        return value / ((1 - self._turn * value) or 1) if stalled or self._is_suspicious() else None

    def disregard(self, eigenvalue: complex) -> None:
        self._operator.disregard(eigenvalue / (1 + self._turn * eigenvalue), SUSPICIOUS * self.eigenvalue_scale)
        self._solve_all()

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

    def _apply(self, core: np.ndarray, magnitudes: bool = False) -> np.ndarray:
        """L(core), or the same with the magnitudes of the pencils' entries."""
        A, E, B, F = (abs(M) if magnitudes and M is not None else M for M in self._matrices)
        X = to_dense(scaled(core, *map(inverted, self._states)))
        image = _times(A, _times(F, X.T).T) + _times(E, _times(B, X.T).T)
        return to_dense(scaled(image, *map(inverted, self._rows)))

    def _inverse(self, source: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            core = to_dense(scaled(self._operator.solve_roughly(to_dense(scaled(source, *self._rows))), *self._states))
        return core if np.isfinite(core).all() else np.zeros_like(core)

    def _worst_signs(self, direction: np.ndarray) -> np.ndarray:
        """Those of the source that moves the solution furthest this way: the adjoint's, as in Hager's estimate."""
        with np.errstate(all="ignore"):
            weights = to_dense(scaled(direction.conj() / (norm(direction) or 1), *self._states))
            return np.nan_to_num(np.sign(self._operator.solve_roughly(weights, transposed=True)).conj())

    def _solve_all(self) -> None:
        self._cores, self._misfits, self._roundings = map(list, zip(*map(self._solve, self._sources), strict=True))
        self._solved = True

    def _solve(self, source: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The solution, its residual, and the rounding in each entry of that. Refinement makes those two alike."""
        hermitian = self._mirrored and is_hermitian(source)
        core, misfit, best = np.zeros_like(source), -source, np.full(3, np.inf)
        for _ in range(MAX_REFINEMENTS):
            correction = self._inverse(misfit)
            core = core - ((correction + correction.conj().T) / 2 if hermitian else correction)
            misfit, rounding = self._apply(core) - source, EPSILON / 2 * self._apply(np.abs(core), magnitudes=True)
            excess = np.maximum(np.abs(misfit) - 4 * rounding, 0)
            # Small states matter in the balanced units, and slow modes show only in the correction.
            figures = np.array([norm(excess), norm(to_dense(scaled(excess, *self._rows))), norm(correction)])
            floors = EPSILON * np.array(
                [norm(source), norm(to_dense(scaled(source, *self._rows))), norm(core) / EPSILON**0.5]
            )
            if not np.any((figures > floors) & (figures < best / 2)):
                break
            best = np.minimum(best, figures)
        return core, misfit, rounding


def _times(matrix: Matrix | None, block: np.ndarray) -> np.ndarray:
    return block if matrix is None else product(matrix, block) if isinstance(matrix, np.ndarray) else matrix @ block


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
