"""A matrix that is known by its products."""

from __future__ import annotations

import math
import warnings
from numbers import Real
from typing import overload

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from qlbig.errors import ConvergenceWarning, InputError
from qlbig.implicit.adi import Adi
from qlbig.implicit.colouring import graph_of, pattern_of
from qlbig.implicit.sampling import OperatorSampler, dominant_part
from qlbig.implicit.source import Source
from qlbig.implicit.sparsify import sparsified, units
from qlbig.implicit.traces import traced
from qlbig.lowrank import Index, LowRank, conjugate
from qlbig.options import SAMPLED_SIGMA_RTOL, Options
from qlbig.runtime import threads
from qlbig.runtime.arrays import as_array, formed, shape_text
from qlbig.runtime.rows import Rows, chunks, norm
from qlbig.runtime.types import Block, Matrix, MatrixLike
from qlbig.trace.operators import BLOCK_ENTRIES

# No array with more entries than this (800 MB) is made unasked; one of the second size always is.
MOST_ENTRIES, FEW_ENTRIES = 10**8, 10**6
# A diagonal converges far more slowly than its sum, so it is given up after this many products.
DIAGONAL_PROBES = 4096


class Sampled:
    """A number or an array that comes from probes.

    Attributes:
        error: Half-width of a 95% interval, for an array entry by entry; 0 where nothing was left to chance.
        method: How it was found.
    """

    error: float | np.ndarray
    method: str

    def __repr__(self) -> str:
        return f"{super().__repr__()} ± {np.max(self.error):.1e} ({self.method})"


class SampledFloat(Sampled, float):
    __str__ = float.__repr__


class SampledComplex(Sampled, complex):
    __str__ = complex.__repr__


class SampledArray(Sampled, np.ndarray):
    """Arithmetic and indexing give plain arrays, as the error is no longer theirs."""

    def __array_wrap__(self, array: np.ndarray, context: object = None, return_scalar: bool = False) -> np.ndarray:  # type: ignore[override]
        return np.asarray(array)[()]

    def __getitem__(self, key: Index) -> np.ndarray:  # type: ignore[override]
        return np.asarray(self)[key]  # type: ignore[index]

    def __repr__(self) -> str:
        note = f" ± {np.max(self.error):.1e} at most ({self.method})" if hasattr(self, "error") else ""
        return repr(np.asarray(self)) + note


