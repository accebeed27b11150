"""Seeded equations with 2 to 8 terms of mixed classes, made to have a chosen solution and a chosen rate up to 3."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.random import Generator

import qlbig
from bench.trust_draws import Draw, in_even_units, in_units, odd_units, reference_solver, stable_side
from qlbig import LowRank

KINDS = ("symmetric", "nonnormal", "oscillatory", "graded")
METHODS = {"dense": 0.4, "rational": 0.35, "extended": 0.2, "implicit": 0.05}
LINEAR = ("trace", "bilinear")
ANY_SHAPE = ("norm", "of norm", "of trace", "plain")
SQUARE = ("power", "exp")
DEFINITE = ("sqrt", "log", "inv")
HIGHEST_RATE = 3.0
# The step of the reference's central differences, relative to X.
STEP = 1e-5

Reference = Callable[[np.ndarray], Any]


@dataclass
class Manufactured:
    """An equation with a known root `sigma`, at which the Jacobian has the spectral radius `rate`.

    Attributes:
        parts: M and the Nᵢ, from a solver that shares no code with qlbig.
        references: Each f, for a full matrix.
    """

    equation: qlbig.Equation
    sigma: np.ndarray
    rate: float
    names: list[str]
    parts: np.ndarray
    references: list[Reference]

    def X(self, sigma: np.ndarray) -> np.ndarray:
        return np.tensordot(np.append(1, sigma), self.parts, 1)

    def is_defined_at_M(self) -> bool:
        """If not, there is no solution at zero coupling, and the solver needs a start."""
        lowest = np.linalg.eigvalsh(self.parts[0])[0] if set(self.names) & set(DEFINITE) else 0.0
        return lowest > -1e-14

    def near(self, rng: Generator) -> np.ndarray:
        """A start whose X is within about 2% of the solution."""
        sizes = np.linalg.norm(self.parts[1:], axis=(1, 2)) * len(self.sigma)
        return self.sigma + 0.02 * rng.standard_normal(len(sizes)) * np.linalg.norm(self.X(self.sigma)) / sizes

    def answer(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The exact root near this σ, its X, and how uncertain it is itself."""
        sigma, count = np.array(start), len(start)
        directions = np.eye(count) if np.isrealobj(sigma) else np.vstack([np.eye(count), 1j * np.eye(count)])
        slopes = _slopes(self.references, self.X(sigma), np.tensordot(directions, self.parts[1:], 1))
        matrix = (directions.T - slopes) / np.abs(self.sigma)[:, None] * np.abs(directions @ self.sigma)
        inverse = np.linalg.pinv(np.vstack([matrix.real, matrix.imag]))
        for _ in range(6):
            gap = (np.array([f(self.X(sigma)) for f in self.references]) - sigma) / np.abs(self.sigma)
            step = (inverse @ np.append(gap.real, gap.imag)) @ directions * np.abs(self.sigma)
            sigma = sigma + step
        # Rounding gives X's null space eigenvalues of about ε, whose roots add up.
        noise = len(self.parts[0]) * (1e-8 if "sqrt" in self.names else 1e-15) * np.linalg.norm(inverse, 2)
        return sigma, self.X(sigma), np.abs(step).max() + noise * np.abs(sigma).max()


def draw(seed: int) -> Draw:
    rng = np.random.default_rng(seed)
    method = str(rng.choice(list(METHODS), p=list(METHODS.values())))
    traits = {
        "method": method,
        "count": int(rng.integers(2, 9)),
        "rate": round(rng.uniform(0.05, HIGHEST_RATE), 2),
        "n": int(rng.integers(8, 60)),
        "kind": str(rng.choice(KINDS[:2] if method == "implicit" else KINDS)),
        "lyapunov": rng.random() < 0.6,
        "is_complex": rng.random() < 0.2,
        "with_mass": rng.random() < 0.3,
        "decades": int(rng.choice([0, 0, 0, 2])),
    }
    made = manufactured(rng, **traits)
    options: dict[str, Any] = {"method": method, "iteration": str(rng.choice(["auto", "auto", "newton"]))}
    if rng.random() < 0.2 or not made.is_defined_at_M():
        options["sigma0"] = made.near(rng)
    traits |= {"f": ",".join(made.names), "iteration": options["iteration"], "start": "sigma0" in options}
    return Draw(traits, made.equation, options, made.answer)


