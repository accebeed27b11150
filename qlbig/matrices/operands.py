"""The matrices that an equation or a functional keeps: checked, private and read-only."""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from qlbig.errors import InputError
from qlbig.lowrank import LowRank, PlusLowRank
from qlbig.runtime import door
from qlbig.runtime.arrays import as_array, as_sparse, is_sparse, require_finite, shape_text
from qlbig.runtime.door import is_split
from qlbig.runtime.rows import Rows
from qlbig.runtime.types import Matrix, MatrixLike

# A marked matrix is one of our own copies, so variants of an equation share it without another check.
_MARK = "_qlbig_checked"
# Where the functionals keep their matrices.
MATRICES_OF_F = ("H", "offset", "weight")
VECTOR_HINT = (
    "of a vector v, scipy.sparse.diags_array(v) makes a diagonal matrix such as a lumped mass, "
    "LowRank(v) makes v vᴴ, and -LowRank(v) makes −v vᴴ"
)

Holder = TypeVar("Holder")


class Placement:
    """How an equation takes in its matrices. This one is for one process; a distributed equation overrides it."""

    def together(self) -> AbstractContextManager[None]:
        return nullcontext()

    def square(self, value: MatrixLike, name: str) -> Matrix:
        """A, B or a mass matrix."""
        return as_matrix(value, name)

    def matrix(self, value: MatrixLike, name: str) -> Matrix:
        """C or D."""
        return as_matrix(value, name)

    def named(self, value: MatrixLike, name: str) -> Matrix:
        """What a name in f stands for: a matrix, a vector or a number."""
        return as_matrix(value, name) if len(getattr(value, "shape", ())) == 2 else np.array(value)

    def functional(self, f: Holder) -> Holder:
        if any(is_split(getattr(f, name, None)) for name in MATRICES_OF_F):
            raise InputError("f holds a PETSc matrix, so A must be one too")
        return f

    def identity(self, rows: Rows) -> Matrix:
        return sp.eye_array(rows.total, format="csr")

    def operator(self, matrix: Matrix) -> Matrix:
        """The matrix in a form that can be added to, and multiplied by, those of other kinds."""
        return aslinearoperator(matrix)

    def adopted(self, value: MatrixLike, name: str) -> MatrixLike:
        """Another library's matrix as one of ours."""
        return value


def placement_of(*values: object) -> Placement:
    """One PETSc or split matrix among the values makes all of them split."""
    for value in values:
        if door.is_foreign(value) or is_split(value):
            return door.distributed().SplitPlacement.beside(value)
    return Placement()


def as_matrix(value: MatrixLike, name: str) -> Any:
    """A finite, read-only copy as a CSR array, a 2-D array a `LowRank` or a sum of those. An operator is kept."""
    if isinstance(value, PlusLowRank):
        base, update = as_matrix(value.base, name), as_matrix(value.update, name)
        return value if base is value.base and update is value.update else PlusLowRank(base, update)
    if isinstance(value, LinearOperator) or _is_checked(value):
        return value
    if not isinstance(value, LowRank):
        value = placement_of(value).adopted(value, name)
        if is_split(value):
            return value  # checked when it was made
    if isinstance(value, LowRank):
        left = _frozen(value.left, f"{name}'s left factor")
        right = left if value.right is value.left else _frozen(value.right, f"{name}'s right factor")
        matrix: Any = LowRank(left, right, _frozen(value.core, f"{name}'s core"), layout=value.layout)
    elif is_sparse(value) and value.ndim == 2:
        matrix = as_sparse(value, name)
        require_finite(matrix, name)
        for part in (matrix.data, matrix.indices, matrix.indptr):
            part.flags.writeable = False
    else:
        array = as_array(value, name)
        if array.ndim != 2:
            hint = f"; {VECTOR_HINT}" if array.ndim == 1 else ""
            raise InputError(f"{name} must be a matrix, but its shape is {array.shape}{hint}")
        return _frozen(array, name)
    setattr(matrix, _MARK, True)
    return matrix


def require_shape(matrix: Matrix, shape: tuple[int, int], name: str, reason: str) -> None:
    if tuple(matrix.shape) != shape:
        hint = "; is it transposed?" if tuple(matrix.shape) == shape[::-1] else ""
        raise InputError(f"{name} is {shape_text(matrix.shape)}, but must be {shape_text(shape)} {reason}{hint}")


def is_complex(matrix: Matrix | None) -> bool:
    return matrix is not None and np.dtype(matrix.dtype).kind == "c"


def rows_of(matrix: Matrix) -> Rows:
    """Which rows of the matrix, and of the vectors that it multiplies, this process holds."""
    layout = getattr(matrix, "layout", None)
    return layout[0] if layout else Rows(matrix.shape[0])


def layout_of(matrix: Matrix) -> tuple[Rows, Rows]:
    """This process's share of the matrix's rows, and of its columns."""
    return getattr(matrix, "layout", None) or (Rows(matrix.shape[0]), Rows(matrix.shape[1]))


def to_dense(matrix: Matrix) -> np.ndarray:
    if isinstance(matrix, np.ndarray):
        return matrix
    return matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix @ np.eye(matrix.shape[1]))


def with_matrices(f: Holder, convert: Callable[[Matrix, str], Matrix]) -> Holder:
    """A copy of the functional with its matrices converted; the caller may use the original in other equations."""
    f = copy.copy(f)
    for name in MATRICES_OF_F:
        if getattr(f, name, None) is not None:
            setattr(f, name, convert(getattr(f, name), name))
    return f


def adjoint(matrix: sp.csr_array | LinearOperator) -> Matrix:
    if isinstance(matrix, LinearOperator):
        return matrix.H
    return matrix.conj().T if is_complex(matrix) else matrix.T


def _is_checked(value: Any) -> bool:
    if not getattr(value, _MARK, False):
        return False
    # A pickled or deep copy keeps the mark, but can be written to again.
    parts = (value.left, value.core, value.right) if isinstance(value, LowRank) else (value.data,)
    return not any(part.flags.writeable for part in parts)


def _frozen(array: np.ndarray, name: str) -> np.ndarray:
    require_finite(array, name)
    copy = np.array(array, order="F")
    copy.flags.writeable = False
    return copy
