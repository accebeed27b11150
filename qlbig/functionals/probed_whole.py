"""trace(weight · ψ(X + H)) by probing X + H afresh at each σ: the inner-outer scheme of the paper's §6."""

import math

import numpy as np

from qlbig.functionals.base import Ansatz
from qlbig.functionals.curve import UNDEFINED, Value
from qlbig.functionals.exact_trace import LARGEST_EXACT, ExactTrace
from qlbig.functionals.probing import OTHER_SHARE, Model, common_basis, first_plan
from qlbig.matrices.small import combination
from qlbig.options import Options
from qlbig.runtime.rows import Rows
from qlbig.runtime.types import Sigma
from qlbig.trace.hutch import Estimate, Hutch
from qlbig.trace.operators import Operator, Probes, ProjectedProbes
from qlbig.trace.quadrature import Quadrature
from qlbig.trace.resolvent import Resolvent
from qlbig.trace.spectrum import is_hermitian

# The quadrature's error may be this share of the last gap |f − σ|; it is redone if it blurs the new gap.
SLACK, BLUR = 1e-3, 0.1
# Squares of a larger matrix's entries overflow.
HUGE = 1e150


class WholeModel(Model):
    """Without an offset ψ(X) − ψ(0) I lives in X's range, so the probes are projected onto it once and stay short."""

    def __init__(self, exact: ExactTrace, options: Options) -> None:
        self.exact, self.options = exact, options
        self.plan = first_plan(options, deflated=options.estimator != "hutchinson")
        self._H = None if exact.offset is None else Operator.of(exact.offset, options.max_memory)
        self._gap, self._ceiling = 0.0, math.inf
        self._rational = self._exactly = False

    def prepare(self, ansatz: Ansatz, own: int) -> None:
        frame, exact = ansatz.frame, self.exact
        self._frame, self._cores, self._own = frame, ansatz.cores, own
        self._psi, self._weight = exact.psi, exact.weight
        self._constant: complex = 0.0
        probes = Probes(frame.layout[0], self.options.seed)
        self._probes: Probes | ProjectedProbes = probes
        if self._H is not None:
            return
        if np.isfinite(exact.psi.at_zero):
            self._psi, self._constant = exact.psi.centred, exact.constant(frame)
        if frame.dense:
            return
        if frame.mirrored:
            U = frame.left
            self._weight = None if exact.weight is None else frame.project(exact.weight)
        else:
            U, a, b = common_basis(frame, np.eye(ansatz.M.shape[0]), np.eye(ansatz.M.shape[1]))
            self._cores = tuple(a @ core @ b.conj().T for core in ansatz.cores)
            self._weight = None if exact.weight is None else frame.layout[0].inner(U, exact.weight @ U)
        self._probes = ProjectedProbes(probes, U)

    def at(self, sigma: Sigma) -> Value:
        sigma = np.atleast_1d(sigma)
        core = combination(self._cores, sigma)
        if not np.abs(core).max(initial=0) < HUGE:
            return UNDEFINED
        if self._exactly:
            return self.exact.at(self._frame, core)
        if self._H is None and not core.size:
            return Value(self._constant)
        quadrature, slack = Quadrature(self._operator(core), self._psi, self._rational), SLACK * self._gap
        while True:
            estimate = self._estimate(quadrature, slack)
            gap = abs(self._constant + estimate.value - sigma[self._own])
            if not BLUR * gap < estimate.quadrature_error <= 2 * slack:
                break
            slack = SLACK * min(gap, slack)
        self._gap, self._rational = gap if math.isfinite(gap) else 0.0, bool(quadrature.poles)
        # Recurrences that run out of steps have one length at every σ, so most of their error is smooth.
        error = estimate.quadrature_error
        noise = error if estimate.settled else min(error, SLACK * abs(estimate.value))
        return Value(self._constant + estimate.value, noise, error - noise, estimate.sampling_error)

    def tighten(self, sigma: Sigma, found: Value, allowed: float) -> bool:
        if self._H is not None and self.is_cheaper_exactly(self._H, found.sampling, allowed, LARGEST_EXACT):
            self._exactly = True
            return True
        before = self.plan, self._ceiling
        self.plan = self.next_plan(found.sampling, allowed)
        if found.noise > OTHER_SHARE * allowed and self._ceiling > OTHER_SHARE * allowed:
            self._ceiling = OTHER_SHARE * allowed / 2
        return (self.plan, self._ceiling) != before

    def __str__(self) -> str:
        return "exact trace" if self._exactly else str(self.plan)

    def _estimate(self, quadrature: Quadrature, slack: float) -> Estimate:
        hutch = Hutch(quadrature, self._probes, self.plan, weight=self._weight, tolerance=(slack, self._ceiling))
        estimate = hutch.estimate()
        self.steepness, self.length, self.deviations = hutch.steepness, hutch.length, hutch.sampler.deviations
        return estimate

    def _operator(self, core: np.ndarray) -> Operator:
        H, frame, hermitian = self._H, self._frame, is_hermitian(core)
        if H is not None and not frame.dense:
            return H.plus(frame.expand(core), frame.mirrored and hermitian)
        if H is not None:
            core, hermitian = core + frame.project(self.exact.offset), hermitian and H.hermitian
        return Operator(core.__matmul__, Rows(len(core)), hermitian, Resolvent(core, self.options.max_memory))
