"""What in a text table is not the matrix: titles, headers, row labels and counters."""

from __future__ import annotations

import re

import numpy as np

from qlbig.errors import InputError
from qlbig.io.matrices.cells import is_number

MISSING = {"na", "n/a", "#n/a", "#nv", "<na>", "null", "none", "missing", "true", "false", "-", "--", "?", "."}
INDEX_NAMES = {"index", "idx", "id", "row", "no", "no.", "nr", "nr.", "unnamed: 0"}
POSITION_NAMES = (("i", "j"), ("row", "col"), ("row", "column"), ("rows", "cols"))
# A shorter run of 1, 2, 3 is as likely to be data as a counter.
COUNTER_LENGTH = 3
NUMBER_LIKE = re.compile(r"[-+–.,(\[{$€£'=<>~ ]*\d|#[A-Z/0]+[!?]|#+$")
# Fortran fills a field with stars if the number does not fit, and other programs spell NaN in ways of their own.
OVERFLOW = re.compile(r"[-+.\dED]*\*\*[-+.\dED*]*|[-+]?(?:nan\(\w+\)|nan[qs]|∞)", re.IGNORECASE)
# A longer run of stars is no single field.
WIDEST_FIELD = 30


def is_word(cell: str) -> bool:
    """Whether a cell is a name, and not a number that is mistyped or missing."""
    return bool(cell) and not (cell.lower() in MISSING or NUMBER_LIKE.match(cell) or is_number(cell))


def has_row_labels(header: list[str], rows: list[list[str]]) -> bool:
    """Whether the first column is clearly no part of the matrix."""
    if min(map(len, rows)) < 2:
        return False
    column = [row[0] for row in rows]
    if all(is_word(cell) and not OVERFLOW.fullmatch(cell) for cell in column):
        return len(rows) > 1 or len(header) >= len(rows[0]) - 1
    if len(header) < len(rows[0]) or not all(header[1 : len(rows[0])]):
        return False
    if not header[0]:
        return all(re.fullmatch("[0-9]+", cell) for cell in column) and len(set(column)) == len(column)
    return header[0].lower() in INDEX_NAMES and not position_columns(header) and _counts(column[:100])


def require_titles(titles: list[list[str]], numbers: list[int], width: int, labelled: bool) -> None:
    """The lines above the first row of numbers must not be rows with a fault, which would be lost."""
    for index in reversed(range(len(titles))):
        number, cells = numbers[index], titles[index]
        filled = [cell for cell in cells if cell]
        if not filled:
            raise InputError(f"line {number} is an empty cell; write 0 for a zero")
        if all(map(is_word, filled)) or (labelled and not cells[0]):
            return
        under_header = index and len(titles[index - 1]) == width and all(map(is_word, titles[index - 1]))
        if not _is_title(filled, len(cells), width) or (under_header and is_number(filled[-1])):
            faulty = next((cell for cell in filled if not is_number(cell)), filled[0])
            raise InputError(
                f"line {number} may be a header or a row of the matrix, as {faulty[:40]!r} is not a number; "
                "correct it or, if the line is a header, begin it with #"
            )


def is_overflowed_row(line: str, cells: list[str], below: str, width: int) -> bool:
    """Whether a line of marks, perhaps among numbers, has the `width` cells or the length of the row below it."""
    marks = [cell for cell in cells if OVERFLOW.fullmatch(cell)]
    if not marks or not all(cell in marks or is_number(cell) for cell in cells):
        return False
    return (len(cells) == width and max(map(len, marks)) <= WIDEST_FIELD) or len(line.rstrip()) == len(below.rstrip())


def require_no_counters(rows: list[list[str]], values: np.ndarray, header: list[str]) -> None:
    """Refuse a table whose first row or columns seem to be indices. `rows` are the first rows, as written."""
    height, width = values.shape
    top, left = rows[0], [row[0] for row in rows]
    below = [cell for row in rows[1:] for cell in row]
    beside = [cell for row in rows for cell in row[1:]]
    if not header and top[0] == "0" and _counts(top) and (_all_decimal(below) or _stands_apart(values)):
        raise InputError(
            f"its first row, {', '.join(top[:4])}{', …' * (width > 4)}, may be column numbers, as pandas writes them; "
            "remove the row or, if it is data, write its 0 as 0.0"
        )
    unnamed = len(header) == width - 1 and (width > 2 or _all_decimal(beside))
    if width > 1 and height >= COUNTER_LENGTH and _counts(left) and (unnamed or _all_decimal(beside)):
        raise InputError(
            f"its first column, {', '.join(left[:3])}, …, may be row numbers; remove the column or, if it is data, "
            f"write its {left[0]} as {left[0]}.0"
        )


def _is_title(filled: list[str], length: int, width: int) -> bool:
    """Whether a line of `length` cells, of which some are not words, is too unlike the rows to be one."""
    if len(filled) == 1 and width > 1:
        return bool(re.search(r"[^\W\d]{3}|^[0-9]+[-/.][0-9]+[-/.][0-9]+", filled[0]))
    signs = [is_word(filled[0]), sum(map(is_word, filled)) > len(filled) / 2, length != width]
    return sum(signs) >= 2


def position_columns(header: list[str]) -> list[int]:
    """The columns that a header names as the row and the column of an entry, if it names both."""
    names = [cell.lower() for cell in header]
    return next(([names.index(name) for name in pair] for pair in POSITION_NAMES if set(pair) <= set(names)), [])


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(base + index) for index in range(len(cells))] for base in (0, 1))


def _all_decimal(cells: list[str]) -> bool:
    return bool(cells) and not any(cell.lstrip("+-").isdigit() for cell in cells)


def _stands_apart(values: np.ndarray) -> bool:
    """Whether a long run 0, 1, 2, … heads a table that is not square with it and does not go on counting."""
    height, width = values.shape
    return height > 1 and COUNTER_LENGTH <= width != height and values[1, 0] != width
