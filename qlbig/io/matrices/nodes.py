"""Abaqus's text format for a matrix: the row's node and unknown, the column's node and unknown, and the value."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from qlbig.io.matrices.assemble import from_triplets, mirror

# Beyond the six of a shell come pressures, temperatures through the thickness and the like, but never this many.
MOST_UNKNOWNS = 100


def numbered(table: np.ndarray) -> np.ndarray | None:
    """The table as triplets that count from 1, by node and then by unknown; `None` if it is not of this format."""
    keys = _keys(table)
    if keys is None:
        return None
    _, indices = np.unique(keys, return_inverse=True)
    return np.column_stack([indices.reshape(-1, 2) + 1, table[:, 4]])


def places_in(whole: np.ndarray, table: np.ndarray) -> np.ndarray | None:
    """Where the rows of one table's matrix stand in another's; `None` unless that has all of their unknowns."""
    known, keys = _keys(whole), _keys(table)
    if known is None or keys is None or not np.isin(keys, known).all():
        return None
    return np.searchsorted(np.unique(known), np.unique(keys))


def _keys(table: np.ndarray) -> np.ndarray | None:
    """One number for the row of each entry and one for its column."""
    labels = table[:, :4]
    if (
        table.shape[1] != 5
        or np.iscomplexobj(table)
        or not np.all((labels == np.floor(labels)) & (abs(labels) < 2**40))
    ):
        return None
    nodes, unknowns = labels[:, 0::2], labels[:, 1::2]
    if unknowns.min() < 1 or unknowns.max() >= MOST_UNKNOWNS:
        return None
    return nodes * MOST_UNKNOWNS + unknowns


def assembled(triplets: np.ndarray, order: int, may_mirror: bool) -> sp.csr_array:
    """Of a symmetric matrix Abaqus writes each pair of entries once, and of any other both of them."""
    rows, columns, values = triplets.T
    matrix = from_triplets((order, order), rows, columns, values, base=1)
    off = rows != columns
    both_ways = np.isin(rows[off] * (order + 1) + columns[off], columns[off] * (order + 1) + rows[off]).any()
    return mirror(matrix, "symmetric") if may_mirror and not both_ways else matrix
