"""The solving functions, their options, and what `Solver` reuses."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import qlbig
from qlbig import Equation, InputError, LowRank, Status
from tests.kronecker import dense, distance, grid_laplacian, random_array, random_mass, random_stable, true_residual

pytestmark = pytest.mark.usefixtures("two_threads")

HEAT = qlbig.gallery.heat(24)


def residual_of(result, equation):
    return true_residual(result, equation.A, equation.B, equation.D, [equation.C], equation.E, equation.F)


class CountingSolver:
    def __init__(self, known=None):
        self.shifts, self.columns, self.known = [], 0, known

    def __call__(self, matrix, mass, shift):
        self.shifts.append(shift)
        matrix = sp.csc_array(matrix if self.known is None else self.known(matrix))
        factors = splu(sp.csc_array(matrix + shift * (sp.eye_array(matrix.shape[0]) if mass is None else mass)))

        def solve(block):
            self.columns += block.shape[1]
            return factors.solve(block)

        return solve


@pytest.mark.parametrize("method", ["dense", "rational", "extended"])
def test_signs_are_scipys(method):
    generator = np.random.default_rng(0)
    A, B = -random_stable(generator, 40, is_complex=True), -random_stable(generator, 30)
    left, right = random_array(generator, (40, 2), True), random_array(generator, (30, 2))
    result = qlbig.solve_sylvester(A, B, LowRank(left, right), method=method)
    assert distance(result.X, scipy.linalg.solve_sylvester(dense(A), dense(B) + 0j, left @ right.T)) < 1e-7
    result = qlbig.solve_lyapunov(A, LowRank(left), method=method)
    assert distance(result.X, scipy.linalg.solve_continuous_lyapunov(dense(A), left @ left.conj().T)) < 1e-7
    assert np.array_equal(result.X.right, result.X.left.conj())


def test_one_mass_matrix_stands_for_itself_and_its_adjoint():
    generator = np.random.default_rng(1)
    A, D = random_stable(generator, 50), LowRank(random_array(generator, 50))
    E = random_mass(generator, 50) + 0.1j * sp.eye_array(50, k=1)
    result = qlbig.solve_lyapunov(A, D, mass=E, method="rational")
    assert true_residual(result, A, A.T, D, E=E, F=E.conj().T) <= 1e-8


def test_auto_picks_the_path():
    assert qlbig.solve(qlbig.gallery.heat(10)).method == "dense"
    assert qlbig.solve(HEAT).method == "rational"


def test_history_and_callback():
    seen = []
    result = qlbig.solve(HEAT, callback=seen.append)
    assert seen == result.history
    assert (seen[-1].residual, seen[-1].sigma) == (result.residual, result.sigma)
    for field in ("dimension", "seconds"):
        values = [getattr(step, field) for step in seen]
        assert values == sorted(values)
    assert seen[0].residual > 0.1 > 1e-8 > seen[-2].residual


def test_stopping_short_returns_the_best_so_far():
    with pytest.warns(qlbig.ConvergenceWarning, match="maxiter = 4"):
        result = qlbig.solve(HEAT, maxiter=4)
    assert (result.status, result.converged) == (Status.MAX_ITERATIONS, False)
    assert 1e-8 < result.residual < 0.1
    assert result.residual == pytest.approx(residual_of(result, HEAT))


@pytest.mark.parametrize("linear_solver", ["superlu", "amg"])
def test_same_input_gives_the_same_bits(linear_solver):
    equation = qlbig.gallery.convection(60)
    first, second = (qlbig.solve(equation, linear_solver=linear_solver) for _ in range(2))
    assert first.sigma == second.sigma
    assert np.array_equal(first.X.left, second.X.left)


def test_callers_poles_are_factorised_once_each():
    solver = CountingSolver()
    result = qlbig.solve(HEAT, poles=[30, 300 + 100j, 3000], linear_solver=solver)
    assert solver.shifts == [30, 300 + 100j, 3000]
    assert residual_of(result, HEAT) <= 1e-8
    assert result.X.dtype == float


def test_pole_on_an_eigenvalue_is_moved():
    A = sp.diags_array(np.arange(1.0, 41))
    result = qlbig.solve_lyapunov(A, LowRank(np.ones(40)), poles=[-3, 5])
    assert distance(result.X, 1 / np.add.outer(A.diagonal(), A.diagonal())) < 1e-7


@pytest.mark.parametrize("method", ["auto", "extended"])
def test_linear_operators_with_the_callers_solver(method):
    equation = qlbig.gallery.convection(25)
    solver = CountingSolver(lambda operator: operator @ np.eye(operator.shape[0]))
    wrapped = replace(equation, A=aslinearoperator(equation.A), B=aslinearoperator(equation.B))
    assert residual_of(qlbig.solve(wrapped, linear_solver=solver, method=method), equation) <= 1e-8


def test_symmetric_operator_needs_no_adjoint():
    operator = LinearOperator(HEAT.A.shape, matvec=HEAT.A.dot, dtype=float)
    result = qlbig.solve(replace(HEAT, A=operator, B=operator), linear_solver=CountingSolver(lambda _: HEAT.A))
    assert residual_of(result, HEAT) <= 1e-8


def test_operator_without_a_solver_is_refused():
    with pytest.raises(InputError, match=r"LinearOperator.*linear_solver"):
        qlbig.solve(replace(HEAT, A=aslinearoperator(HEAT.A)))


def test_a_wrong_solver_cannot_give_a_wrong_answer():
    with pytest.warns(qlbig.ConvergenceWarning):
        result = qlbig.solve(HEAT, method="rational", linear_solver=lambda matrix, mass, shift: np.zeros_like)
    assert result.residual == pytest.approx(residual_of(result, HEAT))


def test_solver_keeps_bases_and_factorisations():
    counting = CountingSolver()
    solver = qlbig.Solver(linear_solver=counting)
    first = solver.solve(HEAT)
    before, shifts, columns = dense(first.M), len(counting.shifts), counting.columns
    for C in (0.5 * HEAT.C, -2 * HEAT.C, LowRank(0.3 * HEAT.C.left)):
        equation = replace(HEAT, C=C)
        result = solver.solve(equation)
        assert result.residual == pytest.approx(residual_of(result, equation), rel=1e-3)
        assert result.converged
    assert counting.columns <= columns + 6  # a single further step at most

    other = Equation(HEAT.A.copy(), HEAT.A.copy(), HEAT.C, LowRank(np.cos(np.arange(24**2))))
    assert residual_of(solver.solve(other), other) <= 1e-8
    assert len(counting.shifts) == len(set(counting.shifts)) >= shifts
    assert np.array_equal(dense(first.M), before)


@pytest.mark.parametrize("points", [8, 24])
def test_solver_notices_other_matrices(points):
    solver, equation = qlbig.Solver(), qlbig.gallery.heat(points)
    doubled = 2 * equation.A
    for changes in ({}, {"A": doubled}, {"A": doubled, "B": doubled}, {"mass": 3 * sp.eye_array(points**2)}, {}):
        variant = replace(equation, **changes)
        assert residual_of(solver.solve(variant), variant) <= 1e-8


@pytest.mark.parametrize("method", ["dense", "rational"])
def test_solver_notices_an_operator_that_has_changed(method):
    matrix, D = grid_laplacian(8), LowRank(np.arange(64.0))
    operator = LinearOperator(matrix.shape, matrix.dot, matrix.dot, dtype=float)
    solver = qlbig.Solver(method=method, linear_solver=CountingSolver(lambda _: matrix))
    equation = Equation(operator, operator, None, D)
    for _ in range(2):
        assert true_residual(solver.solve(equation), matrix, matrix, D) <= 1e-8
        matrix.data *= 2


def test_tall_x_with_a_tiny_right_side():
    A, B = grid_laplacian(40), np.array([[3.0, 1], [-1, 3]])
    D = random_array(np.random.default_rng(0), (1600, 2))
    assert true_residual(qlbig.solve_sylvester(A, B, D), A, B, D) <= 1e-8


def test_spectra_on_opposite_sides_of_the_axis():
    A, B = grid_laplacian(30), -sp.diags_array(np.linspace(1, 10, 500))
    D = LowRank(np.ones(900), np.ones(500))
    result = qlbig.solve_sylvester(A, B, D, method="rational")
    assert true_residual(result, A, B, D) <= 1e-8
    assert result.history[-1].dimension < 40


def test_oscillatory_spectrum_gets_complex_poles_and_stays_real():
    frequencies = np.linspace(1, 100, 600)
    A = sp.block_diag([[[0.2 * w, w], [-w, 0.2 * w]] for w in frequencies], format="csr")
    solver, D = CountingSolver(), LowRank(np.ones(1200))
    result = qlbig.solve_lyapunov(A, D, linear_solver=solver)
    assert any(isinstance(shift, complex) for shift in solver.shifts)
    assert result.X.dtype == float
    assert true_residual(result, A, A.T, D) <= 1e-8
