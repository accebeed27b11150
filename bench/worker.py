"""One job in a process of its own: make a problem, solve it, or time a reference. Prints one JSON object."""

from __future__ import annotations

import json
import pickle
import resource
import signal
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from bench import yardstick
from bench.cases import Case

if TYPE_CHECKING:
    import qlbig

# SciPy's dense solver takes minutes beyond this many rows.
DENSE_ROWS = 2100


class Unsuitable(Exception):
    """This problem is not one that the yardstick or the reference can take."""


@dataclass(frozen=True)
class Job:
    """
    Attributes:
        scratch: The folder with the problem that `make` has stored, and the package of an earlier commit.
        limit: The seconds after which the solve is ended by SIGALRM; 0 for none.
        ordering: SuperLU's, for pyMOR. By default the faster one is found by trial.
    """

    case: Case
    scratch: Path
    rtol: float
    limit: float = 0.0
    linear_solver: str = "auto"
    method: str = "auto"
    ordering: str | None = None

    @property
    def stored(self) -> Path:
        return self.scratch / "problem.pickle"


def make(job: Job) -> dict[str, Any]:
    """The yardstick builds a named problem itself, so that the check shares nothing with qlbig."""
    if not isinstance(job.case.function, Path):
        job.stored.write_bytes(pickle.dumps(job.case.problem()))
    return {}


def solve(job: Job, checked: bool = True) -> dict[str, Any]:
    import qlbig  # only now, as it may be an earlier commit's

    equation = _equation(job)
    warnings.simplefilter("ignore", qlbig.ConvergenceWarning)
    with _limited(job.limit):
        options = {"max_memory": job.case.max_memory, "linear_solver": job.linear_solver, "method": job.method}
        result = qlbig.solve(equation, rtol=job.rtol, **options)
    figures = {name: getattr(result, name) for name in ("seconds", "linear_seconds", "converged", "message", "method")}
    figures |= {"n": max(result.X.shape), "rank": result.X.rank, "solver": result.linear_solver or result.method}
    figures |= {"peak": _peak(), "ended": time.time(), "compiled": "numba" in sys.modules}
    return figures | (_check(job, equation, result) if checked else {})


def timed(job: Job) -> dict[str, Any]:
    return solve(job, checked=False)


def release(job: Job) -> dict[str, Any]:
    if not (job.scratch / "qlbig").is_dir():
        raise Unsuitable("the earlier commit is not in this checkout's git history")
    sys.path.insert(0, str(job.scratch))
    return solve(job, checked=False)


def pymor(job: Job) -> dict[str, Any]:
    from bench import peer  # only now, as pyMOR would add to every job's peak

    problem = _for_pymor(job)
    ordering = job.ordering or min(job.case.orderings, key=partial(_factorising_seconds, problem))
    with _limited(job.limit):
        return {"seconds": peer.seconds(problem, job.rtol, ordering), "peak": _peak(), "ordering": ordering}


def factorise(job: Job) -> dict[str, Any]:
    """One factorisation of the kind that each of pyMOR's steps makes."""
    problem = _for_pymor(job)
    with _limited(job.limit):
        return {"seconds": _factorising_seconds(problem, job.ordering)}


def _factorising_seconds(problem: yardstick.Problem, ordering: str) -> float:
    A, started = sp.csc_array(problem.A), time.perf_counter()
    splu(A, permc_spec=ordering)
    return time.perf_counter() - started


def _for_pymor(job: Job) -> yardstick.Problem:
    problem = _problem(job)
    if isinstance(job.case.function, Path):
        if problem.A.diagonal().real.sum() < 0 or any(np.iscomplexobj(part) for part in (problem.A, problem.B)):
            raise Unsuitable("the peer's call takes real matrices with their spectra in the right half-plane")
        if problem.B is not problem.A and (problem.E is not None or problem.F is not None):
            raise Unsuitable("the peer's call takes a mass matrix only where B = A")
    return problem


