"""Krylov recurrences, one for each column of a block, which shares the products and the solves."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qlbig.errors import InputError
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.types import Block
from qlbig.trace.operators import Operator, column_products, subtract_multiples
from qlbig.trace.resolvent import Map

# Each check costs an eigendecomposition a column, so the length grows by this factor between checks.
GROWTH = 1.3
# Up to this size the basis is kept orthogonal, which is cheap and makes the recurrence end, exactly.
SMALL = 400
# A new vector this short, relative to the operator's norm, means that the Krylov space is invariant.
BREAKDOWN = 16 * EPSILON
# A rational recurrence is this long once it has taken its first pole, and is first checked there.
FIRST_POLE = 3


class Stage(NamedTuple):
    """The newest basis vectors, the projections of the operator so far, and whether to check the quadrature here."""

    vector: Block
    projection: Callable[[], np.ndarray]
    due: bool
    exact: bool


def polynomial_stages(operator: Operator, vector: Block, longest: int) -> Iterator[Stage]:
    """Lanczos, or Arnoldi if the operator is not Hermitian."""
    columns, check = [], 1
    for length, (newest, column) in zip(range(1, longest + 1), polynomial(operator, vector), strict=False):
        columns.append(column)
        exact = not column[-1].any()
        if due := exact or length in (check, longest):
            check = max(length + 1, int(GROWTH * length))
        yield Stage(newest, functools.partial(hessenberg, columns), due, exact)


def rational_stages(operator: Operator, vector: Block, longest: int, poles: Sequence[Map]) -> Iterator[Stage]:
    """One product and then the poles in turn, each on its own last vector. It keeps the basis, and is for one process.

    Each pole mends its own stretch of the spectrum, so only whole rounds of them are compared.
    """
    (size, width), image = vector.shape, operator.apply(vector)
    basis = np.empty((width, longest, size), np.result_type(image, vector))
    images = None if operator.hermitian else np.empty_like(basis)
    T = np.zeros((width, longest, longest), basis.dtype)
    for index in range(longest):
        basis[:, index], V = vector.T, basis[:, : index + 1]
        T[:, : index + 1, index] = _shares(V, image)
        if images is None:
            T[:, index, :index] = T[:, :index, index].conj()
        else:
            images[:, index] = image.T
            T[:, index, :index] = _shares(images[:, :index], vector).conj()
        ended = ~vector.any(axis=0)
        T[ended, index, index] = T[ended, 0, 0]
        length = index + 1
        due = length >= FIRST_POLE and (length == FIRST_POLE or not (length - 2) % len(poles))
        yield Stage(vector, T[:, :length, :length].copy, due or length == size, length == size)
        if index:
            image = poles[(index - 1) % len(poles)](basis[:, source_of(length, poles)].T)
        before = lengths(operator, image)
        for _ in range(2):
            image = image - (_shares(V, image)[:, None] @ V)[:, 0].T
        after = lengths(operator, image)
        vector = image / divisor(np.where(after > BREAKDOWN * before, after, 0))
        image = operator.apply(vector)


def source_of(index: int, poles: Sequence[Map]) -> int:
    """The basis vector that a pole is applied to for this one: the last that it gave, or else the first of all."""
    return index - len(poles) if index - len(poles) >= 2 else 0


def _shares(bases: np.ndarray, block: Block) -> np.ndarray:
    """Vⱼᴴ blockⱼ for each column j, where bases[j] has the vectors of Vⱼ for rows."""
    return (bases @ np.ascontiguousarray(block.T.conj())[:, :, None])[:, :, 0].conj()


def polynomial(operator: Operator, vector: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each basis vector, with the nonzero end of its column of the Hessenberg matrix."""
    rows, basis, scale = operator.rows, [vector], 0.0
    below = np.zeros(vector.shape[1])
    while True:
        image = operator.apply(vector)
        image = image.copy() if np.may_share_memory(image, vector) or not image.flags.writeable else image
        if operator.hermitian and rows.total > SMALL:
            if len(basis) > 1:
                subtract_multiples(image, basis[-2], below)
            diagonal = column_products(rows, vector, image).real
            subtract_multiples(image, vector, diagonal)
            column, basis = np.array([below, diagonal])[2 - len(basis) :], basis[-1:]
        else:
            column, image = _orthogonalised(operator, basis, image)
        below = lengths(operator, image)
        if not np.isfinite(below).all():
            raise InputError("the operator's product with a probe is not finite")
        scale = max(scale, np.abs(column).max(), below.max())
        below = np.where((below > BREAKDOWN * scale) & (len(basis) < rows.total), below, 0.0)
        yield vector, np.vstack([column, below])
        image /= divisor(below)
        basis.append(vector := image)


def _orthogonalised(operator: Operator, basis: list[np.ndarray], image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gram-Schmidt twice, column by column."""
    column = np.zeros((len(basis), image.shape[1]), np.result_type(image, basis[0]))
    if operator.rows.total <= SMALL:
        stacked = np.stack([earlier.T for earlier in basis], axis=1)
        for _ in range(2):
            shares = operator.rows.sum((stacked @ image.T.conj()[:, :, None]).conj())
            image = image - (shares.transpose(0, 2, 1) @ stacked)[:, 0].T
            column += shares[:, :, 0].T
        return column, image
    image = image.astype(column.dtype, copy=False)
    for index, earlier in 2 * list(enumerate(basis)):
        share = column_products(operator.rows, earlier, image)
        subtract_multiples(image, earlier, share)
        column[index] += share
    return column, image


def hessenberg(columns: list[np.ndarray]) -> np.ndarray:
    """One square matrix for each column of the block."""
    length = len(columns)
    T = np.zeros((columns[0].shape[1], length + 1, length), np.result_type(*columns[:2]))
    for index, column in enumerate(columns):
        T[:, index + 2 - len(column) : index + 2, index] = column.T
        if index:  # a recurrence that has ended is padded with a value inside the spectrum, which gets no weight
            ended = T[:, index, index - 1] == 0
            T[ended, index, index] = T[ended, 0, 0]
    return T[:, :length]


def lengths(operator: Operator, block: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(column_products(operator.rows, block, block).real)
    # The squares are much faster, and only their overflow or underflow calls for the careful norm.
    return sizes if 1e-140 < sizes.max() < 1e140 else operator.rows.norms(block)


def divisor(sizes: np.ndarray) -> np.ndarray:
    """Turns a column that has ended into zeros."""
    return np.where(sizes > 0, sizes, math.inf)
