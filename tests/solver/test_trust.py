"""Equations on which a small residual, odd units or a wide spectrum could mislead the verdict."""

import functools

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse as sp

import qlbig
from bench.trust import verdict
from qlbig import Equation, LowRank, SingularEquationError, Status
from tests.kronecker import dense, distance, grid_laplacian, laplacian, true_residual

METHODS = ["dense", "rational", "extended"]
every_method = pytest.mark.parametrize("method", METHODS)


def assert_right(result, X):
    assert result.status is Status.CONVERGED
    assert distance(result.X, X) <= result.error <= 1e-4


@pytest.mark.parametrize("options", [*({"method": name} for name in METHODS), {"linear_solver": "amg"}], ids=str)
def test_a_small_residual_does_not_hide_a_slow_mode(options):
    rates, v = np.append(1e-10, np.linspace(1, 2, 999)), np.append(1e-5, np.full(999, 1000**-0.5))
    A, M = sp.diags_array(rates), np.outer(v, v) / np.add.outer(rates, rates)
    result = qlbig.solve(Equation(A, A, LowRank(v), LowRank(v)), **options)
    sigma = np.trace(M) / (1 + np.trace(M))
    assert sigma == pytest.approx(0.458363, abs=1e-6)
    assert abs(result.sigma - sigma) <= result.sigma_error <= 1e-4
    assert_right(result, (1 - sigma) * M)
    assert_right(qlbig.solve_lyapunov(A, LowRank(v), **options), M)


@pytest.mark.parametrize("linear_solver", ["auto", "amg", "jacobi"])
def test_a_weakly_linked_island_is_seen_through_inexact_solves(linear_solver):
    A = sp.block_diag([grid_laplacian(20) / 441, laplacian(60, neumann=True) + 1e-9 * sp.eye_array(60)], format="csr")
    b = np.append(np.ones(400), np.full(60, 3e-4))
    values, vectors = np.linalg.eigh(A.toarray())
    X = vectors @ (np.outer(vectors.T @ b, vectors.T @ b) / np.add.outer(values, values)) @ vectors.T
    assert_right(qlbig.solve_lyapunov(A, LowRank(b), linear_solver=linear_solver), X)


def test_a_result_whose_error_is_unknown_is_not_converged():
    """The caller's one pole cannot reach the slow mode, and no other solve is on offer."""
    rates, v = np.append(1e-16, np.linspace(1, 2, 499)), np.append(1e-8, np.full(499, 0.05))
    A = sp.diags_array(rates)

    def solver(matrix, mass, shift):
        return lambda block: block / (rates + shift)[:, None]

    with pytest.warns(qlbig.ConvergenceWarning, match="the residual holds, but X's error may be"):
        result = qlbig.solve_lyapunov(A, LowRank(v), method="rational", poles=[1.5], linear_solver=solver)
    assert result.residual <= 1e-8 < 1e-4 < result.error
    assert f"{result.error:.1e}" in repr(result)


@every_method
def test_the_small_states_of_a_companion_form_are_kept(method):
    powers = np.array([1, 20, 180, 840, 1680]) * 1e-3 ** np.arange(4, -1, -1)
    A, b, c, _ = scipy.signal.tf2ss(powers * [1, -1, 1, -1, 1], powers)
    result = qlbig.solve_lyapunov(A, -b @ b.T, method=method)
    assert result.converged
    assert (c @ (result.X @ c.T)).item() == pytest.approx(40_000, rel=1e-7)


@functools.cache
def oscillators(coupling, n=480):
    """A, three vectors b, c and d, and the Gramians of b and d."""
    turn = sp.diags_array(np.linspace(1, 20, n - 1) * np.where(np.arange(n - 1) % 2, coupling, 1), offsets=1)
    A = sp.csr_array(turn - turn.T - sp.diags_array(np.linspace(1, 8, n)))
    b, c, d = np.random.default_rng(0).standard_normal((3, n))
    M, N = (scipy.linalg.solve_continuous_lyapunov(A.toarray(), -np.outer(v, v)) for v in (b, d))
    return A, b, c, d, M, N


