"""The serial multigrid's levels, on split rows.

Each rank coarsens its own rows, so that going up or down a level needs no message. The coarse matrices are the true
Galerkin products all the same. Once a level is small, every rank takes all of it and carries on as a serial run does.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
import scipy.sparse as sp

from qlbig.distributed.halo import Halo
from qlbig.distributed.operator import SplitOperator
from qlbig.distributed.team import SplitRows
from qlbig.linsolve.base import Breakdown
from qlbig.linsolve.coarsening import coarse_mass, coarsening_for, galerkin, row_magnitudes
from qlbig.linsolve.multigrid import Hierarchy, Level, levels_of
from qlbig.linsolve.stencil import Stencil
from qlbig.matrices.pencil import Pencil
from qlbig.runtime.rows import Rows

# A level is gathered once it has no more rows than this in all, or than this for each rank: too few to coarsen apart.
GATHERED_ROWS, ROWS_A_RANK = 4000, 30
# Where more than this share of the entries link different ranks, coarse spaces that stop at their borders are poor.
CUT_SHARE = 0.25


class SplitHierarchy(Hierarchy):
    """Raises `Breakdown` for a pencil that it does not suit.

    Attributes:
        exact: The pencil itself, in double precision.
    """

    def __init__(self, pencil: Pencil) -> None:
        self._rows = rows = cast(SplitRows, pencil.rows)
        part = Part.of(rows, [matrix.local for matrix in (pencil.matrix, pencil.mass) if matrix is not None])
        cut, entries = rows.sum(np.array([part.outer[0].nnz, part.outer[0].nnz + part.matrix.nnz]))
        if cut > CUT_SHARE * entries or not np.diff(rows.ends).all():
            raise Breakdown("the ranks' rows do not hang together")
        self.exact = SplitStencil(part, np.float64)
        self.scale = rows.sum(part.matrix.diagonal().sum()) / rows.total or 1.0
        self.mass_scale = max(rows.gather(float(abs(part.mass).max()))) or 1.0
        part = part.divided(self.scale, self.mass_scale)
        coarsen = coarsening_for(part.matrix, pencil.hermitian)
        self.levels = []
        while True:
            step = coarsen(part.alone())
            step = sp.csr_array(np.ones((part.rows.size, 1))) if step is None else step
            stencil, part = SplitStencil(part, np.float32), part.coarsened(step)
            if part.rows.total <= max(GATHERED_ROWS, ROWS_A_RANK * rows.team.size):
                break
            self.levels.append(Level(stencil, step.astype(np.float32)))
        self.levels.append(Level(stencil, _from_gathered(step.astype(np.float32), part.rows)))
        matrix, mass = part.whole()
        self.levels += levels_of(matrix, mass, coarsening_for(matrix, pencil.hermitian))

    def everywhere(self, holds: np.ndarray) -> bool:
        return all(self._rows.gather(bool(holds.all())))


class Part:
    """A rank's rows of one level's pencil.

    Attributes:
        matrix: The columns that are this rank's too.
        mass: The same, or a vector for a diagonal mass.
        outer: The other columns of the matrix and of a sparse mass: those that `halo` fetches.
    """

    def __init__(
        self, matrix: sp.csr_array, mass: sp.csr_array | np.ndarray, outer: list[sp.csr_array], halo: Halo
    ) -> None:
        self.matrix, self.mass, self.outer, self.halo, self.rows = matrix, mass, outer, halo, halo.rows

    @classmethod
    def of(cls, rows: SplitRows, blocks: list[sp.csr_array]) -> Part:
        """From the rows of the matrix, and of the mass if there is one, with global column numbers."""
        matrix, mass, *_ = [block[:, rows.start : rows.stop] for block in blocks] + [np.ones(1)]
        outer = []
        for block in blocks:
            places = np.flatnonzero((block.indices < rows.start) | (block.indices >= rows.stop))
            pointers = np.searchsorted(places, block.indptr)
            outer.append(sp.csr_array((block.data[places], block.indices[places], pointers), block.shape))
        return cls(matrix, mass, *_narrowed(outer, rows))

    def divided(self, scale: complex, mass_scale: float) -> Part:
        outer = [block / divisor for block, divisor in zip(self.outer, (scale, mass_scale), strict=False)]
        return Part(self.matrix / scale, self.mass / mass_scale, outer, self.halo)

    def alone(self) -> sp.csr_array:
        """The links to other ranks go to the diagonal, or coarsening would take the border for a fixed boundary."""
        return self.matrix + sp.diags_array(self.outer[0].sum(axis=1), format="csr")

    def coarsened(self, step: sp.csr_array) -> Part:
        rows = self.rows.team.rows(self.rows.gather(step.shape[1]))
        columns = step.indices + np.int64(rows.start)
        numbered = sp.csr_array((step.data, columns, step.indptr), (step.shape[0], rows.total))
        (theirs,), halo = _narrowed([self.halo.fetch(numbered)], rows)
        outer = [sp.csr_array(step.T @ (block @ theirs)) for block in self.outer]
        return Part(galerkin(self.matrix, step), coarse_mass(self.mass, step), outer, halo)

    def whole(self) -> tuple[sp.csr_array, sp.csr_array | np.ndarray]:
        """All of the matrix and of the mass, on every rank."""
        rows = self.rows
        columns = np.concatenate([np.arange(rows.start, rows.stop), self.halo.wanted])
        wholes = []
        for inner, outer in zip((self.matrix, self.mass), self.outer, strict=False):
            block = sp.hstack([inner, outer], format="csr")
            block = sp.csr_array(
                (block.data, columns[block.indices].astype(np.int32), block.indptr.astype(np.int32)),
                (rows.size, rows.total),
            )
            wholes.append(sp.vstack(rows.gather(block), format="csr").sorted_indices())
        return wholes[0], wholes[1] if sp.issparse(self.mass) else rows.whole(self.mass)


class SplitStencil(Stencil):
    """A `Stencil` for this rank's own columns, and the few rows that reach into the others'."""

    def __init__(self, part: Part, dtype: type) -> None:
        self._inner, self._halo, self.size = Stencil(part.matrix, part.mass, dtype), part.halo, part.rows.total
        self._border = np.flatnonzero(sum(np.diff(block.indptr) for block in part.outer))
        self._outer = [block[self._border] for block in part.outer]

    def shifted(self, shift: complex) -> Shifted:
        inner, (outer, *mass) = self._inner.shifted(shift), self._outer
        outer = outer + shift * mass[0] if mass else outer
        return Shifted(inner, outer.astype(inner.dtype), self._border, self._halo)

    def magnitudes(self, shifted: Shifted) -> tuple[np.ndarray, np.ndarray]:
        diagonal, sums = self._inner.magnitudes(shifted.inner)
        sums = sums.copy()
        sums[self._border] += row_magnitudes(shifted.outer)
        return diagonal, sums


class Shifted:
    """matrix + shift · mass, to multiply this rank's rows of a vector with."""

    def __init__(self, inner: sp.sparray, outer: sp.csr_array, border: np.ndarray, halo: Halo) -> None:
        self.inner, self.outer, self.dtype = inner, outer, inner.dtype
        self._border, self._halo = border, halo

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        with self._halo.arriving(vector) as theirs:
            product = self.inner @ vector
        product[self._border] += self.outer @ theirs
        return product


def _narrowed(blocks: Sequence[sp.csr_array], rows: SplitRows) -> tuple[list[sp.csr_array], Halo]:
    """The blocks with only the columns in which one has entries, and the halo for those."""
    wanted = np.unique(np.concatenate([block.indices for block in blocks]))
    narrow = [
        sp.csr_array((block.data, np.searchsorted(wanted, block.indices), block.indptr), (block.shape[0], len(wanted)))
        for block in blocks
    ]
    return narrow, Halo(rows, wanted)


def _from_gathered(step: sp.csr_array, rows: SplitRows) -> SplitOperator:
    """The prolongation from a level that every rank holds whole."""
    sizes, transposed = np.diff(rows.ends), step.T

    def restricted(vector: np.ndarray) -> np.ndarray:
        whole = np.empty(rows.total, vector.dtype)
        rows.team.communicator.Allgatherv(transposed @ vector, (whole, sizes))
        return whole

    layout = Rows(step.shape[0]), Rows(rows.total)
    return SplitOperator(lambda whole: step @ whole[rows.start : rows.stop], restricted, layout, step.dtype)
