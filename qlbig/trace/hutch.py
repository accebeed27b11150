"""Hutchinson's estimator and Hutch++, as one estimate that more probes can refine.

Hutch++ (Meyer, Musco, Musco and Woodruff, 2021) takes the trace exactly on the range Q of a sketch ψ(A) S, and samples
only the rest. With no sketch it is Hutchinson's.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import combine, orthonormal
from qlbig.runtime.types import Block, Matrix
from qlbig.trace.operators import SKETCH, Probes, ProjectedProbes, adjoint_product
from qlbig.trace.plan import Plan
from qlbig.trace.psi import Psi
from qlbig.trace.quadrature import ROUGH, Forms, Quadrature
from qlbig.trace.recurrences import SMALL
from qlbig.trace.sampler import Sampler

# The quadrature is lengthened until its error is this share of the sampling error.
QUADRATURE_SHARE = 0.03
# An error δ in the sketch leaves about δ² unsampled, and never biases the estimate.
SKETCH_RTOL = 1e-7
# A sketch whose singular values all exceed this share of the largest has no dominant directions.
FLAT = 0.5
# Rounding in sums over long vectors, relative to the sum.
ROUNDING = 64 * EPSILON
# Where sampling happens to be exact, as for a diagonal, more digits than this are not worth solves or a warning.
FINEST = 1e-8
# The columns of a table of forms.
VALUE, ERROR, MOMENTS = 0, 1, slice(2, None)

UNSETTLED = (
    "the quadrature has not settled, as the spectrum is too wide for psi or too near a singularity of it; "
    "an array or a sparse matrix on one process, which can be factorised, fares far better than an operator"
)


@dataclass(frozen=True)
class Estimate:
    """A trace, with its error.

    Attributes:
        value: The estimate; NaN if ψ is undefined on the operator's spectrum.
        sampling_error: Half-width of the 95% interval from sampling alone.
        quadrature_error: What the quadrature's finite length and rounding add to it.
        probes: The number of probe vectors in all.
        products: How many vectors the operator was applied to, or solved for.
        settled: False if the quadrature ran out of steps while its error was the larger one. For a Hermitian
            operator `error` still bounds it, but `value` may be far off.
    """

    value: complex
    sampling_error: float
    quadrature_error: float
    probes: int
    products: int
    settled: bool = True

    @property
    def error(self) -> float:
        """Half-width of a 95% interval for the trace."""
        return self.sampling_error + self.quadrature_error


class Hutch:
    """trace(weight · ψ(operator)).

    Args:
        traces: The exact traces of the operator's powers 0, 1 and 2. The part of ψ that a quadratic explains is then
            not left to chance.
        tolerance: (least, most): the quadrature's error need not be below the first, and must be below the second.

    Attributes:
        sampler: Its plan may be given more samples between estimates.
    """

    def __init__(
        self,
        quadrature: Quadrature,
        probes: Probes | ProjectedProbes,
        plan: Plan,
        *,
        weight: Matrix | None = None,
        traces: np.ndarray | None = None,
        tolerance: tuple[float, float] = (0.0, math.inf),
    ) -> None:
        self.quadrature, self.probes, self.sketch = quadrature, probes, plan.sketch
        self.sampler = Sampler(probes, plan, quadrature.width)
        self.operator, self.psi = quadrature.operator, quadrature.psi
        self.weight, self.traces, self.tolerance = weight, traces, tolerance
        self.length, self.steepness, self._products = 0, 0.0, 0
        self._head: np.ndarray | None = None
        self._shift: complex = 0.0
        self._real = self._settled = True
        self._Q = self._subspace() if plan.sketch else np.zeros((self.operator.rows.size, 0))

    def estimate(self) -> Estimate:
        """The estimate from the sampler's plan, reusing the samples already taken."""
        rows, Q, plan = self.operator.rows, self._Q, self.sampler.plan

        def enough(found: Forms) -> bool:
            taken = np.vstack([self.sampler.samples, _table(found)]) if self.sampler.count else _table(found)
            spread = self._mean(taken)[1] * math.sqrt(len(taken) / plan.samples)
            return found.errors.mean() <= self._allowed(spread, np.abs(found.values).mean())

        def sampled(block: Block) -> np.ndarray:
            return self._table_of(block - combine(Q, rows.inner(Q, block)) if self.sketch else block, enough)

        samples = self.sampler.take(sampled)
        if self._head is None and Q.shape[1]:
            rest, spread = self._mean(samples)
            allowed = self._allowed(spread, abs(rest)) / Q.shape[1]
            self._head = self._table_of(Q, lambda found: found.errors.mean() <= allowed).sum(axis=0)
        value, spread = self._mean(samples)
        error = samples[:, ERROR].real.mean()
        if self._head is not None:
            value += self._head[VALUE].real if self._real else self._head[VALUE]
            error += self._head[ERROR].real
        error += ROUNDING * abs(value)
        settled = self._settled or error <= max(spread, FINEST * abs(value))
        return Estimate(np.asarray(value).item(), spread, float(error), plan.probes, self._products, bool(settled))

    def _table_of(self, block: Block, enough: Callable[[Forms], bool]) -> np.ndarray:
        def forms(columns: slice) -> Forms:
            return self._forms(np.ascontiguousarray(block[:, columns]), enough)

        parts = list(self._by_blocks(block.shape[1], forms))
        self._settled = self._settled and all(part.settled for part in parts)
        self._real = self._real and all(np.isrealobj(part.values) for part in parts)
        return np.vstack([_table(part) for part in parts])

    def _by_blocks(self, stop: int, work: Callable[[slice], Forms]) -> Iterator[Forms]:
        """The forms of so many columns. A block that products do not settle is done again with solves."""
        start = 0
        while start < stop:
            columns = slice(start, min(start + self.quadrature.width, stop))
            found = work(columns)
            if found.settled or not self.quadrature.turn_to_solves():
                start = columns.stop
                yield found

    def _allowed(self, spread: float, size: float) -> float:
        wanted = QUADRATURE_SHARE * spread if math.isfinite(spread) else 0.0
        wanted = max(wanted, FINEST * size if self.quadrature.poles else 0.0)
        return max(min(wanted, self.tolerance[1]), self.tolerance[0], ROUNDING * size)

    def _mean(self, samples: np.ndarray) -> tuple[complex, float]:
        """The trace outside Q, and its sampling error."""
        values = samples[:, VALUE].real if self._real and not samples[:, VALUE].imag.any() else samples[:, VALUE]
        moments = samples[:, MOMENTS]
        values = values - self._shift * (moments[:, 0].real - self.operator.rows.total + self._Q.shape[1])
        if self.traces is None:
            return self.sampler.interval(values)
        if self._head is not None:
            # Taking Q's part from the traces instead would hide that what is left of them may be all rounding.
            return self.sampler.interval(values, moments + self._head[MOMENTS], self.traces)
        # Until Q's part is known only the spread is wanted, and any means give that.
        return self.sampler.interval(values, moments, moments.mean(axis=0) if self._Q.shape[1] else self.traces)

    def _forms(self, block: np.ndarray, enough: Callable[[Forms], bool]) -> Forms:
        left = None if self.weight is None else adjoint_product(self.weight, block)
        found = self.quadrature.forms(block, enough, left)
        self._products += found.length * block.shape[1]
        self.length = max(self.length, found.length)
        self.steepness = max(self.steepness, self.psi.steepness(found.nodes))
        return found

    def _subspace(self) -> np.ndarray:
        """Q. Where a rough sketch of a large operator shows no dominant directions, a finer one would gain nothing."""
        rows = self.operator.rows
        for rtol in (ROUGH, SKETCH_RTOL) if rows.total > SMALL else (SKETCH_RTOL,):
            sketch = self._sketched(rtol)
            size = rows.norms(sketch).max()
            if not 0 < size < math.inf:
                return sketch[:, :0]
            sketch /= size
            values = np.linalg.eigvalsh(rows.inner(sketch, sketch))
            if len(values) > 1 and values[0] > FLAT**2 * values[-1]:
                break
        return orthonormal(rows, sketch, ROUNDING)

    def _sketched(self, rtol: float) -> np.ndarray:
        """(ψ(A) − c I) S. Most of ψ's values may be one number c, and only what is left has low rank."""
        images: dict[int, Block] = {}

        def applied(columns: slice) -> Forms:
            block = self.probes.block(SKETCH, columns)
            image, found = self.quadrature.action(block, rtol)
            self._products += 2 * found.length * block.shape[1]
            if not columns.start and self.weight is None and isinstance(self.probes, Probes):
                self._shift = _commonest(self.psi, found)
            images[columns.start] = image - self._shift * block if self.weight is None else self.weight @ image
            return found

        list(self._by_blocks(self.sketch, applied))
        return np.hstack(list(images.values()))


def _table(found: Forms) -> np.ndarray:
    return np.column_stack([found.values, found.errors, found.moments])


def _commonest(psi: Psi, found: Forms) -> complex:
    """The median of ψ over the spectrum."""
    nodes = found.nodes if np.iscomplexobj(found.coefficients) else found.nodes.real
    values = psi.terms(nodes, np.abs(nodes).max(), real=False).values.ravel()
    order = np.argsort(values.real)
    mass = np.cumsum(found.weights.ravel()[order])
    median = values[order[min(np.searchsorted(mass, mass[-1] / 2), len(order) - 1)]]
    return median if np.isfinite(median) else 0.0
