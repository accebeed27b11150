import warnings

import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse as sp

from qlbig import ConvergenceWarning, InputError
from qlbig.control import System, UnstableSystemError, read_system
from qlbig.linsolve.superlu import SuperLU
from qlbig.linsolve.supernodal import Supernodal
from tests.control.models import exact_gramians, exact_response, flow, largest_gain, random_system, rescaled
from tests.kronecker import random_array

FREQUENCIES = np.concatenate([[0], np.geomspace(0.01, 30, 20), -np.geomspace(0.01, 30, 20)])


@pytest.mark.parametrize("method", ["dense", "rational"])
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("with_mass", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
def test_agrees_with_dense_scipy(is_complex, with_mass, discrete, method):
    system = random_system(is_complex=is_complex, with_mass=with_mass, discrete=discrete)
    *gramians, values = exact_gramians(system)
    for found, exact in zip(system.gramians(method=method), gramians, strict=True):
        assert np.linalg.norm(found.X.toarray() - exact) < 1e-8 * np.linalg.norm(exact)
    assert system.hankel_values(method=method)[:8] == pytest.approx(values[:8], 1e-7)
    response = exact_response(system, FREQUENCIES)
    assert np.allclose(system.response(FREQUENCIES), response)
    small = system.reduce(5, method=method)
    assert small.error_bound == pytest.approx(2 * values[5:].sum(), 1e-5)
    assert values[5] / 2 < largest_gain(exact_response(small, FREQUENCIES) - response) <= small.error_bound


@pytest.fixture(scope="module")
def flow_values():
    return exact_gramians(flow())[2][:5]


@pytest.mark.parametrize("decades", [0, 16])
def test_krylov_path_in_any_units(decades, flow_values):
    system = rescaled(flow(), decades)
    assert system.hankel_values()[:5] == pytest.approx(flow_values, 1e-5)
    small, frequencies = system.reduce(4), FREQUENCIES[:21:4]
    response = exact_response(flow(), frequencies)
    assert np.allclose(system.response(frequencies), response)
    assert largest_gain(exact_response(small, frequencies) - response) <= small.error_bound


@pytest.mark.parametrize("with_mass", [False, True])
@pytest.mark.parametrize("size", [40, 600])
def test_units_that_only_B_and_C_show(size, with_mass):
    rates = np.geomspace(1, 100, size)
    system = System(sp.diags_array(-rates), np.ones(size), np.ones(size), E=sp.eye_array(size) if with_mass else None)
    exact = np.linalg.eigvalsh(1 / (rates[:, None] + rates))[::-1]
    assert rescaled(system, 20).hankel_values()[:9] == pytest.approx(exact[:9], 1e-4)


@pytest.mark.parametrize("decades", [0, 16])
@pytest.mark.parametrize("name", ["building", "CDplayer", "heat-cont", "iss", "pde"])
def test_published_models(name, decades, shared):
    path = shared / "benchmarks" / "slicot" / f"{name}.mat"
    published, plain = scipy.io.loadmat(path), read_system(path)
    system, values = rescaled(plain, decades), np.sort(published["hsv"].ravel())[::-1]
    values = values[values > 1e-6 * values[0]]
    assert system.hankel_values()[: len(values)] == pytest.approx(values, rel=1e-4, abs=0)
    frequencies = published["w"].ravel()[:: len(published["w"]) // 25]
    response = exact_response(plain, frequencies)
    for order in (2, len(values), 30):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "order = 30 is out of reach")
            small = system.reduce(order)
        assert np.linalg.eigvals(small.A).real.max() < 0
        assert largest_gain(exact_response(small, frequencies) - response) <= small.error_bound


@pytest.fixture
def shifts(monkeypatch):
    """The shift of every factorisation."""
    seen = []
    for backend in (SuperLU, Supernodal):

        def counted(self, shift, factorise=backend.factorise):
            seen.append(shift)
            return factorise(self, shift)

        monkeypatch.setattr(backend, "factorise", counted)
    return seen


@pytest.mark.parametrize("decades", [0, 8])
@pytest.mark.parametrize("backend", ["superlu", "auto"])
def test_gramians_share_their_factorisations(backend, decades, shifts, flow_values):
    system = rescaled(flow(), decades)
    P, Q = (gramian.X.factor() for gramian in system.gramians(poles=[-0.3, -3.0], linear_solver=backend))
    assert (shifts.count(-0.3), shifts.count(-3.0)) == (1, 1)
    assert np.linalg.svd(Q.T @ P, compute_uv=False)[:3] == pytest.approx(flow_values[:3], 1e-5)


def diffusion(is_complex=False, with_mass=False, discrete=False, shift=0.0):
    """Hermitian, and with enough inputs for ADI."""
    generator, size = np.random.default_rng(0), 402
    side = np.exp(1j) if is_complex else 1
    A = sp.diags_array([side, shift - 2.01, np.conj(side)], offsets=[-1, 0, 1], shape=(size, size))
    E = sp.diags_array([0.1, 1, 0.1], offsets=[-1, 0, 1], shape=(size, size)) if with_mass else None
    B, C = random_array(generator, (size, 6), is_complex), random_array(generator, (6, size), is_complex)
    return System(sp.eye_array(size) + 0.3 * A if discrete else A, B, C, E=E, discrete=discrete)


@pytest.mark.parametrize("kind", [{"is_complex": True, "with_mass": True}, {"discrete": True}], ids=str)
def test_hermitian_models_factorise_each_shift_once(kind, shifts):
    system = diffusion(**kind)
    values = exact_gramians(system)[2]
    assert system.hankel_values(method="adi")[:25] == pytest.approx(values[:25], 1e-6)
    of_adi = [shift for shift in shifts if shift.real < 0]
    assert len(of_adi) == len(set(of_adi)) > 3
    small, frequencies = system.reduce(20, method="adi"), np.array([0, 0.1])
    assert largest_gain(exact_response(small, frequencies) - exact_response(system, frequencies)) <= small.error_bound


@pytest.mark.parametrize(
    ("make", "method"),
    [
        (lambda: rescaled(flow(), 4), "auto"),
        (lambda: diffusion(is_complex=True, with_mass=True), "adi"),
        (lambda: random_system(is_complex=True, with_mass=True, discrete=True), "rational"),
    ],
    ids=["other units", "one run for both", "discrete"],
)
def test_gramians_after_a_reduction_take_no_further_step(make, method):
    system, steps = make(), []
    options = {"method": method, "callback": steps.append}
    system.reduce(4, **options)
    assert steps
    steps.clear()
    for found, exact in zip(system.gramians(**options), exact_gramians(system), strict=False):
        assert found.converged and found.residual <= 1e-10
        assert np.linalg.norm(found.X.toarray() - exact) < max(found.error, 1e-11) * np.linalg.norm(exact)
    assert not steps


def test_gramians_after_a_reduction_are_solved_for_if_its_factors_fall_short(monkeypatch):
    system = flow()
    system.reduce(4)
    monkeypatch.setattr("qlbig.control.truncation.residual_of", lambda *arguments: 1e-3)
    assert all(each.residual <= 1e-10 for each in system.gramians())


def test_the_stable_parts_gramians_do_not_pass_for_the_systems():
    system = diffusion(shift=0.0101)
    assert len(system.reduce(6, keep_unstable=True).unstable_poles) == 1
    with pytest.raises(UnstableSystemError):
        system.gramians()


def test_h2_norm():
    assert System(-2, 3, 5).h2_norm() == pytest.approx(15 / 2)
    assert System(-2, 3, 5, D=1).h2_norm() == np.inf
    assert System(0.6, 1, 1, D=2, discrete=True).h2_norm() == pytest.approx(np.sqrt(4 + 1 / 0.64))


def test_tol_gives_the_least_order_within_it():
    system = random_system()
    bound = 2 * exact_gramians(system)[2][5:].sum()
    assert [system.reduce(tol=share * bound).order for share in (0.9999, 1.0001)] == [6, 5]
    assert system.reduce(tol=system.reduce(5).error_bound).order == 5


def test_states_that_do_nothing_are_not_kept():
    system = System(np.diag([-1.0, -2, -3, -4]), [1, 1, 0, 0], [1, 0, 1, 0])
    with pytest.warns(UserWarning, match="resolve only order 1,"):
        small = system.reduce(3)
    assert (small.A.item(), (small.C @ small.B).item()) == pytest.approx((-1, 1))
    with pytest.raises(InputError, match="feedthrough alone"):
        System(-np.eye(2), [0, 0], [1, 1]).reduce(1)


@pytest.mark.parametrize("discrete", [False, True])
def test_converts_to_scipy(discrete):
    small = random_system(with_mass=True, discrete=discrete).reduce(4)
    converted = small.to_scipy()
    assert isinstance(converted, scipy.signal.dlti if discrete else scipy.signal.lti)
    assert all(np.array_equal(getattr(converted, name), getattr(small, name)) for name in "ABCD")


def test_unconverged_gramians_warn_at_the_caller():
    with pytest.warns(ConvergenceWarning, match="Gramian") as caught:
        small = flow().reduce(1, maxiter=3, method="rational")
    assert not small.converged
    assert caught[0].filename == __file__


def beside_flow(block, weight):
    plain, size = flow(), len(block)
    B, C = np.vstack([plain.B, np.full((size, 2), weight)]), np.hstack([plain.C, np.full((1, size), weight)])
    return System(sp.block_diag([plain.A, block]), B, C)


@pytest.mark.parametrize(
    ("make", "evidence"),
    [
        (lambda: System(np.diag([-1.0, 3]), [1, 0], [1, 0]), "pole at 3"),
        (lambda: System(np.diag([-1.0, 0]), [1, 1], [1, 1]), "imaginary axis|pole at 0"),
        (lambda: System(np.diag([-1.0, -2]), [1, 1], [1, 1], E=np.diag([1, -1])), "pole at 2"),
        (lambda: System(np.diag([0.5, -1.5]), [1, 1], [1, 1], discrete=True), "pole at -1.5.*unit circle"),
        (lambda: System(np.diag([0.5, -1]), [1, 1], [1, 1], discrete=True), "unit circle"),
        (lambda: System(-flow().A, flow().B, flow().C), "pole at"),
        (lambda: flow(shift=0.13), "pole at 0.0126"),
        (lambda: diffusion(shift=0.0101), "pole at 3.92"),
        (lambda: beside_flow([[0.5]], 0), "pole at 0.5"),
        (lambda: beside_flow([[0.01, 2], [-2, 0.01]], 1e-9), "pole at 0.01[+-]2j"),
    ],
)
def test_unstable_systems_are_refused(make, evidence):
    with pytest.raises(UnstableSystemError, match=f"unstable.*({evidence})"):
        make().hankel_values()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: System(np.ones((2, 3)), [1, 1], [1, 1]), "A must be square"),
        (lambda: System(-np.eye(3), np.ones((2, 3)), [1, 1, 1]), "B is 2 × 3.*transposed"),
        (lambda: System(-np.eye(3), [1, 1, 1], np.ones((3, 2))), "C is 3 × 2.*transposed"),
        (lambda: System(-np.eye(2), np.eye(2), np.eye(2), D=1), "D is 1 × 1"),
        (lambda: System(-np.eye(2), np.eye(2), np.eye(2), D=[1, 2, 3]), "D is"),
        (lambda: System(-np.eye(2), [1, 1], [1, 1], E=np.eye(3)), "E is 3 × 3"),
        (lambda: System(-np.eye(2), [1, np.nan], [1, 1]), "B has NaN"),
        (lambda: System(-1, 1, 1, discrete=0.1), "discrete must be"),
        (lambda: System(-1, 1, 1).reduce(), "either order"),
        (lambda: System(-1, 1, 1).reduce(1, 0.1), "either order"),
        (lambda: System(-1, 1, 1).reduce(0.5), "whole number"),
        (lambda: System(-1, 1, 1).reduce(2), "only 1 states"),
        (lambda: System(-1, 1, 1).reduce(tol=-1), "positive"),
        (lambda: System(-1, 1, 1).gramians(rtl=1), "did you mean 'rtol'"),
        (lambda: System(-1, 1, 1).response([1j]), "real numbers"),
        (lambda: System(0, 1, 1).response([0]), "pole at the frequency 0"),
        (lambda: System(-1, 1, 1, E=2).to_scipy(), "has no E"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
