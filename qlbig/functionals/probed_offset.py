"""trace(ψ(X + H)) as trace(ψ(H)), which is probed once, plus the change that the low-rank X makes."""

import math

import numpy as np

from qlbig.functionals.base import Ansatz
from qlbig.functionals.curve import Value
from qlbig.functionals.probing import OTHER_SHARE, Model, common_basis, first_plan, nuclear_norm
from qlbig.lowrank import truncated_rank
from qlbig.matrices.operands import to_dense
from qlbig.matrices.small import combination
from qlbig.options import Options
from qlbig.runtime.rows import norm
from qlbig.runtime.types import Matrix, Sigma
from qlbig.trace.hutch import Estimate, Hutch
from qlbig.trace.moments import has_entries, trace_of_power
from qlbig.trace.operators import Operator, Probes
from qlbig.trace.psi import ZERO, Psi
from qlbig.trace.quadrature import Quadrature
from qlbig.trace.spectrum import dense_trace, is_hermitian
from qlbig.trace.update import RationalUpdate, Update

# Where sampling happens to be exact, as for a diagonal H, the change is computed to this share of the tolerance.
FINEST = 1e-4
# X is cut to this share of what may be lost, since only the Frobenius norm of the cut is known beforehand.
CUT_MARGIN = 0.1
# Up to this size H's eigenvalues, which are needed only once, take seconds.
LARGEST_DIAGONALISED = 5000
# A space of products gives way to one of solves, where those can be had, beyond this size or depth.
MANY_COLUMNS, MANY_BLOCKS = 600, 80
# Three depths give the first estimate of an error.
FIRST_DEPTH = 3
# If X takes away this share of trace(ψ(H)), and lowers ψ's peak by this factor, it takes most of the error with it.
CANCELLED, FLATTENED = 0.25, 10.0


