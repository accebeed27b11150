"""zᴴ ψ(A) z and ψ(A) z for a block of vectors z, by Lanczos quadrature, or Arnoldi's if A is not Hermitian.

Golub and Meurant, Matrices, Moments and Quadrature with Applications, 2010. Each column has its own recurrence; the
block shares the products with A.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qlbig.errors import InputError
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import norm
from qlbig.runtime.types import Block
from qlbig.trace.operators import Operator, column_products, subtract_multiples
from qlbig.trace.psi import Psi

# Each check costs an eigendecomposition a column, so the length grows by this factor between checks.
GROWTH = 1.3
# The longest recurrence: its eigendecompositions cost more than the products by then. Arnoldi also keeps its basis.
LONGEST, LONGEST_ARNOLDI = 400, 120
# Up to this size the basis is kept orthogonal, which is cheap and makes the recurrence end, exactly.
SMALL = 400
# A new vector this short, relative to the operator's norm, means that the Krylov space is invariant.
BREAKDOWN = 16 * EPSILON
# A real problem whose forms stay complex to this degree has eigenvalues outside ψ's real domain.
COMPLEX = 1e-3


@dataclass(frozen=True)
class Forms:
    """The quadrature of each column at one length.

    Attributes:
        coefficients: ψ(A) z in the column's Krylov basis, a row for each column.
        errors: Estimates for `values`, or for the coefficients' norm where ψ(A) z itself is sought.
        moments: zᴴ Aʲ z for j = 0, 1, 2.
        nodes: The Ritz values, and `weights` their shares of z.
    """

    values: np.ndarray
    coefficients: np.ndarray
    errors: np.ndarray
    moments: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray

    @property
    def length(self) -> int:
        return self.nodes.shape[1]


def remaining_error(changes: Sequence[float]) -> float:
    """The error left in a sequence, from its last changes; slow convergence leaves more than the last of them."""
    if len(changes) < 2 or not math.isfinite(changes[-1]):
        return math.inf
    ratio = min(changes[-1] / changes[-2], 0.9) if changes[-2] > 0 else 0.9
    return changes[-1] * max(1.0, ratio / (1 - ratio))


def forms(
    operator: Operator, psi: Psi, block: np.ndarray, enough: Callable[[Forms], bool], left: np.ndarray | None = None
) -> Forms:
    """leftⱼᴴ ψ(A) blockⱼ for each column, lengthened until `enough`; `left` is the block by default."""
    return _lengthened(operator, psi, block, enough, left, whole=False)


def action(operator: Operator, psi: Psi, block: np.ndarray, rtol: float) -> tuple[np.ndarray, Forms]:
    """ψ(A) block. The recurrence runs twice, so that Lanczos never holds its basis."""

    def enough(found: Forms) -> bool:
        # The part along z itself is left out: a multiple of the identity would swamp what is of interest.
        return found.length >= LONGEST_ARNOLDI or norm(found.errors) <= rtol * norm(found.coefficients[:, 1:])

    found = _lengthened(operator, psi, block, enough, None, whole=True)
    vectors = (vector for vector, _ in _recurrence(operator, block / _divisor(_norms(operator, block))))
    terms = (share * vector for share, vector in zip(found.coefficients.T, vectors, strict=False))
    return sum(terms, next(terms)), found


def _lengthened(
    operator: Operator, psi: Psi, block: np.ndarray, enough: Callable[[Forms], bool], left: Block | None, whole: bool
) -> Forms:
    sizes = _norms(operator, block)
    longest = LONGEST if operator.hermitian or operator.rows.total <= SMALL else LONGEST_ARNOLDI
    columns, overlaps = [], []
    changes: list[float] = []
    previous, check = None, 1
    for length, (vector, column) in enumerate(_recurrence(operator, block / _divisor(sizes)), start=1):
        columns.append(column)
        overlaps.append(sizes * (length == 1) if left is None else column_products(operator.rows, left, vector))
        exact = not column[-1].any()
        if length < check and length < longest and not exact:
            continue
        check = max(length + 1, int(GROWTH * length))
        T, view = _hessenberg(columns), np.transpose(overlaps)
        nodes, weights, shares, rounding = _rule(operator, psi, T)
        rounding *= sizes * (1 if whole else np.linalg.norm(view, axis=1))
        coefficients = shares * sizes[:, None]
        stray = np.zeros(len(sizes))
        if np.isrealobj(T) and np.isrealobj(psi.at_zero) and np.iscomplexobj(coefficients):
            stray, coefficients = np.abs(shares[:, 0].imag) * sizes**2, coefficients.real
        values = np.sum(view * coefficients, axis=1)
        current = coefficients if whole else values[:, None]
        if previous is not None:
            changes.append(_distance(current, previous))
        previous = current
        error = 0.0 if exact else remaining_error(changes)
        if math.isfinite(error) and not exact and (radau := _radau(operator, psi, T, nodes)) is not None:
            radau = radau * sizes[:, None]
            error = max(error, _distance(radau if whole else np.sum(view * radau, axis=1)[:, None], current))
        found = Forms(values, coefficients, error + rounding + stray, _moments(T, sizes), nodes, weights)
        # Ritz values of a Hermitian operator lie within its spectrum: longer recurrences would stay undefined.
        undefined = operator.hermitian and not np.isfinite(values).all()
        if exact or undefined or length >= longest or error + stray.mean() <= rounding.mean() or enough(found):
            break
    if stray.sum() > COMPLEX * np.abs(found.values).sum():
        found.values[:] = math.nan
    return found


def _recurrence(operator: Operator, vector: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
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
        below = _norms(operator, image)
        if not np.isfinite(below).all():
            raise InputError("the operator's product with a probe is not finite")
        scale = max(scale, np.abs(column).max(), below.max())
        below = np.where((below > BREAKDOWN * scale) & (len(basis) < rows.total), below, 0.0)
        yield vector, np.vstack([column, below])
        image /= _divisor(below)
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


def _hessenberg(columns: list[np.ndarray]) -> np.ndarray:
    """One square matrix for each column of the block."""
    length = len(columns)
    T = np.zeros((columns[0].shape[1], length + 1, length), np.result_type(*columns[:2]))
    for index, column in enumerate(columns):
        T[:, index + 2 - len(column) : index + 2, index] = column.T
        if index:  # a recurrence that has ended is padded with a value inside the spectrum, which gets no weight
            ended = T[:, index, index - 1] == 0
            T[ended, index, index] = T[ended, 0, 0]
    return T[:, :length]


def _rule(operator: Operator, psi: Psi, T: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The nodes, their weights, ψ(T) e₁ and its rounding error."""
    if operator.hermitian:
        nodes, vectors = np.linalg.eigh(T.real)
        first = vectors[:, 0]
    else:
        nodes, vectors = np.linalg.eig(T)
        nodes = nodes.astype(complex)  # Ritz values stray outside the spectrum, so ψ takes its principal branch
        try:
            first = np.linalg.solve(vectors, np.eye(T.shape[1], 1)[None])[:, :, 0]
        except np.linalg.LinAlgError:
            first = np.full(nodes.shape, math.nan)
    terms = psi.terms(nodes, np.abs(nodes).max(axis=1, keepdims=True), real=False)
    values = np.where(first == 0, 0, terms.values)
    weights = vectors[:, 0] * first
    rounding = 4 * np.nansum(np.abs(weights) * (terms.noise + terms.bias), axis=1)
    return nodes, np.abs(weights), (vectors @ (values * first)[:, :, None])[:, :, 0], rounding


