"""The diagonal of a sparse matrix's inverse, by Takahashi's equations (Takahashi, Fagan and Chen, 1973).

Z = (L U)⁻¹ is found only where the factors have entries, from the last column to the first. For a panel of columns J,
with the rows R below it, L̂ = L[R, J] L[J, J]⁻¹ and Û = U[J, J]⁻¹ U[J, R]:

    Z[R, J] = −Z[R, R] L̂,    Z[J, R] = −Û Z[R, R],    Z[J, J] = (L[J, J] U[J, J])⁻¹ − Û Z[R, J]

J and R make the panel's front. R lies within the front of the panel's parent, which therefore has Z[R, R].
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs

from qlbig.linsolve.choice import bytes_for
from qlbig.linsolve.superlu import SuperLU
from qlbig.matrices.pencil import Pencil

# A panel may always have this many columns, as narrower ones would spend their time in Python. A wider one has at most
# the second figure's share of the rows below it, which limits the work on zeros.
NARROW, WIDTH_SHARE = 48, 0.5
# The memory at the peak, in factorisations: SuperLU's, its triangles, their reordered copies, and the fronts.
COPIES = 4


def fits(pencil: Pencil, room: float) -> bool:
    """Whether `inverse_diagonal` can do with this many bytes."""
    if not pencil.sparse or (backend := SuperLU(pencil)).too_large:
        return False
    return bytes_for(backend.costs(), COPIES) <= room


def inverse_diagonal(pencil: Pencil, report: Callable[[float, float], None]) -> np.ndarray:
    """Of the pencil's matrix. `report` is given the work of each panel, and the work that is left after it."""
    L, U, row_places, column_places = SuperLU(pencil).triangles(0.0)
    size, entries = len(row_places), sp.coo_array(pencil.matrix)
    # The inverse's entry (i, i) is Z[column_places[i], row_places[i]], which row swaps move off Z's diagonal.
    ends = np.append(row_places[entries.row], row_places), np.append(column_places[entries.col], column_places)
    panel_of = _panels(_elimination_tree(_lower_pattern(*ends, size)), np.diff(L.indptr))
    order = np.argsort(panel_of, kind="stable")
    places, panel_of = np.argsort(order), panel_of[order]
    L, U = _reordered(L, order, places), _reordered(sp.csc_array(U.T), order, places)
    fronts, children = _fronts(sp.csc_array(_lower_pattern(places[ends[0]], places[ends[1]], size)), panel_of)

    rows, columns = places[column_places], places[row_places]
    owners = panel_of[np.minimum(rows, columns)]
    widths = np.bincount(panel_of)
    wanted = np.split(np.argsort(owners), np.cumsum(np.bincount(owners, minlength=len(widths))))
    work = np.array([len(front) for front in fronts], float) ** 2 * widths + NARROW**3
    diagonal, left = np.empty(size, L.dtype), work.sum()
    # Depth first, so that only the fronts on the way from a root are held.
    stack = [(root, np.zeros(0, int), np.zeros((0, 0), L.dtype)) for root in children[-1]]
    while stack:
        panel, outer, known = stack.pop()
        front, width, here = fronts[panel], widths[panel], wanted[panel]
        below = np.searchsorted(outer, front[width:])
        Z = _front_of_inverse(_panel(L, front, width), _panel(U, front, width), known[np.ix_(below, below)])
        diagonal[here] = Z[np.searchsorted(front, rows[here]), np.searchsorted(front, columns[here])]
        stack += [(child, front, Z) for child in children[panel]]
        report(work[panel], left := left - work[panel])
    return diagonal


