"""Products and Gauss-Seidel sweeps with matrix + shift · mass, where each lane has a shift of its own.

No shifted matrix is formed, so one pass over the pencil serves all lanes. Each kernel works on the rows from `first` up
to `last`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve_triangular

from qlbig.kernels.kernel import helper, kernel
from qlbig.kernels.lanes import TILE, Lanes, Row, Vector, conj, lane_dots, prefetch, row, store, zeros_for

# A fetch from main memory takes about as long as this many entries.
AHEAD = 96
# Steps through the entries. They are unsigned, as the indices are, so the second wraps round to −1.
ONE, BACK = np.uint64(1), np.uint64(2**64 - 1)


class Entries(NamedTuple):
    """A matrix in CSR form, and perhaps a mass with the same pattern. Unsigned indices spare a test for their sign.

    Attributes:
        ahead: How many entries ahead a product asks for the rows that it will need; 0 where they are near anyway.
    """

    starts: np.ndarray
    columns: np.ndarray
    matrix: np.ndarray
    mass: np.ndarray | None
    ahead: int = 0

    @classmethod
    def of(cls, matrix: sp.csr_array, mass: np.ndarray | None = None, scattered: bool = False) -> Entries:
        starts, columns = (part.view(f"u{part.itemsize}") for part in (matrix.indptr, matrix.indices))
        return cls(starts, columns, matrix.data, mass, AHEAD if scattered else 0)

    def rows(self, first: Row, last: Row, values: np.ndarray, width: int) -> sp.csr_array:
        """These rows of the matrix or of the mass, whichever has the values, for SciPy."""
        starts, columns = (part.view(f"i{part.itemsize}") for part in (self.starts[first : last + 1], self.columns))
        own = slice(starts[0], starts[-1])
        return sp.csr_array((values[own], columns[own], starts - starts[0]), (last - first, width))


class Diagonal(NamedTuple):
    matrix: np.ndarray
    mass: np.ndarray


def _times(first: Row, last: Row, entries: Entries, shifts: Lanes | None, x: Lanes) -> np.ndarray:
    product = entries.rows(first, last, entries.matrix, len(x)) @ x
    return product if entries.mass is None else product + shifts * (entries.rows(first, last, entries.mass, len(x)) @ x)


def _pivots(first: Row, last: Row, diagonal: Diagonal, shifts: Lanes) -> np.ndarray:
    return diagonal.matrix[first:last, None] + shifts * diagonal.mass[first:last, None]


def _substituted(
    first: Row, last: Row, part: Entries, diagonal: Diagonal, shifts: Lanes, b: Lanes, lower: bool
) -> Lanes:
    """(diagonal + part)⁻¹ b, with the part's columns from `first` up to `last`."""
    width = int(part.columns.max(initial=last)) + 1
    matrix, mass = (
        0 if values is None else part.rows(first, last, values, width)[:, first:last]
        for values in (part.matrix, part.mass)
    )
    x = np.empty_like(b)
    for shift in np.unique(shifts):
        lanes, pivots = shifts[0] == shift, _pivots(first, last, diagonal, shift)
        triangle = sp.csr_array(matrix if part.mass is None else matrix + shift * mass) / pivots
        x[:, lanes] = spsolve_triangular(triangle.tocsr(), b[:, lanes] / pivots, lower, unit_diagonal=True)
    return x


