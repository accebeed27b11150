"""MATLAB files of version 4, in which older benchmark collections come."""

from __future__ import annotations

import struct
from functools import partial

import numpy as np

from qlbig.errors import InputError
from qlbig.io.matrices.assemble import from_triplets
from qlbig.io.matrices.variables import Contents, Source, Variable, join_complex

HEADER_BYTES = 20
STORAGE_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
FULL, TEXT, SPARSE = range(3)
# The format has no signature, so a plausible length of the name helps to recognise it.
MAX_NAME_BYTES = 256


def is_matlab4(head: bytes) -> bool:
    return _header(head) is not None


def read_matlab4(source: Source) -> Contents:
    contents = Contents("MATLAB v4")
    position = 0
    while position < source.size:
        header = _header(source.read(position, HEADER_BYTES))
        if header is None:
            raise InputError(f"is a damaged MATLAB file: no variable begins at byte {position:,}; save it again")
        dtype, kind, shape, parts, name_bytes = header
        name = source.read(position + HEADER_BYTES, name_bytes).partition(b"\0")[0].decode(errors="replace")
        start = position + HEADER_BYTES + name_bytes
        position = start + parts * shape[0] * shape[1] * dtype.itemsize
        source.read(position, 0)
        if kind == TEXT:
            contents.add(Variable(name, shape, "text"))
        elif kind == FULL:
            type_name = "complex128" if parts == 2 else dtype.name
            contents.add_dense(name, shape, type_name, partial(_full, source, start, shape, parts, dtype))
        else:
            _add_sparse(contents, name, _full(source, start, shape, 1, dtype))
    return contents


def _header(head: bytes) -> tuple[np.dtype, int, tuple[int, int], int, int] | None:
    if len(head) < HEADER_BYTES:
        return None
    for machine, order in enumerate("<>"):
        code, rows, columns, imaginary, name_bytes = struct.unpack_from(order + "5I", head)
        storage, kind = divmod(code - 1000 * machine, 10)
        if 0 <= storage < len(STORAGE_TYPES) and kind <= SPARSE and imaginary < 2 and 0 < name_bytes <= MAX_NAME_BYTES:
            return np.dtype(order + STORAGE_TYPES[storage]), kind, (rows, columns), 1 + imaginary, name_bytes
    return None


def _full(source: Source, start: int, shape: tuple[int, int], parts: int, dtype: np.dtype) -> np.ndarray:
    values = source.array(start, parts * shape[0] * shape[1], dtype)
    return (join_complex(*np.split(values, 2)) if parts == 2 else values).reshape(shape, order="F")


def _add_sparse(contents: Contents, name: str, table: np.ndarray) -> None:
    """Each row of the table is (row, column, real part[, imaginary part]), and the last gives the size."""
    if not len(table) or table.shape[1] not in (3, 4) or not np.isfinite(table[-1]).all():
        raise InputError(f"is a damaged MATLAB file: the sparse matrix {name!r} has no size; save it again")
    shape, entries = (int(table[-1, 0]), int(table[-1, 1])), table[:-1]
    values = entries[:, 2] if table.shape[1] == 3 else join_complex(entries[:, 2], entries[:, 3])
    variable = Variable(name, shape, "sparse", values.dtype.name, len(entries))
    contents.add(variable, partial(from_triplets, shape, entries[:, 0], entries[:, 1], values, base=1))
