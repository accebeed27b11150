"""Seeded equations with C and D of full rank, for the implicit method: `python -m bench.trust --kind full_rank`."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

import qlbig
from bench.trust_draws import (
    Draw,
    Side,
    in_even_units,
    in_units,
    linear_terms,
    nonlinear_term,
    odd_units,
    or_identity,
    reference_solver,
    stable_side,
    widened,
)

SHARED_KINDS = ("symmetric", "nonnormal", "oscillatory", "companion", "graded")
KINDS = (*SHARED_KINDS, "convection", "flow", "vibration", "hidden")
# The ranges of n, with their shares. Beyond the second figure B is small, so that X can still be formed.
SIZES, LARGEST_SQUARE = {(20, 120): 0.6, (120, 320): 0.25, (2000, 5000): 0.15}, 320
# Rounding X's entries leaves a residual that no method gets below. `rtol` stays this many times above it,
# within the second figure.
ABOVE_ROUNDING, LOOSEST = 1000, 1e-5


def draw(seed: int) -> Draw:
    """An equation that rounding alone keeps from any useful residual is drawn again."""
    rng = np.random.default_rng([seed, 1])
    while (drawn := _attempt(rng)).options["rtol"] > LOOSEST:
        pass
    return drawn


def _attempt(rng: Generator) -> Draw:
    n = 2 * (int(rng.integers(*list(SIZES)[rng.choice(len(SIZES), p=list(SIZES.values()))])) // 2)
    lyapunov = n <= LARGEST_SQUARE and rng.random() < 0.65
    m = n if lyapunov or (n <= LARGEST_SQUARE and rng.random() < 0.5) else 2 * int(rng.integers(8, 25))
    kind, is_complex, with_mass = str(rng.choice(KINDS)), rng.random() < 0.15, rng.random() < 0.5
    other = kind if lyapunov or rng.random() < 0.5 else str(rng.choice(KINDS))
    left = _pencil(rng, kind, n, is_complex, with_mass)
    right = left.conj() if lyapunov else _pencil(rng, other, m, is_complex, with_mass and rng.random() < 0.7)
    decades = int(rng.choice([0, 0, 3, 6, 12]))
    rows, states = _scales(rng, left, decades)
    columns, others = (rows, states) if lyapunov else _scales(rng, right, decades)
    A, E = (in_units(matrix, rows, states) for matrix in (left.matrix, left.mass))
    B, F = (in_units(matrix, columns, others) for matrix in (right.matrix, right.mass))
    solve = reference_solver(left, right, [*in_even_units(A, E, rows, states), *in_even_units(B, F, columns, others)])
    B, F = B.T, None if F is None else F.T
    # Users write D = I whatever their units are.
    as_given = decades <= 3 and rng.random() < 0.5

    def source() -> tuple[sp.csr_array, np.ndarray]:
        G = _banded_data(rng, n, m)
        G = G if as_given else in_units(G, rows, columns)
        X = solve(in_units(widened(G), 1 / widened(rows), 1 / widened(columns)).toarray()) / np.outer(states, others)
        return G / np.linalg.norm(X), X / np.linalg.norm(X)

    f = str(rng.choice(["none", "none", "bilinear", "sparse", "terms", "norm", "trace" if n == m else "none"]))
    D, M = source()
    terms = [source() for _ in range({"none": 0, "terms": 2}.get(f, 1))]
    if f == "norm":
        functionals, weights, answer = nonlinear_term(rng, f, M, terms[0][1])
    else:
        functionals, weights, answer = linear_terms(
            rng, f, rng.uniform(0.3, 2.5), M, [N for _, N in terms], states, others
        )
    C = [-weight * matrix for weight, (matrix, _) in zip(weights, terms, strict=True)]
    C, functionals = (C, functionals) if len(C) > 1 else (C[0], functionals[0]) if C else (None, "trace(X)")
    equation = qlbig.Equation(A, B, C, D, functionals, None if E is None and F is None else (E, F))
    rtol = max(1e-8, ABOVE_ROUNDING * max(_rounding(A, E, B, F, *pair) for pair in [(D, M), *terms]))
    traits = {"n": n, "m": m, "kind": kind, "other": other, "lyapunov": lyapunov, "complex": is_complex}
    traits |= {"mass": with_mass, "f": f, "decades": decades, "as_given": as_given, "rtol": f"{rtol:.0e}"}
    return Draw(traits, equation, {"method": "implicit", "rtol": rtol}, answer)


def _pencil(rng: Generator, kind: str, n: int, is_complex: bool, with_mass: bool) -> Side:
    """A stable pencil, as the low-rank draws have them."""
    if kind in SHARED_KINDS:
        return stable_side(rng, kind, n, is_complex, with_mass)
    matrix = {"convection": _convection, "flow": _flow, "vibration": _vibration, "hidden": _hidden}[kind](rng, n)
    if is_complex:
        matrix = matrix + 1j * rng.uniform(0, 0.2) * np.abs(matrix.diagonal()).mean() * sp.eye_array(n)
    mass = None
    if with_mass:  # mass⁻¹ matrix stays as it is, and so do the eigenvalues
        mass = _tridiagonal(n, rng.uniform(0, 0.45), 1, rng.uniform(0, 0.45)) @ sp.diags_array(rng.uniform(1, 3, n))
        matrix = mass @ matrix
    return Side(sp.csr_array(-matrix), None if mass is None else sp.csr_array(mass), np.ones)


def _tridiagonal(n: int, below: float, diagonal: float, above: float) -> sp.csr_array:
    return sp.diags_array([below, diagonal, above], offsets=[-1, 0, 1], shape=(n, n), format="csr", dtype=float)


def _convection(rng: Generator, n: int) -> sp.csr_array:
    """Central differences on a line, up to a wind that turns the sign of the upper diagonal."""
    wind = rng.uniform(0.1, 1.5)
    return _tridiagonal(n, -1 - wind, 2 + 10 ** rng.uniform(-2.5, -0.5), -1 + wind)


def _flow(rng: Generator, n: int) -> sp.csr_array:
    """The same in a plane, without decay; the last line of the grid may be short."""
    points = int(np.ceil(np.sqrt(n)))
    lines = [_tridiagonal(points, -1 - wind, 2, -1 + wind) for wind in rng.uniform(-1.5, 1.5, 2)]
    return sp.csr_array(sp.kronsum(*lines))[:n, :n]


def _vibration(rng: Generator, n: int) -> sp.csr_array:
    """Masses and springs with Rayleigh's damping, in first-order form, with a stiffness of up to 1e9."""
    speed, identity = 10 ** rng.uniform(0, 4.5), sp.eye_array(n // 2)
    K = _tridiagonal(n // 2, -1, 2 + 10 ** rng.uniform(-1.5, 0), -1)
    damping = rng.uniform(0.1, 1) * identity + rng.uniform(0.05, 1) * K
    return sp.block_array([[None, -identity], [speed**2 * K, speed * damping]], format="csr")


def _hidden(rng: Generator, n: int) -> sp.csr_array:
    """Real, positive eigenvalues, in triangular blocks whose field of values reaches far across the axis."""
    values = 10 ** rng.uniform(0, rng.uniform(0.5, 4), n)
    links = rng.uniform(1, 6) * np.sqrt(values[1:] * values[:-1]) * (np.arange(1, n) % rng.integers(2, 5) > 0)
    return sp.diags_array([values, links], offsets=[0, 1], format="csr")


def _scales(rng: Generator, side: Side, decades: int) -> tuple[np.ndarray, np.ndarray]:
    """Each state has units of its own, or each half of them has."""
    rows, states = odd_units(rng, side, decades)
    if rng.random() < 0.5:
        return rows, states
    return np.repeat(rows[:2], len(rows) // 2), np.repeat(states[:2], len(rows) // 2)


def _banded_data(rng: Generator, n: int, m: int) -> sp.csr_array:
    """The identity, or a definite tridiagonal matrix, repeated downwards or sideways to fill the shape."""
    size = min(n, m)
    square = sp.eye_array(size, format="csr")
    if rng.random() < 0.6:
        beside = rng.uniform(-0.5, 0.5, size - 1)
        square = sp.diags_array([beside, rng.uniform(1, 3, size), beside], offsets=[-1, 0, 1], format="csr")
    return -square[np.arange(n) % size][:, np.arange(m) % size]


def _rounding(A: Any, E: Any, B: Any, F: Any, source: sp.csr_array, X: np.ndarray) -> float:
    """The relative residual that an error of one unit in the last place of each entry of X may leave."""
    E, F = or_identity(E, A), or_identity(F, B)
    terms = abs(A) @ np.abs(X) @ abs(F) + abs(E) @ np.abs(X) @ abs(B)
    return float(np.finfo(float).eps * np.linalg.norm(terms) / np.linalg.norm(source.data))
