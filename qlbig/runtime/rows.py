"""The few operations through which long vectors are touched.

A block of long vectors is a NumPy array of the rows that this process holds. Everything that crosses processes goes
through `Rows.gather` and `Rows.sum`, which a distributed layout overrides.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.linalg

from qlbig.runtime import recycling, threads
from qlbig.runtime.types import Block

# Below this many entries a tall product is faster than handing it to a thread.
THREADED_ENTRIES = 400_000
# The same for the multiplications of a product of short matrices.
THREADED_MULTIPLICATIONS = 20_000_000
# Tall products run over this many rows at a time, so that the thin operand stays in the cache.
PRODUCT_ROWS = 8192
# OpenBLAS reads the operands where they are, which is twice as fast, in products up to this size and this output.
UNPACKED_MULTIPLICATIONS, UNPACKED_ENTRIES = 1_000_000, 1200
# The partial results of such a product hold at most about this many entries.
PARTIAL_ENTRIES = 1_000_000
# The QR factorisation of one chunk should fit in a core's cache, yet be tall enough to repay the merge.
QR_ROWS = 2048
# A matrix that is never held is made this many rows at a time: enough to repay the calls, yet a small part of it.
STREAMED_ROWS, STREAMED_PARTS = (4096, 16384), 12
# NumPy releases the GIL in a product or a QR factorisation only if the output has more entries than this.
GIL_ENTRIES = 500


class Rows:
    """Rows `start` to `stop` of vectors of length `total`; in a serial run, all of them."""

    split = False
    """Whether the rows are shared out among MPI ranks, even if there is only one."""

    leads = True
    """Whether this is the process that prints and writes files."""

    neighbours = 1
    """How many of the processes share this machine, this one included."""

    def __init__(self, total: int, start: int = 0, stop: int | None = None) -> None:
        self.total = total
        self.start = start
        self.stop = total if stop is None else stop

    @property
    def size(self) -> int:
        return self.stop - self.start

    def gather(self, value: Any) -> list[Any]:
        """Every process's value, in the order of their rows."""
        return [value]

    def sum(self, value: Any) -> Any:
        """The sum of every process's value, with the same bits on each."""
        return value

    def largest_share(self) -> int:
        """The most rows that any process holds, so that all plan their memory alike."""
        return max(self.gather(self.size))

    def together(self) -> AbstractContextManager[None]:
        """A block that every process enters, and in which an error on one of them is raised on all."""
        return nullcontext()

    def whole(self, block: np.ndarray) -> np.ndarray:
        """All rows of a block, on every process: for small problems only."""
        return np.concatenate(self.gather(block)) if self.split else block

    def pieces(self, block: Block, height: int) -> Iterator[Block]:
        """On the leader, all rows of a block in their order, at most `height` at a time; elsewhere nothing."""
        return (np.ascontiguousarray(block[piece]) for piece in chunks(slice(0, self.size), height))

    def on_leader(self, block: Block) -> Block:
        """All rows of a block on the leader, and none elsewhere."""
        return np.vstack([block[:0], *self.pieces(block, STREAMED_ROWS[1])]) if self.split else block

    def inner(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """firstᴴ second."""
        if first.shape[1] < second.shape[1]:
            return self.inner(second, first).conj().T
        # Conjugating the thin operand spares a copy of the wide one.
        return self.dot(first, second.conj()).conj() if np.iscomplexobj(first) else self.dot(first, second)

    def dot(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """firstᵀ second, without conjugation."""

        def part(rows: slice) -> np.ndarray:
            entries = max(first.shape[1] * second.shape[1], 1)
            height = UNPACKED_MULTIPLICATIONS // entries if entries <= UNPACKED_ENTRIES else PRODUCT_ROWS
            wanted = math.ceil((rows.stop - rows.start) / min(height, PRODUCT_ROWS))
            count = max(_batch_for(entries), min(wanted, PARTIAL_ENTRIES // entries))
            (left, left_rest), (right, right_rest) = _batches(first[rows], count), _batches(second[rows], count)
            return (left.mT @ right).sum(axis=0) + left_rest.T @ right_rest

        return self.sum(sum(threads.side_by_side(part, shares(len(first), first.shape[1]))))

    def norms(self, block: np.ndarray) -> np.ndarray:
        """The 2-norm of each column, safe from overflow."""
        return np.hypot.reduce(np.array(self.gather(column_norms(block))), axis=0)

    def triangle(self, rows_of: Callable[[slice], np.ndarray], columns: int) -> np.ndarray:
        """R of the QR factorisation of a tall matrix that `rows_of` yields chunk by chunk, and that is never held."""
        count = _batch_for(max(columns, 1))

        def part(rows: slice) -> np.ndarray:
            factor = np.zeros((0, columns))
            for chunk in chunks(rows, streamed_rows(self.size, columns)):
                tall = rows_of(chunk)
                if tall.size and len(tall) >= 2 * count * columns:
                    pieces, rest = _batches(tall, max(count, len(tall) // max(QR_ROWS, 8 * columns)))
                    tall = np.vstack([*_triangle(pieces), rest])
                # Each merge rounds the whole factor anew, so triangles are collected first.
                factor = np.vstack([factor, tall])
                factor = _triangle(factor) if len(factor) > max(QR_ROWS, 8 * columns) else factor
            return factor

        local = _triangle(np.vstack(threads.each(part, shares(self.size, columns))))
        return _triangle(np.vstack(self.gather(local)))

    def triangle_of(self, block: np.ndarray) -> np.ndarray:
        return self.triangle(block.__getitem__, block.shape[1])

    def random_bits(self, stream: int) -> np.ndarray:
        """64 random bits a row, fixed by the global row number, so that every split of the rows sees the same ones."""
        generator = np.random.PCG64(stream)
        generator.advance(self.start)
        return np.asarray(generator.random_raw(self.size))

    def random_signs(self, stream: int) -> np.ndarray:
        return 1.0 - 2.0 * (self.random_bits(stream) >> np.uint64(63))


def combine(block: np.ndarray, coefficients: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """block @ coefficients, stored by columns. `out` may overlap `block`."""
    if out is None:
        out = recycling.empty((len(block), coefficients.shape[1]), np.result_type(block, coefficients))
    transposed = np.ascontiguousarray(coefficients.T)

    def part(rows: slice) -> None:
        for chunk in chunks(rows, PRODUCT_ROWS):
            np.matmul(transposed, block[chunk].T, out=out[chunk].T)

    threads.side_by_side(part, shares(len(block), block.shape[1]))
    return out


def product(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Of dense matrices that every process holds whole. BLAS has one thread, so the pool shares out large ones."""
    if first.size * others[0].shape[1] < THREADED_MULTIPLICATIONS or threads.count() == 1:
        return reduce(np.matmul, others, first)
    return np.vstack(threads.each(lambda rows: reduce(np.matmul, others, rows), np.array_split(first, threads.count())))


def orthonormal(rows: Rows, block: np.ndarray, floor: float, against: tuple[np.ndarray, ...] = ()) -> np.ndarray:
    """An orthonormal basis for what the block has outside the bases `against`, without directions below `floor`."""
    for least in (floor, 0.5):  # the second pass repairs what dividing by small singular values has magnified
        if not block.shape[1]:
            break
        for basis in against:
            block = block - combine(basis, rows.inner(basis, block))
        _, values, vh = np.linalg.svd(rows.triangle_of(block), full_matrices=False)
        kept = values > least
        block = combine(block, vh[kept].conj().T / values[kept])
    return block


def subtract(target: np.ndarray, block: np.ndarray, coefficients: np.ndarray) -> None:
    """target −= block @ coefficients, in place."""
    transposed = np.ascontiguousarray(coefficients.T)

    def part(rows: slice) -> None:
        for chunk in chunks(rows, PRODUCT_ROWS):
            target[chunk] -= (transposed @ block[chunk].T).T

    threads.side_by_side(part, shares(len(block), block.shape[1]))


def norm(array: np.ndarray) -> float:
    """The Frobenius norm, without overflow or underflow in the squares."""
    flat = np.ravel(array, order="K")
    return float(scipy.linalg.norm(flat, check_finite=False)) if flat.size else 0.0


def column_norms(block: np.ndarray) -> np.ndarray:
    return np.array([norm(column) for column in block.T])


def shares(length: int, width: int) -> list[slice]:
    """One slice of rows for each thread that is worth using."""
    parts = threads.count() if length * width >= THREADED_ENTRIES else 1
    return [slice(*ends) for ends in pairwise(length * part // parts for part in range(parts + 1))]


def chunks(rows: slice, height: int) -> list[slice]:
    return [slice(start, min(start + height, rows.stop)) for start in range(rows.start, rows.stop, height)]


def streamed_rows(length: int, columns: int) -> int:
    return max(int(np.clip(length // STREAMED_PARTS, *STREAMED_ROWS)), 8 * columns)


def _batch_for(entries: int) -> int:
    """How many pieces, each with an output of this many entries, must go into one call to run beside other threads."""
    return GIL_ENTRIES // entries + 1


def _batches(block: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A view of the block as `count` pieces of equal height, and the few rows that are left."""
    height = len(block) // count
    return block[: count * height].reshape(count, height, block.shape[1]), block[count * height :]


def _triangle(block: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(block, mode="r")) if block.size else block[:0]
