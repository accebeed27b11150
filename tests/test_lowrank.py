import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from qlbig import InputError, LowRank
from tests.kronecker import random_array

generator = np.random.default_rng(0)
LEFT, CORE, RIGHT = (random_array(generator, shape, True) for shape in [(7, 3), (3, 2), (7, 2)])
X, FULL = LowRank(LEFT, RIGHT, CORE), LEFT @ CORE @ RIGHT.T


def test_defaults_give_a_hermitian_matrix():
    assert np.allclose(LowRank(LEFT).toarray(), LEFT @ LEFT.conj().T)
    assert LowRank([1, 2]).toarray().tolist() == [[1, 2], [2, 4]]


def test_arithmetic():
    block, other = random_array(generator, (7, 7)), LowRank(RIGHT)
    assert np.allclose(X @ block, FULL @ block)
    assert np.allclose(block @ X, block @ FULL)
    assert np.allclose((X @ other).toarray(), FULL @ other.toarray())
    assert np.allclose((sp.csr_array(block) @ X).toarray(), block @ FULL)
    assert np.allclose(
        (np.float64(2) * X - other * 1j + X.T / 4).toarray(), 2 * FULL - 1j * other.toarray() + FULL.T / 4
    )
    assert np.allclose(aslinearoperator(X).H @ block, FULL.conj().T @ block)


def test_summaries():
    assert X.trace() == pytest.approx(np.trace(FULL))
    assert X.norm() == pytest.approx(np.linalg.norm(FULL))
    assert np.allclose(X.diagonal(), np.diag(FULL))
    assert repr(X) == "LowRank(7 × 7, rank 2, complex128)"


def test_norm_sees_through_cancellation():
    vector, small = np.linspace(1, 2, 50_000), np.ones(50_000)
    difference = LowRank(vector) + 1e-12 * LowRank(small) - LowRank(vector.copy())
    assert difference.norm() == pytest.approx(1e-12 * 50_000, rel=1e-2)


def test_compress_keeps_the_least_rank():
    vectors = np.linalg.qr(random_array(generator, (30, 6)))[0]
    graded = LowRank(vectors, core=10.0 ** -np.arange(6))
    assert [graded.compress(rtol).rank for rtol in (0.5, 2e-3, 0)] == [1, 3, 6]
    assert np.allclose((graded + graded).compress().toarray(), 2 * graded.toarray())


@pytest.mark.parametrize("arguments", [(LEFT, RIGHT), (LEFT, RIGHT, CORE.T), (np.ones((2, 2, 2)),), (["a"],)])
def test_bad_factors(arguments):
    with pytest.raises(InputError, match="LowRank's"):
        LowRank(*arguments)


@pytest.mark.parametrize(
    "key",
    [
        (2, -1),
        3,
        slice(1, 5),
        (slice(None), 2),
        (..., 2),
        (slice(None, None, -2), slice(1, 3)),
        (slice(0, 0), 1),
        ([0, 4], [1, 1]),
        ([0, 4], slice(2)),
        (slice(2), [[0, 1], [2, 3]]),
        np.ix_([5, 0, 1], [2, 3]),
        (np.arange(7) > 4, 0),
        ([], 0),
    ],
    ids=str,
)
def test_indexing_is_numpys(key):
    assert np.shape(X[key]) == np.shape(FULL[key])
    assert np.allclose(X[key], FULL[key])


@pytest.mark.parametrize("key", [(7, 0), (0, -8), (0, 0, 0), 1.0, None, True, "a", np.ones((7, 7), bool)], ids=str)
def test_bad_indices_are_refused(key):
    with pytest.raises(IndexError):
        X[key]


def test_indexing_forms_only_what_is_asked_for():
    huge = LowRank(np.arange(1e6))
    assert huge[1000, 999_999] == 999_999_000
    assert huge[2].shape == (10**6,)


GRAMIAN = LEFT @ LEFT.conj().T


@pytest.mark.parametrize("decades", [0, 24])
@pytest.mark.parametrize(
    "form",
    [
        lambda T: LowRank(T @ LEFT),
        lambda T: LowRank(np.eye(7), core=T @ GRAMIAN @ T),
        lambda T: LowRank(T, core=GRAMIAN),
        lambda T: LowRank(T @ GRAMIAN, T),
        lambda T: LowRank(T @ np.hstack([LEFT, RIGHT])) - LowRank(T @ RIGHT),
    ],
    ids=["factors", "graded core", "graded basis", "unequal factors", "difference"],
)
def test_factor_keeps_rows_of_every_size(form, decades):
    sizes = np.logspace(0, -decades, 7)[[3, 0, 6, 2, 5, 1, 4]]
    Z = form(np.diag(sizes)).factor() / sizes[:, None]
    assert np.abs(Z @ Z.conj().T - GRAMIAN).max() < 1e-12


def test_factor_does_not_magnify_rows_of_noise():
    core = np.array([[1, 1e-16, 0], [1e-16, -1e-33, 0], [0, 0, 1e-3]])
    Z = LowRank(np.eye(3), core=core).factor()
    assert np.abs(Z @ Z.T - core).max() < 1e-15


def test_factor_of_zero_has_no_columns():
    assert (0 * LowRank(LEFT)).factor().shape == LowRank(np.zeros((7, 0))).factor().shape == (7, 0)


def test_factor_drops_a_negative_part_within_rtol():
    nearly = LowRank(np.eye(2), core=[1, -1e-9])
    assert np.abs(nearly.factor()).tolist() == [[1], [0]]
    with pytest.raises(InputError, match=r"indefinite.*1\.0e-09"):
        nearly.factor(rtol=1e-10)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (-LowRank(LEFT), "its sign is wrong"),
        (LowRank(LEFT) - LowRank(RIGHT), "indefinite"),
        (X, "not Hermitian"),
        (LowRank(LEFT, LEFT), "not Hermitian"),
        (LowRank(LEFT, LEFT[:3]), "square"),
        (LowRank([1, np.nan]), "NaN"),
    ],
)
def test_factor_names_what_is_wrong(matrix, cause):
    with pytest.raises(InputError, match=cause):
        matrix.factor()


def test_numpy_forms_it_but_a_sparse_product_does_not():
    left, right = np.arange(6.0).reshape(3, 2), np.arange(8.0).reshape(4, 2)
    X = LowRank(left, right)
    assert np.array_equal(np.asarray(X), left @ right.T)
    assert np.array(X, dtype=complex).dtype == complex
    with pytest.raises(ValueError, match="always a copy"):
        np.asarray(X, copy=False)
    for sparse in (sp.eye_array(3, format="csr"), sp.eye_array(3, format="coo"), sp.csc_matrix(np.eye(3))):
        assert isinstance(sparse @ X, LowRank)
    with pytest.raises(InputError, match="not LowRank"):
        LowRank(X)
