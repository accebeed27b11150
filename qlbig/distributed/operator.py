"""Sums and products of split matrices of mixed kinds, as an expression for f makes them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from qlbig.matrices.operands import layout_of
from qlbig.runtime.rows import Rows
from qlbig.runtime.types import Matrix

Product = Callable[[np.ndarray], np.ndarray]


class SplitOperator:
    """A matrix known by its products with this rank's rows of a block. SciPy's operators would want all rows.

    Attributes:
        layout: This rank's rows of a product, and of the block that is multiplied.
    """

    __array_ufunc__ = None

    def __init__(self, forward: Product, transposed: Product, layout: tuple[Rows, Rows], dtype: np.dtype) -> None:
        self._forward, self._transposed = forward, transposed
        self.layout, self.dtype = layout, np.dtype(dtype)

    @staticmethod
    def of(matrix: Matrix) -> SplitOperator:
        if isinstance(matrix, SplitOperator):
            return matrix
        return SplitOperator(
            lambda block: matrix @ block, lambda block: matrix.T @ block, layout_of(matrix), matrix.dtype
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout[0].total, self.layout[1].total

    @property
    def T(self) -> SplitOperator:
        return SplitOperator(self._transposed, self._forward, self.layout[::-1], self.dtype)

    def matvec(self, block: np.ndarray) -> np.ndarray:
        return self._forward(block)

    def toarray(self) -> np.ndarray:
        """The whole matrix on every rank: for small problems only."""
        rows, columns = self.layout
        return rows.whole(self.matvec(np.eye(columns.size, columns.total, columns.start)))

    def __matmul__(self, other: Matrix) -> Any:
        if isinstance(other, np.ndarray):
            return self.matvec(other)
        other = SplitOperator.of(other)
        return SplitOperator(
            lambda block: self @ (other @ block),
            lambda block: other.T @ (self.T @ block),
            (self.layout[0], other.layout[1]),
            np.result_type(self.dtype, other.dtype),
        )

    def __add__(self, other: SplitOperator) -> SplitOperator:
        return SplitOperator(
            lambda block: self @ block + other @ block,
            lambda block: self.T @ block + other.T @ block,
            self.layout,
            np.result_type(self.dtype, other.dtype),
        )

    def __mul__(self, scalar: complex) -> SplitOperator:
        return SplitOperator(
            lambda block: scalar * (self @ block),
            lambda block: scalar * (self.T @ block),
            self.layout,
            np.result_type(self.dtype, scalar),
        )

    def __rmul__(self, scalar: complex) -> SplitOperator:
        return self * scalar
