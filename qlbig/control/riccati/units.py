"""Units for the parts of a plant that only its inputs and outputs join, as the modes of a modal model."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from qlbig.control.riccati.equation import NormalForm
from qlbig.matrices.balancing import WELL_SCALED, scales_for
from qlbig.matrices.pencil import Pencil
from qlbig.runtime.types import Block


def scales_of_parts(form: NormalForm) -> tuple[np.ndarray, np.ndarray] | None:
    """The pencil's scales, with each part as much reached as seen; `None` if its own balancing is enough."""
    pencil = Pencil(form.linear.A, form.linear.E).without_update
    links = abs(pencil.matrix) if pencil.mass is None else abs(pencil.matrix) + abs(pencil.mass)
    count, labels = connected_components(links, directed=False)
    if count == 1:
        return None
    rows, states = scales_for(pencil.matrix, pencil.mass) or np.ones((2, len(labels)))
    reached, seen = _shares(states[:, None] * form.B, labels), _shares(rows[:, None] * form.G, labels)
    # A part that lacks one of the two gets a typical share of the other.
    turns = np.where(reached > 0, reached, 1) / np.where(seen > 0, seen, 1)
    turns = np.where((reached > 0) & (seen > 0), np.sqrt(turns), turns)
    if turns.max() <= WELL_SCALED**2 * turns.min():
        return None
    turns = np.exp2(np.rint(np.log2(turns)))[labels]
    return rows * turns, states / turns


def _shares(ports: Block, labels: np.ndarray) -> np.ndarray:
    """Each part's largest entry, beside that of a typical part."""
    sizes = np.zeros(labels.max() + 1)
    np.maximum.at(sizes, labels, np.abs(ports).max(axis=1))
    return sizes / np.median(sizes[sizes > 0]) if sizes.any() else sizes
