"""Seeded equations of 2,000 rows or more, on grids whose eigenvectors are sines and cosines, so that X is known.

Every entry and every unit is a short binary fraction. So nothing is rounded, and the closed form is the answer for
the entries that the solver gets.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

import qlbig
from bench.trust_draws import Draw, linear_terms, nonlinear_term
from qlbig import LowRank

KINDS = ("diffusion", "convection", "oscillatory", "slow")
FUNCTIONS = ("none", "trace", "bilinear", "near one", "terms", "norm")
SOLVERS = ("auto", "auto", "auto", "superlu", "amg")


@dataclass(frozen=True)
class Grid:
    """A pencil with matrix V = V diag(stiffness) and mass V = V diag(inertia), for V = kron(*vectors)."""

    matrix: sp.csr_array
    mass: sp.csr_array | None
    stiffness: np.ndarray
    inertia: np.ndarray
    vectors: list[np.ndarray]
    rows: np.ndarray
    states: np.ndarray

    def conj(self) -> "Grid":
        vectors = [each.conj() for each in self.vectors]
        return replace(
            self,
            matrix=self.matrix.conj(),
            stiffness=self.stiffness.conj(),
            inertia=self.inertia.conj(),
            vectors=vectors,
        )

    def in_units(self, matrix: sp.csr_array | None) -> sp.csr_array | None:
        return None if matrix is None else sp.diags_array(self.rows) @ matrix @ sp.diags_array(self.states)


def draw(seed: int) -> Draw:
    rng = np.random.default_rng(seed)
    kind, lyapunov = str(rng.choice(KINDS)), rng.random() < 0.3
    is_complex, with_mass, decades = rng.random() < 0.2, rng.random() < 0.35, int(rng.choice([0, 0, 4, 12]))
    left = _grid(rng, kind, rng.integers(45, 48 if lyapunov else 90, 2), is_complex, with_mass, decades)
    other = str(rng.choice(KINDS))
    right = left.conj() if lyapunov else _grid(rng, other, rng.integers(3, 13, 2), is_complex, with_mass, decades)
    sums = np.outer(left.stiffness, right.inertia) + np.outer(left.inertia, right.stiffness)

    def source(rank: int) -> tuple[LowRank, np.ndarray]:
        first = _data(rng, kind, len(left.rows), rank, is_complex)
        second = first.conj() if lyapunov else _data(rng, other, len(right.rows), rank, is_complex)
        modal = [
            _times(list(map(np.linalg.inv, side.vectors)), data) for side, data in ((left, first), (right, second))
        ]
        X = _times(left.vectors, _times(right.vectors, modal[1] @ modal[0].T / sums.T).T)
        X = (X if is_complex else X.real) / np.outer(left.states, right.states)
        size = np.linalg.norm(X)
        return LowRank(left.rows[:, None] * first, right.rows[:, None] * second, np.full(rank, 1 / size)), X / size

    f = str(rng.choice([name for name in FUNCTIONS if lyapunov or name != "trace"]))
    D, M = source(int(rng.integers(1, 4)))
    terms = [source(1) for _ in range({"none": 0, "terms": 2}.get(f, 1))]
    if f == "norm":
        functionals, weights, answer = nonlinear_term(rng, f, M, terms[0][1])
    else:
        # Beside a slow mode, N has too few digits for f(N) to come nearer to 1.
        nearest = -1.3 if "slow" in (kind, other) else -3
        gap = 10 ** rng.uniform(nearest, -1) if f == "near one" else rng.uniform(0.3, 2.5)
        functionals, weights, answer = linear_terms(rng, f, gap, M, [N for _, N in terms], left.states, right.states)
    C = [-weight * matrix for weight, (matrix, _) in zip(weights, terms, strict=True)]
    C, functionals = (C, functionals) if len(C) > 1 else (C[0], functionals[0]) if C else (None, "trace(X)")
    mass = (left.in_units(left.mass), right.in_units(right.mass).T) if with_mass else None
    equation = qlbig.Equation(left.in_units(left.matrix), right.in_units(right.matrix).T, C, D, functionals, mass)
    traits = {"n": len(M), "m": len(M.T), "kind": kind, "lyapunov": lyapunov, "complex": is_complex, "mass": with_mass}
    solver = str(rng.choice(SOLVERS))
    return Draw(traits | {"f": f, "decades": decades, "solver": solver}, equation, {"linear_solver": solver}, answer)


def _grid(rng: Generator, kind: str, points: np.ndarray, is_complex: bool, with_mass: bool, decades: int) -> Grid:
    wind = {"convection": rng.integers(1, 5) / 64, "oscillatory": rng.integers(5, 16) / 4}.get(kind, 0.0)
    lines = [_line(kind, points[0], wind), _line("slow" if kind == "slow" else "diffusion", points[1], 0.0)]
    (first, first_values, _), (second, second_values, _) = lines
    anisotropy = 2.0 ** rng.integers(-4, 3)
    shift = 2.0 ** -rng.integers(16, 30) if kind == "slow" else 0.0
    matrix = sp.csr_array(sp.kronsum(anisotropy * second, first) + shift * sp.eye_array(points.prod()))
    values = np.add.outer(first_values, anisotropy * second_values).ravel() + shift
    weight = 0.125 if with_mass else 0.0
    mass = sp.eye_array(len(values), format="csr") + weight * matrix if with_mass else None
    turn = 1 + 0.5j if is_complex else 1.0
    rows, states = 2.0 ** np.round(rng.uniform(-decades / 2, decades / 2, (2, len(values))) * np.log2(10))
    vectors = [each for _, _, each in lines]
    return Grid(
        turn * matrix, mass, turn * values, 1 + weight * values, vectors, rows if with_mass else 1 / states, states
    )


def _line(kind: str, size: int, wind: float) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
    """A tridiagonal matrix, with its eigenvalues and eigenvectors."""
    index = np.arange(size)
    if kind == "slow":  # insulated ends
        diagonal, angles = 2.0 - (index == 0) - (index == size - 1), np.pi * index / size
        matrix = sp.diags_array([-np.ones(size - 1), diagonal, -np.ones(size - 1)], offsets=[-1, 0, 1])
        return matrix, 4 * np.sin(angles / 2) ** 2, np.cos(np.outer(index + 0.5, angles))
    angles = np.pi * (index + 1) / (size + 1)
    sines = np.sin(np.outer(index + 1, angles))
    if kind == "oscillatory":
        matrix = sp.diags_array([-wind, 2.0, wind], offsets=[-1, 0, 1], shape=(size, size))
        return matrix, 2 + 2j * wind * np.cos(angles), 1j ** (index[:, None] % 4) * sines
    matrix = sp.diags_array([-1 - wind, 2.0, -1 + wind], offsets=[-1, 0, 1], shape=(size, size))
    mean = np.sqrt(1 - wind**2)
    values = 2 * wind**2 / (1 + mean) + 4 * mean * np.sin(angles / 2) ** 2
    return matrix, values, ((1 + wind) / (1 - wind)) ** (index[:, None] / 2) * sines


def _data(rng: Generator, kind: str, size: int, rank: int, is_complex: bool) -> np.ndarray:
    values = rng.standard_normal((size, rank)) + (1j * rng.standard_normal((size, rank)) if is_complex else 0)
    # The slow mode is the constant, and is barely excited.
    return values - (1 - 10 ** rng.uniform(-4, 0)) * values.mean(axis=0) if kind == "slow" else values


def _times(factors: list[np.ndarray], block: np.ndarray) -> np.ndarray:
    """kron(*factors) @ block."""
    first, second = factors
    inner = second @ block.reshape(len(first), len(second), -1)
    return (first @ inner.reshape(len(first), -1)).reshape(block.shape)
