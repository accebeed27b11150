"""M and N as full matrices, by Bartels-Stewart: for small problems, and for data of full rank."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qlbig.equation import Equation, pencils_of
from qlbig.functionals.base import Ansatz, cosines_between
from qlbig.functionals.frame import DenseFrame
from qlbig.linsolve.shifted import singular_mass
from qlbig.lowrank import LowRank
from qlbig.matrices.operands import to_dense
from qlbig.matrices.pencil import SAME_TO_ROUNDING, Pencil
from qlbig.matrices.singularity import COINCIDENT, shared_eigenvalue
from qlbig.matrices.small import combination, is_hermitian
from qlbig.matrices.sylvester import SmallPencil, SmallSylvester, apply_operator
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import norm
from qlbig.spaces.base import AT_ROUNDING_FLOOR, Rotations, Space, Stop, require_in_range


def dense_bytes(equation: Equation) -> int:
    """The peak memory of the dense path: both pencils with their Schur forms, the cores, and an SVD's workspace."""
    n, m = equation.shape
    return equation.dtype.itemsize * (9 * (n * n + m * m) + (12 + 5 * len(equation.terms)) * n * m)


class DenseSpace(Space):
    """The whole space: one step solves the equation as well as rounding allows."""

    method = "dense"

    def __init__(self, equation: Equation) -> None:
        self.pencils = pencils_of(equation)
        left, right = map(_small_pencil, self.pencils)
        self._mirrored = _are_close(right.matrix, left.matrix.conj()) and _are_close(right.mass, left.conj().mass)
        self._sides = left, right
        self._operator = SmallSylvester(left, None if self._mirrored else right)
        self._frame = DenseFrame(equation.shape)
        value, gap = self._operator.nearest_eigenvalues()
        uncertainty = COINCIDENT * sum(np.abs(side.values).max() for side in self._operator.reductions)
        if gap <= uncertainty:
            raise shared_eigenvalue(value, uncertainty, equation.mass is not None)
        self.pose(equation)

    def pose(self, equation: Equation) -> None:
        """Keep the Schur forms for other data."""
        self._with_mass = equation.mass is not None
        self._sources = [to_dense(equation.D), *(-to_dense(C) for _, C in equation.terms)]
        self._norms = np.array([norm(source) for source in self._sources])
        require_in_range(self._norms)
        self._cosines = cosines_between(self._sources[1:])
        self._cores = [np.zeros_like(source) for source in self._sources]
        self._misfits = [-source for source in self._sources]
        self._solved = False
        self._frame.forget()

    @property
    def dimension(self) -> int:
        return max(self._frame.shape)

    def advance(self, target: float) -> Stop | None:
        if self._solved:
            return AT_ROUNDING_FLOOR
        self._cores = [self._solve(source) for source in self._sources]
        self._misfits = [
            apply_operator(*self._sides, core) - source for core, source in zip(self._cores, self._sources, strict=True)
        ]
        self._solved = True
        return None

    def ansatz(self, perturbed: bool = False) -> Ansatz:
        residual = max(
            (norm(misfit) / size for misfit, size in zip(self._misfits, self._norms, strict=True) if size), default=0.0
        )

        def member(cores: list[np.ndarray]) -> Ansatz:
            return Ansatz(
                self._frame, cores[0], tuple(cores[1:]), self._norms[0], self._norms[1:], residual, (), self._cosines
            )

        if not perturbed:
            return member(self._cores)
        # What is left of the residual, and what rounding may hide of it, each move the solution.
        perturbations = [
            member(
                [core - self._operator.solve_roughly(change) for core, change in zip(self._cores, changes, strict=True)]
            )
            for changes in (self._misfits, [self._rounding(core) for core in self._cores])
        ]
        return replace(member(self._cores), perturbations=((2.0, perturbations[0]), (1.0, perturbations[1])))

    def estimate(self, sigma: np.ndarray, core: np.ndarray | None = None) -> float:
        if core is None:
            return norm(combination(self._misfits, sigma))
        return norm(apply_operator(*self._sides, core) - combination(self._sources, sigma))

    def certify(self, X: LowRank, core: np.ndarray, sigma: np.ndarray, rotations: Rotations = None) -> float:
        return self.estimate(sigma, X.toarray())

    def diagnose(self) -> None:
        """Rounding splits a defective eigenvalue widely, but each part still makes the other side's pencil singular."""
        left, right = (side.values for side in self._operator.reductions)
        gaps = np.abs(left[:, None] + right)
        first, second = np.unravel_index(np.argmin(gaps), gaps.shape)
        for side, shift in zip(self._sides, (right[second], left[first]), strict=True):
            smallest = np.linalg.svd(side.matrix + shift * side.weigh(np.eye(len(side.matrix))), compute_uv=False)[-1]
            if smallest <= COINCIDENT * (side.norms[0] + abs(shift) * side.norms[1]):
                raise shared_eigenvalue(left[first], gaps.min(), self._with_mass)

    def _solve(self, source: np.ndarray) -> np.ndarray:
        core = self._operator.solve(source)
        hermitian = self._mirrored and is_hermitian(source)
        return (core + core.conj().T) / 2 if hermitian else core

    def _rounding(self, core: np.ndarray) -> np.ndarray:
        left, right = (
            SmallPencil(np.abs(side.matrix), None if side.mass is None else np.abs(side.mass), False)
            for side in self._sides
        )
        return EPSILON / 2 * np.sign(core) * apply_operator(left, right, np.abs(core))


def _are_close(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    if first is None or second is None:
        return first is second
    return first.shape == second.shape and bool(np.all(np.abs(first - second) <= SAME_TO_ROUNDING * np.abs(first)))


def _small_pencil(pencil: Pencil) -> SmallPencil:
    identity = np.eye(pencil.rows.total)
    matrix = to_dense(pencil.matrix) if pencil.sparse else pencil.apply(identity)
    if pencil.mass is None:
        return SmallPencil(matrix, None, _are_close(matrix, matrix.conj().T))
    mass = to_dense(pencil.mass) if pencil.sparse else pencil.apply_mass(identity)
    # Rows of very different size, as on a graded mesh, do not make a matrix singular.
    sizes = np.abs(mass).max(axis=1, keepdims=True)
    if not sizes.all() or not np.linalg.cond(mass / sizes, 1) * COINCIDENT < 1:
        raise singular_mass(pencil.names[1])
    return SmallPencil(matrix, mass, _are_close(matrix, matrix.conj().T) and _are_close(mass, mass.conj().T))
