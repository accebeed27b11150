import numpy as np
import pytest
import scipy.sparse as sp

from qlbig import InputError
from qlbig.matrices.pencil import Pencil
from qlbig.spectra.unstable import unstable_part
from tests.structures import free_beam, laplacian


def beside_heat(block, points):
    """The block's poles are the only unstable ones, and the heat drives them."""
    heat = laplacian(points)
    return sp.block_array([[heat, None], [np.ones((len(block), points**2)), np.array(block)]], format="csr"), None


def beam(elements, alpha):
    M, K = free_beam(elements)
    identity = sp.eye_array(K.shape[0])
    return sp.block_array([[None, identity], [-K, -alpha * M - 1e-3 * K]]), sp.block_diag([identity, M])


def warmed(points, shift):
    sides = -4 * points**2 * np.sin(np.arange(1, points + 1) * np.pi / (2 * points + 2)) ** 2
    poles = np.add.outer(sides, sides).ravel() + shift
    return (laplacian(points) + shift * sp.eye_array(points**2), None), poles[poles.real > 0]


CASES = {
    "stable": lambda points: ((laplacian(points), None), []),
    "insulated bodies": lambda points: ((sp.block_diag([laplacian(points // 3, True)] * 10), None), [0] * 10),
    "double poles": lambda points: warmed(points, 90.0),
    "complex": lambda points: warmed(points, 50 + 30j),
    "integrators": lambda points: (beside_heat(np.eye(3, k=-1), points), [0] * 3),
    "oscillator": lambda points: (beside_heat([[0, 700.0], [-700, 0]], points), [700j, -700j]),
    "fast": lambda points: (beside_heat([[1e6]], points), [1e6]),
    "stable double pole": lambda points: (beside_heat([[-1.0, 0, 0], [1, -1, 0], [0, 0, 0]], points), [0]),
    "free": lambda points: (beam(5 * points, 0.0), [0] * 4),
    "free in air": lambda points: (beam(5 * points, 0.5), [0] * 2),
    "index 2": lambda points: ((np.array([[1.0, 0, 1], [0, 2, 1], [1, 1, 0]]), np.diag([1.0, 1, 0])), [1.5]),
}


@pytest.mark.parametrize("small", [400, 0], ids=["by Schur", "by search"])
@pytest.mark.parametrize("case", CASES)
def test_the_poles_and_both_subspaces(case, small, monkeypatch):
    monkeypatch.setattr("qlbig.spectra.unstable.SMALL", small)
    (A, E), poles = CASES[case](9)
    part = unstable_part(Pencil(A, E))
    V, W, E = part.right, part.left, sp.eye_array(A.shape[0]) if E is None else E
    assert np.sort_complex(part.poles.round(2)) == pytest.approx(np.sort_complex(np.round(poles, 2)))
    assert V.dtype == W.dtype == A.dtype
    assert np.allclose(W.conj().T @ (E @ V), np.eye(len(poles)))
    for matrix, mass, basis, own in ((A, E, V, part.matrix), (A.T, E.T, W.conj(), part.matrix.T)):
        terms = np.linalg.norm(abs(matrix) @ abs(basis)) + np.linalg.norm(abs(mass) @ abs(basis))
        assert np.linalg.norm(matrix @ basis - mass @ basis @ own) <= 1e-10 * terms


def test_moving_them_leaves_the_others():
    A, E = np.array([[1.0, 2, 3], [0, -4, 5], [0, 0, -6]]), np.diag([2.0, 1, 3])
    update = unstable_part(Pencil(A, E)).moving_to(np.array([[-7.0]]), E)
    assert np.sort(np.linalg.eigvals(np.linalg.solve(E, A + update))) == pytest.approx([-7, -4, -2])


def test_a_hint_leads_to_a_pole_among_many_near_the_axis():
    damping = np.where(np.arange(300) == 200, 1e-3, -1e-3)
    A = sp.block_diag([[[real, imaginary], [-imaginary, real]] for imaginary, real in enumerate(damping, 1000)])
    assert unstable_part(Pencil(A, None), near=[1200j]).poles == pytest.approx([1e-3 + 1200j, 1e-3 - 1200j])


def test_too_many_are_refused():
    with pytest.raises(InputError, match="more than 100"):
        unstable_part(Pencil(sp.diags_array(np.append(np.zeros(150), -np.arange(1.0, 300))), None))
