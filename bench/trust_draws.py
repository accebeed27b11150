"""Seeded random equations, with answers that share no code with the solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.random import Generator
from scipy.sparse.linalg import splu

import qlbig
from qlbig import LowRank

KINDS = ("symmetric", "nonnormal", "oscillatory", "companion", "graded", "slow")
LINEAR = ("none", "trace", "bilinear", "sparse", "near one", "terms")
NONLINEAR = ("norm", "power", "of trace", "exp", "sqrt", "log", "inv")
SOLVERS = ("auto", "auto", "rslab", "superlu", "amg", "jacobi", "pardiso", "function")
# The ranges of n, with their shares. "auto" changes its method at 170 or 400 rows, and has no dense one beyond 4,000.
SIZES = {(2, 12): 0.3, (12, 60): 0.66, (165, 177): 0.02, (390, 411): 0.017, (3990, 4011): 0.003}


@dataclass
class Draw:
    """`answer(σ)` is the exact (σ, X) nearest to that σ, and how uncertain this σ is itself."""

    traits: dict[str, Any]
    equation: qlbig.Equation
    options: dict[str, Any]
    answer: Callable[[Any], tuple[Any, np.ndarray, float]]


@dataclass
class Side:
    """A stable pencil, and how strongly the data excites each row."""

    matrix: sp.csr_array
    mass: sp.csr_array | None
    data: Callable[[int], np.ndarray]

    def conj(self) -> "Side":
        return Side(self.matrix.conj(), None if self.mass is None else self.mass.conj(), self.data)


def draw(seed: int) -> Draw:
    rng = np.random.default_rng(seed)
    n = int(rng.integers(*list(SIZES)[rng.choice(len(SIZES), p=list(SIZES.values()))]))
    lyapunov = rng.random() < (0.6 if n < 100 else 0.3 if n < 1000 else 0)
    m = n if lyapunov or (n < 100 and rng.random() < 0.3) else int(rng.integers(2, 50 if n < 1000 else 8))
    kind, is_complex, with_mass = str(rng.choice(KINDS)), rng.random() < 0.2, rng.random() < 0.35
    left = stable_side(rng, kind, n, is_complex, with_mass)
    other = kind if rng.random() < 0.5 else str(rng.choice(KINDS))
    right = left.conj() if lyapunov else stable_side(rng, other, m, is_complex, with_mass and rng.random() < 0.7)
    f = str(rng.choice([name for name in LINEAR + NONLINEAR if _applies(name, n, m, lyapunov, kind)]))
    decades = 0 if f == "inv" else int(rng.choice([0, 0, 4, 8, 16]))
    units = [odd_units(rng, side, decades) for side in (left, right)]
    (rows, states), (columns, others) = units[0], units[0 if lyapunov else 1]
    A, E = (in_units(matrix, rows, states) for matrix in (left.matrix, left.mass))
    B, F = (in_units(matrix, columns, others) for matrix in (right.matrix, right.mass))
    # The units round each entry, which moves a slow mode. The answer is that of the entries as the solver gets them.
    solve = reference_solver(left, right, [*in_even_units(A, E, rows, states), *in_even_units(B, F, columns, others)])
    B, F = B.T, None if F is None else F.T

    def source(rank: int) -> tuple[LowRank, np.ndarray]:
        """In the odd units: a right-hand side, and its solution, which is positive semidefinite where it can be."""
        first = left.data(rank)
        second = first.conj() if lyapunov else right.data(rank)
        first, second = rows[:, None] * first, columns[:, None] * second
        G = -(first / widened(rows)[:, None]) @ (second / widened(columns)[:, None]).T
        X = solve(G) / np.outer(states, others)
        size = np.linalg.norm(X)
        return LowRank(first, second, np.full(rank, -1 / size)), X / size

    D, M = source(2 * n if f == "inv" else int(rng.integers(1, 4)))
    terms = [source(1) for _ in range(0 if f == "none" else 2 if f == "terms" else 1)]
    if f in LINEAR:
        # A slow mode leaves N some six digits, so f(N) within 1e-2 of 1 is as near as double precision can solve.
        gap = 10 ** rng.uniform(-2 if "slow" in (kind, other) else -6, -1) if f == "near one" else rng.uniform(0.3, 2.5)
        functionals, weights, answer = linear_terms(rng, f, gap, M, [N for _, N in terms], states, others)
    else:
        functionals, weights, answer = nonlinear_term(rng, f, M, terms[0][1])
    C = [-weight * matrix for weight, (matrix, _) in zip(weights, terms, strict=True)]
    if n < 100 and rng.random() < 0.1:
        D = D.toarray()
    C, functionals = (C, functionals) if len(C) > 1 else (C[0], functionals[0]) if C else (None, "trace(X)")
    equation = qlbig.Equation(A, B, C, D, functionals, None if E is None and F is None else (E, F))
    method = "auto" if f == "inv" or n > 100 else str(rng.choice(["auto", "rational", "rational", "extended"]))
    solver = "auto" if method == "auto" and (n < 100 or rng.random() < 0.6) else str(rng.choice(SOLVERS))
    options = {"method": method, "linear_solver": _shifted_solver if solver == "function" else solver}
    traits = {"n": n, "m": m, "kind": kind, "lyapunov": lyapunov, "complex": is_complex, "mass": with_mass, "f": f}
    return Draw(traits | {"decades": decades, "method": method, "solver": solver}, equation, options, answer)


def _applies(f: str, n: int, m: int, lyapunov: bool, kind: str) -> bool:
    if f in ("sqrt", "log", "inv"):  # the other kinds give an X that is singular to rounding
        return lyapunov and (f != "inv" or (n < 100 and kind in KINDS[:3]))
    return n == m or f not in ("trace", "power", "exp")


def stable_side(rng: Generator, kind: str, n: int, is_complex: bool, with_mass: bool) -> Side:
    def band(values: Any, offset: int) -> sp.csr_array:
        return sp.diags_array(np.broadcast_to(values, n - abs(offset)), offsets=offset, shape=(n, n), format="csr")

    def chain() -> sp.csr_array:
        links = rng.uniform(0.5, 2, n + 1)
        return sp.csr_array(band(links[1:] + links[:-1], 0) - band(links[1:-1], 1) - band(links[1:-1], -1))

    sizes, mix = np.ones(n), sp.eye_array(n, format="csr")
    if kind == "symmetric":
        matrix = -chain() - band(10 ** rng.uniform(-3, 0), 0)
    elif kind == "nonnormal":
        wind = rng.uniform(0, 1.5) * (band(1.0, 1) - band(1.0, -1))
        matrix = -chain() - band(0.05, 0) + wind if rng.random() < 0.6 else band(rng.uniform(0, 1.1, n - 1), 1) - mix
    elif kind == "oscillatory":
        turn = band(10 ** rng.uniform(0, 1.5, n - 1) * np.where(np.arange(n - 1) % 2, rng.choice([0, 0.1]), 1), 1)
        matrix = turn - turn.T - band(10 ** rng.uniform(-1, 0) * (1 + abs(turn + turn.T).sum(axis=1)), 0)
    elif kind == "companion":
        orders = np.diff(np.unique([0, *np.cumsum(rng.integers(2, 7, n)).clip(max=n)]))
        speed = 10 ** rng.uniform(-1, 3)
        blocks = [np.poly(-speed * rng.uniform(0.5, 3, order)) for order in orders]
        matrix = sp.block_diag([scipy.linalg.companion(block) for block in blocks], format="csr")
        sizes = np.concatenate(
            [speed ** -np.arange(order) * (np.arange(order) < rng.integers(1, 7)) for order in orders]
        )
    elif kind == "graded":
        roots = np.sqrt(np.logspace(-rng.uniform(4, 12), 0, n))
        matrix = -band(roots, 0) @ (mix + rng.choice([0, 0.3]) * chain()) @ band(roots, 0)
        sizes = roots ** rng.choice([0, 1])
    else:
        rates, slow = rng.uniform(1, 10, n), rng.choice(n, min(n - 1, rng.integers(1, 4)), replace=False)
        rates[slow] = 10 ** rng.uniform(-10, -4, len(slow))
        sizes[slow] = np.sqrt(rates[slow]) * 10 ** rng.uniform(-2, 1, len(slow))
        for first in rng.choice(2, rng.choice([0, 3])):  # rotations of neighbours hide the slow modes
            sines = np.sin(rng.uniform(0, 1.5, n - 1)) * (np.arange(n - 1) % 2 == first)
            cosines = np.sqrt(1 - np.append(sines, 0) ** 2 - np.append(0, sines) ** 2)
            mix = (band(cosines, 0) + band(sines, 1) - band(sines, -1)) @ mix
        matrix = -mix @ band(rates, 0) @ mix.T
        matrix = (matrix + matrix.T) / 2
    mass = band(rng.uniform(1, 3, n), 0) + 0.3 * (kind != "companion") * chain() if with_mass else None
    if is_complex:
        phases = band(np.exp(1j * rng.uniform(0, 6, n)), 0)
        matrix = phases @ (matrix + 1j * rng.choice([0, 0.5]) * band(matrix.diagonal(), 0) * (kind != "slow"))
        matrix, mix = matrix @ phases.conj(), phases @ mix
    if mass is not None and kind not in ("symmetric", "oscillatory"):  # only a definite matrix stays stable beside it
        matrix, mix = mass @ matrix, mass @ mix

    def data(rank: int) -> np.ndarray:
        values = rng.standard_normal((n, rank)) + (1j * rng.standard_normal((n, rank)) if is_complex else 0)
        return mix @ (sizes[:, None] * values)

    return Side(sp.csr_array(matrix), None if mass is None else sp.csr_array(mass), data)


def odd_units(rng: Generator, side: Side, decades: int) -> tuple[np.ndarray, np.ndarray]:
    """Scales for the rows and for the states."""
    rows, states = 10 ** rng.uniform(-decades / 2, decades / 2, (2, side.matrix.shape[0]))
    return 1 / states if side.mass is None else rows, states


def in_units(matrix: Any, rows: np.ndarray, states: np.ndarray) -> Any:
    return None if matrix is None else sp.diags_array(rows) @ matrix @ sp.diags_array(states)


def widened(values: Any) -> Any:
    return values.astype(np.result_type(values.dtype, np.longdouble))


def or_identity(mass: Any, matrix: Any) -> Any:
    return sp.eye_array(matrix.shape[0], format="csr") if mass is None else mass


def in_even_units(matrix: Any, mass: Any, rows: np.ndarray, states: np.ndarray) -> list[Any]:
    """A pencil back in even units, in extended precision."""
    pencil = matrix, or_identity(mass, matrix)
    return [in_units(widened(each), 1 / widened(rows), 1 / widened(states)) for each in pencil]


def reference_solver(left: Side, right: Side, matrices: list[Any]) -> Callable[[np.ndarray], np.ndarray]:
    """Column by column in the right side's Schur form, refined with the residuals of `matrices`: A, E, Bᵀ and Fᵀ."""
    A, B = left.matrix, right.matrix
    E, F = or_identity(left.mass, A), or_identity(right.mass, B)
    reduced, (scales, _) = scipy.linalg.matrix_balance(np.linalg.solve(F.toarray(), B.toarray()), False, separate=True)
    triangle, vectors = scipy.linalg.schur(reduced, output="complex")
    into, back = np.linalg.inv(F @ (scales[:, None] * vectors)), scales[:, None] * vectors
    if A.shape[0] < 100:
        dense = A.toarray(), E.toarray()
        solvers = [np.linalg.inv(dense[0] + value * dense[1]).__matmul__ for value in triangle.diagonal()]
    else:
        solvers = [splu(sp.csc_array(A + value * E)).solve for value in triangle.diagonal()]
    wide = np.result_type(*(matrix.dtype for matrix in matrices))

    def roughly(G: np.ndarray) -> np.ndarray:
        G, Y = G @ into.T, np.zeros(G.shape, complex, order="F")
        for j in reversed(range(len(solvers))):
            Y[:, j] = solvers[j](G[:, j] - E @ (Y[:, j + 1 :] @ triangle[j, j + 1 :]))
        return Y @ back.T

    def solve(G: np.ndarray) -> np.ndarray:
        A, E, B, F = matrices
        X, change = np.zeros(G.shape, wide), np.inf
        for _ in range(12):
            correction = roughly((G - A @ (F @ X.T).T - E @ (B @ X.T).T).astype(complex))
            X += correction if wide.kind == "c" else correction.real
            before, change = change, np.abs(correction).max()
            if change > before / 2 or change < 1e-15 * np.abs(X).max():
                break
        return X.astype(complex if wide.kind == "c" else float)

    return solve


