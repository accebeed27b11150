"""Riccati equations: `python -m bench.riccati [--quick] [--only CASE ...]`.

Three models are timed beside pyMOR's RADI, and one beside its own Lyapunov equation, each in a process of its own. The
gains of two public models with a singular E are judged by all the eigenvalues of their closed loops.
"""

from __future__ import annotations

import argparse
import json
import sys
import time
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

import qlbig
from bench import yardstick
from bench.cases import Case, rail_file, shared_folder
from bench.control_descriptor import finite_part, stored
from bench.descriptor import public_model
from bench.process import Measured, measure
from qlbig.control import System

RTOL = 1e-8
BESIDE_PYMOR = ["rail:20209", "mesh_flow:200", "mesh_heat:300"]
LARGE = "heat:1000"
PUBLIC = ["bips98_606", "NSE_RE_100_lvl1"]
QUICK = ["rail:1357", "mesh_flow:30"]


def plant(case: str) -> tuple[Any, np.ndarray, np.ndarray, Any]:
    """A, B, C and E. A field problem's C is the input, and its D the outputs."""
    name, size = case.split(":")
    if name == "rail":
        A, B, C, E = (sp.csr_array(scipy.io.loadmat(rail_file(int(size)))[part], dtype=float) for part in "ABCE")
        return A, B.toarray(), C.toarray(), E
    problem = Case(name, (int(size),)).problem()
    return -problem.A, problem.C[0], problem.D[0].T, problem.E


def true_residual(A: Any, B: np.ndarray, C: np.ndarray, E: Any, X: qlbig.LowRank) -> float:
    """By the yardstick, for which the quadratic term is σ C."""
    mass = None if E is None else E.T
    F = X @ B if E is None else mass @ (X @ B)
    problem = yardstick.Problem(A.T, A, (F, F), (-C.T, C.T), E=mass, F=E)
    return yardstick.relative_residual(problem, (X.left @ X.core, X.right), -1.0)


def by_pymor(A: Any, B: np.ndarray, C: np.ndarray, E: Any) -> dict[str, float]:
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.solvers.matrix_equations.equations import RiccatiEquation
    from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

    set_log_levels({"pymor": "ERROR"})
    matrix, mass = (NumpyMatrixOperator(sp.csc_matrix(part)) for part in (A, E))
    equation = RiccatiEquation(matrix, mass, *map(matrix.source.from_numpy, (B, C.T)), trans=True)
    started = time.perf_counter()
    Z = equation.solve_lr(RADIRiccatiSolver(radi_tol=RTOL))
    return {
        "seconds": time.perf_counter() - started,
        "residual": true_residual(A, B, C, E, qlbig.LowRank(Z.to_numpy())),
    }


def work(case: str, solver: str) -> dict[str, float]:
    """The large case's residual is the solver's own, as a second one would set the peak."""
    A, B, C, E = plant(case)
    if solver == "pymor":
        return by_pymor(A, B, C, E)
    solve_riccati, started = qlbig.solve_riccati, time.perf_counter()
    if solver == "lyapunov":
        result = qlbig.solve_lyapunov(A.T, -qlbig.LowRank(C.T), mass=None if E is None else E.T, rtol=RTOL)
    else:
        result = solve_riccati(A, B, qlbig.LowRank(C.T), mass=E, rtol=RTOL)
    seconds = time.perf_counter() - started
    residual = result.residual if case == LARGE else true_residual(A, B, C, E, result.X)
    return {"seconds": seconds, "residual": residual if result.converged else np.inf}


def run(case: str, solver: str) -> Measured:
    measured = measure(["bench.riccati", "--work", case, solver])
    if not measured.output:
        raise RuntimeError(measured.errors)
    return measured


def beside_pymor(case: str) -> bool:
    """Our time is the median of three, as the first run after a change compiles the kernels."""
    own = sorted((run(case, "riccati").output for _ in range(3)), key=lambda each: each["seconds"])[1]
    peer = run(case, "pymor").output
    print(
        f"{case}: {own['seconds']:.2f} s, residual {own['residual']:.1e}; "
        f"pyMOR {peer['seconds']:.1f} s, residual {peer['residual']:.1e}; "
        f"{peer['seconds'] / own['seconds']:.1f} times as fast",
        flush=True,
    )
    return own["residual"] <= RTOL


def beside_lyapunov(case: str) -> bool:
    own, linear = run(case, "riccati"), run(case, "lyapunov")
    for name, measured in (("Riccati", own), ("Lyapunov", linear)):
        print(f"{case}, {name}: {measured.output['seconds']:.1f} s, {measured.peak / 1e9:.2f} GB")
    ratios = own.output["seconds"] / linear.output["seconds"], own.peak / linear.peak
    print(f"{case}: {ratios[0]:.2f} times the time and {ratios[1]:.2f} times the memory", flush=True)
    return own.output["residual"] <= RTOL


def public_gain(name: str) -> bool:
    A, E, B = public_model(name)
    A = A + 0.05 * E if name.startswith("bips") else A  # as it is stored
    C = stored(name, "c" if name.startswith("bips") else "C")
    result = System(A, B, np.pad(C, [(0, 0), (0, len(B) - C.shape[1])]), E=E).lqr()
    matrix, inputs, gain = finite_part(name, System(A, B, result.gain, E=E))
    before, after = (np.linalg.eigvals(each).real.max() for each in (matrix, matrix - inputs @ gain))
    print(f"{name}: {result.status.value}, residual {result.residual:.1e}, {result.seconds:.1f} s; ", end="")
    print(f"the largest real part of a pole goes from {before:.3g} to {after:.3g}", flush=True)
    return result.converged and after < 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small models")
    every = [*BESIDE_PYMOR, LARGE, *PUBLIC]
    parser.add_argument("--only", nargs="+", choices=every, default=every)
    parser.add_argument("--work", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.work:
        print(json.dumps(work(*arguments.work)))
        return 0
    cases = QUICK if arguments.quick else arguments.only
    if not shared_folder():
        print("QLBIG_SHARED does not name the folder with the public models, so those are skipped.")
        cases = [case for case in cases if case not in PUBLIC and not case.startswith("rail")]
    if arguments.quick:
        residuals = {case: work(case, "riccati")["residual"] for case in cases}
        print(", ".join(f"{case}: residual {residual:.1e}" for case, residual in residuals.items()))
        return int(max(residuals.values()) > RTOL)
    holds = [beside_pymor(case) for case in cases if case in BESIDE_PYMOR]
    holds += [beside_lyapunov(case) for case in cases if case == LARGE]
    holds += [public_gain(case) for case in cases if case in PUBLIC]
    return int(not all(holds))


if __name__ == "__main__":
    sys.exit(main())
