"""Matrix products to about twice the working precision, after Ozaki, Ogita, Oishi and Rump (2012).

Each row of the left factor and each column of the right one is cut into slices of so few bits that BLAS multiplies
them without any rounding. Only the products of the last slices are rounded, and those are some 1e-14 of the whole.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from qlbig.runtime.rows import product

MANTISSA_BITS = 53
# Two cuts below this exponent stay in the range of normal numbers.
LEAST_EXPONENT = -900


@dataclass(frozen=True)
class Twofold:
    """The matrix `rounded` + `rest`, where `rest` is what rounding to doubles loses."""

    rounded: np.ndarray
    rest: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray | Twofold) -> Twofold:
        return matrix if isinstance(matrix, Twofold) else cls(matrix, np.zeros_like(matrix))

    @property
    def T(self) -> Twofold:
        return Twofold(self.rounded.T, self.rest.T)

    def __add__(self, other: np.ndarray | Twofold) -> Twofold:
        other = Twofold.of(other)
        leading = _exact_sum(self.rounded, other.rounded)
        return _exact_sum(leading.rounded, leading.rest + self.rest + other.rest)

    def __sub__(self, other: np.ndarray | Twofold) -> Twofold:
        other = Twofold.of(other)
        return self + Twofold(-other.rounded, -other.rest)

    def scaled(self, factor: complex) -> Twofold:
        row = Sliced(np.array([[factor]])) @ Twofold(self.rounded.reshape(1, -1), self.rest.reshape(1, -1))
        return Twofold(row.rounded.reshape(self.rounded.shape), row.rest.reshape(self.rounded.shape))


@dataclass(frozen=True, eq=False)
class Sliced:
    """A dense or CSR matrix whose products are `Twofold`; `None` is the identity."""

    matrix: np.ndarray | sp.csr_array | None

    def __matmul__(self, block: np.ndarray | Twofold) -> Twofold:
        block = Twofold.of(block)
        if self.matrix is None:
            return block
        bits, (first, second, third) = self._slices
        head, middle, tail = _cut(block.rounded, np.abs(block.rounded).max(axis=0, initial=0), bits)
        tail = tail + block.rest
        small = _times(first, tail) + _times(second, middle + tail) + _times(third, block.rounded)
        # Both products are whole multiples of one unit, so their sum is exact too.
        crossed = _times(first, middle) + _times(second, head)
        leading = _exact_sum(_times(first, head), crossed)
        return _exact_sum(leading.rounded, leading.rest + small)

    @cached_property
    def _slices(self) -> tuple[int, list[np.ndarray | sp.csr_array]]:
        """The bits of a slice, and the three slices."""
        matrix = self.matrix
        if isinstance(matrix, np.ndarray):
            bits = _bits_for(matrix.shape[1])
            return bits, _cut(matrix, np.abs(matrix).max(axis=1, initial=0, keepdims=True), bits)
        matrix = sp.csr_array(matrix)
        counts = np.diff(matrix.indptr)
        bits = _bits_for(counts.max(initial=1))
        parts = _cut(matrix.data, np.repeat(abs(matrix).max(axis=1).toarray().ravel(), counts), bits)
        return bits, [sp.csr_array((part, matrix.indices, matrix.indptr), matrix.shape) for part in parts]


def _bits_for(terms: int) -> int:
    """So few that a sum of this many products of two slices is exact, complex ones too."""
    return (MANTISSA_BITS - 1 - int(terms).bit_length()) // 2


def _cut(values: np.ndarray, largest: np.ndarray, bits: int) -> list[np.ndarray]:
    """The first `bits` bits below `largest`, the next as many, and all that is left."""
    exponents = np.maximum(np.frexp(largest)[1], LEAST_EXPONENT)
    slices = []
    for place in (bits, 2 * bits):
        slices.append(np.rint(values * np.ldexp(1.0, place - exponents)) * np.ldexp(1.0, exponents - place))
        values = values - slices[-1]
    return [*slices, values]


def _exact_sum(first: np.ndarray, second: np.ndarray) -> Twofold:
    """Knuth's two-sum."""
    total = first + second
    taken = total - first
    return Twofold(total, (first - (total - taken)) + (second - taken))


def _times(matrix: np.ndarray | sp.csr_array, block: np.ndarray) -> np.ndarray:
    return product(matrix, block) if isinstance(matrix, np.ndarray) else matrix @ block
