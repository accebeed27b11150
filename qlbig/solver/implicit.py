"""The implicit method's plan and loop: choose ADI's steps, find σ, certify, tighten."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from qlbig.equation import Equation, pencils_of
from qlbig.errors import InputError
from qlbig.functionals.base import Root
from qlbig.functionals.graph import TANGENT
from qlbig.functionals.inverse import TraceInverse
from qlbig.functionals.power import TracePower
from qlbig.functionals.trace_of_function import TraceOfFunction
from qlbig.implicit.accuracy import Gauge
from qlbig.implicit.adi import ENTRIES, Adi, Tally
from qlbig.implicit.choice import model_for
from qlbig.implicit.matrix import ImplicitMatrix
from qlbig.implicit.model import Model, Span
from qlbig.implicit.sides import sides_of
from qlbig.implicit.source import Source
from qlbig.implicit.sparsify import CONFIDENCE
from qlbig.implicit.tuning import Tuner, Unreachable
from qlbig.linsolve.base import Breakdown
from qlbig.matrices.operands import rows_of
from qlbig.matrices.pencil import SAME_TO_ROUNDING
from qlbig.options import Options
from qlbig.result import Result
from qlbig.runtime.memory import ALLOCATOR_SLACK, RESERVE, Budget
from qlbig.runtime.types import Sigma
from qlbig.solver.compression import ROUNDING
from qlbig.solver.record import Record
from qlbig.solver.verdict import Answer, verdict
from qlbig.spaces.base import Stop
from qlbig.spectra.guess import estimate_spectrum
from qlbig.spectra.ritz import Ritz, separate
from qlbig.spectra.shifts import LONGEST_CYCLE
from qlbig.status import Status, Step
from qlbig.trace.operators import Operator
from qlbig.trace.quadrature import LONGEST_ARNOLDI

# ADI aims at this share of `rtol`: the bound is three times the residual, and that is relative to one of two terms.
RESIDUAL_SHARE = 0.4 / CONFIDENCE
# It aims at this share of `sigma_rtol` too, as f may magnify X's error.
SIGMA_SHARE = 1e-3
# A target that is lowered to mend a shortfall goes this much further, and must gain at least as much.
OVERSHOOT = 0.5
# No target is lower, since rounding leaves more.
LOWEST_TARGET = 1e-17
# The products that a run is expected to take with a linear f, and with any other.
PRODUCTS = {True: 100, False: 1000}
# The workspace: so many long vectors for probes and recurrences, and so many arrays of `Adi.entries`, which get up to
# the last figure's share of the memory that is left.
VECTORS, ARRAYS, ARRAY_SHARE = 40, 5, 0.3
OVERHEAD = RESERVE + ALLOCATOR_SLACK
AT_ROUNDING = Stop(Status.STAGNATED, "more steps of ADI do not shrink it, as rounding is reached")


@dataclass(frozen=True)
class Certified(Answer):
    """The answer for `root`. Its shortfall is the factor by which ADI's errors exceed what the tolerances leave them.

    Attributes:
        bias: ADI's part of σ's error, if it is small enough.
    """

    root: Root
    bias: np.ndarray | None = None

    @classmethod
    def without_sigma(cls, root: Root, X: ImplicitMatrix, residual: float, error: float) -> Certified:
        sigma = np.atleast_1d(root.sigma)
        unknown = math.inf if len(sigma) else 0.0
        return cls(X, sigma, unknown, unknown, residual, error, math.inf, 0.0, root)


@dataclass(frozen=True)
class Round:
    """What one choice of steps has given."""

    span: Span
    roots: list[Root]
    answers: list[Certified]

    @property
    def shortfall(self) -> float:
        return max((answer.shortfall for answer in self.answers), default=0.0)


class ImplicitPlan:
    """How the implicit method will solve an equation. Making it factorises and solves nothing."""

    method = "implicit"

    def __init__(self, equation: Equation, options: Options, budget: Budget) -> None:
        refused = {"MPI": rows_of(equation.A).split, "checkpoint": options.checkpoint, "descriptor": options.descriptor}
        for name in (name for name, value in (refused | {"poles": options.poles}).items() if value):
            raise InputError(f"a large C or D of full rank takes the implicit method, which does not support {name}")
        self.equation, self.options, self.budget = equation, options.for_terms(len(equation.terms)), budget
        self.model = model_for([f for f, _ in equation.terms])
        target = min(RESIDUAL_SHARE * options.rtol, SIGMA_SHARE * options.sigma_tolerance(True), OVERSHOOT)
        self.target = max(target, LOWEST_TARGET)
        self.products = PRODUCTS[all(f.linear for f, _ in equation.terms)]
        self.pencils = pencils_of(equation)
        self._vector = max(equation.shape) * equation.dtype.itemsize
        self._vectors = VECTORS + 2 * LONGEST_ARNOLDI * self._needs_arnoldi()
        spare = budget.room - OVERHEAD - self._vectors * self._vector
        self.entries = int(np.clip(ARRAY_SHARE * spare / ARRAYS / equation.dtype.itemsize, 1, ENTRIES))
        self.room = spare - ARRAYS * self.entries * equation.dtype.itemsize
        self.tuner = Tuner(Adi(*sides_of(*self.pencils, options.linear_solver, self.room)))

    def inherit(self, earlier: ImplicitPlan) -> None:
        """Take over the factorisations of a solve with the same pencils, and the memory that was planned for them."""
        self.tuner, self.room, self.entries = earlier.tuner, earlier.room, earlier.entries

    @property
    def linear_solver(self) -> str:
        adi = self.tuner.adi
        return " and ".join(dict.fromkeys(side.backend.name for side in (adi.left, adi.right)))

    @property
    def memory(self) -> int:
        """The process's expected peak, in bytes, with the shifts for a first guess at the spectra."""
        guesses = [estimate_spectrum(pencil) for pencil in self.pencils]
        spectra = separate(*(Ritz(np.array([each.lowest, each.highest]), np.ones(2, bool)) for each in guesses))
        factors = self.tuner.bytes(((1.0, 1.0), (2.0, 2.0)))
        with suppress(Unreachable):
            if spectra is not None:
                steps = self.tuner.cheapest(spectra, self.target, self.products, self.room, self.options.maxiter)
                factors = self.tuner.bytes(steps)
        arrays = ARRAYS * min(self.entries * self.equation.dtype.itemsize, 64 * VECTORS * self._vector)
        return self.budget.baseline + OVERHEAD + self._vectors * self._vector + arrays + factors

    def _needs_arnoldi(self) -> bool:
        """The quadrature of an X that is not Hermitian keeps its basis."""
        terms = self.equation.terms
        kinds = TraceOfFunction | TraceInverse | TracePower if len(terms) > 1 else TraceOfFunction | TraceInverse
        offsets = [getattr(f, "offset", None) for f, _ in terms if isinstance(f, kinds)]
        if not offsets:
            return False
        matrices = [matrix for matrix in (self.equation.D, *(C for _, C in terms), *offsets) if matrix is not None]
        mirrored = self.pencils[0].distance(self.pencils[1], conjugated=True) <= SAME_TO_ROUNDING
        return not (mirrored and all(Operator.of(matrix).hermitian for matrix in matrices))


