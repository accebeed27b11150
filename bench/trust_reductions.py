"""Seeded random systems, each reduced once: `python -m bench.trust --kind reductions`.

The true response shares no code with qlbig: a quotient of polynomials in 50 digits, a sum over known poles, or solves
that are refined in extended precision. No error may exceed `error_bound`, and no stable system may be refused.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import mpmath
import numpy as np
import scipy.linalg
import scipy.signal
import scipy.sparse as sp
from numpy.random import Generator

from qlbig.control import System, UnstableSystemError

DIGITS = 50
# A bound that adds more than this share of the largest Hankel value, and a tenth of itself, is counted as "stopped".
LOOSE = 1e-5
GRID, PEAKS = 40, 16


@dataclass
class Model:
    """`response(points)` is exact, and has the shape (points, outputs, inputs). The poles only guide the grid."""

    system: System
    response: Callable[[np.ndarray], np.ndarray]
    poles: np.ndarray
    stable: bool = True


def verdict(seed: int, **chosen: Any) -> tuple[str, str]:
    rng = np.random.default_rng(seed)
    make = list(KINDS)[rng.choice(len(KINDS), p=list(KINDS.values()))]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scipy.signal.BadCoefficients)
        model = make(rng)
    by_projection = make in (circuit, descriptor, modes) and rng.random() < 0.15
    options = ({"method": "rational"} if by_projection else {}) | chosen
    label, started = f"{seed}: {make.__name__}, {model.system.summary()}, {options}", time.process_time()
    try:
        values = model.system.hankel_values(**options)
        # Half of the orders are near the full one, where the bound is smallest and often attained.
        order = max(1, len(values) - rng.integers(0, 4)) if rng.random() < 0.5 else rng.integers(1, len(values) + 1)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "order = .* is out of reach")
            small = model.system.reduce(int(order), **options)
    except Exception as error:
        refused = isinstance(error, UnstableSystemError) and not model.stable
        return "right" if refused else "false error", f"{label}: {error!r}"
    label += f" to order {small.order} ({time.process_time() - started:.1f} s)"
    if not model.stable:
        return "wrong", f"{label}: the system is unstable"
    error = largest_error(model, small)
    shares = error / values[0], small.error_bound / values[0]
    figures = "{}: the error is {:.3e} of the largest value, the bound {:.3e}".format(label, *shares)
    if small.converged and not error <= small.error_bound:
        return "wrong", figures
    tight = small.error_bound <= 2.2 * values[small.order :].sum() + LOOSE * values[0]
    return "right" if small.converged and tight else "stopped", figures


def largest_error(model: Model, small: System) -> float:
    """On a grid over all poles, at the sharpest resonances of both systems, and at both ends."""
    poles = [np.asarray(each, complex) for each in (model.poles, np.linalg.eigvals(small.A))]
    poles = [np.log(each[each != 0]) if small.discrete else each for each in poles]
    peaks = [each[np.argsort(np.abs(each.real) / np.abs(each))[:PEAKS]] for each in poles]
    sizes = np.abs(np.concatenate([*poles, [1.0] * small.discrete]))
    grid = np.geomspace(sizes.min() / 30, np.pi if small.discrete else 100 * sizes.max(), GRID)
    omegas = np.concatenate([[0], grid, -grid, *(each.imag + step * each.real for each in peaks for step in (0, 1))])
    omegas = np.unique(omegas if np.iscomplexobj(small.A) else np.abs(omegas))
    points = np.exp(1j * omegas) if small.discrete else 1j * omegas
    difference = model.response(points) - _solved(small.A, np.eye(small.order), small.B, small.C)(points) - small.D
    return float(np.linalg.norm(difference.astype(complex), 2, axis=(1, 2)).max())


def recursive_filter(rng: Generator) -> Model:
    """Rounding the coefficients makes some of the narrow ones unstable, and those must be refused."""
    shape, discrete = str(rng.choice(["lowpass", "highpass", "bandpass", "bandstop"])), rng.random() < 0.7
    edge = 10 ** rng.uniform(-2.2, -0.35) if discrete else 10 ** rng.uniform(-3, 7)
    edges = edge * np.array([1, 1 + 10 ** rng.uniform(-1.5, 0)]) if "band" in shape else np.array([edge])
    if discrete and rng.random() < 0.25:
        edges = 1 - edges[::-1]
    order = rng.integers(1, 6) if "band" in shape else rng.integers(2, 11)
    family = str(rng.choice(["butter", "cheby1", "cheby2", "ellip", "bessel"]))
    design = scipy.signal.iirfilter(order, edges.squeeze(), 1, 50, shape, not discrete, family)
    return companion(*design, discrete)


def finite_filter(rng: Generator) -> Model:
    taps, window = rng.integers(5, 64), str(rng.choice(["hamming", "blackman", "hann", "boxcar"]))
    weights = scipy.signal.firwin(taps, rng.uniform(0.02, 0.9), window=window)
    weights = weights * np.exp(1j * rng.uniform(-3, 3) * np.arange(taps)) if rng.random() < 0.15 else weights
    system = System(np.eye(taps, k=-1), np.eye(taps, 1), weights, discrete=True)

    def response(points: np.ndarray) -> np.ndarray:
        return (np.polyval(weights[::-1], 1 / _wide(points)) / points)[:, None, None]

    return Model(system, response, 0.99 * np.exp(1j * np.linspace(-3, 3, PEAKS)))


def chain(rng: Generator) -> Model:
    """Lags whose zeros nearly cancel them, or an all-pass, whose Hankel values are all the same."""
    poles = -(10 ** rng.uniform(-2, 2)) * np.geomspace(10 ** -rng.uniform(1, 5), 1, rng.integers(3, 21))
    zeros = rng.choice([1.001, 1.1, 2, -1]) * poles[rng.choice([0, 0, len(poles) // 2]) :]
    return companion(np.poly(zeros), np.poly(poles), False)


def companion(numerator: np.ndarray, denominator: np.ndarray, discrete: bool) -> Model:
    """The response is that of the rounded entries, as qlbig gets them."""
    order = len(denominator) - 1
    numerator = np.pad(numerator, (order + 1 - len(numerator), 0))
    C, D = numerator[1:] - numerator[0] * denominator[1:], numerator[0]
    system = System(scipy.linalg.companion(denominator), np.eye(order, 1), C, D, discrete=discrete)
    above, below = ([mpmath.mpf(float(each)) for each in row] for row in (C, [1, *-system.A[0]]))

    def response(points: np.ndarray) -> np.ndarray:
        with mpmath.workdps(DIGITS):
            values = [_horner(above, point) / _horner(below, point) for point in map(mpmath.mpc, points)]
        return _wide(np.array(values, complex))[:, None, None] + D

    return Model(system, response, np.roots(denominator), not discrete or _passes_schur_cohn(below))


def circuit(rng: Generator) -> Model:
    """A lossy RLC ladder in SI units. Nodes without a capacitor, and a voltage source, make E singular."""
    nodes, spread = rng.integers(2, 25), rng.uniform(0, 2)
    farad, ohm = 10 ** rng.uniform(-15, -6), 10 ** rng.uniform(0, 4)

    def values(unit: float) -> np.ndarray:
        return unit * 10 ** rng.uniform(-spread, spread, nodes)

    capacitances, inductances = values(farad), values(farad * ohm**2 * 10 ** rng.uniform(-3, 1))
    if rng.random() < 0.5:
        capacitances[1:] *= rng.random(nodes - 1) < 0.7
    incidence = np.eye(nodes) - np.eye(nodes, k=-1)
    leaks, resistances = (np.diag(values(unit * 10 ** rng.uniform(-3, 0))) for unit in (1 / ohm, ohm))
    A = np.block([[-leaks, -incidence], [incidence.T, -resistances]])
    E, B = np.diag(np.append(capacitances, inductances)), np.eye(2 * nodes, 1)
    C = np.eye(2 * nodes)[rng.choice([0, nodes // 2, nodes], rng.integers(1, 3))]
    if rng.random() < 0.3:
        # A source holds the first node, and its current is one more unknown: index 2. Through a capacitor that
        # current would grow with the frequency, so it is no output.
        A, E = np.block([[A, B], [-B.T, 0]]), np.pad(E, (0, 1))
        B, C = np.eye(len(A))[:, -1:], np.eye(len(A))[[rng.integers(1, nodes), nodes]]
    units = np.concatenate([np.full(nodes, ohm**0.5), np.full(len(A) - nodes, ohm**-0.5)])
    poles = scipy.linalg.eigvals(units[:, None] * A * units, units[:, None] * E * units / (farad * ohm))
    poles = poles[np.abs(poles) < 1e12] / (farad * ohm)
    return Model(System(sp.csr_array(A), B, C, E=sp.csr_array(E)), _solved(A, E, B, C), poles)


def descriptor(rng: Generator) -> Model:
    """Finite poles beside chains of infinite ones, of index up to 3, mixed by whole numbers so that nothing rounds."""
    finite, index, dtype = rng.integers(2, 20), rng.integers(1, 4), complex if rng.random() < 0.25 else float
    chains = rng.integers(1, 4)
    J = np.round(64 * _normal(rng, (finite, finite), dtype)) / 64
    J = J - np.diag(np.ceil(np.linalg.norm(J, 2) * np.geomspace(1, 10 ** rng.uniform(0, 3), finite) + 0.01))
    A = scipy.linalg.block_diag(J, np.eye(chains * index))
    E = scipy.linalg.block_diag(np.eye(finite), *[np.eye(index, k=1)] * chains)
    B, C = (np.round(64 * _normal(rng, shape, dtype)) / 64 for shape in ((len(A), 2), (2, len(A))))
    B[finite:] *= np.arange(chains * index)[:, None] % index == 0  # inputs further down a chain would be differentiated
    proper, constant = _solved(J, np.eye(finite), B[:finite], C[:, :finite]), -C[:, finite:] @ B[finite:]
    left, right = (_unimodular(rng, len(A)) * 2.0 ** rng.integers(-10, 11, (len(A), 1)) for _ in range(2))
    system = System(left @ A @ right.T, left @ B, C @ right.T, E=left @ E @ right.T)
    return Model(system, lambda points: proper(points) + constant, np.linalg.eigvals(J))


def modes(rng: Generator, size: int = 0) -> Model:
    """Known poles, some barely reached or barely seen, in coordinates that hide this. Half are complex."""
    pairs, kind = (size or rng.integers(2, 40)) // 2, rng.choice(["real", "ringing", "complex", "complex"])
    rates = np.round(2.0 ** rng.uniform(0, rng.uniform(1, 10 if size else 24), 2 * pairs) * 16)
    turns = np.round(rates * rng.uniform(-1, 1, 2 * pairs) * 10 ** rng.uniform(0, 0.5 if size else 2))
    if size:
        turns[-2:] *= 10 ** rng.integers(0, 4)  # one sharp resonance
    dtype = complex if kind == "complex" else float
    B, C = (_normal(rng, (2 * pairs, rng.integers(1, 3)), dtype) for _ in range(2))
    if kind == "real" and rng.random() < 0.5:
        C = B.copy()  # the bound is attained at ω = 0
    for block in (B, C):
        if rng.random() < 0.5:
            block[2 * rng.integers(1, 4) :] *= 10 ** -rng.uniform(4, 10)
    if kind == "ringing":
        rates, turn = (
            np.repeat(rates[::2], 2),
            sp.diags_array(turns[:-1] * (1 - np.arange(2 * pairs - 1) % 2), offsets=1),
        )
        A, vectors = turn - turn.T - sp.diags_array(rates), sp.block_diag([[[1, 1], [1j, -1j]]] * pairs)
        poles = -rates + 1j * np.repeat(turns[::2], 2) * np.tile([1, -1], pairs)
    else:
        poles = -rates + 1j * turns if kind == "complex" else -rates
        A, vectors = sp.diags_array(poles), np.sqrt(np.longdouble(2)) * sp.eye_array(2 * pairs)
    # Sums and differences of states from both halves keep the entries of A exact.
    mix, speed = sp.kron([[1, 1], [1, -1]], sp.eye_array(pairs)), 2.0 ** rng.integers(-20, 20)
    B, C = mix @ B, (mix @ C).T
    inputs, outputs = vectors.conj().T @ (mix @ _wide(B)) / 4, _wide(C) @ mix @ vectors

    def response(points: np.ndarray) -> np.ndarray:
        return (outputs / (_wide(points)[:, None, None] - speed * poles)) @ inputs

    return Model(System(sp.csr_array(speed / 2 * (mix @ A @ mix)), B, C), response, speed * poles)


def many_modes(rng: Generator) -> Model:
    """Too many for the triangular form."""
    return modes(rng, rng.integers(402, 900))


KINDS = {
    recursive_filter: 0.24,
    finite_filter: 0.08,
    chain: 0.1,
    circuit: 0.18,
    descriptor: 0.14,
    modes: 0.22,
    many_modes: 0.04,
}


def _solved(A: np.ndarray, E: np.ndarray, B: np.ndarray, C: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    def response(points: np.ndarray) -> np.ndarray:
        pencils = _wide(points)[:, None, None] * E - A
        inverses = np.linalg.inv(pencils.astype(complex))
        X = _wide(inverses @ B)
        for _ in range(3):
            X += inverses @ (B - pencils @ X).astype(complex)
        return C @ X

    return response


def _horner(coefficients: list[Any], point: Any) -> Any:
    value = 0
    for coefficient in coefficients:
        value = value * point + coefficient
    return value


def _passes_schur_cohn(coefficients: list[Any]) -> bool:
    """Whether all roots of a real polynomial lie inside the unit circle."""
    with mpmath.workdps(2 * DIGITS):
        while len(coefficients) > 1:
            reflection = coefficients[-1] / coefficients[0]
            if abs(reflection) >= 1:
                return False
            coefficients = [a - reflection * b for a, b in zip(coefficients[:-1], coefficients[:0:-1], strict=True)]
    return True


def _unimodular(rng: Generator, size: int) -> np.ndarray:
    matrix = np.eye(size)[rng.permutation(size)]
    for _ in range(rng.choice([0, size])):
        first, second = rng.choice(size, 2, replace=False)
        matrix[first] += rng.choice([-1, 1]) * matrix[second]
    return matrix


def _normal(rng: Generator, shape: tuple[int, int], dtype: type) -> np.ndarray:
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if dtype is complex else 0)


def _wide(values: np.ndarray) -> np.ndarray:
    return np.asarray(values, np.clongdouble)
