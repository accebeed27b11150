"""Matrix Market files.

SciPy reads the ordinary ones. It ends a number at the first character that it does not expect, so that "1,5" and
"1.0D+03" are 1, and it can crash on a file without a final line end. So a file's lines are checked first, and any other
file goes through NumPy's slower parser.
"""

from __future__ import annotations

import io
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from qlbig.errors import InputError
from qlbig.io.matrices.assemble import SYMMETRIES, canonical, from_triplets, mirror, require_shape
from qlbig.io.matrices.ending import require_whole_ending
from qlbig.io.matrices.lines import count_plain_lines
from qlbig.io.matrices.variables import Contents, Source, join_complex
from qlbig.runtime import threads

BANNER = re.compile(r"^[ \t]*%{1,2}[ \t]*MatrixMarket[ \t]+(?=(?:matrix|vector)\b)(.*)", re.IGNORECASE | re.MULTILINE)
DATA_LINE = re.compile(r"^[^\S\n]*[^%\s].*", re.MULTILINE)
NUMBERS_PER_VALUE = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
NUMBER = re.compile(r"[-+]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[ed][-+]?[0-9]+)?|inf|infinity|nan)", re.IGNORECASE)
# Nobody types more entries than this, so a longer file is expected to end as programs end it.
TYPED_ENTRIES = 50
# The banner is looked for this far into a file.
BANNER_REACH = 2**16
# Enough of the end of a file to judge its last number.
TAIL_CHARACTERS = 2**16


@dataclass(frozen=True)
class Header:
    """`count` entries follow from offset `start`, each with so many `indices`. A vector has one of the two `axes`."""

    axes: int
    indices: int
    field: str
    symmetry: str
    shape: tuple[int, int]
    count: int
    start: int


def is_market(text: str) -> bool:
    return bool(BANNER.search(text, 0, BANNER_REACH)) or "%%matrixmarket" in text[:BANNER_REACH].lower()


def read_ordinary_market(source: Source) -> Contents | None:
    """None unless the file is one that SciPy reads rightly."""
    head = source.peek(0, BANNER_REACH)
    if not head.startswith(b"%%MatrixMarket"):
        return None
    # SciPy's own refusals, such as that of a leading plus sign, are left to the other parser too.
    with suppress(ValueError, OverflowError):
        header = _header(head.decode("latin-1"))
        require_shape(header.shape, header.count)
        shaped = header.axes == 2 and (header.symmetry == "general" or header.shape[0] == header.shape[1])
        value = "integer" if header.field == "integer" else "real"
        fields = ["index"] * header.indices + [value] * NUMBERS_PER_VALUE[header.field]
        known = header.count and header.field != "unsigned-integer" and head.startswith(b"\n", header.start)
        if shaped and known and count_plain_lines(source, header.start + 1, fields) == header.count:
            return _read_by_scipy(source, header)
    return None


def read_market(text: str) -> Contents:
    text = text.replace("\u00a0", " ").replace("−", "-")
    header = _header(text)
    shape, count, indices, field = header.shape, header.count, header.indices, header.field
    table = _table(text, header.start, indices + NUMBERS_PER_VALUE[field])
    if len(table) != count:
        cause = "is truncated" if len(table) < count else "has too many entries"
        raise InputError(
            f"{cause}: its header calls for {count:,} entries, but it has {len(table):,}; "
            "copy the file again, or correct the line of sizes"
        )
    require_shape(shape, count)
    require_whole_ending(text[max(header.start, len(text) - TAIL_CHARACTERS) :], printed=count > TYPED_ENTRIES)
    values = np.ones(count) if field == "pattern" else table[:, indices]
    if field == "complex":
        values = join_complex(values, table[:, -1])
    if not indices:
        matrix = _dense(shape, values, header.symmetry)
        return Contents.single("Matrix Market", matrix[:, 0] if header.axes == 1 else matrix)
    stored = from_triplets(shape, table[:, 0], table[:, 1] if indices == 2 else np.ones(count), values, base=1)
    if field == "pattern":
        stored.data[:] = 1
    return Contents.single("Matrix Market", mirror(stored, header.symmetry))


