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
    """The Gramian is a Cauchy matrix, whose pivots are known."""
    rates = np.arange(1.0, 61)
    shares = np.triu(np.abs(rates[:, None] - rates) / (rates[:, None] + rates), 1) + np.tri(60)
    pivots = shares.prod(axis=1) / np.sqrt(2 * rates)
    assert pivots.min() < 1e-16
    assert lyapunov_factor(-np.diag(rates), np.ones((60, 1))).diagonal() == pytest.approx(pivots, rel=1e-10, abs=0)
