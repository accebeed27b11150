"""X of a small model, or of the few finite poles of a large one, from one dense equation."""

from __future__ import annotations

from contextlib import suppress
from typing import cast

import numpy as np

from qlbig.control.riccati.terms import Balanced, Terms
from qlbig.descriptor import Split
from qlbig.descriptor.dense import FiniteSide
from qlbig.functionals.base import Ansatz
from qlbig.functionals.oblique import ObliqueFrame
from qlbig.lowrank import LowRank
from qlbig.matrices.riccati import hermitian_part
from qlbig.matrices.sylvester import SmallSylvester
from qlbig.runtime.arrays import EPSILON
from qlbig.spaces.base import AT_ROUNDING_FLOOR, Rotations, Space, Stop
from qlbig.status import Status

# Newton's correction, and one sample of rounding, are taken this many times for the error.
SAFETY = 8.0


class DenseRiccati(Space):
    """Its one step is exact, and finds every pole of the closed loop."""

    method = "dense"

    def __init__(self, problem: Balanced) -> None:
        operator, sources = problem.operator, problem.sources
        pencil = operator.pencils[0]
        side = FiniteSide(pencil, cast("Split | None", pencil.original.projector), 0)
        chosen, sketched = side.images(sources.stacks[0])
        b = side.basis.conj().T @ problem.B
        self._problem, self._cancellation = problem, side.cancellation
        self._equation = Terms(problem, chosen, b).small()
        self._terms = Terms(problem, sketched, b, sources.given.norms[0])
        self._frame = ObliqueFrame(side.basis, None, operator.layout, operator.scales, unitary=not pencil.projector)
        self._Y = np.zeros_like(self._equation.Q)
        self._loop: SmallSylvester | None = None

    @property
    def dimension(self) -> int:
        return len(self._Y) if self._loop else 0

    def advance(self, target: float) -> Stop | None:
        if self._loop:
            return AT_ROUNDING_FLOOR
        with suppress(np.linalg.LinAlgError):
            if found := self._equation.solved(0.0, diagonalise=False):
                self._Y, self._loop = found
                return None
        return Stop(Status.STAGNATED, "no stabilising solution was found")

    def ansatz(self, perturbed: bool = False) -> Ansatz:
        Y, equation = self._Y, self._equation
        ansatz = self._terms.ansatz(self._frame, Y, self.estimate(np.zeros(0)) / (self._terms.scale(Y) or 1))
        if not perturbed or not self._loop:
            return self._terms.with_errors(ansatz, [], np.inf) if perturbed else ansatz
        signs = np.random.default_rng(0).standard_normal(Y.shape)
        rounding = hermitian_part(EPSILON * self._cancellation * signs * equation.terms(Y))
        others = [(SAFETY, Y + self._loop.solve(change)) for change in (equation.residual(Y), rounding)]
        return self._terms.with_errors(ansatz, others, 0.0)

    def estimate(self, sigma: np.ndarray, core: np.ndarray | None = None) -> float:
        return self._terms.estimate(self._Y, core)

    def certify(self, X: LowRank, core: np.ndarray, sigma: np.ndarray, rotations: Rotations = None) -> float:
        return self._problem.certify(X)
