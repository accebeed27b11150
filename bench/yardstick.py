"""The benchmark's problems on grids, the rail model, and an independent residual.

Needs NumPy and SciPy only, and shares no code with qlbig. Every problem is

    A X F + E X B + trace(H X) C = D

with C, D and H given as pairs (left, right) that stand for left @ right.T.
E, F or H of None is the identity.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

Pair = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Problem:
    A: sp.csr_array
    B: sp.csr_array
    C: Pair
    D: Pair
    H: Pair | None = None
    E: sp.csr_array | None = None
    F: sp.csr_array | None = None


def heat(points: int, dimensions: int = 2) -> Problem:
    """Dirichlet Laplacian on the unit square or cube; B = A, f = trace, n = points**dimensions."""
    A = _laplacian(points, dimensions)
    c, d = _sources(points, dimensions)
    return Problem(A, A, (c, c), (d, d))


def convection(points: int) -> Problem:
    """Two different convection-diffusion operators on two grids; f is a scaled sum of X's entries."""
    coarse = points * 4 // 5
    x, y = _grid(points, 2)
    dx, dy = _gradient(points)
    A = _laplacian(points, 2) + sp.diags_array(10 * x) @ dx + sp.diags_array(100 * y) @ dy
    x, y = _grid(coarse, 2)
    dx, dy = _gradient(coarse)
    B = _laplacian(coarse, 2) + sp.diags_array(40 * (y - 0.5)) @ dx - sp.diags_array(40 * (x - 0.5)) @ dy
    (c1, d1), (c2, d2) = _sources(points, 2), _sources(coarse, 2)
    H = (np.full((coarse**2, 1), 10 / coarse), np.full((points**2, 1), 10 / points))
    return Problem(sp.csr_array(A), sp.csr_array(B.T), (c1, c2), (d1, d2), H)


def rail(path: Path) -> Problem:
    """Steel-profile cooling with its mass matrix; six inputs make D, the seventh makes C."""
    data = scipy.io.loadmat(path)
    A, E = sp.csr_array(-data["A"]), sp.csr_array(data["E"])
    inputs = sp.csr_array(data["B"]).toarray()
    c, d = inputs[:, 6:], inputs[:, :6]
    return Problem(A, A, (c, c), (d, d), E=E, F=E)


def relative_residual(problem: Problem, X: Pair, sigma: complex) -> float:
    """||A X F + E X B + sigma C - D|| / max(||D||, ||sigma C||), Frobenius norms, by QR of the factors."""
    left, right = X
    mass_left = left if problem.E is None else problem.E @ left
    mass_right = right if problem.F is None else problem.F.T @ right
    stacked_left = [problem.A @ left, mass_left, sigma * problem.C[0], -problem.D[0]]
    stacked_right = [mass_right, problem.B.T @ right, problem.C[1], problem.D[1]]
    scale = max(_norm([problem.D[0]], [problem.D[1]]), abs(sigma) * _norm([problem.C[0]], [problem.C[1]]))
    return _norm(stacked_left, stacked_right) / scale


def functional(problem: Problem, X: Pair) -> complex:
    """trace(H X), from the factors."""
    left, right = X
    if problem.H is None:
        return np.sum(left * right)
    return np.trace((problem.H[1].T @ left) @ (right.T @ problem.H[0]))


def _norm(lefts: list[np.ndarray], rights: list[np.ndarray]) -> float:
    return float(np.linalg.norm(_triangle(lefts) @ _triangle(rights).T))


def _triangle(blocks: list[np.ndarray], rows: int = 20_000) -> np.ndarray:
    parts = [
        np.linalg.qr(np.hstack([block[start : start + rows] for block in blocks]), mode="r")
        for start in range(0, len(blocks[0]), rows)
    ]
    return np.linalg.qr(np.vstack(parts), mode="r")


def _grid(points: int, dimensions: int) -> list[np.ndarray]:
    line = np.arange(1, points + 1) / (points + 1)
    return [axis.ravel() for axis in np.meshgrid(*[line] * dimensions, indexing="ij")]


def _laplacian(points: int, dimensions: int) -> sp.csr_array:
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(points, points))
    return sp.csr_array(reduce(sp.kronsum, [line * (points + 1) ** 2] * dimensions))


def _gradient(points: int) -> tuple[sp.csr_array, sp.csr_array]:
    line = sp.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(points, points)) * (points + 1)
    identity = sp.eye_array(points)
    return sp.csr_array(sp.kron(line, identity)), sp.csr_array(sp.kron(identity, line))


def _sources(points: int, dimensions: int) -> Pair:
    x, y = _grid(points, dimensions)[:2]
    patch = ((y > 0.7) & (y <= 0.9) & (x > 0.5))[:, None] * 1.0
    strip = (x > 0.1) & (x <= 0.3)
    bump = np.exp(-30 * ((x - 0.6) ** 2 + (y - 0.4) ** 2))
    d = np.column_stack([strip, bump])
    return 3 * patch / np.linalg.norm(patch), d / np.linalg.norm(d, axis=0)
