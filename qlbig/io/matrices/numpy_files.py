"""NumPy's .npy files, and the .npz archives of numpy.savez and scipy.sparse.save_npz.

`numpy.load` would allocate what a header claims before it finds that the data is missing.
"""

from __future__ import annotations

import math
import tokenize
import warnings
import zipfile
from collections.abc import Callable
from functools import partial
from typing import IO

import numpy as np
from numpy.lib import format as npy

from qlbig.errors import InputError
from qlbig.io.limits import require_room
from qlbig.io.matrices.assemble import expand_pointers, from_triplets, require_shape
from qlbig.io.matrices.variables import Contents, Source, Stored, Variable

# What NumPy lets through from evaluating the literal that is a file's header.
HEADER_ERRORS = (ValueError, TypeError, SyntaxError, IndexError, OverflowError, RecursionError, tokenize.TokenError)
# Arrays are filled in pieces of this size, so that a zip member is never held twice.
PIECE_BYTES = 2**24


def is_npy(head: bytes) -> bool:
    return head.startswith(npy.MAGIC_PREFIX)


def read_npy(source: Source) -> Contents:
    contents = Contents("NumPy .npy")
    source.stream.seek(0)
    shape, _, dtype = _header(source.stream, source.size)

    def load() -> np.ndarray:
        source.stream.seek(0)
        return _array(source.stream, source.size, source.stored_size)

    _add(contents, "", shape, dtype, load)
    return contents


def read_npz(archive: zipfile.ZipFile, stored_size: int) -> Contents:
    def load(name: str) -> np.ndarray:
        if f"{name}.npy" not in archive.namelist():
            raise InputError(f"is a damaged sparse .npz file: it has no {name!r}; save it again")
        with archive.open(f"{name}.npy") as stream:
            return _array(stream, archive.getinfo(f"{name}.npy").file_size, stored_size)

    contents = Contents("NumPy .npz")
    for item in archive.infolist():
        with archive.open(item) as stream:
            shape, _, dtype = _header(stream, item.file_size)
        name = item.filename.removesuffix(".npy")
        _add(contents, name, shape, dtype, partial(load, name))
    if {"format", "shape", "data"} <= {variable.name for variable in contents.variables}:
        return Contents.single("SciPy sparse .npz", _sparse(load, contents))
    return contents


def _add(contents: Contents, name: str, shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], Stored]) -> None:
    if dtype.kind in "biufc":
        contents.add_dense(name, shape, dtype.name, load)
    elif dtype.hasobject:
        kind = "pickled objects, which are never loaded; save a sparse matrix with scipy.sparse.save_npz"
        contents.add(Variable(name, shape, kind))
    else:
        contents.add(Variable(name, shape, "text" if dtype.kind in "SU" else "records or dates"))


def _header(stream: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        major, _ = npy.read_magic(stream)
        if major > 1:  # a length of 32 bits, which NumPy would allocate unchecked
            if int.from_bytes(stream.read(4), "little") > 2**16:
                raise ValueError("the header is too long")
            stream.seek(npy.MAGIC_LEN)
        with warnings.catch_warnings(action="ignore"):
            shape, fortran, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(stream)
    except HEADER_ERRORS:
        raise InputError("has a damaged or truncated .npy header; copy or save it again") from None
    needed, present = math.prod(shape) * dtype.itemsize, size - stream.tell()
    if not dtype.hasobject and (needed != present or not all(0 <= length < 2**40 for length in shape)):
        advice = "copy or save it again" if needed > present else "save each array once, in a file of its own"
        raise InputError(
            f"is {'truncated' if needed > present else 'not one array'}: the shape {shape} calls for {needed:,} bytes, "
            f"but there are {present:,}; {advice}"
        )
    return tuple(map(int, shape)), fortran, dtype


def _array(stream: IO[bytes], size: int, stored_size: int) -> np.ndarray:
    shape, fortran, dtype = _header(stream, size)
    if dtype.kind not in "biufcSU" or not dtype.itemsize or len(shape) > 3:
        raise InputError("holds something other than a matrix of numbers")
    require_room(math.prod(shape) * max(dtype.itemsize, 8), stored_size, "it")
    raw = np.empty(math.prod(shape) * dtype.itemsize, np.uint8)
    for start in range(0, raw.size, PIECE_BYTES):
        target = raw[start : start + PIECE_BYTES]
        piece = stream.read(target.size)
        if len(piece) != target.size:
            raise InputError("is truncated; copy or save it again")
        target[:] = np.frombuffer(piece, np.uint8)
    return raw.view(dtype).reshape(shape, order="F" if fortran else "C")


def _sparse(load: Callable[[str], np.ndarray], contents: Contents) -> Stored:
    layout, size, data = load("format").tobytes().replace(b"\0", b""), load("shape"), load("data")
    if size.dtype.kind not in "iu" or size.shape not in ((1,), (2,)) or data.dtype.kind not in "biufc":
        raise InputError("is a sparse .npz file that does not hold a matrix of numbers")
    shape = tuple(size.tolist())
    if len(shape) == 1:
        indices = load("indices") if layout == b"csr" else load("coords" if "coords" in contents.loaders else "col")
        return from_triplets((*shape, 1), indices.ravel(), np.zeros(indices.size, int), data).toarray()[:, 0]
    require_shape(shape, data.size)
    if layout == b"coo":
        coordinates = load("coords") if "coords" in contents.loaders else (load("row"), load("col"))
        if np.ndim(coordinates[0] if isinstance(coordinates, tuple) else coordinates) and len(coordinates) == 2:
            return from_triplets(shape, coordinates[0], coordinates[1], data)
    elif layout == b"csr":
        return from_triplets(shape, expand_pointers(load("indptr"), shape[0], data.size), load("indices"), data)
    elif layout == b"csc":
        return from_triplets(shape, load("indices"), expand_pointers(load("indptr"), shape[1], data.size), data)
    elif layout == b"bsr" and data.ndim == 3 and all(data.shape[1:]):
        block_rows = expand_pointers(load("indptr"), shape[0] // data.shape[1], len(data))
        block_columns = load("indices")
        if block_columns.dtype.kind == "i" and block_rows.shape == block_columns.shape == (len(data),):
            block, row, column = np.nonzero(data)
            # Doubles cannot wrap round to a valid index.
            columns = block_columns[block] * float(data.shape[2]) + column
            return from_triplets(shape, block_rows[block] * data.shape[1] + row, columns, data[block, row, column])
    elif layout == b"dia" and data.ndim == 2:
        offsets = load("offsets")
        if offsets.dtype.kind == "i" and offsets.shape == (len(data),):
            diagonal, columns = np.nonzero(data[:, : shape[1]])
            rows = columns - offsets[diagonal]
            inside = (rows >= 0) & (rows < shape[0])
            return from_triplets(shape, rows[inside], columns[inside], data[diagonal, columns][inside])
    raise InputError("is a damaged sparse .npz file: its arrays do not fit its format; save it again")
