"""MATLAB files of versions 5, 6 and 7, as the MAT-File Format manual lays them out.

SciPy's reader is not used, because it trusts the type codes and sizes in a file: one wrong byte can crash the process.
To check them first would mean unpacking the file twice.
"""

from __future__ import annotations

import math
import zlib
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qlbig.errors import InputError
from qlbig.io.limits import allowance, require_room
from qlbig.io.matrices.assemble import from_columns
from qlbig.io.matrices.variables import MAX_NESTING, Contents, Source, Stored, Variable, join_complex

HEADER_BYTES = 128
MATRIX, COMPRESSED = 14, 15
STORAGE_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8", 16: "u1"}
STRUCT, SPARSE, OPAQUE = 2, 5, 17
NUMERIC_CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))
OTHER_CLASSES = {1: "cell array", STRUCT: "struct array", 3: "object", 4: "text", 16: "function", OPAQUE: "object"}
COMPLEX_FLAG, LOGICAL_FLAG = 0x800, 0x200
# Compressed data is fed to zlib in pieces of this size, so that a header is read without unpacking its matrix.
PIECE_BYTES = 2**18
# A header fits into this many bytes; a variable that is read further gets room for all of it at once.
FIRST_BYTES = 2**10
# NumPy's own limit on the number of dimensions.
MAX_DIMENSIONS = 64


def _damaged(cause: str) -> InputError:
    return InputError(f"is a damaged MATLAB file: {cause}; copy or save it again")


class Inflated:
    """A compressed element, unpacked only as far as it has been read."""

    def __init__(self, source: Source, start: int, size: int, unpacked: list[int]) -> None:
        self.source, self.position, self.end = source, start, start + size
        self.unpacked = unpacked  # one count of bytes for all elements of the file
        self.inflater = zlib.decompressobj()
        self.content, self.filled = np.empty(FIRST_BYTES, np.uint8), 0
        self.size = 8  # of the variable with its tag, once that has been read

    def array(self, offset: int, count: int, dtype: np.dtype) -> np.ndarray:
        end = offset + count * dtype.itemsize
        if end > self.filled:
            self.unpacked[0] += end - self.filled
            require_room(self.unpacked[0], self.source.stored_size, "its compressed data")
        if end > len(self.content):
            room = np.empty(max(end, min(self.size, allowance(self.source.stored_size))), np.uint8)
            room[: self.filled] = self.content[: self.filled]
            self.content = room
        while self.filled < end:
            if self.inflater.eof:
                raise _damaged("a compressed variable is shorter than its header says")
            piece = self._inflate(min(end - self.filled, 4 * PIECE_BYTES))
            self.content[self.filled : self.filled + len(piece)] = np.frombuffer(piece, np.uint8)
            self.filled += len(piece)
        return self.content[offset:end].view(dtype)

    def verify(self) -> None:
        """Go on to the checksum, which follows the variable and at most its padding."""
        surplus = self.filled - self.size
        while not self.inflater.eof:
            surplus += len(self._inflate(PIECE_BYTES))
            if surplus > 8:
                raise _damaged("a compressed variable is longer than its header says")

    def _inflate(self, most: int) -> bytes:
        piece = self.inflater.unconsumed_tail
        if not piece:
            piece = self.source.read(self.position, min(PIECE_BYTES, self.end - self.position))
            self.position += len(piece)
        try:
            output = self.inflater.decompress(piece, most)
        except zlib.error:
            raise _damaged("a compressed variable cannot be unpacked") from None
        if not (piece or output or self.inflater.eof):
            raise _damaged("a compressed variable ends early")
        return output