def _front_of_inverse(L: np.ndarray, U_transposed: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Z on a front, from the factors' panels and Z[R, R]."""
    width, invert = L.shape[1], get_lapack_funcs("trtri", (L,))
    L_inverse, U_inverse = invert(L[:width], lower=1)[0], invert(U_transposed[:width], lower=1)[0].T
    L_hat, U_hat = L[width:] @ L_inverse, U_inverse @ U_transposed[width:].T
    Z = np.empty((len(L), len(L)), L.dtype)
    Z[width:, width:] = below
    Z[width:, :width] = below @ -L_hat
    Z[:width, width:] = -U_hat @ below
    Z[:width, :width] = U_inverse @ L_inverse - U_hat @ Z[width:, :width]
    return Z


def _panel(triangle: sp.csc_array, front: np.ndarray, width: int) -> np.ndarray:
    """The front's rows of its first `width` columns."""
    starts = triangle.indptr[front[0] : front[0] + width + 1]
    span, panel = slice(starts[0], starts[-1]), np.zeros((len(front), width), triangle.dtype)
    columns = np.repeat(np.arange(width), np.diff(starts))
    panel[np.searchsorted(front, triangle.indices[span]), columns] = triangle.data[span]
    return panel


def _reordered(triangle: sp.csc_array, order: np.ndarray, places: np.ndarray) -> sp.csc_array:
    triangle = triangle[:, order]
    triangle.eliminate_zeros()  # SuperLU may pad its supernodes beyond the fronts
    return sp.csc_array((triangle.data, places[triangle.indices], triangle.indptr), triangle.shape)


def _lower_pattern(rows: np.ndarray, columns: np.ndarray, size: int) -> sp.csr_array:
    ends = np.maximum(rows, columns), np.minimum(rows, columns)
    return sp.csr_array((np.ones(len(rows), bool), ends), (size, size))


def _elimination_tree(lower: sp.csr_array) -> list[int]:
    """Each column's parent, by Liu's algorithm with path compression. That of a root is the number of columns."""
    size, starts = lower.shape[0], lower.indptr.tolist()
    parents, ancestors = [size] * size, [size] * size
    for row in range(size):
        for column in lower.indices[starts[row] : starts[row + 1]].tolist():
            while column < row:
                ancestor, ancestors[column] = ancestors[column], row
                if ancestor == size:
                    parents[column] = row
                column = ancestor
    return parents


def _panels(parents: list[int], heights: np.ndarray) -> np.ndarray:
    """Each column's panel, numbered so that children come first.

    Columns gather on their way up the tree, with their siblings and their parents, until a panel is full.
    """
    limits = np.maximum(NARROW, WIDTH_SHARE * heights).tolist()
    gathered: dict[int, list[int]] = {}
    panels = []
    for column, parent in enumerate(parents):
        group = gathered.pop(column, [])
        if len(group) >= limits[column]:
            panels.append(group)
            group = []
        group.append(column)
        siblings = gathered.get(parent, [])
        if len(siblings) + len(group) <= limits[column]:
            group += siblings
        elif siblings:
            panels.append(siblings)
        gathered[parent] = group
    panels += gathered.values()
    panel_of = np.empty(len(parents), int)
    panel_of[np.concatenate(panels)] = np.repeat(np.arange(len(panels)), [len(panel) for panel in panels])
    return panel_of


def _fronts(lower: sp.csc_array, panel_of: np.ndarray) -> tuple[list[np.ndarray], list[list[int]]]:
    """Each panel's front and children. One more list of children holds the roots."""
    widths = np.bincount(panel_of)
    fronts: list[np.ndarray] = []
    children: list[list[int]] = [[] for _ in range(len(widths) + 1)]
    for panel, (width, stop) in enumerate(zip(widths, np.cumsum(widths), strict=True)):
        own = lower.indices[lower.indptr[stop - width] : lower.indptr[stop]]
        inherited = [fronts[child][widths[child] :] for child in children[panel]]
        front = np.unique(np.concatenate([np.arange(stop - width, stop), own, *inherited]))
        fronts.append(front)
        children[panel_of[front[width]] if len(front) > width else -1].append(panel)
    return fronts, children
