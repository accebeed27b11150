"""What the implicit method asks of f: the roots of σ = f(M + σ N), sampled until they are accurate enough."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qlbig.functionals.base import Root
from qlbig.implicit.accuracy import Gauge
from qlbig.implicit.adi import Adi
from qlbig.implicit.matrix import ImplicitMatrix
from qlbig.implicit.sampling import OperatorSampler
from qlbig.options import SAMPLED_SIGMA_RTOL, Options
from qlbig.runtime.types import Matrix, Sigma
from qlbig.trace.operators import Operator
from qlbig.trace.spectrum import Value

# Solves of this many rows in all take about half a second. Until then σ is refined beyond its tolerance, by up to the
# second figure.
SHORT_RUN, MOST_GAIN = 1.5e7, 100
# Probed norms are uncertain, so σ's tolerance is relative to this share of ‖M‖ / ‖N‖.
NATURAL_SHARE = 0.7


@dataclass(frozen=True)
class Span:
    """M and the Nᵢ.

    Attributes:
        norms: Estimates of ‖M‖ and each ‖Nᵢ‖.
    """

    M: ImplicitMatrix
    N: tuple[ImplicitMatrix, ...]
    norms: np.ndarray

    @classmethod
    def of(cls, M: ImplicitMatrix, N: Sequence[ImplicitMatrix], seed: int) -> Span:
        norms = Gauge(M.shape[1], seed).norms(*(part.matmat for part in (M, *N))) if N else np.ones(1)
        return cls(M, tuple(N), norms)

    @property
    def natural(self) -> np.ndarray:
        """Each ‖M‖ / ‖Nᵢ‖, from below. Where Nᵢ = 0 any finite scale serves."""
        return NATURAL_SHARE * self.norms[0] / np.where(self.norms[1:] > 0, self.norms[1:], 1)

    @property
    def parts(self) -> list[ImplicitMatrix]:
        return [self.M, *self.N]

    def at(self, sigma: Sigma) -> ImplicitMatrix:
        """M + Σ σᵢ Nᵢ."""
        return sum((weight * N for weight, N in zip(np.atleast_1d(sigma), self.N, strict=True)), self.M)

    def scale(self, sigma: Sigma) -> np.ndarray:
        """What σ's tolerance is relative to."""
        return np.maximum(np.abs(np.atleast_1d(sigma)), self.natural)

    def sampler(self, options: Options, *matrices: Matrix | None) -> OperatorSampler:
        X = self.at(np.ones(len(self.N)))
        return OperatorSampler(X.shape[1], lambda: X.graph(*matrices), options, X.adi.entries)

    def is_hermitian(self, *matrices: Matrix | None) -> bool:
        """Whether M, the Nᵢ and these matrices all are."""
        present = [matrix for matrix in (*matrices, *self.parts) if matrix is not None]
        return all(matrix.shape[0] == matrix.shape[1] and Operator.of(matrix).hermitian for matrix in present)


class Model(ABC):
    """One f, or several linear ones.

    Attributes:
        sampled: Whether f is estimated from random probes.
    """

    sampled = True

    def __init__(self, span: Span, options: Options) -> None:
        self.span, self.options = span, options

    @abstractmethod
    def roots(self, every: bool) -> list[Root]:
        """As `ScalarEquation.roots`. Those asked for meet `sigma_rtol`, unless that takes too many probes."""

    @abstractmethod
    def shift(self, root: Root, finer: Adi, distance: float) -> np.ndarray:
        """How far ADI's error may move the root: with `finer` steps X moves by `distance`, in the Frobenius norm."""

    @abstractmethod
    def rough(self, sigma: complex) -> Value:
        """f(M + σ N) from a few fixed probes, for one term."""

    def tolerance(self, sigma: Sigma) -> np.ndarray:
        """The error that `sigma_rtol` permits."""
        return np.maximum(self.options.sigma_tolerance(self.sampled) * self.span.scale(sigma), math.ulp(0))

    def allowed(self, sigma: Sigma) -> np.ndarray:
        """The error to aim at. While the run is short, that is the error of an f that is not sampled, if it is less."""
        adi, options, tolerance = self.span.M.adi, self.options, self.tolerance(sigma)
        if options.sigma_rtol is not None or adi.tally.solves * max(adi.shape) > SHORT_RUN:
            return tolerance
        wish = np.minimum(math.sqrt(options.rtol) * self.span.scale(sigma) / 2, SAMPLED_SIGMA_RTOL * np.abs(sigma))
        return np.clip(wish, tolerance / MOST_GAIN, tolerance)
