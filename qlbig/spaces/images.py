"""The long vectors of a residual, mapped to short ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qlbig.lowrank import conjugate
from qlbig.runtime.rows import product


@dataclass(frozen=True)
class Images:
    """A V, E V and the data G under some map to short vectors: Vᴴ, a sketch, or the Q of their QR factorisation."""

    matrix: np.ndarray
    mass: np.ndarray
    data: np.ndarray

    def conj(self) -> Images:
        return Images(*map(conjugate, (self.matrix, self.mass, self.data)))

    def extended(self, matrix: np.ndarray, mass: np.ndarray) -> Images:
        return Images(np.hstack([self.matrix, matrix]), np.hstack([self.mass, mass]), self.data)

    def mixed(self, coefficients: np.ndarray) -> Images:
        return Images(product(self.matrix, coefficients), product(self.mass, coefficients), self.data)

    def leading(self, columns: int) -> Images:
        return Images(self.matrix[:, :columns], self.mass[:, :columns], self.data)


def residual_image(left: Images, right: Images, core: np.ndarray, data: np.ndarray) -> np.ndarray:
    """A X F + E X B − G for X = V core Wᵀ and G with the core `data`, mapped on both sides."""
    if left.matrix is right.matrix and np.array_equal(core, core.T) and np.array_equal(data, data.T):
        half = product(
            np.hstack([product(left.matrix, core), left.data @ (-data / 2)]), np.hstack([left.mass, left.data]).T
        )
        return half + half.T
    weighted = np.hstack([product(left.matrix, core), product(left.mass, core), left.data @ -data])
    return product(weighted, np.hstack([right.mass, right.matrix, right.data]).T)


def both(images: list[Images]) -> tuple[Images, Images]:
    """The left and the right side's images, where a single one is mirrored."""
    return images[0], images[1] if len(images) == 2 else images[0].conj()
