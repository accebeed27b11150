"""HDF5 files read as data: nothing leads out of the file, and nothing is allocated that its size cannot justify.

Reach members with `member` and `members`: `file[name]` would follow links. Write text with a fixed length, as
`np.bytes_`: for a text of varying length the library allocates up to 4 GiB on the file's word, so none is read.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from typing import Any, BinaryIO, cast

import h5py
import numpy as np

from qlbig.errors import InputError
from qlbig.io.limits import naming, reading, require_room
from qlbig.io.text import open_file

SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Any other filter would make the library search for a plug-in and run it.
BUILT_IN_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32, h5py.h5z.FILTER_LZF}
HEAP_SIGNATURE = b"GCOL\x01\0\0\0"
# A heap and each object in it begin with eight bytes and a size of eight more.
HEAP_HEADER_BYTES = 16


class HeapGuard:
    """A stream that checks each global heap as the library reads it: on a damaged one it would loop for ever."""

    def __init__(self, stream: BinaryIO) -> None:
        self.stream = stream
        self.read, self.seek, self.tell = stream.read, stream.seek, stream.tell

    def readinto(self, buffer: memoryview) -> int:
        start = self.tell()
        count = cast(BufferedIOBase, self.stream).readinto(buffer)
        if bytes(buffer[: len(HEAP_SIGNATURE)]) == HEAP_SIGNATURE:
            self._check_heap(start)
            self.seek(start + count)
        return count

    def _check_heap(self, start: int) -> None:
        end, position = start + self._header(start)[1], start + HEAP_HEADER_BYTES
        while position + HEAP_HEADER_BYTES <= end:
            index, size = self._header(position)
            # Object 0 is the free space, and its size includes its header.
            step = HEAP_HEADER_BYTES + size + -size % 8 if index else size
            position += step
            if step < HEAP_HEADER_BYTES or position > end:
                raise OSError("a global heap is inconsistent")

    def _header(self, position: int) -> tuple[int, int]:
        self.seek(position)
        header = self.read(HEAP_HEADER_BYTES)
        return int.from_bytes(header[:2], "little"), int.from_bytes(header[8:], "little")


def is_hdf5(stream: BinaryIO) -> bool:
    """The signature is at 0 or, after a user block such as MATLAB's, at 512, 1024, 2048 and so on."""
    size, offset = stream.seek(0, os.SEEK_END), 0
    while offset < size:
        stream.seek(offset)
        if stream.read(len(SIGNATURE)) == SIGNATURE:
            return True
        offset = max(512, 2 * offset)
    return False


@contextmanager
def open_hdf5(path: str | os.PathLike[str]) -> Iterator[h5py.File]:
    """Open a file for reading. A failure inside the block leaves it as an InputError that begins with the path."""
    with open_file(path) as stream, naming(path), open_stream(stream) as file:
        yield file


@contextmanager
def open_stream(stream: BinaryIO) -> Iterator[h5py.File]:
    if not is_hdf5(stream):
        raise InputError("is not an HDF5 file")
    with reading("HDF5"), h5py.File(HeapGuard(stream), "r") as file:
        yield file


def members(group: h5py.Group) -> list[str]:
    """The names in a group, links among them; no link is followed."""
    return [name.decode() for name in group.id]


def member(group: h5py.Group, name: str) -> h5py.Group | h5py.Dataset:
    """The group or dataset at `name`, which may hold slashes, reached through hard links alone."""
    node = group
    for part in name.strip("/").split("/"):
        if not isinstance(node, h5py.Group) or not node.id.links.exists(part.encode()):
            raise InputError(f"has no member {name!r}")
        if not is_stored(node, part):
            raise InputError(f"{name!r} is a link, and links are not followed; store the data in the file itself")
        node = node[part]
    if isinstance(node, h5py.Dataset) and (node.is_virtual or node.external):
        raise InputError(f"{name!r} keeps its data in other files, which are not read; store it in the file itself")
    return node


def is_stored(group: h5py.Group, name: str) -> bool:
    return bool(group.id.links.get_info(name.encode()).type == h5py.h5l.TYPE_HARD)


def read_array(group: h5py.Group, name: str) -> np.ndarray:
    """The whole dataset at `name`, in its stored type."""
    return read_dataset(member(group, name))


def read_dataset(dataset: h5py.Dataset) -> np.ndarray:
    """The whole of a dataset that `member` returned."""
    what = repr(dataset.name)
    if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
        raise InputError(f"{what} is not an array")
    if dataset.dtype.hasobject:
        raise InputError(f"{what} holds references or items of varying length, not numbers")
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]
    if not BUILT_IN_FILTERS.issuperset(filters) or len(set(filters)) < len(filters):
        raise InputError(f"{what} is compressed with a filter that is not read; save it with gzip or uncompressed")
    items = max(math.prod(dataset.shape), math.prod(dataset.chunks or ()))
    require_room(items * max(dataset.dtype.itemsize, 8), dataset.file.id.get_filesize(), what)
    if not _is_written(dataset):
        raise InputError(f"{what} was declared but not all written; save the file again")
    return np.asarray(dataset[()])


def _is_written(dataset: h5py.Dataset) -> bool:
    """The library would put zeros in the place of data that is missing."""
    if not math.prod(dataset.shape):
        return True
    if dataset.chunks is None:
        return bool(dataset.id.get_storage_size())
    chunks = math.prod(-(-length // chunk) for length, chunk in zip(dataset.shape, dataset.chunks, strict=True))
    return bool(dataset.id.get_num_chunks() >= chunks)


def read_attribute(node: h5py.HLObject, name: str, default: object = None) -> Any:
    """An attribute as text, a Python number or an array; `default` where there is none, or its length varies."""
    if name not in node.attrs:
        return default
    attribute = node.attrs.get_id(name)
    if attribute.shape is None or attribute.dtype.hasobject:
        return default
    value = node.attrs[name]
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value.item() if isinstance(value, np.generic) else value
