"""An order of a pencil's rows that puts each beside its own state.

Balancing, a Galerkin projection and a sparse ordering all count on row i being about state i. The order and the signs
of the rows change neither X nor the norm of the residual, so a good guess is enough.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from qlbig.descriptor.dependence import equilibrate
from qlbig.matrices.pencil import Pencil

# A state that links more pairs of rows and columns than this says nothing about any of them, and would fill the memory.
MOST_LINKS = 10_000


def row_pairing(pencil: Pencil) -> sp.csr_array | None:
    """A permutation with signs that gives the mass a positive diagonal; `None` if the rows can stay as they are."""
    mass, size = pencil.mass, pencil.rows.total
    in_place = np.array_equal(mass.diagonal() != 0, np.diff(mass.indptr) > 0)
    owners = np.arange(size) if in_place else _owners(pencil.matrix, mass)
    diagonal = mass[owners].diagonal().real
    if in_place and not diagonal.min() < 0 < diagonal.max():
        return None
    return sp.csr_array((np.where(diagonal < 0, -1.0, 1.0), owners, np.arange(size + 1)), mass.shape)


def _owners(matrix: sp.csr_array, mass: sp.csr_array) -> np.ndarray:
    """For each column its row: by the mass, then by the matrix, and for a saddle point by the neighbours they share."""
    owners = np.full(mass.shape[0], -1)
    for part in (mass, matrix):
        rows, columns = equilibrate(part)
        _pair(abs(rows @ part @ columns), owners)
    paired, pattern = np.flatnonzero(owners >= 0), sp.csr_array(matrix != 0, dtype=float)
    free_rows, free_columns = _free(owners)
    before, after = (free_rows @ pattern)[:, paired], (pattern @ free_columns)[owners[paired]]
    telling = before.sum(axis=0) * after.sum(axis=1) <= MOST_LINKS
    rows, columns = (
        sp.diags_array(np.maximum(counts, 1) ** -0.5) for counts in (before.sum(axis=1), after.sum(axis=0))
    )
    _pair(rows @ before[:, telling] @ after[telling] @ columns, owners)
    owners[owners < 0] = np.flatnonzero(_free(owners)[0].diagonal())
    return owners


def _pair(weights: sp.csr_array, owners: np.ndarray) -> None:
    """Pair the free rows and columns that are each other's best, until no entry is left between free ones."""
    entries = weights.tocoo()
    # Random ranks among equals make a chain of them pair off in a few rounds.
    order = np.lexsort((np.random.default_rng(0).random(entries.nnz), -entries.data))
    rows, columns = entries.row[order], entries.col[order]
    while (free := (owners[columns] < 0) & ~np.isin(rows, owners)).any():
        rows, columns = rows[free], columns[free]
        best = np.intersect1d(np.unique(rows, return_index=True)[1], np.unique(columns, return_index=True)[1])
        owners[columns[best]] = rows[best]


def _free(owners: np.ndarray) -> tuple[sp.dia_array, sp.dia_array]:
    return sp.diags_array(1.0 * ~np.isin(np.arange(len(owners)), owners)), sp.diags_array(1.0 * (owners < 0))
