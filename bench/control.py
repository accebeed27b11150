"""Balanced truncation beside pyMOR's, and pyMOR with and without the plug-in: `python -m bench.control`."""

from __future__ import annotations

import argparse
import signal
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.reductors.bt import BTReductor
from pymor.solvers.matrix_equations.default import MatrixEquationSolvers

from bench import field
from bench.cases import rail_file, shared_folder
from qlbig import gallery
from qlbig.control import System, read_system
from qlbig.control.pymor import LyapunovSolver

OWN_SPEEDUP, PLUGIN_SPEEDUP = 8, 5
# Hankel values above this share of the largest must agree to the second figure.
COMPARED, AGREEMENT = 1e-6, 1e-4
ORDER = 10


def mesh_heat(points: int) -> System:
    """Two heated patches, and the mean temperature of a third."""
    problem = field.mesh_heat(points)
    return System(-problem.A, problem.D[0], problem.C[0].T, E=problem.E)


def plate(points: int) -> System:
    equation = gallery.finite_element(points)
    return System(-equation.A, equation.D.left, equation.C.left.T, E=equation.E)


MODELS = {"rail_20209": lambda: read_system(rail_file(20209)), "mesh_heat(300)": lambda: mesh_heat(300)}
QUICK = {"finite_element(40)": lambda: plate(40)}


def by_qlbig(system: System) -> np.ndarray:
    system = System(system.A, system.B, system.C, E=system.E)
    system.reduce(ORDER)
    return system.hankel_values()


def by_pymor(system: System, solver: LyapunovSolver | None) -> np.ndarray:
    matrices = sp.csc_matrix(system.A), np.array(system.B), np.array(system.C), None, sp.csc_matrix(system.E)
    model = LTIModel.from_matrices(*matrices, matrix_equation_solvers=MatrixEquationSolvers(lyapunov_lr=solver))
    BTReductor(model).reduce(ORDER)
    return model.hsv()


def timed(reduce: Callable[[], np.ndarray], limit: float = 0.0) -> tuple[float, np.ndarray | None]:
    """The seconds and the Hankel values; no values if a limit has ended the run."""

    def stop(*_: object) -> None:
        raise TimeoutError

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, limit)
    started = time.perf_counter()
    try:
        values = reduce()
    except TimeoutError:
        values = None
    signal.setitimer(signal.ITIMER_REAL, 0)
    return time.perf_counter() - started, values


def difference(values: np.ndarray, reference: np.ndarray) -> float:
    reference = reference[reference > COMPARED * reference[0]]
    return float(np.abs(np.pad(values, (0, len(reference)))[: len(reference)] / reference - 1).max())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small model, with no target for speed")
    parser.add_argument("--model", choices=MODELS, help="only this model")
    parser.add_argument("--patience", type=float, default=0, help="stop pyMOR at this multiple of the targets' time")
    arguments = parser.parse_args()
    if not arguments.quick and arguments.model != "mesh_heat(300)" and not shared_folder():
        parser.error("QLBIG_SHARED must name the folder with the public models")
    set_log_levels({"pymor": "ERROR"})
    models = QUICK if arguments.quick else {name: MODELS[name] for name in MODELS if arguments.model in (None, name)}
    by_qlbig(warm_up := plate(35)), by_pymor(warm_up, None)  # both libraries import some modules on first use
    print("| Model | qlbig | pyMOR with the plug-in | pyMOR | Speed-up | With the plug-in | Hankel values differ by |")
    print("|---" * 7 + "|")
    holds = True
    for name, make in models.items():
        system = make()
        own, own_values = timed(partial(by_qlbig, system))
        plugged, plugged_values = timed(partial(by_pymor, system, LyapunovSolver()))
        needed = max(OWN_SPEEDUP * own, PLUGIN_SPEEDUP * plugged)
        peer, reference = timed(partial(by_pymor, system, None), arguments.patience * needed)
        more, gap = "more than ", "not compared"
        if reference is not None:
            largest = max(difference(values, reference) for values in (own_values, plugged_values))
            more, gap, holds = "", f"{largest:.0e}", holds and largest <= AGREEMENT
        holds &= arguments.quick or peer >= needed
        cells = [f"{own:.2f} s", f"{plugged:.2f} s", f"{more}{peer:.1f} s"]
        cells += [f"{more}{peer / own:.1f}", f"{more}{peer / plugged:.1f}", gap]
        print("| " + " | ".join([name, *cells]) + " |", flush=True)
    return 0 if holds else 1


if __name__ == "__main__":
    sys.exit(main())
