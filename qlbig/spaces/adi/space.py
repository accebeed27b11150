"""ADI as the solver's loop sees it: its steps within the memory plan, and when they are enough."""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from qlbig.functionals.base import Ansatz
from qlbig.linsolve.base import Breakdown, SingularShift
from qlbig.lowrank import LowRank
from qlbig.matrices.small import combination
from qlbig.runtime import threads
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.memory import ALLOCATOR_SLACK, RESERVE, Budget, return_freed_memory
from qlbig.runtime.rows import norm
from qlbig.spaces.adi import errors
from qlbig.spaces.adi.factor import Factor, Solved
from qlbig.spaces.adi.iterate import GIVEN, Iterate, relative
from qlbig.spaces.adi.probed import PROBED_RANK, probed_residual
from qlbig.spaces.adi.shifts import Rounds, covering_cycle
from qlbig.spaces.adi.window import RitzWindow
from qlbig.spaces.adi.work import LEFT_BY_A_CYCLE, Work, spread_of_units
from qlbig.spaces.base import AT_ROUNDING_FLOOR, SUSPICIOUS, Rotations, Space, Stop
from qlbig.spaces.certificate import Certifier, certificate_bytes
from qlbig.spaces.images import both, residual_image
from qlbig.spaces.operator import SylvesterOperator
from qlbig.spaces.sources import Sources
from qlbig.spectra.entries import seems_definite
from qlbig.status import Status

# A step of the loop takes this many shifts.
SHIFTS_PER_STEP = 4
# A solve's misfit may add this share of the residual that is asked for, and rounding this share of the error.
ROUNDING_SHARE = 3e-3
# Beyond this many columns for each column of the data, X has no low rank.
MOST_BLOCKS = 1000


