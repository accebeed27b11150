"""Spectra too wide for a few hundred products. The right answers come from dense eigenvalues."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import qlbig
from qlbig import LowRank, Status, TraceOfFunction
from qlbig.linsolve.amg import Multigrid
from qlbig.linsolve.base import Breakdown
from qlbig.runtime.rows import Rows
from qlbig.trace import hutchinson, hutchpp
from qlbig.trace.operators import SAMPLES, Probes

n = 420
_rng = np.random.default_rng(0)
Q, SITES = np.linalg.qr(_rng.standard_normal((n, n)))[0], _rng.random((n, 2))
LINE = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
GRADED, PHASES = np.logspace(0, 8, n), sp.diags_array(np.exp(1j * np.arange(n)))
MATRICES = {
    "graded": (Q * np.logspace(-5, 5, n)) @ Q.T,
    "kernel": np.exp(-10 * np.sum((SITES[:, None] - SITES) ** 2, axis=2)) + 1e-8 * np.eye(n),
    "outlier": (Q * np.append(1e-10, np.linspace(1, 2, n - 1))) @ Q.T,
    "beam": LINE @ LINE,
    "complex": PHASES @ LINE @ LINE @ PHASES.conj(),
    "negative": -LINE @ LINE,
    "indefinite": (Q * np.logspace(-4, 4, n) * _rng.choice([-1, 1], n)) @ Q.T,
    "unsymmetric": sp.diags_array([GRADED, 0.02 * GRADED[1:]], offsets=[0, 1]),
    "low rank": LowRank(Q[:, :100], core=np.logspace(-9, 1, 100)),
}
FUNCTIONS = {
    "inv": np.reciprocal,
    "log": np.log,
    "sqrt": np.sqrt,
    "exp": lambda t: np.exp(-t),
    "own": lambda t: t / (t + 1e-3),
}


def dense(matrix):
    return matrix @ np.eye(n)


def mean_form(matrix, psi, probes):
    Z, A = Probes(Rows(n), 0).block(SAMPLES, slice(0, probes)), dense(matrix)
    values, V = np.linalg.eigh(A) if np.allclose(A, A.conj().T) else np.linalg.eig(A)
    return np.mean((Z.T @ V) * np.linalg.solve(V, Z).T, axis=0) @ psi(np.where(np.abs(values) < 1e-13, 0, values))


def posed(H, psi, weight=None, wrap=lambda H: H, skew=0.0):
    """An equation with A = B = I whose solution has σ N as large as M, and its σ."""
    d, c = np.random.default_rng(1).random((2, n, 2)) / n**0.5
    D, X = LowRank(d, d + skew * c), (d @ (d + skew * c).T + c @ c.T) / 2
    values, V = (np.linalg.eig if skew else np.linalg.eigh)(dense(H) + X)
    sigma = (psi(values) @ (np.ones(n) if weight is None else weight.diagonal() @ V**2)).real
    identity = sp.eye_array(n)
    return qlbig.Equation(identity, identity, LowRank(c) / -sigma, D, TraceOfFunction(psi, wrap(H), weight)), sigma


@pytest.mark.parametrize(
    ("kind", "name"),
    [(kind, name) for kind in ("kernel", "outlier", "beam") for name in FUNCTIONS]
    + [("complex", "log"), ("negative", "inv"), ("indefinite", "inv"), ("unsymmetric", "log"), ("low rank", "sqrt")],
)
def test_the_forms_are_right_where_there_are_entries(kind, name):
    estimate = hutchinson(MATRICES[kind], FUNCTIONS[name], probes=4)
    assert abs(estimate.value - mean_form(MATRICES[kind], FUNCTIONS[name], 4)) <= estimate.quadrature_error
    assert estimate.settled and estimate.quadrature_error <= 0.1 * estimate.sampling_error


@pytest.mark.parametrize("name", ["inv", "log"])
def test_an_operator_shows_its_lone_tiny_eigenvalue(name):
    """The first Gauss rules agree on the value for the rest of the spectrum."""
    values = np.append(1e-10, np.linspace(1, 1.1, 20_000))
    estimate = hutchinson(aslinearoperator(sp.diags_array(values)), name, probes=2)
    assert abs(estimate.value - FUNCTIONS[name](values).sum()) <= estimate.error <= 1e-4 * estimate.value


@pytest.mark.parametrize("name", ["inv", "log", "exp"])
def test_an_operator_that_does_not_settle_says_so_and_is_bounded(name):
    with pytest.warns(qlbig.ConvergenceWarning, match="not settled"):
        estimate = hutchinson(aslinearoperator(sp.diags_array(GRADED)), FUNCTIONS[name], probes=2)
    assert not estimate.settled and 1 < abs(estimate.value - FUNCTIONS[name](GRADED).sum()) <= estimate.error


def test_a_graded_diagonal():
    assert hutchinson(np.diag(np.logspace(0, 8, 500)), "inv").value == pytest.approx(27.592194, rel=1e-7)
    c, H, identity = np.ones(3500) / 3500**0.5, sp.diags_array(np.logspace(0, 8, 3500)), sp.eye_array(3500)
    equation = qlbig.Equation(identity, identity, LowRank(c, core=-1e-6), LowRank(c), TraceOfFunction("inv", H))
    result, inverse = qlbig.solve(equation), 1 / H.diagonal()
    exact = inverse.sum() - (c * inverse) @ (c * inverse) / (2 / (1 + 190.4367e-6) + c @ (c * inverse))
    assert result.converged and abs(result.sigma - exact) <= result.sigma_error < 1e-3


@pytest.mark.parametrize(
    ("kind", "name"), [*(("kernel", name) for name in FUNCTIONS), ("graded", "exp"), ("beam", "log")]
)
def test_solves_reach_the_default_tolerance(kind, name):
    equation, sigma = posed(MATRICES[kind], FUNCTIONS[name])
    result = qlbig.solve(equation, sigma0=sigma / 2)
    assert result.converged and abs(result.sigma - sigma) <= 1.5 * result.sigma_error <= 5e-3 * abs(sigma)


@pytest.mark.parametrize(
    ("H", "name", "extra"),
    [
        (MATRICES["outlier"], "inv", {}),
        (MATRICES["kernel"], "inv", {"weight": sp.diags_array(np.linspace(1, 2, n))}),
        (sp.diags_array(np.logspace(-1, 9, n)), "inv", {"skew": 0.5}),
    ],
    ids=["X lifts the outlier", "weight", "a large H hides that X is unsymmetric"],
)
def test_sampled_solves(H, name, extra):
    equation, sigma = posed(H, FUNCTIONS[name], **extra)
    result = qlbig.solve(equation, estimator="hutchinson", probes=16)
    assert result.converged and abs(result.sigma - sigma) <= 1.5 * result.sigma_error <= sigma


@pytest.mark.parametrize(
    "limits", [({"wrap": aslinearoperator}, {}), ({}, {"most_shifts": lambda self: 0})], ids=["operator", "no memory"]
)
def test_a_solve_without_shifted_solves_is_not_called_converged(limits, monkeypatch):
    for name, stand_in in limits[1].items():
        monkeypatch.setattr(f"qlbig.trace.resolvent.Resolvent.{name}", stand_in)
    equation, sigma = posed(sp.diags_array(GRADED), np.reciprocal, **limits[0])
    with pytest.warns(qlbig.ConvergenceWarning, match="not settled"):
        result = qlbig.solve(equation, probes=2)
    assert result.status is Status.MAX_ITERATIONS and abs(result.sigma - sigma) <= result.sigma_error


@pytest.mark.parametrize("works", [True, False])
def test_multigrid_serves_or_gives_way(works, monkeypatch):
    class Failing(Multigrid):
        def solve(self, *arguments):
            raise Breakdown

    backend = Multigrid if works else Failing
    monkeypatch.setattr("qlbig.trace.resolvent.choose_backend", lambda pencil, *_: backend(pencil))
    estimate = hutchinson(LINE, "inv", probes=4)
    assert abs(estimate.value - mean_form(LINE, np.reciprocal, 4)) <= estimate.quadrature_error < 1e-4


@pytest.mark.parametrize("estimator", [hutchinson, hutchpp])
def test_error_bars_cover_at_condition_1e10(estimator):
    runs = [(kind, name) for kind in ("kernel", "beam") for name in ("inv", "inv", "inv", "inv", "inv", "exp")]
    values = {kind: np.linalg.eigvalsh(dense(MATRICES[kind])) for kind in ("kernel", "beam")}
    estimates = [
        estimator(MATRICES[kind], FUNCTIONS[name], probes=18, seed=seed) for seed, (kind, name) in enumerate(runs)
    ]
    exact = [FUNCTIONS[name](values[kind]).sum() for kind, name in runs]
    assert sum(abs(each.value - value) > each.error for each, value in zip(estimates, exact, strict=True)) <= 2
