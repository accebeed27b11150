"""The operator class, against SciPy's dense solution."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import qlbig
from qlbig import InputError, LowRank
from tests.implicit.problems import SIZE, SKEW, A, D, H, banded
from tests.kronecker import dense, distance, grid_laplacian

pytestmark = pytest.mark.usefixtures("two_threads")


def pair(left, right, source):
    exact = scipy.linalg.solve_sylvester(*(dense(part).astype(source.dtype) for part in (left, right, source)))
    return qlbig.solve_sylvester(left, right, source, method="implicit", rtol=1e-11).X, exact


@pytest.fixture(scope="module", params=["real", "complex and oblong"])
def both(request):
    if request.param == "real":
        return pair(SKEW, A, D)
    return pair(SKEW + 1j * H, banded(1, 4, -1, "skew", 90), (D + 1j * H)[:, :90])


def test_products(both):
    X, exact = both
    right, left = (np.random.default_rng(0).normal(size=(n, 3, 2)) @ [1, 1j] for n in X.shape[::-1])
    assert (X.shape, X.dtype) == (exact.shape, exact.dtype)
    assert distance(X @ right, exact @ right) < 1e-10
    assert distance(X @ right[:, 0].real, exact @ right[:, 0].real) < 1e-10
    assert distance(left.T @ X, left.T @ exact) < 1e-10
    assert distance(aslinearoperator(X).H @ left, exact.conj().T @ left) < 1e-10
    assert distance(X @ LowRank(right), exact @ dense(LowRank(right))) < 1e-10
    assert distance((2 * X - X / 4).T.toarray(), 1.75 * exact.T) < 1e-10
    assert distance(pickle.loads(pickle.dumps(X)) @ right, exact @ right) < 1e-10
    with pytest.raises(InputError, match="cannot multiply"):
        X @ np.ones(7)


@pytest.mark.parametrize(
    "key", [3, (3, 4), (-1, -2), np.s_[:, 5], np.s_[2:5, ::7], ([1, 2], [2, 2]), ([4, 1], slice(3)), np.s_[..., [0, 2]]]
)
def test_indexing(both, key):
    X, exact = both
    assert np.shape(X[key]) == exact[key].shape
    np.testing.assert_allclose(X[key], exact[key], atol=1e-10)


def test_sampled_figures_give_their_errors():
    X, exact = pair(*(banded(seed, 4, -1, size=600) for seed in range(3)))
    trace, diagonal = X.trace(), X.diagonal()
    assert isinstance(trace, float)
    assert 0 < abs(trace - exact.trace()) <= 2 * trace.error <= 2e-3 * trace
    assert "probes" in repr(trace)
    assert np.mean(np.abs(diagonal - exact.diagonal()) <= diagonal.error) > 0.9
    assert distance(diagonal, exact.diagonal()) < 1e-3
    assert "probes" in repr(diagonal)
    assert type(diagonal[:3]) is type(2 * diagonal) is np.ndarray


def test_the_norm(both):
    X, exact = both
    size = X.norm(0.02)
    assert isinstance(size, float)
    assert abs(size - np.linalg.norm(exact)) <= 2 * size.error + 1e-9 <= 0.04 * size
    assert (1e-200 * X).norm(0.02) == pytest.approx(1e-200 * size, rel=1e-9, abs=0)
    assert (0 * X).norm() == 0


def test_the_norm_of_an_inverse_takes_one_solve_a_probe():
    grid = grid_laplacian(30)
    X = qlbig.solve_lyapunov(grid, sp.eye_array(900), method="implicit").X
    before = X.adi.tally.solves
    size = X.norm(0.01)
    assert abs(size - np.linalg.norm(0.5 / np.linalg.eigvalsh(dense(grid)))) <= 2 * size.error <= 0.02 * size
    assert X.adi.tally.solves - before < 900


def test_an_oblong_matrix_has_a_diagonal_but_no_trace():
    X, exact = pair(banded(1, 4, -1, size=20), banded(2, 4, -1, size=30), sp.eye_array(20, 30))
    np.testing.assert_allclose(X.diagonal(), exact.diagonal(), rtol=1e-2)
    with pytest.raises(InputError, match="square"):
        X.trace()


def test_tosparse(both):
    X, exact = both
    rough, fine = X.tosparse(1e-3), X.tosparse(1e-8)
    assert distance(rough, exact) <= 1e-3
    assert distance(fine, exact) <= 1e-8
    assert rough.nnz < fine.nnz < 45 * SIZE


def test_what_is_too_large_is_refused():
    grid = grid_laplacian(20)
    with pytest.raises(InputError, match="decay too slowly"):
        qlbig.solve_lyapunov(grid, sp.eye_array(400), method="implicit").X.tosparse(max_entries=40_000)
    large = sp.eye_array(20_000)
    with pytest.raises(InputError, match="too many for an array"):
        qlbig.solve_lyapunov(large, large).X.toarray()


def test_data_without_an_adjoint_still_gives_rows():
    X = qlbig.solve_sylvester(A, A, LinearOperator(SKEW.shape, SKEW.dot, dtype=float)).X
    assert distance(X[3], scipy.linalg.solve_sylvester(dense(A), dense(A), dense(SKEW))[3]) < 1e-7
    with pytest.raises(InputError, match="rmatvec"):
        X.transpose()
