"""Unstable models, reduced and held to their bounds: `python -m bench.control_models`."""

from __future__ import annotations

import argparse
import sys
import time

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh, splu

from qlbig.control import ReducedSystem, System

UNSTABLE = 5
FREQUENCIES = np.geomspace(0.1, 1e5, 13)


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
    arguments = parser.parse_args()
    holds = True
    for name, (system, unstable) in bodies(25 if arguments.quick else 200).items():
        started = time.perf_counter()
        small = system.reduce(unstable + 10, keep_unstable=True)
        seconds, error = time.perf_counter() - started, measured_error(system, small)
        print(f"{name}, {system.order:,} rows: {len(small.unstable_poles)} poles kept in {seconds:.1f} s; ", end="")
        print(f"error {error:.2e}, bound {small.error_bound:.2e}", flush=True)
        holds &= small.converged and len(small.unstable_poles) == unstable and error <= small.error_bound
    return 0 if holds else 1


if __name__ == "__main__":
    sys.exit(main())