class Adi(Space):
    """For definite pencils the residual bounds the error. Elsewhere the run ends with the covering cycle, and what
    that has changed stands for the error that is left.

    Attributes:
        careful: Whether every solve is refined and rounding is measured, as a bound on it would be too large.
        at_floor: Whether rounding keeps the true residual from following the recurrence.
    """

    method = "adi"

    def __init__(
        self, operator: SylvesterOperator, sources: Sources, budget: Budget, careful: bool, compress: bool
    ) -> None:
        self.operator, self.sources, self._compress = operator, sources, compress
        self.pencils, self.eigenvalue_scale = operator.pencils, operator.eigenvalue_scale
        self.limit, self._room = str(budget), budget.room - RESERVE
        self._work, self._certifier = Work.of(operator, sources), Certifier(operator, sources)
        started = time.perf_counter()
        self._inverse_norm = operator.inverse_norm(self._room, keeping=[0.0, *operator.cycle])
        self.linear_seconds = time.perf_counter() - started
        rounding = EPSILON * operator.norm * self._inverse_norm * spread_of_units(operator)
        self.start(operator.cycle, careful or rounding > ROUNDING_SHARE * math.sqrt(operator.options.rtol))

    def start(self, cycle: list[complex], careful: bool) -> None:
        """From X = 0, with this cycle of shifts; with a new one if it is empty."""
        operator = self.operator
        self.careful = careful
        self._bounded = not careful and all(map(seems_definite, operator.distinct))
        # The change over a long cycle would overstate the error.
        reduction = operator.options.rtol / 2 if self._bounded else LEFT_BY_A_CYCLE
        operator.cycle = cycle or covering_cycle(operator, self._work, self._room, reduction)
        self.iterate = Iterate(operator, self.sources, careful)
        sides = self.sides = self.iterate.sides
        windows = [RitzWindow(side) for side in sides]
        self.rounds = Rounds(operator.cycle, self._work, self.iterate.real, lambda: [each.modes() for each in windows])
        self.at_floor, self._is_checked = not self.sources.norms.any(), False

    def pose(self, sources: Sources, budget: Budget) -> None:
        """Keep the columns for other sources with the same stacks."""
        self.sources = self._certifier.sources = sources
        self.limit, self._room, self.linear_seconds = str(budget), budget.room - RESERVE, 0.0
        self.iterate.pose(sources)
        self.rounds.residuals[-1] = self.iterate.largest_residual()
        self.at_floor, self._is_checked = not sources.norms.any(), bool(self.dimension)

    @property
    def dimension(self) -> int:
        return max(side.basis.size for side in self.sides)

    @property
    def knows_error(self) -> bool:
        return bool(self.rounds.taken) and (self._bounded or self.rounds.covered)

    @property
    def linear_solver(self) -> str:
        return self.operator.linear_solver

    @property
    def bytes(self) -> int:
        return self._own_bytes(len(self.iterate.weights)) + self.operator.bytes

    @property
    def spare(self) -> float:
        return self._room - self.bytes

    @property
    def worth_compressing(self) -> bool:
        return self._compress and self._work.compression_pays(len(set(self.rounds.taken)), len(self.iterate.weights))

    def advance(self, target: float) -> Stop | None:
        if stop := self._stalled():
            return stop
        started = time.perf_counter()
        try:
            for _ in range(SHIFTS_PER_STEP):
                self.rounds.plan(target)
                if not self._prepare():
                    return Stop(Status.MEMORY_LIMIT, f"another step would exceed {self.limit}")
                self.take(self.rounds.coming[0], [self._solved(side, target) for side in self.sides])
                if self._has_reached(target) or self._stalled():
                    break
        except (Breakdown, SingularShift) as error:
            return Stop(Status.STAGNATED, str(error.args[0]))
        except MemoryError:
            if self.sides[0].rows.split:  # the other ranks are still inside the step
                raise
            return Stop(Status.MEMORY_LIMIT, "the system refused more memory")
        finally:
            self.linear_seconds += time.perf_counter() - started
        if self._has_reached(target):
            self.at_floor, self._is_checked = self._has_met_rounding(target), True
        return None

    def take(self, shift: complex, solved: list[Solved]) -> None:
        self.iterate.take(shift, solved)
        self.rounds.record(shift, self.iterate.largest_residual())
        self._is_checked = False

    def ansatz(self, perturbed: bool = False) -> Ansatz:
        iterate, rounds = self.iterate, self.rounds
        ansatz = iterate.ansatz(iterate.cores, rounds.residual)
        if not self.sources.norms.any():
            return ansatz
        if not perturbed or not self.knows_error or self._inverse_norm == math.inf:
            return replace(ansatz, doubts=np.inf)
        if self.careful:
            defects = self.sources.defects
            perturbations = (*errors.truncations(iterate, rounds), *errors.roundings(iterate))
            return replace(
                ansatz, perturbations=perturbations, doubts=np.where(defects, self._inverse_norm, 0) * defects
            )
        doubts = errors.bounds(iterate, self.operator.norm, self._inverse_norm, rounding_only=not self._bounded)
        perturbations = () if self._bounded else tuple(errors.truncations(iterate, rounds))
        nuclear = math.sqrt(2 * self.sources.rank)  # the residual has about twice the data's rank
        return replace(ansatz, perturbations=perturbations, doubts=doubts, nuclear=nuclear)

    def estimate(self, sigma: np.ndarray, core: np.ndarray | None = None) -> float:
        source = self.sources.core(sigma)
        if core is not None:
            return norm(residual_image(*both([side.images(GIVEN) for side in self.sides]), core, source))
        if self._is_checked:
            return norm(combination(self.iterate.misfits(GIVEN), sigma))
        return float(self.iterate.residual_norms([source], GIVEN)[0])

    def estimate_factored(self, sigma: np.ndarray, left: np.ndarray, right: np.ndarray) -> float:
        first, second = both([side.images(GIVEN) for side in self.sides])
        images = first.mixed(left), second.mixed(right)
        return norm(residual_image(*images, np.eye(left.shape[1]), self.sources.core(sigma)))

    def certify(self, X: LowRank, core: np.ndarray, sigma: np.ndarray, rotations: Rotations = None) -> float:
        # Columns are spread to keep the rounding in their products small, which that of the probes would hide.
        is_spread = rotations is None and not np.array_equal(X.core, core)
        if min(X.rank, *X.shape) > PROBED_RANK and not is_spread:
            return probed_residual(X, sigma, self.pencils, self.sources)
        return self._certifier.of_factors(X, sigma)

    def has_room_for(self, vectors: int) -> bool:
        if not vectors:
            return True
        copies = self.dimension * (1 if self.sources.given is self.sources else 2)  # as for an orthonormal frame
        needed = (vectors + copies) * max(side.basis.column_bytes for side in self.sides)
        needed += max(certificate_bytes(side.solver.pencil, vectors) for side in self.sides)
        if needed + ALLOCATOR_SLACK > self.spare:
            for side in self.sides:
                side.solver.release()
            return_freed_memory()
        return needed <= self.spare

    def suspect(self, stalled: bool) -> complex | None:
        return 0.0 if self._inverse_norm * self.operator.norm * SUSPICIOUS > 1 else None

    def _own_bytes(self, steps: int) -> int:
        return self._work.bytes(steps) + sum(side.rounding.bytes for side in self.sides if side.rounding)

    def _stalled(self) -> Stop | None:
        if self.at_floor:
            return AT_ROUNDING_FLOOR
        if not self.rounds.cycle or self.rounds.stalled or self.rounds.residual > 1 / EPSILON**2:
            cause = "they need all eigenvalues of A and B in one half-plane, left or right, and clear of its edge"
            return Stop(Status.STAGNATED, f"ADI's steps do not bring it down; {cause}")
        if len(self.iterate.weights) > MOST_BLOCKS:
            return Stop(Status.STAGNATED, f"X needs more than {self.dimension} columns: its modes are hardly damped")
        return None

    def _prepare(self) -> bool:
        """Make room for the next shift, if that can be. Where it is new, each thread prepares one that is coming."""
        rounds, ahead = self.rounds, self.rounds.coming[: threads.count() if self._work.suits_threads else 1]
        room = self._room - self._own_bytes(len(self.iterate.weights) + 2)
        all_kept = rounds.worth_keeping
        only_cycle = [shift for shift in all_kept if shift in rounds.cycle]
        for kept, wanted in ((all_kept, ahead), (only_cycle, ahead[:1]), ([], ahead[:1])):
            for side in self.sides:
                side.solver.keep(self.iterate.shifts_of(side, [*kept, *wanted]))
            needs = [side.solver.bytes(self.iterate.shifts_of(side, wanted)) for side in self.sides]
            if sum(needs) <= room:
                break
            return_freed_memory()
        else:
            return False
        for side, need in zip(self.sides, needs, strict=True):
            side.solver.allow(room - sum(needs) + need)
            if len(wanted) > 1 and side.solver.bytes(self.iterate.shifts_of(side, wanted[:1])) > side.solver.bytes():
                side.solver.prepare(self.iterate.shifts_of(side, wanted))
        return True

    def _solved(self, side: Factor, target: float) -> Solved:
        shift = self.iterate.shifts_of(side, self.rounds.coming[:1])[0]
        with np.errstate(all="ignore"):
            return side.solve(shift, ROUNDING_SHARE * min(target / max(self.rounds.residual, EPSILON), 1))

    def _has_reached(self, target: float) -> bool:
        return self.rounds.residual <= max(target, EPSILON) and self.knows_error

    def _has_met_rounding(self, target: float) -> bool:
        """The recurrence goes on falling when the true residual no longer does."""
        iterate, rounds = self.iterate, self.rounds
        true = relative(np.array([norm(misfit) for misfit in iterate.misfits(GIVEN)]), self.sources.given.norms)
        before = rounds.residual if self._bounded else rounds.before_cycle
        if before <= EPSILON:
            return True
        if true <= max(target, 3 * rounds.residual):
            return False
        if before <= target:
            return True
        # Another cycle would lower the estimate of the error, unless the last one has changed next to nothing.
        change = iterate.cores[0] - errors.without_last_cycle(iterate, rounds)[0]
        return iterate.frame.norm(change) <= target * iterate.frame.norm(iterate.cores[0])
