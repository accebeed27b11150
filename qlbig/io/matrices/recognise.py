"""The format of a file, told from its content."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath
from typing import NoReturn

from qlbig.errors import InputError
from qlbig.io.hdf5 import is_hdf5, open_stream
from qlbig.io.limits import require_room
from qlbig.io.matrices.boeing import is_boeing, read_boeing
from qlbig.io.matrices.market import is_market, read_market, read_ordinary_market
from qlbig.io.matrices.matlab4 import is_matlab4, read_matlab4
from qlbig.io.matrices.matlab5 import is_matlab5, read_matlab5
from qlbig.io.matrices.matlab73 import read_hdf5
from qlbig.io.matrices.numpy_files import is_npy, read_npy, read_npz
from qlbig.io.matrices.packed import decompress, is_tar, open_zip, tar_members, zip_members
from qlbig.io.matrices.petsc import is_petsc, read_petsc
from qlbig.io.matrices.reading import Reading
from qlbig.io.matrices.table import read_table
from qlbig.io.matrices.variables import Contents, Source, Variable
from qlbig.io.text import decode

# Every signature lies within this many bytes of the start.
HEAD_BYTES = 512
FORMATS = "Matrix Market, Harwell-Boeing, Rutherford-Boeing, MATLAB, NumPy, HDF5, PETSc binary or a text table"
NOTE_ENDINGS = ("", ".txt", ".md", ".pdf", ".html")
REFUSED = {
    rb"\x80[\x02-\x05]": "is a Python pickle, which is never loaded; use numpy.save or scipy.sparse.save_npz",
    rb"\xd0\xcf\x11\xe0": "is a spreadsheet or another office document; export the table as CSV",
    rb"Octave-1-[LB]": "is in Octave's own binary format; save it with `save -v7`",
    rb"MATLAB \d\.\d MAT-file": "is a MATLAB file that is truncated or damaged; copy it again, in binary mode",
    rb"version https://git-lfs": "is a Git LFS pointer, not the data; fetch the file with `git lfs pull`",
    rb"(?i)\s*<(!doctype html|html)": "is a web page, not the data; download the file itself",
}
# The matrices of these files would pass as tables, but as the wrong ones.
OCTAVE_TEXT = re.compile(r"^[#%] name: .*\n[#%] type: ", re.MULTILINE)
PETSC_TEXT = re.compile(r"^(%?(Mat|Vec) Object:|% Size = \d+ \d+)", re.MULTILINE)


@contextmanager
def open_contents(source: Source, reading: Reading, *, in_archive: bool = False) -> Iterator[Contents]:
    """The variables of a source, which can be read until the block ends."""
    # Members are not unpacked again: limits would multiply.
    compressor, source = (None if in_archive else decompress(source)) or ("", source)
    with ExitStack() as stack:
        contents = _contents(source, reading, stack, in_archive)
        if compressor:
            contents.format += f" ({compressor})"
        yield contents


def _contents(source: Source, reading: Reading, stack: ExitStack, in_archive: bool) -> Contents:
    head = source.peek(0, HEAD_BYTES)
    if not head:
        raise InputError("is empty; copy or save it again")
    if is_npy(head):
        return read_npy(source)
    if is_matlab5(head):
        return read_matlab5(source)
    if is_petsc(head):
        return read_petsc(source, reading)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")) and not in_archive:
        archive = stack.enter_context(open_zip(source))
        if all(name.endswith(".npy") for name in archive.namelist()):
            return read_npz(archive, source.stored_size)
        return _archive("zip archive", zip_members(archive, source.stored_size), reading, stack)
    if is_tar(head) and not in_archive:
        return _archive("tar archive", tar_members(source), reading, stack)
    if is_hdf5(source.stream):
        return read_hdf5(stack.enter_context(open_stream(source.stream)), matlab=head.startswith(b"MATLAB"))
    if is_matlab4(head):
        return read_matlab4(source)
    for signature, message in REFUSED.items():
        if re.match(signature, head):
            raise InputError(message)
    return read_ordinary_market(source) or _text(source, reading)


def _text(source: Source, reading: Reading) -> Contents:
    require_room(source.size, source.size, "it")
    try:
        # Letters beyond ASCII stand only in titles and comments, so any code page will do.
        text = decode(source.read(0, source.size), fallback="cp1252")
    except InputError:
        raise InputError(f"is damaged, or in none of the formats that are read: {FORMATS}") from None
    if is_market(text):
        return read_market(text)
    if is_boeing(text):
        return read_boeing(text)
    if OCTAVE_TEXT.search(text, 0, 4 * HEAD_BYTES):
        raise InputError("is in Octave's own text format; save it with `save -v7`")
    if PETSC_TEXT.search(text, 0, 4 * HEAD_BYTES):
        raise InputError("is the output of PETSc's ASCII viewer; save it with the binary viewer")
    return read_table(text, reading)


def _archive(kind: str, sources: dict[str, Source], reading: Reading, stack: ExitStack) -> Contents:
    """Each member is a variable named after its file, as in SuiteSparse's .tar.gz downloads."""
    contents = Contents(kind)
    stems = Counter(PurePosixPath(path).stem for path in sources)
    for path, source in sources.items():
        stem = PurePosixPath(path).stem
        name = stem if stems[stem] == 1 else path
        try:
            inner = stack.enter_context(open_contents(source, reading, in_archive=True))
        except InputError as error:
            # Notes come with many downloads. Any other member may be the matrix that is meant, so it stays a candidate.
            is_note = PurePosixPath(path).suffix.lower() in NOTE_ENDINGS
            refuse = partial(_refuse, f"member {path!r}: {error}")
            contents.add(Variable(name, (), "text" if is_note else "unreadable"), None if is_note else refuse)
            continue
        for variable in inner.variables:
            full_name = f"{name}/{variable.name}".rstrip("/") if len(sources) > 1 else variable.name or name
            contents.add(replace(variable, name=full_name), inner.loaders.get(variable.name))
    return contents


def _refuse(message: str) -> NoReturn:
    raise InputError(message)
