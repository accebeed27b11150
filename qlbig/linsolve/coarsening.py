"""Multigrid's coarse spaces: smoothed aggregates of nodes, and classical ones, which can follow a flow."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from qlbig.kernels.sparse import Entries
from qlbig.matrices.ordering import node_matrix, nodes_of
from qlbig.runtime import threads

Coarsen = Callable[[sp.csr_array], sp.csr_array | None]
"""Gives the prolongation for a matrix with a positive diagonal, if it has one."""

# Aggregates follow the entries that oppose the diagonal by this share of it, and so do not cross a jump in a material.
STRONG = 0.04
# Jacobi's weight for smoothing the aggregates, over a row's sum of magnitudes, which overestimates the spectral radius.
SMOOTHING = 1.6
# Interpolation weights below this share of their row's largest only make the coarse matrix dense.
NEGLIGIBLE = 0.1
# On a mesh most links fall inside the aggregates or side by side. Where this share stays apart, smoothing fills in.
SCATTERED = 0.35
# That share is taken from about this many aggregates.
SAMPLED_AGGREGATES = 2000
# Ruge and Stüben's second pass more than halves the iterations on a flow in the plane, whose rows have up to this many
# entries. In space it fills the coarse levels in, so it also ends at the second figure.
PLANAR_ROW, DENSE_ROW = 10, 34
# A matrix is worked on this many entries at a time.
PIECE_ENTRIES = 250_000


def coarsening_for(matrix: sp.csr_array, hermitian: bool) -> Coarsen:
    """For a matrix in `local_order`. Aggregates are the cheaper, but fail on strong convection."""
    nodes = nodes_of(matrix)
    node_size = nodes.shape[1] if nodes.flags.c_contiguous else 1
    classical = not np.iscomplexobj(matrix) and not hermitian and node_size == 1
    if classical:
        return partial(classical_step, second_pass=matrix.nnz <= PLANAR_ROW * matrix.shape[0])
    return partial(aggregation_step, node_size=node_size, hermitian=hermitian)


def classical_step(matrix: sp.csr_array, second_pass: bool) -> sp.csr_array | None:
    """The prolongation of one step of Ruge and Stüben's coarsening; `None` if nothing is strongly linked."""
    from pyamg import classical, strength  # slow to import, and small problems factorise

    links = strength.classical_strength_of_connection(matrix, theta=0.25, norm="min")
    coarse = classical.split.RS(links, second_pass=second_pass and matrix.nnz <= DENSE_ROW * matrix.shape[0])
    return (
        sp.csr_array(classical.interpolate.direct_interpolation(matrix, links, coarse))
        if 0 < coarse.sum() < len(coarse)
        else None
    )


def aggregation_step(matrix: sp.csr_array, node_size: int, hermitian: bool) -> sp.csr_array | None:
    """The prolongation of one step of smoothed aggregation, where the unknowns of a node stand together.

    They are all interpolated alike, which keeps every translation in the coarse space.
    """
    graph = node_matrix(matrix, np.arange(matrix.shape[0]).reshape(-1, node_size)).real
    step = _aggregated(graph if hermitian else sp.csr_array(graph + graph.T))
    return step if step is None or node_size == 1 else sp.kron(step, sp.eye_array(node_size), format="csr")


def galerkin(matrix: sp.csr_array, prolongation: sp.csr_array) -> sp.csr_array:
    return sparse_product(sp.csr_array(prolongation.T), sparse_product(matrix, prolongation))


def sparse_product(first: sp.csr_array, second: sp.csr_array) -> sp.csr_array:
    return by_pieces(lambda rows, piece: piece @ second, first)


def by_pieces(function: Callable[[slice, sp.csr_array], sp.csr_array], matrix: sp.csr_array) -> sp.csr_array:
    """For a function that treats each row by itself. Pieces go to the threads, and their temporaries stay cached."""
    made = threads.each(lambda rows: function(rows, rows_of(matrix, rows)), pieces_of(matrix))
    return made[0] if len(made) == 1 else sp.vstack(made, format="csr")


def pieces_of(matrix: sp.csr_array) -> list[slice]:
    cuts = np.searchsorted(matrix.indptr, np.arange(PIECE_ENTRIES, matrix.nnz, PIECE_ENTRIES)).tolist()
    return [slice(*ends) for ends in pairwise(sorted({0, *cuts, matrix.shape[0]}))]


