import numpy as np
import pytest
import scipy.sparse as sp
from pyamg.gallery import linear_elasticity

import qlbig
from qlbig.linsolve.amg import Multigrid
from qlbig.linsolve.base import Breakdown
from qlbig.linsolve.iteration import LaneSystems
from qlbig.linsolve.shifted import ShiftedSolver
from qlbig.matrices.ordering import better_order, nodes_of, reordered
from qlbig.matrices.pencil import Pencil
from tests.kronecker import distance, grid_laplacian, random_array

pytestmark = pytest.mark.usefixtures("two_threads")


def graph_laplacian(first, second, weights, size, leak):
    links = sp.csr_array((weights, (first, second)), (size, size))
    links = links + links.T
    return sp.csr_array(sp.diags_array(links.sum(axis=1) + leak) - links)


def inclusions(points, contrast, seed):
    """Diffusion on a grid in random order, with discs that conduct `contrast` times as well."""
    generator, edges = np.random.default_rng(seed), sp.triu(grid_laplacian(points), 1).tocoo()
    places = np.column_stack(np.divmod(edges.row, points)) / points
    inside = (np.linalg.norm(places[:, None] - generator.random((12, 2)), axis=2) < 0.08).any(axis=1)
    order = generator.permutation(points**2)
    return graph_laplacian(order[edges.row], order[edges.col], np.where(inside, contrast, 1.0), points**2, 1e-3)


def network(size, links, seed):
    generator, newer = np.random.default_rng(seed), np.repeat(np.arange(1, size), links)
    older = (newer * generator.random(len(newer))).astype(int)
    return graph_laplacian(newer, older, generator.uniform(0.5, 2, len(newer)), size, 0.01)


def elastic(points, stacked=False):
    matrix = sp.csr_array(linear_elasticity((points, points))[0])
    order = np.arange(matrix.shape[0]).reshape(-1, 2).ravel("F" if stacked else "C")
    return matrix[order][:, order]


@pytest.fixture
def cycles(monkeypatch):
    calls, call = [], LaneSystems._advance
    monkeypatch.setattr(LaneSystems, "_advance", lambda *arguments: calls.append(1) or call(*arguments))
    return calls


@pytest.mark.parametrize(
    "pencil",
    [
        Pencil(inclusions(70, 1e4, 0), None),
        Pencil(inclusions(70, 1e-4, 1), 1e-3 * (abs(inclusions(70, 1, 1)) + sp.eye_array(4900))),
        Pencil(elastic(50), None),
        Pencil(elastic(50, stacked=True), None),
        Pencil(network(5000, 3, 0), None),
        Pencil(grid_laplacian(70), sp.eye_array(4900, format="csr")).scaled(*[2.0 ** (np.arange(4900) % 5)] * 2),
    ],
    ids=["conductors", "insulators", "elasticity", "stacked", "network", "balanced"],
)
def test_a_digit_takes_few_cycles(pencil, cycles):
    block, backend = random_array(np.random.default_rng(0), (pencil.rows.total, 1)), Multigrid(pencil)
    solution = backend.prepare(0.01)(block, np.full(1, 1e-6))
    assert distance(pencil.apply(solution) + 0.01 * pencil.apply_mass(solution), block) < 1e-5
    assert 0 < len(cycles) <= 20
    assert sum(level.entries for level in backend._built.inverse.levels) < 3 * pencil.matrix.nnz


def test_only_a_scattered_mesh_is_renumbered():
    assert better_order(grid_laplacian(100)) is None
    assert better_order(network(100_000, 3, 0)) is None
    mesh = inclusions(100, 1, 0)
    entries = reordered(mesh, better_order(mesh)).tocoo()
    assert np.abs(entries.row - entries.col).max() <= 200


def test_nodes_are_found_only_in_systems():
    assert np.array_equal(nodes_of(elastic(20)), np.arange(800).reshape(-1, 2))
    assert np.array_equal(nodes_of(elastic(20, stacked=True)), np.arange(800).reshape(2, -1).T)
    for matrix in (grid_laplacian(30), inclusions(30, 1e4, 0), network(600, 3, 0), sp.eye_array(600, format="csr")):
        assert nodes_of(matrix).shape[1] == 1


@pytest.mark.parametrize(("links", "names"), [(3, ["jacobi"]), (1, ["rslab", "superlu"])])
def test_a_network_is_factorised_only_if_it_is_like_a_tree(links, names):
    A, d = network(40_000, links, 1), np.eye(40_000, 1, -17)
    result = qlbig.solve_lyapunov(A, qlbig.LowRank(d))
    assert result.linear_solver in names
    probe = d + random_array(np.random.default_rng(0), d.shape) / 200
    assert distance(A @ (result.X @ probe) + result.X @ (A @ probe), d @ (d.T @ probe)) < 1e-7


def test_a_slow_iteration_is_left_within_its_first_solve(cycles):
    """Waves defeat multigrid, and nothing in the graph or on the diagonal says so."""
    pencil = Pencil(sp.csr_array(qlbig.gallery.heat(24, 3).A - 900 * sp.eye_array(24**3)), None)
    solver, block = ShiftedSolver.of(pencil, choose=lambda pencil, *_: Multigrid(pencil)), np.ones((24**3, 1))
    solver.reconsider(1, 8)
    assert solver.backend.name == "amg"
    solution = solver.solve(1.0, block, 1e-8)
    assert 0 < len(cycles) <= 30 and not solver.backend.iterative
    assert distance(pencil.apply(solution) + solution, block) < 1e-8


def test_without_room_for_factors_an_iteration_goes_on_patiently():
    solver, block = ShiftedSolver.of(Pencil(grid_laplacian(30), None), "amg", room=0), np.ones((900, 1))
    solver.backend.patience = 0.1
    assert distance(grid_laplacian(30) @ solver.solve(0.0, block, 1e-8), block) < 1e-8
    assert solver.backend.name == "amg"
    with pytest.raises(Breakdown):
        solver.solve(-3000.0, block, 1e-8)
