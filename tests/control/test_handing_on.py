"""What goes into a system and comes out of it: mistakes, closed loops, projections, other libraries and pictures."""

import signal
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import qlbig
from qlbig import InputError, LowRank
from qlbig.control import Stopped, System
from tests.control.models import dense, exact_gramians, exact_response, flow, random_system, rescaled
from tests.structures import laplacian

FREQUENCIES = np.array([0.1, 1.3])


@pytest.mark.parametrize(
    ("mistake", "cure"),
    [
        (lambda A, B: System(A, B[:-3], B.T), "B is 6 × 2, but A is 9 × 9: it needs 9 rows.*the 3 that it lacks"),
        (lambda A, B: System(A[1:, 1:], B[1:], B.T), "needs 8 columns.*take them out of C too"),
        (lambda A, B: System(A, B, B.T, -A), r"System\(A, B, C, E=E\)"),
        (lambda A, B: System(A, B, B.T, E=B[:, 0]), "diags_array"),
        (lambda A, B: System(A, B, B.T).reduce(1e-3), "tol=0.001"),
        (lambda A, B: System(A, B, B.T, discrete=0.01), "dt="),
        (lambda A, B: System(A, B, B.T, dt=-1), "dt must be"),
        (lambda A, B: System(A, B, B.T, discrete=True, dt=0), "continuous"),
        (lambda A, B: System(A, B, B.T) - System(A, B, B.T, dt=1), "same inputs, outputs and dt"),
    ],
)
def test_a_mistake_is_told_its_cure(mistake, cure):
    with pytest.raises(InputError, match=cure):
        mistake(-np.eye(9), np.ones((9, 2)))


def test_the_sampling_time_is_handed_on_and_frequencies_stay():
    given = random_system(discrete=True)
    small = System(given.A, given.B, given.C, given.D, dt=0.01).reduce(12)
    assert (given.dt, small.dt, small.to_scipy().dt, (small - small).dt) == (1, 0.01, 0.01, 0.01)
    assert np.allclose(small.response(FREQUENCIES), exact_response(given, FREQUENCIES))


@pytest.mark.parametrize("system", [rescaled(random_system(is_complex=True, with_mass=True), 8), rescaled(flow(), 8)])
def test_the_projection_gives_the_reduced_model(system):
    small = system.reduce(4)
    V, Wh = small.V, small.W.conj().T
    assert np.allclose(Wh @ (V if system.E is None else system.E @ V), np.eye(4))
    for found, exact in ((Wh @ (system.A @ V), small.A), (Wh @ system.B, small.B), (system.C @ V, small.C)):
        assert np.allclose(found, exact)


def closed_loop(points, discrete=False):
    """An insulated body, whose pole at 0 only the feedback moves; and the same with A formed."""
    generator, size = np.random.default_rng(0), points**2
    B, C, A = generator.random((size, 2)), generator.random((1, size)), laplacian(points, True)
    A = A - LowRank(B, B) / size
    A = sp.eye_array(size) + A / (9 * size) if discrete else A
    return System(A, B, C, discrete=discrete), System(A.toarray(), B, C, discrete=discrete)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("method", ["auto", "rational", "adi"])
def test_a_closed_loop(method, discrete):
    system, formed = closed_loop(4, discrete)
    assert system.hankel_values(method=method)[:3] == pytest.approx(exact_gramians(formed)[2][:3], 1e-4)
    frequencies = np.array([0, 0.7])
    assert np.allclose(system.response(frequencies), exact_response(formed, frequencies), rtol=1e-9)
    assert system.reduce(3, method=method).converged


def test_the_difference_of_two_systems():
    first, second = random_system(with_mass=True), random_system(1, size=5, is_complex=True)
    exact = exact_response(first, FREQUENCIES) - exact_response(second, FREQUENCIES)
    assert np.allclose(exact_response(first - second, FREQUENCIES), exact)
    (loop, formed), other = closed_loop(4), flow(3)
    exact = exact_response(other, FREQUENCIES) - exact_response(formed, FREQUENCIES)
    assert np.allclose((other - loop).response(FREQUENCIES), exact)


def test_poles():
    A, E = np.diag([-3.0, -1, 1, 4]) + np.eye(4, k=1), np.diag([1.0, 2, 0, 8])
    assert System(A, np.ones(4), np.ones(4), E=E).poles() == pytest.approx([0.5, -0.5, -3])
    assert System(A, np.ones(4), np.ones(4), discrete=True).poles()[:2] == pytest.approx([4, -3])
    with pytest.raises(InputError, match="ask the result of reduce"):
        System(-sp.eye_array(5000), np.ones(5000), np.ones(5000)).poles()


