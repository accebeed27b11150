"""The solving functions. Progress, checkpoints and warnings are attached here, so that the numerics stay silent."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from qlbig.checkpoint.session import Session
from qlbig.equation import Equation, Mass
from qlbig.errors import ConvergenceWarning, InputError, MultipleSolutionsWarning
from qlbig.lowrank import LowRank
from qlbig.matrices.operands import adjoint, as_matrix, rows_of
from qlbig.options import Options
from qlbig.result import Result
from qlbig.runtime import door, threads
from qlbig.runtime.arrays import sigma_text
from qlbig.runtime.progress import progress_display
from qlbig.runtime.signals import Stopped
from qlbig.runtime.types import MatrixLike
from qlbig.solver.driver import Driver
from qlbig.solver.loop import Hook
from qlbig.status import Step


class SilentSolver:
    """What `Solver` does, without its warnings, for the parts of the package that judge a result themselves."""

    def __init__(self, options: Options, compress: bool = True, driver: Driver | None = None) -> None:
        self._driver = driver or Driver(options, compress)

    @property
    def options(self) -> Options:
        return self._driver.options

    def method_for(self, equation: Equation, options: Options) -> str:
        """The method that a solve would begin with. That solve takes over what has been found out."""
        self._driver.options = options
        with threads.pool():
            return self._driver.plan(equation).method

    def forget_bases(self) -> None:
        self._driver.space = None

    def results(self, equation: Equation, every: bool = False, options: Options | None = None) -> list[Result]:
        """The first root's, or `every` one's. New `options` must leave the linear solver and the method as they are."""
        self._driver.options = options or self._driver.options
        if not isinstance(equation, Equation):
            raise InputError(f"equation must be a qlbig.Equation, not {type(equation).__name__}")
        options, started = self.options, time.perf_counter()
        if options.backend == "petsc":
            equation = door.distributed().split_equation(equation)
        rows = rows_of(equation.A)
        if rows.split and options.backend == "scipy":
            raise InputError("backend is 'scipy', but the equation holds PETSc matrices")
        with rows.together(), threads.pool(), ExitStack() as stack:
            hooks: list[Hook] = [_Callback(options.callback)] if options.callback else []
            if options.progress and rows.leads:
                display = progress_display(options.rtol, has_sigma=bool(equation.terms))
                hooks.append(_Callback(stack.enter_context(display)))
            if options.checkpoint is None:
                return self._driver.results(equation, every, started, hooks)
            session = Session(equation, options, stack)
            hooks = [session.checkpoint, *hooks, session]
            outcome = session.results(
                lambda: self._driver.results(equation, every, started, hooks, session.checkpoint.method)
            )
        if isinstance(outcome, Stopped):
            raise outcome  # only here, or the ranks would take it for an error of one of them
        return outcome


class Solver:
    """Solves one equation after another, reusing what it can.

    Factorisations are kept while A, B and the mass matrices stay the same, and the bases too while C and D keep
    their ranges. One `Solver` serves one thread at a time.

    Args:
        **options: See `Options`.
    """

    def __init__(self, **options: Any) -> None:
        self._silent = SilentSolver(Options.from_keywords(options))

    def solve(self, equation: Equation) -> Result:
        """Like `qlbig.solve`."""
        return announced(self._silent.results(equation, every=False), every=False)[0]

    def solve_all(self, equation: Equation) -> list[Result]:
        """Like `qlbig.solve_all`."""
        return announced(self._silent.results(equation, every=True), every=True)


def solve(equation: Equation, **options: Any) -> Result:
    """Solve A X F + E X B + f(X) C = D. Where there are several solutions, this is the one with σ nearest `sigma0`.

    A run that stops short returns its best X with `converged=False`, and warns.

    Args:
        equation: The equation.
        **options: See `Options`.

    Raises:
        InputError: An argument or option is unusable.
        SingularEquationError: A and −B share an eigenvalue.
        NoSolutionError: There is provably no solution.
    """
    return announced(_results(equation, options), every=False)[0]


def solve_all(equation: Equation, **options: Any) -> list[Result]:
    """Every solution where f has a closed form, complex ones too; otherwise every one that a search finds."""
    return announced(_results(equation, options, every=True), every=True)


def solve_sylvester(A: MatrixLike, B: MatrixLike, D: MatrixLike, mass: Mass = None, **options: Any) -> Result:
    """Solve A X + X B = D, or A X F + E X B = D with `mass=(E, F)`. The signs are SciPy's."""
    return announced(_results(Equation(A, B, None, D, mass=mass), options), every=False)[0]


def solve_lyapunov(A: MatrixLike, D: MatrixLike, mass: Mass = None, **options: Any) -> Result:
    """Solve A X + X Aᴴ = D, or A X Eᴴ + E X Aᴴ = D with `mass=E`. The signs are SciPy's."""
    if isinstance(mass, LowRank) and mass.rank < mass.shape[0] and not isinstance(D, LowRank):
        raise InputError("mass has low rank, so it and D seem to be swapped; write solve_lyapunov(A, D, mass=E)")
    A = as_matrix(A, "A")
    equation = Equation(A, adjoint(A), None, D, mass=mass)
    return announced(_results(equation, options), every=False)[0]


class _Callback(Hook):
    def __init__(self, function: Callable[[Step], object]) -> None:
        self._function = function

    def shown(self, step: Step) -> None:
        self._function(step)


def _results(equation: Equation, options: dict[str, Any], every: bool = False) -> list[Result]:
    return SilentSolver(Options.from_keywords(options)).results(equation, every)


def announced(results: list[Result], every: bool) -> list[Result]:
    """Warn, at the line that called the public function."""
    for result in results:
        if not result.X.layout[0].leads:
            break
        if not result.converged:
            warnings.warn(f"{result.status.name}: {result.message}", ConvergenceWarning, stacklevel=3)
        elif result.other_sigmas and not every:
            others = ", ".join(map(sigma_text, result.other_sigmas))
            message = f"σ = {sigma_text(result.sigma)} is one of several roots; the others are {others}"
            warnings.warn(f"{message}. Choose with sigma0, or call solve_all", MultipleSolutionsWarning, stacklevel=3)
    return results
