"""PETSc's matrices and vectors, to and from this rank's rows."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from qlbig.distributed.team import SplitRows
from qlbig.errors import InputError

Layout = tuple[SplitRows, SplitRows]


def assembled(pattern: sp.csr_array, values: np.ndarray, layout: Layout, block_size: int = 1) -> PETSc.Mat:
    """A PETSc matrix with these values at the pattern's places, which are sorted and distinct."""
    team = layout[0].team
    if pattern.nnz > np.iinfo(PETSc.IntType).max:
        raise InputError(f"{pattern.nnz:,} entries on one rank are too many for this PETSc; use more ranks")
    indices = [np.asarray(part, PETSc.IntType) for part in (pattern.indptr, pattern.indices)]
    arrays = (*indices, np.ascontiguousarray(values, float))
    team.roll_call("assemble")
    PETSc.garbage_cleanup(team.communicator)  # petsc4py frees a dropped parallel object only when all ranks ask
    sizes = [(rows.size, rows.total) for rows in layout]
    return PETSc.Mat().createAIJ(sizes, block_size, csr=arrays, comm=team.communicator)


def local_rows(matrix: PETSc.Mat) -> sp.csr_array:
    """A copy of this rank's rows, with global column numbers."""
    pointers, columns, values = matrix.getValuesCSR()
    return sp.csr_array((values, columns, pointers), shape=(len(pointers) - 1, matrix.getSize()[1]))


@contextmanager
def vector_pair(matrix: PETSc.Mat) -> Iterator[tuple[PETSc.Vec, PETSc.Vec]]:
    """Vectors x and y for y = matrix x. After an error they are left to PETSc, since freeing them takes all ranks."""
    pair = matrix.createVecs()
    yield pair
    for vector in pair:
        vector.destroy()
