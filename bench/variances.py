"""The variances of A X Eᵀ + E X Aᵀ = I: their time beside the solve, their error, and how often the intervals hold."""

from __future__ import annotations

import argparse
import sys
import time
from typing import Any

import numpy as np
import scipy.sparse as sp

import qlbig
from bench import field
from bench.paper import RESULTS, conclude

NAMES = ("heat", "convection", "mesh_heat")
RTOL, EXACT = 0.05, 1e-8
COVERAGE = 0.93, 0.99


def pencil(name: str, points: int) -> tuple[Any, Any]:
    """`mesh_heat` keeps its mass matrix. Without it X is a multiple of an inverse, like `heat`'s."""
    if name == "mesh_heat":
        problem = field.mesh_heat(points)
        return problem.A, problem.E
    return getattr(qlbig.gallery, name)(points).A, None


def heat_variances(points: int) -> np.ndarray:
    """From the Laplacian's eigenvectors, which are products of sines."""
    angles = np.pi * np.arange(1, points + 1) / (points + 1)
    squares = 2 / (points + 1) * np.sin(np.outer(np.arange(1, points + 1), angles)) ** 2
    values = (2 * (points + 1) * np.sin(angles / 2)) ** 2
    return (squares @ (0.5 / np.add.outer(values, values)) @ squares.T).ravel()


def measure(name: str, points: int, entries: int, seed: int, quick: bool) -> tuple[dict[str, Any], bool]:
    """A quick run may cover every entry."""
    A, E = pencil(name, points)
    n, started = A.shape[0], time.perf_counter()
    result = qlbig.solve_lyapunov(A, sp.eye_array(n), mass=E, method="implicit")
    solved = time.perf_counter()
    diagonal = result.X.diagonal(RTOL, seed=seed, progress=False)
    row = {"n": n, "solve": solved - started, "diagonal": time.perf_counter() - solved, "method": diagonal.method}
    ratio, right, accuracy = row["diagonal"] / row["solve"], result.converged, "not checked"
    if name == "heat":
        row["off"] = float(np.abs(diagonal / heat_variances(points) - 1).max())
        right &= row["off"] <= EXACT
        accuracy = f"at worst {row['off']:.1e} off"
    elif entries:
        rows = np.random.default_rng(seed).permutation(n)[:entries]
        exact = result.X[rows, rows]
        row["off"] = float(np.abs(diagonal[rows] / exact - 1).max())
        row["covered"] = float(np.mean(np.abs(diagonal[rows] - exact) <= diagonal.error[rows]))
        right &= COVERAGE[0] <= row["covered"] <= (1 if quick else COVERAGE[1])
        accuracy = f"{row['covered']:.1%} of {len(rows)} covered, at worst {row['off']:.1%} off"
    print(
        f"{name:10} n = {n:,}  solve {row['solve']:.1f} s  variances {row['diagonal']:.1f} s = {ratio:.2f} solves  "
        f"{accuracy}  ({diagonal.method})",
        flush=True,
    )
    return row, right


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="n = 900")
    parser.add_argument("--problems", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--entries", type=int, default=500, help="how many exact entries judge the intervals")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    RESULTS.mkdir(exist_ok=True)
    points = 30 if given.quick else 200
    return conclude(
        "variances", {name: measure(name, points, given.entries, given.seed, given.quick) for name in given.problems}
    )


if __name__ == "__main__":
    sys.exit(main())
