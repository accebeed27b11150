"""A matrix that is known by its products."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import overload

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from qlbig.errors import ConvergenceWarning, InputError
from qlbig.implicit.adi import Adi
from qlbig.implicit.colouring import graph_of, pattern_of
from qlbig.implicit.diagonal import diagonal_of
from qlbig.implicit.sampling import Map, OperatorSampler, dominant_part
from qlbig.implicit.source import Source
from qlbig.implicit.sparsify import sparsified, units
from qlbig.implicit.traces import inverse_product, traced
from qlbig.lowrank import Index, LowRank, conjugate
from qlbig.options import SAMPLED_SIGMA_RTOL, Options
from qlbig.runtime import threads
from qlbig.runtime.arrays import as_array, formed, shape_text
from qlbig.runtime.progress import time_left
from qlbig.runtime.rows import Rows, chunks, column_norms, norm
from qlbig.runtime.sampled import with_error
from qlbig.runtime.types import Block, Matrix, MatrixLike
from qlbig.trace.operators import BLOCK_ENTRIES, uniform
from qlbig.trace.sampler import Forms

# No array with more entries than this (800 MB) is made unasked; one of the second size always is.
MOST_ENTRIES, FEW_ENTRIES = 10**8, 10**6


class ImplicitMatrix(LinearOperator):
    """X, M or N of the implicit method: a SciPy `LinearOperator` whose products take sparse solves with A and B.

    Products, `T`, indexing and `toarray` are as accurate as the result. `trace`, `norm` and `diagonal` may be
    sampled, from probes that `seed` fixes. If they take long they show the time left, unless `progress` is false.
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

    def trace(self, rtol: float = SAMPLED_SIGMA_RTOL, *, seed: int = 0, progress: bool = True) -> complex:
        """The sum of the diagonal, sampled to `rtol`: a number with the attributes `error` and `method`."""
        if self.shape[0] != self.shape[1]:
            raise InputError(f"trace needs a square matrix, but this one is {shape_text(self.shape)}")
        options = _options(rtol, seed)
        with threads.pool():
            part = traced(None, self.adi, self.source)
            value, error, method = part.known, 0.0, "exact"
            if operator := part.operator:
                value, error, method = self._summed("trace", part.forms, operator, options, progress)
        _warn_if_short("trace", error, rtol * abs(value), method)
        return with_error(complex(value) if self.dtype.kind == "c" else value.real, error, method)

    def norm(self, rtol: float = SAMPLED_SIGMA_RTOL, *, seed: int = 0, progress: bool = True) -> float:
        """The Frobenius norm, sampled to `rtol`: a number with the attributes `error` and `method`."""
        options = _options(rtol, seed)
        with threads.pool():
            product = inverse_product(self.adi, self.source) or self._matmat
            # Xᵀ is a multiple of an inverse if X is.
            of_transpose = self.source.transposable and (inverse_product(self.adi.T, self.source.T) or self.T._matmat)
            unit = norm(product(uniform(self.layout[1], 1))) or 1.0  # in which no square overflows

            def forms(block: Block) -> np.ndarray:
                return (column_norms(product(block)) / unit) ** 2

            def gram(block: Block) -> Block:
                image = product(block) / unit
                return conjugate(of_transpose(conjugate(image))) / unit if of_transpose else 0 * block

            # The square may be nearly twice as far off as its root.
            options = replace(options, rtol=2 * rtol / (1 + rtol))
            square, error, method = self._summed("norm", forms, gram, options, progress)
        value = math.sqrt(max(square.real, 0))
        error = value - math.sqrt(max(square.real - error, 0))
        _warn_if_short("norm", unit * error, unit * rtol * value, method)
        return with_error(unit * value, unit * error, method)

    def diagonal(self, rtol: float = SAMPLED_SIGMA_RTOL, *, seed: int = 0, progress: bool = True) -> np.ndarray:
        """The main diagonal, within `rtol` in the 2-norm: an array with the attributes `error` and `method`.

        It is exact where X is a multiple of A⁻¹. Otherwise it comes from samples or unit vectors, whichever are fewer.
        """
        options = _options(rtol, seed)
        with threads.pool(), time_left("diagonal", progress) as report:
            found = diagonal_of(self.adi, self.source, self.graph, options, report)
        diagonal = with_error(found.values, found.errors, found.method)
        _warn_if_short("diagonal", norm(diagonal.error), rtol * norm(found.values), found.method)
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

    def _summed(
        self, name: str, forms: Forms, operator: Map, options: Options, progress: bool
    ) -> tuple[complex, float, str]:
        """The trace that has these quadratic forms, its error, and the method. `operator` serves the sketch."""
        sampler = OperatorSampler(self.shape[1], self.graph, options, self.adi.entries)

        def reported(block: Block) -> np.ndarray:
            values = forms(block)
            report(block.shape[1], sampler.spend(block.shape[1]))
            return values

        with time_left(name, progress) as report:
            while True:
                samples = sampler.take_controlled(reported, partial(dominant_part, operator))
                value, error = sampler.controlled_interval(samples)
                if not sampler.refine(error / max(options.rtol * abs(value), math.ulp(0))):
                    return value, error, str(sampler)


def _options(rtol: float, seed: int) -> Options:
    return Options.from_keywords({"rtol": rtol, "seed": seed})


def _warn_if_short(name: str, error: float, allowed: float, method: str) -> None:
    if not error <= allowed:
        message = f"the {name} is known to ± {error:.1e} only, where rtol asks for {allowed:.1e}, from {method}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
