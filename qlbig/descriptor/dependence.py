"""Which rows of a sparse matrix depend on the others, as far as its rounding errors let one tell.

Each matrix comes with `noise`, a random sample of the errors in its entries. Ranks are decided with the rows and
columns scaled so that the noise has size 1, which makes them independent of the model's units.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from qlbig.errors import InputError
from qlbig.linsolve.base import Factors
from qlbig.linsolve.choice import direct_backend
from qlbig.matrices.pencil import Pencil, by_components, multiply
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import norm
from qlbig.runtime.types import Matrix

Inverse = Callable[[np.ndarray], np.ndarray]

# The relative error of an entry: assembly adds up a few rounded numbers.
ROUNDING = 16 * EPSILON
# Each sweep evens out the scales a little further; on meshes and circuits this many leave a factor of a few.
SWEEPS = 30
# Blocks up to this size get an SVD at once, larger ones inverse iteration on this many vectors at first.
SMALL_BLOCK, FIRST_VECTORS = 200, 4
# Null vectors are held densely, and an SVD with this many entries takes a minute.
MOST_ENTRIES = 4000**2
# Inverse iteration gains the ratio of a singular value to the noise at each step, which is many digits.
INVERSE_STEPS = 3
# In units of the noise: above the rounding errors of a factorisation, and below any singular value that can be trusted.
DAMPING = 10.0
# Entries this far below their noise are dropped, to keep matrices sparse. They may be true, so they add to the noise.
DROPPED = 8.0


@dataclass(frozen=True)
class Dependence:
    """Combinations of rows that vanish in the columns of their irreducible block.

    Attributes:
        combinations: Row i is the combination that can replace row i, or else empty.
        noise: The errors of those combinations.
        row_blocks: The block of each row.
        column_blocks: The block of each column.
        margin: The least singular value that was taken not to be zero, over the noise.
    """

    combinations: sp.csr_array
    noise: sp.csr_array
    row_blocks: np.ndarray
    column_blocks: np.ndarray
    margin: float


def rounding_errors(matrix: sp.csr_array, seed: int) -> sp.csr_array:
    """Errors of random phase. A sum of complex ones is far less likely than a real sum to come out small by chance."""
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random(matrix.nnz))
    return sp.csr_array((ROUNDING * np.abs(matrix.data) * phases, matrix.indices, matrix.indptr), matrix.shape)


def equilibrate(matrix: sp.csr_array) -> tuple[sp.dia_array, sp.dia_array]:
    """Powers of two for the rows and the columns that bring the sums of magnitudes near 1. Symmetry is kept."""
    sizes = abs(matrix)
    sizes.eliminate_zeros()
    pattern, logs = (
        sp.csr_array((data, sizes.indices, sizes.indptr), sizes.shape)
        for data in (np.ones(sizes.nnz), np.log2(sizes.data))
    )
    counts = [np.maximum(pattern.sum(axis=axis), 1) for axis in (1, 0)]
    totals = [logs.sum(axis=axis) for axis in (1, 0)]
    rows = columns = np.zeros(matrix.shape[0])
    # Geometric means come first: sums see only the largest entries, and would take long to undo odd units.
    for _ in range(SWEEPS):
        means = (totals[0] + pattern @ columns) / counts[0], (totals[1] + pattern.T @ rows) / counts[1]
        rows, columns = (rows - means[0]) / 2, (columns - means[1]) / 2
    rows, columns = np.exp2(rows), np.exp2(columns)
    for _ in range(SWEEPS):
        sums = rows * (sizes @ columns), columns * (sizes.T @ rows)
        rows, columns = (scales / np.sqrt(own + (own == 0)) for scales, own in zip((rows, columns), sums, strict=True))
    return sp.diags_array(np.exp2(np.round(np.log2(rows)))), sp.diags_array(np.exp2(np.round(np.log2(columns))))


def factorise(matrix: sp.csr_array) -> Factors:
    """Factors for real and complex blocks. Raises `SingularShift` where a pivot is exactly zero."""
    pencil = Pencil(matrix, None)
    factors = direct_backend(pencil).factorise(0.0)

    def for_any_block(solve: Inverse, block: np.ndarray) -> np.ndarray:
        if pencil.real and np.iscomplexobj(block):
            return by_components(solve, block)
        return solve(block.astype(pencil.dtype, copy=False))

    return Factors(partial(for_any_block, factors.solve), partial(for_any_block, factors.solve_transposed))


def sensitivity(matrix: sp.csr_array, noise: sp.csr_array, inverse: Inverse) -> float:
    """By what share the noise and the factors' own errors change the inverse; about 1 for a singular matrix."""
    vector, perturbed = np.random.default_rng(0).standard_normal((matrix.shape[0], 1)), matrix + noise.real
    with np.errstate(all="ignore"):
        for _ in range(INVERSE_STEPS):
            vector = vector / (norm(vector) or 1)
            vector = vector - inverse(multiply(perturbed, vector))
        return norm(vector)


