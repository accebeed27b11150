"""A matrix kept as three factors."""

from __future__ import annotations

import html
from numbers import Number
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from qlbig.errors import InputError
from qlbig.runtime.arrays import as_array, as_columns, shape_text
from qlbig.runtime.rows import Rows, combine, norm
from qlbig.runtime.types import MatrixLike


class LowRank:
    """The matrix `left @ core @ right.T`, never formed.

    Args:
        left: n × k; a vector is one column.
        right: m × l. The default, `left.conj()`, gives a Hermitian matrix if the core is one.
        core: k × l, or a vector for a diagonal; the identity by default.
        layout: For factors split over MPI ranks, which rows of `left` and `right` this rank holds.
    """

    __array_ufunc__ = None  # makes NumPy hand `array @ self` and `scalar * self` over to this class

    def __init__(
        self,
        left: MatrixLike,
        right: MatrixLike | None = None,
        core: MatrixLike | None = None,
        *,
        layout: tuple[Rows, Rows] | None = None,
    ) -> None:
        self.left: np.ndarray = as_columns(left, "LowRank's left")
        self.right: np.ndarray = conjugate(self.left) if right is None else as_columns(right, "LowRank's right")
        self.core: np.ndarray = _as_core(core, self.left, self.right)
        self.layout = layout or (Rows(len(self.left)), Rows(len(self.right)))

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout[0].total, self.layout[1].total

    @property
    def rank(self) -> int:
        """The number of columns stored: a bound on the rank, which `compress` makes tight."""
        return min(self.core.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.left, self.core, self.right)

    @property
    def T(self) -> LowRank:
        """The transpose, not conjugated."""
        return LowRank(self.right, self.left, self.core.T, layout=self.layout[::-1])

    def conj(self) -> LowRank:
        """The complex conjugate."""
        return LowRank(conjugate(self.left), conjugate(self.right), self.core.conj(), layout=self.layout)

    def trace(self) -> complex:
        """The sum of the diagonal."""
        if self.shape[0] != self.shape[1]:
            raise InputError(f"trace needs a square matrix, but this one is {shape_text(self.shape)}")
        return np.sum(self.layout[0].dot(self.left, self.right) * self.core).item()

    def norm(self) -> float:
        """The Frobenius norm, by QR factorisations: accurate even where the terms of a sum cancel."""
        left = self.layout[0].triangle_of(self.left)
        right = left if self.right is self.left else self.layout[1].triangle_of(self.right)
        return norm(left @ self.core @ right.T)

    def diagonal(self) -> np.ndarray:
        """The main diagonal."""
        return np.einsum("ik,ik->i", self.left[: len(self.right)] @ self.core, self.right[: len(self.left)])

    def compress(self, rtol: float = 1e-14) -> LowRank:
        """The truncated SVD of least rank within `rtol` of this matrix, in the relative Frobenius norm."""
        if not rtol >= 0:
            raise InputError(f"rtol must not be negative, but is {rtol}")
        left, left_triangle = _qr(self.left, self.layout[0])
        right, right_triangle = (left, left_triangle) if self.right is self.left else _qr(self.right, self.layout[1])
        u, values, vh = np.linalg.svd(left_triangle @ self.core @ right_triangle.T, full_matrices=False)
        rank = truncated_rank(values, rtol)
        return LowRank(combine(left, u[:, :rank]), combine(right, vh[:rank].T), values[:rank], layout=self.layout)

    def toarray(self) -> np.ndarray:
        """The full matrix: 8 n m bytes."""
        return self.layout[0].whole(self.left) @ self.core @ self.layout[1].whole(self.right).T

    def matvec(self, vector: np.ndarray) -> np.ndarray:
        """The product with a vector, for `aslinearoperator`."""
        return self @ vector

    def rmatvec(self, vector: np.ndarray) -> np.ndarray:
        """The adjoint's product with a vector or a block, for `aslinearoperator`."""
        return (self.T @ np.conj(vector)).conj()

    rmatmat = rmatvec

    def __matmul__(self, other: Any) -> Any:
        """An array for an array; a `LowRank` for a `LowRank`, a sparse matrix or an operator."""
        structured = isinstance(other, LowRank) or sp.issparse(other) or hasattr(other, "matvec")
        other = other if structured else as_array(other, "the operand of @")
        if not other.shape or other.shape[0] not in (self.shape[1], len(self.right)):
            raise InputError(f"cannot multiply {shape_text(self.shape)} by {shape_text(other.shape)}")
        if isinstance(other, LowRank):
            core = self.core @ self.layout[1].dot(self.right, other.left) @ other.core
            return LowRank(self.left, other.right, core, layout=(self.layout[0], other.layout[1]))
        if structured:
            right = other.T @ self.right
            columns = other.layout[1] if hasattr(other, "layout") else Rows(len(right))
            return LowRank(self.left, right, self.core, layout=(self.layout[0], columns))
        return self.left @ (self.core @ self.layout[1].sum(self.right.T @ other))

    def __rmatmul__(self, other: MatrixLike) -> Any:
        return (self.T @ (other.T if hasattr(other, "T") else np.transpose(other))).T

    def __add__(self, other: LowRank) -> LowRank:
        if not isinstance(other, LowRank):
            return NotImplemented
        if other.shape != self.shape:
            raise InputError(f"cannot add {shape_text(self.shape)} and {shape_text(other.shape)}")
        if other.left is self.left and other.right is self.right:
            return self._with_core(self.core + other.core)
        left = np.hstack([self.left, other.left])
        symmetric = self.right is self.left and other.right is other.left
        right = left if symmetric else np.hstack([self.right, other.right])
        return LowRank(left, right, scipy.linalg.block_diag(self.core, other.core), layout=self.layout)

    def __sub__(self, other: LowRank) -> LowRank:
        return self + -other if isinstance(other, LowRank) else NotImplemented

    def __neg__(self) -> LowRank:
        return self._with_core(-self.core)

    def __mul__(self, scalar: complex) -> LowRank:
        return self._with_core(self.core * scalar) if _is_scalar(scalar) else NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, scalar: complex) -> LowRank:
        return self._with_core(self.core / scalar) if _is_scalar(scalar) else NotImplemented

    def __repr__(self) -> str:
        return f"LowRank({shape_text(self.shape)}, rank {self.rank}, {self.dtype})"

    def _repr_html_(self) -> str:
        return f"<code>{html.escape(repr(self))}</code>"

    def _with_core(self, core: np.ndarray) -> LowRank:
        return LowRank(self.left, self.right, core, layout=self.layout)


