"""What the sampled forms of trace(weight · ψ(X + H)) share: how many probes to use, and a basis that holds X."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from qlbig.functionals.base import Ansatz
from qlbig.functionals.curve import Value
from qlbig.functionals.frame import Frame
from qlbig.options import Options
from qlbig.runtime.rows import combine, orthonormal
from qlbig.runtime.types import Sigma
from qlbig.trace.operators import Operator
from qlbig.trace.sampler import split_probes

# Enough samples for Student's interval to be trusted; Hutch++ starts with a sketch of half as many columns.
FIRST_SAMPLES = 32
# The sketch is held in memory, and more samples than this take longer than anyone would wait unasked.
WIDEST_SKETCH, MOST_SAMPLES = 64, 20_000
# The spread is itself uncertain, so the samples grow by at most this factor before it is measured again.
GROWTH = 8
# The shares of σ's tolerance for sampling and for each other error of an estimate. The solver gets the last fifth.
SAMPLING_SHARE, OTHER_SHARE = 0.7, 0.03
# Directions of X's right basis that differ from the left basis by less than this are not kept apart.
SHARED = 1e-13
# The eigenvalues of a full matrix take this much memory for each of its entries, with the copies on the way.
ENTRY_BYTES = 48


@dataclass(frozen=True)
class Plan:
    """The columns of the sketch and the number of samples."""

    sketch: int
    samples: int

    @classmethod
    def first(cls, options: Options, deflated: bool) -> Plan:
        if options.probes is not None:
            return cls(*split_probes(options.probes, deflated))
        return cls(FIRST_SAMPLES // 2 if deflated else 0, FIRST_SAMPLES)

    def needed(self, sampling: float, allowed: float) -> float:
        """The number of samples that would bring the sampling error within its share."""
        return self.samples * min(sampling / (SAMPLING_SHARE * allowed or math.ulp(0)), 1e9) ** 2

    def grown(self, options: Options, sampling: float, allowed: float) -> Plan:
        """A plan that should bring the sampling error within its share; this one if it does, or if none can."""
        if options.probes is not None or not sampling > SAMPLING_SHARE * allowed:
            return self
        needed = 1.1 * self.needed(sampling, allowed)
        # A wider sketch may remove the variance altogether, and is tried while it costs less than the samples would.
        wider = max(2 * self.sketch, FIRST_SAMPLES // 2)
        if options.estimator != "hutchinson" and wider <= WIDEST_SKETCH and needed > GROWTH * wider:
            return Plan(wider, self.samples)
        if needed > 2 * MOST_SAMPLES and self.samples > FIRST_SAMPLES:
            return self
        return Plan(self.sketch, math.ceil(min(needed, GROWTH * self.samples, MOST_SAMPLES)))

    def __str__(self) -> str:
        return f"{'Hutch++' if self.sketch else 'Hutchinson'} with {2 * self.sketch + self.samples} probes"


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

    def is_cheaper_exactly(self, H: Operator, sampling: float, allowed: float, largest: int) -> bool:
        """Whether the choice is ours, and the samples that are wanted would cost more than all the eigenvalues."""
        size, options, needed = H.rows.total, self.options, self.plan.needed(sampling, allowed)
        if options.estimator != "auto" or options.probes is not None or size > largest or H.resolvent is None:
            return False
        work = needed * (self.length if H.resolvent.dense else 1)
        return needed > self.plan.samples and work > size and ENTRY_BYTES * size**2 <= 2 * H.resolvent.room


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
