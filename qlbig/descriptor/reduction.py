"""E + z A, brought to a form whose constant term has an inverse.

Rows and columns are multiplied by powers of z until the constant term's pattern has a perfect matching, as in the
structural analysis of Pantelides and Pryce. Where it is singular nonetheless, dependent rows are combined to make zeros
and the search goes on, which is Murota's combinatorial relaxation. For a dense pencil this is a staircase algorithm.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from qlbig.descriptor.dependence import (
    DROPPED,
    ROUNDING,
    Dependence,
    equilibrate,
    factorise,
    find_dependence,
    rounding_errors,
    sensitivity,
    within_blocks,
)
from qlbig.descriptor.series import Series, monomials
from qlbig.errors import InputError, SingularEquationError
from qlbig.linsolve.base import SingularShift
from qlbig.matrices.pencil import Pencil

# A constant term whose inverse the noise changes by less than this is not searched for dependent rows.
INSENSITIVE = 1e-7
# Where the noise changes a null vector or that inverse by more than this, the ranks are guesses.
MOST_DOUBT = 1e-4
# Each step lowers the index by one, and models have an index of 3 or so.
MOST_STEPS = 50


class Reduction:
    """left (E + z A) right = middle, where middle has no negative power of z and `factors` are those of its first term.

    Attributes:
        finite: The number of finite eigenvalues.
        noise: A sample of the errors of `middle`, from the last digits of the entries.
    """

    def __init__(self, pencil: Pencil, pairing: sp.csr_array | None) -> None:
        self._names = "the pencil ({}, {})".format(*pencil.names)
        self.middle = Series.of(pencil.mass, pencil.matrix)
        self.left = self.right = Series.of(sp.eye_array(self.middle.size))
        self.finite = self.middle.size
        self.noise = Series.of(rounding_errors(pencil.mass, 0), rounding_errors(pencil.matrix, 1))
        if pairing is not None:
            self._transform(Series.of(pairing), self.right)
        for step in range(2 * MOST_STEPS):
            self._partners = _matching(self.middle.term(0))
            if self._partners.min() < 0:
                self._differentiate()
            elif self._is_invertible(seed=2 + step):
                break
        else:
            raise InputError(f"{self._names} has an index above {MOST_STEPS}, or is singular")

    def _differentiate(self) -> None:
        """Divide by z the rows that compete for too few columns, and multiply those columns by z."""
        rows, columns = _overdetermined(self.middle.term(0), self._partners)
        self.finite -= int(rows.sum() - columns.sum())
        if self.finite < 0 or _matching(sum(map(abs, self.middle.terms.values()), self.middle.term(-1))).min() < 0:
            raise SingularEquationError(
                f"{self._names} is singular: to working precision its determinant is zero at every shift, so X is not "
                "determined; look for a redundant constraint, or a pressure or potential that nothing fixes"
            )
        self._transform(monomials(-1 * rows), monomials(1 * columns))

    def _is_invertible(self, seed: int) -> bool:
        """Factorise the constant term, or else combine its dependent rows."""
        self._transform(*map(Series.of, equilibrate(self.middle.term(0))))
        constant, noise = self.middle.term(0), self.noise.term(0)
        doubt = np.inf
        with suppress(SingularShift):
            self.factors = factorise(constant)
            doubt = sensitivity(constant, noise, self.factors.solve)
        dependence = None if doubt <= INSENSITIVE else find_dependence(constant, noise, self._partners)
        if dependence and dependence.combinations.nnz:
            self._require_certain(1 / dependence.margin)
            self._combine(dependence, seed)
            return False
        self._require_certain(doubt)
        return True

    def _transform(self, rows: Series, columns: Series) -> None:
        self.left, self.right = rows @ self.left, self.right @ columns
        self.middle, self.noise = rows @ self.middle @ columns, rows @ self.noise @ columns

    def _combine(self, dependence: Dependence, seed: int) -> None:
        """Replace the dependent rows. What cancels to within its noise becomes an exact zero."""
        mix, size = dependence.combinations, self.middle.size
        kept = sp.diags_array(1.0 * (np.diff(mix.indptr) == 0), format="csr")
        terms, noises = {}, {}
        for power, term in self.middle.terms.items():
            new, sizes = mix @ term, abs(mix) @ abs(term)
            noise = mix @ self.noise.term(power) + dependence.noise @ term
            dropped = new - new.multiply(DROPPED * abs(new) > abs(noise) + ROUNDING * sizes)
            new, noise = new - dropped, noise + DROPPED * dropped + rounding_errors(sizes, MOST_STEPS * seed + power)
            if power == 0:
                blocks = dependence.row_blocks, dependence.column_blocks
                new, noise = new - within_blocks(new, *blocks), noise - within_blocks(noise, *blocks)
            terms[power], noises[power] = kept @ term + new, kept @ self.noise.term(power) + noise
        self.left = Series.of(kept + mix) @ self.left
        self.middle, self.noise = Series(size, terms), Series(size, noises)

    def _require_certain(self, doubt: float) -> None:
        if not doubt <= MOST_DOUBT:
            raise InputError(
                f"the finite and the infinite eigenvalues of {self._names} cannot be told apart: a rank depends on the "
                "last digits of the entries; make the parts of the model that stand for zero exactly zero"
            )


def _matching(matrix: sp.csr_array) -> np.ndarray:
    """For each row a column of its own in which it has an entry, or −1.

    It is found as a flow, since SciPy's `maximum_bipartite_matching` can take minutes on a shuffled mesh.
    """
    size = matrix.shape[0]
    if matrix.diagonal().all():
        return np.arange(size)
    source, sink = 2 * size, 2 * size + 1
    targets = np.concatenate([size + matrix.indices, np.full(size, sink), np.arange(size)], dtype=np.int32)
    starts = np.concatenate([matrix.indptr, matrix.nnz + np.arange(1, size + 1), [len(targets)] * 2], dtype=np.int32)
    network = sp.csr_array((np.ones(len(targets), np.int32), targets, starts), (sink + 1,) * 2)
    rows, columns = (maximum_flow(network, source, sink).flow[:size, size:source] > 0).nonzero()
    partners = np.full(size, -1)
    partners[rows] = columns
    return partners


def _overdetermined(matrix: sp.csr_array, partners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the rows that alternating paths reach from the unmatched ones, and of the columns that they use."""
    size, matched = len(partners), np.flatnonzero(partners >= 0)
    owners = np.full(size, size)  # an extra node, which also leads to every unmatched row
    owners[partners[matched]] = matched
    targets = np.concatenate([owners[matrix.indices], np.flatnonzero(partners < 0)])
    graph = sp.csr_array((np.ones(len(targets)), targets, np.append(matrix.indptr, len(targets))), (size + 1,) * 2)
    reached = np.zeros(size + 1, bool)
    reached[breadth_first_order(graph, size, return_predecessors=False)[1:]] = True
    return reached[:size], reached[owners]
