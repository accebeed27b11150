"""Seeded random Riccati equations: `python -m bench.trust --kind riccati`.

The right answer is SciPy's in plain units, refined by Newton's method with residuals in extended precision.
"""

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.random import Generator

import qlbig
from bench.trust import ALLOWANCE

# X and the gain must be this near to the right ones, whatever error is stated.
AGREEMENT = 1e-6


@dataclass
class Plant:
    """Q is Cᴴ C. The solver is given the states in `units`, and the equations in `rows`."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    R: np.ndarray
    S: np.ndarray | None
    E: np.ndarray | None
    units: np.ndarray
    rows: np.ndarray
    options: dict[str, Any] = field(default_factory=dict)
    traits: dict[str, Any] = field(default_factory=dict)

    def solve(self, **options: Any) -> qlbig.Result:
        form = sp.csr_array if self.traits["sparse"] else np.asarray
        A, E = (None if M is None else form(self.rows[:, None] * M * self.units) for M in (self.A, self.E))
        outputs = (self.C * self.units).conj().T
        Q = qlbig.LowRank(outputs) if self.traits["factored"] else outputs @ outputs.conj().T
        S = None if self.S is None else self.units[:, None] * self.S
        return qlbig.solve_riccati(A, self.rows[:, None] * self.B, Q, self.R, S, E, **self.options | options)

    def answer(self) -> tuple[np.ndarray, np.ndarray, float]:
        """X and K in the solver's units, and how much Newton's last step has changed them."""
        E = np.eye(len(self.A)) if self.E is None else self.E
        S = 0 * self.B if self.S is None else self.S
        plain = np.linalg.solve(E, self.A), np.linalg.solve(E, self.B)
        unit = np.abs(self.R).max() ** 0.5
        start = scipy.linalg.solve_continuous_are(
            plain[0], plain[1] / unit, self.C.conj().T @ self.C, self.R / unit**2, s=S / unit
        )
        inverse = np.linalg.inv(E)
        kind = np.clongdouble if self.traits["complex"] else np.longdouble
        A, B, C, mass, S = (M.astype(kind) for M in (self.A, self.B, self.C, E, S))
        X, steps = (inverse.conj().T @ start @ inverse).astype(kind), []
        for _ in range(4):
            weighed = _product(mass.conj().T, X).conj().T
            F = weighed.conj().T @ B + S
            K = np.linalg.inv(self.R) @ F.conj().T
            steps.append(
                ((X / self.rows / self.rows[:, None]).astype(start.dtype), (K * self.units).astype(start.dtype))
            )
            half = _product(A.conj().T, weighed)
            misfit = (half + half.conj().T + C.conj().T @ C - F @ K).astype(start.dtype)
            closed = plain[0] - plain[1] @ K.astype(start.dtype)
            step = inverse.conj().T @ scipy.linalg.solve_continuous_lyapunov(closed.conj().T, misfit) @ inverse
            X = X - (step + step.conj().T) / 2
        return *steps[-1], max(map(distance, steps[-2], steps[-1]))


def distance(found: np.ndarray, right: np.ndarray) -> float:
    return float(np.linalg.norm(found - right) / np.linalg.norm(right))


def draw(seed: int) -> Plant:
    rng = np.random.default_rng(seed)
    size = int(rng.choice([rng.integers(2, 40), rng.integers(40, 110), rng.integers(175, 200)], p=[0.45, 0.52, 0.03]))
    make = KINDS[rng.integers(len(KINDS))]
    traits = {name: bool(rng.random() < share) for name, share in SHARES.items()}
    A = make(rng, size)
    size, inputs, outputs = len(A), rng.integers(1, 4), rng.integers(1, 4)

    def random(*shape: int) -> np.ndarray:
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if traits["complex"] else 0)

    B, C = random(size, inputs) / size**0.5, random(outputs, size) / size**0.5
    if traits["complex"] and rng.random() < 0.7:
        A = A + 1j * np.diag(rng.uniform(-1, 1, size))
    if traits["unstable"]:
        A, C = _with_unstable_poles(rng, A, C, traits["unseen"])
    mix = random(inputs, inputs)
    R = (mix @ mix.conj().T + np.eye(inputs)) * 10.0 ** rng.choice(
        [0, rng.uniform(-8, 8), -8, 8], p=[0.3, 0.5, 0.1, 0.1]
    )
    R, S, E = (R + R.conj().T) / 2, None, None
    if traits["cross"]:
        D = random(outputs, inputs) * np.abs(R).max() ** 0.5 / 2
        R, S = R + D.conj().T @ D, C.conj().T @ D
    if traits["mass"]:
        E = np.diag(rng.uniform(1, 2, size)) + (np.eye(size, k=1) + rng.choice([1, 0.5]) * np.eye(size, k=-1)) / 5
        A, B = E @ A, E @ B
    units, rows = 2.0 ** rng.integers(-10, 11, (2, size)) if traits["units"] else np.ones((2, size))
    units = units * 2.0 ** rng.integers(-20, 21)
    options = {"method": "rational"} if 40 <= size < 110 and make is not _random and rng.random() < 0.75 else {}
    traits |= {"kind": make.__name__.strip("_"), "size": size, "R": f"{np.abs(R).max():.0e}"}
    return Plant(A, B, C, R, S, E, units, 1 / units if E is None else rows, options, traits)


def verdict(seed: int, **options: Any) -> tuple[str, str]:
    plant = draw(seed)
    traits = [name if value is True else f"{name}={value}" for name, value in plant.traits.items() if value]
    label, started = f"{seed}: {' '.join(traits)}", time.process_time()
    try:
        result = plant.solve(**options)
    except Exception as error:
        return "false error", f"{label}: {error!r}"
    label += f" {result.method} ({time.process_time() - started:.1f} s)"
    if not result.converged:
        return "stopped", f"{label}: {result.message}"
    X, K, doubt = plant.answer()
    of_X, of_K = distance(result.X.toarray(), X) - doubt, distance(result.gain, K) - doubt
    right = of_X <= ALLOWANCE * result.error and max(of_X, of_K) <= AGREEMENT
    return "right" if right else "wrong", f"{label}: X off by {of_X:.1e} of {result.error:.1e}, K by {of_K:.1e}"


def _product(matrix: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Extended precision has no BLAS, so the zeros are worth skipping."""
    return sp.csr_array(matrix) @ block


