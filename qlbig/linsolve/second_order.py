"""Shifted solves with the first-order form of a mechanical model, through s² M + s D + K.

With the pencil ([[0, G], [K, D]], [[H, 0], [0, M]]), where G and H are diagonal, the first block row gives the lower
half of a solution from the upper. That leaves K − s D G⁻¹H − s² M G⁻¹H for the upper half: a matrix of half the size,
which is symmetric if the model is. See Benner, Kürschner and Saak, "An improved numerical method for balanced
truncation for symmetric second-order systems" (2013).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from qlbig.linsolve.base import Costs, Direct, Factors, aligned, mass_of
from qlbig.matrices.pencil import Pencil, multiply
from qlbig.runtime.types import Block

# Entries this small beside the diagonal may be what rounding has left of a zero, and say nothing of the units.
ROUNDING = 1e-10


def condensed(pencil: Pencil, backend: Callable[[Pencil], Direct]) -> Direct:
    """This back end for the pencil, or for its quadratic matrix if the pencil or its transpose has the form."""
    half, odd = divmod(pencil.rows.total, 2)
    if not odd and not pencil.matrix.diagonal()[:half].any():
        for transposed in (False, True):
            if _has_first_order_form(pencil.T if transposed else pencil):
                return SecondOrder(pencil, backend, transposed)
    return backend(pencil)


class SecondOrder(Direct):
    """Factorises the quadratic matrix with an ordinary back end, whose analysis serves all shifts."""

    def __init__(self, pencil: Pencil, backend: Callable[[Pencil], Direct], transposed: bool) -> None:
        super().__init__(pencil)
        self._transposed = transposed
        form, half = pencil.T if transposed else pencil, pencil.rows.total // 2
        matrix, mass = form.matrix, mass_of(form)
        self._coupling = matrix.diagonal(half)[:, None]
        self._ratio = mass.diagonal()[:half, None] / self._coupling
        self._damping, self._mass = matrix[half:, half:], mass[half:, half:]
        by_ratio = sp.diags_array(-self._ratio[:, 0])
        terms = [matrix[half:, :half], self._damping @ by_ratio, self._mass @ by_ratio]
        sizes = sum(abs(term) / (abs(term).max() or 1) for term in terms)
        self._rows = _symmetrising_scales(sizes)[:, None]
        self._pattern = sp.csr_array(sizes).sorted_indices()
        self._terms = [aligned(self._pattern, sp.diags_array(self._rows[:, 0]) @ term)[1] for term in terms]
        typical = self._quadratic(-np.sqrt(abs(self._terms[0]).max() / (abs(self._terms[2]).max() or 1)))
        self._inner = backend(typical)
        self.name, self.concurrent, self.too_large = self._inner.name, self._inner.concurrent, self._inner.too_large
        self.uses_malloc = self._inner.uses_malloc

    def costs(self) -> Costs:
        costs = self._inner.costs()
        held = 5 * self._pattern.nnz * self.pencil.dtype.itemsize
        return replace(costs, column=costs.column + 2 * self._pattern.nnz, shared=costs.shared + held)

    def remaining_setup(self) -> float:
        return self._inner.remaining_setup()

    def release(self) -> None:
        self._inner.release()

    def analyse(self) -> None:
        self._inner.analyse()

    def factorise(self, shift: complex) -> Factors:
        self._inner.threads = self.threads
        half = self._inner.with_values(self._quadratic(shift)).factorise(shift**2)

        def solve(block: Block) -> Block:
            upper, lower = np.vsplit(block, 2)
            rate = upper / self._coupling
            source = lower - multiply(self._damping, rate) - shift * multiply(self._mass, rate)
            first = half.solve(self._rows * source)
            return _stacked(first, rate - shift * self._ratio * first)

        def solve_transposed(block: Block) -> Block:
            upper, lower = np.vsplit(block, 2)
            second = self._rows * half.solve_transposed(upper - shift * self._ratio * lower)
            first = lower - multiply(self._damping.T, second) - shift * multiply(self._mass.T, second)
            return _stacked(first / self._coupling, second)

        factors = Factors(solve, solve_transposed)
        return factors.T if self._transposed else factors

    def _quadratic(self, shift: complex) -> Pencil:
        """The pencil that gives the quadratic matrix at the square of the shift."""
        stiffness, damping, mass = self._terms
        places = self._pattern.indices, self._pattern.indptr
        matrices = (
            sp.csr_array((values, *places), self._pattern.shape) for values in (stiffness + shift * damping, mass)
        )
        return Pencil(next(matrices), next(matrices), self.pencil.names)


def _has_first_order_form(pencil: Pencil) -> bool:
    half, matrix, mass = pencil.rows.total // 2, pencil.matrix, mass_of(pencil)
    couples = matrix[:half].count_nonzero() == np.count_nonzero(matrix.diagonal(half)) == half
    diagonal = mass[:half].count_nonzero() == np.count_nonzero(mass.diagonal()[:half]) == half
    return bool(couples and diagonal and not mass[half:, :half].count_nonzero())


def _symmetrising_scales(sizes: sp.csr_array) -> np.ndarray:
    """Powers of two for the rows, which undo a change of units that has left a symmetric matrix unsymmetric.

    Along each link of a spanning tree, the quotient of two scales is that of the two entries.
    """
    count, diagonal = sizes.shape[0], np.sqrt(sizes.diagonal())
    links = sp.coo_array(sizes.multiply(sizes.T).sqrt())
    solid = links.data > ROUNDING * diagonal[links.row] * diagonal[links.col]
    rows, columns = links.row[solid], links.col[solid]
    graph = sp.coo_array((np.ones(len(rows)), (rows, columns)), (count, count))
    # One more node joins the parts that nothing couples.
    roots = np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]
    rows, columns = np.append(rows, np.full(len(roots), count)), np.append(columns, roots)
    graph = sp.csr_array((np.ones(len(rows)), (rows, columns)), (count + 1, count + 1))
    parents = breadth_first_order(graph, count)[1][:count]
    parents[roots] = roots
    children, exponents = np.flatnonzero(parents != np.arange(count)), np.zeros(count)
    if len(children):
        exponents[children] = np.round(np.log2(sizes[parents[children], children] / sizes[children, parents[children]]))
    for _ in range(count.bit_length()):  # each round doubles the length of the paths that are summed
        exponents, parents = exponents + exponents[parents], parents[parents]
    return np.exp2(exponents) if abs(exponents).max() < 500 else np.ones(count)


def _stacked(upper: Block, lower: Block) -> Block:
    block = np.empty((2 * len(upper), upper.shape[1]), np.result_type(upper, lower), order="F")
    block[: len(upper)], block[len(upper) :] = upper, lower
    return block
