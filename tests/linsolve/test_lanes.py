"""The iterations on lanes, with their rows shared out among threads."""

import numpy as np
import pytest
import scipy.sparse as sp
from pyamg.gallery import linear_elasticity
from scipy.sparse.linalg import spsolve

import qlbig
from qlbig.kernels import kernel, shares
from qlbig.linsolve.amg import Jacobi, Multigrid
from qlbig.linsolve.iteration import LaneSystems
from qlbig.linsolve.levels import Level
from qlbig.matrices.pencil import Pencil
from qlbig.runtime import threads
from qlbig.spaces.certificate import exact_images
from tests.kronecker import distance, grid_laplacian, random_array

POINTS = 72
SIZE = POINTS**2
LINE = sp.diags_array([0.2, 1, 0.2], offsets=[-1, 0, 1], shape=(POINTS, POINTS))
MASS = sp.csr_array(sp.kron(LINE, LINE))
HEAT, FLOW = grid_laplacian(POINTS), qlbig.gallery.convection(POINTS).A


@pytest.fixture
def five_shares(monkeypatch, two_threads):
    monkeypatch.setattr(shares, "SHARE_ENTRIES", 2000)
    monkeypatch.setattr(threads, "allowed_threads", lambda: 5)
    with threads.pool():
        yield


def shuffled(*matrices):
    order = np.random.default_rng(0).permutation(SIZE)
    return [sp.csr_array(matrix)[order][:, order].sorted_indices() for matrix in matrices]


@pytest.mark.parametrize(
    ("backend", "matrix", "mass", "shifts"),
    [
        (Multigrid, *shuffled(HEAT, MASS), np.geomspace(1, 1e6, 11)),
        (Multigrid, -HEAT, None, [-10.0, -1e3, 0.0]),
        (Multigrid, *shuffled(FLOW, MASS), [10.0, 100 + 300j, 1e5, 1e3 - 1e3j, 5 + 5j, 9j, 1e4 + 1j]),
        (Jacobi, HEAT, None, [1e3, 1e4, 1e5]),
    ],
    ids=["scattered", "negative", "flow", "diagonal"],
)
def test_each_column_has_its_own_shift_and_tolerance(backend, matrix, mass, shifts, five_shares):
    block = random_array(np.random.default_rng(1), (SIZE, len(shifts))) * np.logspace(-100, 100, len(shifts))
    tolerances = np.geomspace(1e-10, 1e-2, len(shifts))
    first, second = (backend(Pencil(matrix, mass)).solve(shifts, block, tolerances) for _ in range(2))
    misfits = matrix @ first + (first if mass is None else mass @ first) * np.array(shifts) - block
    assert np.all(np.linalg.norm(misfits, axis=0) <= 1.01 * tolerances * np.linalg.norm(block, axis=0))
    assert np.array_equal(first, second)


def test_the_formulas_solve_where_numba_is_missing(monkeypatch):
    monkeypatch.setattr(kernel, "can_compile", lambda: False)
    block = random_array(np.random.default_rng(1), (SIZE, 1))
    solution = Multigrid(Pencil(HEAT, MASS)).solve([5.0], block, np.full(1, 1e-10))
    assert distance(solution[:, 0], spsolve(sp.csc_array(HEAT + 5 * MASS), block)) < 1e-8


def test_a_column_that_only_goes_along_holds_up_nothing(monkeypatch):
    counts, advance = [], LaneSystems._advance
    monkeypatch.setattr(LaneSystems, "_advance", lambda *given: counts.append(1) or advance(*given))
    backend, block = Multigrid(Pencil(HEAT, None)), np.ones((SIZE, 2))
    alone, steps = backend.solve([1e3], block[:, :1], np.array([1e-6])), len(counts)
    together = backend.solve([1e3, -3e3], block, np.array([1e-6, np.inf]))
    assert len(counts) == 2 * steps and np.array_equal(together[:, :1], alone)


def test_a_split_level_is_still_the_matrix_and_its_sweeps_converge():
    """With a share for every few rows, plain sweeps side by side would diverge on this system."""
    matrix = sp.csr_array(linear_elasticity((8, 8), nu=0.45)[0] / 1e5)
    matrix = sp.csr_array(matrix @ matrix).sorted_indices()
    level = Level(matrix, np.ones(128), shares.Shares(tuple(range(0, 129, 2)), compiled=False))
    identity = np.eye(level.height, 128)
    level.refresh(identity)
    lower, upper = (part.rows(0, 128, part.matrix, level.height) @ identity for part in (level.lower, level.upper))
    sweep = lower + np.diag(level.diagonal.matrix)
    assert distance(sweep + upper, matrix.toarray()) < 1e-6
    assert np.linalg.eigvalsh(sweep + sweep.T - matrix.toarray())[0] > 0
    unraised = lower + np.diag(matrix.diagonal())
    assert np.linalg.eigvalsh(unraised + unraised.T - matrix.toarray())[0] < 0


@pytest.mark.parametrize("parts", [(FLOW, None), shuffled(FLOW, MASS)], ids=["grid", "scattered"])
@pytest.mark.parametrize("columns", [1, 11])
def test_products_and_the_residuals_stack_on_the_kernels(parts, columns, five_shares):
    pencil, (matrix, mass) = Pencil(*parts), parts
    pencil.uses_kernels = True
    block = np.asfortranarray(random_array(np.random.default_rng(0), (SIZE, columns)))
    products = pencil.products(["matrix", "matrix adjoint"], block)
    assert distance(products, np.hstack([matrix @ block, matrix.T @ block])) < 1e-14
    assert (pencil.renumbered.order is None) == (mass is None)
    stack = np.hstack([matrix @ block / 1e4, block if mass is None else mass @ block, block[:, :1]])
    images = exact_images(pencil, block, block[:, :1])
    triangle = np.hstack([images.matrix / 1e4, images.mass, images.data])
    assert distance(triangle.T @ triangle, stack.T @ stack) < 1e-13


def test_the_error_probe_takes_no_solve_of_its_own(monkeypatch):
    widths, solve = [], Multigrid.solve
    monkeypatch.setattr(Multigrid, "solve", lambda *given: widths.append(len(given[1])) or solve(*given))
    equation = qlbig.gallery.heat(POINTS)
    riding, apart = (qlbig.solve(equation, method="rational", linear_solver=name) for name in ("amg", "superlu"))
    assert riding.converged and min(widths) > 1 and max(widths) == 8
    assert 0.3 < (riding.error / riding.residual) / (apart.error / apart.residual) < 3