def _radau(operator: Operator, psi: Psi, T: np.ndarray, nodes: np.ndarray) -> np.ndarray | None:
    """ψ(T) e₁ with one node held at 0, if all are on one side of it.

    While every Ritz value lies where exp(−t) has died out, successive rules agree on a wrong value; this one does not.
    """
    one_sided = (nodes.real > 0).all(axis=1) | (nodes.real < 0).all(axis=1)
    if not one_sided.any() or not np.isfinite(psi.at_zero):
        return None
    last = np.eye(T.shape[1])[None, :, -1:]
    held = T.copy()
    try:
        with np.errstate(all="ignore"):
            held[one_sided, -1, -1] -= 1 / np.linalg.solve(T[one_sided], last)[:, -1, 0]
        shares = _rule(operator, psi, held)[2]
    except np.linalg.LinAlgError:
        return None
    return shares if np.isfinite(shares).all() else None


def _moments(T: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    second = np.sum(T[:, 0] * T[:, :, 0], axis=1)
    return np.column_stack([np.ones(len(T)), T[:, 0, 0], second]) * sizes[:, None] ** 2


def _distance(longer: np.ndarray, shorter: np.ndarray) -> float:
    """The mean distance between rows."""
    padded = np.pad(shorter, ((0, 0), (0, longer.shape[1] - shorter.shape[1])))
    return float(np.hypot.reduce(np.abs(longer - padded), axis=1).mean())


def _norms(operator: Operator, block: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(column_products(operator.rows, block, block).real)
    # The squares are much faster, and only their overflow or underflow calls for the careful norm.
    return sizes if 1e-140 < sizes.max() < 1e140 else operator.rows.norms(block)


def _divisor(sizes: np.ndarray) -> np.ndarray:
    """Turns a column that has ended into zeros."""
    return np.where(sizes > 0, sizes, math.inf)