def _read_by_scipy(source: Source, header: Header) -> Contents | None:
    from scipy.io import mminfo, mmread  # slow to load

    # This also loads the parser, which would start a thread for each of the machine's cores.
    if mminfo(io.BytesIO(source.peek(0, header.start + 1)))[:2] != header.shape:
        return None
    # By its name a file is read faster, but SciPy would take an ending for a compressor.
    name = str(getattr(source.stream, "name", ""))
    by_name = name and name.isascii() and not name.endswith((".gz", ".bz2"))
    source.stream.seek(0)
    with threads.confined("scipy"):
        entries = mmread(name if by_name else source.stream, spmatrix=False)
    entries = entries if entries.dtype.kind in "fc" else entries.astype(np.float64)
    matrix = canonical(entries) if header.indices else entries
    # SciPy sums a position that is stored in both triangles, and leaves a diagonal that contradicts the symmetry.
    sums_rightly = not header.indices or (header.symmetry == "general" and header.field != "pattern")
    if not sums_rightly and matrix.nnz != np.count_nonzero(entries.data):
        return None
    if header.symmetry in ("skew-symmetric", "hermitian"):
        diagonal = matrix.diagonal()
        if (diagonal.imag if header.symmetry == "hermitian" else diagonal).any():
            return None
    return Contents.single("Matrix Market", matrix)


def _header(text: str) -> Header:
    banner = BANNER.search(text, 0, BANNER_REACH)
    words = banner[1].lower().split() if banner else []
    if len(words) == 3:
        words.append("general")
    if (
        banner is None
        or len(words) != 4
        or words[1] not in ("coordinate", "array")
        or words[2] not in NUMBERS_PER_VALUE
        or words[3] not in SYMMETRIES
        or words[1:3] == ["array", "pattern"]
    ):
        raise InputError(
            "has a faulty first line; it must be '%%MatrixMarket matrix', then coordinate or array, then real, "
            f"integer, complex or (for coordinate) pattern, then one of {', '.join(SYMMETRIES)}"
        )
    noun, layout, field, symmetry = words
    axes = 1 if noun == "vector" else 2
    sparse = layout == "coordinate"
    sizes, start = _sizes(text, banner.end(), ["rows", "columns"][:axes] + ["entries"] * sparse)
    shape = (sizes[0], sizes[1] if axes == 2 else 1)
    count = sizes[-1] if sparse else _dense_count(shape, symmetry)
    return Header(axes, axes if sparse else 0, field, symmetry, shape, count, start)


def _sizes(text: str, start: int, names: list[str]) -> tuple[list[int], int]:
    line = DATA_LINE.search(text, start)
    words = line[0].partition("%")[0].split() if line else []
    if line is None or len(words) != len(names) or not all(re.fullmatch("[0-9]{1,18}", word) for word in words):
        found = f"not {line[0].strip()[:60]!r}" if line else "but the file ends before it"
        raise InputError(f"the first line after the comments must count the {', '.join(names)}, {found}")
    return [int(word) for word in words], line.end()


def _dense_count(shape: tuple[int, int], symmetry: str) -> int:
    rows, columns = shape
    if symmetry == "general":
        return rows * columns
    if rows != columns:
        raise InputError(f"is declared {symmetry} but is {rows} × {columns}; correct the header")
    return rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2


def _table(text: str, start: int, width: int) -> np.ndarray:
    if not DATA_LINE.search(text, start):
        return np.empty((0, width))
    body = text[start:].replace("D", "e").replace("d", "e").encode()
    try:
        table = np.loadtxt(io.BytesIO(body), comments="%", ndmin=2, encoding="utf-8")
    except ValueError:
        table = None
    if table is None or table.shape[1] != width:
        raise InputError(_first_fault(text, start, width))
    return table


def _first_fault(text: str, start: int, width: int) -> str:
    blank = r"[^\S\n]"
    entry = rf"{NUMBER.pattern}(?:{blank}++{NUMBER.pattern}){{{width - 1}}}"
    faulty_line = re.compile(rf"^(?!{blank}*+(?:{entry})?{blank}*+(?:%|$)).*", re.IGNORECASE | re.MULTILINE)
    line = faulty_line.search(text, start)
    if line is None:
        return "has entries that are not numbers separated by spaces"
    words = line[0].partition("%")[0].split()
    place = "line {}".format(text.count("\n", 0, line.start()) + 1)
    if line.end() == len(text) and len(words) <= width:
        return f"seems truncated: {place}, the last, is {line[0][:80]!r}; copy the file again"
    for word in words:
        if not NUMBER.fullmatch(word):
            return f"{place}: {word[:40]!r} is not a number; write numbers as 1234.5 or 1.2e3, separated by spaces"
    return f"{place} has {len(words)} numbers, but the first line calls for {width}; correct one of the two"


def _dense(shape: tuple[int, int], values: np.ndarray, symmetry: str) -> np.ndarray:
    if symmetry == "general":
        return values.reshape(shape, order="F")
    # The lower triangle by columns is the upper one by rows, transposed.
    columns, rows = np.triu_indices(shape[0], k=int(symmetry == "skew-symmetric"))
    return mirror(from_triplets(shape, rows, columns, values), symmetry).toarray()
