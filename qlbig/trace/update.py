"""trace(ψ(H + U S Uᴴ)) − trace(ψ(H)) for thin U and any small S, from a block Krylov space of H on U.

Beckermann, Kressner and Schweitzer, Low-rank updates of matrix functions, 2018. With T the projection of H, the
difference is trace(ψ(T + S)) − trace(ψ(T)), exactly for polynomials of degree up to the depth (twice that if H is
Hermitian). The space does not depend on S, so an iteration over S never touches a long vector.
"""

import math
from itertools import pairwise

import numpy as np

from qlbig.runtime.rows import orthonormal
from qlbig.runtime.types import Block
from qlbig.trace.enclosure import held
from qlbig.trace.psi import ZERO
from qlbig.trace.quadrature import Quadrature, remaining_error
from qlbig.trace.recurrences import FIRST_POLE, GROWTH, source_of
from qlbig.trace.spectrum import Value, dense_trace, eigenvalues, hermitian_part, is_hermitian

# Every evaluation takes the eigenvalues of T, which is a second's work at this size.
LARGEST = 2000
# Block Arnoldi keeps its basis, of at most this many entries (2 GB).
BASIS_ENTRIES = 2**28


class Update:
    """The space of products with H, one block deep at first."""

    def __init__(self, quadrature: Quadrature, U: Block) -> None:
        self.quadrature, self.operator, self.psi = quadrature, quadrature.operator, quadrature.psi
        self._blocks: list[Block] = []
        self._next = U
        self._T = np.zeros((0, 0))
        self._coupling = np.zeros((U.shape[1], 0))
        self._sizes: list[int] = []
        self._rules: dict[tuple[int, float | None], tuple[np.ndarray, Value] | None] = {}
        self.deepen(1)

    @property
    def depth(self) -> int:
        return len(self._sizes)

    @property
    def size(self) -> int:
        return len(self._T)

    @property
    def exhausted(self) -> bool:
        """Whether the space is invariant, and the difference exact."""
        return not self._next.shape[1]

    def deepen(self, depth: int = 0) -> bool:
        """Grow to this depth, by default the next worth checking. False if there was no room to grow."""
        start, depth = self.depth, depth or self._next_depth()
        while self.depth < depth and not self.exhausted:
            if self.depth and self.size + self._next.shape[1] > min(LARGEST, self._room()):
                break
            self._step()
            self._rules.clear()
        return self.depth > start

    def difference(self, S: np.ndarray) -> tuple[Value, float]:
        """The difference, and the error of stopping at this depth."""
        deepest = self._at(S, self.size)
        if self.exhausted or not np.isfinite(deepest.value):
            return deepest, 0.0
        values = [*(self._at(S, self._sizes[depth - 1]).value for depth in self._earlier_depths()), deepest.value]
        errors = [remaining_error([abs(later - earlier) for earlier, later in pairwise(values)], deepest.bias)]
        for radau in (self._at(S, self.size, node) for node in self._held_nodes()):
            errors.append(abs(radau.value - deepest.value) - radau.bias)
        return deepest, float(np.nanmax(errors))

    def spectrum(self, S: np.ndarray) -> np.ndarray:
        """The Ritz values of the updated matrix."""
        return eigenvalues(_updated(self._T, S), self.operator.hermitian and is_hermitian(S))

    def _at(self, S: np.ndarray, size: int, node: float | None = None) -> Value:
        """By the rule of this size: Gauss's, or Radau's with this node."""
        hermitian = self.operator.hermitian
        if (size, node) not in self._rules:
            T = self._T[:size, :size] if node is None else held(self._T, node, self._blocks[-1].shape[1])
            self._rules[size, node] = None if T is None else (T, dense_trace(self.psi, T, hermitian=hermitian))
        if (rule := self._rules[size, node]) is None:
            return Value(math.nan)
        before, after = rule[1], dense_trace(self.psi, _updated(rule[0], S), hermitian=hermitian and is_hermitian(S))
        return Value(after.value - before.value, after.noise + before.noise, after.bias + before.bias)

    def _next_depth(self) -> int:
        return max(self.depth + 1, math.ceil(GROWTH * self.depth))

    def _earlier_depths(self) -> list[int]:
        middle = int(self.depth / GROWTH)
        return [depth for depth in (int(middle / GROWTH), middle) if depth]

    def _held_nodes(self) -> list[float]:
        return self.quadrature.enclosure.nodes

    def _room(self) -> int:
        """The most columns that memory allows."""
        return LARGEST if self.operator.hermitian else BASIS_ENTRIES // self.operator.rows.total

    def _step(self) -> None:
        rows, block = self.operator.rows, self._next
        # Without reorthogonalisation block Lanczos still gives a Gauss rule; but only with it can it end.
        short = self.operator.hermitian and rows.total > LARGEST
        self._blocks = [*self._blocks[-1 if short else 0 :], block]
        image = self.operator.apply(block)
        self._extend(np.vstack([rows.inner(earlier, image) for earlier in self._blocks]), self._coupling)
        self._next = orthonormal(rows, image, ZERO * np.abs(self._T).max(), tuple(self._blocks))
        self._coupling = rows.inner(self._next, image)

    def _extend(self, column: np.ndarray, row: np.ndarray) -> None:
        """Add to T the ends of a block's column, and of its row before the diagonal."""
        size = self.size
        self._T = np.pad(self._T, (0, column.shape[1])).astype(np.result_type(self._T, column))
        self._T[size:, size - row.shape[1] : size] = row
        self._T[self.size - len(column) :, size:] = column
        if self.operator.hermitian:
            self._T = hermitian_part(self._T)
        self._sizes.append(self.size)


class RationalUpdate(Update):
    """The space of solves with H, in the order of `rational_stages`.

    Its first pole, 0, makes it exact for inv and log: this is Woodbury's formula, and the determinant lemma.
    """

    def __init__(self, quadrature: Quadrature, U: Block) -> None:
        self._poles, self._images = quadrature.poles, np.zeros((len(U), 0))
        super().__init__(quadrature, U)
        self.deepen(FIRST_POLE + 2 * len(self._poles))

    @property
    def exhausted(self) -> bool:
        return not any(block.shape[1] for block in [*self._blocks[-len(self._poles) :], self._next])

    def _next_depth(self) -> int:
        return self.depth + len(self._poles)

    def _earlier_depths(self) -> list[int]:
        return [depth for rounds in (2, 1) if (depth := self.depth - rounds * len(self._poles)) > 0]

    def _held_nodes(self) -> list[float]:
        """The poles reach both ends of the spectrum in every round."""
        return []

    def _room(self) -> int:
        room = self.operator.resolvent.room if self.operator.resolvent else 0
        return room // (self._blocks[0].itemsize * self.operator.rows.total * (1 if self.operator.hermitian else 3))

    def _step(self) -> None:
        rows, block, hermitian = self.operator.rows, self._next, self.operator.hermitian
        image = self.operator.apply(block)
        self._blocks.append(block)
        column = np.vstack([rows.inner(earlier, image) for earlier in self._blocks])
        self._extend(column, column[: self.size].conj().T if hermitian else rows.inner(block, self._images))
        self._images = self._images if hermitian else np.hstack([self._images, image])
        if self.depth > 1:
            source = self._blocks[source_of(self.depth, self._poles)]
            image = self._poles[(self.depth - 2) % len(self._poles)](source) if source.shape[1] else source
        self._next = orthonormal(rows, image, ZERO * rows.norms(image).max(initial=0), tuple(self._blocks))


def _updated(T: np.ndarray, S: np.ndarray) -> np.ndarray:
    return T + np.pad(S, (0, len(T) - len(S)))
