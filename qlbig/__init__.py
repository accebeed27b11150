"""Solve A X + X B + f(X) C = D for large sparse A and B, with X kept in low-rank form."""

import importlib
from typing import Any

from qlbig import distributed as distributed  # it registers itself with runtime.door
from qlbig import gallery, trace
from qlbig.api import Solver, solve, solve_all, solve_lyapunov, solve_sylvester
from qlbig.discrete import solve_discrete_lyapunov
from qlbig.equation import Equation
from qlbig.errors import (
    ConvergenceWarning,
    InputError,
    MultipleSolutionsWarning,
    NoSolutionError,
    QlbigError,
    SingularEquationError,
)
from qlbig.functionals.frobenius import FrobeniusSquared
from qlbig.functionals.function_of_trace import FunctionOfTrace
from qlbig.functionals.inverse import TraceInverse
from qlbig.functionals.linear import Bilinear, Trace
from qlbig.functionals.power import TracePower
from qlbig.functionals.trace_of_function import TraceOfFunction
from qlbig.implicit.matrix import ImplicitMatrix
from qlbig.io import load, load_problem, read_matrix
from qlbig.io.matrices import AmbiguousFileWarning
from qlbig.lowrank import LowRank
from qlbig.relations import error_estimate, residual, solution_trace
from qlbig.result import Result
from qlbig.runtime.version import __version__ as __version__
from qlbig.status import Status, Step

__all__ = [
    "AmbiguousFileWarning",
    "Bilinear",
    "ConvergenceWarning",
    "Equation",
    "FrobeniusSquared",
    "FunctionOfTrace",
    "ImplicitMatrix",
    "InputError",
    "LowRank",
    "MultipleSolutionsWarning",
    "NoSolutionError",
    "QlbigError",
    "Result",
    "SingularEquationError",
    "Solver",
    "Status",
    "Step",
    "Trace",
    "TraceInverse",
    "TraceOfFunction",
    "TracePower",
    "error_estimate",
    "gallery",
    "load",
    "load_problem",
    "read_matrix",
    "residual",
    "solution_trace",
    "solve",
    "solve_all",
    "solve_discrete_lyapunov",
    "solve_lyapunov",
    "solve_riccati",
    "solve_sylvester",
    "trace",
]


def __getattr__(name: str) -> Any:
    """Subpackages that most programs never use are imported on first mention."""
    if name in ("applications", "control", "plot"):
        return importlib.import_module(f"qlbig.{name}")
    if name == "solve_riccati":
        return importlib.import_module("qlbig.control.riccati.solve").solve_riccati
    raise AttributeError(f"module 'qlbig' has no attribute {name!r}")
