"""Moving columns into lanes and back, and the vector updates of an iteration, on the rows from `first` up to `last`."""

from __future__ import annotations

import numpy as np

from qlbig.kernels.kernel import kernel
from qlbig.kernels.lanes import TILE, Lanes, Row, conj, lane_dots, row, store


def _pack(
    first: Row,
    last: Row,
    block: np.ndarray,
    places: np.ndarray | None,
    sources: np.ndarray,
    factors: np.ndarray,
    packed: np.ndarray,
) -> None:
    rows = slice(first, last) if places is None else places[first:last]
    packed[rows] = block[first:last, sources] * factors


@kernel(_pack)
def pack(
    first: Row,
    last: Row,
    block: np.ndarray,
    places: np.ndarray | None,
    sources: np.ndarray,
    factors: np.ndarray,
    packed: np.ndarray,
) -> None:
    """Lane l takes the column `sources[l]` times `factors[l]`, whose row i goes to `places[i]`."""
    for start in range(first, last, TILE):
        for lane in range(len(sources)):
            source, factor = np.uint64(sources[lane]), factors[lane]
            for i in range(np.uint64(start), np.uint64(min(start + TILE, last))):
                packed[i if places is None else places[i], np.uint64(lane)] = factor * block[i, source]


def _unpack(
    first: Row,
    last: Row,
    packed: np.ndarray,
    places: np.ndarray | None,
    targets: np.ndarray,
    factors: np.ndarray,
    block: np.ndarray,
) -> None:
    rows = slice(first, last) if places is None else places[first:last]
    block[first:last, targets] = packed[rows, : len(targets)] * factors


@kernel(_unpack)
def unpack(
    first: Row,
    last: Row,
    packed: np.ndarray,
    places: np.ndarray | None,
    targets: np.ndarray,
    factors: np.ndarray,
    block: np.ndarray,
) -> None:
    """The column `targets[l]` takes lane l times `factors[l]`. Its row i stands at `places[i]` there."""
    for start in range(first, last, TILE):
        for lane in range(np.uint64(len(targets))):
            target, factor = np.uint64(targets[lane]), factors[lane]
            for i in range(np.uint64(start), np.uint64(min(start + TILE, last))):
                block[i, target] = factor * (packed[i, lane] if places is None else packed[places[i], lane])


def _blend(first: Row, last: Row, weights: Lanes, x: Lanes, y: Lanes) -> None:
    y[first:last] = weights[0] * x[first:last] + weights[1] * y[first:last]


@kernel(_blend)
def blend(first: Row, last: Row, weights: Lanes, x: Lanes, y: Lanes) -> None:
    """y = weights[0] x + weights[1] y."""
    new, old = row(weights, 0), row(weights, 1)
    for i in range(first, last):
        store(y, i, new * row(x, i) + old * row(y, i))


def _inner(first: Row, last: Row, x: Lanes, y: Lanes, dots: Lanes) -> None:
    dots[0] = lane_dots(x[first:last], y[first:last])


@kernel(_inner)
def inner(first: Row, last: Row, x: Lanes, y: Lanes, dots: Lanes) -> None:
    """xᴴ y."""
    dot = row(dots, 0)
    for i in range(first, last):
        dot = dot + np.float64(1) * conj(row(x, i)) * row(y, i)
    store(dots, 0, dot)


def _advance(
    first: Row, last: Row, lengths: Lanes, p: Lanes, q: Lanes, x: Lanes, r: Lanes, rounded: Lanes, dots: Lanes
) -> None:
    own = slice(first, last)
    x[own] += lengths * p[own]
    rounded[own] = r[own] = rest = r[own] - lengths * q[own]
    dots[0] = lane_dots(rest, rest)


@kernel(_advance)
def advance(
    first: Row, last: Row, lengths: Lanes, p: Lanes, q: Lanes, x: Lanes, r: Lanes, rounded: Lanes, dots: Lanes
) -> None:
    """x += length p and r −= length q, with a copy of r in single precision, and rᴴ r."""
    length, dot = row(lengths, 0), row(dots, 0)
    for i in range(first, last):
        rest = row(r, i) - length * row(q, i)
        store(x, i, row(x, i) + length * row(p, i))
        store(r, i, rest)
        store(rounded, i, rest)
        dot = dot + conj(rest) * rest
    store(dots, 0, dot)
