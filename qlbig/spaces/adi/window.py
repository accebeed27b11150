"""Where ADI's residual lies in the spectrum, from the harmonic Ritz values of the newest columns.

These are the projection shifts of Benner, Kürschner and Saak (2014), with weights.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np

from qlbig.matrices.sketch import Sketch
from qlbig.runtime.rows import combine
from qlbig.runtime.types import Block
from qlbig.spaces.adi.factor import Factor
from qlbig.spectra.greedy import Modes
from qlbig.spectra.pairs import ritz_pairs

# A shift must hit a lightly damped mode to within its damping. With 36 columns that took three times the steps.
COLUMNS = 240
# A sketch keeps the angles within a subspace only if it has several times as many rows as that has columns.
BUCKETS = 2 * COLUMNS
# Each step's columns are mixed down to at most this many.
MIXED = 4
# Eigenvalues below this share of the largest are rounding.
RESOLVED = 1e-14


class RitzWindow:
    """Follows one factor. It does no work until its modes are asked for, which a real spectrum never needs."""

    def __init__(self, side: Factor) -> None:
        self._side, self._seen = side, 0
        sizes = side.rows.norms(side.residual)
        mix = np.eye(side.width) if side.width <= MIXED else np.random.default_rng(0).normal(size=(side.width, MIXED))
        self._mix = mix / np.where(sizes > 0, sizes, 1)[:, None]  # each column of the data counts alike
        self._images: list[tuple[np.ndarray, np.ndarray]] = []

    def modes(self) -> Modes:
        """The Ritz values in W and the newest columns, and how much of W lies at each."""
        side, blocks = self._side, COLUMNS // self._mix.shape[1]
        first = max(self._seen, side.basis.size - blocks * side.width)
        for start in range(first, side.basis.size, side.width):
            self._images.append(self._images_of(combine(side.basis.vectors[:, start : start + side.width], self._mix)))
        self._seen, self._images = side.basis.size, self._images[-blocks:]
        residual, projector = combine(side.residual, self._mix), side.solver.pencil.projector
        # With a singular mass, W itself lies outside the subspace of the finite eigenvalues.
        own = self._images_of(projector.solve_mass(residual) if projector else residual)
        with suppress(np.linalg.LinAlgError):
            applied, weighed = map(np.hstack, zip(own, *self._images, strict=True))
            # Those of the inverse keep the slow modes' digits beside a penalty, which the real shifts serve anyway.
            pairs = ritz_pairs(weighed, applied)
            weights = np.linalg.norm(pairs.parts_of(self._sketch(residual)), axis=1)
            resolved = np.abs(pairs.values) > RESOLVED * np.abs(pairs.values).max(initial=0)
            return Modes(1 / pairs.values[resolved], weights[resolved])
        return Modes(np.zeros(0), np.zeros(0))

    @cached_property
    def _sketch(self) -> Sketch:
        return Sketch(self._side.rows, 3, BUCKETS)

    def _images_of(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        pencil = self._side.solver.pencil
        return self._sketch(pencil.apply(block)), self._sketch(pencil.apply_mass(block))
