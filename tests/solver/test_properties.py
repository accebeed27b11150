"""Every method against a Kronecker solve, over random shapes, ranks, types, formats and scales."""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp

import qlbig
from qlbig import Equation, LowRank, Trace
from tests.kronecker import dense, distance, kronecker_solve, random_array, random_mass, random_stable, true_residual

METHODS = {
    "dense": {"method": "dense"},
    "rational": {"method": "rational"},
    "extended": {"method": "extended"},
    "amg": {"linear_solver": "amg"},
}
FORMATS = [sp.csr_array, sp.csc_matrix, sp.coo_array, sp.lil_matrix, sp.dok_array, sp.bsr_array, dense]


@dataclass
class Case:
    A: object
    B: object
    D: object
    terms: list
    E: object = None
    F: object = None

    def equation(self):
        Hs, Cs = zip(*self.terms, strict=True)
        mass = None if self.E is None and self.F is None else (self.E, self.F)
        if len(Cs) == 1:
            return Equation(self.A, self.B, Cs[0], self.D, Trace(Hs[0]), mass)
        return Equation(self.A, self.B, list(Cs), self.D, [Trace(H) for H in Hs], mass)

    def check(self, result, rtol):
        X = kronecker_solve(self.A, self.B, self.D, self.terms, self.E, self.F)
        residual = true_residual(result, self.A, self.B, self.D, [C for _, C in self.terms], self.E, self.F)
        assert residual <= rtol
        assert result.residual == pytest.approx(residual, rel=0.01, abs=1e-13)
        for sigma, (H, _) in zip(np.atleast_1d(result.sigma), self.terms, strict=True):
            rounding = 1e-12 * np.abs(dense(H).T * X).sum()
            assert abs(sigma - np.sum(dense(H).T * dense(result.X))) <= rounding
            assert abs(sigma - np.sum(dense(H).T * X)) <= result.sigma_error + rounding
        return X


def random_case(seed):
    generator = np.random.default_rng(seed)

    def chance(probability):
        return generator.random() < probability

    def low_rank(rows, columns, size):
        rank = generator.integers(1, 4)
        left = random_array(generator, (rows, rank), chance(0.15))
        right = None if rows == columns and chance(0.5) else random_array(generator, (columns, rank), chance(0.15))
        return size * LowRank(left, right)

    n, m = (int(size) for size in generator.integers(1, 30, 2))
    size, data = 10.0 ** generator.choice([0, 0, -30, -6, 6, 30], 2)
    size *= generator.choice([-1, 1])
    A = size * random_stable(generator, n, chance(0.25), chance(0.4))
    E = random_mass(generator, n) if chance(0.3) else None
    if chance(0.4):
        m, B, F = n, A.conj().T, E
    else:
        B = size * random_stable(generator, m, chance(0.25), chance(0.4))
        F = random_mass(generator, m) if chance(0.3) else None
    terms = [(low_rank(m, n, 1 / m), low_rank(n, m, size / n)) for _ in range(generator.choice([1, 1, 2]))]
    A, B = (FORMATS[index](matrix) for index, matrix in zip(generator.integers(7, size=2), (A, B), strict=True))
    D = low_rank(n, m, data)
    return Case(A, B, dense(D) if chance(0.2) else D, terms, E, F)


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.parametrize("method", METHODS)
def test_method_agrees_with_kronecker_solve(method, seed):
    case = random_case(seed)
    result = qlbig.solve(case.equation(), rtol=1e-10, **METHODS[method])
    assert result.converged
    assert distance(result.X, case.check(result, 1e-10)) < 1e-7


@pytest.mark.parametrize("seed", range(100, 160))
def test_no_result_marked_converged_is_wrong(seed):
    """Narrow types, indefinite matrices, loose tolerances and few steps: failing is allowed, misleading is not."""
    generator, case = np.random.default_rng(seed), random_case(seed)
    size = np.abs(dense(case.A)).max()
    if seed % 2:
        case.A = dense(case.A) - generator.uniform(-0.2, 0.2) * size * np.eye(case.A.shape[0])
    if 1e-10 < size < 1e10 and seed % 3 == 0:
        case.A = case.A.astype(np.complex64 if np.iscomplexobj(dense(case.A)) else np.float32)
    rtol = 10.0 ** generator.integers(-11, -1)
    options = {"rtol": rtol, "maxiter": int(generator.choice([2, 100])), **list(METHODS.values())[seed % 4]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = qlbig.solve(case.equation(), **options)
    assert [warning.category for warning in caught] == ([] if result.converged else [qlbig.ConvergenceWarning])
    if result.converged:
        case.A = dense(case.A).astype(complex)
        case.check(result, rtol)
