"""pyMOR's best case on a `yardstick.Problem`: one low-rank ADI run that yields both M and N."""

import sys
import time

import numpy as np
import scipy.sparse as sp
from pymor.bindings.scipy import ScipySpSolveSolver
from pymor.core.logger import set_log_levels
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
from pymor.solvers.matrix_equations.equations import LyapunovEquation

from bench.yardstick import Problem


def seconds(problem: Problem, rtol: float, ordering: str) -> float:
    """The time of pyMOR's solve alone, with this ordering for SuperLU. Assembling X is not counted.

    The limit on its steps is lifted, so that a run which ends has converged.
    """
    set_log_levels({"pymor": "ERROR"})
    A, E, block = problem.A, problem.E, np.hstack([problem.C[0], problem.D[0]])
    options = {"shifted_system_solver": ScipySpSolveSolver(permc_spec=ordering)}
    if problem.B is problem.A:
        options |= {"adi_shifts": "wachspress_shifts", "wachspress_tol": rtol}
    elif problem.C[0] is not problem.C[1]:  # the Sylvester solution is a block of a larger Lyapunov solution
        A = sp.block_diag([A, problem.B.T])
        E = None if E is None else sp.block_diag([E, problem.F.T])
        block = np.vstack([block, np.hstack([problem.C[1], problem.D[1]])])
    operator = NumpyMatrixOperator(sp.csc_matrix(-A))
    mass = None if E is None else NumpyMatrixOperator(sp.csc_matrix(E))
    start = time.perf_counter()
    equation = LyapunovEquation(operator, mass, operator.source.from_numpy(block))
    equation.solve_lr(ADILyapunovSolver(adi_tol=rtol, adi_maxiter=sys.maxsize, **options))
    return time.perf_counter() - start
