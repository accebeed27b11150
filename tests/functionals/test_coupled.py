"""Several terms, not all linear. With A = B = I / 2, M = D and N = −C, so that small systems are known by hand."""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import qlbig
from bench.trust import verdict
from bench.trust_terms import manufactured
from qlbig import Bilinear, FunctionOfTrace, LowRank, Status
from qlbig.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::qlbig.MultipleSolutionsWarning")


def diagonal(f, M=None):
    """X = diag(M + σ)."""
    identity = np.eye(len(f))
    D = identity if M is None else np.diag(M)
    return qlbig.Equation(identity / 2, identity / 2, [-np.diag(row) for row in identity], D, f)


def system(*functions):
    """σᵢ = functions[i](*σ)."""
    return diagonal([lambda X, g=g: g(*(np.diagonal(X.toarray()) - 1)) for g in functions])


def iterates(result):
    return np.array([step.sigma for step in result.history if step.phase == "sigma"])


def unconverged(equation, **options):
    with pytest.warns(qlbig.ConvergenceWarning):
        return qlbig.solve(equation, **options)


@pytest.mark.parametrize("method", ["dense", "rational", "extended"])
@pytest.mark.parametrize(
    ("names", "rate", "is_complex"),
    [
        (["norm", "exp"], 3.0, False),
        (["trace", "power", "bilinear"], 2.0, True),
        (["sqrt", "of trace", "plain", "trace"], 0.7, True),
        (["norm", "trace", "of trace", "of norm", "bilinear", "power", "exp", "plain"], 3.0, False),
    ],
)
def test_manufactured_solutions(names, rate, is_complex, method):
    rng = np.random.default_rng(2)
    made = manufactured(rng, method, len(names), rate, 20, is_complex=is_complex, with_mass=True, names=names)
    result = qlbig.solve(made.equation, method=method, sigma0=made.near(rng))
    exact, X, doubt = made.answer(made.sigma)
    assert result.converged and np.abs(result.sigma - exact).max() <= result.sigma_error + doubt
    assert np.linalg.norm(result.X.toarray() - X) <= (result.error + doubt) * np.linalg.norm(X)
    assert result.rate == pytest.approx(rate, rel=1e-2)


def test_seeded_random_equations():
    assert [verdict(seed, "terms")[0] for seed in (0, 1, 5, 132)] == ["right"] * 4


def test_one_nonlinear_term_keeps_its_closed_form():
    """σ₁ = X₀₀ / 2 = (1 + σ₀) / 2, so that σ₀ = ((1 + σ₀)³ + (1 + σ₁)³) / 40 is a cubic."""
    equation = diagonal(["trace(X**3) / 40", Bilinear([0.5, 0], [1, 0])])
    first, second = np.polynomial.Polynomial([1, 1]), np.polynomial.Polynomial([1.5, 0.5])
    roots = ((first**3 + second**3) / 40 - [0, 1]).roots()
    results = qlbig.solve_all(equation)
    assert all(result.converged and result.sigma_method == "closed form" for result in results)
    found = sorted((result.sigma.tolist() for result in results), key=lambda sigma: sigma[0])
    np.testing.assert_allclose(found, np.column_stack([roots, (1 + roots) / 2]), rtol=1e-12)
    with pytest.warns(qlbig.MultipleSolutionsWarning, match=r"the others are \["):
        assert qlbig.solve(equation, sigma0=[5, 0]).sigma[0] == pytest.approx(roots[-1])


def test_a_closed_form_without_a_real_root():
    equation = diagonal(["trace(X**2)", Bilinear([0.5, 0], [1, 0])])
    with pytest.raises(qlbig.NoSolutionError, match="no real solution"):
        qlbig.solve(equation)
    results = qlbig.solve_all(equation)
    assert len(results) == 2 and all(result.converged for result in results)
    for first, second in (result.sigma for result in results):
        assert [first, second] == pytest.approx([(1 + first) ** 2 + (1 + second) ** 2, (1 + first) / 2])


def test_linear_terms_that_do_not_determine_their_own_sigma():
    """σ₀ = trace(X) = 2 + σ₀ + σ₁ fixes σ₁, and σ₁ = −exp(X₀₀) then fixes σ₀."""
    result = qlbig.solve(diagonal(["trace(X)", FunctionOfTrace(lambda y: -np.exp(y), np.diag([1.0, 0]))]))
    assert result.sigma == pytest.approx([np.log(2) - 1, -2])


