import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from qlbig import LowRank
from qlbig.linsolve.base import SingularShift
from qlbig.linsolve.dense import DenseLU
from qlbig.linsolve.shifted import ShiftedSolver
from qlbig.linsolve.superlu import SuperLU
from qlbig.matrices.pencil import Pencil
from tests.kronecker import distance, grid_laplacian, random_array, random_mass, random_stable
from tests.structures import laplacian

pytestmark = pytest.mark.usefixtures("two_threads")

SIZE = 40
SHIFTS = [0.0, 2.0, 1 + 3j, 1 - 3j, np.inf, 2.0]


def dense_solution(matrix, mass, shifts, block):
    systems = [mass if np.isinf(shift) else matrix + shift * mass for shift in shifts]
    columns = np.tile(block, len(shifts) // block.shape[1]).T
    return np.column_stack([np.linalg.solve(*pair) for pair in zip(systems, columns, strict=True)])


@pytest.fixture
def factorised(monkeypatch):
    shifts, factorise = [], SuperLU.factorise
    monkeypatch.setattr(SuperLU, "factorise", lambda self, shift: shifts.append(shift) or factorise(self, shift))
    return shifts


@pytest.mark.parametrize("name", ["superlu", "amg", "dense"])
@pytest.mark.parametrize("seed", range(6))
def test_any_chain_of_related_solvers_solves_with_its_own_pencil(name, seed):
    generator = np.random.default_rng(seed)
    matrix, mass = random_stable(generator, SIZE, is_complex=seed % 2), random_mass(generator, SIZE)
    mass = mass + sp.eye_array(SIZE, k=1) / 10
    given = Pencil(matrix, mass)
    pencil = given.scaled(*2.0 ** generator.integers(-2, 3, (2, SIZE))) if seed % 3 else given
    choice = {"choose": lambda pencil, *_: DenseLU(pencil)} if name == "dense" else {"linear_solver": name}
    solver = ShiftedSolver.of(pencil, **choice).in_units_of(given)
    matrix, mass = matrix.toarray(), mass.toarray()
    for step in generator.permutation(["T", "conj", "update", "T", "update"]):
        if step == "update":
            update = LowRank(*random_array(generator, (2, SIZE, 2), is_complex=seed > 3) / 10)
            solver, matrix = solver.updated(update), matrix + update.toarray()
        elif step == "T":
            solver, matrix, mass = solver.T, matrix.T, mass.T
        else:
            solver, matrix, mass = solver.conj(), matrix.conj(), mass.conj()
        block = random_array(generator, (SIZE, 3), is_complex=seed == 2)
        assert distance(solver.solve(SHIFTS, block), dense_solution(matrix, mass, SHIFTS, block)) < 1e-9
        balanced = solver.balanced
        solution = balanced.solve(2.0, block)
        assert distance(balanced.pencil.apply(solution) + 2 * balanced.pencil.apply_mass(solution), block) < 1e-9


def test_related_solvers_share_their_factorisations(factorised):
    generator = np.random.default_rng(0)
    solver, block = ShiftedSolver.of(Pencil(random_stable(generator, SIZE), None), "superlu"), np.ones((SIZE, 1))
    for related in (solver, solver.T, solver.conj(), solver.T.updated(LowRank(block / 10))):
        related.solve([2.0, 1 - 3j, 1 + 3j], block)
    assert len(factorised) == 2
    assert solver.solve(2.0, block).dtype == float


def test_an_update_may_lift_a_tiny_eigenvalue():
    matrix, first = sp.diags_array(np.append(1e-13, np.arange(1.0, SIZE))), np.eye(SIZE, 1) + 0.01
    block = random_array(np.random.default_rng(0), (SIZE, 2))
    solution = ShiftedSolver.of(Pencil(matrix, None)).updated(LowRank(first)).solve(0.0, block)
    assert distance(solution, np.linalg.solve(matrix.toarray() + first @ first.T, block)) < 1e-12


def test_an_update_that_makes_the_matrix_singular_is_reported():
    solver = ShiftedSolver.of(Pencil(sp.eye_array(3), None)).updated(LowRank(-np.eye(3, 1), np.eye(3, 1)))
    with pytest.raises(SingularShift):
        solver.solve(0.0, np.ones((3, 1)))


def test_only_a_solver_with_nudges_moves_a_singular_shift():
    solver = ShiftedSolver.of(Pencil(sp.diags_array([1.0, 2.0]), None), nudges=[0.5])
    assert np.allclose(solver.solve(-2.0, np.ones((2, 1)))[:, 0], [-2, 2])
    with pytest.raises(SingularShift, match="singular near s = -2"):
        solver.apart().solve(-2.0, np.ones((2, 1)))


def test_shifts_that_do_not_fit_together_take_turns():
    matrix, block = grid_laplacian(10), np.ones((100, 1))
    solver = ShiftedSolver.of(Pencil(matrix, None), "superlu")
    solver.prepare([5.0])
    solver.allow(solver.bytes())
    solution = solver.solve([1.0, 2.0, 3.0], block)
    assert distance(matrix @ solution + solution * [1, 2, 3], np.tile(block, 3)) < 1e-12
    assert solver.shifts == [3.0]


def test_a_copy_makes_its_own_factors():
    matrix, block = random_stable(np.random.default_rng(0), SIZE), np.ones((SIZE, 1))
    solver = ShiftedSolver.of(Pencil(matrix, None)).T
    solver.prepare([1.0])
    solution = pickle.loads(pickle.dumps(solver)).solve(1.0, block)
    assert distance(matrix.T @ solution + solution, block) < 1e-12


@pytest.mark.parametrize("base", [laplacian(4, True), sp.diags_array([0.0, 1, 2]), sp.eye_array(2, k=1)])
def test_an_update_may_lift_an_eigenvalue_0(base):
    U, V, block = np.random.default_rng(0).random((3, base.shape[0], 1))
    solver = ShiftedSolver.of(Pencil(base + LowRank(U, V), None))
    assert np.allclose(solver.solve(0.0, block), np.linalg.solve(base + U @ V.T, block), rtol=1e-12, atol=0)


def test_a_balanced_pencil_may_come_with_its_update():
    generator = np.random.default_rng(0)
    matrix, update = random_stable(generator, SIZE), LowRank(*random_array(generator, (2, SIZE, 2)) / 10)
    rows, states = 2.0 ** generator.integers(-9, 9, (2, SIZE))
    pencil, block = Pencil(matrix + update, sp.eye_array(SIZE)).scaled(rows, states), np.ones((SIZE, 1))
    whole = rows[:, None] * (matrix.toarray() + update.toarray() + np.eye(SIZE)) * states
    assert distance(ShiftedSolver.of(pencil).solve(1.0, block), np.linalg.solve(whole, block)) < 1e-9
