"""Low-rank ADI as a method of its own."""

import numpy as np
import pytest

from bench.trust_draws import draw
from qlbig import Status, solve
from tests.kronecker import distance

pytestmark = pytest.mark.filterwarnings("ignore::qlbig.ConvergenceWarning")


def solve_by_adi(equation):
    return solve(equation, method="adi", linear_solver="superlu")


@pytest.mark.parametrize("seed", [3100, 3409, 4191, 706360])
def test_the_stated_errors_cover_weak_oscillations_and_changes_that_cancel(seed):
    drawn = draw(seed)
    result = solve_by_adi(drawn.equation)
    sigma, X, doubt = drawn.answer(result.sigma)
    assert result.status is Status.CONVERGED
    assert np.abs(result.sigma - sigma).max() <= result.sigma_error + doubt
    assert distance(result.X, X) <= result.error


@pytest.mark.parametrize("seed", [2002156, 2009856, 2012851, 2015107])
def test_columns_that_cancel_on_a_slow_mode_give_no_false_convergence(seed):
    drawn = draw(seed)
    result = solve_by_adi(drawn.equation)
    assert result.residual <= 1e-8
    assert not result.converged or distance(result.X, drawn.answer(result.sigma)[1]) <= result.error