@every_method
@pytest.mark.parametrize(("coupling", "with_mass"), [(0, False), (0.3, False), (0.3, True)])
def test_every_state_in_a_unit_of_its_own(coupling, with_mass, method):
    generator, n, (A, b, c, d, M, N) = np.random.default_rng(1), 480, oscillators(coupling)
    weight = -0.5 / (c @ N @ c)
    sigma = c @ M @ c / 1.5
    rows, states = 10 ** generator.uniform(-4, 4, (2, n))
    rows = rows if with_mass else 1 / states
    E = sp.eye_array(n) + 0.2 * laplacian(n) if with_mass else sp.eye_array(n)
    before, after = sp.diags_array(rows) @ E, sp.diags_array(states)
    A, C, D = before @ A @ after, weight * LowRank(before @ d), -LowRank(before @ b)
    mass = before @ after if with_mass else None
    result = qlbig.solve(Equation(A, A.T, C, D, qlbig.Bilinear(states * c, states * c), mass), method=method)
    assert abs(result.sigma - sigma) <= min(result.sigma_error, 1e-6 * abs(sigma))
    assert result.sigma_error <= 1e-4 * max(abs(sigma), result.M.norm() / result.N.norm())
    assert_right(result, (M + sigma * weight * N) / np.outer(states, states))
    residual = true_residual(result, A, A.T, D, [C], mass, None if mass is None else mass.T)
    assert result.residual == pytest.approx(residual, rel=0.01, abs=1e-13)


@every_method
def test_a_large_coupling_is_no_singularity(method):
    """No X in double precision has a small residual here: X₀₀ has a last digit of 0.125, and D is 1."""
    with pytest.warns(qlbig.ConvergenceWarning, match="rounding.*X itself"):
        result = qlbig.solve_lyapunov([[-1, 1e8], [0, -2]], -LowRank([0, 1]), method=method)
    assert dense(result.X) == pytest.approx(np.array([[1e16 / 12, 1e8 / 12], [1e8 / 12, 1 / 4]]), rel=1e-12)


@every_method
def test_twelve_decades_of_eigenvalues(method):
    rates = np.logspace(-12, 0, 600)
    result = qlbig.solve_lyapunov(-sp.diags_array(rates), -LowRank(np.ones(600)), method=method)
    assert_right(result, 1 / np.add.outer(rates, rates))


@every_method
@pytest.mark.parametrize("penalty", [1e10, 1e18, 1e30])
def test_a_penalty_acts_like_eliminated_rows(penalty, method):
    stencil, b = grid_laplacian(21) / 22**2, np.ones(441)
    result = qlbig.solve_lyapunov(stencil + sp.diags_array(penalty * (np.arange(441) < 21)), LowRank(b), method=method)
    X = scipy.linalg.solve_continuous_lyapunov(stencil[21:, 21:].toarray(), np.ones((420, 420)))
    assert result.converged
    assert distance(result.X, np.pad(X, (21, 0))) < 1e-6


@every_method
def test_a_penalty_does_not_hide_that_a_matrix_is_not_symmetric(method):
    stencil, b = laplacian(60) + 0.4 * (sp.eye_array(60, k=1) - sp.eye_array(60, k=-1)), np.ones(60)
    A = stencil + sp.diags_array(1e30 * (np.arange(60) == 0))
    X = scipy.linalg.solve_sylvester(dense(stencil)[1:, 1:], dense(stencil)[1:, 1:], np.ones((59, 59)))
    assert distance(qlbig.solve_sylvester(A, A, LowRank(b), method=method).X, np.pad(X, (1, 0))) < 1e-6


@every_method
def test_a_small_column_does_not_make_the_mass_singular(method):
    E, A = [[4, 1e-15], [1, 4e-15]], [[-3, 1e-15], [1, -3e-15]]
    result = qlbig.solve_lyapunov(A, -LowRank([1, 0]), mass=E, method=method)
    assert result.converged
    assert dense(result.X)[0, 0] == pytest.approx(0.0421474, rel=1e-6)


@every_method
def test_rows_and_states_over_sixteen_decades(method):
    index, T = np.arange(450), -laplacian(450) - sp.eye_array(450)
    u, w = 10 ** (8 * np.sin(index)), 10 ** (8 * np.cos(3 * index))
    A, E = sp.diags_array(w) @ T @ sp.diags_array(1 / u), sp.diags_array(w / u)
    Y = scipy.linalg.solve_continuous_lyapunov(T.toarray(), -np.ones((450, 450)))
    result = qlbig.solve_lyapunov(A, -LowRank(w), mass=E, method=method)
    assert_right(result, Y * np.outer(u, u))
    assert distance(dense(result.X) / np.outer(u, u), Y) < 1e-6