class OffsetModel(Model):
    """The change comes from a block Krylov space of H on X's leading directions, which serves for every σ."""

    def __init__(self, psi: Psi, H: Matrix, options: Options) -> None:
        self.psi, self.options, self._H = psi, options, H
        self._quadrature = Quadrature(Operator.of(H, options.max_memory), psi)
        self.plan = first_plan(options, deflated=options.estimator == "hutch++")
        self._traces = None
        if has_entries(H):
            self._traces = np.array([H.shape[0], trace_of_power(H, 1), trace_of_power(H, 2)])
        self._ceiling = math.inf
        self.base = self._probed()
        self._value = self.base.value

    def prepare(self, ansatz: Ansatz, own: int) -> None:
        self._ansatz, self._own = ansatz, own
        allowed = self.options.sigma_tolerance(True) * abs(self._value)
        self._build(self._value * np.eye(len(ansatz.N))[own], CUT_MARGIN * self._target(allowed))

    def at(self, sigma: Sigma) -> Value:
        change, depth_error = self._update.difference(self._core(sigma))
        bias = self.base.quadrature_error + change.bias + depth_error + self._cut_error(sigma)
        return Value(self.base.value + change.value, change.noise, bias, self.base.sampling_error)

    def tighten(self, sigma: Sigma, found: Value, allowed: float) -> bool:
        self._value = np.ravel(sigma)[self._own]
        if self.is_cheaper_exactly(self._quadrature.operator, found.sampling, allowed, LARGEST_DIAGONALISED):
            exact = dense_trace(self.psi, to_dense(self._H), hermitian=self._quadrature.operator.hermitian)
            self.base = Estimate(exact.value, 0.0, exact.bias, 0, 0)
            return True
        plan = self.next_plan(found.sampling, allowed)
        if plan != self.plan:
            resume = plan.sketch == self.plan.sketch
            self.plan = self._hutch.sampler.plan = plan
            self.base = self._hutch.estimate() if resume else self._probed()
            self.deviations = self._hutch.sampler.deviations
            return True
        refinable = self.base.probes and self.base.settled and self._ceiling > OTHER_SHARE * allowed
        if refinable and self.base.quadrature_error > OTHER_SHARE * allowed:
            self._ceiling = OTHER_SHARE * allowed / 4
            self.base = self._probed()
            return True
        target, S = self._target(allowed), self._core(sigma)
        self.steepness = max(self._hutch.steepness, self.psi.steepness(self._update.spectrum(S)))
        if self._cut_error(sigma) > target and np.any(np.abs(sigma) > self._whole_up_to):
            self._build(sigma, CUT_MARGIN * min(target, self._cut))
            return True
        first = self._update, self._update.depth
        while self._update.difference(S)[1] > target:
            long = self._update.size > MANY_COLUMNS or self._update.depth > MANY_BLOCKS
            if long and not isinstance(self._update, RationalUpdate):
                self._quadrature.turn_to_solves()
                if self._quadrature.poles:
                    self._build(sigma, self._cut)
                    return True
            if not self._update.deepen():
                break
        return (self._update, self._update.depth) != first

    def cancels(self, sigma: Sigma, found: Value) -> bool:
        """Whether X lifts the few eigenvalues that make trace(ψ(H)) large, so that X + H is better probed whole."""
        base, S = self.base, self._core(sigma)
        lost = ((base.value - found.value) * base.value.conjugate()).real
        if not lost > CANCELLED * abs(base.value) ** 2:
            return False
        before, after = (np.abs(self.psi(self._update.spectrum(share * S))).max() for share in (0, 1))
        return not before <= FLATTENED * after and base.error > self.options.sigma_tolerance(True) * abs(found.value)

    def __str__(self) -> str:
        return str(self.plan) if self.base.probes else "the offset's eigenvalues"

    def _target(self, allowed: float) -> float:
        """Small beside both the tolerance and the sampling error, so that the error bar is not padded."""
        wanted = OTHER_SHARE * min(allowed, max(self.base.error, FINEST * allowed))
        return wanted if self.base.settled else max(wanted, self.base.quadrature_error)

    def _core(self, sigma: Sigma) -> np.ndarray:
        return combination(self._cores, np.atleast_1d(sigma))

    def _cut_error(self, sigma: Sigma) -> float:
        return self.steepness * combination(self._tails, np.abs(np.atleast_1d(sigma)))

    def _probed(self) -> Estimate:
        probes = Probes(self._quadrature.operator.rows, self.options.seed)
        self._hutch = Hutch(self._quadrature, probes, self.plan, traces=self._traces, tolerance=(0.0, self._ceiling))
        estimate = self._hutch.estimate()
        self.steepness = max(self.steepness, self._hutch.steepness)
        self.length, self.deviations = self._hutch.length, self._hutch.sampler.deviations
        return estimate

    def _build(self, sigma: Sigma, cut: float) -> None:
        """Start a Krylov space from the directions of M and the σᵢ Nᵢ without which f would change by over `cut`."""
        frame, cores = self._ansatz.frame, self._ansatz.cores
        reach = self._ansatz.sigma_scale(sigma)
        reach[reach == 0] = 1.0
        scaled = [cores[0], *(N * factor if N.any() else N for N, factor in zip(cores[1:], reach, strict=True))]
        size = self.steepness * math.hypot(*map(norm, scaled))
        rtol = max(cut / size if size else 0.0, ZERO)
        # With only rounding cut away, a new space could do no better unless σ is far larger than was foreseen.
        self._cut, self._whole_up_to = cut, 2 * reach if rtol == ZERO else -1.0
        u = v = _leading(np.hstack(scaled), rtol)
        if not (symmetric := frame.mirrored and all(map(is_hermitian, cores))):
            v = _leading(np.vstack(scaled).conj().T, rtol)
        U, a, b = common_basis(frame, u, None if symmetric else v)
        kept = [u.conj().T @ core @ v for core in cores]
        self._tails = [nuclear_norm(core - u @ part @ v.conj().T) for core, part in zip(cores, kept, strict=True)]
        self._cores = [a @ part @ b.conj().T for part in kept]
        self._update = (RationalUpdate if self._quadrature.poles else Update)(self._quadrature, U)
        self._update.deepen(FIRST_DEPTH)


def _leading(matrix: np.ndarray, rtol: float) -> np.ndarray:
    """The leading left singular vectors; at least one, so that X's effect can be measured."""
    u, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return u[:, : max(1, truncated_rank(values, rtol))]
