"""The bytes of a checkpoint file, as docs/result-format.md lays them out: a header, then a record for each save.

The header gives the length of what is complete. So what a kill leaves beyond that is ignored, while a file that was
cut short, or changed anywhere, is known to be damaged.
"""

import json
import operator
import os
import struct
import zlib
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from qlbig.errors import InputError
from qlbig.io.checkpoints.checksum import whole_checksum
from qlbig.runtime import threads
from qlbig.runtime.ranks import Ranks
from qlbig.runtime.rows import Rows, chunks

MAGIC = b"qlbig checkpoint"
VERSION = 1
DTYPES = ("<f8", "<c16")

_HEADER = struct.Struct("<16sIQ")  # the magic, the version and the complete length; the same in every version
_CHECKSUM = struct.Struct("<I")
_INDEX = struct.Struct("<II")  # the length of a record's JSON text, and its checksum
HEADER_BYTES = _HEADER.size + _CHECKSUM.size
# Columns are read in blocks of about this size, so that a basis is never held twice.
BLOCK_BYTES = 2**23


class Part(NamedTuple):
    """This rank's rows of an array to store. Without `rows` every rank holds all of it."""

    name: str
    values: np.ndarray
    rows: Rows | None = None


@dataclass(frozen=True)
class Stored:
    """Where an array lies in the file: by columns, followed by its checksum."""

    name: str
    shape: tuple[int, int]
    dtype: np.dtype
    start: int

    def offset(self, row: int, column: int) -> int:
        return self.start + (column * self.shape[0] + row) * self.dtype.itemsize

    @property
    def end(self) -> int:
        return self.offset(0, self.shape[1]) + _CHECKSUM.size


@dataclass(frozen=True)
class Record:
    index: dict[str, Any]
    arrays: list[Stored]


def is_checkpoint(path: object) -> bool:
    """Whether the file says that it is a checkpoint, of whichever version."""
    if not isinstance(path, str | os.PathLike) or not os.path.isfile(path):
        return False
    try:
        with open(path, "rb") as stream:
            return stream.read(len(MAGIC)) == MAGIC
    except OSError:
        return False


def read_length(stream: BinaryIO) -> int:
    """The number of bytes that the header vouches for."""
    header = stream.read(HEADER_BYTES)
    if not header.startswith(MAGIC):
        raise InputError("is not a qlbig checkpoint, or is damaged at its start")
    if header[_HEADER.size :] != _CHECKSUM.pack(zlib.crc32(header[: _HEADER.size])):
        raise damaged("its header does not match its checksum")
    _, version, length = _HEADER.unpack_from(header)
    if version > VERSION:
        raise InputError(
            f"has checkpoint format {version}, but this qlbig reads formats up to {VERSION}; upgrade qlbig"
        )
    if (size := os.fstat(stream.fileno()).st_size) < length:
        raise damaged(f"it was cut from {length:,} to {size:,} bytes")
    return length


def read_records(stream: BinaryIO) -> list[Record]:
    """Every complete record, without its arrays' values; there is at least one."""
    length, start = read_length(stream), HEADER_BYTES
    records: list[Record] = []
    while start < length or not records:
        stream.seek(start)
        size, checksum = _INDEX.unpack(stream.read(_INDEX.size).ljust(_INDEX.size, b"\xff"))
        start += _INDEX.size + size
        if start > length or zlib.crc32(text := stream.read(size)) != checksum:
            raise damaged(f"record {len(records) + 1} does not match its checksum")
        try:
            index = json.loads(text)
            arrays = _placed(index["arrays"], start)
            start = arrays[-1].end
        except (LookupError, TypeError, ValueError, RecursionError):
            raise damaged(f"record {len(records) + 1} is malformed") from None
        records.append(Record(index, arrays))
    if start != length:
        raise damaged("its last record is incomplete")
    return records


