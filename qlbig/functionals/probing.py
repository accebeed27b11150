"""What the sampled forms of trace(weight · ψ(X + H)) share: how many probes to use, and a basis that holds X."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from qlbig.functionals.base import Ansatz
from qlbig.functionals.curve import Value
from qlbig.functionals.frame import Frame
from qlbig.options import Options
from qlbig.runtime.rows import combine, orthonormal
from qlbig.runtime.types import Sigma
from qlbig.trace.operators import Operator
from qlbig.trace.plan import NARROWEST_SKETCH, Means, Plan

# Enough samples for Student's interval to be trusted, once the controls have taken their degrees of freedom.
FIRST_SAMPLES = 32
# The sketch is held in memory.
WIDEST_SKETCH = 64
# The shares of σ's tolerance for sampling and for each other error of an estimate. The solver gets the last fifth.
SAMPLING_SHARE, OTHER_SHARE = 0.7, 0.03
# Directions of X's right basis that differ from the left basis by less than this are not kept apart.
SHARED = 1e-13
# The eigenvalues of a full matrix take this much memory for each of its entries, with the copies on the way.
ENTRY_BYTES = 48


def first_plan(options: Options, deflated: bool) -> Plan:
    if options.probes is not None:
        return Plan.fixed(options.probes, deflated)
    return Plan(NARROWEST_SKETCH if deflated else 0, FIRST_SAMPLES)


def excess(sampling: float, allowed: float) -> float:
    """By what factor a sampling error exceeds its share of the error that is allowed."""
    return sampling / (SAMPLING_SHARE * allowed or math.ulp(0))


class Model(ABC):
    """An estimate of f(M + Σ σᵢ Nᵢ) that is smooth in σ, because its probes stay fixed."""

    plan: Plan
    options: Options
    length = 0
    """The steps that a probe takes."""
    steepness = 0.0
    """The largest |ψ′| met on the spectrum of X + H."""

    deviations = np.zeros(0)
    """Those of the latest samples."""

    @abstractmethod
    def prepare(self, ansatz: Ansatz, own: int) -> None:
        """Take a new M and new Nᵢ, among which f's own has this index."""

    @abstractmethod
    def at(self, sigma: Sigma) -> Value:
        """f(M + Σ σᵢ Nᵢ)."""

    @abstractmethod
    def tighten(self, sigma: Sigma, found: Value, allowed: float) -> bool:
        """Work towards an error in f of at most `allowed` at σ. False if that holds, or if nothing more can be done."""

    def next_plan(self, sampling: float, allowed: float) -> Plan:
        means = Means(0 if self.options.estimator == "hutchinson" else WIDEST_SKETCH)
        return self.plan.grown(excess(sampling, allowed), means)

    def is_cheaper_exactly(self, H: Operator, sampling: float, allowed: float, largest: int) -> bool:
        """Whether the choice is ours, and the samples that are wanted would cost more than all the eigenvalues."""
        size, options, needed = H.rows.total, self.options, self.plan.needed(excess(sampling, allowed))
        if options.estimator != "auto" or options.probes is not None or size > largest or H.resolvent is None:
            return False
        work = needed * (self.length if H.resolvent.dense else 1)
        return excess(sampling, allowed) > 1 and work > size and ENTRY_BYTES * size**2 <= 2 * H.resolvent.room


def common_basis(frame: Frame, u: np.ndarray, v: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Orthonormal U with V u = U a and conj(W) v = U b, so that V u Y vᴴ Wᵀ = U (a Y bᴴ) Uᴴ: returns U, a and b.

    The columns of u are orthonormal, as are those of v. `None` for v says that conj(W) v = V u.
    """
    rows, left = frame.layout[0], combine(frame.left, u)
    if v is None:
        return left, np.eye(u.shape[1]), np.eye(u.shape[1])
    right = combine(frame.right, v.conj()).conj()
    U = np.hstack([left, orthonormal(rows, right, SHARED, (left,))])
    return U, np.eye(U.shape[1], u.shape[1]), rows.inner(U, right)


def nuclear_norm(matrix: np.ndarray) -> float:
    """The sum of the singular values, which times max |ψ′| bounds the change in trace(ψ) for Hermitian matrices."""
    return float(np.linalg.svd(matrix, compute_uv=False).sum()) if matrix.any() else 0.0
