"""Matrices of bodies and structures, held or free."""

import numpy as np
import scipy.sparse as sp


def laplacian(points, insulated=False):
    """On a square of this many points a side."""
    diagonal = np.full(points, -2.0)
    diagonal[[0, -1]] += insulated
    line = points**2 * sp.diags_array([1.0, diagonal, 1.0], offsets=[-1, 0, 1], shape=(points, points))
    return sp.csr_array(sp.kronsum(line, line))


def free_beam(elements):
    """M and K of an Euler-Bernoulli beam of unit length, with a deflection and a slope at each node."""
    units = np.outer(*[[1, 1 / elements] * 2] * 2)
    stiffness = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) * elements**3
    mass = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) / (420 * elements)
    gather = sp.vstack([sp.eye_array(4, 2 * elements + 2, k=2 * element) for element in range(elements)])
    return [sp.csr_array(gather.T @ sp.block_diag([units * each] * elements) @ gather) for each in (mass, stiffness)]
