import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import qlbig
from bench.trust_terms import manufactured


@pytest.mark.parametrize(
    ("names", "rate"),
    [
        (["norm", "of trace"], 3.0),
        (["trace", "power"], 0.5),
        (["exp", "bilinear", "of norm"], 2.5),
        (["norm", "trace", "of trace", "of norm", "bilinear", "power", "norm", "of trace"], 1.5),
    ],
)
def test_manufactured_solutions(names, rate):
    rng = np.random.default_rng(1)
    made = manufactured(rng, "implicit", len(names), rate, 16, names=names)
    result = qlbig.solve(made.equation, method="implicit", sigma0=made.near(rng))
    assert result.converged
    assert np.abs(result.sigma - made.sigma).max() <= result.sigma_error
    assert result.rate == pytest.approx(rate, rel=0.02)


def test_sampled_terms_against_the_eigenvalues():
    """With identities for the data X is a multiple of A⁻¹, whose eigenvalues are known."""
    n = 1500
    A, identity = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)), sp.eye_array(n)
    halves = 0.5 / (3 - 2 * np.cos(np.arange(1, n + 1) * np.pi / (n + 1)))

    def gap(sigma):
        values = (1 - sigma @ [4.0, 0.5, 1.0] / n) * halves
        return np.array([np.sum(values**2), np.exp(-values).sum(), values.sum()]) - sigma

    exact = scipy.optimize.fsolve(gap, np.zeros(3), xtol=1e-12)
    C = [weight / n * identity for weight in (4.0, 0.5, 1.0)]
    equation = qlbig.Equation(A, A, C, identity, ["norm(X)**2", "trace(exp(-X))", "trace(X)"])
    result = qlbig.solve(equation, method="implicit", sigma_rtol=3e-3)
    assert result.converged and "probes" in result.sigma_method
    assert 0 < np.abs(result.sigma - exact).max() <= 2 * result.sigma_error


def test_a_plain_function_is_refused_among_others_too():
    A, identity = sp.diags_array(np.arange(1.0, 9)), sp.eye_array(8)
    equation = qlbig.Equation(A, A, [identity, identity], identity, ["norm(X)", lambda X: X[0, 0]])
    with pytest.raises(qlbig.InputError, match="cannot evaluate f = Python function lambda"):
        qlbig.solve(equation, method="implicit")