@helper
def _row_times(entries: Entries, mass: np.ndarray | None, shift: Vector, x: Lanes, i: Row, step: np.uint64) -> Vector:
    """Row i of the shifted pencil times x, with its entries taken in the direction of `step`.

    The compiler drops a branch only for an argument that is `None`, so the mass is one of its own.
    """
    starts, columns, matrix = entries.starts, entries.columns, entries.matrix
    k, end = np.uint64(starts[i]), np.uint64(starts[i + ONE])
    if step != ONE:
        k, end = end - ONE, k - ONE
    ahead, final = np.uint64(entries.ahead), np.uint64(len(columns)) - ONE
    # Entries go in pairs, to sums of their own, since each addition must wait for the one before it.
    even = odd = even_mass = odd_mass = zeros_for(matrix, x)
    if (end - k) & ONE:
        if ahead:
            prefetch(x, columns[min(k + ahead, final)])
        even = matrix[k] * row(x, columns[k])
        if mass is not None:
            even_mass = mass[k] * row(x, columns[k])
        k += step
    while k != end:
        if ahead:
            prefetch(x, columns[min(k + ahead, final)])
            prefetch(x, columns[min(k + ahead + ONE, final)])
        first, second = row(x, columns[k]), row(x, columns[k + step])
        odd = odd + matrix[k] * first
        even = even + matrix[k + step] * second
        if mass is not None:
            odd_mass = odd_mass + mass[k] * first
            even_mass = even_mass + mass[k + step] * second
        k += step + step
    if mass is None:
        return even + odd
    return even + odd + shift * (even_mass + odd_mass)


@helper
def _over_pivot(vector: Vector, diagonal: Diagonal, shift: Vector, i: int) -> Vector:
    """The division does not wait for the vector, and so stays out of a sweep's chain of dependence."""
    return vector * (np.float32(1) / (diagonal.matrix[i] + shift * diagonal.mass[i]))


def _multiply(first: Row, last: Row, entries: Entries, x: Lanes, y: Lanes) -> None:
    y[first:last] = _times(first, last, entries, None, x)


@kernel(_multiply)
def multiply(first: Row, last: Row, entries: Entries, x: Lanes, y: Lanes) -> None:
    """y = matrix x."""
    for i in range(first, last):
        store(y, i, _row_times(entries, None, None, x, i, ONE))


def _multiply_columns(first: Row, last: Row, entries: Entries, x: np.ndarray, y: np.ndarray) -> None:
    y[first:last] = _times(first, last, entries, None, x)


@kernel(_multiply_columns)
def multiply_columns(first: Row, last: Row, entries: Entries, x: np.ndarray, y: np.ndarray) -> None:
    """y = matrix x, for blocks that are stored by columns. Three go through the cached rows at once."""
    starts, columns, matrix = entries.starts, entries.columns, entries.matrix
    final = np.uint64(x.shape[1]) - ONE
    for start in range(first, last, TILE):
        for a in range(np.uint64(0), final + ONE, np.uint64(3)):
            b, c = min(a + ONE, final), min(a + ONE + ONE, final)
            for i in range(np.uint64(start), min(np.uint64(start + TILE), last)):
                with_a = with_b = with_c = y.dtype.type(0)
                for k in range(starts[i], starts[i + ONE]):
                    with_a += matrix[k] * x[columns[k], a]
                    with_b += matrix[k] * x[columns[k], b]
                    with_c += matrix[k] * x[columns[k], c]
                y[i, a], y[i, b], y[i, c] = with_a, with_b, with_c


def _add_product(first: Row, last: Row, entries: Entries, x: Lanes, y: Lanes) -> None:
    y[first:last] += _times(first, last, entries, None, x)


@kernel(_add_product)
def add_product(first: Row, last: Row, entries: Entries, x: Lanes, y: Lanes) -> None:
    """y += matrix x."""
    for i in range(first, last):
        store(y, i, row(y, i) + _row_times(entries, None, None, x, i, ONE))


def _shifted_product(
    first: Row,
    last: Row,
    entries: Entries,
    lumped: np.ndarray,
    shifts: Lanes,
    x: Lanes,
    y: Lanes,
    w: Lanes,
    dots: Lanes,
) -> None:
    own = slice(first, last)
    y[own] = product = _times(first, last, entries, shifts, x) + shifts * lumped[own, None] * x[own]
    dots[:2] = lane_dots(w[own], product), lane_dots(product, product)


