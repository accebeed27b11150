"""The one loop: expand, project, find σ, certify, tighten."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from dataclasses import InitVar, dataclass, replace
from typing import Any

import numpy as np

from qlbig.equation import Equation
from qlbig.errors import NoSolutionError
from qlbig.functionals.base import Ansatz, Root
from qlbig.functionals.coupled import scalar_equation
from qlbig.options import Options
from qlbig.result import Result
from qlbig.solver.compression import TARGET_SHARE, Assessment
from qlbig.solver.record import Record
from qlbig.solver.singularity import SharedEigenvalue, shared_eigenvalue
from qlbig.solver.verdict import Answer, verdict
from qlbig.spaces.base import AT_ROUNDING_FLOOR, Space, Stop
from qlbig.status import Status, Step

# M and N on their own may stay this much less accurate than X.
ANSATZ_SLACK = 3.0
# A target that is lowered to mend a shortfall goes this much further, so that once is enough.
OVERSHOOT = 0.7
# Before "no solution" or "not unique" is said, the target falls by this factor until rounding stops it.
DOUBT_FACTOR = 1e-3
# Those two verdicts need M and N at least this accurate, and a stall above it asks for an explanation.
TRUSTED_RESIDUAL, TRUSTED_ERROR = 1e-6, 1e-4


class Hook:
    """Follows a run from outside. Setting `run.interrupted` ends it after the present step."""

    def started(self, run: Run) -> None:
        """Before the first step."""

    def expanding(self, run: Run) -> AbstractContextManager[None]:
        """Around the steps that change the space. The rest of the loop only reads it."""
        return nullcontext()

    def stepped(self, run: Run) -> None:
        """After each of those steps."""

    def shown(self, step: Step) -> None:
        """With each new record of the history. The implicit method, which has no space, calls only this."""


@dataclass
class Run:
    """One solve in progress.

    Attributes:
        history: The steps of the methods that were tried before.
        sigma: The latest σ, an array with one entry a term, or `None`.
        shortfall: By what factor M and N were too rough for the tolerances when that was last assessed.
    """

    equation: Equation
    options: Options
    space: Space
    started: float
    hooks: Sequence[Hook] = ()
    history: InitVar[Sequence[Step]] = ()
    sigma: Any = None
    steps: int = 0
    interrupted: bool = False
    shortfall: float = 0.0

    def __post_init__(self, history: Sequence[Step]) -> None:
        listeners = [hook.shown for hook in self.hooks]
        self.record = Record(self.equation, self.options, self.started, listeners, list(history))
        self.scalar = scalar_equation([f for f, _ in self.equation.terms], self.options)
        self._shared: SharedEigenvalue | None = None
        self._cleared: set[complex] = set()
        self._without_sigma: list[Step] = []
        for hook in self.hooks:
            hook.started(self)

    def results(self, every: bool) -> list[Result]:
        """The result for the first root, or for `every` one."""
        target = TARGET_SHARE * self.options.rtol
        while True:
            stop = self._expand_and_project(target) or self._lacks_workspace()
            ansatz = self._assessed(stop)
            try:
                roots = self._find_sigma(ansatz, every, stop)
            except NoSolutionError:
                if stop is not None:
                    raise
                target = DOUBT_FACTOR * min(target, ansatz.residual)
                continue
            answers, shortfall = self._certify(ansatz, roots if every else roots[:1], last=stop is not None)
            if shortfall <= 1 or stop is not None:
                return self._finish(ansatz, roots, answers, stop)
            target = self._tightened(target, shortfall)

    def _expand_and_project(self, target: float) -> Stop | None:
        with ExitStack() as stack:
            for hook in self.hooks:
                stack.enter_context(hook.expanding(self))
            return self._steps_to(target)

    def _assessed(self, stop: Stop | None) -> Ansatz:
        """M and N with their errors. Raises `SingularEquationError` if it is shown that they do not exist."""
        if stop is not None and stop.status is Status.INTERRUPTED:
            return replace(self.space.ansatz(), doubts=np.inf)
        ansatz = self.space.ansatz(perturbed=True)
        stalled = stop is not None and stop.status is Status.STAGNATED and not _is_trusted(ansatz)
        guess = None if self._shared else self.space.suspect(stalled)
        if guess is not None and guess not in self._cleared:
            self._cleared.add(guess)
            self._shared = shared_eigenvalue(self.space, guess, self.equation, self.options)
            if self._shared and not self._shared.excited:
                self.space.disregard(self._shared.value)
                ansatz = self.space.ansatz(perturbed=True)
        if self._shared and (self._shared.excited or (stalled and ansatz.residual > TRUSTED_RESIDUAL)):
            raise self._shared.error
        return replace(ansatz, doubts=0.0) if self._shared else ansatz  # any of the solutions will do

    def _certify(self, ansatz: Ansatz, roots: list[Root], last: bool) -> tuple[list[Answer], float]:
        """The answers, and by what factor they are too rough. None are made while the estimates say so already."""
        assessments = [Assessment(self.space, ansatz, self.scalar, root, self.options) for root in roots]
        self.shortfall = max((assessment.shortfall for assessment in assessments), default=0.0)
        if any(root.status is not Status.CONVERGED for root in roots) and not _is_trusted(ansatz):
            self.shortfall = np.inf  # M and N may be why the search has failed
        if self.shortfall > 1 and not last:
            return [], self.shortfall
        full_rank = any(f.needs_full_rank for f, _ in self.equation.terms)
        answers = [assessment.answer(full_rank) for assessment in assessments]
        return answers, max((answer.shortfall for answer in answers), default=0.0)

    def _tightened(self, target: float, shortfall: float) -> float:
        return min(target, self._residuals()[1]) * max(DOUBT_FACTOR, OVERSHOOT / shortfall)

    def _steps_to(self, target: float) -> Stop | None:
        """Step until M, N and X reach the target, or say why they will not."""
        self._track()
        held = self._residuals()[1] if self.space.knows_error else np.inf
        while not self.interrupted:
            if self.space.knows_error and target > 0 and held <= target:
                return None
            if self.steps >= self.options.maxiter:
                return Stop(Status.MAX_ITERATIONS, f"maxiter = {self.options.maxiter} steps were taken")
            if stop := self.space.advance(target):
                return stop
            self.steps += 1
            self._track()
            for hook in self.hooks:
                hook.stepped(self)
            of_X, held = self._residuals()
            self.record.add(self.space.dimension, of_X, self.sigma)
            residual = float(self.space.ansatz().residual)
            self._without_sigma.append(
                replace(self.record.steps[-1], residual=residual, sigma=self.record.public(None))
            )
        return Stop(Status.INTERRUPTED, "the run was asked to stop")

    def _track(self) -> None:
        ansatz = self.space.ansatz()
        if not ansatz.N:
            self.sigma = np.zeros(0)
        elif ansatz.residual != 1 and ansatz.M.size:  # M = N = 0 before the first step
            self.sigma = self.scalar.track(ansatz, self.sigma)

    def _knows_sigma(self) -> bool:
        return self.sigma is not None and bool(np.isfinite(self.sigma).all())

    def _residuals(self) -> tuple[float, float]:
        """X's estimated relative residual, and the figure that is held to the target."""
        ansatz = self.space.ansatz()
        if not self._knows_sigma():
            return ansatz.residual, ansatz.residual
        residual = self.space.estimate(np.atleast_1d(self.sigma)) / ansatz.residual_scale(self.sigma)
        return residual, max(residual, ansatz.residual / ANSATZ_SLACK)

    def _lacks_workspace(self) -> Stop | None:
        if self.space.has_room_for(self.scalar.workspace_vectors()):
            return None
        return Stop(Status.MEMORY_LIMIT, f"the probes for f do not fit into {self.space.limit}")

    def _find_sigma(self, ansatz: Ansatz, every: bool, stop: Stop | None) -> list[Root]:
        """The roots; where M and N are too rough to tell, or there is no time or memory, the latest σ stands in."""
        if stop is None or (stop.status is Status.STAGNATED and _is_trusted(ansatz)):
            return self.scalar.roots(ansatz, every)
        if stop.status is not Status.INTERRUPTED and ansatz.M.size and not self._lacks_workspace():
            with suppress(NoSolutionError):
                roots = self.scalar.roots(ansatz, every)
                if roots and roots[0].status is Status.CONVERGED:
                    return roots
        sigma = self.sigma if self._knows_sigma() else np.zeros(len(ansatz.N))
        error = np.inf if ansatz.N else 0.0
        return [Root(sigma=sigma, slope=np.nan, error=error, method="latest estimate", status=stop.status)]

    def _finish(self, ansatz: Ansatz, roots: list[Root], answers: list[Answer], stop: Stop | None) -> list[Result]:
        results, earlier = [], list(self.record.steps)
        followed = roots[0] if roots else None
        if len(roots) > 1 and self._knows_sigma():
            followed = min(roots, key=lambda root: np.abs(root.sigma - self.sigma).max())
        for root, answer in zip(roots, answers, strict=False):
            # The steps followed one root. For another, they tell only how accurate M and N were.
            self.record.steps = list(earlier if root is followed else self._without_sigma)
            self.record.add_ending(self.space.dimension, root, answer, ansatz.norm_C, ansatz.residual_scale)
            results.append(self._result(ansatz, root, roots, answer, stop or AT_ROUNDING_FLOOR))
        return results

    def _result(self, ansatz: Ansatz, root: Root, roots: list[Root], answer: Answer, stop: Stop) -> Result:
        space = self.space
        status, message = verdict(root, answer, stop, self.options, self.scalar.sampled)
        if self._shared and status is Status.CONVERGED:
            status, message = Status.NON_UNIQUE, self._shared.message
        N = [space.hand_over(core) for core in ansatz.N or [0 * ansatz.M]]
        own = {"method": space.method, "linear_solver": space.linear_solver, "linear_seconds": space.linear_seconds}
        return self.record.result(root, roots, answer, (status, message), N, M=space.hand_over(ansatz.M), **own)


def _is_trusted(ansatz: Ansatz) -> bool:
    """Whether M and the Nᵢ are accurate enough to rest a claim about the equation on."""
    choices = np.eye(len(ansatz.N) + 1)[:, 1:] * ansatz.sigma_scale(np.zeros(len(ansatz.N))).clip(0, 1e150)
    sizes = [ansatz.frame.norm(ansatz.M) + ansatz.frame.norm(ansatz.core(sigma) - ansatz.M) for sigma in choices]
    return all(ansatz.error(sigma) <= TRUSTED_ERROR * size for sigma, size in zip(choices, sizes, strict=True))
