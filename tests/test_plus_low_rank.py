"""A sparse matrix plus a term of low rank, in the place of a sparse one."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import qlbig
from qlbig import LowRank
from tests.kronecker import random_array


def closed_loop(size=60, is_complex=False):
    """An unstable plant, whose feedback moves the first pole; and the sum, formed."""
    generator = np.random.default_rng(0)
    A = sp.diags_array([0.4, -2.0, 0.6], offsets=[-1, 0, 1], shape=(size, size), format="lil")
    A[0, 0] = 1
    B, K = (np.eye(size, 2) * 2 + 0.03 * random_array(generator, (size, 2), is_complex) for _ in range(2))
    return sp.csr_array(A) - LowRank(B, K), A.toarray() - B @ K.T


def distance(X, exact):
    return np.linalg.norm(X.toarray() - exact) / np.linalg.norm(exact)


def test_arithmetic_keeps_the_two_parts():
    (A, full), other = closed_loop(5, True), LowRank(np.arange(5.0))
    pairs = [(-A, -full), (A.T, full.T), (A.H, full.conj().T), (np.float64(2) * A / 4, full / 2), (A + A, 2 * full)]
    pairs += [(other - A, other.toarray() - full), (sp.eye_array(5) - A, np.eye(5) - full), (A - A.base, full - A.base)]
    pairs += [(other - sp.csc_matrix(np.eye(5)), other.toarray() - np.eye(5))]
    for found, exact in pairs:
        assert sp.issparse(found.base) and np.allclose(found.base + found.update.toarray(), exact)
    assert np.allclose(np.eye(5) - other, np.eye(5) - other.toarray())
    assert np.allclose(A.diagonal(), full.diagonal())
    with pytest.raises(qlbig.InputError, match="cannot add"):
        sp.eye_array(4) - other


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("method", [name for name in qlbig.options.CHOICES["method"] if name != "auto"])
def test_every_method_takes_it(method, is_complex, tmp_path):
    (A, full), D = closed_loop(is_complex=is_complex), -LowRank(np.linspace(0, 1, 60))
    result = qlbig.solve_lyapunov(A, D, method=method)
    exact = scipy.linalg.solve_continuous_lyapunov(full, D.toarray().astype(full.dtype))
    result.save(tmp_path / "X.h5")
    result.save(tmp_path / "X.npz")
    assert distance(qlbig.load(tmp_path / "X.h5").X, exact) < 1e-6


def test_with_units_a_mass_and_another_matrix():
    (A, full), generator = closed_loop(), np.random.default_rng(1)
    units, B = np.exp2(generator.integers(-20, 20, 60)), -np.diag([1.0, 2, 3])
    graded = sp.diags_array(units) @ A.base + sp.diags_array(units) @ A.update
    D = generator.normal(size=(60, 3))
    X = qlbig.solve_sylvester(graded, B, units[:, None] * D, (sp.diags_array(units), None), method="rational").X
    assert distance(X, scipy.linalg.solve_sylvester(full, B, D)) < 1e-6


@pytest.mark.parametrize("method", ["rational", "dense"])
def test_in_discrete_time(method):
    (A, full), D = closed_loop(), LowRank(np.ones(60))
    X = qlbig.solve_discrete_lyapunov(A / 8, D, method=method).X
    assert distance(X, scipy.linalg.solve_discrete_lyapunov(full / 8, D.toarray())) < 1e-6


@pytest.mark.parametrize("method", ["rational", "dense"])
def test_the_update_may_move_the_constraints(method):
    (A, full), finite = closed_loop(), 50
    E, b = sp.diags_array(1.0 * (np.arange(60) < finite)), np.append(np.ones(finite), np.zeros(10))
    X = qlbig.solve_lyapunov(A, -LowRank(b), mass=E, descriptor=True, method=method).X
    states = np.vstack([np.eye(finite), -np.linalg.solve(full[finite:, finite:], full[finite:, :finite])])
    exact = scipy.linalg.solve_continuous_lyapunov(full[:finite] @ states, -np.ones((finite, finite)))
    assert distance(X, states @ exact @ states.T) < 1e-6


def test_the_factors_are_copied_and_checked():
    A, full = closed_loop(5)
    equation = qlbig.Equation(A, A, None, np.eye(5))
    A.update.left[0, 0] = np.nan
    assert np.allclose(equation.A.toarray(), full)
    with pytest.raises(qlbig.InputError, match="A's left factor has NaN"):
        qlbig.Equation(A, A, None, np.eye(5))
