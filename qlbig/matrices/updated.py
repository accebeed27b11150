"""A matrix plus a term of low rank, which would be dense if the two were added."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import LinearOperator

from qlbig.lowrank import LowRank
from qlbig.runtime.types import Block, Matrix


class PlusLowRank(LinearOperator):
    """base + update. A shifted solver factorises only the base, and takes the update by Woodbury's formula."""

    base: Matrix
    update: LowRank

    def __init__(self, base: Matrix, update: LowRank) -> None:
        if isinstance(base, PlusLowRank):
            update = base.update + update
            base = base.base
        super().__init__(np.result_type(base.dtype, update.dtype), base.shape)
        self.base, self.update = base, update

    def conj(self) -> PlusLowRank:
        return PlusLowRank(conjugated(self.base), self.update.conj())

    def _matmat(self, block: Block) -> Block:
        return self.base @ block + self.update @ block

    def _transpose(self) -> PlusLowRank:
        return PlusLowRank(self.base.T, self.update.T)

    def _adjoint(self) -> PlusLowRank:
        return self._transpose().conj()


def conjugated(matrix: Matrix) -> Matrix:
    """A plain `LinearOperator` has no `conj`."""
    if matrix.dtype.kind != "c":
        return matrix
    if hasattr(matrix, "conj"):
        return matrix.conj()
    return LinearOperator(
        matrix.shape,
        matvec=lambda vector: (matrix @ vector.conj()).conj(),
        rmatvec=lambda vector: matrix.T @ vector,
        dtype=matrix.dtype,
    )
