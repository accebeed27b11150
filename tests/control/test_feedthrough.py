import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from qlbig import InputError
from qlbig.control import System, UnstableSystemError
from tests.control.models import exact_gramians, exact_response, largest_gain, random_system, rescaled

FINITE = random_system(size=8)
FREQUENCIES = np.array([0, 0.3, 1, 10, 100])


def weierstrass(index, driven, mixed, finite=FINITE):
    """`finite` beside a nilpotent block, whose equation `driven` has an input: that adds −s^driven to the response."""
    A, E = scipy.linalg.block_diag(finite.A, np.eye(index)), scipy.linalg.block_diag(np.eye(8), np.eye(index, k=1))
    B = np.vstack([finite.B, np.outer(np.eye(index)[driven], [1, 0])])
    C = np.hstack([finite.C, np.outer([0, 0, 1], np.eye(index)[0])])
    generator = np.random.default_rng(index)
    left, right = (np.linalg.qr(generator.normal(size=A.shape))[0] if mixed else np.eye(len(A)) for _ in range(2))
    return System(sp.csr_array(left @ A @ right), left @ B, C @ right, finite.D, sp.csr_array(left @ E @ right))


@pytest.mark.parametrize("method", ["dense", "rational"])
@pytest.mark.parametrize(("mixed", "decades"), [(False, 0), (True, 0), (False, 12)])
@pytest.mark.parametrize("index", [1, 2, 3])
def test_the_constant_at_infinity_goes_into_D(index, mixed, decades, method):
    system = rescaled(weierstrass(index, 0, mixed), decades)
    constant = -np.outer([0, 0, 1], [1, 0])
    assert system.hankel_values(method=method) == pytest.approx(exact_gramians(FINITE)[2], 1e-6)
    small = system.reduce(4, method=method)
    assert np.allclose(small.D, FINITE.D + constant)
    error = exact_response(small, FREQUENCIES) - exact_response(FINITE, FREQUENCIES) - constant
    assert largest_gain(error) <= small.error_bound


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("power", [1, 2])
def test_an_improper_system_is_refused_before_its_gramians(power, mixed, monkeypatch):
    monkeypatch.delattr("qlbig.control.truncation.balance")
    with pytest.raises(InputError, match=rf"improper.*input 0 to output 2.*-1 s\^{power}"):
        weierstrass(3, power, mixed).reduce(4)


def test_h2_norm_is_finite_where_the_constants_cancel():
    system = weierstrass(2, 0, True, System(FINITE.A, FINITE.B, FINITE.C, np.outer([0, 0, 1], [1, 0])))
    assert system.h2_norm() ** 2 == pytest.approx(np.trace(FINITE.C @ exact_gramians(FINITE)[0] @ FINITE.C.T))


def test_an_unstable_finite_pole_is_refused():
    finite = System(np.diag([0.25, *range(-7, 0)]), np.eye(8, 2, -1), np.eye(3, 8, 1), FINITE.D)
    with pytest.raises(UnstableSystemError, match=r"pole at 0\.25"):
        weierstrass(3, 0, True, finite).hankel_values()
