"""Against NumPy's dense inverse."""

import numpy as np
import pytest
import scipy.sparse as sp

from qlbig.linsolve.selected_inversion import fits, inverse_diagonal
from qlbig.matrices.pencil import Pencil
from tests.kronecker import grid_laplacian

generator = np.random.default_rng(0)
GRID, ORDER = sp.csr_array(grid_laplacian(22)), generator.permutation(22**2)
SCATTERED = sp.random_array((300, 300), density=0.01, rng=generator)
HUB = sp.coo_array((np.ones(299), (np.zeros(299, int), np.arange(1, 300))), (300, 300))
CONSTRAINTS = sp.eye_array(40, 22**2, k=3) - sp.eye_array(40, 22**2, k=90)
MATRICES = {
    "one entry": sp.csr_array([[4.0]]),
    "diagonal": sp.diags_array(np.arange(1.0, 200)),
    "grid": GRID,
    "grid in random order": GRID[ORDER][:, ORDER],
    "complex": GRID + 100j * sp.eye_array(22**2, k=1),
    "parts": sp.block_diag([GRID, sp.eye_array(70), GRID[:100, :100]]),
    "star": HUB + HUB.T + 30 * sp.eye_array(300),
    "unsymmetric pattern": SCATTERED + 2 * sp.eye_array(300),
    "row swaps": SCATTERED + 3 * sp.eye_array(300, format="csr")[generator.permutation(300)],
    "saddle point": sp.block_array([[GRID / GRID.max(), CONSTRAINTS.T], [CONSTRAINTS, None]]),
    "fill that underflows": GRID + 1e150 * sp.eye_array(22**2),
}


@pytest.mark.parametrize("name", MATRICES)
def test_the_diagonal_of_the_inverse(name):
    matrix, reports = sp.csr_array(MATRICES[name]), []
    inverse = np.linalg.inv(matrix.toarray())
    found = inverse_diagonal(Pencil(matrix, None), lambda *work: reports.append(work))
    np.testing.assert_allclose(found, inverse.diagonal(), rtol=0, atol=1e-12 * np.abs(inverse).max())
    assert reports[-1][1] == 0
    assert len(reports) <= 1 + len(found) / 10  # few panels, or Python's share of the time would lead


def test_it_needs_room():
    assert fits(Pencil(GRID, None), 1e8)
    assert not fits(Pencil(GRID, None), 1e5)
