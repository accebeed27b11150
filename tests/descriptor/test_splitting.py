from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.linalg import norm
from scipy.sparse.linalg import aslinearoperator

from qlbig import InputError, SingularEquationError, gallery
from qlbig.descriptor import split_pencil
from qlbig.matrices.pencil import Pencil
from tests.descriptor.pencils import Weierstrass, circuit, normal, weierstrass


def assert_close(actual, expected, rtol=1e-8):
    assert norm(actual - expected) <= rtol * norm(expected)


@pytest.mark.parametrize(("size", "dtype"), [(12, float), (45, complex), (210, float)])
@pytest.mark.parametrize("index", [1, 2, 3])
def test_projectors_are_those_of_the_weierstrass_form_in_any_units(size, dtype, index):
    rng = np.random.default_rng(size + index)
    known = weierstrass(rng, size, index, dtype)
    rows, states = 10 ** rng.uniform(-8, 8, (2, size, 1))
    split = split_pencil(Pencil(rows * known.A * states.T, 1e-9 * rows * known.E * states.T))
    block = normal(rng, (size, 2), complex)
    assert split.finite == known.finite
    assert_close(split.left(rows * block) / rows, known.left @ block)
    assert_close(split.right(block / states) * states, known.right @ block)
    assert_close(split.T.right(block / rows) * rows, known.left.T @ block)
    assert_close(split.T.left(states * block) / states, known.right.T @ block)


def test_polynomial_part_is_that_of_the_weierstrass_form():
    known = weierstrass(np.random.default_rng(0), 18, 3)
    into, back = np.linalg.inv(known.W)[known.finite :], np.linalg.inv(known.T)[:, known.finite :]
    terms = split_pencil(Pencil(known.A, known.E)).polynomial(np.eye(18))
    assert len(terms) >= 3
    for power, term in enumerate(terms):
        assert norm(term - back @ np.linalg.matrix_power(-known.N, power) @ into) < 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_a_circuits_projector_is_the_contour_integral_round_its_finite_eigenvalues(seed):
    A, E, _ = circuit(np.random.default_rng(seed), 40)
    shifts = 1e14 * np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
    expected = np.mean([shift * np.linalg.solve((A + shift * E).toarray(), E.toarray()) for shift in shifts], axis=0)
    split = split_pencil(Pencil(A, E))
    assert split.finite == round(np.trace(expected).real)
    assert_close(split.right(np.eye(A.shape[0])), expected, 1e-7)


def test_a_long_chain_of_floating_capacitors_is_one_constraint():
    size = 3000
    difference = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(size - 1, size))
    E = difference.T @ sp.diags_array(np.random.default_rng(0).uniform(1, 9, size - 1)) @ difference
    split = split_pencil(Pencil(sp.eye_array(size), E))
    block = np.random.default_rng(1).random((size, 2))
    assert split.finite == size - 1
    assert_close(split.right(block), block - block.mean(axis=0))


def test_an_invertible_mass_has_nothing_to_split():
    known = weierstrass(np.random.default_rng(0), 20, 0)
    assert split_pencil(Pencil(known.A, known.E)) is None
    assert split_pencil(Pencil(known.A, np.diag(np.geomspace(1, 1e-30, 20)))) is None
    assert split_pencil(Pencil(known.A, None)) is None


def singular_pencils():
    rng = np.random.default_rng(0)
    yield np.diag([1.0, 2, 0]), np.diag([1.0, 1, 0])
    # A Kronecker block and its transpose: no constant vector is a null vector at every shift.
    A, E = (scipy.linalg.block_diag(np.eye(2, 3, k), np.eye(3, 2, -k), np.eye(4) + k) for k in (0, 1))
    W, T = normal(rng, (2, 9, 9))
    yield W @ A @ T, W @ E @ T
    flow = gallery.stokes(12)
    gradient = -flow.A[:, -143:].sum(axis=1)[:, None]
    yield sp.block_array([[flow.A, gradient], [gradient.T, None]]), sp.block_diag([flow.E, [[0.0]]])


@pytest.mark.parametrize(("A", "E"), list(singular_pencils()), ids=["zero row", "Kronecker", "free pressure"])
def test_a_singular_pencil_is_refused(A, E):
    with pytest.raises(SingularEquationError, match=r"pencil \(A, E\) is singular"):
        split_pencil(Pencil(A, E))


@pytest.mark.parametrize("size", [12, 210])
def test_a_mass_near_rounding_is_refused(size):
    known = weierstrass(np.random.default_rng(0), size, 1)
    known.N[0, 0] = 1e-12
    blurred = Weierstrass(known.W, known.J, known.N, known.T)
    with pytest.raises(InputError, match="cannot be told apart"):
        split_pencil(Pencil(blurred.A, blurred.E))


def test_an_operator_is_refused():
    with pytest.raises(InputError, match="entries of A and E"):
        split_pencil(Pencil(aslinearoperator(np.eye(2)), np.diag([1.0, 0])))


def test_rows_that_are_split_over_ranks_are_refused():
    pencil = Pencil(np.eye(2), np.diag([1.0, 0]))
    pencil.rows = SimpleNamespace(split=True)
    with pytest.raises(InputError, match="descriptor=True does not work under MPI"):
        split_pencil(pencil)
