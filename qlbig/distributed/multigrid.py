"""The serial multigrid's levels, on split rows.

Each rank coarsens its own rows, so that going up or down a level needs no message. The coarse matrices are the true
Galerkin products all the same. Once a level is small, every rank takes all of it and carries on as a serial run does.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from qlbig.distributed.halo import Halo
from qlbig.distributed.numbering import Numbering
from qlbig.distributed.team import SplitRows
from qlbig.kernels.lanes import Lanes
from qlbig.kernels.shares import Shares
from qlbig.linsolve.amg import Built, Multigrid
from qlbig.linsolve.base import Breakdown
from qlbig.linsolve.coarsening import coarse_pencil, coarsening_for
from qlbig.linsolve.levels import Level, Mass, Whole
from qlbig.linsolve.multigrid import Hierarchy, Scales, Transfer, largest_entry
from qlbig.matrices.pencil import Pencil
from qlbig.matrices.renumbered import FORMULA_ENTRIES, Packing

# A level is gathered once it has no more rows than this in all, or than this for each rank: too few to coarsen apart.
GATHERED_ROWS, ROWS_A_RANK = 4000, 30
# Where more than this share of the entries link different ranks, coarse spaces that stop at their borders are poor.
CUT_SHARE = 0.25


class SplitMultigrid(Multigrid):
    """Solves in this numbering. Raises `Breakdown` for a pencil that it does not suit."""

    def __init__(self, pencil: Pencil, numbering: Numbering) -> None:
        super().__init__(pencil)
        self._numbering = numbering

    def _build(self) -> Built:
        rows = self._numbering.rows
        part = Part.of(rows, self._numbering.blocks())
        cut, entries = rows.sum(np.array([part.outer[0].nnz, part.outer[0].nnz + part.matrix.nnz]))
        if cut > CUT_SHARE * entries or not np.diff(rows.ends).all():
            raise Breakdown("the ranks' rows do not hang together")
        mean = rows.sum(part.matrix.diagonal().sum()) / rows.total
        scales = Scales(mean or 1.0, max(rows.gather(largest_entry(part.mass))) or 1.0)
        hierarchy = Hierarchy(scales, compiled=entries > FORMULA_ENTRIES)
        self._descend(hierarchy, part.divided(scales.matrix, scales.mass))
        return Built(Packing(hierarchy.levels[0].shares), Whole.of(*part.widened(), part.halo.fill), hierarchy)

    def _descend(self, hierarchy: Hierarchy, part: Part) -> None:
        coarsen, compiled = coarsening_for(part.matrix, self.pencil.hermitian), hierarchy.compiled
        while True:
            matrix, mass = part.widened()
            hierarchy.levels.append(Level(matrix, mass, Shares.of(matrix.indptr, compiled), part.halo.fill))
            step = coarsen(part.alone())
            step = sp.csr_array(np.ones((part.rows.size, 1))) if step is None else step
            part = part.coarsened(step)
            if part.rows.total <= max(GATHERED_ROWS, ROWS_A_RANK * part.rows.team.size):
                break
            hierarchy.transfers.append(Transfer.of(step, compiled))
        hierarchy.transfers.append(_to_gathered(step, part.rows, compiled))
        matrix, mass = part.whole()
        hierarchy.descend(matrix, mass, coarsening_for(matrix, self.pencil.hermitian))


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
        matrix, mass, *_ = [block[:, rows.start : rows.stop] for block in blocks] + [np.ones(rows.size)]
        outer = []
        for block in blocks:
            places = np.flatnonzero((block.indices < rows.start) | (block.indices >= rows.stop))
            pointers = np.searchsorted(places, block.indptr)
            outer.append(sp.csr_array((block.data[places], block.indices[places], pointers), block.shape))
        return cls(matrix, mass, *_narrowed(outer, rows))

    def divided(self, scale: complex, mass_scale: float) -> Part:
        outer = [block / divisor for block, divisor in zip(self.outer, (scale, mass_scale), strict=False)]
        return Part(self.matrix / scale, self.mass / mass_scale, outer, self.halo)

    def widened(self) -> tuple[sp.csr_array, Mass]:
        """The matrix and the mass, with the other ranks' columns after this one's."""
        parts = [sp.hstack(pair, format="csr") for pair in zip((self.matrix, self.mass), self.outer, strict=False)]
        return parts[0], parts[1] if sp.issparse(self.mass) else self.mass

    def alone(self) -> sp.csr_array:
        """The links to other ranks go to the diagonal, or coarsening would take the border for a fixed boundary."""
        return self.matrix + sp.diags_array(self.outer[0].sum(axis=1), format="csr")

    def coarsened(self, step: sp.csr_array) -> Part:
        rows = self.rows.team.rows(self.rows.gather(step.shape[1]))
        columns = step.indices + np.int64(rows.start)
        numbered = sp.csr_array((step.data, columns, step.indptr), (step.shape[0], rows.total))
        (theirs,), halo = _narrowed([self.halo.fetch(numbered)], rows)
        outer = [sp.csr_array(step.T @ (block @ theirs)) for block in self.outer]
        return Part(*coarse_pencil(self.matrix, self.mass, step), outer, halo)

    def whole(self) -> tuple[sp.csr_array, sp.csr_array | np.ndarray]:
        """All of the matrix and of the mass, on every rank."""
        rows = self.rows
        columns = np.concatenate([np.arange(rows.start, rows.stop), self.halo.wanted])
        wholes = []
        for block in filter(sp.issparse, self.widened()):
            block = sp.csr_array(
                (block.data, columns[block.indices].astype(np.int32), block.indptr.astype(np.int32)),
                (rows.size, rows.total),
            )
            wholes.append(sp.vstack(rows.gather(block), format="csr").sorted_indices())
        return wholes[0], wholes[1] if sp.issparse(self.mass) else rows.whole(self.mass)


def _narrowed(blocks: Sequence[sp.csr_array], rows: SplitRows) -> tuple[list[sp.csr_array], Halo]:
    """The blocks with only the columns in which one has entries, and the halo for those."""
    wanted = np.unique(np.concatenate([block.indices for block in blocks]))
    narrow = [
        sp.csr_array((block.data, np.searchsorted(wanted, block.indices), block.indptr), (block.shape[0], len(wanted)))
        for block in blocks
    ]
    return narrow, Halo(rows, wanted)


def _to_gathered(step: sp.csr_array, rows: SplitRows, compiled: bool) -> Transfer:
    """To a level that every rank holds whole, and of which this one's step makes these rows."""

    def collect(block: Lanes) -> None:
        rows.team.communicator.Allgatherv(MPI.IN_PLACE, (block, np.diff(rows.ends) * block.shape[1]))

    numbered = sp.csr_array((step.data, step.indices + rows.start, step.indptr), (step.shape[0], rows.total))
    return Transfer.of(numbered, compiled, collect)
