"""Sampling an operator whose entries may decay along a graph, or of which a few directions may dominate.

Colours serve the first case. For the second, as in Hutch++, a matrix of low rank takes the variance of the dominant
directions away; it enters as a control variate, so that it may be rough, and does no harm where no direction dominates.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from qlbig.errors import InputError
from qlbig.implicit.colouring import colours_of, product_within
from qlbig.lowrank import LowRank, conjugate
from qlbig.options import Options
from qlbig.runtime.rows import Rows, orthonormal
from qlbig.runtime.types import Block
from qlbig.trace.hutch import ROUNDING
from qlbig.trace.operators import SAMPLES, SKETCH, Probes
from qlbig.trace.plan import FEWEST_SAMPLES, GROWTH, Means, Plan
from qlbig.trace.sampler import Forms, Sampler

Map = Callable[[Block], Block]

# A column of the sketch takes this many products: two powers and the projection.
SKETCH_PRODUCTS = 3
# A block has at most this many columns, and this share of the entries that a sketch or a graph may have.
WIDEST, BLOCK_SHARE = 64, 0.25


class OperatorSampler(Sampler):
    """Samples of several operators with `size` columns, from the same probes.

    Args:
        graph: Gives the graph along which the operators' entries are expected to decay.
        entries: The most entries of the sketch, and of a power of the graph.
    """

    def __init__(self, size: int, graph: Callable[[], sp.csr_array], options: Options, entries: int) -> None:
        self.size, self._entries, self._make_graph = size, entries, graph
        self.means = Means()
        if options.estimator != "hutchinson":
            self.means = replace(self.means, widest_sketch=min(entries // size, size // SKETCH_PRODUCTS // GROWTH))
        if options.estimator == "auto":
            self.means = replace(self.means, units=size, next_colours=self._next_colours)
        self._reach: sp.csr_array | None = None
        self._control: LowRank | None = None
        self._controls: list[complex] = []
        width = min(max(int(BLOCK_SHARE * entries) // size, 2), WIDEST)
        super().__init__(Probes(Rows(size), options.seed), Plan(0, FEWEST_SAMPLES), width)
        if options.estimator == "exact" and size > self.means.most_probes:
            raise InputError(f"estimator='exact' would take a probe for each of {size:,} rows; use 'auto'")
        if options.estimator == "exact" or (options.probes is None and self.means.units <= FEWEST_SAMPLES):
            self._follow(Plan.unit_vectors(size))
        elif options.probes is not None:
            self._follow(Plan.fixed(options.probes, options.estimator == "hutch++"))
        self._ahead: float = self.plan.sampled

    def take_controlled(self, forms: Forms, dominant: Callable[[Block], LowRank | None]) -> np.ndarray:
        """As `take`. From a block of random vectors, `dominant` gives a matrix that varies like the operators."""
        if self.plan.sketch and self._control is None:
            self._control = dominant(self.probes.block(SKETCH, slice(0, min(self.plan.sketch, self.size))))
        return self.take(forms)

    def controlled_interval(self, values: np.ndarray) -> tuple[complex, float]:
        """As `interval`, less what the dominant part explains."""
        if self._control is None:
            return self.interval(values)
        self._controls += [self._sample_of(self._control, index) for index in range(len(self._controls), self.count)]
        controls = np.array(self._controls)[:, None] - self._control.trace()
        return self.interval(values, controls if np.iscomplexobj(values) else controls.real)

    def refine(self, excess: float, price: float = 1.0) -> bool:
        """Plan for an error `excess` times smaller, where a probe takes `price` products. False if there is no way."""
        # The sketch may gain nothing, so it gets half of what the samples would.
        plan = self.plan.grown(excess, replace(self.means, sketch_price=2 * SKETCH_PRODUCTS / price))
        if plan == self.plan:
            return False
        in_the_end = min(self.plan.needed(excess), self.means.units, self.means.most_probes)
        self._follow(plan)
        self._ahead = max(in_the_end, plan.sampled) - self.count * plan.colours
        return True

    def spend(self, probes: int) -> float:
        """Count these probes as taken, and tell how many more the error that was last asked for should need."""
        self._ahead -= probes
        return self._ahead

    def _follow(self, plan: Plan) -> None:
        if plan.sketch != self.plan.sketch:
            self._control, self._controls = None, []
        if plan.colours != self.plan.colours or plan.exact:
            self.colours, self._controls = np.arange(self.size) if plan.exact else self._finer, []
            self.restart()
        self.plan = plan

    @cached_property
    def _graph(self) -> sp.csr_array:
        return self._make_graph()

    def _next_colours(self) -> int:
        """Colour a power of the graph whose neighbourhoods are some four times as large as the last."""
        reach, goal = self._reach, GROWTH * (self.size if self._reach is None else self._reach.nnz)
        while reach is None or reach.nnz < goal:
            wider = self._graph if reach is None else product_within(reach, self._graph, self._entries)
            if wider is None or (reach is not None and wider.nnz == reach.nnz):
                break
            reach = wider
        if reach is self._reach:
            return 0
        self._reach, self._finer = reach, colours_of(reach)
        return int(self._finer.max()) + 1

    def _sample_of(self, matrix: LowRank, index: int) -> complex:
        signs = self.probes.block(SAMPLES, slice(index, index + 1))[:, 0]
        colours = np.zeros(self.size, int) if self.colours is None else self.colours
        pieces = sp.csc_array((signs, colours, np.arange(self.size + 1)), (self.plan.colours, self.size))
        left = pieces @ matrix.left
        return np.sum((left @ matrix.core) * (left if matrix.right is matrix.left else pieces @ matrix.right))


def dominant_part(apply: Map, start: Block, function: Callable[[np.ndarray], np.ndarray] = np.positive) -> LowRank:
    """function(G) on the dominant subspace of G, less its value where that subspace ends, so that no step is left."""
    rows, basis = Rows(len(start)), start
    for _ in range(SKETCH_PRODUCTS - 1):
        basis = apply(basis)
        basis = orthonormal(rows, basis, ROUNDING * rows.norms(basis).max(initial=0))
    nodes, vectors = np.linalg.eig(rows.inner(basis, apply(basis)))
    last = min(nodes, key=abs) if len(nodes) == start.shape[1] else 0.0
    heights = np.nan_to_num(function(nodes) - function(np.array([last])))
    core = (vectors * heights) @ np.linalg.pinv(vectors)
    basis = np.ascontiguousarray(basis)
    return LowRank(basis, conjugate(basis), core if np.iscomplexobj(basis) else core.real)
