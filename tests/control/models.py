"""Seeded systems, and what dense SciPy says of them."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from qlbig.control import System
from tests.kronecker import random_array


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


def random_system(seed=0, size=12, is_complex=False, with_mass=False, discrete=False):
    generator = np.random.default_rng(seed)
    shapes = [(size, size), (size, size), (size, 2), (3, size), (3, 2)]
    A, change, B, C, D = (random_array(generator, shape, is_complex) for shape in shapes)
    A = 0.9 * A / np.abs(np.linalg.eigvals(A)).max() - (not discrete) * np.eye(size)
    E = np.eye(size) + 0.5 * change / np.linalg.norm(change, 2) if with_mass else None
    return System(E @ A if with_mass else A, B, C, D, E, discrete)


def flow(points=22, shift=0.0):
    """Convection and diffusion on a square, a little larger than what the dense method takes."""
    line = sp.diags_array([1.2, -2.0, 0.8], offsets=[-1, 0, 1], shape=(points, points))
    generator, size = np.random.default_rng(0), points**2
    A = sp.kronsum(line, line) + shift * sp.eye_array(size)
    return System(A, generator.random((size, 2)), generator.random((1, size)))


def rescaled(system, decades, seed=0):
    """The same response, with each state, and each equation if there is an E, in a unit of its own."""
    states, rows = 10 ** np.random.default_rng(seed).uniform(-decades / 2, decades / 2, (2, system.order))
    left, right = sp.diags_array(1 / states if system.E is None else rows), sp.diags_array(states)
    E = None if system.E is None else left @ system.E @ right
    return System(left @ system.A @ right, left @ system.B, system.C @ right, system.D, E, system.discrete)


def exact_gramians(system):
    E = np.eye(system.order) if system.E is None else dense(system.E)
    A, B, C, inverse = np.linalg.solve(E, dense(system.A)), np.linalg.solve(E, system.B), system.C, np.linalg.inv(E)
    solve, sign = scipy.linalg.solve_continuous_lyapunov, -1
    if system.discrete:
        solve, sign = scipy.linalg.solve_discrete_lyapunov, 1
    P, Q = solve(A, sign * B @ B.conj().T), solve(A.conj().T, sign * C.conj().T @ C)
    return P, inverse.conj().T @ Q @ inverse, np.sqrt(np.sort(np.abs(np.linalg.eigvals(P @ Q)))[::-1])


def exact_response(system, frequencies):
    A, E = dense(system.A), np.eye(system.order) if system.E is None else dense(system.E)
    points = np.exp(1j * frequencies) if system.discrete else 1j * frequencies
    return np.array([system.C @ np.linalg.solve(point * E - A, system.B) + system.D for point in points])


def largest_gain(response):
    return np.linalg.norm(response, 2, axis=(1, 2)).max()