def _with_unstable_poles(rng: Generator, A: np.ndarray, C: np.ndarray, unseen: bool) -> tuple[np.ndarray, np.ndarray]:
    """The rightmost poles are moved across the axis, and perhaps hidden from the outputs."""
    poles, vectors = np.linalg.eig(A)
    rates = np.unique(poles.real.round(9))[::-1]
    count = min(rng.integers(1, 3), len(rates) - 1)
    shift = -(rates[count - 1] + rates[count]) / 2 if count else -2 * rates[0]
    if unseen and count:
        hidden = np.linalg.qr(vectors[:, poles.real + shift > 0])[0]
        projector = hidden @ hidden.conj().T
        C = C - C @ (projector if np.iscomplexobj(A) else projector.real)
    return A + shift * np.eye(len(A)), C


def _line(size: int, wind: float) -> np.ndarray:
    return (size + 1) ** 2 * (np.eye(size, k=1) * (1 - wind) + np.eye(size, k=-1) * (1 + wind) - 2 * np.eye(size)) / 10


def _rod(rng: Generator, size: int) -> np.ndarray:
    return _line(size, rng.choice([0, rng.uniform(0, 3) / size]))


def _plate(rng: Generator, size: int) -> np.ndarray:
    width = int(size**0.5)
    height, winds = size // width + 1, rng.uniform(0, 2, 2) / width * rng.integers(2)
    return np.kron(_line(width, winds[0] / 2), np.eye(height)) + 0.7 * np.kron(
        np.eye(width), _line(height, winds[1] / 2)
    )


def _springs(rng: Generator, size: int) -> np.ndarray:
    stiffness, identity = _line(size // 2, 0), np.eye(size // 2)
    return np.block([[0 * identity, identity], [stiffness, rng.uniform(0.05, 0.5) * (stiffness - identity)]])


def _random(rng: Generator, size: int) -> np.ndarray:
    A = rng.standard_normal((size, size)) / size**0.5
    return A - (np.linalg.eigvals(A).real.max() + rng.uniform(0.05, 1)) * np.eye(size)


KINDS = _rod, _plate, _springs, _random
# How often each trait is drawn.
SHARES = {
    "sparse": 0.6,
    "factored": 0.7,
    "complex": 0.3,
    "mass": 0.4,
    "cross": 0.3,
    "unstable": 0.45,
    "unseen": 0.4,
    "units": 0.3,
}
