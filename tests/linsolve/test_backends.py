import gc

import numpy as np
import pytest
import scipy.sparse as sp

import qlbig
from qlbig.linsolve.choice import BACKENDS, choose_backend
from qlbig.linsolve.shifted import ShiftedSolver
from qlbig.linsolve.structure import structure_of
from qlbig.matrices.pencil import Pencil
from qlbig.runtime import threads
from qlbig.runtime.memory import resident, return_freed_memory
from tests.kronecker import grid_laplacian, random_array, random_mass, true_residual

pytestmark = pytest.mark.usefixtures("two_threads")

CONVECTION = qlbig.gallery.convection(40).A
MASS = random_mass(np.random.default_rng(0), 1600)


@pytest.mark.parametrize("name", BACKENDS)
@pytest.mark.parametrize(
    ("matrix", "mass", "shift"),
    [
        (grid_laplacian(40), None, 0.0),
        (-grid_laplacian(40), MASS, -50.0),
        (CONVECTION, None, 1e5),
        (CONVECTION, MASS, 100 + 300j),
        (grid_laplacian(40) * (1 + 0.3j), None, 10.0),
    ],
)
def test_shifted_solve(name, matrix, mass, shift):
    if name == "pardiso":
        pytest.importorskip("pypardiso")
    system = matrix + shift * (sp.eye_array(1600) if mass is None else mass)
    block = random_array(np.random.default_rng(1), (1600, 2), np.iscomplexobj(system))
    solution = BACKENDS[name](Pencil(matrix, mass)).prepare(shift)(block, np.full(2, 1e-10))
    assert np.linalg.norm(system @ solution - block) <= 2e-10 * np.linalg.norm(block)


def test_structure_of_a_grid():
    structure = structure_of(Pencil(grid_laplacian(30), None))
    assert (structure.depth, structure.width) == (59, 30)


@pytest.mark.parametrize(("points", "dimensions", "name"), [(50, 2, "superlu"), (170, 2, "amg"), (30, 3, "amg")])
def test_auto_sends_large_meshes_to_multigrid(points, dimensions, name):
    assert choose_backend(Pencil(qlbig.gallery.heat(points, dimensions).A, None), "auto", 3, np.inf).name == name


def test_multigrid_gives_way_where_it_fails():
    A, B = grid_laplacian(40) - 6000 * sp.eye_array(1600), np.diag([1.0, 2.5])
    D = random_array(np.random.default_rng(0), (1600, 2))
    result = qlbig.solve_sylvester(A, B, D, linear_solver="amg")
    assert result.linear_solver.startswith("rslab")
    assert true_residual(result, A, B, D) <= 1e-8


def test_factors_made_in_a_thread_are_freed():
    backend = BACKENDS["superlu"](Pencil(grid_laplacian(120), None))

    def held_after_a_round():
        with threads.pool():
            threads.each(backend.prepare, [1.0, 2.0])
        return_freed_memory()
        return resident()

    held = [held_after_a_round() for _ in range(5)]
    assert held[-1] - held[1] < 2 * backend.costs().kept  # a leak would be three times this


def test_factors_are_freed_with_the_solve_without_the_garbage_collector():
    def solvers():
        return sum(type(item) is ShiftedSolver for item in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        before = solvers()
        qlbig.solve(qlbig.gallery.heat(60))
        assert solvers() == before
    finally:
        gc.enable()
