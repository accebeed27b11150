"""The solver's loop under a checkpoint: where a signal may end it, and what it then returns."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from qlbig.checkpoint.saving import Checkpoint, usable_sigma
from qlbig.equation import Equation
from qlbig.io.checkpoints.contents import unfinished
from qlbig.lowrank import LowRank
from qlbig.matrices.operands import rows_of
from qlbig.options import Options
from qlbig.result import Result
from qlbig.runtime.signals import Stopped, listening
from qlbig.solver.loop import Hook, Run
from qlbig.status import Step


class Session(Hook):
    """One solve that has a checkpoint. Signals stop it between steps, or at once while σ and X are worked out."""

    def __init__(self, equation: Equation, options: Options, stack: ExitStack) -> None:
        self._equation, self._options, self._started = equation, options, time.perf_counter()
        self._listener = stack.enter_context(listening())
        self.checkpoint = Checkpoint(equation, options, self._listener, stack)

    @contextmanager
    def expanding(self, run: Run) -> Iterator[None]:
        with self._listener.stopping(at_once=False):
            if self.checkpoint.is_asked_to_stop():
                raise Stopped
            yield
            if run.interrupted or self.checkpoint.is_asked_to_stop():
                raise Stopped

    def shown(self, step: Step) -> None:
        if run := self.checkpoint.run:
            run.interrupted |= self.checkpoint.is_asked_to_stop()

    def results(self, solve: Callable[[], list[Result]]) -> list[Result] | Stopped:
        """What `solve` returns, or the state at which a signal ended it.

        A caller that is listening itself, as the command line is, gets `Stopped` and is spared the making of a result.
        """
        with self._listener.stopping(at_once=False):
            try:
                # Ranks hear a signal at different points, so several can stop only where they have agreed to.
                with self._listener.stopping(at_once=self.checkpoint.ranks.alone):
                    results = solve()
            except Stopped as stopped:
                self.checkpoint.close(None)
                if self._listener.depth > 1:
                    run = self.checkpoint.run
                    stopped.latest = run.record.steps[-1] if run and run.record.steps else None
                    return stopped
                return [self._interrupted()]
            self.checkpoint.close(results)
        if self._listener.depth == 1 and self.checkpoint.is_asked_to_stop():
            return [self._interrupted()]  # the caller has no other way to learn of the signal
        return results

    def _interrupted(self) -> Result:
        """X = M + σ N with the latest σ, as it stands: compression would evaluate f, which can take long."""
        equation, run = self._equation, self.checkpoint.run
        layout, count = (rows_of(equation.A), rows_of(equation.B)), len(equation.terms)
        X = zero = M = LowRank(*(np.zeros(rows.size) for rows in layout), layout=layout)
        N, sigma, residual, history, method = [zero] * count, np.zeros(count), 1.0, [], ""
        if run is not None and run.space.dimension:
            space, ansatz, sigma = run.space, run.space.ansatz(), usable_sigma(run)
            X, M, *N = map(space.hand_over, (ansatz.core(sigma), ansatz.M, *ansatz.N))
            residual = float(space.certify(X, X.core, sigma) / ansatz.residual_scale(sigma))
            history, method = [step for step in run.record.steps if step.phase == "projection"], space.method
        if not residual <= 1:  # no better than nothing
            X, sigma, residual = zero, np.zeros(count), 1.0
        result = unfinished(X, M, N, sigma, equation.several_terms, residual)
        seconds = time.perf_counter() - self._started
        return replace(
            result,
            history=[*history, Step(max(M.core.shape) if method else 0, residual, result.sigma, seconds, "final")],
            message="a signal stopped the run; with the same checkpoint it carries on",
            f=", ".join(str(f) for f, _ in equation.terms),
            method=method,
            descriptor=self._options.descriptor,
            rtol=self._options.rtol,
            seconds=seconds,
        )
