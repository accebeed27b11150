import numpy as np
import pytest
import scipy.sparse as sp

from qlbig import InputError
from qlbig.control import System
from tests.control.models import dense, exact_gramians
from tests.structures import free_beam, laplacian


def membrane(points):
    size = points**2
    return sp.diags_array(np.linspace(1, 2, size)), -laplacian(points)


def cantilever(elements):
    """In SI units, of steel."""
    M, K = free_beam(elements)
    return 0.8 * M[2:, 2:], 170 * K[2:, 2:]


def modal_values(M, K, alpha, beta, B, C, velocity):
    """In the coordinates (ω q, q̇) of the undamped modes, where a dense solve keeps its digits."""
    root = np.linalg.inv(np.linalg.cholesky(dense(K))).T
    flexibilities, shapes = np.linalg.eigh(root.T @ M @ root)
    omegas = flexibilities**-0.5
    shapes = root @ shapes * omegas
    A = np.block([[np.diag(0 * omegas), np.diag(omegas)], [-np.diag(omegas), -np.diag(alpha + beta * omegas**2)]])
    inputs, outputs = np.vstack([0 * B, shapes.T @ B]), np.hstack([C @ shapes / omegas, velocity @ shapes])
    return exact_gramians(System(A, inputs, outputs))[2]


@pytest.mark.parametrize(
    ("matrices", "rayleigh", "method"),
    [(membrane(4), (0.1, 0.01), "auto"), (membrane(15), (0.1, 0.01), "auto"), (cantilever(30), (0.5, 1e-4), "adi")],
    ids=["small", "membrane", "cantilever"],
)
def test_hankel_values(matrices, rayleigh, method):
    (M, K), generator = matrices, np.random.default_rng(0)
    B, C = generator.random((K.shape[0], 2)), generator.random((1, K.shape[0]))
    exact = modal_values(M, K, *rayleigh, B, C, 0.01 * C)
    exact = exact[exact > 1e-5 * exact[0]]
    values = System.second_order(M, rayleigh, K, B, C, velocity=0.01 * C).hankel_values(method=method)
    assert values[: len(exact)] == pytest.approx(exact, 1e-4)


def test_the_response_with_any_damping_and_a_fixed_unknown():
    generator, (M, K) = np.random.default_rng(0), map(dense, membrane(3))
    D, B, C = np.eye(9) + 0.2 * generator.normal(size=(9, 9)), generator.random((9, 2)), generator.random((1, 9))
    exact = 3j * C[:, 1:] @ np.linalg.solve((K + 3j * D - 9 * M)[1:, 1:], B[1:]) + [[1, 2]]
    K[0, 0] = 1e36
    system = System.second_order(M, D, K, B, None, velocity=C, feedthrough=[1, 2])
    assert system.response(3.0)[0] == pytest.approx(exact)
    assert np.abs(system.poles()).max() < 100


def test_unknowns_without_mass():
    M, K = np.diag([1.0, 0, 2]), np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]])
    small = System.second_order(M, (0.1, 0), K, [1, 1, 0], [0, 1, 1]).reduce(4)
    assert small.response(2.0).item() == pytest.approx(np.linalg.solve(K + (0.2j - 4) * M, [1, 1, 0])[1:].sum())


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"D": None}, "Rayleigh's"),
        ({"D": 0.02}, "Rayleigh's"),
        ({"D": (0, 0)}, "not both 0"),
        ({"D": np.eye(2)}, "damping matrix D is 2 × 2"),
        ({"M": np.ones(3)}, "diags_array"),
        ({"B": np.ones(6)}, "K is 3 × 3: it needs 3 rows"),
        ({"C": None}, "no outputs"),
        ({"velocity": np.ones((2, 3))}, "velocity is 2 × 3"),
    ],
)
def test_bad_input(changes, cause):
    with pytest.raises(InputError, match=cause):
        System.second_order(
            **{"M": np.eye(3), "D": np.eye(3), "K": np.eye(3), "B": [1, 2, 3], "C": [1, 2, 3]} | changes
        )