def test_a_step_out_of_the_domain_is_taken_back():
    refused = []

    def logarithm(x, y):
        refused.append(x <= -0.1)
        return -2 - np.log(0.1 + x) * 2 - 8 + y

    result = qlbig.solve(system(logarithm, lambda x, y: np.cos(x)))
    x = scipy.optimize.brentq(lambda x: logarithm(x, np.cos(x)) - x, -0.0999, 0)
    assert any(refused) and result.sigma == pytest.approx([x, np.cos(x)])


def test_the_solution_is_followed_through_folds():
    """σ₀ = t f₀ is an S whose lower branch ends before t = 1; Newton's method is caught where it has ended."""

    def ignition(x, y):
        return 0.45 * np.exp(y / (1 + 0.1 * y))

    result = qlbig.solve(system(ignition, lambda x, y: np.hypot(x, 0.01)))
    assert "continuation" in result.sigma_method
    assert result.sigma[0] == pytest.approx(scipy.optimize.brentq(lambda x: ignition(x, x) - x, 100, 1e5), rel=1e-6)


def test_the_fixed_point_is_the_papers_iteration():
    result = qlbig.solve(system(lambda x, y: np.cos(y), lambda x, y: np.sin(x) / 2), iteration="fixed-point")
    path = iterates(result)
    np.testing.assert_allclose(path[1:], np.column_stack([np.cos(path[:-1, 1]), np.sin(path[:-1, 0]) / 2]))
    x, y = result.sigma
    assert not path[0].any() and result.rate == pytest.approx(np.sqrt(np.sin(y) * np.cos(x) / 2), rel=1e-5)
    steep = system(lambda x, y: 1 - 3 * y + np.sin(x) / 10, lambda x, y: 3 * x)
    assert qlbig.solve(steep).rate == pytest.approx(3, rel=1e-5)
    assert "rate below 1" in unconverged(steep, iteration="fixed-point").message


def test_sigma0_and_bracket_choose_among_the_roots_that_solve_all_finds():
    """x = (x² + 2) / 3 has the roots 1 and 2, and y = (x² + y²) / 8 the roots 4 ± √(16 − x²)."""
    first = FunctionOfTrace(lambda x: (x**2 + 2) / 3, np.diag([1.0, 0]))
    equation = diagonal([first, "norm(X)**2 / 8"], [0.0, 0.0])
    roots = [[x, 4 + side * np.sqrt(16 - x**2)] for x in (1, 2) for side in (-1, 1)]
    results = qlbig.solve_all(equation)
    np.testing.assert_allclose(sorted(result.sigma.round(7).tolist() for result in results), roots, rtol=1e-6)
    assert all(result.converged and len(result.other_sigmas) == 3 for result in results)
    assert qlbig.solve(equation).sigma == pytest.approx(roots[0])
    assert qlbig.solve(equation, sigma0=np.array([2.2, 0.5])).sigma == pytest.approx(roots[2])
    assert qlbig.solve(equation, sigma0=6).sigma == pytest.approx(roots[3])
    assert qlbig.solve(equation, bracket=(0.5, 2.5)).sigma == pytest.approx(roots[2])


def test_a_complex_sigma_with_an_f_that_has_no_complex_derivative():
    result = qlbig.solve(diagonal(["norm(X)**2 / 20", "exp(-trace(X))"], [1 + 1j, 0.5j]))
    X = np.array([1 + 1j, 0.5j]) + result.sigma
    assert result.sigma == pytest.approx([np.sum(np.abs(X) ** 2) / 20, np.exp(-X.sum())], rel=1e-8)


def test_no_root():
    equation = diagonal(["1 + trace(X)**2", "exp(trace(X))"])
    result = unconverged(equation)
    assert result.status is Status.NO_ROOT_FOUND and result.sigma_error == np.inf
    assert qlbig.solve_all(equation) == []


def test_a_singular_system_is_said():
    near = qlbig.solve(system(lambda x, y: np.sinh(y / 100) * 100, lambda x, y: (1 - 1e-4) * x + 1e-5))
    assert "nearly singular" in near.message
    x = scipy.optimize.brentq(lambda x: np.sinh(((1 - 1e-4) * x + 1e-5) / 100) * 100 - x, 0, 1, xtol=1e-14)
    assert abs(near.sigma[0] - x) <= near.sigma_error
    family = unconverged(system(lambda x, y: np.sinh(y), lambda x, y: np.arcsinh(x)), sigma0=[1, 1])
    assert "I − J is singular" in family.message and family.residual < 1e-8