class ImplicitRun:
    """One solve in progress. Each of `shown` is called with each record of the history."""

    model: Model

    def __init__(self, plan: ImplicitPlan, started: float, shown: Sequence[Callable[[Step], object]]) -> None:
        self.plan, self.equation, self.options = plan, plan.equation, plan.options
        self.record = Record(self.equation, self.options, started, shown)
        self.gauge, self.tally = Gauge(self.equation.shape[1], self.options.seed), Tally()
        self.D = Source(self.equation.shape, ((1.0, self.equation.D),))
        self.C = [Source(self.equation.shape, ((1.0, C),)) for _, C in self.equation.terms]
        self._size_of_D = self.D.norm()

    @np.errstate(all="ignore")  # what overflows ends in a status
    def results(self, every: bool) -> list[Result]:
        """The result for the first root, or for `every` one."""
        target, best = self.plan.target, None
        while True:
            try:
                adi, left_over = self._tuned(target, at_any_accuracy=best is None)
                self.record.add(len(adi.steps), left_over, None)
                found = self._round(adi, left_over, every, best)
            except (Unreachable, Breakdown) as stop:
                status, reason = stop.args if isinstance(stop, Unreachable) else (Status.STAGNATED, stop.args[0])
                if status is Status.MEMORY_LIMIT:
                    reason += f" under {self.plan.budget}"
                return self._finish(best or self._nothing(status, reason), Stop(status, reason))
            if left_over > target and found.shortfall > 1:
                reason = f"{len(adi.steps)} steps of ADI leave too much, and maxiter is {self.options.maxiter}"
                return self._finish(found, Stop(Status.MAX_ITERATIONS, reason))
            stalled = best is not None and not found.shortfall < (1 + OVERSHOOT) / 2 * best.shortfall
            if found.shortfall <= 1 or stalled or (best and target <= LOWEST_TARGET):
                return self._finish(found, AT_ROUNDING)
            best = found
            target = max(left_over or target, target / 100) * OVERSHOOT / found.shortfall
            target = max(target, LOWEST_TARGET)

    def _tuned(self, target: float, at_any_accuracy: bool) -> tuple[Adi, float]:
        """Where a small `maxiter` is all that stands in the way, the first X is the best that it allows."""
        plan, most = self.plan, self.options.maxiter
        try:
            adi, left_over = plan.tuner.tuned(target, plan.products, plan.room, most)
        except Unreachable as stop:
            if (
                at_any_accuracy
                and stop.args[0] is Status.MAX_ITERATIONS
                and most <= LONGEST_CYCLE
                and target < OVERSHOOT
            ):
                with suppress(Unreachable):
                    return self._tuned(target**0.85, True)
            raise
        return dataclasses.replace(adi, entries=plan.entries, tally=self.tally), left_over

    def _round(self, adi: Adi, left_over: float, every: bool, earlier: Round | None) -> Round:
        """Sampling is the costly part, so the earlier roots stay unless it was they that ADI left too rough."""
        span = self._span(adi)
        if earlier and all(answer.bias is not None for answer in earlier.answers):
            answers = [self._certified(span, each.root, left_over, each.bias) for each in earlier.answers]
            return Round(span, earlier.roots, answers)
        self.model = self.plan.model(span, self.options)
        roots = self.model.roots(every)
        return Round(span, roots, [self._certified(span, root, left_over) for root in (roots if every else roots[:1])])

    def _span(self, adi: Adi) -> Span:
        return Span.of(ImplicitMatrix(adi, self.D), [-ImplicitMatrix(adi, C) for C in self.C], self.options.seed)

    def _nothing(self, status: Status, reason: str) -> Round:
        """X = 0."""
        span, sigma = self._span(self.plan.tuner.adi), np.zeros(len(self.C))
        root = Root(sigma=sigma, slope=math.nan, error=math.inf, method="none", status=status, message=reason)
        return Round(span, [root], [Certified.without_sigma(root, span.M, 1.0 if self._size_of_D else 0.0, 1.0)])

    def _certified(self, span: Span, root: Root, left_over: float, bias: np.ndarray | None = None) -> Certified:
        """ADI leaves X − X* = −r(A) X* s(B), so running the steps twice shows all but `left_over` of the error."""
        X, rtol, nothing = span.at(root.sigma), self.options.rtol, np.zeros(len(self.C))
        terms = sum((C * weight for C, weight in zip(self.C, np.ravel(root.sigma).tolist(), strict=True)), self.D * 0)
        residual = self.gauge.residual(X) / (max(self._size_of_D, terms.norm()) or 1.0)
        finer = dataclasses.replace(X.adi, steps=2 * X.adi.steps)
        moved, size = self.gauge.distance(X, finer)
        own = (moved / size / (1 - left_over) if size else 0.0) + X.adi.solve_error() + ROUNDING
        estimate = root.error + root.sampling_error + nothing
        if not np.isfinite(estimate).all() or root.status not in (Status.CONVERGED, Status.NON_UNIQUE):
            return Certified.without_sigma(root, X, residual, math.inf)
        if bias is None and self.C and root.status is Status.CONVERGED:
            bias = self.model.shift(root, finer, own * size) / (1 - left_over)
            # Finer steps round as these do, so σ is not held to be better than X, however little it moves.
            bias += own * np.abs(root.sigma) * (1 + abs(root.slope)) * min(root.magnification, 1 / TANGENT)
        bias = nothing if bias is None else bias
        estimated, biased = (float(part @ span.norms[1:] / size) if size else 0.0 for part in (estimate, bias))
        tolerance = self.model.tolerance(root.sigma)
        # Where the estimate misses the tolerance by itself, ADI is at least held to all of it.
        left_for_bias = np.where(estimate < tolerance, tolerance - estimate, tolerance)
        by_bias = max([2 * biased / math.sqrt(rtol), *(bias / left_for_bias)])
        # `sigma_rtol` governs what sampling adds to X's error, and √rtol only the rest.
        unsampled = own + biased + (0.0 if self.model.sampled else estimated)
        sigma_error = estimate + bias
        with np.errstate(all="ignore"):
            sigma_excess = np.where(sigma_error == 0, 0, sigma_error / tolerance)
        return Certified(
            X=X,
            sigma=np.atleast_1d(root.sigma),
            sigma_error=float(sigma_error.max(initial=0)),
            sigma_excess=float(sigma_excess.max(initial=0)),
            residual=residual,
            error=own + biased + estimated,
            error_excess=unsampled / math.sqrt(rtol),
            shortfall=max(residual / rtol, 2 * own / math.sqrt(rtol), by_bias),
            root=root,
            bias=bias if by_bias <= 1 else None,
        )

    def _verdict(self, answer: Certified, stop: Stop) -> tuple[Status, str]:
        root = answer.root
        if root.status not in (Status.CONVERGED, Status.NON_UNIQUE):
            return root.status, root.message
        allowed, of_sigma = self.model.tolerance(root.sigma), stop
        if np.any(root.error > allowed / 2):
            of_sigma = Stop(Status.STAGNATED, "f cannot be evaluated well enough there; raise sigma_rtol")
        elif np.any(root.error + root.sampling_error > allowed):
            of_sigma = Stop(Status.MAX_ITERATIONS, "sampling leaves too much; raise sigma_rtol or probes")
        return verdict(root, answer, stop, self.options, self.model.sampled, of_sigma)

    def _finish(self, found: Round, stop: Stop) -> list[Result]:
        record, span = self.record, found.span
        N = list(span.N) or [span.M * 0.0]
        own = {
            "method": self.plan.method,
            "linear_solver": self.plan.linear_solver,
            "linear_seconds": self.tally.seconds,
        }
        norm_C = np.array([C.norm() for C in self.C] if any(root.iterates for root in found.roots) else [])

        def scale(sigma: Sigma) -> float:
            return max(self._size_of_D, float(np.linalg.norm(sigma * norm_C))) or 1.0

        results, earlier = [], list(record.steps)
        for answer in found.answers:
            record.steps = list(earlier)
            record.add_ending(len(span.M.adi.steps), answer.root, answer, norm_C, scale)
            judged = self._verdict(answer, stop)
            results.append(record.result(answer.root, found.roots, answer, judged, N, M=span.M, **own))
        return results