@pytest.mark.parametrize(("n", "method"), [(170, "auto"), (171, "auto"), (400, "dense"), (401, "extended")])
@pytest.mark.parametrize("kind", ["diagonal", "neumann"])
def test_a_singular_equation_gets_one_verdict(kind, n, method):
    A = -sp.diags_array(np.arange(n) * 1.0) if kind == "diagonal" else -laplacian(n, neumann=True)
    mode = np.eye(n)[0] if kind == "diagonal" else np.ones(n) / np.sqrt(n)
    b = np.cos(np.arange(n) / 7)
    b -= mode * (mode @ b)
    result = qlbig.solve_lyapunov(A, -LowRank(b), method=method)
    assert (result.status, result.converged) == (Status.NON_UNIQUE, True)
    assert true_residual(result, A, A, -LowRank(b)) <= 1e-8
    with pytest.raises(SingularEquationError, match="eigenvalue 0 "):
        qlbig.solve_lyapunov(A, -LowRank(b + 1e-3 * mode), method=method)


@pytest.mark.parametrize("A", [np.zeros((1, 1)), np.zeros((3, 3)), np.eye(3, k=1)], ids=["1", "3", "nilpotent"])
@pytest.mark.parametrize("with_mass", [False, True])
def test_a_matrix_without_any_nonzero_eigenvalue_is_singular(A, with_mass):
    with pytest.raises(SingularEquationError, match="eigenvalue 0 "):
        qlbig.solve_lyapunov(A, np.eye(len(A)), mass=2 * np.eye(len(A)) if with_mass else None)


@pytest.mark.parametrize("maxiter", [1, 2, 3, 5])
def test_a_run_that_stops_short_is_no_worse_than_zero(maxiter, shared):
    A, B = (qlbig.read_matrix(shared / "benchmarks/slicot/iss.mat", name) for name in "AB")
    with pytest.warns(qlbig.ConvergenceWarning, match="maxiter"):
        result = qlbig.solve_lyapunov(A, -LowRank(B), method="rational", maxiter=maxiter)
    assert result.residual == pytest.approx(true_residual(result, A, A.T, -LowRank(B)))
    assert result.residual <= 1


@pytest.mark.parametrize("method", ["auto", "rational"])
@pytest.mark.parametrize("n", [300, 6000])
def test_one_singular_mass_is_no_obstacle_but_two_are(n, method):
    A, E, B = laplacian(n) + sp.eye_array(n), sp.diags_array(1.0 * (np.arange(n) % 10 > 0)), laplacian(7)
    D = LowRank(np.ones(n), np.arange(7.0))
    result = qlbig.solve_sylvester(A, B, D, mass=(E, None), method=method)
    system = sp.csc_array(sp.kron(A, sp.eye_array(7)) + sp.kron(E, B.T))
    assert_right(result, sp.linalg.spsolve(system, dense(D).ravel()).reshape(n, 7))
    with pytest.raises(qlbig.InputError, match=r"E is singular.*descriptor=True"):
        qlbig.solve_lyapunov(A, LowRank(np.ones(n)), mass=E, method=method)


def test_seeded_random_equations():
    verdicts = [verdict(seed) for seed in range(60)]
    assert [text for name, text in verdicts if name != "right"] == []


@pytest.mark.parametrize(
    "seed", [1469, 1612, 4261, 2562], ids=["steep f", "rounded units", "a moved slow mode", "beyond single precision"]
)
def test_hard_draws(seed):
    assert verdict(seed)[0] == "right"


@pytest.mark.parametrize("seed", [902288, 907246], ids=["with a mass", "without"])
def test_rounding_is_seen_on_a_slow_mode_that_the_solution_hardly_has(seed):
    assert verdict(seed)[0] == "right"


def test_a_singular_side_beside_a_definite_one_is_not_factorised():
    A, B = grid_laplacian(30, neumann=True), laplacian(20) + 10 * sp.eye_array(20)
    D = LowRank(np.arange(900.0), np.ones(20))
    result = qlbig.solve_sylvester(A, B, D, linear_solver="amg")
    assert result.linear_solver == "amg"
    assert_right(result, scipy.linalg.solve_sylvester(dense(A), dense(B), dense(D)))
