"""The true residual of a factored X, from the stack [A L, E L, G] of each side, taken over chunks of rows.

The plain Gram matrix of that stack would square the residual and lose everything below 1e-8. A QR factorisation does
not. Nor does the Gram matrix once E L has been projected out of the other columns: the large terms then cancel before
they are squared. That is three times as fast, and its rounding error can be bounded afterwards.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from qlbig.lowrank import LowRank, conjugate
from qlbig.matrices.pencil import Pencil, multiply
from qlbig.runtime import threads
from qlbig.runtime.arrays import EPSILON, is_sparse
from qlbig.runtime.rows import chunks, norm, product, shares, streamed_rows
from qlbig.runtime.types import Matrix
from qlbig.spaces.images import Images, residual_image
from qlbig.spaces.operator import SylvesterOperator
from qlbig.spaces.sources import Sources

# Terms that are c times their sum leave it with a relative error of about ε c², which is added to it. They are about
# 1 / √rtol times as large, so QR takes over at tolerances below 1e-10 or so.
MAX_CANCELLATION = 1e6
# A chunk, its products and the copies that QR makes of it.
CHUNK_COPIES = 4
# A Gram matrix gains nothing from larger chunks, for which the allocator would fetch fresh pages each time.
CHUNK_ENTRIES = 1_300_000


def certificate_bytes(pencil: Pencil, rank: int) -> int:
    """The memory that certifying a factor of this rank takes."""
    size = pencil.rows.largest_share()
    streamed = min(threads.count() * streamed_rows(size, 2 * rank), size)
    # An operator's products with the factor are held whole.
    whole = 0 if pencil.sparse else size * (1 if pencil.mass is None else 2)
    return (2 * CHUNK_COPIES * streamed + whole) * rank * pencil.dtype.itemsize


def exact_images(pencil: Pencil, factor: np.ndarray, data: np.ndarray) -> Images:
    """The column blocks of R in [A factor, E factor, data] = Q R."""
    rank = factor.shape[1]
    return _split(pencil.rows.triangle(_stack(pencil, factor, data), 2 * rank + data.shape[1]), rank)


@dataclass(frozen=True)
class Deflated:
    """A stack as unit columns U times `coefficients`, with the Gram matrix Uᴴ U."""

    coefficients: Images
    gram: np.ndarray

    def conj(self) -> Deflated:
        return Deflated(self.coefficients.conj(), self.gram.conj())


Reduced = TypeVar("Reduced", Images, Deflated)


def deflate(pencil: Pencil, factor: np.ndarray, data: np.ndarray, projected: Images) -> Deflated:
    """`projected` is the stack times factorᴴ. It only guides the cancellation, so it need not be exact."""
    rank, stack = factor.shape[1], _stack(pencil, factor, data)
    mass = slice(rank, 2 * rank)
    to_matrix, to_data = (np.linalg.solve(projected.mass, part) for part in (projected.matrix, projected.data))
    # Columns of any size are brought near 1, exactly, so that their squares stay in range.
    sizes = np.concatenate([np.abs(part).max(axis=0) for part in (projected.matrix, projected.mass, projected.data)])
    scales = np.ldexp(1.0, -np.frexp(sizes)[1]) if np.any(np.abs(np.frexp(sizes)[1]) > 200) else None

    def part(rows: slice) -> np.ndarray:
        total = np.zeros((len(sizes), len(sizes)))
        for chunk in chunks(rows, min(streamed_rows(pencil.rows.size, 0), max(CHUNK_ENTRIES // len(sizes), 2048))):
            block = stack(chunk).T
            block[:rank] -= to_matrix.T @ block[mass]
            block[2 * rank :] -= to_data.T @ block[mass]
            if scales is not None:
                block *= scales[:, None]
            total = total + (block.conj() if np.iscomplexobj(block) else block) @ block.T
        return total

    gram = pencil.rows.sum(sum(threads.each(part, shares(pencil.rows.size, len(sizes)))))
    lengths = np.sqrt(gram.diagonal().real)
    inverse = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    coefficients = np.eye(len(gram), dtype=gram.dtype)
    coefficients[mass, :rank], coefficients[mass, 2 * rank :] = to_matrix, to_data
    lengths = lengths if scales is None else lengths / scales
    return Deflated(_split(lengths[:, None] * coefficients, rank), gram * inverse * inverse[:, None])


def deflated_norm(left: Deflated, right: Deflated, core: np.ndarray, data: np.ndarray) -> float | None:
    """‖R‖, or `None` where too much cancellation is left for Gram matrices."""
    terms = residual_image(left.coefficients, right.coefficients, core, data)
    size = norm(terms)
    if not 0 < size < np.inf:
        return None
    square = np.vdot(terms / size, product(left.gram, terms / size, right.gram.T)).real
    return size * float(np.sqrt(square + 8 * EPSILON)) if square * MAX_CANCELLATION**2 >= 1 else None


def _split(matrix: np.ndarray, rank: int) -> Images:
    return Images(matrix[:, :rank], matrix[:, rank : 2 * rank], matrix[:, 2 * rank :])


def _stack(pencil: Pencil, factor: np.ndarray, data: np.ndarray) -> Callable[[slice], np.ndarray]:
    """Gives a chunk of the rows of [A factor, E factor, data], which may stand in any order."""
    if pencil.uses_kernels:
        return partial(pencil.renumbered.stack, factor=factor, data=data)
    rank, dtype = factor.shape[1], np.result_type(pencil.dtype, factor, data)
    applied, weighed = _rows_of_product(pencil.matrix, factor), _rows_of_product(pencil.mass, factor)

    def rows_of(chunk: slice) -> np.ndarray:
        block = np.empty((chunk.stop - chunk.start, 2 * rank + data.shape[1]), dtype, order="F")
        return np.concatenate([applied(chunk), weighed(chunk), data[chunk]], axis=1, out=block)

    return rows_of


def _rows_of_product(matrix: Matrix | None, factor: np.ndarray) -> Callable[[slice], np.ndarray]:
    if matrix is None:
        return factor.__getitem__
    if is_sparse(matrix):
        return lambda chunk: multiply(matrix[chunk], factor)
    return multiply(matrix, factor).__getitem__  # an operator gives all rows or none


class Certifier:
    """True residuals in the caller's units. It uses the equation's own B, even where the bases take it for Aᴴ."""

    def __init__(self, operator: SylvesterOperator, sources: Sources) -> None:
        self._pencils = [pencil.original for pencil in operator.pencils]
        self._exactly_mirrored, self.sources = operator.exactly_mirrored, sources
        self._of_bases: tuple[Images, Images] | None = None

    def forget(self) -> None:
        """The bases or the data have changed."""
        self._of_bases = None

    def of_bases(self, X: LowRank, sigma: np.ndarray) -> float:
        """‖R‖ for an X in the bases. The first call factorises their stacks; later ones touch no long vector."""
        self._of_bases = self._of_bases or self._both(exact_images, X)
        return norm(residual_image(*self._of_bases, X.core, self.sources.core(sigma))) + self._defect(sigma)

    def of_factors(self, X: LowRank, sigma: np.ndarray, guides: list[Images] | None = None) -> float:
        """‖R‖ for X. `guides`, each side's stack times its factor's adjoint, allow the faster way."""
        source = self.sources.core(sigma)
        if guides and X.rank:
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                if found := deflated_norm(*self._both(deflate, X, guides), X.core, source):
                    return found + self._defect(sigma)
        return norm(residual_image(*self._both(exact_images, X), X.core, source)) + self._defect(sigma)

    def _defect(self, sigma: np.ndarray) -> float:
        return float(self.sources.given.defects @ np.append(1, np.abs(sigma)))

    def _both(self, reduce: Callable[..., Reduced], X: LowRank, *extras: list[Images]) -> tuple[Reduced, Reduced]:
        stacks = self.sources.given.stacks
        first = reduce(self._pencils[0], X.left, stacks[0], *(extra[0] for extra in extras))
        if self._exactly_mirrored and self._are_conjugate(X.left, X.right):
            return first, first.conj()
        data = stacks[1] if len(stacks) == 2 else conjugate(stacks[0])
        return first, reduce(self._pencils[1], X.right, data, *(extra[1] for extra in extras))

    def _are_conjugate(self, left: np.ndarray, right: np.ndarray) -> bool:
        if right is left and not np.iscomplexobj(left):
            return True
        return all(self._pencils[0].rows.gather(all(map(np.array_equal, right.T, map(np.conj, left.T)))))
