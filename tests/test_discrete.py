from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.signal import butter
from scipy.sparse.linalg import aslinearoperator

from qlbig import ConvergenceWarning, InputError, LowRank, SingularEquationError, solve_discrete_lyapunov
from tests.kronecker import random_array


def discrete_residual(A, E, D, X):
    return np.linalg.norm(A @ X @ A.conj().T - E @ X @ E.conj().T + D) / np.linalg.norm(D)


@pytest.mark.parametrize("method", ["dense", "rational", "extended"])
@pytest.mark.parametrize("with_mass", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
def test_agrees_with_scipy_and_reports_the_discrete_residual(method, with_mass, is_complex):
    generator = np.random.default_rng(0)
    A, change, B = (random_array(generator, shape, is_complex) for shape in [(60, 60), (60, 60), (60, 2)])
    A *= 0.6 / np.abs(np.linalg.eigvals(A)).max()
    E = np.eye(60) + with_mass * 0.2 * change / np.linalg.norm(change, 2)
    result = solve_discrete_lyapunov(sp.csr_array(A), LowRank(B), E if with_mass else None, method=method, rtol=1e-7)
    plain = np.linalg.solve(E, B)
    exact = scipy.linalg.solve_discrete_lyapunov(np.linalg.solve(E, A), plain @ plain.conj().T)
    assert np.linalg.norm(result.X.toarray() - exact) < 1e-6 * np.linalg.norm(exact)
    assert result.residual == pytest.approx(discrete_residual(A, E, B @ B.conj().T, result.X.toarray()), 1e-2, 1e-13)


def test_large_equation_matches_its_series():
    A, b = sp.diags_array([0.3, 0.1, 0.4], offsets=[-1, 0, 1], shape=(5000, 5000)).tocsr(), np.eye(5000, 1, -2000)
    terms = [b]
    for _ in range(100):
        terms.append(A @ terms[-1])
    exact = LowRank(np.hstack(terms))
    assert (solve_discrete_lyapunov(A, LowRank(b)).X - exact).norm() < 1e-7 * exact.norm()


def test_eigenvalues_may_be_outside_the_disc_zero_or_infinite():
    a, e = np.array([3.0, 0.5, 1.0]), np.array([1.0, 1.0, 0.0])
    for first, second in ((a, e), (e, a)):
        X = solve_discrete_lyapunov(np.diag(first), np.ones((3, 3)), np.diag(second)).X
        assert np.allclose(X.toarray(), 1 / (np.outer(second, second) - np.outer(first, first)))


def test_takes_an_operator():
    X = solve_discrete_lyapunov(aslinearoperator(np.diag([0.5, 0.0])), np.eye(2)).X
    assert np.allclose(X.toarray(), np.diag([4 / 3, 1]))


@pytest.mark.parametrize("values", [[1, 1], [1, 0.5], [-1, 0.5], [2, 0.5], [1j, 0.5]])
def test_singular_equations_are_named_in_discrete_terms(values):
    with pytest.raises(SingularEquationError, match="unit circle"):
        solve_discrete_lyapunov(np.diag(values), np.ones((2, 2)))


def test_bad_input_is_named():
    with pytest.raises(InputError, match="mass E is 3 × 3"):
        solve_discrete_lyapunov(np.eye(2), np.eye(2), np.eye(3))
    with pytest.raises(InputError, match="not a pair"):
        solve_discrete_lyapunov(np.eye(2), np.eye(2), (np.eye(2), np.eye(2)))


def test_warning_points_at_the_caller():
    A = sp.diags_array(np.linspace(-0.99, 0.99, 500))
    with pytest.warns(ConvergenceWarning) as caught:
        solve_discrete_lyapunov(A, LowRank(np.ones(500)), method="rational", maxiter=1)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("denominator", "digits"),
    [
        (np.poly([0.999] * 3), 10),
        (np.poly([-0.999] * 3), 10),
        (butter(3, [0.01, 0.02], "band")[1], 8),
        (butter(4, [0.01, 0.02], "band")[1], 3),
        (butter(6, 0.99, "high")[1], 7),
        (butter(8, 0.99)[1], 3),
    ],
)
def test_a_good_solution_is_kept_though_no_residual_is_small(denominator, digits):
    """The variance of an autoregression is a product over its reflection coefficients, here in exact fractions."""
    coefficients, variance = list(map(Fraction, denominator)), Fraction(1)
    while len(coefficients) > 1:
        reflection = coefficients[-1] / coefficients[0]
        variance /= 1 - reflection**2
        coefficients = [a - reflection * b for a, b in zip(coefficients[:-1], coefficients[:0:-1], strict=True)]
    with pytest.warns(ConvergenceWarning, match=r"STAGNATED.*X itself (is good to|may be off by) \d"):
        result = solve_discrete_lyapunov(scipy.linalg.companion(denominator), LowRank(np.eye(len(denominator) - 1, 1)))
    assert abs(result.X[0, 0] / variance - 1) <= min(10**-digits, result.error)