def manufactured(
    rng: Generator,
    method: str,
    count: int,
    rate: float,
    n: int,
    kind: str = "symmetric",
    lyapunov: bool = True,
    is_complex: bool = False,
    with_mass: bool = False,
    decades: int = 0,
    names: list[str] | None = None,
) -> Manufactured:
    """The solution is chosen first. Each Cᵢ is then scaled to give the rate, and D to keep the solution."""
    m = n if lyapunov or rng.random() < 0.5 else int(rng.integers(4, 40))
    left = stable_side(rng, kind, n, is_complex, with_mass)
    right = left.conj() if lyapunov else stable_side(rng, kind, m, is_complex, with_mass)
    rows, states = odd_units(rng, left, decades)
    columns, others = (rows, states) if lyapunov else odd_units(rng, right, decades)
    A, E = (in_units(matrix, rows, states) for matrix in (left.matrix, left.mass))
    B, F = (in_units(matrix, columns, others) for matrix in (right.matrix, right.mass))
    solve = reference_solver(left, right, [*in_even_units(A, E, rows, states), *in_even_units(B, F, columns, others)])

    def source(rank: int) -> tuple[LowRank, np.ndarray]:
        first = left.data(rank)
        second = first.conj() if lyapunov else right.data(rank)
        X = solve(-first @ second.T) / np.outer(states, others)
        size = np.linalg.norm(X)
        return LowRank(rows[:, None] * first, columns[:, None] * second, np.full(rank, -1 / size)), X / size

    if names is None:
        nonlinear = ANY_SHAPE + SQUARE * (n == m) + DEFINITE * lyapunov
        unfit = {"implicit": ("plain",), "dense": ()}.get(method, ("inv",)) + ("inv",) * (kind == "graded")
        nonlinear = tuple(name for name in nonlinear if name not in unfit)
        names = [str(rng.choice(nonlinear)), *map(str, rng.choice(nonlinear + LINEAR, count - 1))]
        rng.shuffle(names)
    full_rank = "inv" in names or method == "implicit"
    sources = [source(2 * max(n, m) if full_rank else 2), *(source(1) for _ in names)]
    functionals, references = zip(*(_functional(rng, name, (n, m), lyapunov) for name in names), strict=True)
    shares = np.append(1, rng.uniform(0.2, 1, count) / count)
    parts = np.array([X for _, X in sources])
    X = np.tensordot(shares, parts, 1)
    sigma = np.array([f(X) for f in references])
    sigma = sigma.real if lyapunov else sigma
    weights = rng.choice([-1, 1], count) * rng.uniform(0.3, 1, count) / sigma
    weights *= rate / np.abs(np.linalg.eigvals(_slopes(references, X, parts[1:]) * weights)).max()
    shares[1:] -= (weights * sigma).real
    D = sum((share * G for share, (G, _) in zip(shares[1:], sources[1:], strict=True)), sources[0][0])
    C = [-weight * G for weight, (G, _) in zip(weights, sources[1:], strict=True)]
    mass = None if E is None else (E, F.T)
    equation = qlbig.Equation(A, B.T, C, D.toarray() if full_rank else D, list(functionals), mass)
    parts = np.array([np.tensordot(shares, parts, 1), *(weights[:, None, None] * parts[1:])])
    return Manufactured(equation, sigma, rate, names, parts, list(references))


def _functional(rng: Generator, name: str, shape: tuple[int, int], hermitian: bool) -> tuple[Any, Reference]:
    """An f as qlbig takes it, and the same f by NumPy. Each is real for a Hermitian X."""
    n, m = shape
    H, v, u = rng.standard_normal((m, n)), rng.standard_normal(n), rng.standard_normal(m)
    H, u = (H @ H.T / n, v) if hermitian else (H, u)
    offset, power = sp.diags_array(rng.uniform(1, 3, n)) / n, int(rng.integers(2, 4))
    return {
        "trace": (qlbig.Trace(H), lambda X: np.sum(H.T * X)),
        "bilinear": (qlbig.Bilinear(v, u), lambda X: v @ X @ u),
        "norm": ("norm(X)**2", lambda X: np.linalg.norm(X) ** 2),
        "of norm": ("1 / (1 + norm(X))", lambda X: 1 / (1 + np.linalg.norm(X))),
        "of trace": (qlbig.FunctionOfTrace(lambda y: np.exp(-y / 4), H), lambda X: np.exp(-np.sum(H.T * X) / 4)),
        "plain": (lambda X: np.hypot(0.1, np.linalg.norm(X @ u)), lambda X: np.hypot(0.1, np.linalg.norm(X @ u))),
        "power": (qlbig.TracePower(power), lambda X: np.trace(np.linalg.matrix_power(X, power))),
        "exp": ("trace(exp(-X))", lambda X: np.trace(scipy.linalg.expm(-X))),
        "sqrt": ("trace(sqrt(X))", lambda X: np.sqrt(np.linalg.eigvalsh(X).clip(0)).sum()),
        "log": (qlbig.TraceOfFunction("log", offset), lambda X: np.log(np.linalg.eigvalsh(X + offset)).sum()),
        "inv": (qlbig.TraceInverse(), lambda X: np.sum(1 / np.linalg.eigvalsh(X))),
    }[name]


def _slopes(references: Any, X: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The derivative of each f along each direction."""
    steps = STEP * np.linalg.norm(X) / np.linalg.norm(directions, axis=(1, 2))
    moves = directions * steps[:, None, None]
    return np.array([[f(X + move) - f(X - move) for move in moves] for f in references]) / (2 * steps)
