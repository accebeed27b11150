"""A pencil's rows laid out for the kernels: whole for products, and in triangles for Gauss-Seidel sweeps.

Under MPI a matrix has more columns than rows. The further ones meet ghost rows at the end of a block, which `fetch`
fills from the other ranks.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from qlbig.kernels.lanes import Lanes
from qlbig.kernels.shares import Shares
from qlbig.kernels.sparse import Diagonal, Entries
from qlbig.linsolve.base import aligned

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
        if isinstance(mass, np.ndarray):
            return cls(Entries.of(matrix), mass, matrix.shape[1], fetch)
        return cls(Entries.of(*aligned(matrix, mass)), np.zeros(matrix.shape[0]), matrix.shape[1], fetch)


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
        values = [in_single(part) for part in (matrix.data, masses) if part is not None]
        starts, columns, lengths = matrix.indptr, matrix.indices.copy(), np.diff(matrix.indptr)
        rows = np.repeat(np.arange(self.size, dtype=columns.dtype), lengths)
        outside = _outside_own_share(starts, columns, shares)
        border, shares_border = np.unique(rows[outside], return_inverse=True)
        raises = [
            _raises(pivot[border], part[outside], shares_border) for pivot, part in zip(pivots, values, strict=False)
        ]
        raised = np.flatnonzero(np.any(raises, axis=0))
        in_other_share = outside[columns[outside] < self.size]
        self._copied = np.union1d(columns[in_other_share], border[raised])
        self.height = self._first_copy + len(self._copied)
        columns[in_other_share] = self._copy_of(columns[in_other_share])
        self.lower = _selected(starts, columns, values, columns < rows)
        self.upper = _selected(starts, columns, values, columns > rows)
        pivots = [in_single(pivot) for pivot in pivots]
        if len(raised):
            # What a pivot gains is taken off again through the row's own copy, so the matrix stays the same.
            self.upper = _appended(
                self.upper, border[raised], self._copy_of(border[raised]), [-each[raised] for each in raises]
            )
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


def _selected(starts: np.ndarray, columns: np.ndarray, values: list[np.ndarray], kept: np.ndarray) -> Entries:
    places = np.flatnonzero(kept)
    before = np.zeros(len(kept) + 1, starts.dtype)
    np.cumsum(kept, out=before[1:])
    return _entries(before[starts], columns.take(places), [part.take(places) for part in values])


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
