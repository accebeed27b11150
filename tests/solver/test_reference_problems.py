"""The yardstick's problems and the published Gramians."""

import tracemalloc

import numpy as np
import pytest
import scipy.io

import qlbig
from bench import yardstick
from qlbig import Equation, LowRank, Trace
from tests.kronecker import dense, distance

pytestmark = pytest.mark.usefixtures("two_threads")


def equation_of(problem):
    f = Trace(None if problem.H is None else LowRank(*problem.H))
    mass = None if problem.E is None else (problem.E, problem.F)
    return Equation(problem.A, problem.B, LowRank(*problem.C), LowRank(*problem.D), f, mass)


def check(problem, sigma, **options):
    result = qlbig.solve(equation_of(problem), rtol=1e-8, **options)
    X = (result.X.left @ result.X.core, result.X.right)
    residual = yardstick.relative_residual(problem, X, result.sigma)
    assert result.converged
    assert residual <= 1e-8
    assert result.residual == pytest.approx(residual, rel=1e-2)
    assert result.sigma == pytest.approx(sigma, rel=2e-6)
    assert result.sigma == pytest.approx(yardstick.functional(problem, X), rel=1e-12)
    return result


@pytest.mark.parametrize("options", [{"method": "rational"}, {"method": "extended"}, {"linear_solver": "amg"}], ids=str)
def test_heat(options):
    check(yardstick.heat(200), 0.02197182, **options)


@pytest.mark.parametrize("linear_solver", ["superlu", "amg"])
def test_convection(linear_solver):
    result = check(yardstick.convection(200), 0.5301823, linear_solver=linear_solver)
    assert result.linear_solver == linear_solver
    assert result.X.dtype == float


def test_rail(shared):
    check(yardstick.rail(shared / "benchmarks/rail/rail_5177.mat"), 0.007451819)


@pytest.mark.parametrize("method", ["auto", "rational"])
@pytest.mark.parametrize("model", ["building", "CDplayer", "heat-cont", "iss", "pde"])
def test_published_gramian(shared, model, method):
    data = scipy.io.loadmat(shared / f"benchmarks/slicot/{model}.mat")
    gramian = dense(data["S"]).T @ dense(data["S"])
    D = -LowRank(data["B"])
    result = qlbig.solve(Equation(data["A"], data["A"].T, D / (2 * np.trace(gramian)), D), method=method)
    assert result.converged
    assert distance(result.X, gramian / 1.5) < 1e-5


def test_large_path_allocates_no_full_matrix():
    equation = qlbig.gallery.heat(100)
    tracemalloc.start()
    try:
        result = qlbig.solve(equation)
        result.X.trace(), result.X.norm(), qlbig.residual(equation, result.X).norm()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.converged
    assert peak < 10_000**2  # even a boolean n × m array would take this much
