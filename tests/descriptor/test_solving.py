import functools
import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
from numpy.linalg import norm

import qlbig
from bench.descriptor import TRACES, public_gramian
from qlbig import Equation, LowRank, Status, gallery
from tests.descriptor.pencils import Weierstrass, circuit, normal, weierstrass
from tests.kronecker import dense, distance


def known_inverse(left, right, source):
    """X with A X F + E X B = P_l source P_lᵀ, where `right` is the form of (Bᵀ, Fᵀ)."""
    finite = left.into @ dense(source) @ right.into.T
    return left.back @ scipy.linalg.solve_sylvester(left.J + 0j, right.J.T + 0j, finite) @ right.back.T


@functools.cache
def stokes_answer(points):
    """X and σ from M and N on the divergence-free velocities, with the pressures that keep them so."""
    equation = gallery.stokes(points)
    A, count = equation.A.toarray(), int(equation.E.sum())
    K, G = A[:count, :count], A[:count, count:]
    free = scipy.linalg.null_space(G.T)
    lift = np.vstack([free, -np.linalg.lstsq(G, K @ free)[0]])
    forces = (free.T @ data.left[:count] for data in (equation.D, equation.C))
    M, N = (lift @ scipy.linalg.solve_continuous_lyapunov(free.T @ K @ free, b @ b.T) @ lift.T for b in forces)
    sigma = np.trace(equation.E @ M) / (1 + np.trace(equation.E @ N))
    return M - sigma * N, sigma