def read_columns(stream: BinaryIO, array: Stored, rows: Rows, ranks: Ranks) -> Iterator[np.ndarray]:
    """This rank's rows, a few columns at a time. The checksum is compared after the last of them."""
    pieces = []

    def read(columns: slice) -> np.ndarray:
        block = np.empty((rows.size, columns.stop - columns.start), array.dtype, order="F")
        for number, column in enumerate(block.T, columns.start):
            stream.seek(array.offset(rows.start, number))
            stream.readinto(column.view(np.uint8))  # type: ignore[attr-defined]
        pieces.extend(threads.each(zlib.crc32, block.T))
        return block

    height = rows.largest_share() * array.dtype.itemsize
    for columns in chunks(slice(0, array.shape[1]), max(1, BLOCK_BYTES // max(1, height))):
        yield ranks.all_do(partial(read, columns))
    checksum = _CHECKSUM.pack(whole_checksum(pieces, rows, array.dtype.itemsize))

    def compare() -> None:
        stream.seek(array.end - _CHECKSUM.size)
        if stream.read(_CHECKSUM.size) != checksum:
            raise damaged(f"its array {array.name!r} does not match its checksum")

    ranks.all_do(compare)


def write_record(path: Path, start: int, index: dict[str, object], parts: Sequence[Part], ranks: Ranks) -> int:
    """Hand a record to the operating system, and return its end. It counts once committed.

    The leader alone writes. NFS clients write back whole pages, so two that share one could undo each other's bytes.
    """
    entries = [
        {"name": name, "shape": [int(rows.total) if rows else len(values), values.shape[1]], "dtype": _dtype(values)}
        for name, values, rows in parts
    ]
    text = json.dumps(index | {"arrays": entries}).encode()
    streams = list(map(_pieces, parts))

    def write() -> int:
        with path.open("r+b") as file:
            file.seek(start)
            file.write(_INDEX.pack(len(text), zlib.crc32(text)) + text)
            for pieces in streams:
                checksum = 0
                for piece in pieces:
                    tasks = partial(zlib.crc32, piece, checksum), partial(file.write, piece)
                    checksum, _ = threads.each(operator.call, tasks)
                file.write(_CHECKSUM.pack(checksum))
            return file.tell()

    def take_part() -> int:
        try:
            return write() if ranks.leads else 0
        finally:
            deque(chain(*streams), maxlen=0)  # the others send all their rows, even when the disk is full

    return ranks.gather(ranks.all_do(take_part))[0]


def commit(path: Path, length: int) -> None:
    """Vouch for bytes that are on the disk. The header lies within one sector, so it changes whole or not at all."""
    header = _HEADER.pack(MAGIC, VERSION, length)
    with path.open("r+b") as stream:
        stream.write(header + _CHECKSUM.pack(zlib.crc32(header)))
    flush(path)


def flush(path: Path) -> None:
    with path.open("r+b") as stream:
        os.fsync(stream.fileno())


def damaged(reason: str) -> InputError:
    return InputError(f"is damaged: {reason}")


def _dtype(values: np.ndarray) -> str:
    return DTYPES[np.iscomplexobj(values)]


def _pieces(part: Part) -> Iterator[memoryview]:
    """Collective. On the leader, the bytes of the whole array in the file's order."""
    values, rows = np.asfortranarray(part.values, _dtype(part.values)), part.rows
    blocks: Iterable[np.ndarray] = [values.T]
    if rows and rows.split:
        blocks = chain.from_iterable(
            rows.pieces(column[:, None], BLOCK_BYTES // values.itemsize) for column in values.T
        )
    return (block.ravel().view(np.uint8).data for block in blocks)


def _placed(entries: list[dict[str, Any]], start: int) -> list[Stored]:
    arrays = []
    for entry in entries:
        rows, columns = entry["shape"]
        if entry["dtype"] not in DTYPES or not all(type(size) is int and size >= 0 for size in (rows, columns)):
            raise ValueError(entry)
        arrays.append(Stored(str(entry["name"]), (rows, columns), np.dtype(entry["dtype"]), start))
        start = arrays[-1].end
    return arrays
