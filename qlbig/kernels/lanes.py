"""Blocks whose columns lie side by side, so that a row fills one vector register and a pass over a matrix serves all.

A loop sees such a block as a list of vectors, on which arithmetic goes lane by lane and widens as NumPy's does. The
functions below say what it may do with them; `simd.py` gives the machine code for each.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from qlbig.runtime import recycling

Lanes = np.ndarray
"""Rows by lanes, in C order. Numbers that differ from lane to lane are such a block of one row."""

Row = Any
"""A row's number. Loops take it unsigned, which spares them a test for negative indices."""

Vector = Any
"""One row of such a block."""

# Eight real or four complex numbers in double precision fill a cache line, and the widest registers.
LINE_BYTES = 64
# A loop that takes columns one after another does so for this many rows at a time, which stay in the cache.
TILE = np.uint64(512)


class ArrayKind(NamedTuple):
    """What compiled code depends on in an array. `lanes` is 0 unless the loop takes it as `Lanes`."""

    dtype: np.dtype
    dimensions: int
    contiguous: bool
    lanes: int


def lane_count(dtype: DTypeLike) -> int:
    return LINE_BYTES // np.result_type(dtype, float).itemsize


def new_lanes(rows: int, width: int, dtype: DTypeLike) -> Lanes:
    """Not yet filled. No row straddles two cache lines."""
    return recycling.empty((rows, width), dtype, "C")


def lane_dots(x: Lanes, y: Lanes) -> np.ndarray:
    """xᴴ y for each lane, in double precision, for the formulas."""
    return np.einsum("il,il->l", x.conj(), y, dtype=np.result_type(x, y, float))


def row(block: Lanes, index: int) -> Vector:
    return block[index]


def store(block: Lanes, index: int, vector: Vector) -> None:
    """Rounds to the block's precision."""
    block[index] = vector


def zeros_for(values: np.ndarray, block: Lanes) -> Vector:
    """The start of a sum of products of these values and the block's rows."""
    return np.zeros(block.shape[1], np.result_type(values, block))


def prefetch(block: Lanes, index: int) -> None:
    """Says that this row will soon be read."""


def conj(vector: Vector) -> Vector:
    return vector.conj()
