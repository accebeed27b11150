"""What a matrix's graph says about the cost of factorising it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from qlbig.linsolve.base import aligned
from qlbig.matrices.pencil import Pencil

# Levels are counted one by one; a graph deeper than this is a chain, and the rest of it looks like its start.
MAX_LEVELS = 20_000


@dataclass(frozen=True)
class Structure:
    """The level structure of a breadth-first search from the graph's rim.

    Attributes:
        depth: The number of levels: the mesh's diameter, in cells.
        width: The size of a separator: as a rule, the largest level.
        links: The entries that are left when the unknowns of a node count as one.
        symmetric: Whether at least half the entries off the diagonal have a partner across it.
    """

    size: int
    entries: int
    depth: int
    width: int
    links: int
    symmetric: bool

    @property
    def is_network(self) -> bool:
        """Whether one level holds so much of the graph that no numbering brings neighbours together."""
        return 8 * self.width > self.size

    @property
    def fill(self) -> int:
        """The entries of L and U under a minimum-degree ordering, fitted to 2-D and 3-D meshes."""
        density = math.sqrt(max(self.entries / self.size / 5, 1))
        subdomains = self.size * min(2 * self.width, 0.55 * density * math.log2(self.width + 1) ** 2)
        return int(min(self.entries + subdomains + 25 * self.width**2, self.size * (self.size + 1)))

    @property
    def dissection_fill(self) -> int:
        """The entries of L under nested dissection: n log² of the separator in the plane, its square in space."""
        density = math.sqrt(max(self.entries / self.size / 5, 1))
        subdomains = self.size * min(self.width, 0.35 * density * math.log2(self.width + 1) ** 2)
        return int(min(self.entries / 2 + subdomains + 6 * self.width**2, self.size * (self.size + 1) / 2))


_known: WeakKeyDictionary[Pencil, Structure] = WeakKeyDictionary()


def structure_of(pencil: Pencil) -> Structure:
    """The structure of a sparse pencil, found once. A term of low rank is never factorised, and does not count."""
    pencil = pencil.without_update
    if pencil not in _known:
        _known[pencil] = _analyse(pencil)
    return _known[pencil]


def _analyse(pencil: Pencil) -> Structure:
    source = pencil.renumbered if pencil.uses_kernels else pencil  # a search is far faster where neighbours are near
    graph = _pattern(source.matrix if source.mass is None else aligned(source.matrix, source.mass)[0])
    size, entries, symmetric = graph.shape[0], graph.nnz, True
    if not pencil.hermitian:
        graph = sp.csr_array(graph + graph.T)
        symmetric = graph.nnz - entries <= (entries - np.count_nonzero(graph.diagonal())) / 2
    order = breadth_first_order(graph, 0, return_predecessors=False)
    if 2 * len(order) < size:
        labels = connected_components(graph, directed=False)[1]
        start = np.argmax(labels == np.argmax(np.bincount(labels)))
        order = breadth_first_order(graph, start, return_predecessors=False)
    depth, width = _levels(graph, order[-1])
    # A tree falls apart at a single node however wide its levels are, and each further link adds one at most.
    loops = (np.diff(graph.indptr)[order].sum() - np.count_nonzero(graph.diagonal()[order])) // 2 - len(order) + 1
    return Structure(
        size, entries, depth, min(width, int(loops) + 1), entries // _node_size(graph) ** 2, bool(symmetric)
    )


def _node_size(graph: sp.csr_array) -> int:
    """How many unknowns typically have the same neighbours, and so belong to one node."""
    size = graph.shape[0]
    sample = _pattern(graph[: max(size // 8, min(size, 1000))])
    return round(sample.shape[0] / len(np.unique(sample @ np.random.default_rng(0).random(size))))


def _pattern(matrix: sp.csr_array) -> sp.csr_array:
    return sp.csr_array(
        (np.ones(matrix.nnz), np.require(matrix.indices, requirements="W"), matrix.indptr.copy()), matrix.shape
    )


def _levels(graph: sp.csr_array, start: int) -> tuple[int, int]:
    order, predecessors = breadth_first_order(graph, start)
    position = np.empty(graph.shape[0], np.int64)
    position[order] = np.arange(len(order))
    parents = position[predecessors[order[1:]]]  # sorted, as children are visited in their parents' order
    end, depth, width = 1, 1, 1
    while end < len(order) and depth < MAX_LEVELS:
        following = int(parents.searchsorted(end)) + 1
        end, depth, width = following, depth + 1, max(width, following - end)
    return depth * len(order) // end, width
