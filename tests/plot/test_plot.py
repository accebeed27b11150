"""With A = B = I / 2, M = D and N = −C, so that every curve and root is known by hand."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure

import qlbig
from qlbig import LowRank, plot
from qlbig.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::qlbig.MultipleSolutionsWarning")

CURVE = "f(M + σ N)"


def scalar(M, N, f, **names):
    return qlbig.Equation([[0.5]], [[0.5]], [[-N]], [[M]], f, names=names)


def drawn(picture, *arguments, **keywords):
    ax = Figure().subplots()
    assert picture(*arguments, ax, **keywords) is ax
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    return ax


def lines(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def titles(figure):
    return [ax.get_title() for ax in figure.axes]


@pytest.fixture(scope="module")
def heat():
    return qlbig.gallery.heat(8)


@pytest.fixture(scope="module")
def result(heat):
    return qlbig.solve(heat, method="rational")


def test_history_is_drawn_step_by_step(result):
    for picture, field in ((plot.residual, "residual"), (plot.sigma, "sigma")):
        steps, values = np.hstack([line for label, line in lines(drawn(picture, result)).items() if label != "rtol"])
        assert steps.tolist() == list(range(1, len(result.history) + 1))
        assert values.tolist() == [getattr(step, field) for step in result.history]


def test_singular_values_do_not_depend_on_the_factors(result):
    X = LowRank(*np.random.default_rng(0).normal(size=(2, 64, 3)))
    (line,) = drawn(plot.singular_values, replace(result, X=X)).lines
    np.testing.assert_allclose(line.get_ydata(), np.linalg.svd(X.toarray(), compute_uv=False)[:3])


def test_two_roots_are_marked_from_a_result_file(tmp_path):
    qlbig.solve(scalar(0.1875, 1, "trace(X**2)")).save(tmp_path / "result.h5")
    ax = drawn(plot.roots, qlbig.load(tmp_path / "result.h5"))
    sigma, values = lines(ax)[CURVE]
    np.testing.assert_allclose(values, (0.1875 + sigma) ** 2, atol=1e-14)
    np.testing.assert_allclose(lines(ax)["root"], [[1 / 16, 9 / 16]] * 2)
    assert "2 roots" in ax.get_title()


@pytest.mark.parametrize("mirrored", [True, False])
@pytest.mark.parametrize("shared_bases", [True, False])
def test_the_curve_on_the_large_path(mirrored, shared_bases):
    left, right, other = np.random.default_rng(0).normal(size=(3, 40, 2)) / 20
    D, C, half = LowRank(left, left if mirrored else right), LowRank(other), sp.eye_array(40) / 2
    result = qlbig.solve(qlbig.Equation(half, half, C, D, "trace(X**2)"), method="rational")
    result = result if shared_bases else replace(result, M=D, N=-C)
    sigma, values = lines(drawn(plot.roots, result, interval=(-1, 2)))[CURVE]
    assert (sigma[0], sigma[-1]) == (-1, 2)
    np.testing.assert_allclose(values, [np.trace((X := (D - s * C).toarray()) @ X) for s in sigma], atol=1e-12)


@pytest.mark.parametrize("f", ["trace(H @ X)", "v.T @ X @ u", "(trace(X) + trace(H @ X)) * 3 / a"])
def test_a_linear_f_needs_no_matrices(f):
    result = qlbig.solve(scalar(2, 0.1, f, H=np.array([[3.0]]), v=np.array([1.5]), u=np.array([2.0]), a=4))
    sigma, values = lines(drawn(plot.roots, result))[CURVE]
    np.testing.assert_allclose(values, 3 * (2 + 0.1 * sigma))


def test_a_nonlinear_f_with_a_matrix_needs_its_equation():
    equation = scalar(1, 1, "exp(-trace(H @ X))", H=np.array([[3.0]]))
    result = qlbig.solve(equation)
    with pytest.raises(qlbig.InputError, match="only the text"):
        drawn(plot.roots, result)
    with pytest.warns(UserWarning, match="--problem"):
        assert titles(plot.overview(result, Figure()))[-1] == "Not drawn"
    sigma, values = lines(drawn(plot.roots, result, equation=equation))[CURVE]
    np.testing.assert_allclose(values, np.exp(-3 * (1 + sigma)))
    with pytest.raises(qlbig.InputError, match="not this result's f"):
        drawn(plot.roots, result, equation=replace(equation, names={"H": np.array([[1.0]])}))


@pytest.mark.parametrize(("f", "exact"), [("trace(X)", lambda x: x), ("norm(X)**2", np.square)])
def test_no_solution_is_drawn_from_the_equation(f, exact):
    (ax,) = plot.overview(scalar(1, 1, f), Figure()).axes
    sigma, values = lines(ax)[CURVE]
    np.testing.assert_allclose(values, exact(1 + sigma), atol=1e-12)
    assert "root" not in lines(ax)
    assert ax.get_title().endswith("no solution")


def test_a_pole_is_no_root_and_breaks_the_line():
    ax = drawn(plot.roots, scalar(1.5, 1, "trace(inv(X))"), interval=(-3.01, 3))
    np.testing.assert_allclose(lines(ax)["root"][0], [-2, 0.5])
    assert np.isnan(lines(ax)[CURVE][1]).sum() == 1


def test_roots_that_the_result_does_not_list_are_found():
    result = replace(qlbig.solve(scalar(0.1875, 1, "trace(X**2)")), other_sigmas=())
    np.testing.assert_allclose(lines(drawn(plot.roots, result, interval=(0, 1.1)))["root"][0], [1 / 16, 9 / 16])


def test_complex_roots_of_a_real_curve_are_named():
    ax = drawn(plot.roots, qlbig.solve_all(scalar(1, 1, "trace(X**2)"))[0])
    assert "no real root" in ax.get_title()
    assert any("-0.5+0.866j" in label for label in lines(ax))


def test_a_complex_curve_is_drawn_in_the_plane():
    result = qlbig.solve(scalar(1, 1j, "trace(X)"))
    ax = drawn(plot.roots, result)
    np.testing.assert_allclose(lines(ax)["root"], [[0.5], [0.5]])
    x, y = ax.collections[0].get_paths()[0].vertices.T
    np.testing.assert_allclose(1 - y, x)
    assert list(lines(drawn(plot.sigma, result))) == ["Re σ", "Im σ"]


def test_a_line_of_solutions():
    assert "every σ" in drawn(plot.roots, scalar(0, 1, "trace(X)")).get_title()


def test_a_sigma_that_did_not_converge_is_not_marked_as_a_root():
    figure = plot.overview(scalar(1, 1, "exp(trace(X))"), Figure())
    assert "converged" not in titles(figure)[0]
    assert "root" not in lines(figure.axes[-1])


def test_each_kind_of_result_gets_the_pictures_that_apply(heat):
    assert len(plot.overview(replace(heat, C=None), Figure()).axes) == 2
    several = plot.overview(replace(heat, C=[heat.C, heat.D], f=["trace(X)"] * 2), Figure())
    assert len(several.axes) == 4
    assert len(plot.overview(replace(heat, C=[heat.C] * 3, f=["trace(X)"] * 3), Figure()).axes) == 3
    assert list(lines(several.axes[1])) == ["σ[0]", "σ[1]"]
    assert len(plot.overview(replace(heat, C=[heat.C], f=["trace(X)"]), Figure()).axes) == 4
    zero = plot.overview(replace(heat, D=0 * heat.D), Figure())
    assert [text.get_text() for text in zero.axes[2].texts] == ["X = 0"]


@pytest.mark.parametrize("method", ["dense", "rational", "implicit"])
def test_two_terms_give_two_curves(method):
    """X = 1 + σ₀ / 8 − σ₁ / 2, with σ₀ = X² and σ₁ = exp(−X)."""
    equation = qlbig.Equation([[0.5]], [[0.5]], [[[-1 / 8]], [[1 / 2]]], [[1.0]], ["norm(X)**2", "exp(-trace(X))"])
    result = qlbig.solve(equation, method=method)
    found = lines(drawn(plot.roots, result))
    for index, f in enumerate([np.square, lambda X: np.exp(-X)]):
        points = found[f"σ[{index}] = f[{index}]"][:, :-1]
        assert points.shape[1] > 20
        np.testing.assert_allclose(points[index], f(1 + points[0] / 8 - points[1] / 2), atol=1e-3)
    np.testing.assert_allclose(found["σ returned"].ravel(), result.sigma)


def test_two_terms_without_a_solution_and_with_a_pole():
    equation = qlbig.Equation([[0.5]], [[0.5]], [[[-1.0]], [[-0.1]]], [[1.0]], ["norm(X)**2", "trace(X)"])
    assert drawn(plot.roots, equation).get_title().endswith("no solution")
    equation = replace(equation, f=["trace(inv(X))", "trace(X)"])
    first, second = lines(drawn(plot.roots, equation, interval=(-4, 4)))["σ[0] = f[0]"]
    assert np.nanmax(np.abs(first * (1 + first + second / 10) - 1)) < 0.3


def test_a_run_stopped_at_once_can_be_drawn(result):
    empty = LowRank(np.zeros((64, 0)))
    stopped = replace(result, X=empty, M=empty, N=empty, history=[], rate=np.nan, status=qlbig.Status.INTERRUPTED)
    assert titles(plot.overview(stopped, Figure()))[0] == "Residual: interrupted"


def test_the_text_of_f_is_never_markup(result, heat):
    ax = drawn(plot.roots, replace(result, f=r"$\broken{$"), equation=heat)
    ax.figure.draw_without_rendering()
    assert r"$\broken{$" in ax.get_title()


def test_bad_input_is_refused(result, heat, monkeypatch):
    for call, cause in [
        (lambda: plot.residual("result.h5"), "qlbig.load"),
        (lambda: plot.sigma(result, Figure()), "Axes"),
        (lambda: plot.overview(result, Figure().subplots()), "Figure"),
        (lambda: plot.roots(None), "source"),
        (lambda: plot.roots(result, rtol=1e-3), "rtol"),
        (lambda: plot.roots(result, interval=(1, 0)), "interval"),
        (lambda: plot.roots(result, equation=qlbig.gallery.heat(4)), "not this equation's"),
        (lambda: plot.roots(replace(heat, C=None)), "exactly one term"),
    ]:
        with pytest.raises(qlbig.InputError, match=cause):
            call()
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(qlbig.InputError, match=r"qlbig\[plot\]"):
        plot.residual(result)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    problem = tmp_path / "problem.toml"
    problem.write_text(
        '[equation]\ngallery = { name = "heat", points = 4 }\nf = "exp(-a * trace(X))"\nnames = { a = 2 }\n'
    )
    assert main(["solve", "problem.toml", "-o", "result.h5"]) == 0
    assert main(["plot", "result.h5"]) == 0
    assert (tmp_path / "result.png").read_bytes().startswith(b"\x89PNG")
    assert "--problem" in capsys.readouterr().err
    assert main(["plot", "result.h5", "--problem", "problem.toml", "-o", "whole.svg"]) == 0
    assert "2 roots in view" in (tmp_path / "whole.svg").read_text(encoding="utf-8")
    problem.write_text(
        '[equation]\ngallery = { name = "heat", points = 4 }\nf = "norm(X)**2"\nD = { scale = 1e5 }\n'
        '[solver]\ncheckpoint = "kept"\n'
    )
    (tmp_path / "kept").write_text("a real run's")
    assert main(["plot", "problem.toml", "-o", "none.svg", "--interval", "-5", "5"]) == 0
    assert "no solution" in (tmp_path / "none.svg").read_text(encoding="utf-8")
    assert (tmp_path / "kept").read_text() == "a real run's"
    before = sorted(tmp_path.iterdir())
    for arguments in (["missing.h5"], ["result.h5", "-o", "result.h5"], ["result.h5", "-o", "nowhere/a.png"], ["."]):
        assert main(["plot", *arguments]) == 2
    assert sorted(tmp_path.iterdir()) == before


def test_the_tolerance_and_the_error_are_shown(heat):
    result = qlbig.solve(heat, rtol=1e-5, method="rational")
    ax = drawn(plot.residual, result)
    assert lines(ax)["rtol"][1].tolist() == [1e-5, 1e-5]
    assert ax.get_ylim()[0] < 1e-5
    assert f"{result.error:.0e}" in ax.get_legend().get_title().get_text()
    assert "rtol" not in lines(drawn(plot.residual, replace(result, rtol=np.nan)))


def test_each_result_marks_its_own_root():
    results = qlbig.solve_all(scalar(0.0, 1.0, "trace(X**2)"))  # σ = σ²
    rings = [lines(drawn(plot.roots, result))["σ returned"].ravel().tolist() for result in results]
    np.testing.assert_allclose(sorted(rings), [[0, 0], [1, 1]], atol=1e-12)


@pytest.mark.parametrize(
    ("steps", "scale"), [([0, 3, 2], "linear"), ([1e9, 1e3, 2], "log"), ([0, 1e9, 2], "symlog"), ([-1e6, 2], "symlog")]
)
def test_sigma_gets_a_logarithmic_axis_where_it_spans_decades(result, steps, scale):
    history = [qlbig.Step(1, 1e-9, float(sigma), 0.0, "sigma") for sigma in steps]
    assert drawn(plot.sigma, replace(result, history=history)).get_yscale() == scale


def test_an_implicit_result_has_all_four_pictures():
    x = np.linspace(1, 2, 40)
    half = sp.eye_array(40) / 2
    result = qlbig.solve(qlbig.Equation(half, half, half / 50, sp.diags_array(x), "trace(log(X))"), method="implicit")
    *_, values, curve = plot.overview(result, Figure()).axes
    points, heights = lines(curve)[CURVE]
    np.testing.assert_allclose(heights, np.log(x - points[:, None] / 100).sum(axis=1), atol=0.05)
    leading = values.lines[0].get_ydata()
    assert np.all(leading <= x[::-1][: len(leading)])
    assert leading[0] > 1.7
