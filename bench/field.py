"""Problems as users bring them: irregular meshes in no useful order, materials, systems, networks, many inputs.

Needs NumPy and SciPy only. Each function returns a `yardstick.Problem`, so `yardstick.relative_residual` and
`peer.seconds` apply. `seed` changes the mesh and the data, not the kind of problem.
"""

from __future__ import annotations

from itertools import permutations, product
from math import factorial

import numpy as np
import scipy.sparse as sp

from bench.yardstick import Problem, heat


def mesh_heat(
    points: int, dimensions: int = 2, contrast: float = 1.0, anisotropy: float = 1.0, seed: int = 0
) -> Problem:
    """Linear elements with their mass matrix.

    Inclusions conduct `contrast` times as well, and one oblique axis `anisotropy` times.
    """
    mesh = _Mesh(points, dimensions, seed)
    axis = np.arange(1.0, dimensions + 1) / np.linalg.norm(np.arange(1.0, dimensions + 1))
    tensor = np.eye(dimensions) + (anisotropy - 1) * np.outer(axis, axis)
    inclusion = np.prod(np.sin(5 * np.pi * mesh.centres), axis=1) > 0.2
    weights = mesh.volumes * np.where(inclusion, contrast, 1.0)
    stiffness = np.einsum("e,eik,kl,ejl->eij", weights, mesh.gradients, tensor, mesh.gradients, optimize=True)
    return mesh.problem(mesh.assemble(stiffness))


def mesh_flow(points: int, dimensions: int = 2, speed: float = 200.0, seed: int = 0) -> Problem:
    """Diffusion in a vortex of this speed, with streamline stabilisation; B = Aᵀ."""
    mesh = _Mesh(points, dimensions, seed)
    x, y = np.pi * mesh.centres.T[:2]
    wind = np.zeros_like(mesh.centres)
    wind[:, 0], wind[:, 1] = speed * np.sin(x) * np.cos(y), -speed * np.cos(x) * np.sin(y)
    along = np.einsum("ejk,ek->ej", mesh.gradients, wind)
    local = np.einsum("eik,ejk->eij", mesh.gradients, mesh.gradients) + along[:, None, :] / (dimensions + 1)
    local += along[:, :, None] * along[:, None, :] / (2 * speed * points + 12 * points**2)
    return mesh.problem(mesh.assemble(mesh.volumes[:, None, None] * local), symmetric=False)


def elasticity(points: int, dimensions: int = 3, poisson: float = 0.3, seed: int = 0) -> Problem:
    """Creep of a viscoelastic block that is clamped on one face: several unknowns a node."""
    mesh = _Mesh(points, dimensions, seed)
    return mesh.problem(mesh.elastic_stiffness(poisson), components=dimensions)


def vibration(points: int, damping: float = 0.05, seed: int = 0) -> Problem:
    """M ü + (α M + β K) u̇ + K u for an elastic plate, in first-order form.

    The lowest modes have about this damping ratio.
    """
    mesh = _Mesh(points, 2, seed)
    plate = mesh.problem(mesh.elastic_stiffness(0.3), components=2)
    K, M, identity = plate.A, plate.E, sp.eye_array(plate.A.shape[0])
    A = sp.block_array([[None, -identity], [K, damping * (M + K)]], format="csr")
    E = sp.block_diag([identity, M], format="csr")
    c, d = (np.vstack([0 * forces, forces]) for forces in (plate.C[0], plate.D[0]))
    return _with_mass(A, sp.csr_array(A.T), E, c, d)


def network(nodes: int, seed: int = 0) -> Problem:
    """Leaky diffusion on a graph with hubs and no geometry, where every factorisation fills in."""
    rng = np.random.default_rng(seed)
    newer = np.repeat(np.arange(1, nodes), 3)
    older = (newer * rng.random(len(newer)) ** 2).astype(int)
    links = sp.csr_array((rng.uniform(0.5, 2, len(newer)), (newer, older)), (nodes, nodes))
    links += links.T
    A = sp.csr_array(sp.diags_array(links.sum(axis=1) + 0.01) - links)
    data = np.zeros((nodes, 3))
    data[rng.choice(nodes, 3, replace=False), range(3)] = 1
    return Problem(A, A, (data[:, :1], data[:, :1]), (data[:, 1:], data[:, 1:]))


