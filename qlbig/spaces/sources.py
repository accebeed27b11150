"""The right-hand sides D, −C₁, −C₂, … of M and the Nᵢ, as cores between two shared stacks of columns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qlbig.functionals.base import Ansatz, cosines_between
from qlbig.functionals.frame import Frame
from qlbig.lowrank import LowRank, conjugate, truncated_rank
from qlbig.matrices.balancing import inverted, scaled_rows
from qlbig.matrices.pencil import Pencil, components
from qlbig.matrices.small import combination
from qlbig.runtime.rows import Rows, column_norms, norm

# Columns that leave a range by less than this have not changed it.
SAME_RANGE = 1e-10


@dataclass(frozen=True)
class Sources:
    """Source i is left @ cores[i] @ right.T.

    Attributes:
        stacks: Left and right; only the left where the sides mirror each other and right = conj(left).
        triangles: R of the left and the right stack's QR factorisations.
        defects: How far each source may be from the matrix that the caller gave.
        unbalanced: The same sources in the caller's units, if these are in others.
    """

    stacks: tuple[np.ndarray, ...]
    triangles: tuple[np.ndarray, np.ndarray]
    cores: tuple[np.ndarray, ...]
    norms: np.ndarray
    defects: np.ndarray
    unbalanced: Sources | None = None

    @property
    def given(self) -> Sources:
        return self.unbalanced or self

    @cached_property
    def rank(self) -> int:
        """The number of independent columns on the side that has more."""
        return max(_rank(triangle) for triangle in self.triangles)

    @cached_property
    def cosines(self) -> np.ndarray | None:
        return cosines_between([self.triangles[0] @ core @ self.triangles[1].T for core in self.cores[1:]])

    def core(self, sigma: np.ndarray) -> np.ndarray:
        """The core of D − Σ σᵢ Cᵢ."""
        return combination(self.cores, sigma)

    def ansatz(self, frame: Frame, cores: Sequence[np.ndarray], residual: float) -> Ansatz:
        norms = self.given.norms
        return Ansatz(frame, cores[0], tuple(cores[1:]), norms[0], norms[1:], residual, (), self.given.cosines)

    def has_stacks_of(self, other: Sources, layout: Sequence[Rows]) -> bool:
        return all(map(_equal, self.stacks, other.stacks, layout))

    def lies_within(self, other: Sources, layout: Sequence[Rows]) -> bool:
        """Whether the other's columns span these."""
        return all(
            _rank(rows.triangle_of(np.hstack([known, stack]))) <= _rank(triangle)
            for stack, known, triangle, rows in zip(self.stacks, other.stacks, other.triangles, layout, strict=False)
        )


def stack_sources(factored: Sequence[tuple[LowRank, float]], pencils: Sequence[Pencil]) -> Sources:
    """Stack D and the Cᵢ, in the pencils' units, for one pencil, which the right side mirrors, or for two."""
    mirrored = len(pencils) == 1
    stacks = [_Stack(pencil) for pencil in pencils]
    places = [
        (stacks[0].add(matrix.left), stacks[-1].add(conjugate(matrix.right) if mirrored else matrix.right))
        for matrix, _ in factored
    ]
    cores = []
    for index, ((matrix, _), (left, right)) in enumerate(zip(factored, places, strict=True)):
        to_left, to_right = stacks[0].coefficients(left), stacks[-1].coefficients(right)
        core = to_left @ matrix.core @ (to_right.conj() if mirrored else to_right).T
        cores.append(-core if index else core)
    columns, defects = tuple(stack.columns() for stack in stacks), np.array([defect for _, defect in factored])
    sources = _measured(columns, tuple(cores), defects, pencils)
    units = [inverted(pencil.row_scales) for pencil in pencils]
    if all(scales is None for scales in units):
        return sources
    stretch = math.prod(1 if scales is None else scales.max() for scales in (units[0], units[-1]))
    given = _measured(tuple(map(scaled_rows, columns, units)), sources.cores, stretch * defects, pencils)
    return replace(sources, unbalanced=given)


def _measured(
    columns: tuple[np.ndarray, ...], cores: tuple[np.ndarray, ...], defects: np.ndarray, pencils: Sequence[Pencil]
) -> Sources:
    found = [pencil.rows.triangle_of(block) for pencil, block in zip(pencils, columns, strict=True)]
    triangles = found[0], found[0].conj() if len(pencils) == 1 else found[1]
    norms = np.array([norm(triangles[0] @ core @ triangles[1].T) for core in cores])
    return Sources(columns, triangles, cores, norms, defects)


class _Stack:
    """Distinct factors side by side. A real pencil gets real columns, so that its basis and its solves stay real."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil
        self._factors: list[np.ndarray] = []

    def add(self, factor: np.ndarray) -> int:
        for index, known in enumerate(self._factors):
            if _equal(factor, known, self._pencil.rows):
                return index
        self._factors.append(factor)
        return len(self._factors) - 1

    def columns(self) -> np.ndarray:
        parts = [components(factor) if self._pencil.real else factor for factor in self._factors]
        stacked = np.empty((self._pencil.rows.size, sum(part.shape[1] for part in parts)), self._pencil.dtype, "F")
        return np.concatenate(parts, axis=1, out=stacked)

    def coefficients(self, index: int) -> np.ndarray:
        """T with factor = columns() @ T."""
        widths = [factor.shape[1] * (2 if self._is_split(factor) else 1) for factor in self._factors]
        factor, start = self._factors[index], sum(widths[:index])
        selector = np.eye(sum(widths), factor.shape[1], -start)
        if self._is_split(factor):
            return selector + 1j * np.eye(sum(widths), factor.shape[1], -start - factor.shape[1])
        return selector

    def _is_split(self, factor: np.ndarray) -> bool:
        return self._pencil.real and np.iscomplexobj(factor)


def _equal(first: np.ndarray, second: np.ndarray, rows: Rows) -> bool:
    return all(rows.gather(first is second or np.array_equal(first, second)))


def _rank(triangle: np.ndarray) -> int:
    sizes = column_norms(triangle)
    if not sizes.any():
        return 0
    return truncated_rank(np.linalg.svd(triangle[:, sizes > 0] / sizes[sizes > 0], compute_uv=False), SAME_RANGE)
