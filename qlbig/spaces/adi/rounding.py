"""The rounding that refinement cannot see: that of its own misfit, and that of the residual's factor W.

Both are small beside W, but not beside a weakly excited slow mode in it. So made-up errors of their size go through
the same steps as W, in a shadow.
"""

from __future__ import annotations

import numpy as np

from qlbig.linsolve.base import mass_of
from qlbig.matrices.pencil import Pencil
from qlbig.matrices.twofold import Sliced
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import subtract
from qlbig.runtime.types import Block

# A sum is rounded by about this share of its terms' magnitudes.
TYPICAL_ROUNDING = EPSILON / 8


class Rounding:
    """
    Attributes:
        bytes: About the memory of the matrices' magnitudes, and of the three slices for exact products.
    """

    def __init__(self, pencil: Pencil, residual: Block, stream: int) -> None:
        self._pencil, plain = pencil, pencil.without_update
        self._magnitudes = [abs(plain.matrix), abs(mass_of(plain))] if plain.sparse else []
        self._sliced = Sliced(pencil.matrix) if pencil.sparse else None
        self.bytes = 4 * sum(part.nnz for part in self._magnitudes) * pencil.dtype.itemsize
        self._random, self._dtype = np.random.default_rng([stream, pencil.rows.start]), residual.dtype
        self._shadow = self._noise(np.abs(residual))

    def misfit_and_shadow(self, shift: complex, residual: Block, solution: Block, allowed: float) -> Block:
        """Side by side: what a solve has left of W, and what rounding may hide in that.

        Where the rounding of A's product is above the relative misfit that is `allowed`, it is taken exactly.
        """
        pencil, terms = self._pencil, self._terms(shift, residual, solution)
        is_coarse = np.any(EPSILON * pencil.rows.norms(terms) > allowed * pencil.rows.norms(residual))
        applied = (self._sliced @ solution).rounded if self._sliced and is_coarse else pencil.apply(solution)
        misfit = residual - applied - shift * pencil.apply_mass(solution)
        return np.hstack([misfit, self._shadow + self._noise(terms)])

    def follow(self, residual: Block, weighed: Block, shadow: Block, coefficients: np.ndarray) -> None:
        """W is about to lose `weighed` times the coefficients. `shadow` is the shadow's part in the new columns."""
        subtract(self._shadow, self._pencil.apply_mass(shadow), coefficients)
        self._shadow += self._noise(np.abs(residual) + np.abs(weighed) @ np.abs(coefficients))

    def _terms(self, shift: complex, residual: Block, solution: Block) -> np.ndarray:
        """The sizes of the terms that cancel in the misfit, as far as the entries are known."""
        if not self._magnitudes:
            return np.abs(residual)
        (matrix, mass), sizes = self._magnitudes, np.abs(solution)
        return matrix @ sizes + abs(shift) * (mass @ sizes)

    def _noise(self, sizes: np.ndarray) -> Block:
        signs = self._random.choice([-1.0, 1.0], sizes.shape)
        return np.asfortranarray(TYPICAL_ROUNDING * sizes * signs, self._dtype)