def linear_terms(
    rng: Generator, f: str, gap: float, M: np.ndarray, N: list[np.ndarray], states: np.ndarray, others: np.ndarray
) -> Any:
    n, m = M.shape

    def weight() -> tuple[qlbig.Trace, np.ndarray]:
        if f == "trace":
            return qlbig.Trace(), np.eye(n)
        v, u = states * rng.standard_normal(n), others * rng.standard_normal(m)
        if f != "sparse":
            return qlbig.Bilinear(v, u), np.outer(v, u)
        entries = np.outer(v, u) * (rng.random((n, m)) < 3 / max(n, m))
        entries[0, 0] = v[0] * u[0]
        return qlbig.Trace(sp.csr_array(entries.T)), entries

    pairs = [weight() for _ in N]
    table = np.array([[np.sum(H * X) for X in (M, *N)] for _, H in pairs]).reshape(len(N), len(N) + 1)
    weights = (1 - gap) / np.where(table[:, 1:].diagonal() == 0, 1, table[:, 1:].diagonal())
    sigma = np.linalg.solve(np.eye(len(N)) - table[:, 1:] * weights, table[:, 0])
    X = M + sum(value * term for value, term in zip(sigma * weights, N, strict=True))
    return [functional for functional, _ in pairs], weights, lambda _: (sigma if N else 0.0, X, 0.0)


