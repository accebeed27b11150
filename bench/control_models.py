"""Second-order and unstable models, reduced and held to their bounds: `python -m bench.control_models`."""

from __future__ import annotations

import argparse
import statistics
import sys
import time
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh, splu

from bench import field
from bench.control import AGREEMENT, difference
from qlbig.control import ReducedSystem, System

ORDER, UNSTABLE = 20, 5
FREQUENCIES = np.geomspace(0.1, 1e5, 13)


def plate_forms(points: int) -> list[Callable[[], System]]:
    """A plate in first-order and in second-order form: two patches of force, and the mean shift of a third."""
    problem = field.vibration(points)
    half = problem.A.shape[0] // 2
    M, D, K = problem.E[half:, half:], problem.A[half:, half:], problem.A[half:, :half]
    B, C = problem.D[0][half:], problem.C[0][half:].T
    return [
        lambda: System(-problem.A, problem.D[0], np.hstack([C, 0 * C]), E=problem.E),
        lambda: System.second_order(M, D, K, B, C),
    ]


def compare_forms(points: int, runs: int) -> float:
    """Prints the two forms' times, and gives how far their Hankel values differ."""
    forms, seconds, values = plate_forms(points), ([], []), []  # type: ignore[var-annotated]
    for _ in range(runs):
        for make, times in zip(forms, seconds, strict=True):
            started = time.perf_counter()
            system = make()
            system.reduce(ORDER)
            times.append(time.perf_counter() - started)
            values.append(system.hankel_values())
    first, second = map(statistics.median, seconds)
    gap = difference(values[-1], values[-2])
    print(f"vibration({points}): {first:.1f} s in first-order form, {second:.1f} s in second-order form, ", end="")
    print(f"{first / second:.2f} times as fast; Hankel values differ by {gap:.0e}", flush=True)
    return gap


def bodies(points: int) -> dict[str, tuple[System, int]]:
    """An insulated plate of bilinear elements, as it is and with a source that grows with the temperature.

    Each comes with the number of its unstable poles.
    """
    nodes = np.linspace(0, 1, points) ** 1.2
    steps, ends = (
        sp.diags_array(np.diff(nodes)),
        sp.eye_array(points - 1, points, k=1) - sp.eye_array(points - 1, points),
    )
    stiffness = ends.T @ steps.power(-1) @ ends
    mass = abs(ends).T @ steps @ abs(ends) / 4 + ends.T @ steps @ ends / 12
    K, E = sp.csr_array(sp.kron(stiffness, mass) + 1.3 * sp.kron(mass, stiffness)), sp.csr_array(sp.kron(mass, mass))
    x, y = np.repeat(nodes, points), np.tile(nodes, points)
    B, C = E @ np.column_stack([x < 0.2, (x > 0.7) & (y < 0.3)]), E @ ((x > 0.5) & (y > 0.8))
    rates = np.sort(eigsh(K, UNSTABLE + 1, E, sigma=-1, v0=x + y**2, return_eigenvectors=False))
    return {
        "insulated": (System(-K, B, C, E=E), 1),
        "with a source": (System(rates[-2:].mean() * E - K, B, C, E=E), UNSTABLE),
    }


def measured_error(system: System, small: ReducedSystem) -> float:
    """By SciPy's solves alone."""
    errors = []
    for point in 1j * FREQUENCIES:
        full = system.C @ splu(sp.csc_array(point * system.E - system.A)).solve(system.B.astype(complex))
        reduced = small.C @ np.linalg.solve(point * np.eye(small.order) - small.A, small.B)
        errors.append(np.linalg.norm(full - reduced, 2))
    return max(errors)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small models")
    parser.add_argument("--only", choices=["plate", "heat"], help="one of the two parts")
    parser.add_argument("--runs", type=int, default=3, help="of each form of the plate, in turn")
    arguments = parser.parse_args()
    holds = True
    if arguments.only != "heat":
        gap = compare_forms(12, 1) if arguments.quick else compare_forms(80, arguments.runs)
        holds &= gap <= AGREEMENT
    for name, (system, unstable) in bodies(25 if arguments.quick else 200).items() if arguments.only != "plate" else ():
        started = time.perf_counter()
        small = system.reduce(unstable + 10, keep_unstable=True)
        seconds, error = time.perf_counter() - started, measured_error(system, small)
        print(f"{name}, {system.order:,} rows: {len(small.unstable_poles)} poles kept in {seconds:.1f} s; ", end="")
        print(f"error {error:.2e}, bound {small.error_bound:.2e}", flush=True)
        holds &= small.converged and len(small.unstable_poles) == unstable and error <= small.error_bound
    return 0 if holds else 1


if __name__ == "__main__":
    sys.exit(main())