@dataclass
class Elements:
    """A cursor over the tagged elements between two offsets."""

    data: Source | Inflated
    order: str
    position: int
    end: int

    def advance(self) -> tuple[int, int, int]:
        """The type, offset and size of the next element."""
        if self.position + 8 > self.end:
            raise _damaged("it is truncated inside a variable")
        code, size = self.data.array(self.position, 2, np.dtype(self.order + "u4")).tolist()
        start = self.position + 8
        if code >> 16:  # up to four bytes share eight with their tag
            code, size, start = code & 0xFFFF, code >> 16, start - 4
            limit = self.position = start + 4
        else:
            limit = self.end
            self.position = start + size + (0 if code == COMPRESSED else -size % 8)
        if start + size > limit:
            raise _damaged(f"it is truncated, or an element wrongly claims {size:,} bytes")
        return code, start, size

    def numbers(self, *, bytes_if: int | None = None) -> np.ndarray:
        code, start, size = self.advance()
        if code not in STORAGE_TYPES:
            raise _damaged(f"{code} is not the code of a type of number")
        dtype = np.dtype("u1" if size == bytes_if else self.order + STORAGE_TYPES[code])
        if size % dtype.itemsize:
            raise _damaged("an element ends inside a number")
        return self.data.array(start, size // dtype.itemsize, dtype)

    def integers(self, least: int, most: int) -> list[int]:
        numbers = self.numbers()
        if numbers.dtype.kind == "f" or not least <= numbers.size <= most or numbers.min() < 0:
            raise _damaged("a variable has a faulty header")
        return numbers.tolist()

    def inside(self) -> Elements:
        code, start, size = self.advance()
        if code != MATRIX:
            raise _damaged(f"an element of type {code} stands where a variable should")
        return Elements(self.data, self.order, start, start + size)


def is_matlab5(head: bytes) -> bool:
    return head[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


def read_matlab5(source: Source) -> Contents:
    order = "<" if source.read(126, 2) == b"IM" else ">"
    contents = Contents("MATLAB v5")
    file = Elements(source, order, HEADER_BYTES, source.size)
    unpacked = [0]
    while file.position < file.end:
        tag = file.position
        code, start, size = file.advance()
        if code == COMPRESSED:
            contents.format = "MATLAB v7"
            # A tag's size has 32 bits, so this end bounds nothing: the inflated data does.
            elements = Elements(Inflated(source, start, size, unpacked), order, 0, 2**33)
        else:
            elements = Elements(source, order, tag, file.end)
        variable = elements.inside()
        if isinstance(elements.data, Inflated):
            elements.data.size = elements.position
        _add_variable(contents, variable, None, 0)
    return contents


def _add_variable(contents: Contents, elements: Elements, name: str | None, depth: int) -> None:
    if elements.position == elements.end:  # how MATLAB writes a field that was never set
        contents.add(Variable(name or "", (0, 0), "unset"))
        return
    flags = elements.integers(2, 2)[0]
    class_code = flags & 0xFF
    shape = () if class_code == OPAQUE else tuple(elements.integers(2, MAX_DIMENSIONS))
    own_name = _name(elements.numbers().tobytes())
    name = name or own_name
    if not name:  # the workspace of objects and functions
        contents.add(Variable("__workspace__", (), "object"))
    elif class_code == STRUCT and math.prod(shape) == 1 and depth < MAX_NESTING:
        [length] = elements.integers(1, 1)
        names = elements.numbers().tobytes()
        for start in range(0, len(names), max(length, 1)):
            field = f"{name}.{_name(names[start : start + length])}"
            _add_variable(contents, elements.inside(), field, depth + 1)
    elif class_code == SPARSE:
        # The length of the row indices is in their tag, so nothing is unpacked for it.
        code, _, size = replace(elements).advance()
        entries = size // np.dtype(STORAGE_TYPES.get(code, "i4")).itemsize
        variable = Variable(name, shape, "sparse", _type_name(flags, "f8"), entries)
        contents.add(variable, partial(_verified, elements, shape, flags))
    elif class_code in NUMERIC_CLASSES:
        dtype = _type_name(flags, NUMERIC_CLASSES[class_code])
        contents.add_dense(name, shape, dtype, partial(_verified, elements, shape, flags))
    else:
        contents.add(Variable(name, shape, OTHER_CLASSES.get(class_code, "unknown class")))


def _name(raw: bytes) -> str:
    return raw[:256].partition(b"\0")[0].decode(errors="replace")


def _type_name(flags: int, dtype: str) -> str:
    if flags & LOGICAL_FLAG:
        return "bool"
    return np.result_type(dtype, np.complex64).name if flags & COMPLEX_FLAG else np.dtype(dtype).name


def _verified(elements: Elements, shape: tuple[int, ...], flags: int) -> Stored:
    matrix = (_sparse if flags & 0xFF == SPARSE else _dense)(elements, shape, flags)
    if elements.position + 8 <= elements.end:
        raise _damaged("a variable has more parts than its header says")
    if isinstance(elements.data, Inflated):
        elements.data.verify()
    return matrix


def _values(elements: Elements, flags: int, *, bytes_if: int | None = None) -> np.ndarray:
    values = elements.numbers(bytes_if=bytes_if)
    source = elements.data.source if isinstance(elements.data, Inflated) else elements.data
    # Whole numbers are stored in the narrowest type that holds them.
    require_room(values.size * (16 if flags & COMPLEX_FLAG else 8), source.stored_size, "it")
    if not flags & COMPLEX_FLAG:
        return values
    imaginary = elements.numbers()
    if imaginary.size != values.size:
        raise _damaged("the real and imaginary parts differ in length")
    return join_complex(values, imaginary)


def _dense(elements: Elements, shape: tuple[int, ...], flags: int) -> np.ndarray:
    values = _values(elements, flags)
    if values.size != math.prod(shape) or max(shape) >= 2**32:
        raise _damaged(f"its size calls for {math.prod(shape):,} entries, but it has {values.size:,}")
    return values.reshape(shape, order="F")


def _sparse(elements: Elements, shape: tuple[int, ...], flags: int) -> Stored:
    rows, pointers = elements.numbers(), elements.numbers()
    if pointers.dtype.kind == "f" or not pointers.size:
        raise _damaged("a sparse matrix has no column pointers")
    # MATLAB tags the values of a logical matrix as doubles, but writes one byte for each.
    values = _values(elements, flags, bytes_if=int(pointers[-1]) if flags & LOGICAL_FLAG else None)
    return from_columns(shape, pointers, rows, values)
