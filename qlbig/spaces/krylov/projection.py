"""M and N by Galerkin projection onto block rational Krylov spaces."""

from __future__ import annotations

import errno
from dataclasses import replace
from functools import partial

import numpy as np

from qlbig.functionals.base import Ansatz
from qlbig.functionals.frame import Frame
from qlbig.functionals.oblique import ObliqueFrame
from qlbig.linsolve.base import Breakdown, SingularShift
from qlbig.lowrank import LowRank
from qlbig.matrices.small import combination
from qlbig.matrices.sylvester import SmallSylvester
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.memory import ALLOCATOR_SLACK, RESERVE, Budget, return_freed_memory
from qlbig.runtime.rows import norm, product
from qlbig.spaces.base import AT_ROUNDING_FLOOR, SUSPICIOUS, Rotations, Space, Stop
from qlbig.spaces.certificate import Certifier, certificate_bytes
from qlbig.spaces.images import Images, both, residual_image
from qlbig.spaces.krylov.convergence import Convergence
from qlbig.spaces.krylov.directions import data_directions, residual_directions
from qlbig.spaces.krylov.expansion import Expansion, Subspace, expand, plan_expansions
from qlbig.spaces.krylov.galerkin import Galerkin, projected_operator, solve_projected
from qlbig.spaces.krylov.restart import restart
from qlbig.spaces.krylov.side import Side
from qlbig.spaces.operator import SylvesterOperator
from qlbig.spaces.sources import Sources
from qlbig.status import Status

# An error is taken to fall with the residual from an earlier iterate on, times this for safety.
EXTRAPOLATION_SAFETY = 30.0
# Inexact solves and restarts give the residual more directions than the data has; this many times as many are followed.
DIRECTIONS_PER_COLUMN = 2
# This many steps in a row without a new solution mean that the poles have nothing more to give.
BARREN_STEPS = 4
# Above this size the projected equation dominates a step, so the basis grows by a factor before it is solved again.
LARGE_PROJECTION, LARGE_GROWTH = 300, 1.15
# The bases' own triangles certify an X formed from them while forming it adds less than this share to the residual.
ROUNDING_SHARE = 0.01


