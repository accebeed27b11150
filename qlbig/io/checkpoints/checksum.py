"""The CRC-32 of an array stored by columns, from ranks that each see only their own rows.

A CRC is linear: that of a whole is the exclusive or of its pieces', each multiplied by x^(the bits that follow it)
modulo the generator polynomial. Python's zlib module does not offer that step.
"""

import functools
import operator
from collections.abc import Sequence

from qlbig.runtime.rows import Rows

# Polynomials are stored reflected, as zlib does: the top bit is the constant term.
GENERATOR = 0xEDB88320
ONE = 1 << 31


def whole_checksum(pieces: Sequence[int], rows: Rows, itemsize: int) -> int:
    """`pieces` are the CRCs of this rank's rows of each column."""
    column, own = _shift(rows.total * itemsize), 0
    for piece in pieces:
        own = _product(own, column) ^ piece
    return functools.reduce(operator.xor, rows.gather(_product(own, _shift((rows.total - rows.stop) * itemsize))))


@functools.lru_cache(maxsize=64)
def _shift(length: int) -> int:
    """x^(8 · length), by squaring."""
    result, power = ONE, ONE >> 8
    while length:
        if length & 1:
            result = _product(result, power)
        power, length = _product(power, power), length >> 1
    return result


def _product(first: int, second: int) -> int:
    result = 0
    for degree in range(32):
        if first & (ONE >> degree):
            result ^= second
        second = (second >> 1) ^ (GENERATOR if second & 1 else 0)
    return result
