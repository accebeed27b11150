"""A matrix kept as three factors, and its sum with a sparse one."""

from __future__ import annotations

import html
from collections.abc import Iterator
from numbers import Number
from types import EllipsisType
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from qlbig.errors import InputError
from qlbig.runtime.arrays import EPSILON, as_array, as_columns, formed, shape_text
from qlbig.runtime.rows import Rows, column_norms, combine, norm
from qlbig.runtime.sampled import with_error
from qlbig.runtime.types import Block, Matrix, MatrixLike

# A factor that reproduces its matrix this well is as good as rounding allows.
EXACT_FACTOR = 500 * EPSILON
# A factor that keeps the small rows is preferred while it misses the matrix by at most this times the least misfit.
GRADED_SLACK = 4.0

Index = ArrayLike | slice | EllipsisType


class LowRank:
    """The matrix `left @ core @ right.T`, never formed.

    Args:
        left: n × k; a vector is one column.
        right: m × l. The default, `left.conj()`, gives a Hermitian matrix if the core is one.
        core: k × l, or a vector for a diagonal; the identity by default.
        layout: For factors split over MPI ranks, which rows of `left` and `right` this rank holds.
    """

    __array_ufunc__ = None  # makes NumPy hand `array @ self` and `scalar * self` over to this class
    __iter__ = None  # or indexing would let a loop form the matrix row by row
    __array__ = formed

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

    def trace(self, rtol: float | None = None, *, seed: int = 0, progress: bool = True) -> complex:
        """The sum of the diagonal. Like `norm` and `diagonal` it is exact, whatever the arguments.

        Given an `rtol`, all three answer as `ImplicitMatrix` does: with the attributes `error`, here 0, and `method`.
        """
        if self.shape[0] != self.shape[1]:
            raise InputError(f"trace needs a square matrix, but this one is {shape_text(self.shape)}")
        trace = np.sum(self.layout[0].dot(self.left, self.right) * self.core).item()
        return trace if rtol is None else with_error(trace)

    def norm(self, rtol: float | None = None, *, seed: int = 0, progress: bool = True) -> float:
        """The Frobenius norm, by QR factorisations: accurate even where the terms of a sum cancel."""
        left = self.layout[0].triangle_of(self.left)
        right = left if self.right is self.left else self.layout[1].triangle_of(self.right)
        size = norm(left @ self.core @ right.T)
        return size if rtol is None else with_error(size)

    def diagonal(self, rtol: float | None = None, *, seed: int = 0, progress: bool = True) -> np.ndarray:
        """The main diagonal."""
        diagonal = np.einsum("ik,ik->i", self.left[: len(self.right)] @ self.core, self.right[: len(self.left)])
        return diagonal if rtol is None else with_error(diagonal)

    def compress(self, rtol: float = 1e-14) -> LowRank:
        """The truncated SVD of least rank within `rtol` of this matrix, in the relative Frobenius norm."""
        if not rtol >= 0:
            raise InputError(f"rtol must not be negative, but is {rtol}")
        left, left_triangle = thin_qr(self.left, self.layout[0])
        right, right_triangle = (
            (left, left_triangle) if self.right is self.left else thin_qr(self.right, self.layout[1])
        )
        u, values, vh = np.linalg.svd(left_triangle @ self.core @ right_triangle.T, full_matrices=False)
        rank = truncated_rank(values, rtol)
        return LowRank(combine(left, u[:, :rank]), combine(right, vh[:rank].T), values[:rank], layout=self.layout)

    def factor(self, rtol: float = 1e-7) -> np.ndarray:
        """Z with Z Zᴴ = X within `rtol`, in the relative Frobenius norm. Rows of small size keep their own accuracy.

        Raises:
            InputError: X is not Hermitian positive semidefinite within `rtol`.
        """
        if not rtol >= 0:
            raise InputError(f"rtol must not be negative, but is {rtol}")
        if self.shape[0] != self.shape[1]:
            raise InputError(f"factor needs a square matrix, but this one is {shape_text(self.shape)}")
        size = self.norm()
        if not np.isfinite(size):
            raise InputError("X has no factor Z with Z Zᴴ = X: it holds NaN or infinity")
        tried = []
        for Z in _positive_parts(self):
            misfit = (self - LowRank(Z, layout=(self.layout[0],) * 2)).norm()
            if misfit <= EXACT_FACTOR * size:
                return Z
            tried.append((misfit, Z))
        allowed = min(GRADED_SLACK * min(misfit for misfit, _ in tried), rtol * size)
        for misfit, Z in tried:
            if misfit <= allowed:
                return Z
        raise InputError(f"X has no factor Z with Z Zᴴ = X: {_obstacle(self, *tried[-1], rtol)}")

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

    def __getitem__(self, key: Index | tuple[Index, Index]) -> np.ndarray:
        """Entries, indexed as in NumPy; only those asked for are computed. Under MPI, all ranks must ask alike."""
        keys = [slice(None) if part is ... else part for part in (key if isinstance(key, tuple) else (key, ...))]
        if len(keys) != 2:
            raise IndexError(f"a matrix takes one or two indices, not {len(keys)}")
        left, right = map(_picked, (self.left, self.right), self.layout, keys)
        if any(isinstance(part, slice) for part in keys):
            return np.inner(left @ self.core, right) if left.size < right.size else np.inner(left, right @ self.core.T)
        return np.einsum("...k,...k->...", left @ self.core, right)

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

    def __add__(self, other: Any) -> Any:
        """A `LowRank` for a `LowRank`, an array for an array, and a `PlusLowRank` for a sparse matrix."""
        if not _is_addend(other):
            return NotImplemented
        if other.shape != self.shape:
            raise InputError(f"cannot add {shape_text(self.shape)} and {shape_text(other.shape)}")
        if not isinstance(other, LowRank):
            return other + self.toarray() if isinstance(other, np.ndarray) else PlusLowRank(other, self)
        if other.left is self.left and other.right is self.right:
            return self._with_core(self.core + other.core)
        left = np.hstack([self.left, other.left])
        symmetric = self.right is self.left and other.right is other.left
        right = left if symmetric else np.hstack([self.right, other.right])
        return LowRank(left, right, scipy.linalg.block_diag(self.core, other.core), layout=self.layout)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + other * -1.0 if _is_addend(other) else NotImplemented

    def __rsub__(self, other: Any) -> Any:
        return -self + other if _is_addend(other) else NotImplemented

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


