"""What is known of a matrix apart from its file, for the formats that leave something open."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from qlbig.errors import InputError
from qlbig.io.matrices.assemble import SYMMETRIES, Shape, mirror
from qlbig.io.matrices.variables import Stored

LAYOUTS = ("dense", "size-line", "triplets", "triplets-from-0", "abaqus")
# PETSc stores the diagonal blocks of a symmetric matrix whole. They hold one node's unknowns, so they are small.
MAX_BLOCK = 64


class AmbiguousFileWarning(UserWarning):
    """A file can be read in two ways; the message says which was taken, and how to choose."""


@dataclass(frozen=True)
class Reading:
    """`layout` and `symmetry` are the user's word. The sizes are those that the equation needs, and only settle doubts.

    The sizes are not compared, so that a file that serves twice in an equation is read once. `strict` makes a doubt
    an error.
    """

    layout: str | None = None
    symmetry: str | None = None
    rows: int | None = field(default=None, compare=False)
    columns: int | None = field(default=None, compare=False)
    square: bool = field(default=False, compare=False)
    path: str = field(default="", compare=False)
    strict: bool = field(default=False, compare=False)

    def __post_init__(self) -> None:
        for name, choices in (("layout", LAYOUTS), ("symmetry", SYMMETRIES)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, str) and value in choices):
                raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r:.80}")

    def fits(self, shape: Shape) -> bool:
        rows, columns = shape
        return self.rows in (None, rows) and self.columns in (None, columns) and (rows == columns or not self.square)

    def warn(self, doubt: str) -> None:
        if self.strict:
            raise InputError(doubt)
        warnings.warn(f"{self.path}: {doubt}", AmbiguousFileWarning, stacklevel=2)

    def doubt_triangle(self, matrix: sp.csr_array) -> None:
        """For a format that may store one triangle without saying so; the upper one is looked for."""
        if self.symmetry is None and _is_upper_triangle(matrix):
            self.warn(
                "holds one triangle, and is read as it stands. If that is half of a symmetric matrix, set "
                'symmetry="symmetric" or "hermitian"; if not, symmetry="general"'
            )

    def completed(self, matrix: Stored) -> Stored:
        """The whole matrix, if a symmetry is given."""
        if self.symmetry in (None, "general"):
            return matrix
        stored = sp.csr_array(matrix.reshape(-1, 1) if matrix.ndim == 1 else matrix)
        whole = mirror(sp.triu(stored, format="csr") if _is_upper_triangle(stored) else stored, self.symmetry)
        return whole if sp.issparse(matrix) else whole.toarray()


def _is_upper_triangle(matrix: sp.csr_array) -> bool:
    """Whether entries lie above the diagonal blocks but none below, and the blocks are symmetric or Hermitian."""
    order = matrix.shape[0]
    if matrix.shape[1] != order:
        return False
    rows = np.flatnonzero(np.diff(matrix.indptr))
    first, last = matrix.indices[matrix.indptr[rows]], matrix.indices[matrix.indptr[rows + 1] - 1]
    for size in range(int((rows - first).max(initial=0)) + 1, MAX_BLOCK + 1):
        if order % size == 0 and (first // size >= rows // size).all() and (last // size > rows // size).any():
            entries = matrix.tocoo()
            entries.data = entries.data * (entries.row // size == entries.col // size)
            blocks = entries.tocsr()
            return not (blocks != blocks.T).nnz or not (blocks != blocks.T.conj()).nnz or size == 1
    return False
