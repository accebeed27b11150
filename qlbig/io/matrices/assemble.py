"""Sparse matrices from the index arrays of a file, checked before compiled code trusts them."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from qlbig.errors import InputError
from qlbig.runtime.arrays import as_sparse, shape_text

# Each row costs memory even when it is empty. This many are always allowed: their pointers take 128 MiB.
FREE_ORDER = 2**25
# A larger matrix must have one entry for this many rows or columns.
ROWS_PER_ENTRY = 16
# The imaginary part that rounding may leave on the diagonal of a Hermitian matrix, relative to the real part.
HERMITIAN_ROUNDING = 1e-14

SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")

Shape = tuple[int, ...]


def require_shape(shape: Shape, entries: int) -> None:
    if len(shape) != 2 or min(shape) < 0:
        raise InputError(f"is damaged: {shape_text(shape)} is not the size of a matrix")
    if max(shape) > max(FREE_ORDER, ROWS_PER_ENTRY * entries):
        raise InputError(
            f"claims a size of {shape_text(shape)} for {entries:,} entries; beyond {FREE_ORDER:,} rows or columns, "
            f"a file needs one entry for every {ROWS_PER_ENTRY} of them. Check the header"
        )


def from_triplets(
    shape: Shape, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, *, base: int = 0, file_entries: int = 0
) -> sp.csr_array:
    """Entries at one position are summed. Indices count from `base`. `file_entries` is for a part of a matrix."""
    require_shape(shape, max(values.size, file_entries))
    if values.ndim != 1 or not rows.shape == columns.shape == values.shape:
        raise InputError(f"is damaged: it has {rows.size} row and {columns.size} column indices, {values.size} values")
    coordinates = (_indices(rows, shape[0], base, "row"), _indices(columns, shape[1], base, "column"))
    return canonical(sp.coo_array((_doubles(values), coordinates), shape=shape))


def expand_pointers(pointers: np.ndarray, count: int, stored: int, *, base: int = 0) -> np.ndarray:
    """The row of each entry of a compressed-row matrix with `count` rows; likewise for columns."""
    _require_pointers(pointers, count, stored, base)
    filled = np.flatnonzero(pointers[1:] != pointers[:-1])
    return np.repeat(filled + base, (pointers[filled + 1] - pointers[filled]).astype(np.int64))


def from_columns(shape: Shape, pointers: np.ndarray, rows: np.ndarray, values: np.ndarray) -> sp.csr_array:
    """Compressed columns as MATLAB stores them, where the arrays may have spare room at the end."""
    require_shape(shape, values.size)
    _require_pointers(pointers, shape[1], min(rows.size, values.size), 0)
    count = int(pointers[-1])
    rows = _indices(rows[:count], shape[0], 0, "row")
    pointers = pointers.astype(rows.dtype if count < 2**31 else np.int64, copy=False)
    return canonical(sp.csc_array((_doubles(values[:count]), rows, pointers), shape=shape))


def canonical(matrix: sp.coo_array | sp.csc_array) -> sp.csr_array:
    """Sorted, with duplicates summed and no stored zeros, at the cost of one copy."""
    rows = matrix.tocsr()
    rows.sum_duplicates()
    if not rows.data.all():
        rows.eliminate_zeros()
    return rows


def mirror(stored: sp.csr_array, symmetry: str) -> sp.csr_array:
    """The whole of a "symmetric", "skew-symmetric" or "hermitian" matrix, whichever triangles were stored."""
    if symmetry == "general":
        return stored
    if stored.shape[0] != stored.shape[1]:
        raise InputError(f"is declared {symmetry} but is {shape_text(stored.shape)}; correct the declaration")
    entries = stored.tocoo()
    rows, columns, values = entries.row, entries.col, entries.data
    images = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conjugate}[symmetry](values)
    off = rows != columns
    wrong = ~off & (abs(values - images) > 2 * HERMITIAN_ROUNDING * abs(values))
    if wrong.any():
        first = np.argmax(wrong)
        raise InputError(
            f"is declared {symmetry}, but diagonal entry {rows[first] + 1} is {values[first]}; "
            "correct the entry, or declare the matrix general"
        )
    reflected = sp.csr_array((images[off], (columns[off], rows[off])), shape=stored.shape)
    if not stored.astype(bool).multiply(reflected.astype(bool)).nnz:
        return as_sparse(stored + reflected, "the matrix")
    # Some position is stored on both sides. That is clear only if all are, and agree.
    differing = (sp.csr_array((values[off], (rows[off], columns[off])), shape=stored.shape) != reflected).tocoo()
    if differing.nnz:
        row, column = differing.row[0] + 1, differing.col[0] + 1
        raise InputError(
            f"is declared {symmetry} and stores both triangles, but ({row}, {column}) and ({column}, {row}) disagree; "
            "store one triangle, or declare the matrix general"
        )
    return stored


def _indices(indices: np.ndarray, length: int, base: int, axis: str) -> np.ndarray:
    if indices.dtype.kind not in "iuf" or (indices.dtype.kind == "f" and (indices != np.floor(indices)).any()):
        raise InputError(f"has {axis} indices that are not whole numbers")
    if indices.size and (indices.min() < base or indices.max() >= length + base):
        first = int(np.argmax((indices < base) | (indices >= length + base)))
        raise InputError(
            f"entry {first + 1:,} has the {axis} index {indices[first]:.0f}, but the {axis}s count from {base} "
            f"to {length + base - 1}; correct the index or the size"
        )
    indices = indices.astype(np.int32 if length < 2**31 - 1 else np.int64, copy=False)
    return indices - base if base else indices


def _require_pointers(pointers: np.ndarray, count: int, stored: int, base: int) -> None:
    if pointers.dtype.kind not in "iu" or count < 0 or pointers.shape != (count + 1,):
        raise InputError(f"is damaged: it needs {count + 1:,} whole numbers as pointers, but has {pointers.size:,}")
    if pointers[0] != base or (pointers[1:] < pointers[:-1]).any() or int(pointers[-1]) - base > stored:
        raise InputError(f"is damaged: its pointers must rise from {base} and stay within its {stored:,} entries")


def _doubles(values: np.ndarray) -> np.ndarray:
    return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64, copy=False)
