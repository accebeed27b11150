"""Traces of operators from fixed probes, which are refined until the error is small enough.

A sample is Σ zᵀ G z over the pieces z of one vector of random signs, cut by colours. It is unbiased for any colouring,
and its variance comes only from entries of G between rows of one colour. With one colour it is Hutchinson's, and with n
it is exact. As in Hutch++, a matrix of low rank takes the variance of G's dominant directions away; it enters as a
control variate, so that it may be rough, and does no harm where no direction dominates.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from qlbig.errors import InputError
from qlbig.functionals.probing import MOST_SAMPLES
from qlbig.implicit.colouring import colours_of, product_within
from qlbig.lowrank import LowRank, conjugate
from qlbig.options import Options
from qlbig.runtime.rows import Rows, chunks, orthonormal
from qlbig.runtime.types import Block
from qlbig.trace.operators import SAMPLES, SKETCH, Probes
from qlbig.trace.sampler import ROUNDING, split_probes
from qlbig.trace.statistics import fitted_mean

Map = Callable[[Block], Block]

# The samples taken with each colouring at first.
FIRST_SAMPLES = 16
# Sampling stops as soon as the spread looks small, which favours samples that understate it. So the interval is widened
# by this over their count.
STOPPING = 4.0
# The spread is itself uncertain, so the work grows by at most this factor before it is measured again.
GROWTH = 4
# A column of the sketch takes this many products: two powers and the projection. Fewer columns than the second figure
# are not worth having.
SKETCH_PRODUCTS, NARROWEST_SKETCH = 3, 16
# A block has at most this many columns, and this share of the entries that a sketch or a graph may have.
WIDEST, BLOCK_SHARE = 64, 0.25


class Sampler:
    """Samples of several traces, with the same probes.

    Args:
        graph: Gives the graph along which the operators' entries are expected to decay.
        entries: The most entries of the sketch, and of a power of the graph.
        most: The most probes, unless `options` fixes their number.

    Attributes:
        samples: A row for each sample taken; `refine` empties it when the colours change.
        deviations: Those of the samples in the last `interval`.
    """

    def __init__(
        self, size: int, graph: Callable[[], sp.csr_array], options: Options, entries: int, most: int = MOST_SAMPLES
    ) -> None:
        self.size, self._options, self._entries, self._most = size, options, entries, most
        self.probes = Probes(Rows(size), options.seed)
        self.width = min(max(int(BLOCK_SHARE * entries) // size, 2), WIDEST)
        self._make_graph, self._reach = graph, None
        self._control: LowRank | None = None
        self._controls: list[complex] = []
        self.samples = self.deviations = np.zeros(0)
        self.sketch, self.count = 0, FIRST_SAMPLES
        if options.probes is not None:
            self.sketch, self.count = split_probes(options.probes, options.estimator == "hutch++")
        self._recolour(np.zeros(size, int))
        if options.estimator == "exact" and size > most:
            raise InputError(f"estimator='exact' would take a probe for each of {size:,} rows; use 'auto'")
        if options.estimator == "exact" or (self._adaptive and size <= FIRST_SAMPLES):
            self._recolour(np.arange(size))

    def __str__(self) -> str:
        if self.exact:
            return f"all {self.size} unit vectors"
        colours = f" in {self.colour_count} colours" if self.colour_count > 1 else ""
        name = "Hutch++" if self.sketch else "Hutchinson"
        return f"{name} with {2 * self.sketch + self.count * self.colour_count} probes{colours}"

    @property
    def exact(self) -> bool:
        return self.colour_count == self.size

    def blocks(self, first: int = 0) -> Iterator[tuple[np.ndarray, Block]]:
        """The probes from sample `first` on, and the sample that each belongs to."""
        for columns in chunks(slice(first * self.colour_count, self.count * self.colour_count), self.width):
            sample, colour = np.divmod(np.arange(columns.start, columns.stop), self.colour_count)
            signs = self.probes.block(SAMPLES, slice(int(sample[0]), int(sample[-1]) + 1))
            yield sample, signs[:, sample - sample[0]] * (self._colours[:, None] == colour)

    def take(self, forms: Callable[[Block], np.ndarray], dominant: Callable[[Block], LowRank | None]) -> np.ndarray:
        """All samples that the present plan asks for.

        Args:
            forms: zᵀ G z for each operator G, in a row for each column z of the block.
            dominant: A matrix of low rank that varies like the operators, from a block of random vectors.
        """
        if self.sketch and self._control is None and not self.exact:
            self._control = dominant(self.probes.block(SKETCH, slice(0, min(self.sketch, self.size))))
            self._controls = []
        taken = len(self.samples)
        parts = [(sample, forms(block)) for sample, block in self.blocks(taken)]
        if parts:
            owners, values = (np.concatenate(part) for part in zip(*parts, strict=True))
            new = np.add.reduceat(values, np.searchsorted(owners, range(taken, self.count)))
            self.samples = np.concatenate([self.samples, new]) if taken else new
        return self.samples

    def interval(self, values: np.ndarray) -> tuple[complex, float]:
        """The trace from one value for each sample, and the half-width of its 95% interval."""
        if self.exact or self._control is None:
            mean, spread, self.deviations = (values[0], 0.0, np.zeros(0)) if self.exact else fitted_mean(values)
        else:
            self._controls += [
                self._sample_of(self._control, index) for index in range(len(self._controls), self.count)
            ]
            controls = np.array(self._controls)[:, None] - self._control.trace()
            mean, spread, self.deviations = fitted_mean(values, controls if np.iscomplexobj(values) else controls.real)
        return np.asarray(mean).item(), spread * (1 + STOPPING / self.count)

    def diagonal(self, apply: Map) -> tuple[np.ndarray, np.ndarray]:
        """The operator's diagonal from the present plan, and the half-width of each entry's 95% interval."""
        from scipy.special import stdtrit  # here, because it is slow to load and most solves never need it

        first = total = squares = np.zeros(self.size)
        for owners, block in self.blocks():
            # A row meets one piece of each sample. Sums about its first value lose no digits.
            terms = block * apply(block)
            first = first + terms[:, owners == 0].sum(axis=1)
            terms = (terms - first[:, None]) * np.abs(block)
            total, squares = total + terms.sum(axis=1), squares + np.sum(np.abs(terms) ** 2, axis=1)
        freedom = max(self.count - 1, 1)
        variance = np.maximum(squares - np.abs(total) ** 2 / self.count, 0) / freedom
        return first + total / self.count, stdtrit(freedom, 0.975) * np.sqrt(variance / self.count)

    def refine(self, excess: float, price: float = 1.0) -> bool:
        """Plan for an error `excess` times smaller, where a probe takes `price` products. False if there is no way."""
        if self._options.probes is not None or self.exact or not excess > 1:
            return False
        taken = self.count * self.colour_count
        needed = 1.1 * min(excess, 1e9) ** 2
        growth = min(needed, GROWTH)
        if self._widen_sketch(int(price * taken * growth / SKETCH_PRODUCTS / 2)):
            return True
        # More colours never do worse than more samples, but the samples taken so far are lost.
        if self._adaptive and needed > GROWTH and self.size > GROWTH * taken and self._add_colours():
            return True
        if self._adaptive and self.size <= min(taken * needed, GROWTH * taken, self._most):
            self._recolour(np.arange(self.size))
            return True
        hopeless = taken * needed > 2 * self._most and self.size > self._most and self.count > FIRST_SAMPLES
        count = min(math.ceil(self.count * growth), self._most // self.colour_count)
        if hopeless or count <= self.count:
            return False
        self.count = count
        return True

    def restart(self) -> None:
        """Forget the samples, as the operators have changed."""
        self.samples = np.zeros(0)

    @property
    def _adaptive(self) -> bool:
        return self._options.estimator == "auto" and self._options.probes is None

    @cached_property
    def _graph(self) -> sp.csr_array:
        return self._make_graph()

    def _recolour(self, colours: np.ndarray) -> None:
        self._colours, self.colour_count = colours, int(colours.max()) + 1
        self.count = 1 if self.exact else FIRST_SAMPLES if self.colour_count > 1 else self.count
        self._controls = []
        self.restart()

    def _widen_sketch(self, columns: int) -> bool:
        columns = min(columns, self._entries // self.size, self.size // SKETCH_PRODUCTS // GROWTH)
        if self._options.estimator == "hutchinson" or columns < max(NARROWEST_SKETCH, 2 * self.sketch):
            return False
        self.sketch, self._control = columns, None
        return True

    def _add_colours(self) -> bool:
        """Colour a power of the graph whose neighbourhoods are some four times as large as the last."""
        reach, goal = self._reach, GROWTH * (self.size if self._reach is None else self._reach.nnz)
        while reach is None or reach.nnz < goal:
            wider = self._graph if reach is None else product_within(reach, self._graph, self._entries)
            if wider is None or (reach is not None and wider.nnz == reach.nnz):
                break
            reach = wider
        if reach is self._reach:
            return False
        self._reach, colours = reach, colours_of(reach)
        if not self.colour_count <= colours.max() < min(self._most, self.size) // FIRST_SAMPLES:
            return False
        self._recolour(colours)
        return True

    def _sample_of(self, matrix: LowRank, index: int) -> complex:
        signs = self.probes.block(SAMPLES, slice(index, index + 1))[:, 0]
        pieces = sp.csc_array((signs, self._colours, np.arange(self.size + 1)), (self.colour_count, self.size))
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
