"""Systems on which a formed Gramian, or a Schur form in working precision, loses what the bound and the values need."""

import warnings

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.signal import butter, firwin, tf2ss, zpk2ss
from scipy.sparse.linalg import eigsh

from bench.trust import verdict
from qlbig import ConvergenceWarning
from qlbig.control import System, UnstableSystemError, read_system
from tests.control.models import dense, exact_response, largest_gain
from tests.kronecker import laplacian

AT_REST = np.zeros(1)


def error_at(system, small, frequencies):
    return largest_gain(exact_response(system, frequencies) - exact_response(small, frequencies))


def chain(size):
    poles = -np.geomspace(0.01, 1, size)
    return System(*zpk2ss(1.1 * poles, poles, 1)), poles


@pytest.mark.parametrize(("copies", "method"), [(1, "auto"), (1, "rational"), (250, "auto")])
def test_the_bound_counts_a_mode_that_is_barely_reached(copies, method):
    A, B = sp.kron(sp.eye_array(copies), [[-1.5, 0.5], [0.5, -1.5]]), np.tile([1 + 1e-8, 1 - 1e-8], copies)
    small = System(A, B, np.tile([1 / copies, 0], copies)).reduce(1, method=method)
    error = abs(exact_response(small, AT_REST).item() - (1 + 1e-8 / 2))
    assert small.converged
    assert 5e-10 < error <= small.error_bound < 1e-8


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("frequency", [1.3, -300.0])
def test_the_bound_counts_a_sharp_resonance_that_one_factor_lacks(frequency, transposed):
    poles, mix = np.append(-1e-5 + 1j * frequency, -np.linspace(1, 3, 499)), np.eye(500)
    mix[:2, :2] = [[0.8, 0.6], [-0.6, 0.8]]
    ports = mix[:, :2] @ [1e-12, 1], mix[:, :2] @ [1, 1]
    small = System(sp.csr_array(mix * poles @ mix.T), *ports[:: -1 if transposed else 1]).reduce(1)
    error = abs(exact_response(small, np.array([frequency])).item() - 1e-7 - 1 / (1j * frequency + 1))
    assert 9e-8 < error <= small.error_bound < 2e-6


def test_the_bound_of_a_finite_filter_near_its_full_order():
    taps = firwin(31, 0.09)
    system = System(np.eye(31, k=-1), np.eye(31, 1), taps, discrete=True)
    values, small = scipy.linalg.svdvals(scipy.linalg.hankel(taps)), system.reduce(30)
    assert system.hankel_values() == pytest.approx(values, rel=1e-6, abs=0)
    assert error_at(system, small, np.linspace(0, np.pi, 50)) <= small.error_bound < 2.1 * values[30]


def test_the_bound_of_a_chain_of_lags():
    small = chain(12)[0].reduce(10)
    assert 1e-7 < abs(exact_response(small, AT_REST).item() - 1.1**12) <= small.error_bound < 1.4e-7


@pytest.mark.parametrize("size", [12, 20, 30])
def test_hankel_values_of_long_chains(size):
    """Zeros and poles alternate, so the residues are positive, and both Gramians can be one Cauchy matrix."""
    system, poles = chain(size)
    residues = np.prod((poles[:, None] - 1.1 * poles) / (poles[:, None] - poles + np.eye(size)), axis=1)
    values = np.linalg.eigvalsh(np.sqrt(np.outer(residues, residues)) / -np.add.outer(poles, poles))[::-1]
    values = values[values > 1e-6 * values[0]]
    assert system.hankel_values()[: len(values)] == pytest.approx(values, rel=1e-6, abs=0)


def impulse_response(system, steps):
    """Of a companion form, in 40 digits."""
    with mpmath.workdps(40):
        feedback, weights = ([mpmath.mpf(float(each)) for each in row] for row in (system.A[0], system.C[0]))
        state, outputs = [mpmath.mpf(float(each)) for each in system.B[:, 0]], []
        for _ in range(steps):
            outputs.append(float(mpmath.fdot(weights, state)))
            state = [mpmath.fdot(feedback, state), *state[:-1]]
    return np.array(outputs)


