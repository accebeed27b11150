"""Where the eigenvalues of a pencil lie, and whether a line separates those of A from those of −B."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from qlbig.linsolve.base import SingularShift
from qlbig.linsolve.shifted import ShiftedSolver
from qlbig.matrices.pencil import Pencil
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import Rows
from qlbig.runtime.types import Block
from qlbig.spectra.pairs import ritz_pairs
from qlbig.trace.operators import Operator, uniform
from qlbig.trace.recurrences import hessenberg, polynomial

# This many steps find the ends of a spectrum to about 2%, and the shifts allow for the next figure.
ARNOLDI_STEPS, WIDENING = 14, 1.04
# Arnoldi's values far inside the spectrum say little, and those below this share of the largest are left out.
OUTER = 0.05
# A Ritz value with a larger relative residual may lie across the axis from every eigenvalue of a nonnormal matrix.
SETTLED = 0.1
# A singular matrix is shifted by this share of its largest eigenvalue.
NUDGE = 1e-10
# The directions tried for the separating line and for the corners of the hull.
DIRECTIONS = np.exp(2j * np.pi * np.arange(180) / 180)
# The points on an edge of the hull, for each factor e that it spans, and at most.
DENSITY, MOST_POINTS = 10, 400


@dataclass(frozen=True)
class Ritz:
    """Approximate eigenvalues, and which of them are near true ones."""

    values: np.ndarray
    settled: np.ndarray

    def __or__(self, other: Ritz) -> Ritz:
        return Ritz(np.append(self.values, other.values), np.append(self.settled, other.settled))

    def conj(self) -> Ritz:
        return Ritz(self.values.conj(), self.settled)


@dataclass(frozen=True)
class Separation:
    """λ(A) / turn − centre and λ(B) / turn + centre lie in the right half-plane, within `left` and `right`."""

    turn: complex
    centre: float
    left: np.ndarray
    right: np.ndarray


def ritz_values(side: ShiftedSolver) -> Ritz:
    """The two ends of the spectrum, by Arnoldi's method on E⁻¹ A and on its inverse."""
    pencil = side.pencil
    large = _outer(lambda block: side.solve(math.inf, pencil.apply(block)), pencil)
    side.keep(filter(cmath.isfinite, side.shifts))
    for shift in (0.0, NUDGE * float(np.abs(large.values).max())):
        with suppress(SingularShift):
            side.prepare([shift])
            inverse = _outer(lambda block, shift=shift: side.solve(shift, side.pencil.apply_mass(block)), pencil)  # type: ignore[misc]
            return large | Ritz(1 / inverse.values - shift, inverse.settled)
    return large


def ritz_values_in(side: ShiftedSolver, block: Block) -> Ritz:
    """Where in the spectrum the block lies. Its image joins it, or conjugate values would merge into real ones."""
    basis = np.linalg.qr(np.hstack([block, side.solve(math.inf, side.pencil.apply(block))]))[0]
    pairs = ritz_pairs(side.pencil.apply(basis), side.pencil.apply_mass(basis))
    return _closed(Ritz(pairs.values, pairs.residuals <= SETTLED), side.pencil)


def separate(left: Ritz, right: Ritz) -> Separation | None:
    """`None` if no line runs between λ(A) and −λ(B). The real axis' two directions are preferred."""
    for a, b in ((left.values, right.values), (left.values[left.settled], right.values[right.settled])):
        for turns in (np.array([1.0, -1.0]), DIRECTIONS) if len(a) and len(b) else ():
            lows = np.array([(values[:, None] / turns).real.min(axis=0) for values in (a, b)])
            best = np.argmax(lows.sum(axis=0))
            (first, second), turn = lows[:, best], turns[best].item()
            if first + second > 64 * EPSILON * abs(first):
                centre = float(first - second) / 2
                return Separation(turn, centre, _outline(a / turn - centre), _outline(b / turn + centre))
    return None


def by_magnitudes(left: Ritz, right: Ritz) -> Separation:
    """As if both spectra were real, on the side where most values lie. Real shifts suit any spectra of that side."""
    values = np.append(left.values, right.values)
    turn = 1.0 if np.median(values.real) >= 0 else -1.0
    magnitudes = [np.abs(ritz.values).clip(NUDGE * EPSILON * np.abs(values).max()) + 0j for ritz in (left, right)]
    return Separation(turn, 0.0, *map(_outline, magnitudes))


def _outer(apply: Callable[[Block], Block], pencil: Pencil) -> Ritz:
    rows = Rows(pencil.rows.total)
    start, columns = uniform(rows, 1), []
    operator = Operator(apply, rows, pencil.hermitian and pencil.mass is None)
    for _, column in islice(polynomial(operator, start / rows.norms(start)), ARNOLDI_STEPS):
        columns.append(column)
        if not column[-1].any():
            break
    values, vectors = np.linalg.eig(hessenberg(columns)[0])
    settled = operator.hermitian | (np.abs(columns[-1][-1] * vectors[-1]) <= SETTLED * np.abs(values))
    outer = np.abs(values) >= OUTER * np.abs(values).max()
    return _closed(Ritz(values[outer], settled[outer]), pencil)


def _closed(ritz: Ritz, pencil: Pencil) -> Ritz:
    """With the symmetry that the true spectrum has. A Hermitian pencil's is real, unless its mass is indefinite."""
    values = ritz.values.astype(complex)
    if pencil.hermitian:
        values = np.where(np.abs(values.imag) <= SETTLED * np.abs(values), values.real, values)
    ritz = Ritz(values, ritz.settled)
    return ritz | ritz.conj() if pencil.real else ritz


def _outline(values: np.ndarray) -> np.ndarray:
    """Points on the rim of a widened hull, where ADI's rational function is largest.

    The hull is convex in log λ: in λ itself, one lightly damped mode would pull a long edge towards the axis.
    """
    logarithms = np.log(np.append(values * WIDENING, values / WIDENING))
    corners = logarithms[list(dict.fromkeys(np.argmax((logarithms[:, None] / DIRECTIONS).real, axis=0)))]
    points = [logarithms]
    for start, stop in zip(corners, np.roll(corners, 1), strict=True):
        clearance = math.cos(max(abs(start.imag), abs(stop.imag)))
        count = int(min(DENSITY * (1 + abs(stop - start) / math.sqrt(clearance)), MOST_POINTS))
        points.append(start + (stop - start) * np.sin(np.linspace(0, np.pi / 2, count)) ** 2)
    return np.exp(np.unique(np.concatenate(points)))