def conjugate(array: np.ndarray) -> np.ndarray:
    """The conjugate; a real array is returned itself, so that `right is left` marks symmetric factors."""
    return array.conj() if np.iscomplexobj(array) else array


def truncated_rank(values: np.ndarray, rtol: float) -> int:
    """How many of the falling singular values to keep, for a relative Frobenius error of at most `rtol`."""
    tails = np.hypot.accumulate(np.abs(values[::-1]))[::-1]
    return int(np.count_nonzero(tails > rtol * tails[:1]))


def _is_scalar(value: object) -> bool:
    return isinstance(value, Number) or (isinstance(value, np.ndarray) and value.ndim == 0)


def _as_core(core: MatrixLike | None, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    shape = (left.shape[1], right.shape[1])
    if core is None:
        if shape[0] != shape[1]:
            raise InputError(
                f"LowRank's left ({shape_text(left.shape)}) and right ({shape_text(right.shape)}) need the same "
                "number of columns, or a core; the matrix is left @ core @ right.T"
            )
        return np.eye(shape[0])
    array = as_array(core, "LowRank's core")
    array = np.diag(np.atleast_1d(array)) if array.ndim < 2 else array
    if array.shape != shape:
        raise InputError(f"LowRank's core is {shape_text(array.shape)}, but the factors need {shape_text(shape)}")
    return array


def _qr(block: np.ndarray, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The thin QR factorisation: of each process's rows, then of their stacked triangles."""
    local, triangle = scipy.linalg.qr(block, mode="economic", check_finite=False)
    parts = rows.gather((rows.start, triangle))
    if len(parts) == 1:
        return local, triangle
    rotation, merged = np.linalg.qr(np.vstack([part for _, part in parts]))
    offset = sum(len(part) for start, part in parts if start < rows.start)
    return local @ rotation[offset : offset + len(triangle)], merged