@pytest.mark.parametrize("dt", [None, 0.5])
def test_to_python_control(dt, monkeypatch):
    pytest.importorskip("control")
    given = random_system(discrete=bool(dt))
    model = System(given.A, given.B, given.C, given.D, dt=dt).to_control()
    assert model.dt == (dt or 0)
    assert np.allclose(model(np.exp(0.1j) if dt else 0.1j), exact_response(given, FREQUENCIES)[0])
    with pytest.raises(InputError, match="complex"):
        random_system(is_complex=True).to_control()
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(InputError, match="pip install"):
        given.to_control()


def test_to_pymor():
    pytest.importorskip("pymor")
    given = random_system(is_complex=True, with_mass=True, discrete=True)
    model = System(sp.csr_array(given.A), given.B, given.C, given.D, given.E, dt=0.5).to_pymor()
    assert model.sampling_time == 0.5
    assert np.allclose(model.transfer_function.eval_tf(np.exp(0.1j)), exact_response(given, FREQUENCIES)[0])
    loop, formed = closed_loop(4)
    assert np.allclose(loop.to_pymor().transfer_function.eval_tf(0.1j), exact_response(formed, FREQUENCIES)[0])


@pytest.mark.parametrize("form", ["low rank", "inverted", "product", "adjoint"])
def test_the_plug_in_keeps_a_closed_loop_in_factors(form, monkeypatch):
    operators = pytest.importorskip("pymor.operators.constructions")
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.solvers.matrix_equations.equations import LyapunovEquation

    plant, generator = flow(7), np.random.default_rng(0)
    U, V = 0.02 * (generator.normal(size=(2, 49, 2)) + 1j * generator.normal(size=(2, 49, 2)))
    A, core = NumpyMatrixOperator(sp.csc_matrix(plant.A)), np.array([[1, 0.5j], [0, 2]])
    left, right = A.source.from_numpy(U), A.source.from_numpy(V)
    term = {
        "low rank": operators.LowRankOperator(left, core, right),
        "inverted": operators.LowRankOperator(left, np.linalg.inv(core), right, inverted=True),
        "product": NumpyMatrixOperator(U @ core) @ operators.VectorArrayOperator(right, adjoint=True),
        "adjoint": operators.AdjointOperator(operators.LowRankOperator(right, core.conj().T, left)),
    }[form]
    monkeypatch.delattr(LowRank, "toarray")
    equation = LyapunovEquation(A - 0.1 * term, None, A.source.from_numpy(np.array(plant.B)))
    Z = equation.solve_lr(qlbig.control.pymor.LyapunovSolver(rtol=1e-8, method="rational")).to_numpy()
    half = (dense(plant.A) - 0.1 * U @ core @ V.conj().T) @ Z @ Z.conj().T
    assert np.linalg.norm(half + half.conj().T + plant.B @ plant.B.T) < 1e-7 * np.linalg.norm(plant.B) ** 2


def test_the_picture_has_the_reduced_model_on_a_fine_grid(monkeypatch):
    figures = pytest.importorskip("matplotlib.figure")
    monkeypatch.setattr("qlbig.control.comparison.GRID_LIMITS", (16, 16))
    system = random_system()
    small = system.reduce(4)
    values, responses = qlbig.plot.hankel(system, small, figures.Figure()).axes
    assert values.lines[0].get_ydata() == pytest.approx(exact_gramians(system)[2][:4])
    frequencies, gains = next(line for line in responses.lines if line.get_label() == "order 4").get_data()
    assert len(frequencies) > 500
    assert gains == pytest.approx(np.linalg.norm(exact_response(small, frequencies), 2, axis=(1, 2)))
    with pytest.raises(InputError, match="result of its reduce"):
        qlbig.plot.hankel(small, system)


def test_a_signal_leaves_no_unfinished_gramian_behind(tmp_path):
    system, signals = flow(10), [signal.SIGTERM]

    def interrupt(step):
        if signals and step.dimension > 4:
            signal.raise_signal(signals.pop())

    options = {"checkpoint": tmp_path / "state", "callback": interrupt, "method": "adi"}
    with pytest.raises(Stopped):
        system.reduce(4, **options)
    assert system.reduce(4, **options).kept_values == pytest.approx(exact_gramians(system)[2][:4], 1e-5)
