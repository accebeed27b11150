"""Hutchinson's estimator and Hutch++, as one estimate that more probes can refine.

Hutch++ (Meyer, Musco, Musco and Woodruff, 2021) takes the trace exactly on the range Q of a sketch ψ(A) S, and samples
only the rest. With no sketch it is Hutchinson's.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from qlbig.errors import InputError
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import combine, orthonormal
from qlbig.runtime.types import Block, Matrix
from qlbig.trace.operators import SAMPLES, SKETCH, Probes, ProjectedProbes, adjoint_product
from qlbig.trace.psi import Psi
from qlbig.trace.quadrature import ROUGH, Forms, Quadrature
from qlbig.trace.recurrences import SMALL
from qlbig.trace.statistics import fitted_mean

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


def split_probes(probes: int, deflated: bool) -> tuple[int, int]:
    """The columns of the sketch and the number of samples. Hutch++ uses each column of the sketch twice."""
    fewest, name = (4, "Hutch++") if deflated else (2, "Hutchinson's estimator")
    if probes < fewest:
        raise InputError(f"probes must be at least {fewest} for {name} to have an error estimate, not {probes}")
    sketch = probes // 3 if deflated else 0
    return sketch, probes - 2 * sketch


class Sampler:
    """trace(weight · ψ(operator)).

    Args:
        sketch: The number of columns of the sketch.
        traces: The exact traces of the operator's powers 0, 1 and 2. The part of ψ that a quadratic explains is then
            not left to chance.
        tolerance: (least, most): the quadrature's error need not be below the first, and must be below the second.

    Attributes:
        deviations: Those of the last estimate's samples.
    """

    def __init__(
        self,
        quadrature: Quadrature,
        probes: Probes | ProjectedProbes,
        sketch: int,
        *,
        weight: Matrix | None = None,
        traces: np.ndarray | None = None,
        tolerance: tuple[float, float] = (0.0, math.inf),
    ) -> None:
        self.quadrature, self.probes, self.sketch = quadrature, probes, sketch
        self.operator, self.psi = quadrature.operator, quadrature.psi
        self.weight, self.traces, self.tolerance = weight, traces, tolerance
        self.length, self.steepness, self._products = 0, 0.0, 0
        self._samples: list[Forms] = []
        self._head: list[Forms] = []
        self._shift: complex = 0.0
        self.deviations = np.zeros(0)
        self._Q = self._subspace() if sketch else np.zeros((self.operator.rows.size, 0))

    @property
    def count(self) -> int:
        return sum(len(part.values) for part in self._samples)

    def estimate(self, count: int) -> Estimate:
        """The estimate from `count` samples besides the sketch, reusing those already taken."""
        rows, Q = self.operator.rows, self._Q

        def enough(found: Forms) -> bool:
            taken = [*self._samples, found]
            spread = self._mean(taken, [])[1] * math.sqrt(sum(len(part.values) for part in taken) / count)
            return found.errors.mean() <= self._allowed(spread, np.abs(found.values).mean())

        def sampled(columns: slice) -> Forms:
            block = self.probes.block(SAMPLES, columns)
            return self._forms(block - combine(Q, rows.inner(Q, block)) if self.sketch else block, enough)

        def known(columns: slice) -> Forms:
            return self._forms(np.ascontiguousarray(Q[:, columns]), lambda found: found.errors.mean() <= allowed)

        for part in self._by_blocks(self.count, count, sampled):
            self._samples.append(part)
        if self.sketch and not self._head:
            rest, spread, _ = self._mean(self._samples, [])
            allowed = self._allowed(spread, abs(rest)) / max(Q.shape[1], 1)
            self._head = list(self._by_blocks(0, Q.shape[1], known))
        value, spread, self.deviations = self._mean(self._samples, self._head)
        value += sum(part.values.sum() for part in self._head)
        error = sum(part.errors.sum() for part in self._samples) / self.count
        error += sum(part.errors.sum() for part in self._head) + ROUNDING * abs(value)
        settled = all(part.settled for part in self._samples + self._head) or error <= max(spread, FINEST * abs(value))
        probes = 2 * self.sketch + self.count
        return Estimate(np.asarray(value).item(), spread, float(error), probes, self._products, bool(settled))

    def _by_blocks(self, start: int, stop: int, work: Callable[[slice], Forms]) -> Iterator[Forms]:
        """The forms of these columns. A block that products do not settle is done again with solves."""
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

    def _mean(self, samples: list[Forms], head: list[Forms]) -> tuple[complex, float, np.ndarray]:
        """The trace outside Q, its sampling error, and the samples' deviations."""
        values = np.concatenate([part.values for part in samples])
        moments = np.vstack([part.moments for part in samples])
        values = values - self._shift * (moments[:, 0].real - self.operator.rows.total + self._Q.shape[1])
        if self.traces is None:
            return fitted_mean(values)
        if self._Q.shape[1] and not head:  # only the spread is wanted yet, and any means give that
            return fitted_mean(values, moments, moments.mean(axis=0))
        # Taking Q's part from the traces instead would hide that what is left of them may be all rounding.
        return fitted_mean(values, moments + sum(part.moments.sum(axis=0) for part in head), self.traces)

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

        list(self._by_blocks(0, self.sketch, applied))
        return np.hstack(list(images.values()))


def _commonest(psi: Psi, found: Forms) -> complex:
    """The median of ψ over the spectrum."""
    nodes = found.nodes if np.iscomplexobj(found.coefficients) else found.nodes.real
    values = psi.terms(nodes, np.abs(nodes).max(), real=False).values.ravel()
    order = np.argsort(values.real)
    mass = np.cumsum(found.weights.ravel()[order])
    median = values[order[min(np.searchsorted(mass, mass[-1] / 2), len(order) - 1)]]
    return median if np.isfinite(median) else 0.0
