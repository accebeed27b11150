"""Variances, against SciPy's dense solution or known eigenvectors."""

import re
import signal

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import qlbig
from qlbig import Equation, InputError, LowRank
from qlbig.cli import main
from qlbig.runtime import progress
from tests.implicit.problems import IDENTITY, MASS, OTHER, SIZE, SKEW, A, D, H, banded, tridiagonal
from tests.kronecker import dense, distance

pytestmark = pytest.mark.usefixtures("two_threads")

UNITS = sp.diags_array(10 ** np.random.default_rng(0).uniform(-4, 4, SIZE))
HERMITIAN, COMPLEX = banded(7, 4, -1, "hermitian"), SKEW + 2j * H
v = np.linspace(0, 1, SIZE)


def solved(left, right, source, mass=None):
    """The implicit X, and the exact diagonal."""
    inverse = np.eye(left.shape[0]) if mass is None else np.linalg.inv(dense(mass))
    other = np.eye(right.shape[0]) if mass is None else inverse
    parts = inverse @ dense(left), dense(right) @ other, inverse @ (source @ other)
    exact = scipy.linalg.solve_sylvester(*(part.astype(np.result_type(*parts)) for part in parts))
    result = qlbig.solve_sylvester(left, right, source, None if mass is None else (mass, mass), method="implicit")
    return result.X, exact.diagonal()


@pytest.fixture(scope="module")
def flow():
    """X's entries do not decay."""
    matrix = qlbig.gallery.convection(24).A
    return solved(matrix, matrix.T, sp.eye_array(24**2))


def test_the_laplacians_variances_come_from_one_factorisation():
    points = 70
    line, angles = tridiagonal(points, -1, 2, -1), np.pi * np.arange(1, points + 1) / (points + 1)
    squares = 2 / (points + 1) * np.sin(np.outer(np.arange(1, points + 1), angles)) ** 2
    values = 2 - 2 * np.cos(angles)
    exact = squares @ (0.5 / np.add.outer(values, values)) @ squares.T
    diagonal = qlbig.solve_lyapunov(sp.kronsum(line, line), sp.eye_array(points**2), rtol=1e-3).X.diagonal(rtol=0.1)
    np.testing.assert_allclose(diagonal, exact.ravel(), rtol=1e-11)
    assert diagonal.method == "selected inversion"
    assert not diagonal.error.any()


@pytest.mark.parametrize(
    ("matrix", "source", "mass"),
    [(SKEW, -3 * IDENTITY, None), (HERMITIAN, 2j * IDENTITY, None), (A, 5 * MASS, MASS)],
    ids=["unsymmetric", "complex", "mass"],
)
def test_other_multiples_of_an_inverse(matrix, source, mass):
    X, exact = solved(matrix, matrix, source, mass)
    assert X.diagonal().method == "selected inversion"
    np.testing.assert_allclose(X.diagonal(), exact, rtol=1e-11)


def test_a_term_of_low_rank_leaves_it_exact():
    result = qlbig.solve(Equation(A, A, LowRank(v), IDENTITY, "v.T @ X @ v", names={"v": v}), method="implicit")
    exact = scipy.linalg.solve_continuous_lyapunov(dense(A), np.eye(SIZE) - result.sigma * np.outer(v, v))
    np.testing.assert_allclose(result.X.diagonal(), exact.diagonal(), rtol=1e-8)
    assert (result.X.diagonal().method, result.N.diagonal().method) == ("selected inversion", "exact")


def test_one_small_row_keeps_x_from_being_an_inverse():
    mass = sp.diags_array(np.append(1e-20, np.ones(SIZE - 1)))
    source = sp.diags_array(np.append(3e-20, np.ones(SIZE - 1)))
    X = qlbig.solve_lyapunov(4 * mass, source, mass=mass, method="implicit").X
    assert X.diagonal()[0] == pytest.approx(3e20 / 8)


@pytest.mark.parametrize("source", [IDENTITY, D], ids=["selected inversion", "sampled"])
def test_each_entry_is_right_in_odd_units(source):
    mass, exact = UNITS @ UNITS, scipy.linalg.solve_continuous_lyapunov(dense(A), dense(source)).diagonal()
    X = qlbig.solve_lyapunov(UNITS @ A @ UNITS, UNITS @ source @ UNITS, mass=mass, method="implicit").X
    np.testing.assert_allclose(X.diagonal(0.02) * mass.diagonal(), exact, rtol=0.06)