class PlusLowRank(LinearOperator):
    """base + update, never formed: what a sparse matrix plus a `LowRank` gives, as in `A - LowRank(B, K.T)`.

    A shifted solver factorises only the base, and takes the update by Woodbury's formula.
    """

    base: Any
    update: LowRank

    def __init__(self, base: Matrix, update: LowRank) -> None:
        if isinstance(base, PlusLowRank):
            update = base.update + update
            base = base.base
        super().__init__(np.result_type(base.dtype, update.dtype), base.shape)
        self.base, self.update = base, update

    def conj(self) -> PlusLowRank:
        """The complex conjugate."""
        return PlusLowRank(conjugated(self.base), self.update.conj())

    def diagonal(self) -> np.ndarray:
        """The main diagonal."""
        return self.base.diagonal() + self.update.diagonal()

    def toarray(self) -> np.ndarray:
        """The full matrix."""
        base = self.base.toarray() if sp.issparse(self.base) else self.base @ np.eye(self.shape[1])
        return base + self.update.toarray()

    def __add__(self, other: Any) -> Any:
        if isinstance(other, LowRank):
            return other + self
        if isinstance(other, PlusLowRank):
            return self + other.base + other.update
        if isinstance(other, np.ndarray):
            return self.toarray() + other
        return PlusLowRank(self.base + other, self.update) if sp.issparse(other) else super().__add__(other)

    __radd__ = __add__

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __neg__(self) -> PlusLowRank:
        return self * -1.0

    def __mul__(self, other: Any) -> Any:
        return PlusLowRank(self.base * other, self.update * other) if _is_scalar(other) else super().__mul__(other)

    def __rmul__(self, other: Any) -> Any:
        return self * other if _is_scalar(other) else super().__rmul__(other)

    def __truediv__(self, scalar: complex) -> PlusLowRank:
        return self * (1 / scalar) if _is_scalar(scalar) else NotImplemented

    def __repr__(self) -> str:
        return f"PlusLowRank({shape_text(self.shape)}, an update of rank {self.update.rank}, {self.dtype})"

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


def conjugate(array: np.ndarray) -> np.ndarray:
    """The conjugate; a real array is returned itself, so that `right is left` marks symmetric factors."""
    return array.conj() if np.iscomplexobj(array) else array


def truncated_rank(values: np.ndarray, rtol: float) -> int:
    """How many of the falling singular values to keep, for a relative Frobenius error of at most `rtol`."""
    tails = np.hypot.accumulate(np.abs(values[::-1]))[::-1]
    return int(np.count_nonzero(tails > rtol * tails[:1]))