def find_dependence(matrix: sp.csr_array, noise: sp.csr_array, partners: np.ndarray) -> Dependence:
    """Row i of the matrix has an entry in column partners[i]."""
    size = len(partners)
    row_blocks = connected_components(abs(matrix[:, partners]), connection="strong")[1]
    column_blocks = row_blocks[np.argsort(partners)]
    matrix, noise = (within_blocks(part, row_blocks, column_blocks) for part in (matrix, noise))
    rows, columns = equilibrate(abs(noise) + ROUNDING * abs(matrix))
    matrix, noise = (sp.csr_array((rows @ part @ columns)[:, partners].T) for part in (matrix, noise))
    scales, margin = rows.diagonal(), np.inf
    entries = [[np.zeros(0, int)] * 4]
    for members, least, basis in _null_spaces(matrix, noise, row_blocks):
        margin = min(margin, least)
        if basis:
            replaced = members[basis.pivots]
            units, places = scales[members, None] / scales[replaced], np.broadcast_arrays(replaced, members[:, None])
            entries.append([part.ravel() for part in (*places, units * basis.vectors, units * basis.errors)])
    replaced, used, *values = map(np.concatenate, zip(*entries, strict=True))
    combinations, errors = (sp.csr_array((part, (replaced, used)), (size, size)) for part in values)
    combinations.eliminate_zeros()
    return Dependence(combinations, errors, row_blocks, column_blocks, margin)


def within_blocks(matrix: sp.csr_array, row_blocks: np.ndarray, column_blocks: np.ndarray) -> sp.csr_array:
    entries = matrix.tocoo()
    inside = row_blocks[entries.row] == column_blocks[entries.col]
    return sp.csr_array((entries.data[inside], (entries.row[inside], entries.col[inside])), matrix.shape)


class _NullBasis:
    """The basis that is the identity in its pivot rows. Where a sparse basis exists, this one tends to be it."""

    def __init__(self, null: np.ndarray, block: Matrix, noise: Matrix, least_squares: Inverse) -> None:
        self.pivots = scipy.linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
        null = null @ np.linalg.inv(null[self.pivots])
        # Refinement leaves each entry only the errors that the block's own entries explain.
        correction, errors = (least_squares(part @ null) for part in (block, noise))
        null, errors = null - correction + null @ correction[self.pivots], null @ errors[self.pivots] - errors
        self.vectors = np.where(DROPPED * np.abs(null) > np.abs(errors) + ROUNDING, null, 0)
        self.errors = errors + DROPPED * (null - self.vectors)


NullSpace = tuple[float, _NullBasis | None]
"""The least singular value above the noise, and the null vectors if there are any."""


def _null_spaces(
    matrix: sp.csr_array, noise: sp.csr_array, blocks: np.ndarray
) -> Iterator[tuple[np.ndarray, *NullSpace]]:
    """The members and the null space of each diagonal block. Small blocks of one size are taken together."""
    sizes, order = np.bincount(blocks)[blocks], np.argsort(blocks, kind="stable")
    for size in np.unique(sizes):
        members = order[sizes[order] == size].reshape(-1, size)
        if size > SMALL_BLOCK:
            yield from ((own, *_by_iteration(matrix[own][:, own], noise[own][:, own])) for own in members)
            continue
        stack, errors = (_stacked(part, members) for part in (matrix, noise))
        least = np.linalg.svd(stack, compute_uv=False)[:, -1]
        yield members[0], least[least > 1].min(initial=np.inf), None
        yield from ((members[index], *_by_svd(stack[index], errors[index])) for index in np.flatnonzero(least <= 1))


def _stacked(matrix: sp.csr_array, members: np.ndarray) -> np.ndarray:
    count, size = members.shape
    entries = matrix[members.ravel()][:, members.ravel()].tocoo()
    stack = np.zeros((count * size, size), matrix.dtype)
    stack[entries.row, entries.col % size] = entries.data
    return stack.reshape(count, size, size)


def _by_svd(block: np.ndarray, noise: np.ndarray) -> NullSpace:
    left, values, adjoint = np.linalg.svd(block)
    rank, right = np.count_nonzero(values > 1), adjoint.conj().T
    inverse = right[:, :rank] / values[:rank] @ left[:, :rank].conj().T
    basis = _NullBasis(right[:, rank:], block, noise, inverse.dot) if rank < len(block) else None
    return values[:rank].min(initial=np.inf), basis


def _by_iteration(block: sp.csr_array, noise: sp.csr_array) -> NullSpace:
    """Subspace iteration with I − B⁺ B, for a damped least-squares inverse B⁺, leaves the null vectors of B."""
    size, width = block.shape[0], FIRST_VECTORS
    damping = DAMPING * sp.eye_array(size)
    augmented = factorise(sp.block_array([[damping, block], [block.conj().T, -damping]], format="csr"))

    def inverse(source: np.ndarray) -> np.ndarray:
        return augmented.solve(np.vstack([source, 0 * source]))[size:]

    while 8 * width < size and width * size <= MOST_ENTRIES:
        basis = np.random.default_rng(0).standard_normal((size, width))
        for _ in range(INVERSE_STEPS):
            basis = np.linalg.qr(basis - inverse(multiply(block, basis)))[0]
        _, values, adjoint = np.linalg.svd(multiply(block, basis), full_matrices=False)
        if values[0] > 1:
            null = basis @ adjoint[values <= 1].conj().T
            return values[values > 1].min(), _NullBasis(null, block, noise, inverse) if null.size else None
        width *= 4
    if size**2 > MOST_ENTRIES:
        raise InputError(
            f"{size:,} coupled rows of the pencil hide too many constraints to be searched for; "
            "write the model so that its constraints are zero rows of the mass matrix"
        )
    return _by_svd(block.toarray(), noise.toarray())