def nonlinear_term(rng: Generator, f: str, M: np.ndarray, N: np.ndarray) -> Any:
    n, m = M.shape
    H, offset = rng.standard_normal((m, n)), sp.diags_array(rng.uniform(1, 3, n))
    functional, value = {
        "norm": (qlbig.FrobeniusSquared(), lambda X: np.linalg.norm(X) ** 2),
        "power": (qlbig.TracePower(3), lambda X: np.sum((X @ X) * X.T)),
        "of trace": (qlbig.FunctionOfTrace(lambda y: np.exp(-y / 4), H), lambda X: np.exp(-np.sum(H.T * X) / 4)),
        "exp": (qlbig.TraceOfFunction("exp_neg"), lambda X: np.trace(scipy.linalg.expm(-X))),
        "sqrt": (qlbig.TraceOfFunction("sqrt"), lambda X: np.sqrt(np.linalg.eigvalsh(X).clip(0)).sum()),
        "log": (qlbig.TraceOfFunction("log", offset), lambda X: np.linalg.slogdet(X + offset)[1]),
        "inv": (qlbig.TraceInverse(), lambda X: np.trace(np.linalg.inv(X)).real),
    }[f]
    # σ N stays a small part of X and moves f little, so that σ ↦ f(M + σ N) is a contraction near f(M).
    start, weight = value(M), rng.uniform(0.01, 0.1)
    while abs(value(M + weight * N) - start) > 0.1 * abs(start) and weight > 1e-12:
        weight /= 4
    weight /= abs(start)

    def answer(sigma: Any) -> tuple[Any, np.ndarray, float]:
        points = [(point, value(M + point * weight * N) - point) for point in (sigma, sigma * (1 + 1e-4))]
        while len(points) < 8 and points[-1][1] != points[-2][1] and abs(points[-1][1]) > 1e-15 * abs(sigma):
            (a, at_a), (b, at_b) = points[-2:]
            point = b - at_b * (b - a) / (at_b - at_a)
            points.append((point, value(M + point * weight * N) - point))
        root, gap = min(points, key=lambda point: abs(point[1]))
        # Rounding gives X's null space eigenvalues of about ε, whose roots add up.
        return root, M + root * weight * N, 2 * abs(gap) + (n * 1e-8 if f == "sqrt" else 1e-15 * n * abs(root))

    return [functional], [weight], answer


def _shifted_solver(matrix: Any, mass: Any, shift: complex) -> Callable[[np.ndarray], np.ndarray]:
    return splu(sp.csc_array(matrix + shift * (sp.eye_array(matrix.shape[0]) if mass is None else mass))).solve
