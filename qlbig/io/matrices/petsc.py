"""PETSc binary files: sparse and dense Mat and Vec, whole or a range of rows at a time.

All numbers are big-endian. A file does not say how wide its integers are, nor whether its scalars are complex. The
first class number shows the former, and only one width of scalar makes the objects end where the file does.
"""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from qlbig.errors import InputError
from qlbig.io.limits import naming
from qlbig.io.matrices.assemble import from_triplets, require_shape
from qlbig.io.matrices.reading import MAX_BLOCK, Reading
from qlbig.io.matrices.variables import MAX_VARIABLES, Contents, Source, Stored, Variable
from qlbig.io.text import open_file

VEC, MAT, INDEX_SET = 1211214, 1211216, 1211218
# In the place of the number of entries, this marks a dense matrix, which is stored by rows.
DENSE = -1
REAL, COMPLEX = np.dtype(">f8"), np.dtype(">c16")
# The precision is judged from this many values, and whether there is a lower triangle from this many rows.
JUDGED_VALUES = 1000
# The last 32 bits of a double pass for an ordinary single one time in four, so this many do one time in 10^7.
TELLING_VALUES = 12


@dataclass(frozen=True)
class PetscHeader:
    """One object of a file. `kind` is "sparse" or "dense"; a Vec is dense and has a shape of one length."""

    name: str
    shape: tuple[int, ...]
    kind: str
    entries: int
    index_type: np.dtype
    scalar_type: np.dtype
    offset: int  # of the first byte after the header

    @property
    def dtype(self) -> np.dtype:
        return self.scalar_type.newbyteorder("=")


def read_header(path: str | os.PathLike[str], name: str | None = None) -> PetscHeader:
    """The header of the file's one object, or of the one named "mat1", "mat2", "vec1" and so on."""
    with open_file(path) as stream, naming(path):
        return _chosen(Source.of(stream), name)


def read_rows(path: str | os.PathLike[str], start: int, stop: int, name: str | None = None) -> Stored:
    """Rows `start` to `stop` − 1 as a csr_array or an array. Of the other rows, only the lengths are read."""
    with open_file(path) as stream, naming(path):
        source = Source.of(stream)
        header = _chosen(source, name)
        if not 0 <= start <= stop <= header.shape[0]:
            raise InputError(f"has {header.shape[0]:,} rows, so the range {start} to {stop} cannot be read")
        return _rows(source, header, int(start), int(stop))


def has_whole_rows(path: str | os.PathLike[str], name: str | None, reading: Reading) -> bool:
    """Whether `read_rows` gives rows of the matrix: it is a PETSc file, and not one that may hold only a triangle."""
    with open_file(path) as stream:
        if not is_petsc(stream.read(8)) or reading.symmetry not in (None, "general"):
            return False
    header = read_header(path, name)
    order = header.shape[0]
    if reading.symmetry or header.kind == "dense" or header.shape[1] != order:
        return True
    start = order // 2
    sample = sp.coo_array(read_rows(path, start, min(order, start + JUDGED_VALUES), name))
    below = start + sample.row - sample.col
    # In a band matrix, unlike in diagonal blocks, every row reaches to the left of the diagonal.
    return bool((below >= MAX_BLOCK).any()) or len(np.unique(sample.row[below > 0])) == sample.shape[0] >= MAX_BLOCK


def is_petsc(head: bytes) -> bool:
    """Whether a file that begins with these bytes, eight at least, is PETSc binary."""
    return _index_type(head) is not None


def read_petsc(source: Source, reading: Reading, headers: list[PetscHeader] | None = None) -> Contents:
    contents = Contents("PETSc binary")
    for header in headers or _headers(source):
        variable = Variable(header.name, header.shape, header.kind, header.dtype.name, header.entries)
        contents.add(variable, partial(_whole, source, header, reading))
    return contents


def _chosen(source: Source, name: str | None) -> PetscHeader:
    headers = _headers(source)
    chosen = read_petsc(source, Reading(), headers).choose(name)
    return next(header for header in headers if header.name == chosen.name)


def _whole(source: Source, header: PetscHeader, reading: Reading) -> Stored:
    matrix = _rows(source, header, 0, header.shape[0])
    if header.kind == "sparse":  # an SBAIJ matrix is written as its upper triangle, under the same header
        reading.doubt_triangle(matrix)
    return matrix


def _index_type(head: bytes) -> np.dtype | None:
    for width in (4, 8):
        if int.from_bytes(head[:width], "big") in (VEC, MAT, INDEX_SET):
            return np.dtype(f">i{width}")
    return None


