"""What ADI's steps cost, in the back ends' nominal nanoseconds on two cores."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qlbig.linsolve.choice import BYTE_WORK, bytes_for
from qlbig.linsolve.shifted import ShiftedSolver
from qlbig.spaces.operator import SylvesterOperator
from qlbig.spaces.sources import Sources
from qlbig.spectra.zolotarev import Interval, zolotarev_count

# A step's own passes over each entry of its columns, and its calls.
ENTRY_WORK, STEP_WORK = 20.0, 8e5
# A multiplication in a product of dense blocks.
DENSE_WORK = 0.02
# An iteration's solve takes this many times one of a projection's, which are loose.
TIGHT_SOLVES = 5
# A complex shift costs a real pencil this many times as much.
COMPLEX_WORK = 2.0
# Less work than this is done faster than it is handed to a thread.
THREADED_WORK = 4e6
# Preparing a shift is of no account below this share of a step.
NEGLIGIBLE_SETUP = 0.3
# A step holds this many blocks like W, and the loop this many small matrices like a core.
WORKSPACE_BLOCKS, WORKSPACE_CORES = 12, 10
# Columns and workspace of up to this size may be left as they are.
SMALL_BYTES = 2**27
# A cycle leaves at most this share of the error in any mode that lies on the real axis.
LEFT_BY_A_CYCLE = 1e-2


@dataclass(frozen=True)
class Work:
    """For these solvers, each with a residual factor of its width."""

    solvers: list[ShiftedSolver]
    widths: list[int]

    @classmethod
    def of(cls, operator: SylvesterOperator, sources: Sources) -> Work:
        return cls(operator.solvers, [stack.shape[1] for stack in sources.stacks])

    @property
    def step(self) -> float:
        total = 0.0
        for solver, width in zip(self.solvers, self.widths, strict=True):
            solves = TIGHT_SOLVES if solver.backend.iterative else 1
            total += STEP_WORK + width * (
                solves * solver.backend.costs().column / 2 + ENTRY_WORK * solver.pencil.rows.total
            )
        return total

    @property
    def setup(self) -> float:
        """Of one shift. Two are prepared at a time."""
        return sum(solver.backend.costs().setup for solver in self.solvers) / 2

    @property
    def keeping(self) -> float:
        """What the memory of one prepared shift is worth."""
        return BYTE_WORK * sum(solver.backend.costs().kept for solver in self.solvers)

    @property
    def keeps_shifts(self) -> bool:
        """Beside the solves for many columns, preparing a shift anew can cost too little to be worth its memory."""
        return self.setup > min(self.keeping, NEGLIGIBLE_SETUP * self.step)

    @cached_property
    def suits_threads(self) -> bool:
        """Whether shifts are prepared faster side by side."""
        backends = [solver.backend for solver in self.solvers]
        return all(backend.concurrent and backend.costs().setup > THREADED_WORK for backend in backends)

    def of_steps(self, paired: np.ndarray) -> np.ndarray:
        """For shifts that are, or are not, taken with their conjugates."""
        return self.step * np.where(paired, COMPLEX_WORK, 1)

    def of_setups(self, paired: np.ndarray) -> np.ndarray:
        return (self.setup + self.keeping) * np.where(paired, COMPLEX_WORK, 1)

    def of_compression(self, steps: int) -> float:
        """Gram matrices, X's factors, and the decompositions of the small matrices."""
        sizes = [
            (solver.pencil.rows.total, steps * width) for solver, width in zip(self.solvers, self.widths, strict=True)
        ]
        return DENSE_WORK * sum(
            1.2 * rows * columns**2 + 20 * min(rows, columns) * columns**2 for rows, columns in sizes
        )

    def compression_pays(self, shifts: int, steps: int) -> bool:
        """Not where it would cost more than the solve, and the columns take little memory anyway."""
        has_surplus = steps * self.widths[0] > self.solvers[0].pencil.rows.total
        is_large = has_surplus or self.bytes(steps) > SMALL_BYTES
        return is_large or self.of_compression(steps) < self.of_run(shifts, steps, math.inf)

    def bytes(self, steps: int) -> int:
        """Of the columns after so many real steps, the workspace, and the small matrices."""
        pencils = [solver.pencil for solver in self.solvers]
        itemsize = max(pencil.dtype.itemsize for pencil in pencils)
        block = sum(width * pencil.rows.largest_share() for pencil, width in zip(pencils, self.widths, strict=True))
        core = steps**2 * self.widths[0] * self.widths[-1]
        return itemsize * ((steps + WORKSPACE_BLOCKS) * block + WORKSPACE_CORES * core)

    def solver_bytes(self, shifts: int) -> int:
        return sum(bytes_for(solver.backend.costs(), shifts) for solver in self.solvers)

    def cycle(self, ends: Interval, reduction: float, room: float) -> tuple[int, int]:
        """How many of Zolotarev's shifts gain this much most cheaply, and in how many steps.

        Fewer take fewer factorisations and less memory, but more steps.
        """
        choices: list[tuple[int, int]] = []
        for repeats in range(1, math.ceil(math.log(min(reduction, LEFT_BY_A_CYCLE), LEFT_BY_A_CYCLE)) + 1):
            shifts = zolotarev_count(ends, ends, min(reduction ** (1 / repeats), LEFT_BY_A_CYCLE))
            choices.append((shifts, repeats * shifts))
        return min(choices, key=lambda choice: self.of_run(choice[0], choice[1], room) + self.of_compression(choice[1]))

    def of_run(self, shifts: int, steps: int, room: float) -> float:
        """With this many real shifts in turn. Unless they are kept, each step prepares its own anew."""
        if self.keeps_shifts and self.bytes(steps) + self.solver_bytes(shifts) <= room:
            return shifts * (self.setup + self.keeping) + steps * self.step
        return steps * (self.setup + self.step)


def spread_of_units(operator: SylvesterOperator) -> float:
    """How much an error that is small in the balanced X can grow beside X in the caller's units."""
    return math.prod(1.0 if scales is None else float(scales.max() / scales.min()) for scales in operator.scales)


def highest_end(operator: SylvesterOperator) -> float:
    """The guess takes a mass matrix for its diagonal, which is about twice its least eigenvalue."""
    pairs = zip(operator.distinct, operator.spectra, strict=True)
    return max(spectrum.highest * (1 if pencil.mass is None else 2) for pencil, spectrum in pairs)


def expected_run(operator: SylvesterOperator, sources: Sources, room: float) -> tuple[Work, int, int]:
    """The work, the number of shifts and the number of steps, for real spectra as far as they are guessed."""
    work = Work.of(operator, sources)
    ends = max(spectrum.lowest for spectrum in operator.spectra), highest_end(operator)
    return work, *work.cycle(ends, operator.options.rtol / 2, room)
