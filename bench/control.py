"""Balanced truncation beside pyMOR's, and pyMOR with and without the plug-in: `python -m bench.control`."""

from __future__ import annotations

import argparse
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


def timed(reduce: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    """The seconds and the Hankel values."""
    started = time.perf_counter()
    values = reduce()
    return time.perf_counter() - started, values


def difference(values: np.ndarray, reference: np.ndarray) -> float:
    reference = reference[reference > COMPARED * reference[0]]
    return float(np.abs(np.pad(values, (0, len(reference)))[: len(reference)] / reference - 1).max())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small model")
    parser.add_argument("--model", choices=MODELS, help="only this model")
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
        peer, reference = timed(partial(by_pymor, system, None))
        gap = max(difference(values, reference) for values in (own_values, plugged_values))
        holds &= gap <= AGREEMENT
        cells = [f"{own:.2f} s", f"{plugged:.2f} s", f"{peer:.1f} s"]
        cells += [f"{peer / own:.1f}", f"{peer / plugged:.1f}", f"{gap:.0e}"]
        print("| " + " | ".join([name, *cells]) + " |", flush=True)
    return 0 if holds else 1


if __name__ == "__main__":
    sys.exit(main())