class Projection(Space):
    """The bases for one pair of pencils, and the solutions in them for the sources that were posed last.

    Attributes:
        max_dimension: The size at which to give up.
        max_rounding: Give up as soon as rounding is seen to keep the relative residual above this.
        rounding: The residual that rounding was seen to leave, if that has happened; otherwise 0.
    """

    def __init__(self, operator: SylvesterOperator, sources: Sources, budget: Budget) -> None:
        self.operator = operator
        self.method, self.pencils, self.eigenvalue_scale = operator.method, operator.pencils, operator.eigenvalue_scale
        self.is_scaled = sources.given is not sources
        self.max_dimension = self.max_rounding = np.inf
        self.rounding = self._noise = 0.0
        plan_poles = partial(operator.plan_poles, columns=max(sources.rank, 1), room=budget.room)
        self.subspaces = [
            Subspace(
                Side(solver.pencil, index),
                solver,
                operator.poles[index],
                partial(plan_poles, index),
                operator.probes[index],
            )
            for index, solver in enumerate(operator.solvers)
        ]
        self.sides = [subspace.side for subspace in self.subspaces]
        self.sources = sources
        for side, stack in zip(self.sides, sources.stacks, strict=True):
            side.set_data(stack)
        self._certifier = Certifier(operator, sources)
        self._reused, self._barren = False, 0
        self._begin(budget)
        self.resume([])

    def serves(self, sources: Sources) -> bool:
        """Whether the bases were built for the ranges of these sources."""
        layout = [side.rows for side in self.sides]
        return sources.has_stacks_of(self.sources, layout) or sources.lies_within(self.sources, layout)

    def pose(self, sources: Sources, budget: Budget) -> None:
        """Keep the bases for other sources."""
        if not sources.has_stacks_of(self.sources, [side.rows for side in self.sides]):
            self._certifier.forget()
            for side, stack in zip(self.sides, sources.stacks, strict=True):
                side.set_data(stack)
        self.sources = self._certifier.sources = sources
        self._reused = True
        self._begin(budget)
        self._frame.forget()
        self._replay([solution.operator for solution in (*self.convergence.iterates, self.latest)])

    def resume(self, iterates: list[tuple[int, int]]) -> None:
        """Start from the bases as they are, with the solutions in these leading parts of them as earlier iterates."""
        self._frame = self._new_frame()
        self._certifier.forget()
        self._replay([projected_operator(self.sides, sizes) for sizes in (*iterates, self.sizes)])

    @property
    def sizes(self) -> tuple[int, int]:
        return self.sides[0].basis.size, self.sides[-1].basis.size

    @property
    def dimension(self) -> int:
        return max(self.sizes)

    @property
    def linear_solver(self) -> str:
        return " and ".join(dict.fromkeys(subspace.solver.backend.name for subspace in self.subspaces))

    @property
    def bytes(self) -> int:
        """The memory held between steps."""
        return sum(subspace.bytes() for subspace in self.subspaces)

    @property
    def spare(self) -> float:
        return self._room - self.bytes

    def advance(self, target: float) -> Stop | None:
        if stop := self._stalled():
            return stop
        before = self.latest
        try:
            stop = self._expand(min(target, self.latest.residual / 2) if self.is_scaled else target)
        except Breakdown as error:
            if self.sides[0].rows.split:
                return Stop(Status.STAGNATED, error.args[0])
            return Stop(Status.STAGNATED, f"{error.args[0]}, and a factorisation does not fit into {self.limit}")
        except SingularShift as error:
            return Stop(Status.STAGNATED, str(error))
        except (MemoryError, OSError) as error:
            if isinstance(error, OSError) and error.errno != errno.ENOMEM:
                raise
            if self.sides[0].rows.split:  # the other ranks are still inside the step
                raise
            return Stop(Status.MEMORY_LIMIT, "the system refused more memory")
        if self.sizes != self.latest.sizes:
            self._solve()
        self._barren = self._barren + 1 if self.latest is before else 0
        return stop

    def ansatz(self, perturbed: bool = False) -> Ansatz:
        best = self.convergence.best
        if self._frame.left.shape[1] != self.sizes[0] or not self._frame.mirrored:
            self._frame.grow(*self._bases())

        def member(solution: Galerkin) -> Ansatz:
            return self.sources.ansatz(self._frame, solution.padded(self.sizes), best.residual)

        if not perturbed:
            return member(best)
        earlier = [iterate for iterate in self.convergence.iterates if iterate.residual >= 2 * best.residual > 0]
        perturbations = tuple(
            (min(1.0, EXTRAPOLATION_SAFETY * best.residual / it.residual), member(it)) for it in earlier
        )
        nuclear = np.sqrt(2 * self.sources.rank)  # the residual has about twice the data's rank
        return replace(member(best), perturbations=perturbations, doubts=self._doubts(best), nuclear=nuclear)

    def estimate(self, sigma: np.ndarray, core: np.ndarray | None = None) -> float:
        if core is None and not self.is_scaled:
            return norm(combination(self.convergence.best.misfits, sigma))
        core = combination(self.convergence.best.padded(self.sizes), sigma) if core is None else core
        return norm(residual_image(*both([side.sketches[-1] for side in self.sides]), core, self.sources.core(sigma)))

    def certify(self, X: LowRank, core: np.ndarray, sigma: np.ndarray, rotations: Rotations = None) -> float:
        if self.is_scaled:
            return self._certifier.of_factors(X, sigma)
        if self._reused and EPSILON * self.operator.norm * norm(core) <= ROUNDING_SHARE * self.estimate(sigma, core):
            return self._certifier.of_bases(self.ansatz().frame.expand(core), sigma)
        guides = [
            Images(product(back, side.matrix, turn), product(back, side.mass, turn), back @ side.data)
            for side, turn in zip(both([side.projected for side in self.sides]), rotations or (), strict=False)
            for back in [turn.conj().T]
        ]
        return self._certifier.of_factors(X, sigma, guides)

    def has_room_for(self, vectors: int) -> bool:
        if not vectors:
            return True
        copies = 2 * self.dimension * self.is_scaled  # M and N in the caller's units, and f's orthonormal frame
        needed = (vectors + copies) * max(side.basis.column_bytes for side in self.sides)
        needed += max(certificate_bytes(side.pencil, min(vectors, side.basis.size)) for side in self.sides)
        # A hierarchy is quickly built again, and a large one would set the run's peak beside X's factors.
        rebuilt = all(subspace.solver.backend.iterative for subspace in self.subspaces) and not self._reused
        if self.bytes + needed + ALLOCATOR_SLACK > self._room or (rebuilt and needed > 4 * ALLOCATOR_SLACK):
            self._release_solvers()
        return self.bytes + needed <= self._room

    def suspect(self, stalled: bool) -> complex | None:
        if not min(self.latest.sizes):
            return None
        if not self.operator.centre and self.operator.inverse_norm(self._room) * self.operator.norm * SUSPICIOUS > 1:
            return 0.0
        return self.latest.operator.nearest_eigenvalues()[0] if stalled and not self.rounding else None

    def hand_over(self, core: np.ndarray) -> LowRank:
        if self.is_scaled:
            return super().hand_over(core)
        left = self.sides[0].basis.lend()
        if len(self.sides) == 2:
            right = self.sides[1].basis.lend()
        else:
            right = left if self.sides[0].pencil.real else self.ansatz().frame.right
        return LowRank(left, right, core, layout=self._frame.layout)

    def _release_solvers(self) -> None:
        for subspace in self.subspaces:
            subspace.solver.release()
        return_freed_memory()

    def _begin(self, budget: Budget) -> None:
        self.limit, self.linear_seconds = str(budget), 0.0
        self._room = budget.room - RESERVE
        self._barren = 0
        self._restart_residuals: list[float] = []

    def _replay(self, operators: list[SmallSylvester]) -> None:
        distinct = list({id(operator): operator for operator in operators}.values())
        solutions = [solve_projected(self.sides, self.sources, small, self.operator.norm) for small in distinct]
        self.convergence, self.latest = Convergence(solutions[0]), solutions[-1]
        for solution in solutions:
            self.convergence.note(solution)

    def _solve(self) -> None:
        try:
            small = projected_operator(self.sides, self.sizes)
        except np.linalg.LinAlgError:  # an indefinite mass can project to a singular one for a step
            return
        self._certifier.forget()
        self.latest = solve_projected(self.sides, self.sources, small, self.operator.norm)
        self.convergence.note(self.latest)

    def _rounding_level(self) -> float:
        """The residual of rounding errors in M and N, at two steps in a row: one projection may be unstable."""
        latest, norms = self.latest, self.sources.given.norms
        if not min(latest.sizes) or (not self.is_scaled and latest.floor < self.max_rounding):
            return 0.0
        sketches = both([side.sketches[-1].leading(size) for side, size in zip(self.sides, latest.sizes, strict=False)])
        noise = np.random.default_rng(0).standard_normal(latest.sizes)
        gain = norm(residual_image(*sketches, noise, 0 * self.sources.cores[0])) / norm(noise)
        sizes = [norm(core) / size for core, size in zip(latest.cores, norms, strict=True) if size]
        before, self._noise = self._noise, EPSILON * gain * max(sizes, default=0)
        return min(before, self._noise)

    def _stalled(self) -> Stop | None:
        self.rounding = level if (level := self._rounding_level()) > self.max_rounding else 0.0
        if (
            self.rounding
            or self.convergence.at_rounding_floor(self.latest)
            or self.sizes == self._frame.shape
            or not self.sources.norms.any()
        ):
            return AT_ROUNDING_FLOOR
        if self._barren >= BARREN_STEPS:
            return Stop(Status.STAGNATED, "the shifted solves yield no new directions")
        if self.convergence.on_plateau(self.latest) or self.dimension > self.max_dimension:
            return Stop(
                Status.STAGNATED,
                f"{self.dimension} basis vectors have not brought it down, so X seems not to have low rank",
            )
        return None

    def _expand(self, target: float) -> Stop | None:
        expansions = self._plan(target)
        if not self._fits(expansions):
            expansions = self._make_room(expansions, target)
            if not expansions:
                return Stop(Status.MEMORY_LIMIT, f"another step would exceed {self.limit}")
        goal = LARGE_GROWTH * self.dimension if self.dimension > LARGE_PROJECTION else 0
        while expansions:
            added, seconds = expand(expansions, target, self._room - self._bytes_during(expansions))
            self.linear_seconds += seconds
            expansions = [expansion.continued() for expansion in expansions] if added and self.dimension < goal else []
            expansions = expansions if self._fits(expansions) else []
        return None

    def _plan(self, target: float) -> list[Expansion]:
        if min(self.sizes) and self.latest.sizes == self.sizes and not self._barren:
            most = DIRECTIONS_PER_COLUMN * self.sources.rank
            found = residual_directions(self.sides, self.sources, self.latest, most)
        else:
            found = data_directions(self.sides, self.sources)
        return plan_expansions(self.subspaces, found, target, self.convergence.steps_left(target), self._room)

    def _bytes_during(self, expansions: list[Expansion]) -> int:
        return self.bytes + sum(expansion.bytes - expansion.subspace.bytes() for expansion in expansions)

    def _fits(self, expansions: list[Expansion]) -> bool:
        return self._bytes_during(expansions) <= self._room

    def _make_room(self, expansions: list[Expansion], target: float) -> list[Expansion]:
        """Give up idle factorisations, then part of the bases, then part of the step; nothing if all that fails."""
        for expansion in expansions:
            expansion.subspace.drop_idle_poles(expansion.shifts)
        best = self.convergence.best
        earlier = self._restart_residuals
        if not self._fits(expansions) and min(best.sizes) and (len(earlier) < 3 or best.residual < earlier[-3] / 2):
            earlier.append(best.residual)
            column_bytes = sum(side.basis.column_bytes * side.basis.size for side in self.sides)
            step_bytes = self._bytes_during(expansions) - self.bytes
            share = 1 - (self._bytes_during(expansions) - self._room + step_bytes / 4) / column_bytes
            if share > 0.3:
                restart(
                    self.sides, self.sources, best, [int(share * side.basis.size) for side in self.sides], target / 10
                )
                self.resume([])
                return_freed_memory()
                expansions = self._plan(target)
        while expansions and not self._fits(expansions):
            narrower = [expansion.narrowed() for expansion in expansions]
            expansions = [] if self._bytes_during(narrower) == self._bytes_during(expansions) else narrower
        return expansions

    def _doubts(self, best: Galerkin) -> np.ndarray:
        """E = L⁻¹(R). The projected operator shows what nonnormality adds."""
        sizes = np.array([norm(misfit) for misfit in best.misfits]) + self.sources.defects
        sizes += [EPSILON * self.operator.norm * norm(core) for core in best.cores]
        if not sizes.any() or not min(best.sizes):
            return np.where(sizes > 0, np.inf, 0)
        self.operator.centre = self.operator.centre or best.operator.centre()
        self.operator.lowest = [float(np.abs(side.values).min()) for side in best.operator.reductions]
        growth = max(self.operator.inverse_norm(self._room), best.operator.inverse_norm())
        return np.where(sizes > 0, growth, 0) * sizes

    def _bases(self) -> tuple[np.ndarray, np.ndarray | None]:
        return self.sides[0].basis.vectors, self.sides[1].basis.vectors if len(self.sides) == 2 else None

    def _new_frame(self) -> Frame:
        if self.is_scaled:
            return ObliqueFrame(*self._bases(), self.operator.layout, self.operator.scales, unitary=True)
        return Frame(*self._bases(), self.operator.layout)