def positive_root(core: np.ndarray, sizes: np.ndarray | float = 1.0) -> np.ndarray:
    """F with F Fᴴ the positive part of a small matrix whose rows have these sizes; the largest columns come first."""
    values, vectors = np.linalg.eigh((core + core.conj().T) / 2 / sizes / np.transpose(sizes))
    kept = values > EPSILON * values.max(initial=0)
    root = sizes * vectors[:, kept] * np.sqrt(values[kept])
    return root[:, np.argsort(-column_norms(root), kind="stable")]


def _positive_parts(X: LowRank) -> Iterator[np.ndarray]:
    """Factors of X without its negative part, which depends on the coordinates.

    Those that keep small rows come first. They fail where such rows are only noise; the last is the nearest to X.
    """
    for basis, core in _hermitian_forms(X):
        yield combine(basis, positive_root(core, _divisors(np.sqrt(np.abs(core.diagonal())))))
        yield combine(basis, positive_root(core))


def _hermitian_forms(X: LowRank) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """X as basis · core · basisᴴ: as it is stored, orthonormal once its rows are scaled alike, and orthonormal."""
    rows, columns = X.layout[0], len(X.core)
    mirrored = all(rows.gather(np.array_equal(X.left, conjugate(X.right))))
    if mirrored:
        yield X.left, X.core
    both = X.left if mirrored else np.hstack([X.left, conjugate(X.right)])
    for sizes in (_divisors(np.abs(both).max(axis=1, initial=0)), 1.0):
        basis, triangle = thin_qr(both / sizes, rows)
        yield sizes * basis, triangle[:, :columns] @ X.core @ triangle[:, 0 if mirrored else columns :].conj().T


def _divisors(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1.0)[:, None]


def _obstacle(X: LowRank, misfit: float, Z: np.ndarray, rtol: float) -> str:
    """Why the nearest semidefinite matrix, Z Zᴴ, is `misfit` away from X."""
    size = X.norm()
    skew = (X - X.T.conj()).norm() / 2
    if skew > rtol * size:
        return f"it is not Hermitian, by {skew / size:.1e} of its norm"
    if LowRank(Z, layout=X.layout).norm() <= max(rtol, EXACT_FACTOR) * size:
        return (
            "it is negative semidefinite, so its sign is wrong and (-X).factor() exists. "
            "The Gramian of a stable A solves A X + X Aᴴ = −B Bᴴ: pass -LowRank(B)"
        )
    return f"it is indefinite, with a negative part of {misfit / size:.1e} of its norm, above rtol = {rtol:g}"


def _picked(block: np.ndarray, rows: Rows, key: Index) -> np.ndarray:
    """The rows of a factor that the key names, on every process."""
    if not isinstance(key, slice):
        key = np.asarray(key)
        key = key if key.size else key.astype(int)
        if key.dtype.kind not in "iu" and (key.dtype, key.ndim) != (bool, 1):
            raise IndexError(
                "an index must be a whole number, a slice, an array of whole numbers or a mask of one axis"
            )
    if not rows.split:
        return block[key]
    wanted = np.asarray(np.arange(rows.total)[key])
    own = (rows.start <= wanted) & (wanted < rows.stop)
    picked = np.zeros((*wanted.shape, block.shape[1]), block.dtype)
    picked[own] = block[wanted[own] - rows.start]
    return rows.sum(picked)


def _is_addend(value: object) -> bool:
    is_array = isinstance(value, np.ndarray) and value.ndim == 2
    return is_array or isinstance(value, LowRank | PlusLowRank) or sp.issparse(value)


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
        message = f"LowRank's core is {shape_text(array.shape)}, but the factors need {shape_text(shape)}"
        if len(right) == left.shape[1] and right.shape[1] in (1, len(right)):
            message += ". The core comes last: for U S Vᵀ write LowRank(U, V, S), with Vh.T for V after an SVD"
        raise InputError(message)
    return array


def thin_qr(block: np.ndarray, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The thin QR factorisation: of each process's rows, then of their stacked triangles."""
    local, triangle = scipy.linalg.qr(block, mode="economic", check_finite=False)
    parts = rows.gather((rows.start, triangle))
    if len(parts) == 1:
        return local, triangle
    rotation, merged = np.linalg.qr(np.vstack([part for _, part in parts]))
    offset = sum(len(part) for start, part in parts if start < rows.start)
    return local @ rotation[offset : offset + len(triangle)], merged