@pytest.mark.parametrize("method", ["dense", "rational", "implicit"])
def test_data_that_vanish(method):
    equation = diagonal(["exp(-trace(X))", "norm(X)**2"], [0.0, 0.0])
    x, y = qlbig.solve(equation, method=method).sigma
    assert [x, y] == pytest.approx([np.exp(-x - y), x**2 + y**2], rel=1e-6)
    x, y = qlbig.solve(replace(equation, C=[equation.C[0], 0 * equation.C[1]]), method=method).sigma
    assert [x, y] == pytest.approx([np.exp(-x), x**2], rel=1e-6)
    assert not qlbig.solve(replace(equation, f=["norm(X)**2"] * 2), method=method).sigma.any()


def test_bad_input():
    assert qlbig.solve(diagonal(["exp(-norm(X))"] * 16 + ["trace(X) / 99"])).converged
    with pytest.raises(qlbig.InputError, match="at most 16 terms may be nonlinear, but 17 are"):
        diagonal(["norm(X)"] * 17)
    equation = diagonal(["exp(-norm(X))"] * 2)
    for sigma0, cause in [([1.0], "one entry for each term, 2, but has 1"), ([1, np.nan], "finite"), ([], "finite")]:
        with pytest.raises(qlbig.InputError, match=cause):
            qlbig.solve(equation, sigma0=sigma0)
    with pytest.raises(qlbig.InputError, match="raised ZeroDivisionError"):
        qlbig.solve(diagonal(["norm(X)", lambda X: 1 / 0]))


def test_sampled_terms_share_their_probes():
    """σ₀ and σ₁ estimate the same trace, so that its error drops out of σ₂, which magnifies their difference."""
    n = 100
    A, c = sp.diags_array(np.linspace(1, 2, n)), np.ones(n) / n
    H = sp.diags_array([0.4, 1.5, 0.4], offsets=[-1, 0, 1], shape=(n, n))
    f = ["trace(log(X + H))", "trace(log(X + H))", "exp(-100 * trace(X))"]
    C = [LowRank(c, core=weight) for weight in (-10.0, 10.0, -0.1)]
    equation = qlbig.Equation(A, A, C, LowRank(c), f, names={"H": H})
    exact = qlbig.solve(equation, method="dense").sigma
    result = qlbig.solve(equation, estimator="hutchinson", probes=12, method="rational")
    alone = qlbig.solve(replace(equation, C=0 * C[0], f=f[0]), estimator="hutchinson", probes=12, method="rational")
    assert result.sigma[0] == pytest.approx(result.sigma[1], rel=1e-7)
    assert 0 < np.abs(result.sigma - exact).max() <= result.sigma_error <= 1.3 * alone.sigma_error


def test_residual_error_estimate_and_files(tmp_path):
    made = manufactured(np.random.default_rng(2), "rational", 3, 0.8, 12, names=["norm", "trace", "power"])
    result = qlbig.solve_all(made.equation, sigma0=made.sigma)[0]
    assert qlbig.residual(made.equation, result.X).norm() <= 1e-7 * made.equation.D.norm()
    error = 1e-5 * np.ones((12, 12))
    estimate = qlbig.error_estimate(made.equation, made.X(made.sigma) + error)
    np.testing.assert_allclose(estimate.toarray(), error, rtol=1e-2)
    result.save(tmp_path / "result.h5")
    assert qlbig.load(tmp_path / "result.h5").other_sigmas == result.other_sigmas != ()


def test_a_problem_file_and_a_sweep(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parents[2] / "data", tmp_path / "data"))
    text = Path("two_terms.toml").read_text().replace('"trace(X)"', '"norm(X)**2"')
    Path("mixed.toml").write_text(text + '[solver]\nmethod = "rational"\nsigma0 = [0, 0.5]\n')
    assert main(["solve", "mixed.toml", "--json", "-o", "result.h5"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["sigma"][0] == pytest.approx(np.sum(qlbig.load("result.h5").X.toarray() ** 2))
    (other,) = record["other_sigmas"]
    assert main(["solve", "mixed.toml", "--json", f"--sigma0={other[0]},{other[1]}"]) == 0
    assert json.loads(capsys.readouterr().out)["sigma"] == pytest.approx(other, rel=1e-4)
    assert main(["sweep", "mixed.toml", "--vary", "C.1.scale=0.5", "-o", "out"]) == 0
    (row,) = csv.DictReader(Path("out", "table.csv").read_text().splitlines())
    assert json.loads(row["other_sigmas"]) == [pytest.approx(other)]
