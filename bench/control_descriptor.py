"""Hankel values and error bounds of the public models with a singular E: `python -m bench.control_descriptor [MODEL]`.

None has published values. The reference eliminates each model's constraints by its known structure, and sums the
Gramians' series densely by the squared Smith iteration.
"""

from __future__ import annotations

import sys

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from bench.cases import shared_folder
from bench.control import AGREEMENT, COMPARED, ORDER, difference
from bench.descriptor import TRACES, public_model
from qlbig import read_matrix
from qlbig.control import System

FREQUENCIES = np.append(0, np.geomspace(1e-2, 1e5, 29))


def stored(name: str, variable: str) -> np.ndarray:
    stem = shared_folder() / "benchmarks" / "descriptor" / name
    place = (f"{stem}_{variable}.mtx.gz",) if name.startswith("NSE") else (f"{stem}.mat", variable)
    return sp.csr_array(read_matrix(*place)).toarray()


def finite_part(name: str, system: System) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, B and C of the finite poles, without E."""
    A, E, moving = system.A, system.E, system.E.diagonal() != 0
    if name == "g600":
        V, W = scipy.linalg.orth(stored(name, "Pr"), 1e-9), scipy.linalg.orth(stored(name, "Pl").T, 1e-9)
    elif name.startswith("NSE"):  # velocities without divergence
        V = W = np.eye(system.order)[:, moving] @ scipy.linalg.null_space(A[~moving][:, moving].toarray())
    else:  # the algebraic states follow from the others
        algebraic = splu(sp.csc_array(A[~moving][:, ~moving]))
        V, W = np.zeros((2, system.order, moving.sum()))
        V[moving] = W[moving] = np.eye(moving.sum())
        V[~moving] = -algebraic.solve(A[~moving][:, moving].toarray())
        W[~moving] = -algebraic.solve(A[moving][:, ~moving].T.toarray(), "T")
    mass = scipy.linalg.lu_factor(W.T @ (E @ V))
    return scipy.linalg.lu_solve(mass, W.T @ (A @ V)), scipy.linalg.lu_solve(mass, W.T @ system.B), system.C @ V


def dense_hankel_values(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    A, (scales, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    shift = np.exp(np.linalg.slogdet(A)[1] / len(A))
    resolvent = np.linalg.inv(shift * np.eye(len(A)) - A)
    step, factors = (
        2 * shift * resolvent - np.eye(len(A)),
        [resolvent @ (B / scales[:, None]), (C * scales @ resolvent).T],
    )
    while np.linalg.norm(step) > 1e-9:
        for index, matrix in enumerate((step, step.T)):
            left, values, _ = np.linalg.svd(np.hstack([factors[index], matrix @ factors[index]]), full_matrices=False)
            factors[index] = (left * values)[:, values > 1e-15 * values[0]]
        step = step @ step
        step[np.abs(step) < 1e-100] = 0  # subnormal numbers are slow
    return 2 * shift * scipy.linalg.svdvals(factors[1].T @ factors[0])


def main() -> int:
    if not shared_folder():
        sys.exit("QLBIG_SHARED must name the folder with the public models")
    print("| Model | Hankel values differ by | Order | Error | Bound |\n" + "|---" * 5 + "|")
    holds = True
    for name in sys.argv[1:] or TRACES:
        A, E, B = public_model(name)
        C = stored(name, "c" if name.startswith("bips") else "C")
        system = System(A, B, np.pad(C, [(0, 0), (0, len(B) - C.shape[1])]), E=E)
        values, response = system.hankel_values(), system.response(FREQUENCIES)
        gap = difference(values, dense_hankel_values(*finite_part(name, system)))
        for order in (ORDER, np.count_nonzero(values > COMPARED * values[0])):
            small = system.reduce(order)
            error = np.linalg.norm(small.response(FREQUENCIES) - response, 2, axis=(1, 2)).max()
            print(f"| `{name}` | {gap:.0e} | {small.order} | {error:.1e} | {small.error_bound:.1e} |", flush=True)
            holds &= gap <= AGREEMENT and error <= small.error_bound
    return 0 if holds else 1


if __name__ == "__main__":
    sys.exit(main())
