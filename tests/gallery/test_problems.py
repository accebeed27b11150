import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

from bench import yardstick
from qlbig import InputError, gallery
from qlbig.gallery.grid import Assembly, Grid
from qlbig.runtime.rows import Rows


@pytest.mark.parametrize(
    ("name", "arguments"),
    [("heat", (3,)), ("heat", (19,)), ("heat", (6, 3)), ("convection", (4,)), ("convection", (19,))],
)
def test_problems_are_the_yardsticks(name, arguments):
    equation, expected = getattr(gallery, name)(*arguments), getattr(yardstick, name)(*arguments)
    assert_allclose(equation.A.toarray(), expected.A.toarray(), rtol=1e-15)
    assert_allclose(equation.B.toarray(), expected.B.toarray(), rtol=1e-15)
    for ours, (left, right) in [(equation.C, expected.C), (equation.D, expected.D)]:
        assert_allclose(ours.toarray(), left @ right.T, rtol=1e-14)
    X = np.random.default_rng(0).random(equation.shape)
    assert equation.terms[0][0](X) == pytest.approx(yardstick.functional(expected, (X, np.eye(X.shape[1]))))


def test_finite_elements_find_the_laplacians_eigenvalues_to_second_order():
    def errors(points):
        equation = gallery.finite_element(points)
        values = scipy.linalg.eigvalsh(equation.A.toarray(), equation.E.toarray())[:4]
        return values / np.pi**2 - [2, 5, 5, 8]

    assert_allclose(errors(9) / errors(19), 4, rtol=0.05)


def test_finite_elements_approach_the_sigma_of_heat():
    equation = gallery.finite_element(29)
    values, vectors = scipy.linalg.eigh(equation.A.toarray(), equation.E.toarray())
    d, c = (np.sum((vectors.T @ data.left) ** 2 / (2 * values[:, None])) for data in (equation.D, equation.C))
    assert d / (1 + c) == pytest.approx(0.02194, rel=0.1)


def test_stokes_finds_the_squares_lowest_eigenvalue_to_second_order():
    def error(points):
        equation = gallery.stokes(points)
        velocities = 2 * points * (points - 1)
        A = equation.A.toarray()
        solenoidal = scipy.linalg.null_space(A[velocities:, :velocities])
        assert equation.shape[0] == 3 * points**2 - 2 * points - 1 and solenoidal.shape[1] == (points - 1) ** 2
        # The eigenvalue is also the buckling load of a clamped square plate.
        return scipy.linalg.eigvalsh(solenoidal.T @ A[:velocities, :velocities] @ solenoidal)[0] - 52.344691

    assert error(8) / error(16) == pytest.approx(4, rel=0.05)


def test_row_ranges_stack_up_to_the_whole_matrix():
    class Share(Assembly):
        def __init__(self, *ends):
            self.ends = ends

        def rows(self, total):
            return Rows(total, *self.ends)

    def block(*ends):
        grid = Grid(Share(*ends), 5, 2)
        return grid.matrix({(-1, 1): grid.coordinate(0), (0, 0): 2.0, (1, 0): 3.0})

    x = np.repeat(np.arange(1, 6) / 6, 5)
    expected = x[:, None] * np.kron(np.eye(5, k=-1), np.eye(5, k=1)) + 2 * np.eye(25) + 3 * np.eye(25, k=5)
    assert_allclose(sp.vstack([block(0, 7), block(7, 7), block(7, 25)]).toarray(), expected)


@pytest.mark.parametrize("problem", [gallery.heat, gallery.convection, gallery.finite_element])
def test_every_size_is_built_or_refused(problem):
    for points in range(5, 16):
        assert problem(points).shape[0] == points**2
    for points in (2, -1, 7.5, "8", True, None, 10**7, 10**40):
        with pytest.raises(InputError, match="points"):
            problem(points)


def test_a_line_is_refused():
    with pytest.raises(InputError, match="dimensions"):
        gallery.heat(10, 1)
