"""The entries of an operator that decay away from a pattern, from one product for each colour."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from qlbig.errors import InputError
from qlbig.implicit.colouring import colours_of, product_within
from qlbig.lowrank import truncated_rank
from qlbig.runtime.memory import Budget
from qlbig.runtime.rows import chunks, norm
from qlbig.runtime.types import Block
from qlbig.trace.operators import BLOCK_ENTRIES

# This many Gaussian probes check the outcome, and as many of X's columns show how far the pattern must reach.
TESTS = 8
# Once in a thousand times the probes understate a norm by more than this factor, at worst.
CONFIDENCE = 3.1
# What lies outside the pattern is also added to other entries, so it gets only this share of the tolerance.
TAIL_SHARE = 0.4 / CONFIDENCE
# A pattern that fails the check grows by this factor.
GROWTH = 1.4
# The bytes at the peak for each entry of the outcome, the graph that is coloured included.
ENTRY_BYTES = 64


def sparsified(
    apply: Callable[[Block], Block], pattern: sp.csr_array, graphs: list[sp.csr_array], rtol: float, most: int
) -> sp.csr_array:
    """Within `rtol` of the operator. The pattern spreads along the first graph by rows and the second by columns."""
    (n, m), generator = pattern.shape, np.random.default_rng(0)
    most = min(Budget.now(None).room // ENTRY_BYTES, most)
    probes, picked = generator.standard_normal((m, TESTS)), generator.permutation(m)[:TESTS]
    images, columns = apply(probes), np.abs(apply(units(m, picked)))
    refusal = InputError(
        f"X's entries decay too slowly for a sparse matrix within rtol = {rtol:g}: it would have more than "
        f"{most:,} entries; raise rtol or max_entries, or take products with X"
    )
    size = norm(images) / math.sqrt(TESTS)
    tail = TAIL_SHARE * rtol * size * math.sqrt(len(picked) / m)
    if columns.any() and truncated_rank(-np.sort(-columns.ravel()), tail / norm(columns)) * m / len(picked) > most:
        raise refusal
    least = 0.0
    while True:
        while pattern.nnz < least or norm(columns[~pattern[:, picked].toarray()]) > tail:
            sides = [product_within(graphs[0], pattern, most), product_within(pattern, graphs[1], most)]
            if sides[0] is None or sides[1] is None:
                raise refusal
            if (wider := sides[0] + sides[1]).nnz == pattern.nnz:
                if n * m > most:
                    raise refusal
                wider, least = sp.csr_array(np.ones((n, m), bool)), 0  # the graphs do not reach all that X does
            pattern = wider
        conflicts = product_within(pattern.T, pattern, 4 * most) if pattern.nnz < n * m else pattern[:0]
        if conflicts is None:
            raise refusal
        colours = colours_of(conflicts) if conflicts.nnz else np.arange(m)
        del conflicts
        X = _probed(apply, pattern, colours)
        X.data[np.abs(X.data) <= TAIL_SHARE * rtol * size / math.sqrt(X.nnz)] = 0
        X.eliminate_zeros()
        if CONFIDENCE * norm(images - X @ probes) <= rtol * norm(images):
            return X
        if pattern.nnz == n * m:
            raise InputError(f"rtol = {rtol:g} is below the rounding error of X's products")
        least = min(GROWTH * pattern.nnz, n * m)


def units(length: int, positions: np.ndarray) -> Block:
    """Those columns of the identity."""
    block = np.zeros((length, len(positions)), order="F")
    block[positions, np.arange(len(positions))] = 1
    return block


def _probed(apply: Callable[[Block], Block], pattern: sp.csr_array, colours: np.ndarray) -> sp.csr_array:
    """No row of the pattern has two columns of one colour, so each entry can be read off that colour's product."""
    rows = np.repeat(np.arange(pattern.shape[0], dtype=pattern.indices.dtype), np.diff(pattern.indptr))
    owners, values = colours[pattern.indices], np.zeros(pattern.nnz)
    signs = np.random.default_rng(1).choice([-1.0, 1.0], len(colours))  # so that the strays do not add up
    for batch in chunks(slice(0, int(colours.max()) + 1), max(2, BLOCK_ENTRIES // max(pattern.shape))):
        images = apply(signs[:, None] * (colours[:, None] == np.arange(batch.start, batch.stop)))
        places = np.flatnonzero((batch.start <= owners) & (owners < batch.stop))
        values = values.astype(images.dtype, copy=False)
        values[places] = images[rows[places], owners[places] - batch.start] * signs[pattern.indices[places]]
    return sp.csr_array((values, pattern.indices.copy(), pattern.indptr.copy()), pattern.shape)
