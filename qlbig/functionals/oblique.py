"""Frames whose bases are not orthonormal in the caller's units, and how every f can be evaluated in them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from qlbig.functionals.base import Ansatz, Root, ScalarEquation
from qlbig.functionals.frame import Frame, Triple, decomposed
from qlbig.functionals.term import Term
from qlbig.lowrank import LowRank, conjugate, thin_qr
from qlbig.matrices.balancing import Scales, scaled, scaled_rows
from qlbig.matrices.sketch import Sketch
from qlbig.runtime.rows import Rows, norm
from qlbig.runtime.types import Block, Matrix, Sigma


class ObliqueFrame(Frame):
    """X = diag(s) V Y Wᵀ diag(t), for the `scales` (s, t). V and W are orthonormal only if `unitary` says so.

    No long vector is mixed with one of another size, so a small state keeps its digits.
    """

    oblique = True

    def __init__(
        self, left: Block, right: Block | None, layout: tuple[Rows, Rows], scales: tuple[Scales, Scales], unitary: bool
    ) -> None:
        self.scales, self._unitary = scales, unitary
        self._sketches = [Sketch(rows, 2) for rows in layout[: 1 if right is None else 2]]
        self._sketched = [sketch(np.zeros((sketch.rows.size, 0))) for sketch in self._sketches]
        self._balanced: dict[int, tuple[Matrix | None, Matrix | None]] = {}
        super().__init__(left, right, layout)

    def grow(self, left: Block, right: Block | None) -> None:
        super().grow(left, right)
        sizes = [known.shape[1] for known in self._sketched]
        for side, (sketch, basis) in enumerate(zip(self._sketches, (left, right), strict=False)):
            if basis is not None and basis.shape[1] > sizes[side]:
                new = sketch(scaled_rows(basis[:, sizes[side] :], self.scales[side]))
                self._sketched[side] = np.hstack([self._sketched[side], new])
                self._orthonormal = self._expanded = self._triangles = None

    _orthonormal: tuple[Frame, np.ndarray, np.ndarray] | None = None
    _expanded: LowRank | None = None
    _triangles: tuple[np.ndarray, np.ndarray] | None = None

    def norm(self, core: np.ndarray) -> float:
        """From sketches, so good to about 10%."""
        left = self._sketched[0]
        return norm(left @ core @ (left.conj() if self.mirrored else self._sketched[1]).T)

    def balanced(self, H: Matrix | None) -> Matrix | None:
        if id(H) not in self._balanced:
            is_scaled = any(scales is not None for scales in self.scales)
            matrix = sp.eye_array(self.shape[0], format="csr") if H is None and is_scaled else H
            self._balanced[id(H)] = H, None if matrix is None else scaled(matrix, *self.scales[::-1])
        return self._balanced[id(H)][1]

    def forget(self) -> None:
        self._balanced, self._projected = {}, {}

    def expand(self, core: np.ndarray) -> LowRank:
        self._expanded = self._expanded or self.in_callers_units(super().expand(core))
        return LowRank(self._expanded.left, self._expanded.right, core, layout=self.layout)

    def decomposed(self, core: np.ndarray) -> Triple:
        if self._unitary:
            return super().decomposed(core)
        if self._triangles is None:
            first = self.layout[0].triangle_of(self.left)
            self._triangles = first, first.conj() if self.mirrored else self.layout[1].triangle_of(self.right)
        first, second = self._triangles
        left, values, right = decomposed(first @ core @ second.T, self._is_hermitian(core))
        paired = conjugate(left) if right is None else right
        # X's singular vectors are X applied to their partners, which needs no inverse of the triangles.
        inverse = np.divide(1, values, out=np.zeros_like(values), where=values != 0)
        other = None if right is None else core.T @ (first.T @ left.conj()) * inverse
        return core @ (second.T @ paired.conj()) * inverse, values, other

    def orthonormal(self, core: np.ndarray) -> tuple[Frame, np.ndarray]:
        """An orthonormal frame in the caller's units, and the core in it."""
        if self._orthonormal is None:
            X = self.expand(core)
            left, first = thin_qr(X.left, self.layout[0])
            right, second = (None, first.conj()) if self.mirrored else thin_qr(X.right, self.layout[1])
            self._orthonormal = Frame(left, right, self.layout), first, second
        frame, first, second = self._orthonormal
        plain = first @ core @ second.T
        return frame, (plain + plain.conj().T) / 2 if self._is_hermitian(core) else plain


class Orthonormalised(ScalarEquation):
    """Shows an f that counts on orthonormal bases such a frame, whatever frame it is given."""

    def __init__(self, inner: ScalarEquation) -> None:
        super().__init__(inner.options)
        self._inner, self.sampled = inner, inner.sampled

    def value(self, frame: Frame, core: np.ndarray) -> Sigma:
        return self._inner.value(*frame.orthonormal(core))

    def roots(self, ansatz: Ansatz, every: bool) -> list[Root]:
        try:
            return self._inner.roots(_orthonormal(ansatz), every)
        finally:
            self.sampled = self._inner.sampled

    def track(self, ansatz: Ansatz, previous: Sigma | None) -> Sigma | None:
        """A QR factorisation at every step would cost more than the step."""
        return previous if ansatz.frame.oblique else self._inner.track(ansatz, previous)

    def term(self, ansatz: Ansatz, index: int) -> Term:
        term = self._inner.term(_orthonormal(ansatz), index)
        self.sampled = self._inner.sampled
        return term

    def cheap_term(self, ansatz: Ansatz) -> Term | None:
        return None if ansatz.frame.oblique else self._inner.cheap_term(ansatz)

    def require_an_answer(self) -> None:
        self._inner.require_an_answer()

    def difference(self, frame: Frame, core: np.ndarray, other: np.ndarray) -> Sigma:
        return self._inner.difference(*frame.orthonormal(core), frame.orthonormal(other)[1])

    def change_within(self, frame: Frame, core: np.ndarray, error: float) -> Sigma:
        return self._inner.change_within(*frame.orthonormal(core), error * (frame.stretch if frame.oblique else 1))

    def sigma_shift(self, root: Root, difference: Sigma) -> Sigma:
        return self._inner.sigma_shift(root, difference)

    def workspace_vectors(self) -> int:
        return self._inner.workspace_vectors()


def in_any_frame(scalar: ScalarEquation) -> ScalarEquation:
    return scalar if scalar.oblique else Orthonormalised(scalar)


def _orthonormal(ansatz: Ansatz) -> Ansatz:
    if not ansatz.frame.oblique:
        return ansatz
    frame, M = ansatz.frame.orthonormal(ansatz.M)
    N = tuple(ansatz.frame.orthonormal(core)[1] for core in ansatz.N)
    perturbations = tuple((weight, _orthonormal(other)) for weight, other in ansatz.perturbations)
    return replace(ansatz, frame=frame, M=M, N=N, perturbations=perturbations)
