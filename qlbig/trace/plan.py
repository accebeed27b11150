"""How many probes an estimate takes, and the one rule for adding more."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from qlbig.errors import InputError

# More probes than this take longer than anyone would wait unasked.
MOST_PROBES = 20_000
# A colouring starts with this many samples, and a sketch with fewer columns than the second figure is not worth having.
FEWEST_SAMPLES, NARROWEST_SKETCH = 16, 16
# The spread is itself uncertain, so the work grows by at most this factor before it is measured again.
GROWTH = 4
# For the same reason it is planned with this margin.
MARGIN = 1.1


@dataclass(frozen=True)
class Means:
    """What a plan may use besides more samples.

    Attributes:
        widest_sketch: The most columns of a sketch; 0 for none.
        sketch_price: What a column of the sketch costs, in probes.
        units: The number of unit vectors that give the exact answer.
        next_colours: Gives the number of colours in a finer colouring, or 0 if there is none.
    """

    widest_sketch: int = 0
    sketch_price: float = 2.0
    units: float = math.inf
    next_colours: Callable[[], int] = lambda: 0
    most_probes: int = MOST_PROBES


@dataclass(frozen=True)
class Plan:
    """The columns of the sketch, the samples, and the colours by which each sample is cut into probes.

    Attributes:
        adaptive: Whether it may grow.
        exact: Whether each row has a colour of its own.
    """

    sketch: int
    samples: int
    colours: int = 1
    adaptive: bool = True
    exact: bool = False

    @classmethod
    def fixed(cls, probes: int, deflated: bool) -> Plan:
        """Hutch++ gives a third of the probes to the sketch, and uses each of its columns twice."""
        fewest, name = (4, "Hutch++") if deflated else (2, "Hutchinson's estimator")
        if probes < fewest:
            raise InputError(f"probes must be at least {fewest} for {name} to have an error estimate, not {probes}")
        sketch = probes // 3 if deflated else 0
        return cls(sketch, probes - 2 * sketch, adaptive=False)

    @classmethod
    def unit_vectors(cls, count: int) -> Plan:
        return cls(0, 1, count, adaptive=False, exact=True)

    @property
    def sampled(self) -> int:
        """The probes of the samples."""
        return self.samples * self.colours

    @property
    def probes(self) -> int:
        return 2 * self.sketch + self.sampled

    def needed(self, excess: float) -> float:
        """The probes with which more samples alone would make the error `excess` times smaller."""
        return MARGIN * self.sampled * min(excess, 1e9) ** 2

    def grown(self, excess: float, means: Means) -> Plan:
        """A step towards an error that is `excess` times smaller; this plan if there is no need or no way."""
        if not self.adaptive or not excess > 1:
            return self
        needed = self.needed(excess)
        next_probes = min(needed, GROWTH * self.sampled)
        # A wider sketch may remove the variance altogether, and is tried while it costs less than the samples would.
        least_sketch = max(NARROWEST_SKETCH, 2 * self.sketch)
        if (sketch := min(int(next_probes / means.sketch_price), means.widest_sketch)) >= least_sketch:
            return replace(self, sketch=sketch)
        # More colours never do worse than more samples, but the samples taken so far are lost.
        if min(needed, means.units) > next_probes:
            colours = means.next_colours()
            if self.colours < colours <= min(means.most_probes, means.units) / FEWEST_SAMPLES:
                return replace(self, samples=FEWEST_SAMPLES, colours=colours)
        sketch_may_help = means.widest_sketch >= least_sketch
        if means.units <= min(next_probes if sketch_may_help else needed, means.most_probes):
            return Plan.unit_vectors(int(means.units))
        hopeless = min(needed / 2, means.units) > means.most_probes and self.samples > 2 * FEWEST_SAMPLES
        samples = min(math.ceil(next_probes / self.colours), means.most_probes // self.colours)
        return self if hopeless or samples <= self.samples else replace(self, samples=samples)

    def __str__(self) -> str:
        if self.exact:
            return f"all {self.colours} unit vectors"
        colours = f" in {self.colours} colours" if self.colours > 1 else ""
        return f"{'Hutch++' if self.sketch else 'Hutchinson'} with {self.probes} probes{colours}"
