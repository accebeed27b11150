"""The solving function."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from qlbig.api import SilentSolver, announced
from qlbig.control.riccati.driver import RiccatiDriver
from qlbig.control.riccati.equation import RiccatiEquation, no_mpi
from qlbig.errors import InputError
from qlbig.options import Options
from qlbig.result import Result
from qlbig.runtime.progress import begin_stage, progress_in_stages
from qlbig.runtime.types import MatrixLike


def solve_riccati(
    A: MatrixLike,
    B: MatrixLike,
    Q: MatrixLike,
    R: MatrixLike | None = None,
    S: MatrixLike | None = None,
    mass: MatrixLike | None = None,
    **options: Any,
) -> Result:
    """The stabilising X of Aᴴ X E + Eᴴ X A − (Eᴴ X B + S) R⁻¹ (Bᴴ X E + Sᴴ) + Q = 0. The signs are SciPy's.

    The result's `gain` is K = R⁻¹ (Bᴴ X E + Sᴴ), and its `residual` is relative to the larger of ‖Q‖ and ‖Kᴴ R K‖. If
    it has converged, E ẋ = (A − B K) x has been checked to be stable.

    Args:
        A: n × n, real or complex: dense, sparse, or sparse plus a `LowRank`. It may have a few unstable poles.
        B: n × inputs; a vector is one input.
        Q: n × n and Hermitian: a `LowRank`, or a matrix, which for a large n must have low rank.
        R: inputs × inputs and positive definite; a number or a diagonal will do. The identity by default.
        S: n × inputs; zero by default.
        mass: E. It may be singular with `descriptor=True`.
        **options: See `Options`.

    Raises:
        InputError: An argument or option is unusable.
        UnstableSystemError: No gain moves the pole that it names.
    """
    return announced([solved(RiccatiEquation.of(A, B, Q, R, S, mass), options)], every=False)[0]


def solved(equation: RiccatiEquation, keywords: dict[str, Any]) -> Result:
    """Without warnings."""
    if keywords.keys() & {"discrete", "dt"}:
        raise no_discrete_time()
    options = Options.from_keywords(keywords)
    if options.backend == "petsc":
        raise no_mpi()
    if options.method in ("adi", "implicit"):
        raise InputError(
            f"a Riccati equation takes the method auto, rational, extended or dense, not {options.method!r}"
        )
    driver = RiccatiDriver(equation, options)
    with progress_in_stages(bool(options.progress)):
        begin_stage("Riccati equation")
        result = SilentSolver(options, driver=driver).results(equation)[0]
    return replace(result, gain=driver.form.gain(result.X))


def no_discrete_time() -> InputError:
    return InputError("Riccati equations are solved in continuous time only, not in discrete time")
