"""Samples from a fixed sequence of probes, to which more can be added.

A sample is the sum of a quadratic form over the pieces of one vector of random signs, cut by colours. It is unbiased
for any colouring, and its variance comes only from the form's entries between rows of one colour. With one colour it is
Hutchinson's (1989), and with a colour for each row it is exact.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from qlbig.runtime.rows import chunks
from qlbig.runtime.types import Block
from qlbig.trace.operators import SAMPLES, Probes, ProjectedProbes
from qlbig.trace.plan import Plan
from qlbig.trace.statistics import fitted_mean

Forms = Callable[[Block], np.ndarray]
"""Gives a row for each column of the block, with any number of forms of that column."""

# Sampling stops as soon as the spread looks small, which favours samples that understate it. So the interval is widened
# by this over their count.
STOPPING = 4.0


class Sampler:
    """Follows a plan, in blocks of `width` probes.

    Attributes:
        count: The samples taken so far.
        samples: A row for each of those that `take` has kept.
        deviations: Those of the samples in the last `interval`.
    """

    def __init__(self, probes: Probes | ProjectedProbes, plan: Plan, width: int) -> None:
        self.probes, self.plan, self.width = probes, plan, width
        self.colours: np.ndarray | None = None
        self.deviations = np.zeros(0)
        self.restart()

    def __str__(self) -> str:
        return str(self.plan)

    def restart(self) -> None:
        """Forget the samples, as the forms or the colours have changed."""
        self.count, self.samples = 0, np.zeros(0)

    def new_samples(self, forms: Forms) -> Iterator[np.ndarray]:
        """Those that the plan still asks for, a few rows at a time."""
        colours, unfinished = self.plan.colours, 0
        for columns in chunks(slice(self.count * colours, self.plan.sampled), self.width):
            sample, colour = np.divmod(np.arange(columns.start, columns.stop), colours)
            block = self.probes.block(SAMPLES, slice(int(sample[0]), int(sample[-1]) + 1))
            if self.colours is not None:
                block = block[:, sample - sample[0]] * (self.colours[:, None] == colour)
            pieces = forms(block)
            sums = np.array([pieces[sample == index].sum(axis=0) for index in np.unique(sample)])
            sums = np.concatenate([sums[:1] + unfinished, sums[1:]])
            finished = columns.stop // colours - self.count
            unfinished = sums[finished:].sum(axis=0)
            self.count += finished
            if finished:
                yield sums[:finished]

    def take(self, forms: Forms) -> np.ndarray:
        """All samples that the plan asks for."""
        for new in self.new_samples(forms):
            self.samples = np.concatenate([self.samples, new]) if len(self.samples) else new
        return self.samples

    def interval(self, values: np.ndarray, controls: np.ndarray | None = None, means: Any = 0.0) -> tuple[Any, float]:
        """The mean of one value for each sample, and the half-width of its 95% interval; see `fitted_mean`."""
        if self.plan.exact:
            self.deviations = np.zeros(0)
            return values[0].item(), 0.0
        mean, spread, self.deviations = fitted_mean(values, controls, means)
        if self.plan.adaptive:
            spread *= 1 + STOPPING / self.plan.samples
        return np.asarray(mean).item(), spread
