"""Which unknowns belong to one node of a mesh, and an order of the nodes in which neighbours are near."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

# Unknowns at a node: up to three displacements and three rotations.
NODE_SIZES = (6, 5, 4, 3, 2)
# A row takes a vector to zero if less than this share of its terms' size is left.
VANISHING = 0.01
# A numbering is scattered if its entries lie this share of the rows from the diagonal, on average. At random it is 1/3.
SCATTERED = 1 / 16
# Once a search has reached this many rows, a step on a mesh adds fewer than this many times as many.
LARGE_BALL, SMALL_WORLD_GROWTH = 3000, 3
# A matrix is judged by this many of its rows.
SAMPLED_ROWS = 256


def better_order(matrix: sp.csr_array) -> np.ndarray | None:
    """`local_order`, if it brings neighbours near, or the unknowns of a node together."""
    nodes = nodes_of(matrix)
    if nodes.flags.c_contiguous and (not is_scattered(matrix) or _is_small_world(matrix)):
        return None
    return local_order(matrix, nodes)


def is_scattered(matrix: sp.csr_array) -> bool:
    rows, sample = sampled_rows(matrix)
    distances = np.abs(sample.indices - np.repeat(rows, np.diff(sample.indptr)))
    return bool(distances.sum() > SCATTERED * matrix.shape[0] * sample.nnz)


def _is_small_world(matrix: sp.csr_array) -> bool:
    """Whether a search from one row still multiplies its reach at each step when it is large. No order then helps."""
    reached, frontier, count = np.zeros(matrix.shape[0], bool), np.zeros(1, int), 1
    reached[frontier] = True
    while len(frontier):
        neighbours = np.unique(matrix[frontier].indices)
        frontier = neighbours[~reached[neighbours]]
        reached[frontier] = True
        if count >= LARGE_BALL:
            return len(frontier) > SMALL_WORLD_GROWTH * count
        count += len(frontier)
    return False


def sampled_rows(matrix: sp.csr_array) -> tuple[np.ndarray, sp.csr_array]:
    """Some rows' numbers, and those rows."""
    rows = np.random.default_rng(0).integers(matrix.shape[0], size=SAMPLED_ROWS)
    return rows, matrix[rows]


def reordered(matrix: sp.csr_array, order: np.ndarray) -> sp.csr_array:
    """matrix[order][:, order], with sorted indices."""
    rows = matrix[order]
    rows = sp.csr_array((rows.data, places_of(order, matrix.indices.dtype)[rows.indices], rows.indptr), rows.shape)
    rows.sort_indices()
    return rows


def places_of(order: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The inverse permutation."""
    places = np.empty(len(order), dtype)
    places[order] = np.arange(len(order), dtype=dtype)
    return places


def nodes_of(matrix: sp.csr_array) -> np.ndarray:
    """The unknowns, a node in each row. In a system such as elasticity, moving one component alone costs nothing."""
    size = matrix.shape[0]
    sample = sampled_rows(matrix)[1]
    for count in (count for count in NODE_SIZES if size % count == 0):
        for nodes in (np.arange(size).reshape(-1, count), np.arange(size).reshape(count, -1).T):
            components = np.empty(size, np.int32)
            components[nodes] = np.arange(count)
            forces, terms = (
                sp.csr_array((values, components[sample.indices], sample.indptr), (sample.shape[0], count)).toarray()
                for values in (sample.data, np.abs(sample.data))
            )
            free = np.abs(forces).max(axis=1) <= VANISHING * terms.sum(axis=1)
            if np.mean(free & terms.all(axis=1)) > 0.4:  # the rest may be at the boundary
                return nodes
    return np.arange(size)[:, None]


def node_matrix(matrix: sp.csr_array, nodes: np.ndarray) -> sp.csr_array:
    """The trace of each block that links two nodes. For elasticity that is a multiple of the Laplacian."""
    if nodes.shape[1] == 1:
        return matrix
    blocks = [matrix[unknowns][:, unknowns] for unknowns in nodes.T]
    return sum(blocks[1:], blocks[0])


def local_order(matrix: sp.csr_array, nodes: np.ndarray) -> np.ndarray:
    """An order of the unknowns in which neighbours are near, so that products find their operands in the cache."""
    return nodes[reverse_cuthill_mckee(node_matrix(matrix, nodes), symmetric_mode=True)].ravel()
