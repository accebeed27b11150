"""A pencil's rows laid out for the kernels: whole for products, and in triangles for Gauss-Seidel sweeps.

Under MPI a matrix has more columns than rows. The further ones meet ghost rows at the end of a block, which `fetch`
fills from the other ranks.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from qlbig.kernels.lanes import Lanes
from qlbig.kernels.shares import Shares
from qlbig.kernels.sparse import Diagonal, Entries
from qlbig.linsolve.base import aligned
from qlbig.linsolve.coarsening import pieces_of
from qlbig.matrices.ordering import is_scattered
from qlbig.runtime import threads

Mass: TypeAlias = sp.csr_array | np.ndarray
"""A diagonal mass is a vector."""

Fetch = Callable[[Lanes], None]

# Sweeps that run side by side converge if each pivot outweighs its row's links to other shares (Baker, Falgout, Kolev
# and Yang, 2011). A pivot is raised where it does not by this margin.
PIVOT_MARGIN = 1.2


def nothing_to_fetch(block: Lanes) -> None:
    pass


@dataclass(frozen=True)
class Whole:
    """matrix + shift · (mass + diag(lumped)), in double precision, for blocks of `height` rows."""

    entries: Entries
    lumped: np.ndarray
    height: int
    fetch: Fetch = nothing_to_fetch

    @classmethod
    def of(cls, matrix: sp.csr_array, mass: Mass, fetch: Fetch = nothing_to_fetch) -> Whole:
        scattered = is_scattered(matrix)
        if isinstance(mass, np.ndarray):
            return cls(Entries.of(matrix, None, scattered), mass, matrix.shape[1], fetch)
        return cls(Entries.of(*aligned(matrix, mass), scattered), np.zeros(matrix.shape[0]), matrix.shape[1], fetch)


class Level:
    """One level of a hierarchy in single precision, split so that each thread sweeps its own share of the rows.

    A sweep reads another share's rows from copies, which stand after the ghost rows, so no thread waits for another.

    Attributes:
        lower: The entries left of the diagonal, within each row's own share.
        upper: All others off the diagonal.
        height: The rows of a block that is swept, with the ghosts and the copies.
    """

    def __init__(self, matrix: sp.csr_array, mass: Mass, shares: Shares, fetch: Fetch = nothing_to_fetch) -> None:
        self.shares, self._fetch = shares, fetch
        self.size, self._first_copy = matrix.shape
        pivots = [matrix.diagonal(), mass if isinstance(mass, np.ndarray) else mass.diagonal()]
        matrix, masses = (matrix, None) if isinstance(mass, np.ndarray) else aligned(matrix, mass)
        values = [matrix.data] if masses is None else [matrix.data, masses]
        outside = _outside_own_share(matrix.indptr, matrix.indices, shares)
        border, links_row = np.unique(np.searchsorted(matrix.indptr, outside, "right") - 1, return_inverse=True)
        raises = [_raises(pivot[border], part[outside], links_row) for pivot, part in zip(pivots, values, strict=False)]
        raised = np.flatnonzero(np.any(raises, axis=0))
        in_other_share = outside[matrix.indices[outside] < self.size]
        self._copied = np.union1d(matrix.indices[in_other_share], border[raised])
        self.height = self._first_copy + len(self._copied)
        columns = matrix.indices.copy()
        columns[in_other_share] = self._copy_of(columns[in_other_share])
        self.lower, self.upper = threads.each(partial(_triangle, matrix, columns, values), (np.less, np.greater))
        pivots = [in_single(pivot) for pivot in pivots]
        if len(raised):
            # What a pivot gains is taken off again through the row's own copy, so the matrix stays the same.
            rows, amends = border[raised], [-each[raised] for each in raises]
            self.upper = _appended(self.upper, rows, self._copy_of(rows), amends)
            for pivot, each in zip(pivots, raises, strict=False):
                pivot[border] += each
        self.diagonal = Diagonal(*pivots)

    @property
    def entries(self) -> int:
        return len(self.lower.columns) + len(self.upper.columns) + self.size

    def refresh(self, block: Lanes) -> None:
        """Bring the ghost rows and the copies up to date."""
        self._fetch(block)
        if len(self._copied):
            block[self._first_copy :] = block.take(self._copied, axis=0)

    def _copy_of(self, rows: np.ndarray) -> np.ndarray:
        return self._first_copy + np.searchsorted(self._copied, rows)


def in_single(values: np.ndarray) -> np.ndarray:
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32)


def _outside_own_share(starts: np.ndarray, columns: np.ndarray, shares: Shares) -> np.ndarray:
    found = []
    for first, last in zip(shares.cuts, shares.cuts[1:], strict=False):
        own = columns[starts[first] : starts[last]]
        found.append(starts[first] + np.flatnonzero((own < first) | (own >= last)))
    return np.concatenate(found)


def _raises(pivots: np.ndarray, links: np.ndarray, rows: np.ndarray) -> np.ndarray:
    shortfalls = PIVOT_MARGIN * np.bincount(rows, np.abs(links), len(pivots)) - np.abs(pivots)
    return np.sign(pivots) * np.maximum(shortfalls / 2, 0)


def _triangle(matrix: sp.csr_array, columns: np.ndarray, values: list[np.ndarray], side: np.ufunc) -> Entries:
    """The entries whose column is on this side of their row, in single precision."""
    starts, pieces = np.zeros_like(matrix.indptr), []
    for rows in pieces_of(matrix):
        ends = matrix.indptr[rows.start : rows.stop + 1]
        own, numbers = slice(ends[0], ends[-1]), np.arange(rows.start, rows.stop, dtype=columns.dtype)
        numbers = np.repeat(numbers, np.diff(ends))
        places = np.flatnonzero(side(columns[own], numbers))
        starts[rows.start + 1 : rows.stop + 1] = np.bincount(numbers.take(places) - rows.start, minlength=len(ends) - 1)
        pieces.append([columns[own].take(places), *(in_single(part[own].take(places)) for part in values)])
    kept, *parts = map(np.concatenate, zip(*pieces, strict=True))
    return _entries(np.cumsum(starts, out=starts), kept, parts)


def _appended(entries: Entries, rows: np.ndarray, columns: np.ndarray, values: list[np.ndarray]) -> Entries:
    """With one more entry at the end of each of these rows."""
    starts, places = entries.starts, entries.starts[rows + 1].astype(np.int64)
    added = np.searchsorted(rows, np.arange(len(starts))).astype(starts.dtype)
    parts = [part for part in (entries.matrix, entries.mass) if part is not None]
    longer = [np.insert(old, places, new) for old, new in zip(parts, values, strict=True)]
    return _entries(starts + added, np.insert(entries.columns, places, columns), longer)


def _entries(starts: np.ndarray, columns: np.ndarray, values: list[np.ndarray]) -> Entries:
    starts, columns = (part.view(f"u{part.itemsize}") for part in (starts, columns))
    return Entries(starts, columns, values[0], values[1] if len(values) > 1 else None)
