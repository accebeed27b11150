"""The rounds of the ADI iteration, and what they show of the error."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qlbig.functionals.base import Ansatz
from qlbig.functionals.oblique import ObliqueFrame
from qlbig.linsolve.base import Breakdown, SingularShift
from qlbig.lowrank import LowRank
from qlbig.runtime import threads
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.memory import RESERVE, Budget
from qlbig.runtime.rows import norm
from qlbig.runtime.types import Block
from qlbig.spaces.adi.shifts import covering_shifts, least_damping, ritz_shifts
from qlbig.spaces.adi.side import Side
from qlbig.spaces.base import AT_ROUNDING_FLOOR, Rotations, Space, Stop
from qlbig.spaces.certificate import Certifier
from qlbig.spaces.images import both, residual_image
from qlbig.spaces.operator import SylvesterOperator
from qlbig.spaces.sources import Sources
from qlbig.status import Status

# The covering shifts take the error of every mode on the real axis down a hundredfold. Tenfold is counted on.
LEFT_BY_A_COVER = 0.1
# A rate nearer to 1 would be noise, and would let no change be small enough.
SLOWEST_RATE = 0.99
# One step of refinement shows a solve's error only in one random direction, which may be this much too small.
REFINEMENT_SAFETY = 10.0
# The residual may grow for a while, but not for this many rounds. Beyond this many columns X has no low rank.
PATIENCE, MOST_COLUMNS = 4, 3000


class Adi(Space):
    """A step of the loop is a round of the shifts that the residual asks for.

    Those overlook weak modes, so the first and the last round also cover all scales with real shifts, as does one that
    gains little. What such a round has changed stands for the error that is left.
    """

    def __init__(self, operator: SylvesterOperator, sources: Sources, budget: Budget) -> None:
        self.operator, self.sources, self.method = operator, sources, operator.method
        self.pencils, self.eigenvalue_scale = operator.pencils, operator.eigenvalue_scale
        self.limit, self._room = str(budget), budget.room - RESERVE
        self._cover = covering_shifts(operator, self._room)
        dtype = np.result_type(*(pencil.dtype for pencil in operator.distinct))
        self._real, self._sides = dtype.kind == "f", []
        for index, solver in enumerate(operator.solvers):
            solver.keep([])
            # A shift that is moved off an eigenvalue would no longer be the one that the residual is updated with.
            self._sides.append(Side(solver.apart(), sources.stacks[index], dtype, index))
        self._frame = ObliqueFrame(*self._bases(), operator.layout, operator.scales, unitary=False)
        self._certifier = Certifier(operator, sources)
        self._weights: list[float] = []
        self._errors: list[float] = []
        self._earlier, self._rate, self._at_floor = 0, 0.0, not self._cover
        self._covering, self._dampings = range(0), np.zeros(len(self._sides))
        self._residuals, self._covered_residual = [1.0], 1.0

    @property
    def dimension(self) -> int:
        return self._sides[0].columns.size

    @property
    def linear_solver(self) -> str:
        return " and ".join(dict.fromkeys(side.solver.backend.name for side in self._sides))

    @property
    def spare(self) -> float:
        return self._room - sum(side.columns.size * side.columns.column_bytes for side in self._sides)

    def advance(self, target: float) -> Stop | None:
        if self._at_floor:
            return AT_ROUNDING_FLOOR
        if min(self._residuals[-PATIENCE:]) > min(self._residuals[1:-PATIENCE], default=math.inf) / 2:
            return Stop(Status.STAGNATED, "neither projection nor ADI steps bring it down")
        if self.dimension > MOST_COLUMNS:
            return Stop(Status.STAGNATED, f"X needs more than {MOST_COLUMNS} columns: its modes are hardly damped")
        started, earlier, before = time.perf_counter(), len(self._weights), self._residuals[-1]
        try:
            self._steps(ritz_shifts(self._sides, self._cover[0]) if self.dimension else [], target)
            if covers := not target < self._residual() < before / 2:
                first = len(self._weights)
                self._steps(self._cover, 0.0)
                self._covering = range(first, len(self._weights))
        except (Breakdown, SingularShift) as error:
            return Stop(Status.STAGNATED, str(error.args[0]))
        except MemoryError:
            return Stop(Status.MEMORY_LIMIT, f"another step would exceed {self.limit}")
        finally:
            self.linear_seconds += time.perf_counter() - started
        self._residuals.append(residual := self._residual())
        self._dampings = np.maximum(self._dampings, [least_damping(side, self._cover) for side in self._sides])
        if covers:
            self._earlier, self._rate, self._covered_residual = earlier, residual / (before or 1), residual
            # The recurrence goes on falling when the true residual no longer does.
            true = self.estimate(np.zeros(len(self.sources.cores) - 1)) / (self.sources.given.norms[0] or 1)
            is_rounding = before <= EPSILON or (true > target and true > 3 * residual)
            M, change = (self._frame_now().norm(self._cores(weights)[0]) for weights in self._split_weights())
            self._at_floor = is_rounding and (before <= max(EPSILON, target) or change <= target * M)
        return None

    def ansatz(self, perturbed: bool = False) -> Ansatz:
        def member(weights: np.ndarray, factors: np.ndarray | float = 1.0) -> Ansatz:
            cores = [core * factors for core in self._cores(weights)]
            return self.sources.ansatz(self._frame_now(), cores, self._covered_residual)

        weights, latest = self._split_weights()
        if not perturbed or len(self._residuals) < 2:
            return replace(member(weights), doubts=np.inf)
        earlier = _still_to_come(self._rate), member(weights - latest)
        # A weak mode off the real axis does not show in the residual's rate, so the spectra say how slowly it falls.
        slowest = _still_to_come(self._dampings[0] * self._dampings[-1])
        blocks = np.arange(len(weights))
        cover = weights * np.isin(blocks, self._covering)
        # The steps' changes to f may cancel by chance, but hardly with alternating signs too.
        covers = [(slowest, member(weights - cover * signs)) for signs in (1, (-1) ** blocks)]
        errors = np.array(self._errors) + 4 * EPSILON
        # Columns that cancel stay so if all err alike, so they also err each in its own way.
        roundings = member(weights * (1 + errors)), member(weights, 1 + self._scattered(errors))
        rounded = [(REFINEMENT_SAFETY, each) for each in roundings]
        defects = self.sources.defects
        doubts = defects * self.operator.inverse_norm(self._room) if defects.any() else defects
        return replace(member(weights), perturbations=(earlier, *covers, *rounded), doubts=doubts)

    def estimate(self, sigma: np.ndarray, core: np.ndarray | None = None) -> float:
        source = self.sources.core(sigma)
        core = np.kron(np.diag(self._weights), source) if core is None else core
        return norm(residual_image(*both([side.sketched for side in self._sides]), core, source))

    def certify(self, X: LowRank, core: np.ndarray, sigma: np.ndarray, rotations: Rotations = None) -> float:
        return self._certifier.of_factors(X, sigma)

    def has_room_for(self, vectors: int) -> bool:
        return 3 * vectors * self._sides[0].columns.column_bytes <= self.spare

    def _steps(self, shifts: Sequence[complex], target: float) -> None:
        """Until the residual meets the target. Each thread factorises one of the next shifts, if they all fit."""
        for index in range(len(shifts)):
            if target and self._residual() <= target:
                break
            solutions = []
            for side, mirror in zip(self._sides, (False, not self._real), strict=False):
                own = [each.conjugate() if mirror else each for each in shifts[index : index + threads.count()]]
                room = self.spare - 8 * side.columns.column_bytes * side.residual.shape[1]
                if side.solver.bytes(own[:1]) > room:
                    raise MemoryError
                if not side.solver.shifts and side.solver.backend.concurrent and 2 * side.solver.bytes(own) <= room:
                    side.solver.allow(room)
                    side.solver.prepare(own)
                with np.errstate(all="ignore"):
                    solutions.append((side, own[0], *side.solution(own[0], room)))
            for side, pole, solution, _ in solutions:
                weights = side.take(pole, solution)
            self._weights += weights
            self._errors += [2 * float(np.mean([error for *_, error in solutions]))] * len(weights)
        for side in self._sides:
            side.solver.keep([])

    def _split_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Each block's weight; and the same for the blocks since the last covering round began, else 0."""
        weights = np.array(self._weights)
        return weights, weights * (np.arange(len(weights)) >= self._earlier)

    def _cores(self, weights: np.ndarray) -> list[np.ndarray]:
        return [np.kron(np.diag(weights), source) for source in self.sources.cores]

    def _scattered(self, errors: np.ndarray) -> np.ndarray:
        """Random relative changes of a core's entries: by their columns' errors, and by their own rounding."""
        random, shape = np.random.default_rng(0), self.sources.cores[0].shape
        steps = (errors[:, None] * random.standard_normal((len(errors), width)) for width in shape)
        # The residual hands a step's error on to all later ones.
        left, right = (np.cumsum(each, axis=0).ravel() for each in steps)
        own = np.tile(EPSILON * random.standard_normal(shape), (len(errors), len(errors)))
        changes = (left[:, None] + right) / 2 + own
        return changes if len(self._sides) == 2 else (changes + changes.T) / 2

    def _frame_now(self) -> ObliqueFrame:
        self._frame.grow(*self._bases())
        return self._frame

    def _residual(self) -> float:
        """The largest relative residual by the recurrence, balanced or in the caller's units."""
        figures = [0.0]
        for sources, images in (
            (self.sources, [side.pencil.rows.triangle_of(side.residual) for side in self._sides]),
            (self.sources.given, [side.sketch(side.residual) for side in self._sides]),
        ):
            left, right = images[0], images[-1] if len(images) == 2 else images[0].conj()
            figures += [
                norm(left @ core @ right.T) / size
                for core, size in zip(sources.cores, sources.norms, strict=True)
                if size
            ]
        return float(np.nan_to_num(np.max(figures), nan=math.inf))

    def _bases(self) -> tuple[Block, Block | None]:
        return self._sides[0].columns.vectors, self._sides[1].columns.vectors if len(self._sides) == 2 else None


def _still_to_come(rate: float) -> float:
    """The error that is left, as a multiple of the last change, if changes fall at this rate; threefold for safety."""
    rate = min(rate, SLOWEST_RATE)
    return max(LEFT_BY_A_COVER, 3 * rate / (1 - rate))
