"""Text tables: rows of numbers between commas, semicolons, tabs or spaces, under an optional title and header."""

from __future__ import annotations

import re
from contextlib import suppress
from functools import partial

import numpy as np

from qlbig.errors import InputError
from qlbig.io.matrices.cells import is_number, parse_cells
from qlbig.io.matrices.delimiters import find_delimiter, split
from qlbig.io.matrices.ending import require_whole_ending
from qlbig.io.matrices.labels import has_row_labels, is_overflowed_row, is_word, require_titles
from qlbig.io.matrices.layouts import Numbers, meaning_of
from qlbig.io.matrices.reading import Reading
from qlbig.io.matrices.variables import Contents

COMMENT = re.compile(
    # A spreadsheet's error values, such as #N/A, #DIV/0! and ###, are cells and not comments.
    r"(?:^|(?<=[ \t]))(?:#(?!N/A\b|NV\b|[A-Z/0]{3,8}[!?]|#{2,}[,;\t])|//).*|^[ \t]*(?:[%!]|```).*",
    re.MULTILINE,
)
SEPARATORS = ' \t,;|"\u00a0'
DECLARED_DELIMITER = re.compile(r'"?sep=([,;\t|])"?\n', re.IGNORECASE)
# The layout is judged from this many lines at each end. A line between them that departs from it is an error.
SAMPLE_LINES = 500
# A longer run of lines without a row of numbers is prose, not a title.
MAX_TITLE_LINES = 100
# Whether a line is a row of numbers is judged from this many characters.
JUDGED_CHARACTERS = 2000


def read_table(text: str, reading: Reading) -> Contents:
    declared = DECLARED_DELIMITER.match(text)
    text = text.replace("−", "-").replace("\ufeff", "")
    if any(mark in text for mark in "#%/!`"):
        text = COMMENT.sub("", text)
    all_lines = text.split("\n")
    # Alone on a line, "" is how a table of one column marks a missing value.
    numbers = [number for number, line in enumerate(all_lines, 1) if line.strip().strip(SEPARATORS) or line == '""']
    numbers = numbers[bool(declared) :]
    lines = [all_lines[number - 1] for number in numbers]
    start = _first_row(lines)
    parse = partial(_parse, text, declared[1] if declared else None, reading)
    sizes, rest = _sizes(lines[start : start + 2], len(lines) - start - 1, reading), None
    if sizes:
        with suppress(InputError):
            rest = parse(lines[start + 1 :], numbers[start + 1 :], 0)
    try:
        whole: Numbers | InputError = parse(lines, numbers, start)
    except InputError as error:
        # Only a first line of another length than the rows excuses a fault.
        if rest is None or len(sizes) == rest.values.shape[1]:
            raise
        whole = error
    return Contents.single("text table", meaning_of(whole, sizes, rest, reading).matrix(reading))


def _sizes(lines: list[str], following: int, reading: Reading) -> list[int]:
    """The numbers of the first line, if they may be sizes."""
    words = _words(lines[0])
    if len(lines) < 2 or len(words) > 3 or not all(re.fullmatch("[0-9]{1,15}", word) for word in words):
        return []
    sizes = list(map(int, words))
    return sizes if reading.layout != "dense" and (following in sizes or len(words) != len(_words(lines[1]))) else []


def _parse(
    text: str, declared: str | None, reading: Reading, lines: list[str], numbers: list[int], start: int
) -> Numbers:
    """`lines` of the `text`, with their `numbers`, of which the first `start` are titles."""
    body = lines[start:]
    sample = body if len(body) <= 2 * SAMPLE_LINES else body[:SAMPLE_LINES] + body[-SAMPLE_LINES:]
    delimiter = declared or find_delimiter(sample, lines[start - 1] if start else "")

    titles = [split(line, delimiter) for line in lines[:start]]
    rows = [split(line, delimiter) for line in sample]
    header = titles[-1] if titles else []
    # An empty column under a name has lost its values; one without a name is a margin.
    named = [header] if len(header) == len(rows[0]) and sum(map(bool, header)) > 1 else []
    first, last = _filled_columns(rows + named)
    rows = [row[first:last] for row in rows]
    labelled = has_row_labels(header[first:], rows)
    overflowed = [
        is_overflowed_row(line, cells[first + labelled : last], body[0], last - first - labelled)
        for line, cells in zip(lines, titles, strict=False)
    ]
    if overflowed and overflowed[-1]:
        _doubt_overflow(
            f"line {numbers[start - 1]}, {lines[start - 1].strip()[:40]!r},", all(overflowed), len(body), reading
        )
    require_titles(titles, numbers, last, labelled)

    values = _plain_values(body, sample, delimiter) if len(body) > len(sample) and not labelled else None
    if values is None:
        values = _values([split(line, delimiter) for line in body], named, numbers[start:], delimiter, labelled)
    require_whole_ending(text, delimiter=delimiter)
    return Numbers(values, rows[:SAMPLE_LINES], header[first:last], labelled)