CASES = {
    "B = Aᵀ": (SKEW, SKEW.T, IDENTITY),
    "B = Aᵀ, negative": (SKEW, SKEW.T, -sp.diags_array(v)),
    "B = Aᵀ, indefinite": (SKEW, SKEW.T, sp.diags_array(v - 0.3)),
    "B = Aᴴ": (COMPLEX, COMPLEX.conj().T, 1j * IDENTITY),
    "B = A": (SKEW, SKEW, D),
    "mass": (A, A, IDENTITY, MASS),
    "wide": (SKEW[:90, :90], COMPLEX, D[:90]),
    "tall": (OTHER, SKEW[:90, :90], D[:, :90].toarray()),
    "operator": (A, OTHER, LinearOperator(D.shape, D.dot, dtype=float)),
}


@pytest.mark.parametrize("name", CASES)
def test_sampled_diagonals(name):
    X, exact = solved(*CASES[name])
    for rtol in (0.2, 1e-6):
        diagonal = X.diagonal(rtol)
        assert diagonal.dtype == exact.dtype
        assert distance(diagonal, exact) <= rtol
        assert np.mean(np.abs(diagonal - exact) <= diagonal.error + 1e-8) >= 0.88


def test_intervals_hold_in_each_run_where_entries_do_not_decay(flow):
    X, exact = flow
    for seed in range(3):
        diagonal = X.diagonal(0.05, seed=seed)
        assert "unit vectors" not in diagonal.method
        assert 0.93 <= np.mean(np.abs(diagonal - exact) <= diagonal.error) <= 0.99
        assert np.abs(diagonal / exact - 1).max() < 0.15


def test_unit_vectors_serve_where_they_are_fewer(flow):
    X, exact = flow
    diagonal = X.diagonal(1e-4)
    assert "all 576 unit vectors" in diagonal.method
    assert distance(diagonal, exact) <= 1e-4


def test_long_work_shows_the_time_left_and_stops_at_ctrl_c(flow, capsys, monkeypatch):
    X, exact = flow
    X.diagonal(0.5)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.0)
    X.diagonal(0.1, progress=False)
    assert not capsys.readouterr().err
    X.diagonal(0.1)
    assert re.search(r"diagonal: \d+% done, about \d+ s left", capsys.readouterr().err)
    monkeypatch.setattr(progress, "_print_line", lambda *_: signal.raise_signal(signal.SIGINT))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores the signal
    try:
        with pytest.raises(KeyboardInterrupt):
            X.diagonal()
    finally:
        signal.signal(signal.SIGINT, handler)
    assert X[5, 5] == pytest.approx(exact[5])


def test_a_bad_tolerance_is_refused(flow):
    with pytest.raises(InputError, match="rtol"):
        flow[0].diagonal(-1)


@pytest.mark.parametrize("method", ["dense", "implicit"])
def test_both_kinds_of_x_give_and_export_their_figures(method, tmp_path, capsys):
    result = qlbig.solve_lyapunov(SKEW, D, method=method)
    exact = scipy.linalg.solve_continuous_lyapunov(dense(SKEW), dense(D))
    assert result.X.norm(rtol=0.01, seed=1, progress=False) == pytest.approx(np.linalg.norm(exact), rel=0.02)
    result.save(tmp_path / "result.h5")
    for name, read in (("X.npz", np.load), ("X.mat", scipy.io.loadmat)):
        assert (
            main(["export", str(tmp_path / "result.h5"), "-o", str(tmp_path / name), "--diagonal", "--rtol=0.05"]) == 0
        )
        data = read(tmp_path / name)
        assert distance(data["diagonal"].ravel(), exact.diagonal()) <= 0.05
        assert data["diagonal_error"].size == SIZE
        assert data["diagonal_error"].any() == (method == "implicit")
        share = np.linalg.norm(data["diagonal_error"]) / np.linalg.norm(data["diagonal"])
        assert (f"sampled, to {share:.1e}" if method == "implicit" else "exact") in capsys.readouterr().out


@pytest.mark.parametrize("name", ["trace", "norm", "diagonal"])
@pytest.mark.parametrize("scale", [1.0, 1j])
def test_a_low_rank_x_reports_its_error_if_it_is_given_an_rtol(name, scale):
    call = getattr(LowRank(scale * np.array([[3.0], [4.0]]), np.array([[0.0], [2.0]])), name)
    expected = {"trace": 8 * scale, "norm": 10.0, "diagonal": scale * np.array([0.0, 8.0])}[name]
    assert type(call()) is type(expected)
    found = call(rtol=0.05)
    assert np.allclose(found, expected)
    assert np.array_equal(found.error, np.zeros(np.shape(expected)))
    assert found.method == "exact"
