"""Nonnormal pencils, mass matrices and odd units. The residuals are computed here, from products with X."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import qlbig
from bench.trust import verdict
from qlbig import Status
from tests.implicit.problems import tridiagonal
from tests.kronecker import dense, distance


def probed_residual(A, X):
    """Of A X + X Aᵀ = I."""
    block = np.random.default_rng(5).standard_normal((A.shape[0], 2))
    return distance(A @ (X @ block) + X @ (A.T @ block), block)


def vibration(n, stiffness, mass):
    """The eigenvalues are those of stiffness = mass = 1, times the root of the two's ratio."""
    K, identity = tridiagonal(n, -1, 3, -1), sp.eye_array(n)
    A = sp.block_array([[None, -identity], [stiffness * K, 0.3 * np.sqrt(stiffness * mass) * (identity + K)]])
    return A, sp.block_diag([identity, mass * identity])


@pytest.mark.parametrize(
    ("n", "bands"),
    [(5000, (-1.5, 2.05, -0.5)), (1000, (-1.5, 2.01, -0.5)), (300, (-1.5, 2, -0.5)), (1000, (-3, 2.1, 1))],
)
def test_convection(n, bands):
    A = tridiagonal(n, *bands)
    result = qlbig.solve_lyapunov(A, sp.eye_array(n), method="implicit")
    assert result.converged
    assert probed_residual(A, result.X) <= result.residual <= 1e-8


def test_too_few_steps_for_convection_are_not_called_rounding():
    A = tridiagonal(5000, -1.5, 2.05, -0.5)
    with pytest.warns(qlbig.ConvergenceWarning, match="20 steps of ADI leave too much, and maxiter is 20"):
        result = qlbig.solve_lyapunov(A, sp.eye_array(5000), maxiter=20)
    assert result.status is Status.MAX_ITERATIONS
    assert probed_residual(A, result.X) <= result.residual < 1e-4


@pytest.mark.parametrize("mass", [1, 1000])
def test_the_mass_is_balanced_once(mass):
    A, E = vibration(2100, mass, mass)
    result = qlbig.solve_lyapunov(A, sp.eye_array(4200), mass=E)
    block = np.random.default_rng(5).standard_normal((4200, 2))
    assert (result.method, result.status) == ("implicit", Status.CONVERGED)
    assert distance(A @ (result.X @ (E @ block)) + E @ (result.X @ (A.T @ block)), block) <= 1e-8


@pytest.mark.parametrize(("stiffness", "mass"), [(1e9, 1), (1e9, 1e3), (1e9, 1e9), (1e-9, 1e-9)])
def test_the_units_of_stiffness_and_mass_do_not_matter(stiffness, mass):
    """With positions and velocities in their natural units, every case is the same equation."""
    n, speed = 40, np.sqrt(stiffness / mass)
    plain = scipy.linalg.solve_continuous_lyapunov(dense(vibration(n, 1, 1)[0]), np.eye(2 * n))
    states, rows = np.repeat([1, speed], n), np.repeat([1, speed * mass], n)
    A, E = vibration(n, stiffness, mass)
    result = qlbig.solve_lyapunov(A, sp.diags_array(speed * rows**2), mass=E, method="implicit")
    assert result.converged
    assert result.X.steps < 50
    assert distance(result.X.toarray() / np.outer(states, states), plain) < 1e-7


def test_a_residual_that_no_x_in_doubles_has_still_leaves_a_right_x():
    """With D = I, terms of 1e9 must cancel."""
    n, speed = 40, np.sqrt(1e9)
    states = np.repeat([1, speed], n)
    plain = scipy.linalg.solve_continuous_lyapunov(dense(vibration(n, 1, 1)[0]), np.diag(states**-2) / speed)
    with pytest.warns(qlbig.ConvergenceWarning, match="rounding.*X itself is good to"):
        result = qlbig.solve_lyapunov(vibration(n, 1e9, 1)[0], sp.eye_array(2 * n), method="implicit")
    assert distance(result.X.toarray() / np.outer(states, states), plain) < 1e-12


def test_ritz_values_across_the_axis_are_no_eigenvalues():
    values = np.geomspace(1, 3, 90)
    A = sp.diags_array([values, 9 * values[1:] * (np.arange(1, 90) % 3 > 0)], offsets=[0, 1])
    result = qlbig.solve_lyapunov(A, sp.eye_array(90), method="implicit")
    assert result.converged
    assert distance(result.X.toarray(), scipy.linalg.solve_continuous_lyapunov(dense(A), np.eye(90))) <= result.error


@pytest.mark.parametrize("seed", [1, 11, 55, 60, 178, 214, 700009, 700069])
def test_draws_that_once_failed(seed):
    """1, 178, 214 and 700069 have a weight H whose entries span 24 decades. In 11 and 700009 all error is rounding."""
    outcome, particulars = verdict(seed, "full_rank")
    assert outcome == "right", particulars
