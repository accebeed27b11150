"""The mean of random samples, with a 95% interval."""

import math
from typing import Any

import numpy as np

# With fewer samples than this, fitting controls would leave too few to measure the spread.
FEWEST_FOR_CONTROLS = 8
# A control that varies by less than this share of its size, or of the others, is rounding.
CONSTANT = 1e-9
# Hall's expansion moves a 95% limit by (2 z² + 1) / 6 times the skewness over √count, with z = 1.96.
SKEWNESS_SHIFT = 1.45
# A few samples seldom reach into the tail, and show less skewness than there is. These over their count raise it, as a
# share and as a term, so that 20 samples cover 95% in the worst case: one dominant eigenvalue, which gives χ²₁.
UNSEEN_SHARE, UNSEEN_SKEWNESS = 24.0, 6.0
# Where skewness is not measured, an interval is widened by this over the count. That suits a sum of a few squares.
SKEW_ALLOWANCE = 2.5
# The normal distribution's 95% limit, and the draws from which that of the largest of several is found, to about 1%.
NORMAL_LIMIT, DRAWS = 1.96, 10_000


def mean_interval(samples: np.ndarray, controls: np.ndarray | None = None, means: Any = 0.0) -> tuple[complex, float]:
    """The mean and the interval's half-width."""
    return fitted_mean(samples, controls, means)[:2]


def fitted_mean(
    samples: np.ndarray, controls: np.ndarray | None = None, means: Any = 0.0
) -> tuple[complex, float, np.ndarray]:
    """The mean, the interval's half-width, and the samples' deviations up to a factor.

    The interval is Student's, widened for skewness, as quadratic forms have much of it.

    Args:
        controls: Columns that vary with the samples and whose true `means` are known. What they explain is removed.
    """
    from scipy.special import stdtrit  # here, because it is slow to load and most solves never need it

    count = len(samples)
    if count < 2 or not np.isfinite(samples).all():
        return samples.mean(), math.inf, np.zeros(0)
    design = np.ones((count, 1))
    if controls is not None and count >= FEWEST_FOR_CONTROLS:
        spread = controls.std(axis=0)
        varying = spread > CONSTANT * np.abs(controls).max(axis=0)
        design = np.hstack([design, (controls - means)[:, varying] / spread[varying]])
    u, values, vh = np.linalg.svd(design, full_matrices=False)
    rank = int(np.count_nonzero(values > CONSTANT * values[0]))
    u, intercept = u[:, :rank], vh[:rank, 0].conj() / values[:rank]
    centred = samples - samples.mean()
    fitted = u.conj().T @ centred
    residuals = centred - u @ fitted
    mean, size = samples.mean() + intercept @ fitted, np.abs(residuals).max()
    if not size:
        return mean, 0.0, residuals
    residuals = residuals / size
    deviation = np.linalg.norm(residuals) / math.sqrt(count - rank)
    skewness = abs(np.mean(residuals * np.abs(residuals) ** 2)) / deviation**3
    skewness += (UNSEEN_SHARE * skewness + UNSEEN_SKEWNESS) / count
    quantile = stdtrit(count - rank, 0.975) + SKEWNESS_SHIFT * skewness / math.sqrt(count)
    return mean, float(quantile * size * deviation * np.linalg.norm(intercept)), residuals


class RunningMean:
    """The entrywise mean of samples that are too long to be kept."""

    def __init__(self) -> None:
        self.count = 0

    def add(self, samples: np.ndarray) -> None:
        """A row for each sample. Sums about the first lose no digits, and in its units no square overflows."""
        if not self.count:
            self._first, self._sum, self._squares = samples[0], 0.0, 0.0
            self._unit = np.where(samples[0] != 0, np.abs(samples[0]), 1.0)
        offsets = (samples - self._first) / self._unit
        self._sum += offsets.sum(axis=0)
        self._squares += np.sum(np.abs(offsets) ** 2, axis=0)
        self.count += len(samples)

    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the half-widths of Student's intervals. A single sample is taken to be exact."""
        from scipy.special import stdtrit

        freedom = max(self.count - 1, 1)
        variance = np.maximum(self._squares - np.abs(self._sum) ** 2 / self.count, 0) / freedom
        errors = stdtrit(freedom, 0.975) * (1 + SKEW_ALLOWANCE / self.count) * np.sqrt(variance / self.count)
        return self._first + self._unit * self._sum / self.count, self._unit * errors


def joint_intervals(deviations: np.ndarray) -> np.ndarray:
    """Half-widths for several estimates, such that the largest of them covers all errors at once in 95% of runs.

    Args:
        deviations: A row for each estimate and a column for each sample. A row's norm is its own interval's half-width.
    """
    halves = np.linalg.norm(deviations, axis=1)
    if not 0 < halves.max() < math.inf:
        return halves
    count = len(halves)
    factor = np.linalg.qr(np.vstack([deviations.real, deviations.imag]).T / halves.max(), mode="r")
    draws = np.random.default_rng(0).standard_normal((DRAWS, len(factor))) @ factor
    largest = np.hypot(draws[:, :count], draws[:, count:]).max(axis=1)
    return halves * max(1.0, float(np.quantile(largest, 0.95)) / NORMAL_LIMIT)
