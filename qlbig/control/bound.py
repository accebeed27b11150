"""The bound on a balanced truncation's error: Enns's and Glover's (1984), and what the factors cannot resolve.

Twice the sum of the values left out bounds the distance from the balanced model of all resolved states. That model's
own distance from the system is measured, since a state that one factor lacks leaves no trace in the values.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qlbig.control.balancing import Balanced
from qlbig.control.dynamics import Dynamics
from qlbig.control.frequencies import as_rates, clear_of, frequency_grid, response_at
from qlbig.control.separation import Separation
from qlbig.matrices.operands import is_complex
from qlbig.matrices.pencil import Pencil
from qlbig.runtime.progress import begin_stage
from qlbig.solver.planning import SMALL

# The balanced model is not quite balanced. This multiple of its values' errors covers that; on random nonnormal
# systems it takes 20.
IMBALANCE = 40.0
# Rounding moves a response by about this share of the largest value, which shows where the bound is attained.
ROUNDING = 1e-12
# Between the frequencies of the grid the distance may be this many times the largest on it.
BETWEEN_FREQUENCIES = 10.0
# Each frequency takes a factorisation: so many for a small system, a large one, and a large one like diffusion.
SMALL_GRID, LARGE_GRID, DIFFUSION_GRID = 24, 8, 2
# A resonance narrower than this share of its frequency would fall between them. The sharpest few that one factor has
# and the other lacks are measured too; they are sought among so many directions.
SHARP, RESONANCES, DIRECTIONS = 0.05, 4, 24
# Directions that are this much weaker than the strongest are rounding.
DEPENDENT = 1e-8
# The grid is spared where the most that the factors can hide adds no more than this share to the bound: the first for
# a small system, the second for a large one.
NEGLIGIBLE_SHARES = 1e-6, 1e-3


@dataclass(frozen=True, eq=False)
class ErrorBound:
    """For truncations of `balanced`, with `constant` and the kept poles added, from the system C (s E − A)⁻¹ B."""

    dynamics: Dynamics
    B: np.ndarray
    C: np.ndarray
    balanced: Balanced
    constant: np.ndarray
    separation: Separation

    def at(self, order: int) -> float:
        left_out = self._left_out[order] + IMBALANCE * self.balanced.imbalance(order)
        share = NEGLIGIBLE_SHARES[0] if self._is_small else NEGLIGIBLE_SHARES[1]
        if self.balanced.hidden <= share * left_out:
            # A slow mode can hide more than a residual shows, and is in full view at ω = 0.
            unresolved = max(self.balanced.hidden, BETWEEN_FREQUENCIES * self._distance_at_rest)
        else:
            unresolved = BETWEEN_FREQUENCIES * max(self._distance_at_rest, self._distance_on_grid)
        return float(left_out + unresolved)

    def least_order(self, tol: float) -> int:
        """The fewest states whose bound is within `tol`; one more than are resolved if none is."""
        orders = range(1, len(self._left_out))
        return next((k for k in orders if self._left_out[k] <= tol and self.at(k) <= tol), len(self._left_out))

    @property
    def _is_small(self) -> bool:
        return len(self.B) <= SMALL

    @cached_property
    def _left_out(self) -> np.ndarray:
        """For each order from 0 on."""
        values = self.balanced.values
        errors = self.balanced.errors.sum()
        if not self._is_small:  # its few frequencies can miss a resonance that the factors' errors show
            errors += self.balanced.earlier_errors
        allowance = IMBALANCE * (errors + ROUNDING * values[0])
        return np.cumsum(np.append(2 * values, allowance)[::-1])[::-1]

    @cached_property
    def _distance_at_rest(self) -> float:
        return self._distance(np.zeros(1))

    @cached_property
    def _distance_on_grid(self) -> float:
        small, discrete = self.balanced, self.dynamics.discrete
        poles = small.dynamics.poles()
        if not self._is_small and _is_diffusion(self.dynamics):
            # Nothing resonates, so the real points s = ω between the ends show as much, and are cheaper.
            return self._distance(-1j * frequency_grid(poles.real, DIFFUSION_GRID + 2, discrete, True)[1:-1])
        real = not any(map(is_complex, (small.dynamics.A, small.B, small.C)))
        # A state that the model lacks may be slower or faster than all that it has.
        sizes = np.abs(self._lost_poles[0])
        ends = [] if discrete or not sizes.any() else [-sizes[sizes > 0].min(), -sizes.max()]
        grid = frequency_grid(np.append(poles, ends), SMALL_GRID if self._is_small else LARGE_GRID, discrete, real)
        return self._distance(np.union1d(grid, self._lost_resonances(real)))

    @cached_property
    def _lost_poles(self) -> np.ndarray:
        """Ritz values, and in a second row their residuals.

        A state that is seen but not reached stays in the part of Z_Q that the balanced model has no use for.
        """
        balanced, factors = self.balanced, self.balanced.factors
        sides = (
            _ritz_values(factors.dynamics, _unused(factors.Z_P, balanced.right)),
            _ritz_values(factors.dynamics.T, _unused(factors.Z_Q, balanced.left).conj()),
        )
        return np.hstack(sides)

    def _lost_resonances(self, real: bool) -> np.ndarray:
        values, residuals = self._lost_poles
        rates = as_rates(values, self.dynamics.discrete)
        widths = np.abs(rates.real) + np.abs(residuals)
        sharp = np.flatnonzero(widths < SHARP * (rates.imag if real else np.abs(rates.imag)))
        return rates.imag[sharp[np.argsort(widths[sharp] / np.abs(rates[sharp]))[:RESONANCES]]]

    def _distance(self, frequencies: np.ndarray) -> float:
        begin_stage("check of the error bound")
        small = self.balanced
        frequencies = clear_of(self.separation.part.poles, frequencies, small.dynamics)
        reduced = response_at(small.dynamics, small.B, small.C, frequencies) + self.constant
        reduced += self.separation.kept_response(frequencies)
        # A large system's response is not refined, so its errors count as distance.
        difference = response_at(self.dynamics, self.B, self.C, frequencies) - reduced
        return float(np.linalg.norm(difference, 2, axis=(1, 2)).max())


def _unused(Z: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Random combinations of Z's columns, orthogonal to the `used` ones."""
    mixtures = np.random.default_rng(0).standard_normal((len(used), min(DIRECTIONS, len(used) - used.shape[1])))
    return Z @ np.linalg.qr(np.hstack([used, mixtures]))[0][:, used.shape[1] :]


def _ritz_values(dynamics: Dynamics, block: np.ndarray) -> np.ndarray:
    """Those of the block's span, and in a second row their residuals."""
    left, strengths, right = np.linalg.svd(dynamics.weigh(block), full_matrices=False)
    kept = strengths > DEPENDENT * strengths.max(initial=0)
    basis, images = left[:, kept], dynamics.apply(block @ right[kept].conj().T / strengths[kept])
    values, vectors = np.linalg.eig(basis.conj().T @ images)
    return np.array([values, np.linalg.norm(images @ vectors - basis @ vectors * values, axis=0)])


def _is_diffusion(dynamics: Dynamics) -> bool:
    """Whether all poles are real: a structure's pencil can be Hermitian too, but its E is then indefinite."""
    if dynamics.discrete or (dynamics.E is not None and dynamics.E.diagonal().real.min() <= 0):
        return False
    return Pencil(dynamics.A, dynamics.E).hermitian
