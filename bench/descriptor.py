"""Models with a singular mass matrix: `python -m bench.descriptor [--quick] [--only stokes|public]`.

Stokes flow is timed beside a heat equation of as many unknowns, and the public models are held to their known traces.
"""

from __future__ import annotations

import argparse
import math
import sys
import time

import numpy as np
import scipy.io
import scipy.sparse as sp

import qlbig
from bench import field
from bench.cases import shared_folder

UNKNOWNS, QUICK_UNKNOWNS = 200_000, 2_000
# From dense solves on the constraints' null spaces.
TRACES = {"bips98_606": 1.9454934026e10, "NSE_RE_100_lvl1": 558536.0124, "g600": 0.00446149284}
AGREEMENT = 1e-6


def public_model(name: str) -> tuple[sp.csr_array, sp.csr_array, np.ndarray]:
    """A, E and B of E ẋ = A x + B u."""
    stem = f"{shared_folder()}/benchmarks/descriptor/{name}"
    if name.startswith("NSE"):
        A, E, B = (sp.csr_array(scipy.io.mmread(f"{stem}_{part}.mtx.gz")) for part in ("fullA", "MM", "B"))
        return A, E, np.pad(B.toarray(), [(0, A.shape[0] - B.shape[0]), (0, 0)])
    model = scipy.io.loadmat(f"{stem}.mat")
    A, E, B = (sp.csr_array(matrix, dtype=float) for matrix in (model["A"], model["E"], model.get("B", model.get("b"))))
    return A - 0.05 * E if name.startswith("bips") else A, E, B.toarray()


def public_gramian(name: str, shuffled: bool) -> qlbig.Result:
    A, E, B = public_model(name)
    if shuffled:
        rows, columns = (np.random.default_rng(seed).permutation(len(B)) for seed in (0, 1))
        A, E, B = A[rows][:, columns], E[rows][:, columns], B[rows]
    return qlbig.solve_lyapunov(-A, qlbig.LowRank(B), mass=E, descriptor=True)


def public_models(names: list[str]) -> bool:
    print("| Model | Order | Method | Seconds | Error of trace(X) |\n" + "|---" * 5 + "|")
    holds = True
    for name in names:
        for shuffled in (False, True):
            result = public_gramian(name, shuffled)
            error = abs(result.X.trace() / TRACES[name] - 1)
            order = "shuffled" if shuffled else "as stored"
            print(f"| `{name}` | {order} | {result.method} | {result.seconds:.1f} | {error:.0e} |", flush=True)
            holds &= result.converged and error <= AGREEMENT
    return holds


def mesh_heat(points: int) -> qlbig.Equation:
    problem = field.mesh_heat(points)
    C, D, H = (qlbig.LowRank(*factors) for factors in (problem.C, problem.D, problem.H))
    return qlbig.Equation(problem.A, problem.B, C, D, qlbig.Trace(H), (problem.E, problem.F))


def stokes_beside_heat(quick: bool) -> bool:
    unknowns = QUICK_UNKNOWNS if quick else UNKNOWNS
    points = math.ceil(math.sqrt(unknowns) + 0.5)
    cells = math.ceil(math.sqrt(unknowns / 3) + 0.5)
    heat = (f"finite_element({points})", qlbig.gallery.finite_element) if quick else (f"mesh_heat({points})", mesh_heat)
    qlbig.solve(qlbig.gallery.stokes(25), descriptor=True)  # some modules are imported on first use
    print("| Problem | n | Seconds | In shifted solves | Rank |\n" + "|---" * 5 + "|")
    seconds, holds = [], True
    for name, equation in (heat[0], heat[1](points)), (f"stokes({cells})", qlbig.gallery.stokes(cells)):
        started = time.perf_counter()
        result = qlbig.solve(equation, descriptor=name.startswith("stokes"))
        seconds.append(time.perf_counter() - started)
        share = result.linear_seconds / seconds[-1]
        print(f"| `{name}` | {equation.shape[0]:,} | {seconds[-1]:.1f} | {share:.0%} | {result.X.rank} |", flush=True)
        holds &= result.converged
    print(f"\nStokes flow takes {seconds[1] / seconds[0]:.1f} times as long.\n")
    return holds


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small problems")
    parser.add_argument("--only", choices=["stokes", "public"], help="only this table")
    arguments = parser.parse_args()
    if not arguments.quick and arguments.only != "stokes" and not shared_folder():
        parser.error("QLBIG_SHARED must name the folder with the public models")
    holds = arguments.only == "public" or stokes_beside_heat(arguments.quick)
    if arguments.only != "stokes" and shared_folder():
        holds &= public_models(["g600"] if arguments.quick else list(TRACES))
    return 0 if holds else 1


if __name__ == "__main__":
    sys.exit(main())
