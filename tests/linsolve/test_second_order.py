import numpy as np
import pytest
import scipy.sparse as sp

from qlbig.linsolve.second_order import SecondOrder
from qlbig.linsolve.shifted import ShiftedSolver
from qlbig.matrices.pencil import Pencil

SIZE = 30


def pencil_of(kind):
    generator = np.random.default_rng(0)
    line = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(SIZE // 2,) * 2)
    K, M = sp.block_diag([line, 3 * line]), sp.diags_array(generator.uniform(1, 2, SIZE))
    extra = {"symmetric": 0, "gyroscopic": 1, "complex": 1j}[kind] * (
        sp.eye_array(SIZE, k=3) - sp.eye_array(SIZE, k=-3)
    )
    A = sp.block_array([[None, -sp.eye_array(SIZE)], [K, 0.1 * K + extra]], format="csr")
    pencil = Pencil(A, sp.block_diag([sp.eye_array(SIZE), M], format="csr"))
    return pencil.scaled(*np.exp2(generator.integers(-5, 5, (2, 2 * SIZE))))


@pytest.mark.parametrize("linear_solver", ["auto", "superlu"])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("kind", ["symmetric", "gyroscopic", "complex"])
def test_half_the_size_gives_the_same_solutions(kind, transposed, linear_solver):
    pencil = pencil_of(kind).T if transposed else pencil_of(kind)
    solver, block = ShiftedSolver.of(pencil, linear_solver), np.random.default_rng(1).normal(size=(2 * SIZE, 2))
    assert isinstance(solver.backend, SecondOrder)
    for shift in (0.0, 0.7, 0.2 + 3j):
        matrix = (pencil.matrix + shift * pencil.mass).toarray()
        assert np.allclose(solver.solve(shift, block), np.linalg.solve(matrix, block), rtol=1e-10)
        assert np.allclose(solver.T.solve(shift, block), np.linalg.solve(matrix.T, block), rtol=1e-10)


def test_units_do_not_cost_the_symmetry():
    quadratic = ShiftedSolver.of(pencil_of("symmetric")).backend._quadratic(2j)
    assert not any((matrix != matrix.T).nnz for matrix in (quadratic.matrix, quadratic.mass))


def test_the_form_is_recognised_without_a_mass_matrix():
    matrix, block = pencil_of("gyroscopic").matrix, np.ones((2 * SIZE, 1))
    solver = ShiftedSolver.of(Pencil(matrix, None))
    assert isinstance(solver.backend, SecondOrder)
    assert np.allclose(
        solver.solve(1 + 2j, block), np.linalg.solve(matrix.toarray() + (1 + 2j) * np.eye(2 * SIZE), block)
    )


def test_a_matrix_without_the_form_is_solved_as_it_is():
    given = pencil_of("symmetric")
    pencil = Pencil(given.matrix + given.mass, given.mass)
    solution = ShiftedSolver.of(pencil).solve(1.0, np.ones((2 * SIZE, 1)))
    assert np.allclose((given.matrix + 2 * given.mass) @ solution, 1)