def rows_of(matrix: sp.csr_array, rows: slice) -> sp.csr_array:
    return Entries.of(matrix).rows(rows.start, rows.stop, matrix.data, matrix.shape[1])


def coarse_pencil(
    matrix: sp.csr_array, mass: sp.csr_array | np.ndarray, step: sp.csr_array
) -> tuple[sp.csr_array, sp.csr_array | np.ndarray]:
    """A diagonal mass stays diagonal, by lumping."""
    if isinstance(mass, np.ndarray):
        return galerkin(matrix, step), abs(step).T @ (mass * row_magnitudes(step))
    if np.iscomplexobj(matrix) or np.iscomplexobj(mass):
        return galerkin(matrix, step), galerkin(mass, step)
    # A sparse product spends its time on the pattern, so the mass goes along as an imaginary part.
    up, down = step.astype(complex), sp.csr_array(step.T).astype(complex)
    halfway = by_pieces(lambda rows, piece: (piece + 1j * rows_of(mass, rows)) @ up, matrix)
    both = by_pieces(lambda rows, piece: (piece @ halfway).sorted_indices(), down)
    coarse, its_mass = (
        sp.csr_array((part.copy(), both.indices, both.indptr), both.shape) for part in (both.data.real, both.data.imag)
    )
    return coarse, its_mass


def roughness(matrix: sp.csr_array) -> float:
    """The mean share of a row that is left when it meets a constant vector."""
    return float(np.mean(np.abs(matrix.sum(axis=1)) / np.maximum(row_magnitudes(matrix), np.finfo(float).tiny)))


def row_magnitudes(matrix: sp.csr_array) -> np.ndarray:
    magnitudes = sp.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    return magnitudes @ np.ones(matrix.shape[1], magnitudes.dtype)


def _aggregated(matrix: sp.csr_array) -> sp.csr_array | None:
    """For a real symmetric matrix; `None` if too little is strongly linked."""
    from pyamg.aggregation.aggregate import standard_aggregation  # slow to import

    sizes = np.sqrt(np.abs(matrix.diagonal()))

    def strong_links(rows: slice, piece: sp.csr_array) -> sp.csr_array:
        strong = -piece.data > np.repeat(STRONG * sizes[rows], np.diff(piece.indptr)) * sizes.take(piece.indices)
        links = sp.csr_array((strong, piece.indices.astype(np.int32), piece.indptr.astype(np.int32)), piece.shape)
        links.eliminate_zeros()
        return links

    def smoothed(rows: slice, piece: sp.csr_array) -> sp.csr_array:
        sums = row_magnitudes(piece)
        return _truncated(rows_of(plain, rows) - _scaled_rows(piece @ plain, SMOOTHING / np.where(sums > 0, sums, 1)))

    links = by_pieces(strong_links, matrix)
    if not links.nnz:
        return None
    plain = sp.csr_array(standard_aggregation(links)[0], dtype=float)
    if not 0 < plain.shape[1] < 0.8 * plain.shape[0]:
        return None
    sample = sp.csr_array(plain.T)[:: max(plain.shape[1] // SAMPLED_AGGREGATES, 1)]
    if (sample @ matrix @ plain).nnz * plain.shape[1] / sample.shape[0] > SCATTERED * matrix.nnz:
        return plain
    return by_pieces(smoothed, matrix)


def _scaled_rows(matrix: sp.csr_array, factors: np.ndarray) -> sp.csr_array:
    matrix.data *= np.repeat(factors, np.diff(matrix.indptr))
    return matrix


def _truncated(prolongation: sp.csr_array) -> sp.csr_array:
    """Without its negligible weights, and with the same row sums."""
    sums, sizes, lengths = prolongation.sum(axis=1), np.abs(prolongation.data), np.diff(prolongation.indptr)
    largest = np.maximum.reduceat(sizes, prolongation.indptr[:-1][lengths > 0])
    prolongation.data[sizes < NEGLIGIBLE * np.repeat(largest, lengths[lengths > 0])] = 0
    prolongation.eliminate_zeros()
    left = prolongation.sum(axis=1)
    return _scaled_rows(
        prolongation, np.divide(sums, left, out=np.ones_like(sums), where=np.abs(left) > np.abs(sums) / 2)
    )
