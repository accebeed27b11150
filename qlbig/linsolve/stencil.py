"""A sparse matrix in the form that multiplies fastest, with a diagonal that can be changed cheaply."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

# SciPy's product runs about 2.5 times as fast by diagonals as by rows, so that many stored zeros would break even.
DIAGONAL_PADDING = 1.8


class Stencil:
    """By diagonals where the entries lie on a few, as on a structured grid; otherwise by rows."""

    def __init__(self, matrix: sp.csr_array, dtype: DTypeLike, scale: complex = 1.0) -> None:
        """Holds matrix / scale in the precision of `dtype`."""
        size = matrix.shape[0]
        if not matrix.diagonal().all():
            entries, missing = matrix.tocoo(), np.flatnonzero(matrix.diagonal() == 0)
            coordinates = np.append(entries.row, missing), np.append(entries.col, missing)
            matrix = sp.csr_array((np.append(entries.data, 0 * missing), coordinates), matrix.shape)
        distances, occupied = _diagonals(matrix)
        values = (matrix.data / scale).astype(dtype, copy=False)
        self._diagonal: int | np.ndarray
        if np.count_nonzero(occupied) * size <= DIAGONAL_PADDING * matrix.nnz:
            offsets = np.flatnonzero(occupied)
            self._data = np.zeros((len(offsets), size), dtype)
            self._data[(np.cumsum(occupied, dtype=np.int32) - 1)[distances], matrix.indices] = values
            self._offsets, self._diagonal = np.where(offsets < size, offsets, offsets - len(occupied)), 0
            self._pattern = None
        else:
            self._data, self._diagonal = values, np.flatnonzero(distances == 0)
            self._pattern = matrix.indices, matrix.indptr
        self.size = size

    @property
    def diagonal(self) -> np.ndarray:
        return self._data[self._diagonal]

    @property
    def entries(self) -> int:
        return self._data.size

    def plus_diagonal(self, values: complex | np.ndarray) -> sp.sparray:
        """A new SciPy matrix of the same precision, complex if the values are."""
        data = self._data.astype(np.result_type(self._data, np.complex64 if np.iscomplexobj(values) else np.float32))
        data[self._diagonal] += values
        if self._pattern is None:
            return sp.dia_array((data, self._offsets), (self.size, self.size))
        return sp.csr_array((data, *self._pattern), (self.size, self.size))


def is_banded(matrix: sp.csr_array) -> bool:
    """Whether a `Stencil` would hold the matrix by diagonals."""
    return bool(np.count_nonzero(_diagonals(matrix)[1]) * matrix.shape[0] <= DIAGONAL_PADDING * matrix.nnz)


def _diagonals(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's distance from the main diagonal, and which distances occur; negative ones index from the end."""
    size = matrix.shape[0]
    distances = matrix.indices - np.repeat(np.arange(size, dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    occupied = np.zeros(2 * size - 1, bool)
    occupied[distances] = True
    return distances, occupied
