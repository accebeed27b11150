from itertools import islice

import numpy as np
import pytest
from scipy.special import ellipj, ellipkm1

from qlbig.spectra.greedy import damping, greedy, in_greedy_order
from qlbig.spectra.pairs import ritz_pairs
from qlbig.spectra.zolotarev import zolotarev, zolotarev_count


@pytest.mark.parametrize("high", [1.1, 50.0, 1e5])
def test_zolotarevs_shifts_are_scipys_elliptic_function(high):
    expected = high * ellipj((np.arange(7) + 0.5) / 7 * ellipkm1(high**-2), 1 - high**-2)[2]
    for shifts in zolotarev((1, high), (1, high), 7):
        np.testing.assert_allclose(shifts, expected, rtol=1e-6)


@pytest.mark.parametrize(("left", "right"), [((1, 1e3), (1, 1e3)), ((1e-20, 1e10), (1e-20, 1e10)), ((1, 1e6), (5, 9))])
def test_their_count_is_enough_and_hardly_more(left, right):
    def reduction(count):
        p, q = zolotarev(left, right, count)
        sides = (np.geomspace(*left, 5000)[:, None], q, p), (np.geomspace(*right, 5000)[:, None], p, q)
        return np.prod(
            [np.abs((points - zeros) / (points + poles)).prod(axis=1).max() for points, zeros, poles in sides]
        )

    count = zolotarev_count(left, right, 1e-8)
    assert reduction(count) <= 1e-8 < reduction(count - 2)


def test_the_greedy_rule_removes_lightly_damped_modes_one_by_one():
    points = 0.01 + 1j * np.arange(1, 9)
    candidates = [3.0, *points]
    chosen = list(islice(greedy((damping(points, candidates, real=True), np.arange(8.0, 0, -1))), 8))
    assert [index for index, _ in chosen] == list(range(1, 9)) and chosen[-1][1] < 0.05


def test_a_cheap_shift_wins_if_it_is_nearly_as_good():
    factors = damping(np.array([10.0]), [10.0, 12.0], real=True)
    assert next(greedy((factors, np.ones(1))))[0] == 0
    assert next(greedy((factors, np.ones(1)), prices=np.array([3.0, 1.0])))[0] == 1
    assert list(in_greedy_order(factors, np.ones(1))) == [0, 1]


def test_ritz_pairs_of_dependent_columns_of_any_size():
    generator = np.random.default_rng(0)
    values, vectors, E = np.arange(1.0, 21), generator.standard_normal((20, 20)), generator.standard_normal((20, 20))
    A = E @ vectors * values @ np.linalg.inv(vectors)
    V = vectors[:, [2, 6, 11]] @ generator.standard_normal((3, 5)) * [1, 1e-30, 1e30, 0, 1]
    pairs = ritz_pairs(A @ V, E @ V)
    np.testing.assert_allclose(np.sort(pairs.values), [3, 7, 12])
    np.testing.assert_allclose(A @ V @ pairs.coefficients, E @ V @ pairs.coefficients * pairs.values, atol=1e-9)
    assert pairs.residuals.max() < 1e-9