@kernel(_shifted_product)
def shifted_product(
    first: Row,
    last: Row,
    entries: Entries,
    lumped: np.ndarray,
    shifts: Lanes,
    x: Lanes,
    y: Lanes,
    w: Lanes,
    dots: Lanes,
) -> None:
    """y = (matrix + shift · (mass + diag(lumped))) x, with wᴴ y and yᴴ y."""
    shift, with_w, with_itself = row(shifts, 0), row(dots, 0), row(dots, 1)
    for i in range(first, last):
        product = _row_times(entries, entries.mass, shift, x, i, ONE) + shift * lumped[i] * row(x, i)
        store(y, i, product)
        with_w = with_w + conj(row(w, i)) * product
        with_itself = with_itself + conj(product) * product
    store(dots, 0, with_w)
    store(dots, 1, with_itself)


def _divide(first: Row, last: Row, diagonal: Diagonal, shifts: Lanes, b: Lanes, x: Lanes, dots: Lanes) -> None:
    x[first:last] = b[first:last] / _pivots(first, last, diagonal, shifts)
    dots[0] = lane_dots(b[first:last], x[first:last])


@kernel(_divide)
def divide(first: Row, last: Row, diagonal: Diagonal, shifts: Lanes, b: Lanes, x: Lanes, dots: Lanes) -> None:
    """x = diagonal⁻¹ b, with bᴴ x."""
    shift, dot = row(shifts, 0), row(dots, 0)
    for i in range(first, last):
        store(x, i, _over_pivot(row(b, i), diagonal, shift, i))
        dot = dot + np.float64(1) * conj(row(b, i)) * row(x, i)
    store(dots, 0, dot)


def _sweep_down(first: Row, last: Row, lower: Entries, diagonal: Diagonal, shifts: Lanes, b: Lanes, x: Lanes) -> None:
    x[first:last] = _substituted(first, last, lower, diagonal, shifts, b[first:last], lower=True)


@kernel(_sweep_down)
def sweep_down(first: Row, last: Row, lower: Entries, diagonal: Diagonal, shifts: Lanes, b: Lanes, x: Lanes) -> None:
    """x = (diagonal + lower)⁻¹ b: a forward sweep that starts from zero."""
    shift = row(shifts, 0)
    for i in range(first, last):
        store(x, i, _over_pivot(row(b, i) - _row_times(lower, lower.mass, shift, x, i, ONE), diagonal, shift, i))


def _leftover(first: Row, last: Row, upper: Entries, shifts: Lanes, x: Lanes, r: Lanes) -> None:
    r[first:last] = -_times(first, last, upper, shifts, x)


@kernel(_leftover)
def leftover(first: Row, last: Row, upper: Entries, shifts: Lanes, x: Lanes, r: Lanes) -> None:
    """r = −upper x, which is the residual after `sweep_down`."""
    shift = row(shifts, 0)
    for i in range(first, last):
        store(r, i, np.float32(-1) * _row_times(upper, upper.mass, shift, x, i, ONE))


def _sweep_up(
    first: Row,
    last: Row,
    lower: Entries,
    upper: Entries,
    diagonal: Diagonal,
    shifts: Lanes,
    b: Lanes,
    x: Lanes,
    dots: Lanes,
) -> None:
    own, outside = slice(first, last), x.copy()
    outside[own] = 0
    rest = b[own] - _times(first, last, lower, shifts, x) - _times(first, last, upper, shifts, outside)
    x[own] = _substituted(first, last, upper, diagonal, shifts, rest, lower=False)
    dots[0] = lane_dots(b[own], x[own])


@kernel(_sweep_up)
def sweep_up(
    first: Row,
    last: Row,
    lower: Entries,
    upper: Entries,
    diagonal: Diagonal,
    shifts: Lanes,
    b: Lanes,
    x: Lanes,
    dots: Lanes,
) -> None:
    """x = (diagonal + upper)⁻¹ (b − lower x): a backward sweep, with bᴴ x."""
    shift, dot = row(shifts, 0), row(dots, 0)
    for place in range(first, last):
        i = last - ONE - (place - first)
        rest = (
            row(b, i)
            - _row_times(lower, lower.mass, shift, x, i, BACK)
            - _row_times(upper, upper.mass, shift, x, i, BACK)
        )
        store(x, i, _over_pivot(rest, diagonal, shift, i))
        dot = dot + np.float64(1) * conj(row(b, i)) * row(x, i)
    store(dots, 0, dot)