@pytest.mark.parametrize(
    "design", [(3, [0.01, 0.02], "band"), (4, [0.01, 0.02], "band"), (5, 0.01), (8, 0.99), (8, 0.01, "high")], ids=str
)
def test_narrow_filters_in_companion_form(design):
    system = System(*tf2ss(*butter(*design)), discrete=True)
    impulse = impulse_response(system, 5000)
    hankel = scipy.linalg.hankel(impulse[:2500], impulse[2499:-1])
    values = np.sort(np.abs(eigsh(hankel, system.order, v0=np.ones(2500))[0]))[::-1]
    assert system.hankel_values() == pytest.approx(values, rel=1e-6)
    assert system.h2_norm() == pytest.approx(np.linalg.norm([*impulse, system.D.item()]), rel=1e-9)
    frequencies = np.pi * np.array([0.005, 0.012, 0.02, 0.99])
    response = system.D.item() + np.exp(-1j * np.outer(frequencies, np.arange(1, 5001))) @ impulse
    assert system.response(frequencies).ravel() == pytest.approx(response, abs=1e-8)
    small = system.reduce(system.order - 2)
    assert np.abs(exact_response(small, frequencies).ravel() - response).max() <= small.error_bound


def test_a_filter_whose_rounded_coefficients_are_unstable_is_refused():
    system = System(*tf2ss(*butter(6, [0.01, 0.02], "band")), discrete=True)
    assert np.abs(impulse_response(system, 2000)[-100:]).max() > 1e3
    with pytest.raises(UnstableSystemError, match="pole at"):
        system.hankel_values()


@pytest.mark.parametrize("design", [(4, 0.02), (5, 0.01), (4, [0.01, 0.02], "band"), (8, 0.99)], ids=str)
def test_accurate_gramians_with_a_large_residual_give_no_warning(design):
    system = System(*tf2ss(*butter(*design)), discrete=True)
    with warnings.catch_warnings(action="error"):
        Q = system.gramians()[1]
    assert Q.X[0, 0] == pytest.approx(np.sum(impulse_response(system, 5000) ** 2), rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["insulated", "free structure", "undamped"])
def test_a_pole_that_rounding_has_moved_off_the_axis_is_refused(kind, seed):
    links = np.random.default_rng(seed).uniform(1, 2, 11)
    difference = np.diff(np.eye(12), axis=0)
    K = difference.T * links @ difference + (kind == "undamped") * np.eye(12)
    damping = 0.01 * np.eye(12) * (kind != "undamped")
    A = -K if kind == "insulated" else np.block([[0 * K, np.eye(12)], [-K, -damping]])
    with pytest.raises(UnstableSystemError, match="pole at"):
        System(A, np.eye(len(A))[-1], np.eye(len(A))[0]).hankel_values()


@pytest.mark.parametrize("penalty", [1e10, 1e30])
def test_a_penalty_acts_like_an_eliminated_state(penalty):
    A = dense(laplacian(30))
    values = np.linalg.eigvalsh(scipy.linalg.solve_continuous_lyapunov(A[1:, 1:], np.ones((29, 29))))[::-1]
    system = System(-A - np.diag(penalty * np.eye(30)[0]), np.ones(30), np.ones(30))
    assert system.hankel_values()[:5] == pytest.approx(values[:5], rel=1e-6)


def test_the_h2_norm_of_a_difference_that_rounding_swamps_comes_with_a_warning(shared):
    system = read_system(shared / "benchmarks" / "rail" / "rail_1357.mat")
    difference = system - system.reduce(130)
    with pytest.warns(ConvergenceWarning, match="H2 norm.*may be off"):
        difference.h2_norm()
    with pytest.warns(ConvergenceWarning, match="Hankel value may be off"):
        difference.hankel_values()


def test_the_h2_norm_of_a_small_difference():
    """Two lags whose poles differ by a gap."""

    def difference(gap):
        return System(np.diag([-1, -1 - gap]), [1, 1], [1, -1]).h2_norm()

    assert difference(2.0**-33) == pytest.approx(2.0**-34, rel=1e-4, abs=0)
    with pytest.warns(ConvergenceWarning, match="H2 norm.*may be off"):
        difference(2.0**-51)


def test_seeded_random_reductions():
    verdicts = [verdict(seed, "reductions") for seed in [*range(40), 10437, 11479, 700004, 700979]]
    assert [text for name, text in verdicts if name != "right"] == []
