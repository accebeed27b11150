"""PETSc's matrices and vectors as checked rows, and rows moved from one split to another."""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from qlbig.distributed.assembly import local_rows
from qlbig.distributed.halo import stacked
from qlbig.distributed.matrix import SplitMatrix
from qlbig.distributed.team import SplitRows, team_of
from qlbig.errors import InputError
from qlbig.runtime.arrays import require_finite
from qlbig.runtime.types import Block


def from_petsc(value: PETSc.Mat | PETSc.Vec, name: str) -> SplitMatrix:
    """A checked copy, with the rows where the caller has them. A Vec is one column."""
    _require_filled(value, name)
    team = team_of(value.getComm())
    with team.together():
        rows = team.rows(list(np.diff(value.getOwnershipRanges())))
        if isinstance(value, PETSc.Vec):
            block = sp.csr_array(value.array_r[:, None])
        elif "dense" in value.getType():
            block = sp.csr_array(dense_rows(value, name))
        else:
            block = _sparse_rows(value, name)
        require_finite(block, name, rows.start)
        width = block.shape[1]
        return SplitMatrix.from_rows(block, (rows, rows if width == rows.total else team.even_rows(width)))


def dense_rows(matrix: PETSc.Mat, name: str) -> np.ndarray:
    """A copy of this rank's rows of a factor."""
    _require_filled(matrix, name)
    if "dense" not in matrix.getType():
        return _sparse_rows(matrix, name).toarray()
    shape = (matrix.getLocalSize()[0], matrix.getSize()[1])
    return np.array(matrix.getDenseArray(readonly=True), order="F") if min(shape) else np.zeros(shape)


def moved(block: Block | sp.csr_array, source: SplitRows, target: SplitRows) -> Block | sp.csr_array:
    """This rank's rows under `target`, from its rows under `source`; sparse or dense."""
    if source == target:
        return block
    cuts = np.clip(np.array(target.ends) - source.start, 0, source.size)
    parcels = [block[start:stop] for start, stop in pairwise(cuts)]
    return stacked(source.team.exchange(parcels))


def _require_filled(value: PETSc.Mat | PETSc.Vec, name: str) -> None:
    if not isinstance(value, PETSc.Mat | PETSc.Vec):
        raise InputError(f"{name} must be a PETSc Mat or Vec, not a {type(value).__name__}")
    if not value.handle or not value.getType():
        raise InputError(f"{name} is a PETSc object that is destroyed or not yet set up")


def _sparse_rows(matrix: PETSc.Mat, name: str) -> sp.csr_array:
    if not matrix.isAssembled():
        raise InputError(f"{name} is not assembled; call its assemble() first")
    kind = matrix.getType()
    if kind in ("shell", "python", "mffd"):
        raise InputError(f"{name} is a PETSc matrix of type {kind}, which has no entries to read; give it as AIJ")
    return local_rows(matrix if kind in ("seqaij", "mpiaij") else matrix.convert("aij", PETSc.Mat()))
