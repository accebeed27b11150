"""A sparse pencil in the form that multiplies fastest, and that is cheap to shift."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from qlbig.linsolve.base import aligned
from qlbig.linsolve.coarsening import row_magnitudes

# SciPy's product runs about 2.5 times as fast by diagonals as by rows, so that many stored zeros would break even.
DIAGONAL_PADDING = 1.8


class Stencil:
    """By diagonals where the entries lie on a few, as on a structured grid; otherwise by rows."""

    def __init__(self, matrix: sp.csr_array, mass: sp.csr_array | np.ndarray, dtype: DTypeLike) -> None:
        """A diagonal mass may be a vector, or for a multiple of the identity an array of one entry."""
        self.size = size = matrix.shape[0]
        self._lumped = not sp.issparse(mass)
        if not self._lumped:
            matrix, mass = aligned(matrix, mass)
        elif not matrix.diagonal().all():
            matrix = aligned(matrix, sp.eye_array(size, format="csr"))[0]
        distances, occupied = _diagonals(matrix)
        self._pattern = None if _are_few(occupied, matrix) else (matrix.indices, matrix.indptr)
        self._diagonal = np.flatnonzero(distances == 0) if self._pattern else 0
        offsets = np.flatnonzero(occupied)
        self._offsets = None if self._pattern else np.where(offsets < size, offsets, offsets - len(occupied))

        def stored(values: np.ndarray) -> np.ndarray:
            if self._pattern:
                return _in_precision(values, dtype)
            diagonals = _in_precision(np.zeros((len(offsets), size), values.dtype), dtype)
            diagonals[(np.cumsum(occupied, dtype=np.int32) - 1)[distances], matrix.indices] = values
            return diagonals

        self._data = stored(matrix.data)
        self._mass = _in_precision(mass, dtype) if self._lumped else stored(mass)
        self._sums = None
        if self._lumped and dtype == np.float32:
            self._sums = _in_precision(row_magnitudes(matrix) - np.abs(matrix.diagonal()), dtype)

    @property
    def entries(self) -> int:
        return self._data.size

    def shifted(self, shift: complex) -> sp.sparray:
        """matrix + shift · mass as a new SciPy matrix of the same precision."""
        change = _in_precision(np.asarray(shift), self._data.real.dtype) * self._mass
        data = self._data.astype(np.result_type(self._data, change))
        data[self._diagonal if self._lumped else ...] += change
        if self._pattern is None:
            return sp.dia_array((data, self._offsets), (self.size, self.size))
        return sp.csr_array((data, *self._pattern), (self.size, self.size))

    def magnitudes(self, shifted: sp.sparray) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal of what `shifted` returned, and each row's sum of magnitudes off it."""
        diagonal = shifted.data[self._diagonal]
        if self._sums is not None:
            return diagonal, self._sums
        sizes = type(shifted)((np.abs(shifted.data), *(self._pattern or [self._offsets])), shifted.shape)
        return diagonal, sizes @ np.ones(self.size, sizes.dtype) - np.abs(diagonal)


def is_banded(matrix: sp.csr_array) -> bool:
    """Whether a `Stencil` would hold the matrix by diagonals."""
    return _are_few(_diagonals(matrix)[1], matrix)


def _are_few(occupied: np.ndarray, matrix: sp.csr_array) -> bool:
    return bool(np.count_nonzero(occupied) * matrix.shape[0] <= DIAGONAL_PADDING * matrix.nnz)


def _in_precision(values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    return values.astype(np.result_type(dtype, np.complex64) if np.iscomplexobj(values) else dtype, copy=False)


def _diagonals(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's distance from the main diagonal, and which distances occur; negative ones index from the end."""
    size = matrix.shape[0]
    distances = matrix.indices - np.repeat(np.arange(size, dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    occupied = np.zeros(2 * size - 1, bool)
    occupied[distances] = True
    return distances, occupied