class ImplicitMatrix(LinearOperator):
    """X, M or N of the implicit method: a SciPy `LinearOperator` whose products take sparse solves with A and B.

    Products, `T`, indexing and `toarray` are as accurate as the result. `trace` and `diagonal` are sampled.
    """

    __iter__ = None  # or indexing would let a loop form the matrix row by row
    __array__ = formed

    def __init__(self, adi: Adi, source: Source) -> None:
        super().__init__(float if adi.real and source.real else complex, adi.shape)
        self.adi, self.source = adi, source
        self.layout = Rows(self.shape[0]), Rows(self.shape[1])

    @property
    def rank(self) -> int:
        """As for `LowRank`, a bound on the rank: here the smaller side."""
        return min(self.shape)

    @property
    def steps(self) -> int:
        """The steps of ADI. A product takes as many solves with A, and with B, for each column."""
        return len(self.adi.steps)

    def trace(self, rtol: float = SAMPLED_SIGMA_RTOL, *, seed: int = 0) -> complex:
        """The sum of the diagonal, sampled to `rtol`: a number with the attributes `error` and `method`."""
        if self.shape[0] != self.shape[1]:
            raise InputError(f"trace needs a square matrix, but this one is {shape_text(self.shape)}")
        sampler = self._sampler(rtol, seed)
        with threads.pool():
            part = traced(None, self.adi, self.source)
            value, error, operator = part.known, 0.0, part.operator
            while operator is not None:
                value, error = sampler.controlled_interval(
                    sampler.take_controlled(part.forms, lambda start: dominant_part(operator, start))
                )
                if not _goes_on(sampler, error, rtol * abs(value), "trace"):
                    break
        number = SampledComplex(value) if self.dtype.kind == "c" else SampledFloat(value.real)
        number.error, number.method = error, str(sampler) if operator else "exact"
        return number

    def diagonal(self, rtol: float = SAMPLED_SIGMA_RTOL, *, seed: int = 0) -> np.ndarray:
        """The main diagonal, sampled to `rtol` in the 2-norm: an array with the attributes `error` and `method`."""
        sampler = self._sampler(rtol, seed, DIAGONAL_PROBES)
        while True:
            values, errors = (part[: min(self.shape)] for part in sampler.diagonal(self._square_product))
            if not _goes_on(sampler, norm(errors), rtol * norm(values), "diagonal"):
                break
        diagonal = values.view(SampledArray)
        diagonal.error, diagonal.method = errors, str(sampler)
        return diagonal

    def toarray(self) -> np.ndarray:
        """The full matrix, from a product for each column; refused beyond 10⁸ entries."""
        return self[:, :]

    def tosparse(self, rtol: float = 1e-8, *, max_entries: int | None = None) -> sp.csr_array:
        """A sparse matrix within `rtol` of this one in the Frobenius norm, which probes confirm.

        Args:
            rtol: The relative error allowed.
            max_entries: By default a quarter of all entries, but from 10⁶ to 10⁸, and what memory holds.

        Raises:
            InputError: The entries decay too slowly.
        """
        if not (isinstance(rtol, Real) and rtol > 0):
            raise InputError(f"rtol must be a positive number, not {rtol!r}")
        graphs = [graph_of(side.pencil.parts, side.pencil.rows.total) for side in (self.adi.left, self.adi.right)]
        pattern = pattern_of((matrix for _, matrix in self.source.parts), self.shape)
        most = np.clip(math.prod(self.shape) // 4, FEW_ENTRIES, MOST_ENTRIES) if max_entries is None else max_entries
        return sparsified(self._matmat, pattern, graphs, rtol, int(most))

    def graph(self, *others: Matrix | None) -> sp.csr_array:
        """The links between columns along which the entries are expected to decay, with those of other matrices."""
        data = [matrix for _, matrix in self.source.terms]
        return graph_of([*self.adi.left.pencil.parts, *self.adi.right.pencil.parts, *data, *others], self.shape[1])

    def __getitem__(self, key: Index | tuple[Index, Index]) -> np.ndarray:
        """Entries, indexed as in NumPy, from a product for each row or each column, whichever are fewer."""
        keys = [slice(None) if part is ... else part for part in (key if isinstance(key, tuple) else (key, ...))]
        if len(keys) != 2 or any(part is None for part in keys):
            raise IndexError("a matrix takes one or two indices: whole numbers, slices, arrays or masks")
        rows, columns = (np.asarray(np.arange(length)[part]) for length, part in zip(self.shape, keys, strict=True))
        if any(isinstance(part, slice) for part in keys):
            rows = rows.reshape(rows.shape + (1,) * columns.ndim)
        if (size := np.broadcast(rows, columns).size) > MOST_ENTRIES:
            raise InputError(
                f"{size:,} entries of X are too many for an array; take fewer, products with X, or X.tosparse()"
            )
        matrix = self
        if len(np.unique(rows)) < len(np.unique(columns)) and self.source.transposable:
            matrix, rows, columns = self.T, columns, rows
        wanted, places = np.unique(columns, return_inverse=True)
        rows, places = np.broadcast_arrays(rows, places.reshape(columns.shape))
        entries = np.empty(rows.shape, self.dtype)
        for piece in chunks(slice(0, len(wanted)), max(2, BLOCK_ENTRIES // max(self.shape))):
            here = (piece.start <= places) & (places < piece.stop)
            entries[here] = matrix._matmat(units(matrix.shape[1], wanted[piece]))[
                rows[here], places[here] - piece.start
            ]
        return entries[()]

    @overload
    def __matmul__(self, other: np.ndarray) -> np.ndarray: ...
    @overload
    def __matmul__(self, other: MatrixLike) -> np.ndarray | LowRank | LinearOperator: ...
    def __matmul__(self, other: MatrixLike) -> np.ndarray | LowRank | LinearOperator:
        """An array for an array, a `LowRank` for a `LowRank`, and an operator for an operator."""
        if not isinstance(other, LowRank | LinearOperator):
            other = as_array(other, "the operand of @")
        if len(other.shape) not in (1, 2) or other.shape[0] != self.shape[1]:
            raise InputError(f"cannot multiply {shape_text(self.shape)} by {shape_text(other.shape)}")
        return LowRank(self @ other.left, other.right, other.core) if isinstance(other, LowRank) else self.dot(other)

    def __rmatmul__(self, other: MatrixLike) -> np.ndarray | LowRank | LinearOperator:
        return (self.T @ (other.T if hasattr(other, "T") else np.transpose(other))).T

    def __add__(self, other: object) -> LinearOperator:
        if isinstance(other, ImplicitMatrix) and other.adi == self.adi:
            return ImplicitMatrix(self.adi, self.source + other.source)
        return super().__add__(other)

    def __mul__(self, other: MatrixLike) -> LinearOperator:
        if np.isscalar(other):
            return ImplicitMatrix(self.adi, self.source * np.asarray(other).item())
        return super().__mul__(other)

    def __rmul__(self, other: MatrixLike) -> LinearOperator:
        return self * other if np.isscalar(other) else super().__rmul__(other)

    def __truediv__(self, scalar: complex) -> LinearOperator:
        return self * (1 / scalar)

    def __neg__(self) -> LinearOperator:
        return self * -1.0

    def __repr__(self) -> str:
        return f"ImplicitMatrix({shape_text(self.shape)}, {self.steps} steps of ADI, {self.dtype})"

    def _matmat(self, block: Block) -> Block:
        return self.adi.product(self.source, as_array(block, "the operand of @"))

    def _rmatmat(self, block: Block) -> Block:
        return conjugate(self.T._matmat(conjugate(block)))

    def _rmatvec(self, vector: np.ndarray) -> np.ndarray:
        return self._rmatmat(vector.reshape(-1, 1))

    def _transpose(self) -> ImplicitMatrix:
        return ImplicitMatrix(self.adi.T, self.source.T)

    def _square_product(self, block: Block) -> Block:
        """With rows cut off or zeros added, to as many rows as there are columns."""
        product = self._matmat(block)[: len(block)]
        return np.pad(product, ((0, len(block) - len(product)), (0, 0)))

    def _sampler(self, rtol: float, seed: int, *most: int) -> OperatorSampler:
        return OperatorSampler(
            self.shape[1], self.graph, Options.from_keywords({"rtol": rtol, "seed": seed}), self.adi.entries, *most
        )


def _goes_on(sampler: OperatorSampler, error: float, allowed: float, what: str) -> bool:
    if error <= allowed:
        return False
    if sampler.refine(error / allowed if allowed else np.inf, 0.0 if what == "diagonal" else 1.0):
        return True
    message = f"the {what} is known to ± {error:.1e} only, where rtol asks for {allowed:.1e}, from {sampler}"
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return False
