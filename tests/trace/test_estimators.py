import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import qlbig
from qlbig.runtime.rows import Rows
from qlbig.trace import hutchinson, hutchpp
from qlbig.trace.moments import trace_of_power
from qlbig.trace.operators import SAMPLES, Operator, Probes
from qlbig.trace.statistics import mean_interval


def with_spectrum(values, n=None, dtype=float):
    """A Hermitian matrix of size n with these nonzero eigenvalues."""
    rng, shape = np.random.default_rng(0), (n or len(values), len(values))
    Q = np.linalg.qr(rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if dtype is complex else 0))[0]
    return qlbig.LowRank(Q, core=np.asarray(values))


def symmetric_log(A):
    values, Q = np.linalg.eigh(A)
    return (Q * np.log(values)) @ Q.T


def banded(values, n):
    return sp.diags_array(values, offsets=[-1, 0, 1], shape=(n, n))


@pytest.mark.parametrize("n", [1, 2, 60, 450])
@pytest.mark.parametrize(
    ("psi", "function", "bands"),
    [
        ("log", symmetric_log, [-1.0, 2.1, -1.0]),
        ("inv", np.linalg.inv, [-1.0, 2.5, 0.5]),
        ("exp", scipy.linalg.expm, [1j, 0.5, -1j]),
        (np.cos, scipy.linalg.cosm, [1j, 0.5, 0.2]),
        (None, np.asarray, [1.0, 3.0, 2.0]),
    ],
)
def test_the_quadrature_gives_the_forms_of_the_dense_function(psi, function, bands, n):
    A = banded(bands, n)
    Z = Probes(Rows(n), 7).block(SAMPLES, slice(0, 10))
    estimate = hutchinson(A, psi, probes=10, seed=7)
    expected = np.trace(Z.T @ function(A.toarray()) @ Z) / 10
    assert abs(estimate.value - expected) <= estimate.quadrature_error + 1e-13
    assert estimate.quadrature_error <= 0.1 * estimate.sampling_error + 1e-12


@pytest.mark.parametrize("estimator", [hutchinson, hutchpp])
@pytest.mark.parametrize("values", [np.linspace(0, 2, 100), 0.3 ** np.arange(100.0)], ids=["flat", "falling"])
def test_error_bars_cover_and_are_not_padded(estimator, values):
    A = with_spectrum(values).toarray()
    estimates = [estimator(A, np.expm1, probes=24, seed=seed) for seed in range(60)]
    errors, bars = np.array([(abs(each.value - np.expm1(values).sum()), each.error) for each in estimates]).T
    assert np.mean(errors <= bars) >= 0.85
    assert np.median(bars) <= 4 * np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("dtype", [float, complex])
def test_hutchpp_sees_low_rank_beside_the_identity(dtype):
    values = 20 * 0.4 ** np.arange(30)
    X, exact = with_spectrum(values, 900, dtype), 870 + np.exp(-values).sum()
    plain, deflated = (estimator(X, "exp_neg", probes=60) for estimator in (hutchinson, hutchpp))
    assert abs(deflated.value - exact) <= 2 * deflated.error < plain.error / 1000
    assert isinstance(deflated.value, float)


@pytest.mark.parametrize("estimator", [hutchinson, hutchpp])
def test_the_quadrature_does_not_stop_where_psi_has_died_out(estimator):
    values = np.append(np.linspace(2e3, 1e4, 497), [0.1, 0.5, 1.0])
    estimate = estimator(sp.diags_array(values), "exp_neg", probes=30)
    assert estimate.value == pytest.approx(np.exp(-values).sum(), rel=1e-6)


def test_products_come_in_blocks_and_are_counted():
    A, widths = banded([-1.0, 4.0, -1.0], 1000), []

    def matmat(block):
        widths.append(block.shape[1])
        return A @ block

    estimate = hutchpp(LinearOperator(A.shape, A.dot, matmat=matmat, dtype=float), "log", probes=30)
    assert estimate.probes == 30 and set(widths[1:]) == {10} and estimate.products == sum(widths[1:])


def test_an_operator_that_returns_its_argument():
    identity = LinearOperator((500, 500), lambda x: x, matmat=lambda block: block, dtype=float)
    assert hutchpp(identity, "exp", probes=9).value == pytest.approx(500 * np.e)
    assert hutchpp(np.zeros((3, 3)), "exp", probes=30).value == pytest.approx(3)


def test_one_unsymmetric_entry_is_noticed():
    A = sp.lil_array(banded([-1.0, 2.0, -1.0], 5000))
    assert Operator.of(A.tocsr()).hermitian
    A[7, 4000] = 1e-6
    assert not Operator.of(A.tocsr()).hermitian


def test_probes_do_not_depend_on_how_rows_or_columns_are_split():
    whole = Probes(Rows(50), 3).block(SAMPLES, slice(0, 130))
    assert np.array_equal(Probes(Rows(50, 20, 45), 3).block(SAMPLES, slice(60, 129)), whole[20:45, 60:129])
    assert set(whole.flat) == {-1, 1} and np.linalg.matrix_rank(whole) == 50


def test_controls_remove_what_they_explain():
    rng = np.random.default_rng(0)
    controls, noise = 5 + rng.standard_normal((40, 2)), 1e-3 * rng.standard_normal(40)
    mean, error = mean_interval(controls @ [2.0, -1.0] + noise, controls, np.array([5.0, 5.0]))
    assert abs(mean - 5) <= error < 1e-3


@pytest.mark.parametrize("exponent", [1, 2, 3, 6])
def test_exact_powers_in_slabs(exponent, monkeypatch):
    monkeypatch.setattr("qlbig.trace.moments.SLAB_ENTRIES", 200)
    H = sp.random_array((60, 60), density=0.1, rng=0, dtype=complex)
    assert trace_of_power(H, exponent) == pytest.approx(np.trace(np.linalg.matrix_power(H.toarray(), exponent)))


@pytest.mark.parametrize(
    ("operator", "psi", "options", "cause"),
    [
        (np.ones((2, 3)), None, {}, "square"),
        (np.diag([1.0, np.nan]), None, {}, "NaN"),
        (np.diag([1.0, -1.0]), "log", {}, "undefined"),
        (np.array([[-1.0, 1.0], [0.0, 2.0]]), "sqrt", {}, "undefined"),
        (np.eye(2), "cube", {}, "psi must"),
        (np.eye(2), None, {"probes": 1}, "probes must"),
        (np.eye(2), None, {"probes": 2.5}, "probes must"),
        (np.eye(2), None, {"seed": -1}, "seed must"),
    ],
)
def test_bad_input(operator, psi, options, cause):
    with pytest.raises(qlbig.InputError, match=cause):
        hutchinson(operator, psi, **options)


@pytest.mark.parametrize(("size", "rank"), [(200, 5), (200, 1), (1500, 12)])
@pytest.mark.parametrize("seed", range(3))
def test_a_sketch_that_takes_the_whole_range_leaves_sqrt_defined(size, rank, seed):
    U = np.random.default_rng(seed).standard_normal((size, rank))
    estimate = hutchpp(U @ U.T, "sqrt", seed=seed)
    assert abs(estimate.value - scipy.linalg.svdvals(U).sum()) <= estimate.error <= 1e-4 * estimate.value
