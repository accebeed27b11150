"""Probing by colours: rows that lie far apart in a graph share a probe, since X hardly links them."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from qlbig.runtime.types import Matrix


def pattern_of(matrices: Iterable[Matrix | None], shape: tuple[int, int]) -> sp.csr_array:
    """The diagonal, and wherever one of the sparse matrices of this shape has an entry."""
    pattern = sp.eye_array(*shape, dtype=bool, format="csr")
    for matrix in matrices:
        if isinstance(matrix, sp.sparray) and matrix.shape == shape:
            pattern = pattern + matrix.astype(bool)
    return pattern


def graph_of(matrices: Iterable[Matrix | None], size: int) -> sp.csr_array:
    pattern = pattern_of(matrices, (size, size))
    return sp.csr_array(pattern + pattern.T)


def product_within(first: sp.sparray, second: sp.sparray, most: float) -> sp.csr_array | None:
    """The product of two patterns, unless it has more than `most` entries; that shows before it is all formed."""
    first, second = sp.csr_array(first), sp.csr_array(second)
    bounds = np.cumsum(np.minimum(first @ np.diff(second.indptr).astype(np.int64), second.shape[1]))
    cuts = np.unique([0, *np.searchsorted(bounds, np.arange(most, bounds[-1], most)), len(bounds)])
    slabs, entries = [], 0
    for start, stop in pairwise(cuts):
        slabs.append(first[start:stop] @ second)
        if (entries := entries + slabs[-1].nnz) > most:
            return None
    return sp.vstack(slabs, format="csr")


def colours_of(graph: sp.csr_array) -> np.ndarray:
    """A colour for each node, from 0, such that no neighbours share one."""
    from pyamg.graph import vertex_coloring  # slow to load

    indices, pointers = (part.astype(np.int32, copy=False) for part in (graph.indices, graph.indptr))
    return vertex_coloring(sp.csr_array((graph.data, indices, pointers), graph.shape), "MIS")
