"""ADI's columns as a frame, in which X is decomposed without orthonormalising them."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from qlbig.functionals.frame import Triple
from qlbig.functionals.oblique import ObliqueFrame
from qlbig.matrices.balancing import Scales
from qlbig.runtime import threads
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import Rows, norm
from qlbig.runtime.types import Block


class AdiFrame(ObliqueFrame):
    """Its cores have a block of `width` rows for each step, and are zero elsewhere."""

    def __init__(
        self, left: Block, right: Block | None, layout: tuple[Rows, Rows], scales: tuple[Scales, Scales], width: int
    ) -> None:
        super().__init__(left, right, layout, scales, unitary=False)
        self._width, self._gram = max(width, 1), np.zeros((0, 0))

    def project(self, H: Any = None) -> np.ndarray:
        if H is None and self.mirrored and all(scales is None for scales in self.scales):
            return self.gram()
        return super().project(H)

    def norm(self, core: np.ndarray) -> float:
        blocks = self._diagonal_blocks(core) if self.mirrored else None
        if blocks is None:
            return super().norm(core)
        sketch = self._sketched[0]
        return norm(sketch @ _times(blocks, sketch.conj().T))

    def gram(self) -> np.ndarray:
        """Zᴴ Z, in the balanced units. It is stored by columns, as a trace reads its transpose."""
        known, rows = len(self._gram), self.layout[0]
        if known < self.left.shape[1]:
            new = self.left[:, known:]
            across = rows.inner(self.left[:, :known], new)
            self._gram = np.block([[self._gram.T, across.conj()], [across.T, rows.inner(new, new).T]]).T
        return self._gram

    def decomposed(self, core: np.ndarray) -> Triple:
        """A Hermitian X is P Pᴴ − Q Qᴴ, and each part is decomposed through its own Gram matrix.

        What a semidefinite matrix loses so is semidefinite too, and the Gram matrix sees its trace down to rounding.
        The indefinite sum would lose the square root of that.
        """
        blocks = self._diagonal_blocks(core) if len(core) < self.shape[0] and self._is_hermitian(core) else None
        if blocks is None:
            return super().decomposed(core)
        values, vectors = np.linalg.eigh(blocks)
        roots = vectors * np.sqrt(np.abs(values))[:, None, :]
        gram = _times(roots.mT.conj(), _times(roots.mT.conj(), self.gram()).conj().T)

        def part(sign: float) -> tuple[np.ndarray, np.ndarray]:
            own = np.flatnonzero(sign * values.ravel() > 0)
            mixes, sizes = _graded_mixes(gram[np.ix_(own, own)])
            coefficients = np.zeros((len(gram), len(sizes)), mixes.dtype)
            coefficients[own] = mixes / np.sqrt(sizes)
            return coefficients, sign * sizes

        coefficients, sizes = map(np.hstack, zip(*threads.each(part, (1.0, -1.0)), strict=True))
        order = np.argsort(-np.abs(sizes), kind="stable")
        return _times(roots, coefficients[:, order]), sizes[order], None

    def _diagonal_blocks(self, core: np.ndarray) -> np.ndarray | None:
        """`None` if the core has entries outside them."""
        steps = np.arange(len(core) // self._width)
        blocks = core.reshape(len(steps), self._width, len(steps), self._width)[steps, :, steps]
        return blocks if np.count_nonzero(blocks) == np.count_nonzero(core) else None


def _graded_mixes(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal mixes q of the columns P that have this Gram matrix, and each ‖P q‖².

    Stewart's QLP decomposition (1999) grades them nearly as the eigenvectors would, in about half the time.
    """
    floor = EPSILON * gram.diagonal().real.max(initial=0)
    if not floor:
        return gram[:, :0], np.zeros(0)
    (cholesky,) = scipy.linalg.get_lapack_funcs(["pstrf"], [gram])
    factor, pivots, rank, _ = cholesky(gram, tol=floor, lower=True)
    mixes, triangle = scipy.linalg.qr(np.tril(factor[:, :rank]), overwrite_a=True, mode="economic", check_finite=False)
    return mixes[np.argsort(pivots)], np.linalg.norm(triangle, axis=1) ** 2


def _times(blocks: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The product of the matrix that has these diagonal blocks with another."""
    return (blocks @ matrix.reshape(*blocks.shape[:2], matrix.shape[1])).reshape(matrix.shape)
