"""The implicit method's plan and loop: choose ADI's steps, find σ, certify, tighten."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from qlbig.equation import Equation, pencils_of
from qlbig.errors import InputError
from qlbig.functionals.base import Root
from qlbig.implicit.accuracy import Gauge
from qlbig.implicit.adi import ENTRIES, Adi, Tally
from qlbig.implicit.choice import model_for
from qlbig.implicit.matrix import ImplicitMatrix
from qlbig.implicit.model import Model, Span
from qlbig.implicit.sides import sides_of
from qlbig.implicit.source import Source
from qlbig.implicit.sparsify import CONFIDENCE
from qlbig.implicit.spectrum import Ritz, separate
from qlbig.implicit.tuning import Tuner, Unreachable
from qlbig.linsolve.base import Breakdown
from qlbig.matrices.operands import rows_of
from qlbig.options import Options
from qlbig.result import Result
from qlbig.runtime.memory import ALLOCATOR_SLACK, RESERVE, Budget
from qlbig.spaces.krylov.spectrum import estimate_spectrum
from qlbig.status import Status, Step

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


@dataclass(frozen=True)
class Certified:
    """A root's X, with its figures.

    Attributes:
        estimated: The part of `error` that comes from estimating f, to which `sigma_rtol` applies and not √rtol.
        shortfall: By what factor ADI's own errors exceed what the tolerances leave them.
    """

    root: Root
    X: ImplicitMatrix
    residual: float = 1.0
    error: float = math.inf
    sigma_error: np.ndarray = dataclasses.field(default_factory=lambda: np.array([math.inf]))
    estimated: float = 0.0
    shortfall: float = 0.0


class ImplicitPlan:
    """How the implicit method will solve an equation. Making it factorises and solves nothing."""

    def __init__(self, equation: Equation, options: Options, budget: Budget) -> None:
        refused = {"MPI": rows_of(equation.A).split, "checkpoint": options.checkpoint, "descriptor": options.descriptor}
        for name in (name for name, value in (refused | {"poles": options.poles}).items() if value):
            raise InputError(f"a large C or D of full rank takes the implicit method, which does not support {name}")
        self.equation, self.options, self.budget = equation, options, budget
        self.model = model_for([f for f, _ in equation.terms])
        self.target = min(RESIDUAL_SHARE * options.rtol, SIGMA_SHARE * options.sigma_tolerance(True), OVERSHOOT)
        self.products = PRODUCTS[all(f.linear for f, _ in equation.terms)]
        self.pencils = pencils_of(equation)
        self._vector = max(equation.shape) * equation.dtype.itemsize
        spare = budget.room - OVERHEAD - VECTORS * self._vector
        self.entries = int(np.clip(ARRAY_SHARE * spare / ARRAYS / equation.dtype.itemsize, 1, ENTRIES))
        self.room = spare - ARRAYS * self.entries * equation.dtype.itemsize
        self.tuner = Tuner(Adi(*sides_of(*self.pencils, options.linear_solver, self.room)))

    def inherit(self, earlier: ImplicitPlan) -> None:
        """Take over the factorisations of a solve with the same pencils, and the memory that was planned for them."""
        self.tuner, self.room, self.entries = earlier.tuner, earlier.room, earlier.entries

    @property
    def linear_solver(self) -> str:
        adi = self.tuner.adi
        return " and ".join(dict.fromkeys(side.shifted.backend.name for side in (adi.left, adi.right)))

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
        return self.budget.baseline + OVERHEAD + VECTORS * self._vector + arrays + factors


class ImplicitRun:
    """One solve in progress. Each of `shown` is called with each record of the history."""

    def __init__(self, plan: ImplicitPlan, started: float, shown: Sequence[Callable[[Step], object]]) -> None:
        self.plan, self.equation, self.options = plan, plan.equation, plan.options
        self.started, self.shown, self.history = started, shown, list[Step]()
        self.gauge, self.tally = Gauge(self.equation.shape[1], self.options.seed), Tally()
        self.D = Source(self.equation.shape, ((1.0, self.equation.D),))
        self.C = [Source(self.equation.shape, ((1.0, C),)) for _, C in self.equation.terms]
        self.sampled, self._size_of_D = True, self.D.norm()

    def results(self, every: bool) -> list[Result]:
        """The result for the first root, or for `every` one."""
        plan, target, best = self.plan, self.plan.target, None
        while True:
            try:
                adi, left_over = plan.tuner.tuned(target, plan.products, plan.room, self.options.maxiter)
                adi = dataclasses.replace(adi, entries=plan.entries, tally=self.tally)
                self._record(adi, left_over, None)
                span = self._span(adi)
                model = plan.model(span, self.options)
                roots, self.sampled = model.roots(every), model.sampled
                answers = [self._certified(model, root, left_over) for root in (roots if every else roots[:1])]
            except (Unreachable, Breakdown) as stop:
                status, reason = stop.args if isinstance(stop, Unreachable) else (Status.STAGNATED, stop.args[0])
                reason += f" under {plan.budget}" * (status is Status.MEMORY_LIMIT)
                return self._finish(*(best or self._nothing(status, reason))[:3], status, reason)
            shortfall = max((answer.shortfall for answer in answers), default=0.0)
            stalled = best is not None and not shortfall < (1 + OVERSHOOT) / 2 * best[3]
            if shortfall <= 1 or stalled or not target > LOWEST_TARGET:
                reason = "more steps of ADI do not shrink it, as rounding is reached"
                return self._finish(span, roots, answers, Status.STAGNATED, reason)
            best = span, roots, answers, shortfall
            target = max(min(target, left_over or target) * OVERSHOOT / shortfall, LOWEST_TARGET)

    def _span(self, adi: Adi) -> Span:
        return Span.of(ImplicitMatrix(adi, self.D), [-ImplicitMatrix(adi, C) for C in self.C], self.options.seed)

    def _nothing(self, status: Status, reason: str) -> tuple[Span, list[Root], list[Certified]]:
        """X = 0."""
        span, sigma = self._span(self.plan.tuner.adi), np.zeros(len(self.C))
        root = Root(sigma=sigma, slope=math.nan, error=math.inf, method="none", status=status, message=reason)
        return span, [root], [Certified(root, span.M, float(bool(self._size_of_D)), 1.0)]

    def _certified(self, model: Model, root: Root, left_over: float) -> Certified:
        """ADI leaves X − X* = −r(A) X* s(B), so running the steps twice shows all but `left_over` of the error."""
        X, options = model.span.at(root.sigma), self.options
        terms = sum((C * weight for C, weight in zip(self.C, np.ravel(root.sigma).tolist(), strict=True)), self.D * 0)
        residual = self.gauge.residual(X) / (max(self._size_of_D, terms.norm()) or 1.0)
        finer = dataclasses.replace(X.adi, steps=2 * X.adi.steps)
        moved, size = self.gauge.distance(X, finer)
        rounding = X.adi.solve_error()
        own = (moved / size / (1 - left_over) if size else 0.0) + rounding
        if root.status is not Status.CONVERGED or not self.C:
            sigma_error = np.broadcast_to(root.error, len(self.C))
            error = own if np.isfinite(sigma_error).all() else math.inf
            shortfall = max(residual / options.rtol, own / math.sqrt(options.rtol)) if error == own else 0.0
            return Certified(root, X, residual, error, sigma_error, shortfall=shortfall)
        estimate = root.error + root.sampling_error + np.zeros(len(self.C))
        bias = model.shift(root, finer, own * size) / (1 - left_over)
        bias += rounding * np.abs(root.sigma) * (1 + abs(root.slope)) / max(abs(1 - root.slope), math.ulp(0))
        estimated, biased = (float(part @ model.span.norms[1:] / size) if size else 0.0 for part in (estimate, bias))
        spare = model.tolerance(root.sigma) - np.where(estimate < model.tolerance(root.sigma), estimate, 0)
        shortfall = max(residual / options.rtol, (own + biased) / math.sqrt(options.rtol), *(bias / spare))
        error = own + biased + estimated
        return Certified(root, X, residual, error, estimate + bias, estimated * model.sampled, shortfall)

    def _verdict(self, span: Span, answer: Certified, status: Status, reason: str) -> tuple[Status, str]:
        """`status` and `reason` are the explanation to give if ADI misses a tolerance."""
        root, rtol, tolerance = answer.root, self.options.rtol, self.options.sigma_tolerance(self.sampled)
        if root.status not in (Status.CONVERGED, Status.NON_UNIQUE):
            return root.status, root.message
        if not answer.residual <= rtol:
            return status, f"the residual may be {answer.residual:.1e}, above rtol = {rtol:g}: {reason}"
        allowed = tolerance * span.scale(root.sigma)
        if not np.all(answer.sigma_error <= allowed):
            if np.any(root.error + root.sampling_error > allowed):
                status, reason = Status.MAX_ITERATIONS, "sampling leaves too much; raise sigma_rtol or probes"
            if np.any(root.error > allowed / 2):
                status, reason = Status.STAGNATED, "f cannot be evaluated well enough there; raise sigma_rtol"
            known = f"σ is known to ± {answer.sigma_error.max():.1e} only, short of sigma_rtol = {tolerance:g}"
            return status, f"{known}: σ magnifies f's error by {1 / max(abs(1 - root.slope), 1e-300):.1e}, and {reason}"
        if not answer.error - answer.estimated <= math.sqrt(rtol):
            return status, f"X's relative error may be {answer.error:.1e}, above √rtol: {reason}"
        return root.status, root.message

    def _finish(
        self, span: Span, roots: list[Root], answers: list[Certified], stop: Status, reason: str
    ) -> list[Result]:
        results, earlier, adi = [], list(self.history), span.M.adi
        N = list(span.N) if self.equation.several_terms else (*span.N, span.M * 0.0)[0]
        for answer in answers:
            root, self.history = answer.root, list(earlier)
            size = self.C[0].norm() if root.iterates else 0.0
            for iterate in root.iterates:
                # M + σ N misses the equation by (f(M + σ N) − σ) C, which is about (slope − 1)(σ − root) C.
                misfit = abs((root.slope - 1) * (iterate - root.sigma)) * size
                scale = max(self._size_of_D, abs(iterate) * size) or 1.0
                self._record(adi, math.hypot(answer.residual, misfit / scale), iterate, "sigma")
            self._record(adi, answer.residual, root.sigma, "final")
            status, message = self._verdict(span, answer, stop, reason)
            results.append(
                Result(
                    X=answer.X,
                    M=span.M,
                    N=N,
                    sigma=self.history[-1].sigma,
                    sigma_error=float(answer.sigma_error.max(initial=0)) if self.C else 0.0,
                    residual=answer.residual,
                    error=answer.error,
                    rtol=self.options.rtol,
                    status=status,
                    rate=np.asarray(root.slope).item(),
                    history=self.history,
                    message=message,
                    f=", ".join(str(f) for f, _ in self.equation.terms),
                    method="implicit",
                    linear_solver=self.plan.linear_solver,
                    sigma_method=root.method,
                    other_sigmas=tuple(np.asarray(other.sigma).item() for other in roots if other is not root),
                    evaluations=root.evaluations,
                    seconds=time.perf_counter() - self.started,
                    linear_seconds=self.tally.seconds,
                )
            )
        return results

    def _record(self, adi: Adi, residual: float, sigma: complex | np.ndarray | None, phase: str = "projection") -> None:
        values = np.full(len(self.C), np.nan) if sigma is None else np.atleast_1d(sigma)
        public = values if self.equation.several_terms else values[0].item() if len(values) else 0.0
        self.history.append(Step(len(adi.steps), float(residual), public, time.perf_counter() - self.started, phase))
        for show in self.shown:
            show(self.history[-1])
