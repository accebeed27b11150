"""The bases in which a functional sees X."""

from __future__ import annotations

import math
from typing import Any, cast

import numpy as np

from qlbig.lowrank import LowRank, conjugate
from qlbig.matrices.balancing import Scales, inverted, scaled, scaled_rows
from qlbig.matrices.operands import to_dense
from qlbig.matrices.small import is_hermitian
from qlbig.runtime.rows import Rows, combine, norm
from qlbig.runtime.types import Matrix

# H is applied to this many basis vectors at a time, so that H V is never held whole.
PRODUCT_COLUMNS = 16

Triple = tuple[np.ndarray, np.ndarray, np.ndarray | None]
"""left · diag(values) · rightᵀ, by falling magnitude; for a Hermitian X, right = conj(left) is left out."""


class Frame:
    """X = V Y Wᵀ for a small core Y, where V (`left`) and W (`right`) have orthonormal columns.

    The solver keeps one frame while its bases only grow, so that `project` extends what it has already computed.
    """

    dense = oblique = False

    scales: tuple[Scales, Scales] = (None, None)
    """The caller's X is diag(s) X̃ diag(t) for these (s, t) and the balanced X̃, in which errors are bounded."""

    def __init__(self, left: np.ndarray, right: np.ndarray | None, layout: tuple[Rows, Rows]) -> None:
        """`right=None` stands for W = conj(V), so that X = V Y Vᴴ."""
        self.layout = layout
        self.shape = (layout[0].total, layout[1].total)
        self.mirrored = right is None
        self._projected: dict[int, tuple[Matrix | None, np.ndarray]] = {}
        self.grow(left, right)

    def grow(self, left: np.ndarray, right: np.ndarray | None) -> None:
        """Take longer bases, which begin with the present ones."""
        self._left, self._right = left, right

    @property
    def left(self) -> np.ndarray:
        return self._left

    @property
    def right(self) -> np.ndarray:
        if self._right is None:
            self._right = conjugate(self._left)
        return self._right

    def project(self, H: Any = None) -> np.ndarray:
        """Wᵀ H V for an m × n matrix H (`None`: the identity), so that trace(H X) = trace(project(H) @ Y)."""
        if H is None and self.mirrored and not self.oblique:
            return np.eye(self.left.shape[1])
        V, W = self.left, self.right
        known = self._projected.get(id(H), (H, np.zeros((0, 0))))[1]
        rows, columns = known.shape
        if known.shape != (W.shape[1], V.shape[1]):
            seen = self.balanced(H)
            new_columns = _sandwich(W, seen, V[:, columns:], self.layout[1])
            new_rows = _sandwich(V[:, :columns], None if seen is None else seen.T, W[:, rows:], self.layout[0]).T
            known = np.hstack([np.vstack([known, new_rows]), new_columns])
            self._projected[id(H)] = (H, known)  # holding H keeps its id from being reused
        return known

    def forget(self) -> None:
        """Drop the projections kept for another equation's matrices."""
        self._projected = {key: entry for key, entry in self._projected.items() if entry[0] is None}

    def expand(self, core: np.ndarray) -> LowRank:
        """V core Wᵀ, sharing the bases' memory."""
        return LowRank(self.left, self.right, core, layout=self.layout)

    def norm(self, core: np.ndarray) -> float:
        """The Frobenius norm of the core's expansion."""
        return norm(core)

    @property
    def stretch(self) -> float:
        """How much larger a matrix can be in the caller's units than in the balanced ones."""
        return math.prod(1.0 if scales is None else float(scales.max()) for scales in self.scales)

    def balanced(self, H: Matrix | None) -> Matrix | None:
        """H̃ with trace(H X) = trace(H̃ V Y Wᵀ)."""
        return H

    def orthonormal(self, core: np.ndarray) -> tuple[Frame, np.ndarray]:
        return self, core

    def decomposed(self, core: np.ndarray) -> Triple:
        """The core's terms, in the order of their sizes in the balanced X."""
        return decomposed(core, self._is_hermitian(core))

    def factored(self, left: np.ndarray, values: np.ndarray, right: np.ndarray | None) -> LowRank:
        """The expansion of some such terms, in factors of its own."""
        factors = combine(self.left, left), None if right is None else combine(self.right, right)
        return self.in_callers_units(LowRank(*factors, np.diag(values), layout=self.layout))

    def in_callers_units(self, X: LowRank) -> LowRank:
        return cast(LowRank, scaled(X, *self.scales))

    def _is_hermitian(self, core: np.ndarray) -> bool:
        return self.mirrored and self.scales[0] is self.scales[1] and is_hermitian(core)


class DenseFrame(Frame):
    """V and W are identities: the core is X itself."""

    dense = True

    def __init__(self, shape: tuple[int, int], scales: tuple[Scales, Scales] = (None, None)) -> None:
        (n, m), self.scales = shape, scales
        super().__init__(np.eye(n), None if n == m else np.eye(m), (Rows(n), Rows(m)))

    def project(self, H: Any = None) -> np.ndarray:
        return self.left if H is None else to_dense(H)

    def decomposed(self, core: np.ndarray) -> Triple:
        s, t = self.scales
        left, values, right = decomposed(to_dense(scaled(core, inverted(s), inverted(t))), self._is_hermitian(core))
        return scaled_rows(left, s), values, None if right is None else scaled_rows(right, t)

    def factored(self, left: np.ndarray, values: np.ndarray, right: np.ndarray | None) -> LowRank:
        return LowRank(left, right, np.diag(values))


def decomposed(core: np.ndarray, hermitian: bool) -> Triple:
    if hermitian:
        values, vectors = np.linalg.eigh(core)
        order = np.argsort(-np.abs(values), kind="stable")
        return vectors[:, order], values[order], None
    left, values, adjoint = np.linalg.svd(core, full_matrices=False)
    return left, values, adjoint.T


def frame_of(X: Matrix) -> tuple[Frame, np.ndarray]:
    """A frame and the core of X in it, for a `LowRank` or a full matrix."""
    if not isinstance(X, LowRank):
        core = to_dense(X)
        return DenseFrame((core.shape[0], core.shape[1])), core
    X = X.compress(0.0)
    return Frame(X.left, X.right, X.layout), X.core


def _sandwich(outer: np.ndarray, H: Matrix | None, inner: np.ndarray, rows: Rows) -> np.ndarray:
    """outerᵀ H inner."""
    if not outer.shape[1] or not inner.shape[1]:
        return np.zeros((outer.shape[1], inner.shape[1]))
    if H is None:
        return rows.dot(outer, inner)
    if isinstance(H, LowRank):
        return rows.dot(outer, H.left) @ H.core @ H.layout[1].dot(H.right, inner)
    starts = range(0, inner.shape[1], PRODUCT_COLUMNS)
    return np.hstack([rows.dot(outer, H @ inner[:, start : start + PRODUCT_COLUMNS]) for start in starts])