def _doubt_overflow(line: str, untitled: bool, height: int, reading: Reading) -> None:
    """Under a title, a line of stars may also be a rule."""
    if reading.layout or reading.rows == height:
        return
    doubt = f"{line} seems to be a row whose numbers overflowed their fields"
    advice = "write the file with a wider format or, if the line is a rule, begin it with #"
    if untitled or reading.rows == height + 1:
        raise InputError(f"{doubt}; {advice}")
    reading.warn(f"{doubt}, and is passed over; {advice}")


def _first_row(lines: list[str]) -> int:
    """Where the titles end. `require_titles` then checks that no faulty row is among them."""
    words = [_words(line) for line in lines[: MAX_TITLE_LINES + 1]]
    for index, line in enumerate(words):
        if _is_numbers(line):
            # pandas numbers the columns after an empty corner.
            corners = [bool(re.match(r'(""| *)[,;\t]', each)) for each in lines[index : index + 2]]
            return index + (corners == [True, False] and line == [str(column) for column in range(len(line))])
    if len(lines) > len(words) and _is_numbers(_words(lines[-1])):
        raise InputError(
            f"has more than {MAX_TITLE_LINES} lines of text above its numbers, the limit for titles; "
            "remove them, or begin them with #"
        )
    # Every row has a label, or a fault. The rows are the last lines that end in a number.
    index = len(words)
    while index and (line := words[index - 1]) and not is_word(line[-1]):
        index -= 1
    if index < len(words):
        # A title may end in a number too, but it lacks the delimiters of the row below.
        delimited = [bool(re.search(r"[,;\t]", line)) for line in lines[index : index + 2]]
        return index + (delimited == [False, True])
    for index, line in enumerate(words):
        if line and is_number(line[0]):
            return index
    raise InputError("has no rows of numbers, and is in no other format that is read; check that it is the right file")


def _is_numbers(words: list[str]) -> bool:
    return bool(words) and all(is_number(word) or word in ("+", "-") for word in words) and is_number(words[-1])


def _words(line: str) -> list[str]:
    words = [word for word in re.split(f"[{SEPARATORS}]+", line[:JUDGED_CHARACTERS]) if word]
    return words[:-1] if len(line) > JUDGED_CHARACTERS else words


def _filled_columns(rows: list[list[str]]) -> tuple[int, int]:
    """The range of columns without the empty ones at either side."""
    filled = {column for row in rows for column, cell in enumerate(row) if cell} or {0}
    return min(filled), max(filled) + 1


def _plain_values(body: list[str], sample: list[str], delimiter: str | None) -> np.ndarray | None:
    """NumPy's faster parse, where the sample leaves no doubt about the decimal mark."""
    text = "\n".join(sample)
    if delimiter not in (",", None) and re.search(r",[0-9]{4}", text) and not any("." in line for line in body):
        body = [line.replace(",", ".") for line in body]
    elif delimiter == ";" and not re.search(r"\.[0-9]{4}", text) and any("." in line for line in body):
        return None
    try:
        return np.loadtxt(body, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None


def _values(
    rows: list[list[str]], named: list[list[str]], numbers: list[int], delimiter: str | None, labelled: bool
) -> np.ndarray:
    first, last = _filled_columns(rows + named)
    first += labelled
    for number, row in zip(numbers, rows, strict=True):
        if len(row) < last:
            widest = next(other for other, cells in zip(numbers, rows, strict=True) if len(cells) >= last)
            raise InputError(
                f"line {number} has {len(row)} cells, but line {widest} has {last}; every row needs the same number. "
                "Complete the row or, if the line is a comment, begin it with #"
            )
    width = last - first
    cells = [cell for row in rows for cell in row[first:last]]

    def place(index: int) -> str:
        return f"line {numbers[index // width]}, column {first + index % width + 1}"

    return parse_cells(cells, place, points_may_group=delimiter == ";").reshape(len(rows), width)