def _headers(source: Source) -> list[PetscHeader]:
    index_type = _index_type(source.peek(0, 8))
    if index_type is None:
        raise InputError("is not an uncompressed PETSc binary file")
    try:
        return _walk(source, index_type, REAL)
    except InputError as error:
        try:
            return _walk(source, index_type, COMPLEX)
        except InputError:
            raise InputError(f"{error} (PETSc files are read in double precision only, real or complex)") from None


def _walk(source: Source, index_type: np.dtype, scalar_type: np.dtype) -> list[PetscHeader]:
    headers: list[PetscHeader] = []
    counts = {VEC: 0, MAT: 0, INDEX_SET: 0}
    position, width = 0, index_type.itemsize
    while position < source.size:
        class_id, rows = source.array(position, 2, index_type).tolist()
        if class_id not in counts or rows < 0 or sum(counts.values()) > MAX_VARIABLES:
            raise InputError(f"is truncated or damaged: no Mat or Vec begins at byte {position:,}; save it again")
        counts[class_id] += 1
        position += 2 * width
        if class_id == INDEX_SET:
            position += rows * width
            continue
        shape: tuple[int, ...] = (rows,)
        kind, entries, indices = "dense", rows, 0
        if class_id == MAT:
            columns, entries = source.array(position, 2, index_type).tolist()
            position += 2 * width
            shape = (rows, columns)
            if columns < 0 or entries < DENSE:
                raise InputError("is damaged: its header has a negative size; save it again")
            kind, entries, indices = (
                ("dense", rows * columns, 0) if entries == DENSE else ("sparse", entries, rows + entries)
            )
        name = f"{'mat' if class_id == MAT else 'vec'}{counts[class_id]}"
        scalar = scalar_type
        # PetscRealView writes a Vec of reals, also into a complex file.
        if class_id == VEC and headers and not _is_boundary(source, position + entries * scalar.itemsize):
            scalar = REAL
        headers.append(PetscHeader(name, shape, kind, entries, index_type, scalar, position))
        position += indices * width + entries * scalar.itemsize
    source.read(position, 0)
    return headers


def _is_boundary(source: Source, position: int) -> bool:
    return position == source.size or (position < source.size and is_petsc(source.peek(position, 8)))


def _require_doubles(source: Source, offset: int, header: PetscHeader) -> None:
    """A complex single is as long as a real double, and a real quadruple as a complex double. Only the bits differ."""
    values = source.array(offset, min(header.entries, JUDGED_VALUES), header.scalar_type)
    with np.errstate(all="ignore"):
        if header.scalar_type == REAL:
            tails = abs(values.view(">f4")[1::2])
            heads, tails = values.view(">u4")[0::2][tails != 0], tails[tails != 0]
            # Doubles that differ only by rounding or a small change are no independent evidence.
            telling = min(np.unique(heads).size, np.unique(tails.view(np.uint32) >> 16).size)
            suspect = telling >= TELLING_VALUES and ((tails > 1e-10) & (tails < 1e10)).all()
        else:
            # The head of an ordinary quadruple reads as a double near 2, and its tail as one of any size. A tiny
            # imaginary part is common, but a huge one is not.
            heads, tails = abs(values.real[values != 0]), abs(values.imag)
            suspect = ((heads > 0.1) & (heads < 32)).all() and ((tails > 1e100) & np.isfinite(tails)).any()
    if suspect:
        raise InputError("seems to hold single or quadruple precision; save it from a PETSc built for double precision")


def _rows(source: Source, header: PetscHeader, start: int, stop: int) -> Stored:
    rows, columns = (*header.shape, 1)[:2]
    require_shape((rows, columns), header.entries)
    index, scalar = header.index_type, header.scalar_type
    values_offset = header.offset + (rows + header.entries) * index.itemsize * (header.kind == "sparse")
    _require_doubles(source, values_offset, header)
    if header.kind == "dense":
        values = source.array(header.offset + start * columns * scalar.itemsize, (stop - start) * columns, scalar)
        return values.astype(header.dtype).reshape(stop - start, *header.shape[1:])
    lengths = source.array(header.offset, rows, index)
    if ((lengths < 0) | (lengths > header.entries)).any() or lengths.sum(dtype=np.int64) != header.entries:
        raise InputError(f"is damaged: its row lengths do not add up to its {header.entries:,} entries; save it again")
    before, count = int(lengths[:start].sum(dtype=np.int64)), int(lengths[start:stop].sum(dtype=np.int64))
    indices = source.array(header.offset + (rows + before) * index.itemsize, count, index)
    values = source.array(values_offset + before * scalar.itemsize, count, scalar)
    local_rows = np.repeat(np.arange(stop - start), lengths[start:stop])
    return from_triplets((stop - start, columns), local_rows, indices, values, file_entries=header.entries)
