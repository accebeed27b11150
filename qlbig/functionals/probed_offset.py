"""trace(ψ(X + H)) as trace(ψ(H)), which is probed once, plus the change that the low-rank X makes."""

import math

import numpy as np

from qlbig.functionals.base import Ansatz
from qlbig.functionals.curve import Value
from qlbig.functionals.probing import OTHER_SHARE, Model, Plan, common_basis, nuclear_norm
from qlbig.lowrank import truncated_rank
from qlbig.options import Options
from qlbig.runtime.rows import norm
from qlbig.runtime.types import Matrix
from qlbig.trace.moments import has_entries, trace_of_power
from qlbig.trace.operators import Operator, Probes
from qlbig.trace.psi import ZERO, Psi
from qlbig.trace.sampler import Estimate, Sampler
from qlbig.trace.spectrum import is_hermitian
from qlbig.trace.update import Update

# Where sampling happens to be exact, as for a diagonal H, the change is computed to this share of the tolerance.
FINEST = 1e-4
# X is cut to this share of what may be lost, since only the Frobenius norm of the cut is known beforehand.
CUT_MARGIN = 0.1


class OffsetModel(Model):
    """The change comes from a block Krylov space of H on X's leading directions, which serves for every σ."""

    def __init__(self, psi: Psi, H: Matrix, options: Options) -> None:
        self.psi, self.options, self._H = psi, options, Operator.of(H)
        self.plan = Plan.first(options, deflated=options.estimator == "hutch++")
        self._traces = None
        if has_entries(H):
            self._traces = np.array([H.shape[0], trace_of_power(H, 1), trace_of_power(H, 2)])
        self._ceiling = math.inf
        self.base = self._probed()
        self._sigma = self.base.value

    def prepare(self, ansatz: Ansatz) -> None:
        self._ansatz = ansatz
        allowed = self.options.sigma_tolerance(True) * abs(self._sigma)
        self._build(self._sigma, CUT_MARGIN * self._target(allowed))

    def at(self, sigma: complex) -> Value:
        change, depth_error = self._update.difference(self._M + sigma * self._N)
        bias = self.base.quadrature_error + change.bias + depth_error + self._cut_error(sigma)
        return Value(self.base.value + change.value, change.noise, bias, self.base.sampling_error)

    def tighten(self, sigma: complex, found: Value, allowed: float) -> bool:
        self._sigma = sigma
        plan = self.plan.grown(self.options, found.sampling, allowed)
        if plan != self.plan:
            resume, self.plan = plan.sketch == self.plan.sketch, plan
            self.base = self._sampler.estimate(plan.samples) if resume else self._probed()
            return True
        if self.base.quadrature_error > OTHER_SHARE * allowed and self._ceiling > OTHER_SHARE * allowed:
            self._ceiling = OTHER_SHARE * allowed / 4
            self.base = self._probed()
            return True
        target, S = self._target(allowed), self._M + sigma * self._N
        self.steepness = max(self._sampler.steepness, self._update.steepness(S))
        if self._cut_error(sigma) > target and abs(sigma) > self._whole_up_to:
            self._build(sigma, CUT_MARGIN * min(target, self._cut))
            return True
        return self._update.difference(S)[1] > target and self._update.deepen()

    def _target(self, allowed: float) -> float:
        """Small beside both the tolerance and the sampling error, so that the error bar is not padded."""
        return OTHER_SHARE * min(allowed, max(self.base.error, FINEST * allowed))

    def _cut_error(self, sigma: complex) -> float:
        return self.steepness * (self._tails[0] + abs(sigma) * self._tails[1])

    def _probed(self) -> Estimate:
        probes = Probes(self._H.rows, self.options.seed)
        self._sampler = Sampler(
            self._H, self.psi, probes, self.plan.sketch, traces=self._traces, tolerance=(0.0, self._ceiling)
        )
        estimate = self._sampler.estimate(self.plan.samples)
        self.steepness = max(self.steepness, self._sampler.steepness)
        return estimate

    def _build(self, sigma: complex, cut: float) -> None:
        """Start a Krylov space from the directions of M and σ N without which f would change by more than `cut`."""
        frame, M, N = self._ansatz.frame, self._ansatz.M, self._ansatz.N[0]
        reach = float(self._ansatz.sigma_scale(sigma)[0]) or 1.0
        scaled = N * reach if N.any() else N
        size = self.steepness * math.hypot(norm(M), norm(scaled))
        rtol = max(cut / size if size else 0.0, ZERO)
        # With only rounding cut away, a new space could do no better unless σ is far larger than was foreseen.
        self._cut, self._whole_up_to = cut, 2 * reach if rtol == ZERO else -1.0
        u = v = _leading(np.hstack([M, scaled]), rtol)
        if not (symmetric := frame.mirrored and is_hermitian(M) and is_hermitian(N)):
            v = _leading(np.vstack([M, scaled]).conj().T, rtol)
        U, a, b = common_basis(frame, u, None if symmetric else v)
        kept = [u.conj().T @ core @ v for core in (M, N)]
        self._tails = [nuclear_norm(core - u @ part @ v.conj().T) for core, part in zip((M, N), kept, strict=True)]
        self._M, self._N = (a @ part @ b.conj().T for part in kept)
        self._update = Update(self._H, self.psi, U)
        # A shallower space than the probes needed could settle on a wrong value, where ψ has died out.
        self._update.deepen(max(3, self._sampler.length // 2))


def _leading(matrix: np.ndarray, rtol: float) -> np.ndarray:
    """The leading left singular vectors; at least one, so that X's effect can be measured."""
    u, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return u[:, : max(1, truncated_rank(values, rtol))]
