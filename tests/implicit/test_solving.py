"""The right answers come from SciPy's dense Sylvester solver and matrix functions, or from known eigenvalues."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import newton
from scipy.sparse.linalg import aslinearoperator, splu

import qlbig
from qlbig import Equation, InputError, LowRank, Status
from qlbig.options import Options
from qlbig.solver.planning import make_plan
from tests.implicit.problems import IDENTITY, MASS, OTHER, SIZE, SKEW, A, C, D, H, banded
from tests.kronecker import dense, distance, grid_laplacian, true_residual

pytestmark = pytest.mark.filterwarnings("ignore::qlbig.MultipleSolutionsWarning")

v = np.linspace(0, 1, SIZE)
NAMES = {"H": H, "v": v}


def solved(equation, **options):
    return qlbig.solve(equation, method="implicit", **{"sigma_rtol": 1e-3} | options)


def parts(equation):
    """M and the Nᵢ."""
    E, F = (
        np.eye(n) if mass is None else np.linalg.inv(dense(mass))
        for n, mass in zip(equation.shape, (equation.E, equation.F), strict=True)
    )
    left, right = (E @ dense(equation.A)).astype(equation.dtype), (dense(equation.B) @ F).astype(equation.dtype)
    sources = [dense(equation.D), *(-dense(C) for _, C in equation.terms)]
    return [scipy.linalg.solve_sylvester(left, right, E @ source @ F) for source in sources]


def of_eigenvalues(psi):
    return lambda X: psi(np.linalg.eigvals(X)).sum()


def assert_right(result, equation, f):
    M, N = parts(equation)
    sigma = newton(lambda sigma: f(M + sigma * N) - sigma, complex(result.sigma), tol=1e-12, rtol=1e-11)
    assert result.converged
    assert (
        abs(result.sigma - sigma)
        <= 2 * result.sigma_error
        <= 2e-3 * max(abs(sigma), np.linalg.norm(M) / np.linalg.norm(N))
    )
    assert distance(result.X.toarray(), M + sigma * N) <= 2 * result.error
    X = replace(result, X=result.X.toarray())
    residual = true_residual(X, equation.A, equation.B, equation.D, [equation.C], equation.E, equation.F)
    assert residual <= result.residual <= 1e-8


@pytest.mark.parametrize(
    ("text", "f"),
    [
        ("trace(X)", np.trace),
        ("trace(H @ X)", lambda X: np.trace(H @ X)),
        ("v.T @ X @ v", lambda X: v @ X @ v),
        ("trace((X + H)**3) / 50", lambda X: np.trace(np.linalg.matrix_power(X + dense(H), 3)) / 50),
        ("norm(X)**2", lambda X: np.sum(X * X)),
        ("norm(X)", lambda X: np.sqrt(np.sum(X * X))),
        ("trace(inv(X)) / 10", lambda X: np.trace(np.linalg.inv(X)) / 10),
        ("trace(log(X))", of_eigenvalues(np.log)),
        ("trace(sqrt(X))", of_eigenvalues(np.sqrt)),
        ("trace(H @ exp(-(X + H)))", lambda X: np.trace(H @ scipy.linalg.expm(-X - dense(H)))),
        ("log(trace(H @ X))", lambda X: np.log(np.trace(H @ X))),
    ],
)
def test_every_class_of_f(text, f):
    equation = Equation(A, A, C, D, text, names=NAMES)
    assert_right(solved(equation), equation, f)


UNITS = sp.diags_array(10 ** np.random.default_rng(0).uniform(-3, 3, SIZE))
ODD = UNITS @ SKEW @ sp.diags_array(1 / UNITS.diagonal())
HERMITIAN, COMPLEX = banded(7, 4, -1, "hermitian"), SKEW + 2j * H
# Arnoldi's method finds the ends of the spectrum, and overlooks this pair in its middle.
HIDDEN = sp.block_diag([sp.diags_array(np.geomspace(1, 1e4, SIZE - 2)), [[30, 150], [-150, 30]]])
PENCILS = {
    "B = A": (SKEW, SKEW, None),
    "B = Aᵀ": (SKEW, SKEW.T, None),
    "B apart": (SKEW, OTHER, None),
    "one mass": (A, A, MASS),
    "two masses": (SKEW, OTHER, (MASS, banded(8, 1, 0.2, "skew"))),
    "left half-plane": (-A, -OTHER, None),
    "A indefinite": (A - 4 * IDENTITY, OTHER + 3 * IDENTITY, None),
    "upper half-plane": (1j * A, 1j * OTHER, None),
    "Hermitian": (HERMITIAN, HERMITIAN, None),
    "complex Lyapunov": (COMPLEX, COMPLEX.conj().T, None),
    "hidden pair": (HIDDEN, HIDDEN.T, None),
}


@pytest.mark.parametrize("name", PENCILS)
def test_pencils(name):
    left, right, mass = PENCILS[name]
    equation = Equation(left, right, C, banded(9, 3, 1, "skew"), mass=mass)
    result = solved(equation)
    assert_right(result, equation, np.trace)
    M, N = parts(equation)
    assert distance(result.M.T @ v, M.T @ v) < 1e-7
    assert distance(v @ result.N, v @ N) < 1e-7


def test_quadrature_of_an_unsymmetric_complex_x():
    equation = Equation(COMPLEX, OTHER, 1j * C, D, "trace(exp(-X))")
    assert_right(solved(equation), equation, of_eigenvalues(lambda t: np.exp(-t)))


def test_units_do_not_matter():
    plain = Equation(SKEW, SKEW.T, C, D)
    weight = sp.diags_array(UNITS.diagonal() ** -2)
    result = solved(Equation(ODD, ODD.T, UNITS @ C @ UNITS, UNITS @ D @ UNITS, qlbig.Trace(weight)))
    M, N = parts(plain)
    sigma = np.trace(M) / (1 - np.trace(N))
    assert result.converged
    assert abs(result.sigma - sigma) <= 2 * result.sigma_error < 1e-2 * sigma
    assert distance(result.X.toarray(), UNITS @ (M + sigma * N) @ UNITS) <= 2 * result.error


def test_a_slow_mode_is_not_missed():
    a, d = np.r_[1e-8, np.linspace(1, 2, SIZE - 1)], np.r_[1e-8, np.full(SIZE - 1, 1 / SIZE)]
    result = solved(Equation(*map(sp.diags_array, (a, a, d, d))))
    assert result.X[0, 0] == pytest.approx((1 - result.sigma) / 2, rel=1e-6)
    assert result.sigma == pytest.approx(1 - 1 / (1 + np.sum(d / a) / 2), rel=1e-6)


def test_several_terms_of_every_kind():
    terms = [C, LowRank(v) / SIZE, H / SIZE]
    equation = Equation(SKEW, OTHER, terms, D, ["trace(X)", "trace(H @ X)", "v.T @ X @ v"], names=NAMES)
    table = np.array([[np.trace(X), np.trace(H @ X), v @ X @ v] for X in parts(equation)]).T
    result = solved(replace(equation, C=[aslinearoperator(C), *terms[1:]]))
    assert result.converged
    assert np.abs(result.sigma - np.linalg.solve(np.eye(3) - table[:, 1:], table[:, 0])).max() <= 2 * result.sigma_error
    assert len(result.N) == 3


def test_all_roots_of_a_power():
    equation = Equation(A, A, -40 * C, D, "trace(X**2)")
    M, N = parts(equation)
    roots = np.roots([np.trace(N @ N), 2 * np.trace(M @ N) - 1, np.trace(M @ M)])
    found = [result.sigma for result in qlbig.solve_all(equation, method="implicit")]
    np.testing.assert_allclose(np.sort_complex(found), np.sort_complex(roots), rtol=1e-3)
    with pytest.warns(qlbig.ConvergenceWarning, match="no real solution"):
        assert solved(equation).status is Status.NO_ROOT_FOUND


def test_error_bars_cover():
    """The spectrum of A⁻¹ decays, so the samples are skewed, and the sketch and the colours both come into play."""
    grid = grid_laplacian(14)
    trace, identity = np.sum(1 / np.linalg.eigvalsh(dense(grid))), sp.eye_array(196)
    equation, covered = Equation(grid, grid, identity, identity), 0
    for seed in range(20):
        result = solved(equation, seed=seed, sigma_rtol=5e-3, rtol=1e-3)
        assert "probes" in result.sigma_method
        covered += abs(result.sigma - trace / (2 + trace)) <= result.sigma_error
    assert covered >= 19


def test_auto_takes_it_only_where_nothing_else_serves():
    n = 20_000
    matrix = sp.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    tracemalloc.start()
    result = qlbig.solve(Equation(matrix, matrix, sp.eye_array(n) / n, sp.eye_array(n)), sigma_rtol=1e-3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    trace = np.sum(0.5 / (4 - 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1))))
    assert (result.method, type(result.X)) == ("implicit", qlbig.ImplicitMatrix)
    assert abs(result.sigma - trace / (1 + trace / n)) <= 2 * result.sigma_error
    assert peak < 400 * 8 * n
    assert qlbig.solve(Equation(A, A, C, D)).method == "dense"
    assert qlbig.solve(Equation(A, A, aslinearoperator(C), D)).method == "implicit"


def test_a_solver_keeps_its_factorisations_and_a_seed_its_bits():
    shifts = []

    def factorise(matrix, mass, shift):
        shifts.append(shift)
        return splu(sp.csc_array(matrix + shift * IDENTITY)).solve

    solver = qlbig.Solver(method="implicit", linear_solver=factorise)
    first, count = solver.solve(Equation(A, A, C, D)), len(shifts)
    assert solver.solve(Equation(A, A, C, D)).sigma == first.sigma
    assert solver.solve(Equation(A, A, 2 * C, H)).converged
    assert len(shifts) == count
    assert solver.solve(Equation(2 * A, 2 * A, 2 * C, 2 * D)).sigma == pytest.approx(first.sigma, rel=1e-6)


@pytest.mark.parametrize(
    ("left", "options", "status", "words"),
    [
        (A - 4 * IDENTITY, {}, Status.STAGNATED, "not on two sides of a line"),
        (1j * (A - 4 * IDENTITY) + 1e-4 * IDENTITY, {}, Status.MAX_ITERATIONS, "lie so close"),
        (A, {"maxiter": 2}, Status.MAX_ITERATIONS, "maxiter is 2"),
        (A, {"rtol": 1e-17}, Status.STAGNATED, "rounding"),
        (A, {"probes": 4}, Status.MAX_ITERATIONS, "sampling leaves too much"),
        (A, {"max_memory": 1000}, Status.MEMORY_LIMIT, "max_memory"),
    ],
)
def test_a_stop_names_its_cause(left, options, status, words):
    with pytest.warns(qlbig.ConvergenceWarning, match=words):
        result = solved(Equation(left, left.conj().T, C, D), **options)
    assert result.status is status
    assert result.residual <= 1


def test_short_memory_is_met_by_fewer_shifts_in_turn():
    grid = grid_laplacian(30)
    tuner = make_plan(Equation(grid, grid, None, grid), Options(method="implicit")).tuner
    free = tuner.tuned(1e-8, 1e6, np.inf, 500)[0].steps
    adi, left_over = tuner.tuned(1e-8, 1e6, tuner.bytes(free[:4]), 500)
    assert len(set(adi.steps)) <= 4 < len(free) < len(adi.steps)
    assert len(adi.left.shifts) <= 5
    assert left_over < 1e-8


def test_what_it_cannot_do_is_refused_by_name(tmp_path):
    equation = Equation(A, A, C, D)
    for options in ({"checkpoint": tmp_path / "state"}, {"poles": [1.0]}, {"descriptor": True}):
        with pytest.raises(InputError, match=next(iter(options))):
            solved(equation, **options)
    with pytest.raises(InputError, match="write f as an expression"):
        solved(replace(equation, f=lambda X: 1.0))
    with pytest.raises(InputError, match="LinearOperator as C or D needs"):
        qlbig.solve(replace(equation, C=aslinearoperator(C)), method="rational")
    with pytest.raises(InputError, match="X is an operator"):
        qlbig.residual(equation, solved(equation).X)
