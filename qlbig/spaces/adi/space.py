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
from qlbig.spaces.adi.shifts import Rounds, covering_cycle
from qlbig.spaces.adi.work import LEFT_BY_A_CYCLE, Work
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

    def __init__(self, operator: SylvesterOperator, sources: Sources, budget: Budget, careful: bool = False) -> None:
        self.operator, self.sources = operator, sources
        self.pencils, self.eigenvalue_scale = operator.pencils, operator.eigenvalue_scale
        self.limit, self._room = str(budget), budget.room - RESERVE
        started, rtol = time.perf_counter(), operator.options.rtol
        self._inverse_norm = operator.inverse_norm(self._room, keeping=operator.cycle)
        self.linear_seconds = time.perf_counter() - started
        self.careful = careful or EPSILON * operator.norm * self._inverse_norm > ROUNDING_SHARE * math.sqrt(rtol)
        self._bounded = not self.careful and all(map(seems_definite, operator.distinct))
        self._work = Work.of(operator, sources)
        reduction = rtol / 2 if self._bounded else LEFT_BY_A_CYCLE
        operator.cycle = operator.cycle or covering_cycle(operator, self._work, self._room, reduction)
        self.iterate = Iterate(operator, sources, self.careful)
        sides = self.sides = self.iterate.sides
        self.rounds = Rounds(operator.cycle, self._work, self.iterate.real, lambda: [side.modes() for side in sides])
        self._certifier = Certifier(operator, sources)
        self.at_floor, self._is_checked = not sources.norms.any(), False

    @property
    def dimension(self) -> int:
        return max(side.basis.size for side in self.sides)

    @property
    def linear_solver(self) -> str:
        return self.operator.linear_solver

    @property
    def bytes(self) -> int:
        return self._work.bytes(len(self.iterate.weights)) + self.operator.bytes

    @property
    def spare(self) -> float:
        return self._room - self.bytes

    @property
    def worth_compressing(self) -> bool:
        """Not where it would cost more than the solve, and the columns take little memory anyway."""
        blocks = len(self.iterate.weights)
        is_large = self.dimension * self.sides[0].basis.column_bytes > ALLOCATOR_SLACK
        solve = self._work.of_run(len(set(self.rounds.taken)), blocks, self._room)
        return is_large or self._work.of_compression(blocks) < solve

    def advance(self, target: float) -> Stop | None:
        if stop := self._stalled():
            return stop
        started = time.perf_counter()
        try:
            for _ in range(SHIFTS_PER_STEP):
                self.rounds.plan(target)
                if not self._has_room_for_shift():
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
        ansatz = iterate.ansatz(iterate.cores, rounds.residual if self._bounded else rounds.covered_residual)
        if not self.sources.norms.any():
            return ansatz
        if not perturbed or not self._knows_error():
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

    def certify(self, X: LowRank, core: np.ndarray, sigma: np.ndarray, rotations: Rotations = None) -> float:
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

    def _stalled(self) -> Stop | None:
        if self.at_floor:
            return AT_ROUNDING_FLOOR
        if not self.rounds.cycle or self.rounds.residual > 1 / EPSILON**2:
            return Stop(Status.STAGNATED, "ADI needs the eigenvalues of A and B in one half-plane, left or right")
        if self.rounds.stalled:
            return Stop(Status.STAGNATED, "ADI's steps do not bring it down")
        if len(self.iterate.weights) > MOST_BLOCKS:
            return Stop(Status.STAGNATED, f"X needs more than {self.dimension} columns: its modes are hardly damped")
        return None

    def _has_room_for_shift(self) -> bool:
        """Frees the factorisations that no longer pay. If memory is short, the solvers free others by themselves."""
        rounds, needed = self.rounds, self._work.bytes(len(self.iterate.weights) + 2)
        for side in self.sides:
            side.solver.keep(self.iterate.shifts_of(side, [*rounds.worth_keeping, *rounds.coming[: threads.count()]]))
        if needed + self._solver_bytes() > self._room:
            for side in self.sides:
                side.solver.keep(self.iterate.shifts_of(side, rounds.coming[:1]))
            return_freed_memory()
        return needed + self._solver_bytes() <= self._room

    def _solver_bytes(self) -> int:
        """Once the next shift is prepared."""
        return sum(side.solver.bytes(self.iterate.shifts_of(side, self.rounds.coming[:1])) for side in self.sides)

    def _solved(self, side: Factor, target: float) -> Solved:
        """For the next shift. If that is new, each thread prepares one of those that are coming."""
        solver, ahead = side.solver, self.iterate.shifts_of(side, self.rounds.coming[: threads.count()])
        spare = self._room - self._work.bytes(len(self.iterate.weights) + 2) - self._solver_bytes()
        room = solver.bytes(ahead[:1]) + spare
        solver.allow(room)
        if solver.bytes() < solver.bytes(ahead[:1]) and solver.bytes(ahead) <= room and solver.backend.concurrent:
            solver.prepare(ahead)
        with np.errstate(all="ignore"):
            return side.solve(ahead[0], ROUNDING_SHARE * min(target / max(self.rounds.residual, EPSILON), 1))

    def _knows_error(self) -> bool:
        return bool(self.rounds.taken) and (self._bounded or self.rounds.covered)

    def _has_reached(self, target: float) -> bool:
        return self.rounds.residual <= max(target, EPSILON) and self._knows_error()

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