@pytest.mark.parametrize("method", ["dense", "rational", "adi"])
@pytest.mark.parametrize("lyapunov", [True, False], ids=["Lyapunov", "Sylvester"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("index", range(4))
def test_weierstrass_forms_match_their_known_answers(index, dtype, lyapunov, method):
    rng = np.random.default_rng([index, dtype is complex, lyapunov])
    left = weierstrass(rng, 24, index, dtype)
    mirror = Weierstrass(left.W.conj(), left.J.conj(), left.N, left.T.conj())
    right = mirror if lyapunov else weierstrass(rng, 24, (index + 2) % 4, dtype)
    C, D = (LowRank(normal(rng, (24, 2), dtype), None if lyapunov else normal(rng, (24, 2), dtype)) for _ in "CD")
    M, N = known_inverse(left, right, D), -known_inverse(left, right, C)
    C, N = C / (9 * norm(M) * norm(N)), N / (9 * norm(M) * norm(N))
    square = scipy.optimize.fixed_point(lambda sigma: norm(M + sigma * N) ** 2, 0.0, xtol=1e-13)
    for f, sigma in ("trace(X)", np.trace(M) / (1 - np.trace(N))), (qlbig.FrobeniusSquared(), square):
        equation = Equation(left.A, right.A.T, C, D, f, (left.E, right.E.T))
        with warnings.catch_warnings(action="ignore", category=qlbig.MultipleSolutionsWarning):
            result = qlbig.solve(equation, descriptor=True, method=method, sigma0=0)
        assert result.converged and result.descriptor
        assert distance(result.X, M + sigma * N) <= min(3 * result.error + 1e-12, 1e-6)
        assert abs(result.sigma - sigma) <= 3 * result.sigma_error + 1e-12 * abs(sigma)


@pytest.mark.parametrize("method", ["dense", "rational", "extended", "adi"])
@pytest.mark.parametrize("shuffled", [False, True])
def test_stokes_flow_has_its_pressures(method, shuffled):
    equation = gallery.stokes(10)
    X, sigma = stokes_answer(10)
    if shuffled:
        rng = np.random.default_rng(0)
        rows, states = (sp.eye_array(len(X), format="csr")[rng.permutation(len(X))] for _ in range(2))
        rows = rows * rng.choice([-1, 1], len(X))
        A, E = (rows @ matrix @ states.T for matrix in (equation.A, equation.E))
        C, D, H = LowRank(rows @ equation.C.left), LowRank(rows @ equation.D.left), states @ equation.E @ states.T
        equation, X = Equation(A, A.T, C, D, equation.f, E, {"H": H}), states @ X @ states.T
    result = qlbig.solve(equation, descriptor=True, method=method)
    assert result.method == method and result.sigma == pytest.approx(sigma, rel=1e-7)
    assert distance(result.X, X) < 1e-6
    # The data are forces, and projecting them takes their gradients away.
    A, E = dense(equation.A), dense(equation.E)
    gradients = scipy.linalg.orth(A[:, ~E.any(axis=0)])
    projector = np.eye(len(A)) - gradients @ gradients.T
    D, C = (projector @ dense(data) @ projector for data in (equation.D, equation.C))
    R = A @ dense(result.X) @ E.T + E @ dense(result.X) @ A.T + result.sigma * C - D
    assert norm(R) / max(norm(D), norm(result.sigma * C)) == pytest.approx(result.residual, rel=0.01)
    assert distance(qlbig.residual(equation, result.X, descriptor=True), R) < 0.01


def test_data_of_full_rank_and_several_terms():
    rng = np.random.default_rng(1)
    left, right = weierstrass(rng, 15, 2), weierstrass(rng, 9, 3)
    D, *C = normal(rng, (3, 15, 9))
    H = normal(rng, (2, 9, 15))
    M, *N = (known_inverse(left, right, source).real for source in (D, -C[0], -C[1]))
    sigma = np.linalg.solve(np.eye(2) - np.einsum("iab,jba->ij", H, N), np.einsum("iab,ba->i", H, M))
    equation = Equation(left.A, right.A.T, C, D, [qlbig.Trace(each) for each in H], (left.E, right.E.T))
    assert distance(qlbig.solve(equation, descriptor=True).X, M + np.tensordot(sigma, N, 1)) < 1e-7


@pytest.mark.parametrize("method", ["dense", "rational", "adi"])
def test_a_circuit_has_the_gramian_of_its_finite_modes(method):
    A, E, inputs = circuit(np.random.default_rng(0), 150)
    # In nanoseconds the finite eigenvalues are below 1e4, and rounding leaves the infinite ones above 1e6.
    values, W, V = scipy.linalg.eig(A.toarray(), 1e9 * E.toarray(), left=True)
    W, V = (vectors[:, np.abs(values) < 1e5] for vectors in (W, V))
    J, b = (np.linalg.solve(W.conj().T @ E @ V, W.conj().T @ block) for block in (A @ V, inputs))
    X = V @ scipy.linalg.solve_continuous_lyapunov(J, b @ b.conj().T) @ V.conj().T
    assert distance(qlbig.solve_lyapunov(A, LowRank(inputs), mass=E, descriptor=True, method=method).X, X) < 1e-6


def test_an_invertible_mass_gives_the_same_bits():
    equation = gallery.finite_element(35)
    plain, projected = (qlbig.solve(equation, descriptor=flag) for flag in (False, True))
    assert plain.sigma == projected.sigma and np.array_equal(plain.X.left, projected.X.left)


@pytest.mark.parametrize("method", ["dense", "rational", "adi"])
@pytest.mark.parametrize("masses", [[0.0, 0, 0], [1.0, 1, 0]], ids=["no finite eigenvalue", "data beside them"])
def test_data_without_a_finite_part_gives_zero(masses, method):
    result = qlbig.solve_lyapunov(np.eye(3), np.diag([0.0, 0, 1]), mass=np.diag(masses), descriptor=True, method=method)
    assert result.converged and result.X.norm() == 0


def test_the_error_estimate_sees_a_part_that_the_residual_does_not():
    equation = gallery.stokes(6)
    X = stokes_answer(6)[0]
    error = np.zeros_like(X)
    error[-1, -1] = 1e-3 * norm(X)  # between two pressures
    assert qlbig.residual(equation, X + error, descriptor=True).norm() < 1e-10
    error += 1e-3 * X
    assert distance(qlbig.error_estimate(equation, X + error, descriptor=True), error) < 1e-4


def test_an_x_outside_the_projectors_range_is_not_converged(monkeypatch):
    verified = qlbig.descriptor.projected.ProjectedEquation.verified

    def with_stray_pressure(equation, result, *tolerances):
        stray = LowRank(np.eye(equation.shape[0])[-1], core=1e-2 * result.X.norm())
        return verified(equation, replace(result, X=result.X + stray), *tolerances)

    monkeypatch.setattr(qlbig.descriptor.projected.ProjectedEquation, "verified", with_stray_pressure)
    with pytest.warns(qlbig.ConvergenceWarning, match="told apart"):
        result = qlbig.solve(gallery.stokes(6), descriptor=True)
    assert result.status is Status.STAGNATED and result.error > 3e-3


@pytest.mark.parametrize("points", [8, 24])
def test_a_solver_keeps_its_projectors_for_the_same_pencil_only(points, monkeypatch):
    equation, solver, made = gallery.stokes(points), qlbig.Solver(descriptor=True), []
    split_pencil = qlbig.descriptor.projected.split_pencil
    monkeypatch.setattr(
        qlbig.descriptor.projected, "split_pencil", lambda pencil: made.append(1) or split_pencil(pencil)
    )
    sigma = stokes_answer(points)[1]
    assert solver.solve(equation).sigma == pytest.approx(sigma)
    assert solver.solve(replace(equation, D=3 * equation.D)).sigma == pytest.approx(3 * sigma) and len(made) == 1
    faster = replace(equation, A=2 * equation.A, B=2 * equation.B, C=2 * equation.C)
    assert solver.solve(faster).sigma == pytest.approx(sigma / 2) and len(made) == 2


def test_a_checkpoint_resumes_and_a_result_remembers(tmp_path):
    equation, options = gallery.stokes(24), {"descriptor": True, "checkpoint": tmp_path / "state"}
    whole = qlbig.solve(equation, descriptor=True)
    with pytest.warns(qlbig.ConvergenceWarning, match="maxiter"):
        qlbig.solve(equation, maxiter=2, **options)
    resumed = qlbig.solve(equation, **options)
    assert len(resumed.history) < len(whole.history) and distance(resumed.X, stokes_answer(24)[0]) < 1e-6
    resumed.save(tmp_path / "result.h5")
    assert qlbig.load(tmp_path / "result.h5").descriptor


def test_an_f_that_inverts_x_is_refused():
    with pytest.raises(qlbig.InputError, match="full rank"):
        qlbig.solve(replace(gallery.stokes(5), f="trace(inv(X))"), descriptor=True)


def test_a_penalty_does_not_make_two_pencils_mirror_images():
    A, E = np.array([[2.0, 1, 0], [3, 4, 0], [0, 0, 1e20]]), np.diag([1.0, 0, 0])
    left, right = np.array([1, -3 / 4, 0]), np.array([1, -1 / 4, 0])
    result = qlbig.solve_sylvester(A, A, np.diag([1.0, 0, 0]), mass=(E, E), descriptor=True)
    assert distance(result.X, np.outer(left, right) / 2.5) < 1e-12


def test_a_c_on_the_infinite_eigenvalues_drops_out():
    rng = np.random.default_rng(0)
    known, D = weierstrass(rng, 12, 2), LowRank(normal(rng, 12))
    result = qlbig.solve(Equation(known.A, known.A.T, LowRank(known.W[:, -1]), D, mass=known.E), descriptor=True)
    assert distance(result.X, known_inverse(known, known, D)) < 1e-7


@pytest.mark.parametrize("name", ["NSE_RE_100_lvl1", "g600"])  # the power grid takes seconds, and is in the benchmark
def test_public_models_with_shuffled_rows_and_columns(shared, name):
    assert public_gramian(name, shuffled=True).X.trace() == pytest.approx(TRACES[name], rel=1e-6)


def test_the_pressures_units_do_not_send_stokes_flow_to_adi():
    result = qlbig.solve(gallery.stokes(60), descriptor=True)
    assert result.converged and result.method == "rational"
