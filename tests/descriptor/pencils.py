"""Pencils with a singular mass matrix whose structure is known by construction."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp


@dataclass
class Weierstrass:
    """A = W diag(J, I) T and E = W diag(I, N) T, where N is nilpotent."""

    W: np.ndarray
    J: np.ndarray
    N: np.ndarray
    T: np.ndarray

    def __post_init__(self):
        self.finite = finite = len(self.J)
        self.A = self.W @ scipy.linalg.block_diag(self.J, np.eye(len(self.N))) @ self.T
        self.E = self.W @ scipy.linalg.block_diag(np.eye(finite), self.N) @ self.T
        self.into, self.back = np.linalg.inv(self.W)[:finite], np.linalg.inv(self.T)[:, :finite]
        self.left, self.right = self.W[:, :finite] @ self.into, self.back @ self.T[:finite]


def normal(rng, shape, dtype=float):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if dtype is complex else 0)


def weierstrass(rng, size, index, dtype=float):
    infinite = size // 3 if index else 0
    finite = size - infinite
    J = np.diag(np.geomspace(1, 100, finite)) + normal(rng, (finite, finite), dtype) / (3 * np.sqrt(finite))
    N = np.eye(infinite, k=1) * (np.arange(infinite) % max(index, 1) > 0)
    W, T = (np.linalg.qr(normal(rng, (size, size), dtype))[0] * rng.uniform(1, 3, size) for _ in range(2))
    return Weierstrass(W, J, N, T.T)


def circuit(rng, nodes, ports=2):
    """A, E and the inputs of an RLC network by modified nodal analysis, in SI units.

    Floating capacitors make E singular without a zero row; voltage sources and cutsets of coils give it index 2.
    """

    def incidence(first, second):
        return sp.csr_array(
            sp.eye_array(nodes + 1, format="csr")[first] - sp.eye_array(nodes + 1, format="csr")[second]
        ).T[1:]

    def values(branches, unit):
        return sp.diags_array(unit * 10 ** rng.uniform(-1, 1, branches.shape[1]))

    node = np.arange(1, nodes + 1)
    parent, coil = np.maximum(node - rng.integers(1, 6, nodes), 0), rng.random(nodes) < 0.3
    R, L = incidence(node[~coil], parent[~coil]), incidence(node[coil], parent[coil])
    plate = node[rng.random(nodes) < 0.5]
    C = incidence(plate, np.maximum(plate - rng.integers(1, 9, len(plate)), 0) * (rng.random(len(plate)) < 0.5))
    V = incidence(rng.choice(node, ports, replace=False), np.zeros(ports, int))
    capacitance, inductance = C @ values(C, 1e-12) @ C.T, values(L, 1e-9)
    conductance = R @ values(R, 0.1) @ R.T + 1e9 * capacitance
    A = sp.block_array([[conductance, L, V], [-L.T, 1e9 * inductance, None], [-V.T, None, None]], format="csr")
    E = sp.block_diag([capacitance, inductance, sp.csr_array((ports, ports))], format="csr")
    return A, E, np.eye(A.shape[0], ports, ports - A.shape[0])
