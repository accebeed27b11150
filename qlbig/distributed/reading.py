"""A problem file's matrices, of which each rank builds or reads its own rows."""

import numpy as np
import scipy.sparse as sp

from qlbig.distributed.matrix import SplitMatrix
from qlbig.distributed.team import SplitRows, Team
from qlbig.gallery.grid import Assembly
from qlbig.io.limits import naming
from qlbig.io.matrices import petsc
from qlbig.io.problem.assemble import MatrixReader, adjusted, selected
from qlbig.io.problem.schema import Source
from qlbig.runtime.arrays import as_columns, require_finite
from qlbig.runtime.rows import Rows
from qlbig.runtime.types import Matrix


class SplitAssembly(Assembly):
    def __init__(self, team: Team) -> None:
        self.team = team

    def rows(self, total: int) -> SplitRows:
        return self.team.even_rows(total)

    def matrix(self, block: sp.csr_array, rows: Rows) -> SplitMatrix:
        return SplitMatrix.from_rows(block, (self.rows(rows.total),) * 2)


class SplitReader(MatrixReader):
    """A PETSc binary file is read by ranges of rows. Any other is read whole by each rank, which keeps its share."""

    def __init__(self, team: Team) -> None:
        super().__init__(SplitAssembly(team))
        self.team = team

    def matrix(self, source: Source) -> Matrix:
        if source not in self._matrices:
            block, rows = self._own_rows(source)
            self._matrices[source] = SplitMatrix.from_rows(block, (rows, self.team.even_rows(block.shape[1])))
        return self._matrices[source]

    def factor(self, source: Source) -> tuple[np.ndarray, Rows]:
        block, rows = self._own_rows(source)
        return as_columns(block, source.key), rows

    def _own_rows(self, source: Source) -> tuple[np.ndarray | sp.csr_array, SplitRows]:
        with naming(source.key):
            if not petsc.has_whole_rows(source.file, source.name, source.reading):
                whole = adjusted(self.stored(source), source)
                rows = self.team.even_rows(whole.shape[0])
                return (whole.tocsr() if sp.issparse(whole) else whole)[rows.start : rows.stop].copy(), rows
            shape = (*petsc.read_header(source.file, source.name).shape, 1)[:2]
            rows = self.team.even_rows(shape[0])
            block = petsc.read_rows(source.file, rows.start, rows.stop, source.name)
            block = block if sp.issparse(block) else as_columns(block, str(source.file))
            require_finite(block, str(source.file), rows.start)
            if source.transpose:
                columns = self.team.even_rows(shape[1])
                block, rows = SplitMatrix.from_rows(block, (rows, columns)).T.local, columns
            return selected(block, source, rows.total), rows
