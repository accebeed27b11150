"""Hutchinson's estimator and Hutch++, as one estimate that more probes can refine.

Hutch++ (Meyer, Musco, Musco and Woodruff, 2021) takes the trace exactly on the range Q of a sketch ψ(A) S, and samples
only the rest. With no sketch it is Hutchinson's.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qlbig.errors import InputError
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import combine, orthonormal
from qlbig.runtime.types import Matrix
from qlbig.trace import quadrature
from qlbig.trace.operators import SAMPLES, SKETCH, Operator, Probes, ProjectedProbes, adjoint_product
from qlbig.trace.psi import Psi
from qlbig.trace.quadrature import Forms
from qlbig.trace.statistics import mean_interval

# The quadrature is lengthened until its error is this share of the sampling error.
QUADRATURE_SHARE = 0.03
# An error δ in the sketch leaves about δ² unsampled, and never biases the estimate.
SKETCH_RTOL, ROUGH_SKETCH_RTOL = 1e-7, 0.03
# A sketch whose singular values all exceed this share of the largest has no dominant directions.
FLAT = 0.5
# Rounding in sums over long vectors, relative to the sum.
ROUNDING = 64 * EPSILON


@dataclass(frozen=True)
class Estimate:
    """A trace, with its error.

    Attributes:
        value: The estimate; NaN if ψ is undefined on the operator's spectrum.
        sampling_error: Half-width of the 95% interval from sampling alone.
        quadrature_error: What the quadrature's finite length and rounding add to it.
        probes: The number of probe vectors in all.
        products: How many vectors the operator was applied to.
    """

    value: complex
    sampling_error: float
    quadrature_error: float
    probes: int
    products: int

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
    """

    def __init__(
        self,
        operator: Operator,
        psi: Psi,
        probes: Probes | ProjectedProbes,
        sketch: int,
        *,
        weight: Matrix | None = None,
        traces: np.ndarray | None = None,
        tolerance: tuple[float, float] = (0.0, math.inf),
    ) -> None:
        self.operator, self.psi, self.probes, self.sketch = operator, psi, probes, sketch
        self.weight, self.traces, self.tolerance = weight, traces, tolerance
        self.length, self.steepness, self._products = 0, 0.0, 0
        self._samples: list[Forms] = []
        self._head: list[Forms] = []
        self._shift: complex = 0.0
        self._Q = self._subspace() if sketch else np.zeros((operator.rows.size, 0))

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

        for columns in self.operator.blocks(self.count, count):
            block = self.probes.block(SAMPLES, columns)
            block = block - combine(Q, rows.inner(Q, block)) if self.sketch else block
            self._samples.append(self._forms(block, enough))
        if self.sketch and not self._head:
            rest, spread = self._mean(self._samples, [])
            allowed = self._allowed(spread, abs(rest)) / max(Q.shape[1], 1)
            for columns in self.operator.blocks(0, Q.shape[1]):
                block = np.ascontiguousarray(Q[:, columns])
                self._head.append(self._forms(block, lambda found: found.errors.mean() <= allowed))
        value, spread = self._mean(self._samples, self._head)
        value += sum(part.values.sum() for part in self._head)
        error = sum(part.errors.sum() for part in self._samples) / self.count
        error += sum(part.errors.sum() for part in self._head) + ROUNDING * abs(value)
        return Estimate(np.asarray(value).item(), spread, float(error), 2 * self.sketch + self.count, self._products)

    def _allowed(self, spread: float, size: float) -> float:
        wanted = QUADRATURE_SHARE * spread if math.isfinite(spread) else 0.0
        return max(min(wanted, self.tolerance[1]), self.tolerance[0], ROUNDING * size)

    def _mean(self, samples: list[Forms], head: list[Forms]) -> tuple[complex, float]:
        """The trace outside Q, and its sampling error."""
        values = np.concatenate([part.values for part in samples])
        moments = np.vstack([part.moments for part in samples])
        values = values - self._shift * (moments[:, 0].real - self.operator.rows.total + self._Q.shape[1])
        if self.traces is None:
            return mean_interval(values)
        if self._Q.shape[1] and not head:  # only the spread is wanted yet, and any means give that
            return mean_interval(values, moments, moments.mean(axis=0))
        return mean_interval(values, moments, self.traces - sum(part.moments.sum(axis=0) for part in head))

    def _forms(self, block: np.ndarray, enough: Callable[[Forms], bool]) -> Forms:
        left = None if self.weight is None else adjoint_product(self.weight, block)
        found = quadrature.forms(self.operator, self.psi, block, enough, left)
        self._products += found.length * block.shape[1]
        self.length = max(self.length, found.length)
        self.steepness = max(self.steepness, self.psi.steepness(found.nodes))
        return found

    def _subspace(self) -> np.ndarray:
        """Q. Where a rough sketch of a large operator shows no dominant directions, a finer one would gain nothing."""
        rows = self.operator.rows
        for rtol in (ROUGH_SKETCH_RTOL, SKETCH_RTOL) if rows.total > quadrature.SMALL else (SKETCH_RTOL,):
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
        images = []
        for columns in self.operator.blocks(0, self.sketch):
            block = self.probes.block(SKETCH, columns)
            image, found = quadrature.action(self.operator, self.psi, block, rtol)
            self._products += 2 * found.length * block.shape[1]
            if not columns.start and self.weight is None and isinstance(self.probes, Probes):
                self._shift = _commonest(self.psi, found)
            images.append(image - self._shift * block if self.weight is None else self.weight @ image)
        return np.hstack(images)


def _commonest(psi: Psi, found: Forms) -> complex:
    """The median of ψ over the spectrum."""
    nodes = found.nodes if np.iscomplexobj(found.coefficients) else found.nodes.real
    values = psi.terms(nodes, np.abs(nodes).max(), real=False).values.ravel()
    order = np.argsort(values.real)
    mass = np.cumsum(found.weights.ravel()[order])
    median = values[order[min(np.searchsorted(mass, mass[-1] / 2), len(order) - 1)]]
    return median if np.isfinite(median) else 0.0
