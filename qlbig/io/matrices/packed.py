"""Compressed files and archives, unpacked in memory and within a limit. Nothing is written to disk."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import PurePosixPath
from typing import IO, Any

from qlbig.errors import InputError
from qlbig.io.limits import allowance, reading, require_room
from qlbig.io.matrices.variables import MAX_VARIABLES, Source

COMPRESSORS: dict[bytes, tuple[str, Callable[..., Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"\xfd7zXZ\x00": ("xz", lzma.open),
    **{b"BZh%d1AY&SY" % level: ("bzip2", bz2.open) for level in range(1, 10)},
}
# Less than for a binary array, because parsing text takes many times its size.
FREE_UNPACKED_BYTES = 2**23
PIECE_BYTES = 2**20
UNPACKING_ERRORS = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError)


def decompress(source: Source) -> tuple[str, Source] | None:
    """The compressor's name and the content, if the source is compressed."""
    head = source.peek(0, 16)
    for signature, (kind, opener) in COMPRESSORS.items():
        if head.startswith(signature):
            source.stream.seek(0)
            with reading(kind, *UNPACKING_ERRORS), opener(source.stream) as stream:
                return kind, _drain([stream], source.stored_size)[0]
    return None


@contextmanager
def open_zip(source: Source) -> Iterator[zipfile.ZipFile]:
    with reading("zip or .npz", *UNPACKING_ERRORS), zipfile.ZipFile(source.stream) as archive:
        # zipfile bounds the output of no other method.
        if any(item.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for item in archive.infolist()):
            raise InputError("is a zip archive with an unusual compression method; unpack it first")
        yield archive


def zip_members(archive: zipfile.ZipFile, stored_size: int) -> dict[str, Source]:
    if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
        raise InputError("is a spreadsheet or another office document; export the table as CSV")
    items = [item for item in archive.infolist() if _is_data(item.filename)]
    sources = _drain((archive.open(item) for item in items), stored_size)
    return {item.filename: source for item, source in zip(items, sources, strict=True)}


def is_tar(head: bytes) -> bool:
    return head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]


def tar_members(source: Source) -> dict[str, Source]:
    source.stream.seek(0)
    with reading("tar", *UNPACKING_ERRORS), tarfile.open(fileobj=source.stream, mode="r:") as archive:
        items = [item for item in islice(archive, MAX_VARIABLES) if item.isfile() and _is_data(item.name)]
        # tarfile takes a cut or damaged header for the end of the archive.
        if source.peek(archive.offset, tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise tarfile.ReadError("its end mark is missing")
        sources = _drain(filter(None, map(archive.extractfile, items)), source.stored_size)
        return {item.name: source for item, source in zip(items, sources, strict=True)}


def _is_data(name: str) -> bool:
    """Not a folder, nor one of the hidden files that macOS adds."""
    return not name.endswith("/") and not PurePosixPath(name).name.startswith(".")


def _drain(streams: Iterable[IO[bytes]], stored_size: int) -> list[Source]:
    limit, total, sources = allowance(stored_size, FREE_UNPACKED_BYTES), 0, []
    for stream in streams:
        content = io.BytesIO()
        while piece := stream.read(PIECE_BYTES):
            total += content.write(piece)
            if total > limit:
                raise InputError(
                    f"unpacks to more than {limit:,} bytes, too many for a file of {stored_size:,} bytes; "
                    "if the file is sound, unpack it first"
                )
            require_room(total, stored_size, "its content")
        sources.append(Source(content, content.tell(), stored_size))
    return sources
