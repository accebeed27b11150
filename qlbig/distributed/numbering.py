"""A better numbering for the shifted solves, where the caller's scatters each node's neighbours over all ranks."""

from functools import cached_property
from typing import cast

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from qlbig.distributed.assembly import assembled, local_rows
from qlbig.distributed.halo import Halo, stacked
from qlbig.distributed.team import SplitRows
from qlbig.linsolve.base import Solve
from qlbig.matrices.ordering import local_order, nodes_of, places_of
from qlbig.matrices.pencil import Pencil, by_components
from qlbig.runtime.types import Block

# Up to this many ranks, rank 0 can hold the whole graph, and slices along its breadth-first order are thick enough.
# That takes a fifth of a partitioner's time.
FEW_RANKS = 8
PARTITIONERS = ("ptscotch", "parmetis")


class Numbering:
    """The caller's own.

    Attributes:
        rows: How they are split in this numbering.
    """

    def __init__(self, pencil: Pencil) -> None:
        self._given, self.rows = pencil, cast(SplitRows, pencil.rows)

    @property
    def pencil(self) -> Pencil:
        """In this numbering, for PETSc's solvers."""
        return self._given

    def blocks(self) -> list[sp.csr_array]:
        """This rank's rows of the matrix, and of the mass if there is one, with global column numbers."""
        return [part.local for part in (self._given.matrix, self._given.mass) if part is not None]

    def solved(self, solve: Solve, block: Block, tolerances: np.ndarray) -> Block:
        """The block and the solution are in the caller's numbering, and `solve` works in this one."""
        return solve(block, tolerances)


def numbering_for(pencil: Pencil) -> Numbering:
    """The caller's if it is good, or if there are many ranks and PETSc has no partitioner."""
    rows = cast(SplitRows, pencil.rows)
    if not pencil.matrix.is_scattered:
        return Numbering(pencil)
    if rows.team.size <= FEW_RANKS:
        return Renumbering(pencil, _sliced(local_rows(pencil.matrix.real), rows))
    partitioner = next(filter(PETSc.Sys.hasExternalPackage, PARTITIONERS), None)
    return Renumbering(pencil, _partitioned(pencil, partitioner)) if partitioner else Numbering(pencil)


class Renumbering(Numbering):
    """This rank takes the rows and columns `numbers`, in that order."""

    def __init__(self, pencil: Pencil, numbers: np.ndarray) -> None:
        super().__init__(pencil)
        team, self._numbers = self.rows.team, numbers
        self.rows = team.rows(team.gather(len(numbers)))
        chosen = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), team.communicator)
        self._old = pencil.matrix.real.createVecLeft()
        self._new = PETSc.Vec().createMPI((self.rows.size, self.rows.total), comm=team.communicator)
        self._scatter = PETSc.Scatter().create(self._old, chosen, self._new, None)

    @cached_property
    def pencil(self) -> Pencil:
        matrix, mass, *_ = [self._given.matrix.from_rows(block, (self.rows,) * 2) for block in self.blocks()] + [None]
        pencil = Pencil(matrix, mass, self._given.names)
        pencil.hermitian = self._given.hermitian
        return pencil

    def blocks(self) -> list[sp.csr_array]:
        wanted = np.sort(self._numbers)
        halo, order = Halo(cast(SplitRows, self._given.rows), wanted), np.searchsorted(wanted, self._numbers)
        places = places_of(self.rows.whole(self._numbers), np.dtype(PETSc.IntType))
        blocks = [halo.fetch(block)[order] for block in super().blocks()]
        blocks = [sp.csr_array((block.data, places[block.indices], block.indptr), block.shape) for block in blocks]
        for block in blocks:
            block.sort_indices()
        return blocks

    def solved(self, solve: Solve, block: Block, tolerances: np.ndarray) -> Block:
        return self._moved(solve(self._moved(block, back=False), tolerances), back=True)

    def _moved(self, block: Block, back: bool) -> Block:
        if np.iscomplexobj(block):
            return by_components(lambda part: self._moved(part, back), block)
        source, target = (self._new, self._old) if back else (self._old, self._new)
        moved = np.empty((target.local_size, block.shape[1]), order="F")
        self.rows.team.roll_call("renumber", block.shape[1])
        for column, out in zip(block.T, moved.T, strict=True):
            source.array[:] = column
            self._scatter.scatter(source, target, mode=back)
            out[:] = target.array_r
        return moved


def _sliced(block: sp.csr_array, rows: SplitRows) -> np.ndarray:
    team = rows.team
    pieces = team.exchange([block if rank == 0 else None for rank in range(team.size)])
    slices = [np.zeros(0)] * team.size
    if rows.leads:
        whole = stacked(pieces)
        nodes = nodes_of(whole)
        slices = [each.ravel() for each in np.array_split(local_order(whole, nodes).reshape(nodes.shape), team.size)]
    return team.exchange(slices)[0]


def _partitioned(pencil: Pencil, partitioner: str) -> np.ndarray:
    rows = cast(SplitRows, pencil.rows)
    pattern = pencil.matrix.local.astype(bool) + pencil.matrix.T.local.astype(bool)
    graph, owners = assembled(pattern, pattern.data, (rows, rows)), PETSc.IS()
    partitioning = PETSc.MatPartitioning().create(rows.team.communicator)
    partitioning.setAdjacency(graph)
    partitioning.setType(partitioner)
    partitioning.apply(owners)
    order = np.argsort(owners.array, kind="stable")
    parcels = np.split(rows.start + order, np.searchsorted(owners.array[order], range(1, rows.team.size)))
    numbers = np.concatenate(rows.team.exchange(parcels))
    own = Halo(rows, numbers).fetch(pattern)[:, numbers]
    return numbers[local_order(own, np.arange(len(numbers))[:, None])] if len(numbers) else numbers
