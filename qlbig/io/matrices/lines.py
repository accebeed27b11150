"""A check that every line of a large text is the same few plain numbers, in about the time that it takes to parse them.

All lines are matched at once, as in the Parabix method of Cameron and others. A class of characters is a string of
bits, one for each byte of the text, and so is a set of cursors. Adding a class to the cursors carries each of them to
the end of its run of that class. A cursor that meets a wrong character is lost.
"""

from __future__ import annotations

import threading
from functools import reduce
from itertools import pairwise

import numpy as np

from qlbig.io.matrices.variables import Source
from qlbig.runtime import threads

WORD_BITS = 64
# With smaller pieces the threads wait for the interpreter's lock; larger ones leave the processor's cache.
PIECE_BYTES = 2**21


def count_plain_lines(source: Source, start: int, fields: list[str]) -> int | None:
    """How many lines from `start` on hold just the `fields`, each "index", "integer" or "real".

    None if a line holds anything else but blanks, or the last has no line end.
    """
    cuts, lock = [start], threading.Lock()
    while cuts[-1] + PIECE_BYTES < source.size:
        cuts.append(source.stream.seek(cuts[-1] + PIECE_BYTES) + len(source.stream.readline(PIECE_BYTES)))

    def count(span: tuple[int, int]) -> int | None:
        with lock:
            text = source.peek(span[0], span[1] - span[0])
        return _count(text, fields) if text[-1:] in b"\n" else None

    # Once it has freed so large a block, glibc keeps the pieces' memory. Else page faults would double the time.
    np.empty(min(source.size, 8 * PIECE_BYTES), np.uint8)
    with threads.pool():
        counts = threads.each(count, pairwise([*cuts, source.size]))
    return None if None in counts else sum(filter(None, counts))


def _count(text: bytes, fields: list[str]) -> int | None:
    text += b"\n" * (WORD_BITS - len(text) % WORD_BITS)
    codes = np.frombuffer(text, np.uint8)

    def any_of(characters: bytes) -> np.ndarray:
        found = [_bits(codes == character) for character in characters if character in text]
        return reduce(np.bitwise_or, found) if found else np.zeros(len(text) // WORD_BITS, "<u8")

    digit = _bits(codes - ord("0") < 10)
    end, blank, sign, point, exponent = map(any_of, (b"\n", b" \t\r", b"-+", b".", b"eE"))
    starts = _next(end)
    starts[0] |= np.uint64(1)
    first = at = _skip(starts, blank)
    for index, field in enumerate(fields):
        at = _skip(at & blank, blank) if index else at
        at = at if field == "index" else _optional(at, sign)
        if field == "real":
            at = _skip(_optional(_skip(at & (digit | point), digit), point), digit)
            at = at & ~exponent | _skip(_optional(_next(at & exponent), sign) & digit, digit)
        else:
            at = _skip(at & digit, digit)
    matched = _skip(at, blank) & end
    return int(np.bitwise_count(matched).sum()) if np.array_equal(matched | first & end, end) else None


def _bits(mask: np.ndarray) -> np.ndarray:
    return np.packbits(mask, bitorder="little").view("<u8")


def _next(cursors: np.ndarray) -> np.ndarray:
    moved = cursors << 1
    moved[1:] |= cursors[:-1] >> (WORD_BITS - 1)
    return moved


def _optional(cursors: np.ndarray, characters: np.ndarray) -> np.ndarray:
    moving = cursors & characters
    return cursors ^ moving | _next(moving)


def _skip(cursors: np.ndarray, characters: np.ndarray) -> np.ndarray:
    """A carry crosses only one boundary between words, so a run of more than 64 may lose its cursor."""
    total = cursors + characters
    total[1:] += total[:-1] < characters[:-1]
    return total & ~characters
