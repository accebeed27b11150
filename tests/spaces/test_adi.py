"""Low-rank ADI as a method of its own."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import qlbig
from bench import field
from bench.trust_draws import draw
from qlbig import Equation, LowRank, Status, gallery, solve
from qlbig.solver import planning
from tests.kronecker import (
    dense,
    distance,
    grid_laplacian,
    kronecker_solve,
    laplacian,
    random_array,
    random_mass,
    random_stable,
    true_residual,
)


class Counting:
    """A `linear_solver` that notes each factorisation and each solve, and may be inexact."""

    def __init__(self, noise=0.0):
        self.prepared, self.solved, self._noise = [], [], noise

    def __call__(self, matrix, mass, shift):
        self.prepared.append(shift)
        factors = splu(sp.csc_array(matrix + shift * (sp.eye_array(matrix.shape[0]) if mass is None else mass)))

        def solve(block):
            self.solved.append(shift)
            return factors.solve(block) * (1 + self._noise)

        return solve


def many_inputs(points, inputs):
    generator, A = np.random.default_rng(0), grid_laplacian(points)
    C, D = (LowRank(generator.standard_normal((points**2, rank))) for rank in (2, inputs))
    return Equation(A, A, C, D)


@pytest.mark.parametrize("with_mass", [False, True])
@pytest.mark.parametrize("lyapunov", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_answer_is_the_kronecker_systems(is_complex, lyapunov, with_mass):
    generator = np.random.default_rng([is_complex, lyapunov, with_mass])
    n, m = 24, 24 if lyapunov else 17
    A, E = -random_stable(generator, n, is_complex), random_mass(generator, n) if with_mass else None
    B, F = (
        (A.conj().T, E)
        if lyapunov
        else (-random_stable(generator, m), random_mass(generator, m) if with_mass else None)
    )
    left = [random_array(generator, (n, rank), is_complex) for rank in (1, 2)]
    C, D = (LowRank(part, None if lyapunov else random_array(generator, (m, part.shape[1]))) for part in left)
    H = generator.standard_normal((m, n)) / n
    result = solve(Equation(A, B, C, D, qlbig.Trace(H), (E, F) if with_mass else None), method="adi")
    assert result.converged and result.method == "adi" and np.iscomplexobj(result.X.left) == is_complex
    assert distance(result.X, kronecker_solve(A, B, D, [(H, C)], E, F)) <= result.error
    assert result.residual == pytest.approx(true_residual(result, A, B, D, [C], E, F), rel=1e-3, abs=1e-13)


def test_a_real_oscillator_takes_complex_shifts_and_stays_real():
    K, solver = laplacian(15), Counting()
    A = sp.block_array([[None, sp.eye_array(15)], [-K, -0.02 * sp.eye_array(15)]], format="csr")
    B = np.eye(30, 1, -15)
    result = qlbig.solve_lyapunov(A, -LowRank(B), method="adi", linear_solver=solver)
    assert result.converged and result.X.dtype == float and any(isinstance(shift, complex) for shift in solver.prepared)
    assert distance(result.X, scipy.linalg.solve_continuous_lyapunov(A.toarray(), -B @ B.T)) <= result.error


def test_a_nonlinear_f_has_the_dense_methods_root():
    equation = replace(gallery.heat(12), f="norm(X)")
    result = solve(equation, method="adi")
    assert result.converged and abs(result.sigma - solve(equation, method="dense").sigma) <= result.sigma_error


def test_factorisations_are_used_in_turn_and_exact_solves_are_not_refined():
    solver, equation = Counting(), gallery.heat(25)
    result = solve(equation, method="adi", linear_solver=solver)
    steps = [shift for shift in solver.solved if shift]
    assert len(solver.prepared) == len(set(solver.prepared)) and len(steps) >= 2 * len(set(steps))
    assert len(steps) == result.history[-1].dimension / (equation.C.rank + equation.D.rank)


def test_a_lightly_damped_structure_takes_adi_at_once_and_fewer_shifts_than_it_has_modes():
    plate = field.vibration(10, damping=0.005)
    D, size = LowRank(plate.D[0]), plate.A.shape[0]
    result = qlbig.solve_lyapunov(plate.A, D, mass=plate.E)
    A, forces = (np.linalg.solve(dense(plate.E), part) for part in (dense(plate.A), D.left))
    assert result.converged and distance(result.X, scipy.linalg.solve_continuous_lyapunov(A, forces @ forces.T)) < 1e-6
    dimensions = [step.dimension for step in result.history]
    assert result.method == "adi" and dimensions == sorted(dimensions) and dimensions[-1] < D.rank * size


def test_a_penalty_does_not_spoil_the_shifts_for_the_other_modes():
    stencil, D = sp.diags_array([-1.4, 2, -0.6], offsets=[-1, 0, 1], shape=(60, 60)), LowRank(np.ones(60))
    penalised = stencil + sp.diags_array(1e30 * (np.arange(60) == 0))
    plain, result = (qlbig.solve_sylvester(A, A, D, method="adi") for A in (stencil, penalised))
    assert result.converged and result.M.rank < 2 * plain.M.rank


def test_inexact_solves_are_refined():
    equation = gallery.heat(15)
    result = solve(equation, method="adi", linear_solver=Counting(noise=1e-6))
    assert result.converged and true_residual(result, equation.A, equation.B, equation.D, [equation.C]) <= 1e-8


def test_a_solver_keeps_the_columns_for_multiples_of_the_data_and_the_factorisations_for_other_data():
    counting, equation = Counting(), gallery.heat(15)
    solver = qlbig.Solver(method="adi", linear_solver=counting)
    first, prepared, solved = solver.solve(equation), len(counting.prepared), len(counting.solved)
    tripled = solver.solve(replace(equation, D=3 * equation.D))
    assert tripled.sigma == pytest.approx(3 * first.sigma) and len(counting.solved) == solved
    other = replace(equation, D=LowRank(np.cos(np.arange(225))))
    assert true_residual(solver.solve(other), other.A, other.B, other.D, [other.C]) <= 1e-8
    assert len(counting.prepared) == prepared


def test_an_indefinite_x_is_compressed_without_loss():
    equation = many_inputs(20, 3)
    result = solve(equation, method="adi", rtol=1e-11)
    assert result.converged and result.X.rank < result.history[-1].dimension
    assert true_residual(result, equation.A, equation.B, equation.D, [equation.C]) <= 1e-11
    orthonormal = result.X.compress()
    np.testing.assert_allclose(orthonormal.left.T @ orthonormal.left, np.eye(orthonormal.rank), atol=1e-12)


def test_auto_takes_adi_for_many_inputs_and_its_probed_residual_is_a_close_bound():
    equation = many_inputs(32, 30)
    result = solve(equation)
    true = true_residual(result, equation.A, equation.B, equation.D, [equation.C])
    assert result.converged and result.method == "adi" and result.X.rank > 256
    assert true <= result.residual <= 1.6 * true


def test_spectra_in_both_half_planes_are_named_as_the_cause():
    A = laplacian(30) + 9 * sp.eye_array(30)
    with pytest.warns(qlbig.ConvergenceWarning, match="one half-plane"):
        result = qlbig.solve_sylvester(A, -laplacian(20), LowRank(np.ones(30), np.ones(20)), method="adi")
    assert result.status is Status.STAGNATED


def test_an_unstable_mode_is_no_convergence_and_auto_goes_on_to_a_projection(monkeypatch):
    monkeypatch.setattr(planning, "better", lambda projection, adi: adi)
    equation = gallery.heat(15)
    A = equation.A - 30 * sp.eye_array(225)
    equation = replace(equation, A=A, B=A)
    with pytest.warns(qlbig.ConvergenceWarning):
        assert solve(equation, method="adi").status is Status.STAGNATED
    result = solve(equation)
    assert result.converged and true_residual(result, A, A, equation.D, [equation.C]) <= 1e-8


def test_limits_and_empty_data():
    equation = gallery.heat(15)
    with pytest.warns(qlbig.ConvergenceWarning, match="max_memory of 1 MB"):
        assert solve(equation, method="adi", max_memory="1MB").status is Status.MEMORY_LIMIT
    with pytest.warns(qlbig.ConvergenceWarning, match="maxiter"):
        short = solve(equation, method="adi", maxiter=2)
    assert short.residual == pytest.approx(true_residual(short, equation.A, equation.B, equation.D, [equation.C]))
    zero = solve(replace(equation, C=None, D=0 * equation.D), method="adi")
    assert zero.converged and not dense(zero.X).any()
    with pytest.raises(qlbig.InputError, match="poles belong"):
        solve(equation, method="adi", poles=[1.0])


@pytest.mark.parametrize("seed", [3100, 3409, 4191, 706360])
def test_the_stated_errors_cover_weak_oscillations_and_changes_that_cancel(seed):
    drawn = draw(seed)
    result = solve(drawn.equation, method="adi")
    sigma, X, doubt = drawn.answer(result.sigma)
    assert result.status is Status.CONVERGED
    assert np.abs(result.sigma - sigma).max() <= result.sigma_error + doubt
    assert distance(result.X, X) <= result.error


@pytest.mark.parametrize("seed", [2002156, 2009856, 2012851, 2015107, 4007866])
def test_columns_that_cancel_on_a_slow_mode_stagnate_with_an_error_that_covers_them(seed):
    drawn = draw(seed)
    with pytest.warns(qlbig.ConvergenceWarning, match="STAGNATED"):
        result = solve(drawn.equation, method="adi")
    assert result.residual <= 1e-8
    assert distance(result.X, drawn.answer(result.sigma)[1]) <= result.error < 1


@pytest.mark.parametrize("seed", [2008549, 4001875])
def test_the_errors_cover_the_rounding_that_refinement_cannot_see(seed):
    drawn = draw(seed)
    result = solve(drawn.equation, method="adi")
    sigma, X, doubt = drawn.answer(result.sigma)
    assert result.converged and distance(result.X, X) <= result.error
    assert np.abs(result.sigma - sigma).max() <= result.sigma_error + doubt
