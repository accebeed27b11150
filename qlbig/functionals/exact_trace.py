"""trace(weight · ψ(X + H)) without sampling: on X's small core, or on the whole of a dense X."""

from __future__ import annotations

import dataclasses

import numpy as np

from qlbig.functionals.base import Ansatz
from qlbig.functionals.frame import DenseFrame, Frame
from qlbig.matrices.operands import to_dense
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import norm
from qlbig.runtime.types import Matrix
from qlbig.trace.moments import trace_of_power
from qlbig.trace.psi import Psi
from qlbig.trace.spectrum import (
    HERMITIAN_OFFSET,
    UNDEFINED,
    Value,
    dense_trace,
    is_hermitian,
    weighted_spectrum,
    weighted_sum,
)

# With an offset the exact trace takes the eigenvalues of X + H in full, a few seconds' work at this size.
LARGEST_EXACT = 3000
# Changing to N's eigenvectors magnifies rounding by their condition number; this much is harmless.
WELL_CONDITIONED = 1e3
# The relative step of the difference quotient that stands for (ψ(λ) − ψ(0)) / λ at λ = 0.
STEP = 1e-8


class ExactTrace:
    """For X = V Y Wᵀ, trace(ψ(X)) = n ψ(0) + trace((ψ − ψ(0))(Y Wᵀ V)). With an offset, X + H is formed."""

    def __init__(self, psi: Psi, offset: Matrix | None, weight: Matrix | None) -> None:
        self.psi, self.offset, self.weight = psi, offset, weight
        self._weight_trace: complex | None = None

    def at(self, frame: Frame, core: np.ndarray) -> Value:
        if not np.isfinite(core).all():
            return UNDEFINED
        only_whole = core.shape == frame.shape and np.isnan(self.psi.at_zero)
        if frame.dense or self.offset is not None or only_whole:
            X = core if frame.dense else frame.expand(core).toarray()
            weight, hermitian = None if self.weight is None else to_dense(self.weight), is_hermitian(X)
            if self.offset is not None:
                H = to_dense(self.offset)
                X, hermitian = X + H, hermitian and is_hermitian(H, HERMITIAN_OFFSET)
            return dense_trace(self.psi, X, weight, hermitian=hermitian)
        part, constant = self._on_core(frame, core), self.constant(frame)
        return Value(constant + part.value, part.noise + EPSILON * abs(constant), part.bias)

    def constant(self, frame: Frame) -> complex:
        """f(0) = ψ(0) trace(weight)."""
        if self.weight is None or not self.psi.at_zero:
            return frame.shape[0] * self.psi.at_zero
        if self._weight_trace is None:
            self._weight_trace = trace_of_power(self.weight, 1)
        return self._weight_trace * self.psi.at_zero

    def diagonalised(self, ansatz: Ansatz) -> tuple[ExactTrace, Ansatz] | None:
        """The paper's form, in which σ changes only the diagonal of Q⁻¹ X Q; `None` if N's Q is ill conditioned."""
        N = ansatz.N[0]
        if is_hermitian(N):
            diagonal, Q = np.linalg.eigh((N + N.conj().T) / 2)
            inverse = Q.conj().T
        else:
            diagonal, Q = np.linalg.eig(N)
            if not np.linalg.cond(Q) <= WELL_CONDITIONED:
                return None
            inverse = np.linalg.inv(Q)
        M = ansatz.M if self.offset is None else ansatz.M + to_dense(self.offset)
        weight = None if self.weight is None else inverse @ to_dense(self.weight) @ Q
        changed = dataclasses.replace(ansatz, frame=DenseFrame(N.shape), M=inverse @ M @ Q, N=(np.diag(diagonal),))
        return ExactTrace(self.psi, None, weight), changed

    def _on_core(self, frame: Frame, core: np.ndarray) -> Value:
        psi = self.psi.centred
        weight = None if self.weight is None else frame.project(self.weight)
        if frame.mirrored:
            return dense_trace(psi, core, weight)
        # X = L Rᵀ with the singular values shared evenly, which keeps the small eigenvalues of Rᵀ L well conditioned.
        u, values, vh = np.linalg.svd(core, full_matrices=False)
        radius = values.max(initial=0)
        kept = values > EPSILON * radius
        left, right = u[:, kept] * np.sqrt(values[kept]), np.sqrt(values[kept])[:, None] * vh[kept]
        small = right @ frame.project() @ left
        if weight is None:
            return dense_trace(psi, small, radius=radius)
        # ψ(X) − ψ(0) I = L φ(Rᵀ L) Rᵀ, with φ(λ) = (ψ(λ) − ψ(0)) / λ.
        nodes, weights = weighted_spectrum(small, right @ weight @ left, is_hermitian(small))
        floor = STEP * np.minimum(np.abs(weights) / (norm(weight) or 1.0), radius)
        nodes = np.where(np.abs(nodes) < floor, floor, nodes)
        return weighted_sum(psi, small, nodes, weights / np.where(nodes == 0, 1, nodes), radius)
