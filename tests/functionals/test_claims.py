"""No solution, or a line of them, is said only where it is shown; and error bars hold where f grazes the diagonal."""

import numpy as np
import pytest
import scipy.sparse as sp

import qlbig
from qlbig import LowRank, Status
from qlbig.functionals.base import Ansatz
from qlbig.functionals.curve import Curve, Value
from qlbig.functionals.frame import DenseFrame
from qlbig.functionals.search import find_roots
from qlbig.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::qlbig.MultipleSolutionsWarning", "ignore::qlbig.ConvergenceWarning")


def exactly(M, N, f):
    """With A = B = I / 2 the solver finds M and N without rounding."""
    half = np.eye(len(M)) / 2
    return qlbig.Equation(half, half, -np.array(N, float), np.array(M, float), f)


def roots_of(function, start=None):
    ansatz = Ansatz(DenseFrame((1, 1)), np.ones((1, 1)), (np.ones((1, 1)),), 1.0, np.ones(1))
    return find_roots(Curve(function, ansatz, Options(), real=True), False, start)


@pytest.mark.parametrize(
    ("M", "N", "f"),
    [
        ([[0, 1e9], [0, 0]], [[1, 1e9], [0, 1]], "trace(X**2)"),  # 2 σ² = σ
        ([[0.1, 1e9], [0, 0]], [[0, 1e9], [0, 1]], "trace(X**2)"),  # 0.01 + σ² = σ
        ([[1e-3, 0], [0, -1e3]], [[-1, 0], [0, 1e-12]], "-trace(inv(X))"),
        ([[0, 0], [0, 1]], [[-1, 0], [0, 1e-12]], "trace(inv(X))"),
        ([[1, 0], [0, 1]], [[-1, 0], [0, 1e-12]], "trace(inv(X))"),  # a root beside the pole at −1e12
    ],
)
def test_an_equation_with_a_few_real_roots_is_not_said_to_have_none_or_a_line(M, N, f):
    assert qlbig.solve(exactly(M, N, f)).status is not Status.NON_UNIQUE


def test_an_inverse_without_a_real_root_is_still_refused():
    with pytest.raises(qlbig.NoSolutionError):
        qlbig.solve(exactly(np.zeros((2, 2)), -np.eye(2), "trace(inv(X))"))  # −2 / σ = σ


def test_a_vague_f_is_not_taken_for_the_diagonal():
    (root,) = roots_of(lambda sigma: Value(sigma + 1.0, bias=10 + abs(sigma)))
    assert root.status is Status.NO_ROOT_FOUND


@pytest.mark.parametrize("distance", [0.3, 0.03, 0.003])
def test_the_error_reaches_the_root_of_every_f_within_the_bias(distance):
    """f − σ = (σ − 1)² − d², and f may be higher by 0.99 d², which moves the root by 0.9 d."""
    bias = 0.99 * distance**2
    root = roots_of(lambda sigma: Value(sigma + (sigma - 1) ** 2 - distance**2, bias=bias), 1 - 2 * distance)[0]
    assert 0.9 * distance <= root.error <= 5 * distance


@pytest.mark.parametrize("f", ["trace(X**2)", "norm(X)**2", "trace(X)**2", lambda X: X.trace() ** 2])
@pytest.mark.parametrize("method", ["dense", "rational"])
@pytest.mark.parametrize("distance", [0, 1e-6, 1e-3])
def test_near_a_double_root_with_inexact_M_and_N(f, method, distance):
    """X = (m + σ) P, scaled so that f = (m + σ)²; with m = 1/4 − d² the lower root is (1/2 − d)²."""
    values = np.logspace(0, 5, 60)
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((60, 60)))[0]
    A, P = sp.csr_array((Q * values) @ Q.T), 1 / np.add.outer(values, values)
    size = np.linalg.norm(P) if f in ("trace(X**2)", "norm(X)**2") else np.trace(P)
    source = LowRank(Q.sum(axis=1)) / size
    result = qlbig.solve(qlbig.Equation(A, A, -source, (0.25 - distance**2) * source, f), method=method)
    misses = [abs(result.sigma - (0.5 + side * distance) ** 2) for side in (1, -1)]
    assert min(misses) <= result.sigma_error and result.status is not Status.NON_UNIQUE
    assert result.converged or distance < 1e-3
