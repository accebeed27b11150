"""trace(ψ(H + U S Uᴴ)) − trace(ψ(H)) for thin U and any small S, from a block Krylov space of H on U.

Beckermann, Kressner and Schweitzer, Low-rank updates of matrix functions, 2018. With T the projection of H, the
difference is trace(ψ(T + S)) − trace(ψ(T)), exactly for polynomials of degree up to the depth (twice that if H is
Hermitian). The space does not depend on S, so an iteration over S never touches a long vector.
"""

import math
from itertools import pairwise

import numpy as np

from qlbig.runtime.rows import orthonormal
from qlbig.trace.operators import Operator
from qlbig.trace.psi import Psi
from qlbig.trace.quadrature import GROWTH, remaining_error
from qlbig.trace.spectrum import Value, dense_trace, eigenvalues

# Every evaluation takes the eigenvalues of T, which is a second's work at this size.
LARGEST = 2000
# Block Arnoldi keeps its basis, of at most this many entries (2 GB).
BASIS_ENTRIES = 2**28
# A direction that H reaches by less than this share of its norm is dropped.
UNREACHED = 1e-10


class Update:
    """The Krylov space, one block deep at first."""

    def __init__(self, operator: Operator, psi: Psi, U: np.ndarray) -> None:
        self.operator, self.psi = operator, psi
        self._blocks: list[np.ndarray] = []
        self._next = U
        self._T = np.zeros((0, 0))
        self._coupling = np.zeros((U.shape[1], 0))
        self._sizes: list[int] = []
        self._unchanged: dict[int, Value] = {}
        self.deepen(1)

    @property
    def depth(self) -> int:
        return len(self._sizes)

    @property
    def exhausted(self) -> bool:
        """Whether the space is invariant, and the difference exact."""
        return not self._next.shape[1]

    def deepen(self, depth: int = 0) -> bool:
        """Grow to this depth, by default the next worth checking. False if there was no room to grow."""
        start = self.depth
        room = LARGEST if self.operator.hermitian else min(LARGEST, BASIS_ENTRIES // self.operator.rows.total)
        while self.depth < (depth or max(start + 1, math.ceil(GROWTH * start))) and not self.exhausted:
            if self.depth and len(self._T) + self._next.shape[1] > room:
                break
            self._step()
        return self.depth > start

    def difference(self, S: np.ndarray) -> tuple[Value, float]:
        """The difference, and the error of stopping at this depth."""
        deepest = self._at(S, len(self._T))
        if self.exhausted or not np.isfinite(deepest.value):
            return deepest, 0.0
        middle = int(self.depth / GROWTH)
        depths = [depth for depth in (int(middle / GROWTH), middle) if depth]
        values = [*(self._at(S, self._sizes[depth - 1]).value for depth in depths), deepest.value]
        changes = [abs(later - earlier) for earlier, later in pairwise(values)]
        return deepest, remaining_error(changes)

    def steepness(self, S: np.ndarray) -> float:
        """The largest |ψ′| on the spectrum of the updated matrix."""
        return self.psi.steepness(eigenvalues(self._updated(S, len(self._T))))

    def _updated(self, S: np.ndarray, size: int) -> np.ndarray:
        return self._T[:size, :size] + np.pad(S, (0, size - len(S)))

    def _at(self, S: np.ndarray, size: int) -> Value:
        if size not in self._unchanged:
            self._unchanged[size] = dense_trace(self.psi, self._T[:size, :size])
        before, after = self._unchanged[size], dense_trace(self.psi, self._updated(S, size))
        return Value(after.value - before.value, after.noise + before.noise, after.bias + before.bias)

    def _step(self) -> None:
        rows, block, size = self.operator.rows, self._next, len(self._T)
        # Without reorthogonalisation block Lanczos still gives a Gauss rule; but only with it can it end.
        short = self.operator.hermitian and rows.total > LARGEST
        self._blocks = [*self._blocks[-1 if short else 0 :], block]
        image = self.operator.apply(block)
        column = np.vstack([rows.inner(earlier, image) for earlier in self._blocks])
        self._T = np.pad(self._T, (0, block.shape[1])).astype(np.result_type(self._T, column))
        self._T[size:, size - self._coupling.shape[1] : size] = self._coupling
        self._T[len(self._T) - len(column) :, size:] = column
        if self.operator.hermitian:
            self._T = (self._T + self._T.conj().T) / 2
        self._sizes.append(len(self._T))
        self._next = orthonormal(rows, image, UNREACHED * np.abs(self._T).max(), tuple(self._blocks))
        self._coupling = rows.inner(self._next, image)
