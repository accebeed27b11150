"""X by Galerkin projection onto a rational Krylov space (Simoncini, Szyld and Monsalve, 2014).

Feedback leaves such a space as it is, so the solves are the plant's own, and as loose as for a Lyapunov equation.
Only the directions and the poles come from the closed loop.

The same basis takes the closed loop's Gramian P for a random input, as in the check of a system's stability. The
projected closed loop is stable, so P is semidefinite, and no unstable mode of the true one fits into a small residual
of it. That input also draws into the basis the unstable modes that Q does not see, and the slow ones for the error.
"""

from __future__ import annotations

import copy
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from qlbig.control.gramians import PROBE_SHARE, PROBE_STEPS
from qlbig.control.riccati.modes import UnstableModes
from qlbig.control.riccati.terms import Balanced, Terms
from qlbig.functionals.base import Ansatz
from qlbig.lowrank import LowRank
from qlbig.matrices.riccati import SmallRiccati, is_stable
from qlbig.matrices.sylvester import SmallSylvester
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.memory import Budget
from qlbig.runtime.rows import norm, product
from qlbig.runtime.types import Block
from qlbig.solver.compression import TARGET_SHARE
from qlbig.solver.loop import ANSATZ_SLACK
from qlbig.spaces.base import Rotations, Stop
from qlbig.spaces.images import Images, residual_image
from qlbig.spaces.krylov.convergence import Convergence
from qlbig.spaces.krylov.directions import residual_directions
from qlbig.spaces.krylov.expansion import Expansion, plan_expansions
from qlbig.spaces.krylov.galerkin import Galerkin
from qlbig.spaces.krylov.projection import DIRECTIONS_PER_COLUMN, EXTRAPOLATION_SAFETY, Projection
from qlbig.spaces.operator import PROBE_SAFETY

# The small equations are solved to this share of the residual that the basis left a step ago.
SMALL_SHARE = 1e-4
# The search for unstable poles takes several factorisations. It waits until the last gain has failed this often.
SETBACKS = 3


@dataclass(frozen=True)
class Regulator(Galerkin):
    """`cores` are those of X and P, and `operator` is the closed loop's. `residual` covers P's until that suffices.

    Attributes:
        own: X's relative residual.
        scales: What the two residuals are divided by; 0 for P's once it does not count.
        checked: Whether P's residual shows the closed loop to be stable.
    """

    own: float
    scales: np.ndarray
    checked: bool

    def padded(self, sizes: tuple[int, int]) -> list[np.ndarray]:
        return super().padded(sizes)[:1]


