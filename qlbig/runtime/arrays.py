"""The caller's arrays, checked and brought to float64 or complex128."""

from __future__ import annotations

import sys
from typing import Any, TypeGuard

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, DTypeLike

from qlbig.errors import InputError
from qlbig.runtime import door
from qlbig.runtime.types import MatrixLike

EPSILON = float(np.finfo(float).eps)
# A sparse factor is stored densely; one with more entries than this is a whole matrix given by mistake.
MAX_FACTOR_ENTRIES = 2**31


def working_dtype(dtype: np.dtype, name: str) -> np.dtype:
    kind = np.dtype(dtype).kind
    if kind not in "biufc":
        raise InputError(f"{name} must hold numbers, not values of type {np.dtype(dtype).name}")
    return np.dtype(np.complex128 if kind == "c" else np.float64)


def as_array(value: MatrixLike, name: str) -> np.ndarray:
    """A plain array of doubles; no copy is made where `value` is one already."""
    if is_sparse(value):
        if np.prod(value.shape, dtype=float) > MAX_FACTOR_ENTRIES:
            raise InputError(f"{name} is {shape_text(value.shape)}: too large for a factor, which is stored densely")
        return as_sparse(value, name).toarray()
    value = door.own_rows(value, name)
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill them first")
    if hasattr(value, "toarray"):  # a matrix in factors or an operator, which is never formed unasked
        raise InputError(f"{name} must be an array of numbers, not {type(value).__name__}")
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype == object and array.ndim == 0:
        raise InputError(f"{name} must be an array of numbers, not {type(value).__name__}")
    return array.astype(working_dtype(array.dtype, name), copy=False)


def formed(matrix: Any, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
    """The `__array__` method of a matrix that has `toarray`."""
    # In `sparse @ matrix`, SciPy hands over to `__rmatmul__` only if NumPy cannot make an array of the matrix. Nothing
    # but the caller tells that trial from a wish for the entries.
    if sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse."):
        opaque = np.empty((), object)
        opaque[()] = matrix
        return opaque
    if copy is False:
        raise ValueError(f"a {type(matrix).__name__} holds no entries, so an array of them is always a copy")
    return np.asarray(matrix.toarray(), dtype)


def as_columns(value: MatrixLike, name: str) -> np.ndarray:
    """A 2-D array; a vector becomes one column."""
    array = as_array(value, name)
    if array.ndim not in (1, 2):
        raise InputError(f"{name} must be a vector or a matrix, but has {array.ndim} dimensions")
    return array[:, None] if array.ndim == 1 else array


def is_sparse(value: object) -> TypeGuard[sp.csr_array]:
    return bool(sp.issparse(value))


def as_sparse(value: sp.sparray, name: str) -> sp.csr_array:
    """A copy in CSR form, sorted, with duplicates summed and no stored zeros."""
    dtype = working_dtype(value.dtype, name)
    if value.ndim > 2:
        raise InputError(f"{name} must be a matrix, but has {value.ndim} dimensions")
    try:
        if value.format in ("csr", "csc", "bsr"):
            value = type(value)((value.data.astype(dtype), value.indices.copy(), value.indptr.copy()), value.shape)
            value.check_format(full_check=True)
        else:
            # Widen before duplicates are summed, or small integers would wrap round.
            entries = value.tocoo()
            value = sp.coo_array((entries.data.astype(dtype), entries.coords), shape=value.shape)
        matrix = sp.csr_array(value)
    except ValueError as error:
        raise InputError(f"{name} is not a valid sparse matrix: {error}") from None
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def require_finite(matrix: sp.csr_array, name: str, first_row: int = 0) -> None:
    """Refuse NaN and infinity in a CSR matrix or an array, naming the first position."""
    values = matrix.data if sp.issparse(matrix) else matrix
    finite = np.isfinite(values)
    if finite.all():
        return
    index = tuple(int(axis) for axis in np.unravel_index(np.argmin(finite), finite.shape))
    kind = "NaN" if np.isnan(values[index]) else "infinity"
    if sp.issparse(matrix):
        index = (int(np.searchsorted(matrix.indptr, index[0], side="right")) - 1, int(matrix.indices[index]))
    index = (index[0] + first_row, *index[1:]) if index else index
    raise InputError(f"{name} has {kind} at position {index}, counting from 0; every entry must be finite")


def plain_sigma(sigma: ArrayLike) -> Any:
    """A Python number for one term, and a tuple of them for several."""
    values = np.ravel(sigma).tolist()
    return values[0] if len(values) == 1 else tuple(values)


def sigma_text(sigma: ArrayLike) -> str:
    """A number or a vector of them, to six digits."""
    listed = ", ".join(f"{value:.6g}" for value in np.ravel(sigma).tolist())
    return f"[{listed}]" if np.ndim(sigma) else listed


def shape_text(shape: tuple[int, ...]) -> str:
    return " × ".join(str(length) for length in shape) or "a scalar"
