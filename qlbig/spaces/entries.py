"""The Sylvester operator on full matrices, entry by entry: residuals, and what the rounding of entries does to them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qlbig.matrices.balancing import inverted, scaled
from qlbig.matrices.operands import to_dense
from qlbig.matrices.pencil import Pencil
from qlbig.matrices.twofold import Sliced
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import product
from qlbig.runtime.types import Matrix

# With no more entries than this, a sparse product beats BLAS.
SPARSE_SHARE = 0.04


class Entries:
    """L(X) = A X Fᵀ + E X Bᵀ for the balanced pencils (A, E) and (B, F), with X and L(X) in the caller's units."""

    def __init__(self, pencils: tuple[Pencil, Pencil]) -> None:
        self._states = [inverted(pencil.state_scales) for pencil in pencils]
        self._rows = [inverted(pencil.row_scales) for pencil in pencils]
        self._matrices = [
            M if M is None or M.nnz <= SPARSE_SHARE * M.shape[0] ** 2 else M.toarray()
            for pencil in pencils
            for M in (pencil.matrix, pencil.mass)
        ]

    def apply(self, core: np.ndarray) -> np.ndarray:
        return self._image(self._matrices, core)

    def rounding(self, core: np.ndarray) -> np.ndarray:
        """The size of the rounding in each entry of `apply(core)`."""
        return EPSILON / 2 * self._image([M if M is None else abs(M) for M in self._matrices], np.abs(core))

    def twofold_residual(self, core: np.ndarray, source: np.ndarray) -> np.ndarray:
        """L(core) − source, free of that rounding."""
        (A, E, B, F), X = self._matrices, _in_units(core, self._states)
        image = Sliced(A) @ (Sliced(F) @ X.T).T + Sliced(E) @ (Sliced(B) @ X.T).T
        return _in_units((image - _in_units(source, list(map(inverted, self._rows)))).rounded, self._rows)

    def random_change(self, core: np.ndarray) -> np.ndarray:
        """Of L(core), if each entry of the pencils moves by about a rounding error; the same ones for every core."""
        generator = np.random.default_rng(1)
        return self._change(core, lambda factor, _: 2 * generator.standard_normal((len(factor), len(factor))))

    def worst_change(self, core: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The same with the signs that make the sum of its entries, so weighted in the balanced units, largest."""
        return self._change(
            core, lambda factor, right: np.sign(product(weights.T if right else weights, factor.T)).conj()
        )

    def _change(self, core: np.ndarray, signs: Callable[[np.ndarray, bool], np.ndarray]) -> np.ndarray:
        """`signs` gets what one of the four matrices multiplies, and whether that matrix stands on the right."""
        (A, E, B, F), X = self._matrices, _in_units(core, self._states)
        total = np.zeros_like(X)
        for matrix, partner, right in ((A, F, False), (E, B, False), (B, E, True), (F, A, True)):
            if matrix is not None:
                factor = _times(partner, X if right else X.T).T
                change = product(np.abs(to_dense(matrix)) * signs(factor, right), factor)
                total = total + (change.T if right else change)
        return _in_units(EPSILON / 2 * total, self._rows)

    def _image(self, matrices: list[Matrix | None], core: np.ndarray) -> np.ndarray:
        (A, E, B, F), X = matrices, _in_units(core, self._states)
        return _in_units(_times(A, _times(F, X.T).T) + _times(E, _times(B, X.T).T), self._rows)


def _in_units(matrix: np.ndarray, scales: list[np.ndarray | None]) -> np.ndarray:
    return to_dense(scaled(matrix, *scales))


def _times(matrix: Matrix | None, block: np.ndarray) -> np.ndarray:
    return block if matrix is None else product(matrix, block) if isinstance(matrix, np.ndarray) else matrix @ block
