"""A sparse matrix whose rows are split over the ranks, held by PETSc."""

from __future__ import annotations

import functools
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from qlbig.distributed.assembly import Layout, assembled, local_rows, vector_pair
from qlbig.distributed.operator import SplitOperator
from qlbig.distributed.products import LaneProducts
from qlbig.distributed.solves import PetscSolves
from qlbig.errors import InputError
from qlbig.kernels import kernel
from qlbig.matrices.pencil import KERNEL_ENTRIES, Pencil
from qlbig.runtime.types import Matrix

# A numbering is poor if more than this share of the entries lie further from the diagonal than half a rank's rows.
# A random one has a quarter of them there on one rank, and more on several.
FAR_SHARE = 0.2


class SplitMatrix(SplitOperator):
    """Never changed once it is made. All ranks must use it in the same way, `local` aside.

    Attributes:
        real: The real part, a PETSc matrix.
        imag: The imaginary part; `None` for a real matrix.
    """

    layout: Layout

    def __init__(self, real: PETSc.Mat, imag: PETSc.Mat | None, layout: Layout) -> None:
        self.real, self.imag, self.layout = real, imag, layout
        self.dtype = np.dtype(float if imag is None else complex)
        self._transpose: SplitMatrix | None = None
        self._symmetric = False

    @classmethod
    def from_rows(cls, block: np.ndarray | sp.sparray, layout: Layout) -> SplitMatrix:
        """From this rank's rows, with global column numbers."""
        block = sp.csr_array(block)
        if not block.has_canonical_format:
            block = block.copy()
            block.sum_duplicates()
        is_complex = any(layout[0].gather(np.iscomplexobj(block)))
        real = assembled(block, block.data.real, layout)
        return cls(real, assembled(block, block.data.imag, layout) if is_complex else None, layout)

    @property
    def local(self) -> sp.csr_array:
        """A copy of this rank's rows, with global column numbers."""
        return local_rows(self.real) if self.imag is None else local_rows(self.real) + 1j * local_rows(self.imag)

    @functools.cached_property
    def nnz(self) -> int:
        """The stored entries on all ranks."""
        return self.layout[0].sum(int(self.real.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]))

    @property
    def T(self) -> SplitMatrix:
        """Formed once. A symmetric matrix is its own, so that both sides of the equation see the same bits."""
        if self._transpose is None and not self._symmetric:
            block = self.local
            self._symmetric = _is_symmetric(block, self.layout)
            if not self._symmetric:
                self._transpose = SplitMatrix.from_rows(_transposed(block, self.layout), self.layout[::-1])
                self._transpose._transpose = self
        return self._transpose or self

    def diagonal(self) -> np.ndarray:
        """This rank's part of it."""
        rows = self.layout[0]
        return self.local[:, rows.start : rows.stop].diagonal()

    def conj(self) -> SplitMatrix:
        return self if self.imag is None else SplitMatrix.from_rows(self.local.conj(), self.layout)

    def matvec(self, block: np.ndarray) -> np.ndarray:
        if block.ndim == 1:
            return self.matvec(block[:, None])[:, 0]
        rows, columns = self.layout
        if len(block) != columns.size:
            raise InputError(f"a product takes this rank's {columns.size} rows of a block, not {len(block)}")
        dtype = np.result_type(self.dtype, block)
        rows.team.roll_call("product", block.shape[1], dtype.kind)
        if block.shape[1] > 1 and dtype.kind == "f" and self._by_lanes:
            return self._by_lanes(block.astype(float, copy=False))
        product = np.empty((rows.size, block.shape[1]), dtype, order="F")
        with vector_pair(self.real) as (source, target):

            def times(part: PETSc.Mat, vector: np.ndarray) -> np.ndarray:
                source.array[:] = vector
                part.mult(source, target)
                return target.array_r

            for column, out in zip(block.T, product.T, strict=True):
                out[:] = times(self.real, column.real)
                if np.iscomplexobj(column):
                    out.imag = times(self.real, column.imag)
                if self.imag is not None:
                    out.imag += times(self.imag, column.real)
                    out.real -= times(self.imag, column.imag)
        return product

    @functools.cached_property
    def is_scattered(self) -> bool:
        """Whether the numbering puts a node's neighbours on all ranks."""
        rows, block = self.layout[0], local_rows(self.real)
        distances = np.abs(block.indices - np.repeat(np.arange(rows.start, rows.stop), np.diff(block.indptr)))
        return bool(rows.sum(np.count_nonzero(distances > rows.largest_share() // 2)) > FAR_SHARE * self.nnz)

    @functools.cached_property
    def _by_lanes(self) -> LaneProducts | None:
        rows, columns = self.layout
        pays = rows == columns and self.nnz >= KERNEL_ENTRIES and all(rows.gather(kernel.can_compile()))
        return LaneProducts(self.local, rows) if pays and self.is_scattered else None

    def trace_of_power(self, exponent: int) -> complex:
        """Σᵢⱼ (Hᵃ)ᵢⱼ (Hᵇ)ⱼᵢ with a + b = p, so that only half the power is formed."""
        rows = self.layout[0]
        if exponent == 1:
            return rows.sum(self.diagonal().sum())
        half = functools.reduce(SplitMatrix.__matmul__, [self] * (exponent // 2))
        rest = half @ self if exponent % 2 else half
        return rows.sum(rest.local.multiply(half.T.local).sum())

    def shifted_backend(self, pencil: Pencil, linear_solver: str) -> PetscSolves:
        return PetscSolves(pencil, linear_solver)

    def __matmul__(self, other: Matrix) -> Any:
        if not isinstance(other, SplitMatrix):
            return super().__matmul__(other)
        layout = (self.layout[0], other.layout[1])
        layout[0].team.roll_call("matrix product")
        terms = []
        for first, unit in ((self.real, 1), (self.imag, 1j)):
            for second, other_unit in ((other.real, 1), (other.imag, 1j)):
                if first is not None and second is not None:
                    product = first.matMult(second)
                    terms.append(unit * other_unit * local_rows(product))
                    product.destroy()
        return SplitMatrix.from_rows(sum(terms[1:], terms[0]), layout)

    def __add__(self, other: SplitOperator) -> SplitOperator:
        if not isinstance(other, SplitMatrix):
            return super().__add__(other)
        return SplitMatrix.from_rows(self.local + other.local, self.layout)

    def __mul__(self, scalar: complex) -> SplitMatrix:
        return SplitMatrix.from_rows(self.local * scalar, self.layout)

    def __repr__(self) -> str:
        return f"SplitMatrix({self.shape[0]} × {self.shape[1]}, {self.dtype}, {self.layout[0].team.size} ranks)"


def _is_symmetric(block: sp.csr_array, layout: Layout) -> bool:
    """Exactly, by sums of 64-bit hashes of the entries with their places, which spares sending any."""
    rows, columns = layout
    if rows != columns:
        return False
    own = np.repeat(np.arange(rows.start, rows.stop, dtype=np.uint64), np.diff(block.indptr))
    other, total = block.indices.astype(np.uint64), np.uint64(rows.total)
    values = _hashed(block.data.real.view(np.uint64))
    if np.iscomplexobj(block):
        values = _hashed(values + block.data.imag.view(np.uint64))
    sums = [int(_hashed(values + first * total + second).sum()) for first, second in ((own, other), (other, own))]
    return rows.sum(sums[0] - sums[1]) % 2**64 == 0


def _hashed(words: np.ndarray) -> np.ndarray:
    """The last steps of SplitMix64, in which every bit changes all."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words ^ (words >> np.uint64(31))


def _transposed(block: sp.csr_array, layout: Layout) -> sp.csr_array:
    """This rank's rows of the transpose. PETSc's own takes far longer where most entries change rank."""
    rows, columns = layout
    first, last = (block.indices.min(), block.indices.max() + 1) if block.nnz else (0, 0)
    turned = block[:, first:last].tocsc()
    numbers = np.repeat(np.arange(first, last, dtype=PETSc.IntType), np.diff(turned.indptr))
    entries = turned.data, numbers, turned.indices.astype(PETSc.IntType) + rows.start
    cuts = turned.indptr[np.clip(columns.ends, first, last) - first]
    parcels = rows.team.exchange([[part[start:stop] for part in entries] for start, stop in pairwise(cuts)])
    values, numbers, places = map(np.concatenate, zip(*parcels, strict=True))
    return sp.csr_array((values, (numbers - columns.start, places)), (columns.size, rows.total))
