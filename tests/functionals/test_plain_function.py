import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize

import qlbig
from qlbig import InputError, Status

pytestmark = pytest.mark.filterwarnings("ignore::qlbig.MultipleSolutionsWarning")


@pytest.mark.parametrize("method", ["dense", "rational"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    ("f", "dense"),
    [
        (lambda X: abs(X[0, 0]), lambda X: abs(X[0, 0])),
        (lambda X: 1j * X.trace() ** 2 / 10, lambda X: 1j * np.trace(X) ** 2 / 10),
        ("norm(X)", np.linalg.norm),
        ("norm(X)**-3 / pi", lambda X: np.linalg.norm(X) ** -3 / np.pi),
        ("abs(trace(X) - 3)", lambda X: abs(np.trace(X) - 3)),
    ],
)
def test_against_a_dense_root(drift, dense_family, f, dense, dtype, method):
    equation = drift(f, dtype)
    M, N = dense_family(equation)
    exact = scipy.optimize.newton(lambda sigma: dense(M + sigma * N) - sigma, dense(M), tol=1e-14)
    result = qlbig.solve(equation, method=method)
    assert result.converged and isinstance(result.sigma, complex) == np.iscomplexobj(exact)
    assert abs(result.sigma - exact) <= result.sigma_error + 1e-14 < 1e-5


@pytest.fixture
def small(with_family):
    """X = diag(σ − 1, 1)."""
    return with_family(np.diag([-1.0, 1.0]), np.diag([1.0, 0.0]), "trace(X)")


def test_it_steps_out_of_where_the_function_raises(small):
    result = qlbig.solve(replace(small, f=lambda X: 2 - math.log(X[0, 0])))
    assert result.converged and result.sigma == pytest.approx(2)


def test_every_root_or_none(small):
    found = qlbig.solve_all(replace(small, f=lambda X: abs(3 * X[0, 0])))
    assert sorted(each.sigma for each in found) == pytest.approx([0.75, 1.5])
    with pytest.warns(qlbig.ConvergenceWarning, match="no root"):
        assert qlbig.solve(replace(small, f=lambda X: 5.0 * (X[0, 0] < 0))).status is Status.NO_ROOT_FOUND


def doubled(X):
    X.left *= 2
    return X[0, 0]


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (lambda X: X, "one number, but gave a LowRank"),
        (lambda X: X[0], r"ndarray of shape \(2,\)"),
        (lambda X: None, "NoneType"),
        (lambda X: "1", "gave a str"),
        (lambda X: X.sum(), "AttributeError"),
        (lambda X: X[5, 5], "5"),
        (lambda X: 1 // 0, "ZeroDivisionError"),
        (lambda X, scale: 1, "one argument"),
        (doubled, "doubled, must not change X"),
        (qlbig.Trace, "class Trace"),
        (3.0, "not float"),
    ],
)
def test_a_faulty_function_is_named(small, f, cause):
    with pytest.raises(InputError, match=cause):
        qlbig.solve(replace(small, f=f))


def test_files_and_plots_do_not_take_it_for_an_expression(drift, tmp_path):
    def trace(X):
        return X.trace() / 2

    equation = drift(trace)
    result = qlbig.solve(equation, method="rational", checkpoint=tmp_path / "run.ckpt")
    other = qlbig.solve(replace(equation, f="trace(X) / 2"))
    assert result.sigma == pytest.approx(other.sigma)
    result.save(tmp_path / "result.h5")
    loaded = qlbig.load(tmp_path / "result.h5")
    assert loaded.f == "Python function trace"
    plot = pytest.importorskip("qlbig.plot")
    with pytest.raises(InputError, match="only the text"):
        plot.roots(loaded)
    assert "1 root" in plot.roots(loaded, equation=equation).get_title()
