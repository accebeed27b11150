"""The history of a solve, and the `Result` in which it ends. Every method keeps them alike."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qlbig.equation import Equation
from qlbig.functionals.base import Root
from qlbig.options import Options
from qlbig.result import Result
from qlbig.runtime.arrays import plain_sigma
from qlbig.runtime.types import Sigma
from qlbig.solver.verdict import Answer
from qlbig.status import Status, Step


@dataclass
class Record:
    """
    Attributes:
        started: When the solve began, by `time.perf_counter`.
        listeners: Each is called with every new step.
    """

    equation: Equation
    options: Options
    started: float
    listeners: Sequence[Callable[[Step], object]] = ()
    steps: list[Step] = field(default_factory=list)

    def add(self, dimension: int, residual: float, sigma: Sigma | None, phase: str = "projection") -> None:
        seconds = time.perf_counter() - self.started
        self.steps.append(Step(dimension, float(residual), self.public(sigma), seconds, phase))
        for listener in self.listeners:
            listener(self.steps[-1])

    def add_ending(
        self, dimension: int, root: Root, answer: Answer, norm_C: np.ndarray, scale: Callable[[Sigma], float]
    ) -> None:
        """The steps of the search for σ, and the final one. `scale(σ)` is what a residual is relative to."""
        for iterate, misfit in zip(root.iterates, root.misfits(norm_C), strict=False):
            self.add(dimension, np.hypot(answer.residual, misfit / scale(iterate)), iterate, "sigma")
        self.add(dimension, answer.residual, answer.sigma, "final")

    def public(self, sigma: Sigma | None) -> Sigma:
        """σ as the user sees it: a number for one term, 0 for none, an array for a list."""
        values = np.full(len(self.equation.terms), np.nan) if sigma is None else np.atleast_1d(sigma)
        if self.equation.several_terms:
            return values
        return values[0].item() if len(values) else 0.0

    def result(
        self, root: Root, roots: Sequence[Root], answer: Answer, verdict: tuple[Status, str], N: list[Any], **rest: Any
    ) -> Result:
        """`N` has an entry a term, or a zero for none. `rest` is M, and what the method says of itself."""
        terms = self.equation.terms
        return Result(
            X=answer.X,
            N=N[: len(terms)] if self.equation.several_terms else N[0],
            sigma=self.public(answer.sigma),
            sigma_error=answer.sigma_error,
            residual=float(answer.residual),
            error=float(answer.error),
            status=verdict[0],
            message=verdict[1],
            rate=np.asarray(root.slope).item(),
            history=self.steps,
            f=", ".join(str(f) for f, _ in terms),
            sigma_method=root.method,
            other_sigmas=tuple(plain_sigma(other.sigma) for other in roots if other is not root),
            evaluations=root.evaluations,
            descriptor=self.options.descriptor,
            rtol=self.options.rtol,
            seconds=time.perf_counter() - self.started,
            **rest,
        )
