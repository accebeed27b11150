import numpy as np
import pytest
import scipy.linalg

from qlbig.matrices.hammarling import lyapunov_factor
from tests.kronecker import random_array


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("size", [1, 7, 150])
def test_agrees_with_scipy_where_some_states_are_not_reached(size, is_complex):
    generator = np.random.default_rng(size)
    T = np.triu(random_array(generator, (size, size), is_complex)) / size**0.5 - 4 * np.eye(size)
    B = random_array(generator, (size, 2), is_complex) * (np.arange(size) <= size // 2 + 1)[:, None]
    U, P = lyapunov_factor(T, B), scipy.linalg.solve_continuous_lyapunov(T, -B @ B.conj().T)
    assert not np.tril(U, -1).any()
    assert np.linalg.norm(U @ U.conj().T - P) < 1e-13 * np.linalg.norm(P)


def test_the_factor_has_digits_that_the_gramian_has_not():
    """The Gramian is a Cauchy matrix, whose Cholesky factor is known. Its root would stop at 1e-8."""
    rates = np.arange(1.0, 61)
    sums = rates[:, None] + rates
    shares = np.cumprod((rates[:, None] - rates) / sums, axis=1)
    exact = np.sqrt(2 * rates) / sums * np.column_stack([np.ones(60), shares[:, :-1]])
    assert np.allclose(exact @ exact.T, 1 / sums)
    found = scipy.linalg.svdvals(lyapunov_factor(-np.diag(rates), np.ones((60, 1))))
    assert found == pytest.approx(scipy.linalg.svdvals(exact), rel=0, abs=1e-14)