def scipy_dense(job: Job) -> dict[str, Any]:
    """One `solve_sylvester` for M alone, which is half of what a dense solution of the equation takes."""
    equation = _equation(job)
    if max(equation.shape) > DENSE_ROWS or equation.mass is not None:
        raise Unsuitable("too large, or has a mass matrix")
    A, B, D = (
        part if isinstance(part, np.ndarray) else part.toarray() for part in (equation.A, equation.B, equation.D)
    )
    started = time.perf_counter()
    scipy.linalg.solve_sylvester(A, B, D)
    return {"seconds": time.perf_counter() - started, "peak": _peak()}


@contextmanager
def _limited(seconds: float) -> Iterator[None]:
    """The signal's default action ends the process even inside a library."""
    signal.setitimer(signal.ITIMER_REAL, seconds)
    yield
    signal.setitimer(signal.ITIMER_REAL, 0)


def _peak() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _equation(job: Job) -> qlbig.Equation:
    import qlbig

    if isinstance(job.case.function, Path):
        return qlbig.load_problem(job.case.function).equation
    problem = _problem(job)
    C, D, H = (
        pair and qlbig.LowRank(pair[0], None if pair[1] is pair[0] else pair[1])
        for pair in (problem.C, problem.D, problem.H)
    )
    mass = None if problem.E is None else (problem.E, problem.F)
    return qlbig.Equation(problem.A, problem.B, C, D, f=qlbig.Trace(H), mass=mass)


def _check(job: Job, equation: qlbig.Equation, result: qlbig.Result) -> dict[str, Any]:
    import qlbig

    try:
        problem = _problem(job)
    except Unsuitable:
        terms = [sigma * C for sigma, (_, C) in zip(np.atleast_1d(result.sigma), equation.terms, strict=False)]
        if not all(isinstance(term, qlbig.LowRank) for term in terms):
            terms = [term if isinstance(term, np.ndarray) else term.toarray() for term in terms]
        scale = max(_norm(equation.D), _norm(sum(terms[1:], terms[0])) if terms else 0)
        residual = qlbig.residual(equation, result.X).norm() / (scale or 1)
        return {"checked_residual": residual, "checked_by": "qlbig.residual"}
    X = (result.X.left @ result.X.core, result.X.right)
    residual = yardstick.relative_residual(problem, X, result.sigma)
    return {"checked_residual": residual, "checked_by": "yardstick"}


def _problem(job: Job) -> yardstick.Problem:
    """The case as the yardstick's `Problem`."""
    if not isinstance(job.case.function, Path):
        with job.stored.open("rb") as file:
            return pickle.load(file)
    import qlbig

    equation = _equation(job)
    data = [equation.D, *(C for _, C in equation.terms)]
    if len(data) > 2 or not all(isinstance(part, qlbig.LowRank) for part in data):
        raise Unsuitable("the yardstick takes one C and one D, as factors")
    D, C = ((part.left @ part.core, part.right) for part in (data[0], data[1] if data[1:] else 0 * data[0]))
    A, B, E, F = (
        None if part is None else sp.csr_array(part) for part in (equation.A, equation.B, equation.E, equation.F)
    )
    symmetric = A.shape == B.shape and not (A != B).nnz and not (A != A.T).nnz
    return yardstick.Problem(A, A if symmetric else B, C, D, E=E, F=F)


def _norm(matrix: Any) -> float:
    return matrix.norm() if hasattr(matrix, "norm") else float(np.sqrt((abs(matrix) ** 2).sum()))


if __name__ == "__main__":
    jobs = {"make": make, "qlbig": solve, "timed": timed, "release": release}
    jobs |= {"pymor": pymor, "factorise": factorise, "scipy": scipy_dense}
    try:
        print(json.dumps(jobs[sys.argv[1]](Job(**pickle.loads(Path(sys.argv[2]).read_bytes())))))
    except Unsuitable as reason:
        print(json.dumps({"skipped": str(reason)}))