class RiccatiProjection(Projection):
    latest: Regulator

    def __init__(self, problem: Balanced, modes: UnstableModes, budget: Budget) -> None:
        self._problem, self._modes = problem, modes
        self._probe_steps, self._setbacks = 2 * PROBE_STEPS, 0  # it shares them with X
        self._probe_goal = PROBE_SHARE / len(problem.B) * problem.sources.norms[1]
        self._b, self._generation = problem.B[:0], 0
        self._measured: tuple[Regulator, float] | None = None
        problem.operator.probes[0].leave()  # the plant's slow end says nothing of the closed loop's
        super().__init__(problem.operator, problem.sources, budget)

    @property
    def best(self) -> Regulator:
        assert isinstance(self.convergence.best, Regulator)
        return self.convergence.best

    def include(self, modes: Block) -> bool:
        """Put these into the basis, and say whether any is new."""
        if not modes.size or not self.sides[0].extend([modes]):
            return False
        self.resume([])
        return True

    def take_error(self, error: float) -> None:
        """This relative error of the best X has been measured, and replaces the estimates."""
        self._measured = self.best, error

    def resume(self, iterates: list[tuple[int, int]]) -> None:
        self._frame, self._barren = self._new_frame(), 0
        nothing = self._terms(self.sides[0].projected, 0).small()
        self.latest = self._regulator(nothing, nothing.Q, nothing.closed_loop(nothing.Q, diagonalise=True), 0.0)
        self.convergence = Convergence(self.latest)
        for size, _ in (*iterates, self.sizes):
            if size:
                self._solve(size)

    def advance(self, target: float) -> Stop | None:
        self._probe_steps -= 1
        if not self._probe_steps and not self.best.checked:
            self.resume([])  # a lightly damped model's P has no low rank
        return super().advance(target)

    def ansatz(self, perturbed: bool = False) -> Ansatz:
        best, terms = self.best, self._given_terms()
        self._frame.grow(*self._bases())
        slack = ANSATZ_SLACK if best.scales[1] else 1.0  # which the loop grants, but P must not have
        ansatz = terms.ansatz(self._frame, best.padded(self.sizes)[0], slack * best.residual)
        if not perturbed:
            return ansatz
        if self._measured and self._measured[0] is best:
            size = self._frame.norm(ansatz.M) / self._frame.stretch
            return terms.with_errors(ansatz, [], self._measured[1] * size)
        earlier = [each for each in self.convergence.iterates if isinstance(each, Regulator)]
        others = [
            (min(1.0, EXTRAPOLATION_SAFETY * best.own / each.own), each.padded(self.sizes)[0])
            for each in earlier
            if each.own >= 2 * best.own > 0
        ]
        return terms.with_errors(ansatz, others, self._doubt(best))

    def estimate(self, sigma: np.ndarray, core: np.ndarray | None = None) -> float:
        return self._given_terms().estimate(self.best.padded(self.sizes)[0], core)

    def certify(self, X: LowRank, core: np.ndarray, sigma: np.ndarray, rotations: Rotations = None) -> float:
        if self.is_scaled or not rotations:
            return self._problem.certify(X)
        images, turn = self._terms(self.sides[0].projected, self.dimension).open(core), rotations[0]
        back = turn.conj().T
        guide = Images(product(back, images.matrix, turn), product(back, images.mass, turn), back @ images.data)
        return self._problem.certify(X, guide)

    def suspect(self, stalled: bool) -> complex | None:
        return None

    def _plan(self, target: float) -> list[Expansion]:
        """The directions are those of the closed loop's two Lyapunov equations."""
        latest, side = self.latest, self.sides[0]
        sources = replace(self._problem.sources, norms=latest.scales)
        # The first step and a restart go by these. A restart must keep P even once it suffices.
        self.sources = replace(sources, norms=np.array([latest.scales[0], self._probe_scale]))
        if not self.dimension or latest.sizes != self.sizes or self._barren:
            return super()._plan(target)
        Y, closed = latest.cores[0], copy.copy(side)
        projected, sketched = (self._terms(images, self.dimension) for images in (side.projected, side.sketched))
        closed.projected, closed.sketches = projected.closed(Y), [sketched.closed(Y)]
        sources = replace(sources, cores=self._problem.closed_sources)
        (found,) = residual_directions([closed], sources, latest, DIRECTIONS_PER_COLUMN * self._problem.sources.rank)
        found = replace(found, coefficients=projected.opened(found.coefficients, Y))
        return plan_expansions(self.subspaces, [found], target, self.convergence.steps_left(target), self._room)

    def _solve(self, size: int = 0) -> None:
        """From the latest solution, or else afresh. A projection need not have a stabilising one."""
        size, latest = size or self.dimension, self.latest
        equation = self._terms(self.sides[0].projected, size).small()
        share = SMALL_SHARE * min(latest.residual, 1)
        enough = min(share, SMALL_SHARE * latest.own) * latest.scales[0]
        with suppress(np.linalg.LinAlgError):
            found = equation.refined(latest.padded((size, size))[0], enough, diagonalise=True)
            self._setbacks += not found
            if not found and self._is_time_to_search(equation) and self.include(self._modes.search()):
                return
            if found := found or equation.solved(enough, diagonalise=True):
                self.latest = self._regulator(equation, *found, share)
                self.convergence.note(self.latest)

    def _is_time_to_search(self, equation: SmallRiccati) -> bool:
        if self._modes.part is not None or self._setbacks < SETBACKS:
            return False
        return not is_stable(equation.closed_loop(0 * equation.Q, diagonalise=True))

    def _regulator(self, equation: SmallRiccati, Y: np.ndarray, loop: SmallSylvester, share: float) -> Regulator:
        side, size, sources = self.sides[0], len(Y), self._problem.sources
        terms = self._terms(side.sketched, size, sources.norms[0])
        misfit, scale = terms.misfit(Y), terms.scale(Y)
        P, missed, checked, goal = 0 * Y, 0 * misfit, False, self._probe_goal
        if self._probe_scale:
            enough = max(SMALL_SHARE * goal, share * min(self._probe_scale, goal / PROBE_SHARE))
            P, closed = equation.gramian(Y, loop, side.projected.data[:size, -1:], enough), terms.closed(Y)
            missed = residual_image(closed, closed.conj(), P, self._problem.closed_sources[1])
            checked = norm(missed) <= goal
        scales = np.array([scale, 0.0 if checked else self._probe_scale])
        own, of_probe = np.divide([norm(misfit), norm(missed)], scales, out=np.zeros(2), where=scales > 0)
        floor = EPSILON * self.operator.norm * norm(Y) / scale if scale and own >= of_probe else 0.0
        return Regulator((size, size), loop, (Y, P), (misfit, missed), max(own, of_probe), floor, own, scales, checked)

    @property
    def _probe_scale(self) -> float:
        """Divided by this, P's residual meets the loop's target at its own goal; 0 once P is given up."""
        return self._probe_goal / (TARGET_SHARE * self.operator.options.rtol) if self._probe_steps > 0 else 0.0

    def _doubt(self, best: Regulator) -> float:
        """E = L⁻¹(R), for the closed loop's L."""
        if not min(best.sizes):
            return np.inf
        size = norm(best.misfits[0]) + EPSILON * self.operator.norm * norm(best.cores[0])
        return PROBE_SAFETY * best.operator.inverse_norm() * size

    def _given_terms(self) -> Terms:
        return self._terms(self.sides[0].sketches[-1], self.dimension, self._problem.sources.given.norms[0])

    def _terms(self, images: Images, size: int, size_of_Q: float = 0.0) -> Terms:
        """For the leading columns of the basis."""
        side = self.sides[0]
        if self._generation != side.basis.generation:
            self._b, self._generation = self._b[:0], side.basis.generation
        if len(self._b) < size:
            self._b = np.vstack([self._b, side.rows.inner(side.basis.vectors[:, len(self._b) :], self._problem.B)])
        if images is side.projected:
            images = Images(images.matrix[:size], images.mass[:size], images.data[:size])
        return Terms(self._problem, images.leading(size), self._b[:size], size_of_Q)
