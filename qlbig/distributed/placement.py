"""Every matrix of an equation brought to the split that A and B have, and back to a whole one."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from qlbig.distributed.convert import dense_rows as dense_rows
from qlbig.distributed.convert import from_petsc, moved
from qlbig.distributed.matrix import SplitMatrix
from qlbig.distributed.operator import SplitOperator
from qlbig.distributed.team import SplitRows, Team, team_of
from qlbig.equation import Equation
from qlbig.errors import InputError
from qlbig.lowrank import LowRank
from qlbig.matrices.factoring import MAX_RANK
from qlbig.matrices.operands import Holder, Placement, as_matrix, to_dense, with_matrices
from qlbig.runtime.arrays import as_array, require_finite
from qlbig.runtime.door import is_foreign, is_split
from qlbig.runtime.rows import Rows
from qlbig.runtime.types import Matrix, MatrixLike


class SplitPlacement(Placement):
    """Splits each dimension of an equation in one way, so that any two of its matrices can be multiplied.

    A whole matrix must be the same on every rank. A matrix of the wrong size is placed all the same, and left to the
    equation to refuse.
    """

    def __init__(self, team: Team) -> None:
        self.team = team
        self._rows: dict[int, SplitRows] = {}
        self._placed: dict[int, tuple[object, Matrix]] = {}

    @classmethod
    def beside(cls, matrix: Any) -> SplitPlacement:
        """For the ranks that hold this PETSc or split matrix, or these rows."""
        if is_foreign(matrix):
            return cls(team_of(matrix.getComm() if matrix.handle else None))
        return cls(next(rows.team for rows in getattr(matrix, "layout", [matrix]) if rows.split))

    def together(self) -> AbstractContextManager[None]:
        return self.team.together()

    def square(self, value: MatrixLike, name: str) -> Matrix:
        """The first of each size decides how that size is split."""
        matrix = self._checked(value, name)
        if not isinstance(matrix, SplitMatrix | np.ndarray) and not sp.issparse(matrix):
            raise InputError(f"{name} must have entries for backend 'petsc', but is a {type(value).__name__}")
        size = matrix.shape[0]
        self._rows.setdefault(size, matrix.layout[0] if is_split(matrix) else self.team.even_rows(size))
        return self._once(value, lambda: self._with_entries(matrix))

    def matrix(self, value: MatrixLike, name: str) -> Any:
        return self._once(value, lambda: self._of_any_kind(value, name))

    def named(self, value: MatrixLike, name: str) -> Matrix:
        if is_foreign(value) or len(getattr(value, "shape", ())) == 2:
            is_vector, matrix = is_foreign(value) and not hasattr(value, "mult"), self.matrix(value, name)
        else:
            array = as_array(value, name)
            if array.ndim != 1:
                return np.copy(array)
            is_vector, matrix = True, self.matrix(LowRank(array, np.ones(1)), name)
        if is_vector:
            matrix.ndim = 1  # to the left of @, an expression takes a vector as a row
        return matrix

    def functional(self, f: Holder) -> Holder:
        return with_matrices(f, lambda matrix, name: self.matrix(matrix, f"f's {name}"))

    def identity(self, rows: Rows) -> SplitMatrix:
        block = sp.eye_array(rows.size, rows.total, k=rows.start) if rows.size else sp.csr_array((0, rows.total))
        return SplitMatrix.from_rows(block, (cast(SplitRows, rows),) * 2)

    def operator(self, matrix: Matrix) -> SplitOperator:
        return SplitOperator.of(matrix)

    def adopted(self, value: MatrixLike, name: str) -> MatrixLike:
        return from_petsc(value, name) if is_foreign(value) else value

    def _once(self, value: object, place: Callable[[], Matrix]) -> Matrix:
        if id(value) not in self._placed:
            self._placed[id(value)] = (value, place())  # holding the value keeps its id from being reused
        return self._placed[id(value)][1]

    def _checked(self, value: MatrixLike, name: str) -> Any:
        if is_foreign(value) or is_split(value):
            if SplitPlacement.beside(value).team is not self.team:
                raise InputError(f"{name} lives on other ranks than the equation's other matrices")
            return self.adopted(value, name)
        matrix = as_matrix(value, name)
        if len(set(self.team.gather(matrix.shape))) > 1:
            raise InputError(f"{name} differs from rank to rank; give all of it on each, or give a PETSc matrix")
        return matrix

    def _of_any_kind(self, value: MatrixLike, name: str) -> Matrix:
        if isinstance(value, LowRank):
            return self._low_rank(value, name)
        matrix = self._checked(value, name)
        if isinstance(matrix, LinearOperator):
            raise InputError(f"{name} is a LinearOperator, which cannot be split over ranks; give its entries")
        if isinstance(matrix, SplitOperator) and not isinstance(matrix, SplitMatrix):
            return matrix  # made by the parser from matrices that were placed
        rows, columns = map(self._rows_for, matrix.shape)
        if rows.split and columns.split:
            return self._with_entries(matrix)
        if rows.split or not columns.split:
            return self._thin(matrix, name)
        return self._thin(matrix.T, name).T

    def _rows_for(self, total: int) -> Rows:
        """A short dimension, such as that of a few vectors side by side, is held whole."""
        return Rows(total) if total <= MAX_RANK and total not in self._rows else self._split(total)

    def _split(self, total: int) -> SplitRows:
        return self._rows.get(total) or self.team.even_rows(total)

    def _with_entries(self, matrix: Matrix) -> SplitMatrix:
        layout = self._split(matrix.shape[0]), self._split(matrix.shape[1])
        if isinstance(matrix, SplitMatrix) and matrix.layout == layout:
            return matrix
        return SplitMatrix.from_rows(self._own_rows(matrix, layout[0]), layout)

    def _thin(self, matrix: Matrix, name: str) -> LowRank:
        rows, width = self._rows_for(matrix.shape[0]), matrix.shape[1]
        block = self._own_rows(matrix, rows) if isinstance(rows, SplitRows) else to_dense(matrix)
        return as_matrix(LowRank(block, np.eye(width), layout=(rows, Rows(width))), name)

    def _own_rows(self, matrix: Matrix, rows: SplitRows) -> sp.csr_array:
        if isinstance(matrix, SplitMatrix):
            return moved(matrix.local, matrix.layout[0], rows)
        return sp.csr_array(matrix)[rows.start : rows.stop]

    def _low_rank(self, matrix: LowRank, name: str) -> LowRank:
        if len(set(self.team.gather((matrix.core.shape, matrix.core.dtype.kind, matrix.core.tobytes())))) > 1:
            raise InputError(f"{name}'s core differs from rank to rank; each needs all of it")
        left, rows = self._factor(matrix.left, matrix.layout[0], f"{name}'s left factor")
        right, columns = left, rows
        if not all(self.team.gather(matrix.right is matrix.left)):
            right, columns = self._factor(matrix.right, matrix.layout[1], f"{name}'s right factor")
        if all(self.team.gather(left is matrix.left and right is matrix.right and matrix.layout == (rows, columns))):
            return as_matrix(matrix, name)
        return as_matrix(LowRank(left, right, matrix.core, layout=(rows, columns)), name)

    def _factor(self, block: np.ndarray, held: Rows, name: str) -> tuple[np.ndarray, Rows]:
        """From a whole factor, or from the ranks' own rows of it, one after the other."""
        lengths, kinds = zip(*self.team.gather((len(block), block.dtype.kind)), strict=True)
        block = block.astype(complex, copy=False) if "c" in kinds else block
        same = len(set(lengths)) == 1
        if not held.split and same and (lengths[0] in self._rows or sum(lengths) not in self._rows):
            rows = self._rows_for(len(block))
            require_finite(block, name)
            return (block[rows.start : rows.stop], rows) if rows.split else (block, held)
        source = self.team.rows(list(lengths))
        require_finite(block, name, source.start)
        rows = self._rows_for(source.total)
        return moved(block, source, rows) if isinstance(rows, SplitRows) else source.whole(block), rows


def split_equation(equation: Equation, communicator: object = None) -> Equation:
    team = team_of(communicator)
    if is_split(equation.A):
        return equation
    with team.together():
        A = SplitPlacement(team).square(equation.A, "A")
        return dataclasses.replace(equation, A=A, B=A if equation.B is equation.A else equation.B)
