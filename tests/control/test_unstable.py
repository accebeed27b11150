"""Models with a few poles on or beyond the edge of stability."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from qlbig import InputError
from qlbig.control import System, UnstableSystemError
from tests.control.models import dense, exact_gramians, exact_response, largest_gain, random_system, rescaled
from tests.structures import free_beam, laplacian

FREQUENCIES = np.array([0.3, 2.9, 31, 700])


def heated(points, insulated=False, warming=0.0):
    generator, size = np.random.default_rng(0), points**2
    A = laplacian(points, insulated) + warming * sp.eye_array(size)
    return System(A, generator.random((size, 2)), generator.random((1, size)))


def assert_within_bound(small, system, frequencies=FREQUENCIES):
    assert small.converged
    assert largest_gain(exact_response(small, frequencies) - exact_response(system, frequencies)) <= small.error_bound


@pytest.mark.parametrize("kind", [{}, {"is_complex": True, "with_mass": True}, {"discrete": True}], ids=str)
def test_the_rest_is_reduced_as_it_would_be_alone(kind):
    stable, poles = random_system(**kind), np.array([[1, 1, 0], [0, 1, 0], [0, 0, -1.0]])
    poles = poles if stable.discrete else poles - np.diag([1, 1, -3])
    E = scipy.linalg.block_diag(np.eye(12) if stable.E is None else stable.E, np.eye(3))
    B, C = np.vstack([stable.B, np.ones((3, 2))]), np.hstack([stable.C, np.ones((3, 3))])
    left, right = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 15, 15)))[0]
    A = left @ scipy.linalg.block_diag(stable.A, poles) @ right
    system = rescaled(System(A, left @ B, C @ right, stable.D, left @ E @ right, stable.discrete), 6)
    assert system.hankel_values(keep_unstable=True)[:8] == pytest.approx(exact_gramians(stable)[2][:8], 1e-6)
    small = system.reduce(7, keep_unstable=True)
    assert small.error_bound == pytest.approx(2 * exact_gramians(stable)[2][4:].sum(), 1e-3)
    assert np.sort(small.unstable_poles.real) == pytest.approx(np.sort(poles.diagonal()), abs=1e-6)
    assert np.allclose(small.W.conj().T @ system.E @ small.V, np.eye(7))
    assert np.allclose(small.W.conj().T @ system.A @ small.V, small.A)
    assert_within_bound(small, system)


@pytest.mark.parametrize(("insulated", "warming", "count"), [(True, 0, 1), (False, 50, 3)])
def test_a_large_body(insulated, warming, count):
    system = heated(21, insulated, warming)
    poles, vectors = np.linalg.eigh(dense(system.A))
    modes = vectors[:, :-count]
    values = exact_gramians(System(np.diag(poles[:-count]), modes.T @ system.B, system.C @ modes))[2]
    small = system.reduce(tol=1e-3 * values[0], keep_unstable=True)
    assert small.unstable_poles == pytest.approx(poles[: -count - 1 : -1], abs=1e-9)
    assert small.kept_values == pytest.approx(values[: small.order - count], 1e-4)
    assert small.error_bound <= 1e-3 * values[0]
    assert_within_bound(small, system)
    with pytest.raises(UnstableSystemError, match=r"pole at .*keep_unstable=True") as refusal:
        system.reduce(5)
    assert np.abs(poles[-count:] - refusal.value.pole).min() < 1e-6


def test_a_sparse_body_in_discrete_time(monkeypatch):
    monkeypatch.setattr("qlbig.spectra.unstable.SMALL", 0)
    body = heated(7, True)
    system = System(sp.eye_array(49) + body.A / 500, body.B, body.C, dt=0.1)
    small = system.reduce(6, keep_unstable=True, method="rational")
    assert (small.dt, small.unstable_poles) == (0.1, pytest.approx([1]))
    assert_within_bound(small, system, np.array([1e-3, 0.03, 3]))


@pytest.mark.parametrize(("damping", "count"), [((0, 1e-3), 4), ((0.5, 1e-3), 2)])
@pytest.mark.parametrize("method", ["auto", "adi"])
def test_a_free_structure(method, damping, count):
    (M, K), ends = free_beam(10), np.eye(22)[[0, -2]]
    system = System.second_order(M, damping, K, ends[0], ends[1])
    small = system.reduce(12, keep_unstable=True, method=method)
    assert len(small.unstable_poles) == count
    assert_within_bound(small, system, np.array([3, 22.4, 61.7, 500]))


def test_with_a_singular_mass():
    A, E = np.array([[0.0, 0, 0, 1], [1, -1, 0, 0], [1, 0, -5, 0], [0, 0, 0, 1]]), np.diag([1.0, 1, 1, 0])
    system = System(sp.csr_array(A), [1, 2, 3, 4], np.ones(4), E=sp.csr_array(E))
    assert_within_bound(system.reduce(2, keep_unstable=True), system)


def test_the_order_counts_the_poles_that_are_kept():
    system = System(np.diag([0.0, 2, -1, -3]), np.ones(4), np.ones(4))
    assert_within_bound(system.reduce(2, keep_unstable=True), system)
    with pytest.raises(InputError, match=r"order is 1, but .* 2 unstable poles"):
        system.reduce(1, keep_unstable=True)
    with pytest.raises(UnstableSystemError):
        system.hankel_values()
    assert not len(random_system().reduce(3, keep_unstable=True).unstable_poles)


@pytest.mark.parametrize("keep_unstable", [False, True])
@pytest.mark.parametrize("points", [4, 21])
def test_a_wrong_sign_is_suspected(points, keep_unstable):
    body = heated(points)
    with pytest.raises(UnstableSystemError, match="should A be −A"):
        System(-body.A, body.B, body.C).reduce(3, keep_unstable=keep_unstable)


@pytest.mark.parametrize("seed", range(4))
def test_an_integrator_that_is_sampled_fast(seed):
    change = np.random.default_rng(seed).normal(size=(4, 4))
    A = scipy.linalg.expm(1e-4 * change @ np.diag([0.0, -1, -2, -3]) @ np.linalg.inv(change))
    assert System(A, np.ones(4), np.ones(4), dt=1e-4).reduce(2, keep_unstable=True).unstable_poles == pytest.approx([1])


def test_poles_at_both_ends_of_the_unit_circle():
    system = System(np.diag([1.0, -1, 0.5, 0.2]), np.ones(4), np.ones(4), discrete=True)
    assert_within_bound(system.reduce(3, keep_unstable=True), system)
