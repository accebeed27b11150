"""M and N as ADI has built them so far: Σ wⱼ Zⱼ S Yⱼᵀ over the blocks j, for each source's core S."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from qlbig.functionals.base import Ansatz
from qlbig.runtime.rows import norm
from qlbig.spaces.adi.factor import Factor, Solved
from qlbig.spaces.adi.frame import AdiFrame
from qlbig.spaces.images import both
from qlbig.spaces.operator import SylvesterOperator
from qlbig.spaces.sources import Sources

# The places of a factor's sketches.
BALANCED, GIVEN = 0, -1


class Iterate:
    """
    Attributes:
        sides: The left factor, and the right one unless that is its conjugate.
        weights: Each block's wⱼ. A complex shift gives a real factor two blocks.
    """

    def __init__(self, operator: SylvesterOperator, sources: Sources, careful: bool) -> None:
        self.sources = sources
        dtype = np.result_type(*(pencil.dtype for pencil in operator.distinct))
        self.sides = [
            Factor(solver, stack, dtype, index, careful)
            for index, (solver, stack) in enumerate(zip(operator.solvers, sources.stacks, strict=True))
        ]
        self.weights = np.zeros(0)
        self._frame = AdiFrame(*self._bases(), operator.layout, operator.scales, self.sides[0].width)
        self._cores: list[np.ndarray] = []
        self._misfits: dict[int, list[np.ndarray]] = {}

    @property
    def real(self) -> bool:
        return self.sides[0].real

    @property
    def frame(self) -> AdiFrame:
        if self._frame.left.shape[1] != self.sides[0].basis.size:
            self._frame.grow(*self._bases())
        return self._frame

    @property
    def cores(self) -> list[np.ndarray]:
        self._cores = self._cores or self.cores_for(self.weights)
        return self._cores

    def pose(self, sources: Sources) -> None:
        self.sources, self._cores, self._misfits = sources, [], {}
        self._frame.forget()

    def shifts_of(self, side: Factor, shifts: Sequence[complex]) -> list[complex]:
        """The right side takes the conjugates. In real arithmetic they come in pairs anyway."""
        return [shift if self.real or side is self.sides[0] else shift.conjugate() for shift in shifts]

    def take(self, shift: complex, solved: Sequence[Solved]) -> None:
        """Add each side's columns for this shift."""
        weights = [2 * shift.real]
        if self.real and shift.imag:
            weights = [4 * shift.real, 4 * shift.real * (1 + (shift.real / shift.imag) ** 2)]
        for side, new in zip(self.sides, solved, strict=True):
            side.take(new, weights[0] * np.eye(new.columns.shape[1], side.width))
        self.weights = np.append(self.weights, weights)
        self._cores, self._misfits = [], {}

    def cores_for(self, weights: np.ndarray) -> list[np.ndarray]:
        blocks, cores = np.arange(len(weights)), []
        for source in self.sources.cores:
            height, width = source.shape
            core = np.zeros((len(blocks), height, len(blocks), width), source.dtype)
            core[blocks, :, blocks] = weights[:, None, None] * source
            cores.append(core.reshape(len(blocks) * height, len(blocks) * width))
        return cores

    def ansatz(self, cores: list[np.ndarray], residual: float = 0.0) -> Ansatz:
        return self.sources.ansatz(self.frame, cores, residual)

    def residual_sketches(self, units: int) -> tuple[np.ndarray, np.ndarray]:
        """Those of U and T in the residual U S Tᵀ that the recurrence gives."""
        left, right = (side.residual_sketches[units] for side in (self.sides[0], self.sides[-1]))
        return left, right if len(self.sides) == 2 else left.conj()

    def residual_norms(self, cores: Sequence[np.ndarray], units: int) -> np.ndarray:
        """‖U S Tᵀ‖ for each S."""
        triangles = [np.asarray(np.linalg.qr(side.residual_sketches[units], mode="r")) for side in self.sides]
        first, second = triangles[0], triangles[1] if len(triangles) == 2 else triangles[0].conj()
        return np.array([norm(first @ core @ second.T) for core in cores])

    def largest_residual(self) -> float:
        """The largest relative residual of M and the Nᵢ by the recurrence, balanced or in the caller's units."""
        figures = [relative(self.residual_norms(self.sources.cores, BALANCED), self.sources.norms)]
        if self.sources.given is not self.sources:
            figures.append(relative(self.residual_norms(self.sources.cores, GIVEN), self.sources.given.norms))
        return float(np.nan_to_num(np.max(figures), nan=math.inf))

    def misfits(self, units: int) -> list[np.ndarray]:
        """The sketched residuals of M and the Nᵢ from the products with their columns, so with all rounding."""
        units = BALANCED if self.sources.given is self.sources else units
        if units not in self._misfits:
            left, right = both([side.images(units) for side in self.sides])
            partners = np.hstack([right.mass, right.matrix, right.data])
            weights = np.repeat(self.weights, self.sides[-1].width)

            def misfit(source: np.ndarray) -> np.ndarray:
                blocks = (image.reshape(-1, len(source)) @ source for image in (left.matrix, left.mass))
                weighted = [each.reshape(len(left.data), -1) * weights for each in blocks]
                return np.hstack([*weighted, -left.data @ source]) @ partners.T

            self._misfits[units] = list(map(misfit, self.sources.cores))
        return self._misfits[units]

    def _bases(self) -> tuple[np.ndarray, np.ndarray | None]:
        return self.sides[0].basis.vectors, self.sides[1].basis.vectors if len(self.sides) == 2 else None


def relative(sizes: np.ndarray, norms: np.ndarray) -> float:
    """The largest size beside its source's norm, among the sources that do not vanish."""
    return float(np.max(sizes[norms > 0] / norms[norms > 0], initial=0))
