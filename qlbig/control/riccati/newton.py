"""The error of a Riccati solution, from one step of Newton's method in the form of Kleinman (1968).

A bound by the residual overstates it by many decades where the closed loop is stiff, as a structure's is.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from qlbig.control.riccati.equation import NormalForm
from qlbig.equation import Equation
from qlbig.errors import SingularEquationError
from qlbig.lowrank import LowRank, conjugate
from qlbig.matrices.operands import adjoint
from qlbig.options import Options
from qlbig.runtime.rows import norm
from qlbig.solver.driver import Driver

# The step leaves an error of second order.
SAFETY = 2.0


def newton_error(form: NormalForm, X: LowRank, options: Options) -> float:
    """The relative error of X, or that of its gain if this is larger; infinite if the step fails."""
    F, linear = form.feedback(X), form.linear
    closed = linear.A - LowRank(F, conjugate(form.B))
    core = np.block([[-form.q, form.s], [form.s.conj().T, -np.eye(F.shape[1])]])
    equation = Equation(closed, adjoint(closed), None, LowRank(np.hstack([form.G, F]), core=core), mass=linear.mass)
    driver = Driver(replace(options, method="adi", poles=None), compress=False)
    try:
        (step,) = driver.results(equation, False, time.perf_counter(), ())
    except SingularEquationError:
        return math.inf
    of_X = (step.X - X).norm() / (X.norm() or 1)
    of_gain = norm(form.feedback(step.X) - F) / (norm(F) or 1)
    return SAFETY * max(of_X, of_gain) + step.error
