"""Sparse matrices on a tensor grid, assembled for a range of global rows."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import psutil
import scipy.sparse as sp

from qlbig.errors import InputError
from qlbig.runtime.rows import Rows
from qlbig.runtime.types import Matrix

# A five-point matrix, the equation's copy of it and the sources take about this much a row; a solve takes far more.
LEAST_BYTES_PER_ROW = 200

Stencil = Mapping[tuple[int, ...], float | np.ndarray]
"""Maps the step to a neighbour to its coefficient: a number, or an array with an entry for each row."""


class Assembly:
    """Which rows this process builds, and what it makes of them. This one is serial; a distributed one overrides it."""

    def rows(self, total: int) -> Rows:
        """This process's share of `total` rows."""
        return Rows(total)

    def matrix(self, block: sp.csr_array, rows: Rows) -> Matrix:
        """The square matrix of which `block` holds the given rows, with global column numbers."""
        return block


class Grid:
    """This process's nodes of a grid with `points` interior nodes along each axis; the last axis runs fastest."""

    def __init__(self, assembly: Assembly, points: int, dimensions: int) -> None:
        total = points**dimensions
        if total >= 2**62:
            raise InputError(f"points = {points} gives more unknowns than can be numbered")
        self.assembly, self.points, self.dimensions = assembly, points, dimensions
        self.rows = assembly.rows(total)
        needed, installed = LEAST_BYTES_PER_ROW * self.rows.size, psutil.virtual_memory().total
        if needed > installed:
            raise InputError(
                f"points = {points} gives {total:,} unknowns, whose matrix alone needs about {needed / 1e9:,.0f} GB; "
                f"this machine has {installed / 1e9:,.0f} GB"
            )
        self._strides = [points**axis for axis in reversed(range(dimensions))]
        self._index_type = np.int32 if 3**dimensions * total < 2**31 else np.int64

    def position(self, axis: int) -> np.ndarray:
        """Each node's number along an axis, from 0."""
        return self._numbers() // self._strides[axis] % self.points

    def coordinate(self, axis: int) -> np.ndarray:
        """Each node's coordinate in (0, 1), for even spacing."""
        return (self.position(axis) + 1) / (self.points + 1)

    def step(self, axis: int, direction: int) -> tuple[int, ...]:
        """The key in a stencil of the neighbour along one axis."""
        return tuple(direction if other == axis else 0 for other in range(self.dimensions))

    def matrix(self, stencil: Stencil) -> Matrix:
        """The stencil's matrix. Neighbours on the boundary are left out, which is a Dirichlet condition."""
        steps = sorted(stencil)
        inside = np.ones((self.rows.size, len(steps)), bool)
        for axis in range(self.dimensions):
            position = self.position(axis)
            for direction, edge in ((-1, 0), (1, self.points - 1)):
                outward = [index for index, step in enumerate(steps) if step[axis] == direction]
                inside[np.flatnonzero(position == edge)[:, None], outward] = False
        pointers = np.zeros(self.rows.size + 1, self._index_type)
        np.cumsum(np.einsum("ij->i", inside.view(np.int8)), dtype=self._index_type, out=pointers[1:])
        offsets = (np.array(steps) @ self._strides).astype(self._index_type)
        columns = (self._numbers()[:, None] + offsets)[inside]
        # Constant coefficients stay one row, and are only spread out by the mask.
        coefficients = np.column_stack(np.broadcast_arrays(*(stencil[step] for step in steps))).astype(float)
        values = np.broadcast_to(coefficients, inside.shape)[inside]
        block = sp.csr_array((values, columns, pointers), shape=(self.rows.size, self.rows.total))
        return self.assembly.matrix(block, self.rows)

    def _numbers(self) -> np.ndarray:
        return np.arange(self.rows.start, self.rows.stop, dtype=self._index_type)
