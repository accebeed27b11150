"""Small equations of every kind. As a program, it solves them on all ranks and saves the results in a folder."""

import sys
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import qlbig
from qlbig import Equation, LowRank

N, M = 90, 61


@dataclass
class Case:
    """`value` is f of a full X, written without qlbig."""

    equation: Equation
    value: object
    options: dict = field(default_factory=dict)


def chain(size, drift=0.0):
    return sp.diags_array([-1 - drift, 2.5, -1 + drift], offsets=[-1, 0, 1], shape=(size, size), format="csr")


def cases():
    generator = np.random.default_rng(0)

    def factor(size, width=1):
        return generator.standard_normal((size, width)) / np.sqrt(size)

    A, c, d, u, v = chain(N), factor(N), factor(N), factor(N)[:, 0], factor(N)[:, 0]
    E = sp.diags_array([0.2, 1.0, 0.2], offsets=[-1, 0, 1], shape=(N, N), format="csr")
    H, W, U = E @ sp.diags_array(np.linspace(1, 2, N)) @ E, chain(N, 0.3), factor(N, 2)
    K = sp.random_array((M, N), density=0.2, rng=generator, format="csr")
    base = Equation(A, A, LowRank(c), LowRank(d))
    turning = sp.kron(sp.eye_array(N // 2), [[0, 4], [-4, 0]]) + A
    hard = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(N, N))  # no diagonal, so that GAMG fails
    wave = A + 1j * sp.diags_array(np.linspace(0, 2, N))

    def with_f(f, value, options=None, **names):
        return Case(replace(base, f=f, names=names), value, options or {})

    return {
        "trace": Case(base, np.trace),
        "negative definite": Case(replace(base, A=-A, B=-A), np.trace),
        "extended with mass": Case(replace(base, mass=E), np.trace, {"method": "extended"}),
        "rectangular": Case(
            Equation(
                W, chain(M, 0.2), LowRank(c, factor(M)), LowRank(d, factor(M)), qlbig.Trace(K), (E, E[:M, :M] * 2)
            ),
            lambda X: np.trace(K @ X),
        ),
        "several terms": Case(
            replace(base, C=[LowRank(c), LowRank(u)], f=["2 * trace(X)", qlbig.Bilinear(v, u)]),
            lambda X: np.array([2 * np.trace(X), v @ X @ u]),
        ),
        "several nonlinear terms": Case(
            replace(
                base,
                C=[LowRank(c), LowRank(u), LowRank(d, core=-0.1 * np.eye(d.shape[1]))],
                f=["norm(X)**2", qlbig.Bilinear(v, u), "trace(H @ exp(-X)) / 100"],
                names={"H": H},
            ),
            lambda X: np.array([np.sum(X**2), v @ X @ u, np.trace(H @ scipy.linalg.expm(-X)) / 100]),
        ),
        "adi with mass": Case(replace(base, mass=E), np.trace, {"method": "adi"}),
        "adi with complex shifts": Case(replace(base, A=turning, B=W), np.trace, {"method": "adi"}),
        "complex poles": Case(replace(base, A=turning, B=turning.T), np.trace, {"poles": [2 + 4j]}),
        "indefinite": Case(
            Equation(hard, 3 * sp.eye_array(N) + A, LowRank(c), LowRank(d)), np.trace, {"poles": [0.0, 5]}
        ),
        "complex matrix": Case(replace(base, A=wave, B=wave.conj().T), np.trace),
        "complex data": Case(replace(base, D=LowRank(d + 1j * c, d)), np.trace),
        "full data": Case(replace(base, C=c @ c.T, D=sp.csr_array(([1.0], ([44], [45])), (N, N))), np.trace),
        "full rank": Case(replace(base, D=E), np.trace),
        "factorised": Case(base, np.trace, {"linear_solver": "superlu"}),
        "two rows": Case(Equation(chain(2), chain(2, 0.5), LowRank(c[:2]), LowRank(np.ones(2))), np.trace),
        "vectors": with_f("v @ X @ u + trace(U.T @ X @ U)", lambda X: v @ X @ u + np.trace(U.T @ X @ U), v=v, u=u, U=U),
        "mixed sum": with_f(
            "trace((H @ W + L + I) @ X)",
            lambda X: np.trace((H @ W + U @ U.T + np.eye(N)) @ X),
            H=H,
            W=W,
            L=LowRank(U),
        ),
        "norm": with_f("norm(X)**2", lambda X: np.sum(X**2)),
        "power": with_f("trace((X + W / 50)**3)", lambda X: np.trace(np.linalg.matrix_power(X + W / 50, 3)), W=W),
        "inverse": Case(
            replace(base, D=100 * E, f="trace(inv(X))"), lambda X: np.trace(np.linalg.inv(X)), {"sigma0": 4.0}
        ),
        "function of a trace": with_f("exp(trace(H @ X))", lambda X: np.exp(np.trace(H @ X)), H=H),
        "trace of a function": with_f(
            "trace(H @ exp(-X)) / 100", lambda X: np.trace(H @ scipy.linalg.expm(-X)) / 100, H=H
        ),
        "sampled": with_f(
            "trace(log(X + H)) / 100",
            lambda X: np.linalg.slogdet(X + H)[1] / 100,
            {"method": "rational", "probes": 24},
            H=H,
        ),
    }


if __name__ == "__main__":
    for name, case in cases().items():
        if sys.argv[2:] in ([], [name]):
            qlbig.solve(case.equation, backend="petsc", **case.options).save(Path(sys.argv[1]) / f"{name}.h5")
