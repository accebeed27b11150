"""The way of a Riccati equation through the solver's loop: its method, and the check of its closed loop."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace

from qlbig.control.dynamics import Dynamics
from qlbig.control.riccati.dense import DenseRiccati
from qlbig.control.riccati.equation import NormalForm, RiccatiEquation
from qlbig.control.riccati.modes import HOPELESS, UnstableModes
from qlbig.control.riccati.newton import newton_error
from qlbig.control.riccati.projection import RiccatiProjection
from qlbig.control.riccati.terms import Balanced
from qlbig.control.separation import WRONG_SIGN, has_wrong_sign
from qlbig.control.stability import UnstableSystemError, pole_text
from qlbig.descriptor.projected import ProjectedEquation, finite_shape
from qlbig.equation import Equation
from qlbig.errors import InputError
from qlbig.options import Options
from qlbig.result import Result
from qlbig.runtime.memory import Budget, bytes_text
from qlbig.runtime.progress import begin_stage
from qlbig.solver.driver import Driver
from qlbig.solver.loop import TRUSTED_ERROR, TRUSTED_RESIDUAL, Hook, Run
from qlbig.solver.planning import TINY, VECTORS_PER_RANK
from qlbig.solver.plans import DENSE_LIMIT
from qlbig.spectra.unstable import SMALL
from qlbig.status import Status

# The dense method holds this many arrays of the small equation's size, and this many of its basis's.
SMALL_ARRAYS, BASES = 40, 8
# A projection gives way to it when the basis has this share of the states: the steps then cost more.
DENSE_SHARE = 1 / 3


class RiccatiDriver(Driver):
    """For one equation."""

    def __init__(self, equation: RiccatiEquation, options: Options) -> None:
        super().__init__(options)
        self.form = NormalForm.of(equation, self._projectors if options.descriptor else None)
        self._size = finite_shape(self.form.linear)[0]

    def results(
        self, equation: Equation, every: bool, started: float, hooks: Sequence[Hook], resumed: str = ""
    ) -> list[Result]:
        linear, options = self.form.linear, self.options
        problem, budget = Balanced.of(self.form, options), Budget.now(options.max_memory, 0)
        problem.operator.least_masses(budget.room)
        modes, may_turn_dense = UnstableModes(problem), self._may_be_dense(budget)
        tried = []
        if not (may_turn_dense and self._prefers_dense(problem)):
            self._require_right_sign()
            problem.operator.choose_solvers(problem.sources.rank, budget.room)
            space = RiccatiProjection(problem, modes, budget)
            space.max_dimension = DENSE_SHARE * self._size if may_turn_dense else math.inf
            run = Run(linear, options, space, started, hooks)
            tried.append(_with_stable_loop(run, space, modes, self.form))
            may_turn_dense &= _has_failed(tried[0], space)
        if may_turn_dense:
            begin_stage(f"dense method for {self._size} states")
            modes.search_among_many()
            history = tried[0].history[:-1] if tried else ()
            tried += Run(linear, options, DenseRiccati(problem), started, hooks, history).results(every=False)
        result = min(reversed(tried), key=lambda each: (not each.converged, min(each.error, 1)))
        if result.status is Status.STAGNATED and not result.error < 1:
            modes.require_stabilisable(HOPELESS)
        if isinstance(linear, ProjectedEquation):
            result = linear.verified(result)
        return [replace(result, seconds=time.perf_counter() - started)]

    def _may_be_dense(self, budget: Budget) -> bool:
        linear, size = self.form.linear, self._size
        needed = (SMALL_ARRAYS * size + BASES * linear.shape[0]) * size * linear.dtype.itemsize
        is_possible = size <= DENSE_LIMIT and needed <= budget.room
        if self.options.method == "dense" and not is_possible:
            limits = f"it ends at {DENSE_LIMIT} states, and must fit into {budget}"
            raise InputError(f"the dense method would need {bytes_text(needed)} for {size} states; {limits}")
        return is_possible and self.options.method in ("auto", "dense")

    def _prefers_dense(self, problem: Balanced) -> bool:
        options = self.options
        is_small = self._size <= max(TINY, VECTORS_PER_RANK * problem.sources.rank)
        return options.method == "dense" or (is_small and options.poles is None and options.linear_solver == "auto")

    def _require_right_sign(self) -> None:
        linear = self.form.linear
        if self._size > SMALL and has_wrong_sign(Dynamics(linear.A, linear.E, discrete=False)):
            raise UnstableSystemError(f"all the plant's poles seem to be unstable: {WRONG_SIGN}")


def _with_stable_loop(run: Run, space: RiccatiProjection, modes: UnstableModes, form: NormalForm) -> Result:
    """Where the probe has not settled it, the closed loop's poles are sought, and the plant's go into the basis."""
    while True:
        result = _with_sharp_error(run, space, form)
        poles = modes.left_by(result.X) if result.converged and not space.best.checked else []
        is_stuck = result.status is Status.STAGNATED and not result.error < TRUSTED_ERROR
        if not (poles or is_stuck) or not space.include(modes.search(poles)):
            break
    if not poles:
        return result
    message = f"the closed loop keeps a pole at {pole_text(poles[0].conjugate())}"
    return replace(result, status=Status.STAGNATED, error=math.inf, message=message)


def _with_sharp_error(run: Run, space: RiccatiProjection, form: NormalForm) -> Result:
    """Where the residual is small but the bound on the error is not, the error is measured."""
    (result,) = run.results(every=False)
    is_in_doubt = result.status is Status.STAGNATED and result.error > run.options.rtol**0.5
    may_be_measured = space.operator.any_shift and not isinstance(form.linear, ProjectedEquation)
    if is_in_doubt and may_be_measured and result.residual <= max(run.options.rtol, TRUSTED_RESIDUAL):
        begin_stage("error of the gain")
        if (error := newton_error(form, result.M, run.options)) < result.error:
            space.take_error(error)
            (result,) = run.results(every=False)
    return result


def _has_failed(result: Result, space: RiccatiProjection) -> bool:
    is_rough = result.residual > TRUSTED_RESIDUAL or not result.error < TRUSTED_ERROR
    return result.status is Status.STAGNATED and (is_rough or space.dimension > space.max_dimension)
