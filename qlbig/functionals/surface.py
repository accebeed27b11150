"""The map σ ↦ (f₁, …, f_k)(M + Σ σᵢ Nᵢ), with its Jacobian J and what (I − J)⁻¹ makes of each f's error.

A norm has no complex derivative. So a complex σ counts as 2k real unknowns, the real parts and then the imaginary ones.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbig.functionals.base import Ansatz, spectral_radius
from qlbig.functionals.graph import ROOT_SHARE, TANGENT, Graph, cleaned
from qlbig.functionals.term import Term
from qlbig.options import Options
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import norm
from qlbig.status import Status
from qlbig.trace.spectrum import UNDEFINED, Value
from qlbig.trace.statistics import joint_intervals

# An imaginary part below this share of f is what rounding has left in a Hermitian X.
NEARLY_REAL = 1e-9
# A difference quotient's step is the root of f's relative noise, but at most this share of σ's scale.
LONGEST_QUOTIENT = 0.1
# An f that moves this much faster than σ may bend within the step, which is then shortened.
STEEP = 100.0
# Beyond this magnification a fold may be near, where the root moves up to twice as far as (I − J)⁻¹ says.
NEAR_FOLD = 10.0
# A search's evaluations for each term: where f is exact, and where it is sampled.
EFFORT, SAMPLED_EFFORT = 600, 200


class Jacobian(NamedTuple):
    """J for the real unknowns, and how uncertain each of its entries is."""

    matrix: np.ndarray
    doubt: np.ndarray


class Surface(Graph):
    """A `Value` holds arrays here, with an entry for each term.

    Args:
        bounded: Which entries of σ the bracket applies to; all by default.
    """

    def __init__(
        self, terms: Sequence[Term], ansatz: Ansatz, options: Options, real: bool, bounded: Any = slice(None)
    ) -> None:
        super().__init__(options, real)
        self.terms, self._ansatz = terms, ansatz
        self.sampled = any(term.sampled for term in terms)
        self.limits = np.tile([[-math.inf], [math.inf]], len(terms))
        if options.bracket is not None:
            self.limits[:, bounded] = np.reshape(options.bracket, (2, 1))
        self.natural = natural_scales(ansatz)

    def evaluate(self, sigma: np.ndarray) -> Value:
        undefined = Value(*np.outer(UNDEFINED, np.ones(len(sigma))))
        if not np.isfinite(sigma).all():
            return undefined
        values = []
        for term in self.terms:
            found = term.at(sigma)
            if self.real and is_nearly_real(found.value):
                found = found._replace(bias=found.bias + abs(np.imag(found.value)))
            values.append(cleaned(found, self.real))
            if values[-1] is UNDEFINED:
                return undefined
        return Value(*map(np.array, zip(*values, strict=True)))

    def point(self, wish: Any) -> np.ndarray:
        sigma = np.zeros(len(self.terms), complex) + wish
        return np.clip(sigma.real, *self.limits) if self.real else sigma

    def admits(self, sigma: np.ndarray) -> bool:
        inside = np.all((self.limits[0] <= sigma.real) & (sigma.real <= self.limits[1]))
        return bool(inside and np.isfinite(self.gap(sigma)).all())

    def scale(self, sigma: np.ndarray) -> np.ndarray:
        """Where M or Nᵢ vanishes, and σᵢ too, f's own size serves."""
        scale = np.maximum(np.abs(sigma), self.natural)
        if not scale.all():
            size = np.abs(self.at(sigma).value)
            scale = np.where(scale > 0, scale, np.where(size > 0, size, 1.0))
        return scale

    def size(self, step: np.ndarray) -> float:
        return float(np.max(np.abs(step) / np.where(self.natural > 0, self.natural, 1.0)))

    def secant(self, sigma: np.ndarray, other: np.ndarray) -> complex:
        scale = self.scale(sigma)
        run, rise = (other - sigma) / scale, (self.at(other).value - self.at(sigma).value) / scale
        return (np.vdot(run, rise) / np.vdot(run, run)).item() if run.any() else math.nan

    def settled(self, sigma: np.ndarray, slope: complex) -> bool:
        scale = self.scale(sigma)
        # A gap between fᵢ and σᵢ adds gap · ‖Cᵢ‖ to the residual.
        with np.errstate(divide="ignore"):
            for_residual = self.options.rtol * np.minimum(
                self._ansatz.residual_scale(sigma) / self._ansatz.norm_C, scale
            )
        for_sigma = self.options.sigma_tolerance(False) * scale * abs(1 - slope)
        # One term's noise moves its σ, and with it every other f.
        noise = np.maximum(self._noise(sigma), self.roughness(sigma) * np.abs(sigma))
        wanted = ROOT_SHARE * np.minimum(for_residual, for_sigma)
        return bool(np.all(np.abs(self.gap(sigma)) <= np.maximum(wanted, noise)))

    def roughness(self, sigma: np.ndarray) -> float:
        """The largest noise of any f, relative to its σ's scale or to itself."""
        size = np.maximum(self.scale(sigma), np.abs(self.at(sigma).value))
        return max(float(np.max(self._noise(sigma) / size)), EPSILON)

    @property
    def effort(self) -> float:
        """The evaluations so far, as a share of those after which no further start is tried."""
        return len(self.known) / (SAMPLED_EFFORT if self.sampled else EFFORT) / len(self.terms)

    def least(self) -> tuple[np.ndarray, float]:
        """The σ at which X is least, and the share of M that is left there."""
        M, *N = (core.ravel() for core in self._ansatz.cores)
        weights = np.linalg.lstsq(np.transpose(N) * self.natural, -M)[0]
        sigma = self.point(weights * self.natural)
        return sigma, norm(self._ansatz.core(sigma)) / (norm(M) or 1.0)

    def definite(self) -> list[np.ndarray]:
        """Points at which every σᵢ Nᵢ adds to X's trace, or takes from it: a root or a logarithm may need that."""
        frame, N = self._ansatz.frame, self._ansatz.N
        if frame.shape[0] != frame.shape[1]:
            return []
        signs = np.where([np.sum(frame.project().T * core).real < 0 for core in N], -1, 1)
        return [self.point(factor * signs * self.scale(self.point(0))) for factor in (0.1, 1, 10, -0.1, -1, -10)]

    def flat(self, sigma: np.ndarray) -> np.ndarray:
        """The real unknowns, along the first axis."""
        return sigma.real if self.real else np.concatenate([sigma.real, sigma.imag])

    def unflat(self, unknowns: np.ndarray) -> np.ndarray:
        return unknowns if self.real else unknowns[: len(self.terms)] + 1j * unknowns[len(self.terms) :]

    def doubled(self, sizes: np.ndarray) -> np.ndarray:
        """A size for each real unknown, from one for each term."""
        return sizes if self.real else np.tile(sizes, 2)

    def jacobian(self, sigma: np.ndarray, side: int = 1) -> Jacobian:
        """By difference quotients, on this side where f is defined there. A column is NaN if it is on neither."""
        units = self.doubled(self.scale(sigma))
        with np.errstate(all="ignore"):
            columns = [self._column(sigma, side * units, index) for index in range(len(units))]
        return Jacobian(*np.transpose(columns, (1, 2, 0)))

    def inverse(self, sigma: np.ndarray) -> tuple[np.ndarray, float]:
        """(I − J)⁻¹, and by what share J's own errors may change it: 1 or more if I − J may be singular."""
        (J, doubt), units = self.jacobian(sigma), self.doubled(self.scale(sigma))
        if not self.sampled:  # the other side shows how f bends, and is cheap
            doubt = np.fmax(doubt, np.abs(J - self.jacobian(sigma, -1).matrix))
        balancing = units / units[:, None]
        try:
            inverse = np.linalg.inv(np.eye(len(J)) - J * balancing)
        except np.linalg.LinAlgError:
            return np.full(J.shape, math.inf), math.inf
        # The entries' errors are independent, so their squares add.
        with np.errstate(all="ignore"):
            return inverse / balancing, math.sqrt(spectral_radius(inverse**2 @ (doubt * balancing) ** 2))

    def figures(self, path: Sequence[np.ndarray], status: Status) -> dict[str, Any]:
        sigma, count = path[-1], len(self.terms)
        figures = {"gaps": tuple(map(self.gap, path)), "slope": math.nan, "error": np.full(count, math.inf)}
        if not self.admits(sigma):
            return figures
        figures["slope"] = spectral_radius(self.jacobian(sigma).matrix)
        inverse, uncertainty = self.inverse(sigma)
        if not uncertainty < 1:
            message = "I − J is singular as far as can be told, so the root may be multiple or one of a family"
            return figures | ({"message": message} if status is Status.CONVERGED else {})
        found, amplification = self.at(sigma), self._by_terms(inverse) / (1 - uncertainty)
        magnification = spectral_radius(amplification)
        if magnification > NEAR_FOLD:
            amplification *= 2
        if magnification * TANGENT > 1 and status is Status.CONVERGED:
            figures["message"] = f"I − J is nearly singular: σ magnifies the errors of f by {magnification:.1e}"
        return figures | {
            "amplification": amplification,
            "error": amplification @ (2 * np.abs(self.gap(sigma)) + self._noise(sigma) + found.bias),
            "sampling_error": self._sampling_error(sigma, inverse) / (1 - uncertainty),
        }

    def _noise(self, sigma: np.ndarray) -> np.ndarray:
        return self.at(sigma).noise + 2 * EPSILON * np.abs(sigma)

    def _column(self, sigma: np.ndarray, units: np.ndarray, index: int) -> tuple[np.ndarray, np.ndarray]:
        direction = self.unflat(np.eye(len(units))[index])
        share = min(math.sqrt(self.roughness(sigma)), LONGEST_QUOTIENT)
        slopes, doubt = self._quotient(sigma, direction, share * units[index])
        steepness = np.max(np.abs(slopes * units[index] / units))
        if steepness > STEEP:
            shorter = max(share / steepness, STEEP**2 * EPSILON)
            slopes, doubt = self._quotient(sigma, direction, shorter * units[index])
        return slopes, doubt + share * np.abs(slopes)  # f bends within the step

    def _quotient(self, sigma: np.ndarray, direction: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
        if not self.admits(sigma + step * direction):
            step = -step
        other = sigma + step * direction
        spreads = [term.spread_between(sigma, other) for term in self.terms] if self.admits(other) else 0.0
        doubt = self._noise(sigma) + self._noise(other) + spreads
        return self.flat(self.at(other).value - self.at(sigma).value) / step, self.doubled(doubt) / abs(step)

    def _by_terms(self, matrix: np.ndarray) -> np.ndarray:
        """For each pair of terms, the most that a unit change of the one moves the other."""
        count, parts = len(self.terms), 1 if self.real else 2
        return np.linalg.norm(matrix.reshape(parts, count, parts, count), 2, axis=(0, 2))

    def _sampling_error(self, sigma: np.ndarray, inverse: np.ndarray) -> Any:
        """The terms share their probes, so their errors may add up or cancel. The samples show which."""
        halves = self.at(sigma).sampling
        if not halves.any():
            return 0.0
        deviations = [term.deviations(sigma) for term in self.terms]
        table = np.zeros((len(halves), max(map(len, deviations))), complex)
        unexplained = halves.copy()
        for index, row in enumerate(deviations):
            if size := np.linalg.norm(row):
                table[index, : len(row)], unexplained[index] = halves[index] * row / size, 0.0
        return joint_intervals(self.unflat(inverse @ self.flat(table))) + self._by_terms(inverse) @ unexplained


def natural_scales(ansatz: Ansatz) -> np.ndarray:
    """Each ‖M‖ / ‖Nᵢ‖, the size at which σᵢ begins to matter; 0 where Nᵢ = 0."""
    return np.nan_to_num(ansatz.sigma_scale(np.zeros(len(ansatz.N))), posinf=0.0)


def stays_real(terms: Sequence[Term], ansatz: Ansatz) -> bool:
    """Whether every f is real at real σ. One that cannot say is tried at M, and where all the Nᵢ matter."""
    natural = natural_scales(ansatz)
    trials = 0 * natural, np.where(natural > 0, natural, 1.0) / np.arange(1, len(natural) + 1)
    with np.errstate(all="ignore"):
        values = [term.at(sigma).value for term in terms if term.real is None for sigma in trials]
    if any(term.real is False for term in terms):
        return False
    return all(is_nearly_real(value) for value in values if np.isfinite(value))


def is_nearly_real(values: Any) -> bool:
    return bool(np.all(np.abs(np.imag(values)) <= NEARLY_REAL * np.abs(values)))