def many_inputs(points: int, inputs: int = 40, seed: int = 0) -> Problem:
    """`heat` with this many small patches as D's columns."""
    plain, rng = heat(points), np.random.default_rng(seed)
    x, y = np.divmod(np.arange(points**2), points)
    d = np.column_stack([np.hypot(x - a, y - b) < points / 25 for a, b in rng.uniform(0, points, (inputs, 2))]) * 1.0
    d /= np.linalg.norm(d, axis=0)
    return Problem(plain.A, plain.B, plain.C, (d, d))


class _Mesh:
    """Simplices on a shaken grid of the unit square or cube. Nodes are numbered at random; the face x = 0 is fixed."""

    def __init__(self, points: int, dimensions: int, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        shape = (points,) * dimensions
        index = np.indices(shape).reshape(dimensions, -1).T
        inner = (index > 0) & (index < points - 1)
        self.nodes = (index + inner * self.rng.uniform(-0.2, 0.2, index.shape)) / (points - 1)
        corners = np.ravel_multi_index(index[(index < points - 1).all(axis=1)].T, shape)
        strides = points ** np.arange(dimensions)
        self.cells = np.vstack([corners[:, None] + np.cumsum([0, *order]) for order in permutations(strides)])
        self.free = self.rng.permutation(np.flatnonzero(index[:, 0] > 0))
        frames = np.concatenate([np.ones((*self.cells.shape, 1)), self.nodes[self.cells]], axis=2)
        self.volumes = np.abs(np.linalg.det(frames)) / factorial(dimensions)
        self.gradients = np.linalg.inv(frames)[:, 1:].transpose(0, 2, 1)
        self.centres = self.nodes[self.cells].mean(axis=1)

    def assemble(self, local: np.ndarray) -> sp.csr_array:
        rows, columns = np.broadcast_arrays(self.cells[:, :, None], self.cells[:, None, :])
        whole = sp.csr_array((local.ravel(), (rows.ravel(), columns.ravel())), (len(self.nodes),) * 2)
        return sp.csr_array(whole[self.free][:, self.free])

    def elastic_stiffness(self, poisson: float) -> sp.csr_array:
        shear, lame = 1 / (2 + 2 * poisson), poisson / ((1 + poisson) * (1 - 2 * poisson))
        dimensions, gradients = self.nodes.shape[1], self.gradients
        dot = np.einsum("eik,ejk->eij", gradients, gradients)
        total = 0
        for k, m in product(range(dimensions), repeat=2):
            cross = gradients[:, :, None, k] * gradients[:, None, :, m]
            local = lame * cross + shear * (cross.transpose(0, 2, 1) + (k == m) * dot)
            place = sp.csr_array(([1.0], ([k], [m])), (dimensions, dimensions))
            total = total + sp.kron(self.assemble(self.volumes[:, None, None] * local), place, format="csr")
        return sp.csr_array((total + total.T) / 2)

    def problem(self, A: sp.csr_array, symmetric: bool = True, components: int = 1) -> Problem:
        count = self.cells.shape[1]
        mass = self.assemble(self.volumes[:, None, None] * (1 + np.eye(count)) / (count * (count + 1)))
        E = sp.csr_array(sp.kron((mass + mass.T) / 2, sp.eye_array(components)))
        centres = self.rng.uniform(0.25, 0.9, (3, self.nodes.shape[1]))
        patches = np.linalg.norm(self.nodes[self.free, None] - centres, axis=2) < 0.15
        loads = E @ (patches[:, None] * self.rng.uniform(0.5, 1, (components, 3))).reshape(-1, 3)
        A = sp.csr_array((A + A.T) / 2) if symmetric else A
        return _with_mass(A, A if symmetric else sp.csr_array(A.T), E, loads[:, :1], loads[:, 1:])


def _with_mass(A: sp.csr_array, B: sp.csr_array, E: sp.csr_array, c: np.ndarray, d: np.ndarray) -> Problem:
    """f is the square of a weighted mean, so that σ does not grow with the mesh."""
    weights = E @ np.ones((A.shape[0], 1))
    weights /= weights.sum()
    return Problem(A, B, (c, c), (d, d), (weights, weights), E, E)
