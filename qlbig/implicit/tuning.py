"""Choosing ADI's steps for an accuracy: from estimates of the spectra, and then checked on the pencils themselves."""

from __future__ import annotations

import math
from dataclasses import replace

from qlbig.implicit.adi import Adi
from qlbig.linsolve.base import SingularShift
from qlbig.linsolve.choice import bytes_for
from qlbig.runtime import threads
from qlbig.spectra.ritz import Ritz, Separation, ritz_values, ritz_values_in, separate
from qlbig.spectra.shifts import Steps, schedules
from qlbig.status import Status

# Steps that shrink the error this much less than planned have missed some eigenvalues, which are then looked for.
MISSED = 30.0
# How often that is done, and with how many powers of the error's factor. Two powers are enough to measure it.
SEARCHES, SEARCH_POWERS, POWERS = 4, 6, 2
# A complex solve takes about this many times the work of a real one, and twice the memory.
COMPLEX_WORK = 3
INSEPARABLE = (
    "the implicit method must separate the eigenvalues of A from those of −B, but they {}; "
    "try method='dense', or C and D of low rank"
)


class Unreachable(Exception):
    """No steps give the accuracy; the arguments are the status and the reason."""


class Tuner:
    """Finds steps for one pair of pencils, and remembers what it has learnt of their spectra."""

    def __init__(self, adi: Adi) -> None:
        self.adi = adi
        self._ritz: list[Ritz] = []
        self._found: dict[tuple[float, float, int], tuple[Adi, float]] = {}

    def tuned(self, target: float, products: float, room: float, most: int) -> tuple[Adi, float]:
        """Steps that leave about `target` of the error, and what they do leave.

        Args:
            products: How many are expected, which decides whether more factorisations pay.
            room: The bytes for the factorisations.
            most: The most steps.
        """
        if (key := (target, products, most)) not in self._found or self.bytes(self._found[key][0].steps) > room:
            self._found[key] = self._searched(target, products, room, most)
        return self._found[key]

    def cheapest(self, spectra: Separation, target: float, products: float, room: float, most: int) -> Steps:
        """The schedule that takes the least work within the limits."""
        left, right = self.adi.left, self.adi.right
        mirrored = left.prepared is right.prepared and (left.pencil.real or right.conjugated)
        found = list(schedules(spectra, target, mirrored))
        short = [cycle * int(repeats) for cycle, repeats in found if len(cycle) * repeats <= most]
        if not short:
            needed = min((len(cycle) * repeats for cycle, repeats in found), default=math.inf)
            cause = f"lie so close that ADI would take {needed:.3g} steps, and maxiter is {most}"
            raise Unreachable(Status.MAX_ITERATIONS, INSEPARABLE.format(cause))
        if not (fitting := [steps for steps in short if self.bytes(steps) <= room]):
            raise Unreachable(Status.MEMORY_LIMIT, "the factorisations for the implicit method do not fit into memory")
        return min(fitting, key=lambda steps: self._work(steps, products))

    def bytes(self, steps: Steps) -> int:
        """The peak of the factorisations, with one more for the trace's shortcut."""
        keys = self._keys(steps)
        total = 0
        for holder in {holder for holder, _ in keys}:
            costs = holder.backend.costs()
            count = sum(1 + (holder.pencil.real and bool(shift.imag)) for owner, shift in keys if owner is holder)
            total += bytes_for(costs, count + 1) + (threads.count() - 1) * costs.passing
        return total

    def _keys(self, steps: Steps) -> set:
        return self.adi.left.keys(p for p, _ in steps) | self.adi.right.keys(q for _, q in steps)

    def _work(self, steps: Steps, products: float) -> float:
        weight = COMPLEX_WORK if self.adi.real and any(p.imag or q.imag for p, q in steps) else 1
        setups = sum(holder.backend.costs().setup for holder, _ in self._keys(steps))
        step = sum(side.backend.costs().column for side in (self.adi.left, self.adi.right))
        return weight * (setups + products * len(steps) * step)

    def _searched(self, target: float, products: float, room: float, most: int) -> tuple[Adi, float]:
        left, right = self.adi.balanced.left, self.adi.balanced.right
        shared = left.prepared is right.prepared
        self._ritz = self._ritz or [ritz_values(side) for side in ([left] if shared else [left, right])]
        left_over = math.inf
        for _ in range(SEARCHES):
            spectra = separate(self._ritz[0], self._ritz[-1].conj() if right.conjugated else self._ritz[-1])
            if spectra is None:
                raise Unreachable(Status.STAGNATED, INSEPARABLE.format("are not on two sides of a line"))
            adi = replace(self.adi, steps=self.cheapest(spectra, target, products, room, most))
            keys = self._keys(adi.steps) | left.keys([0.0] * (left == right))  # 0 serves the trace's shortcut
            for holder in {holder for holder, _ in keys}:
                holder.keep(shift for owner, shift in keys if owner is holder)
            views = [adi.balanced, adi.balanced.adjoint]
            try:
                left_over = math.prod(view.remainders(POWERS)[0] for view in views)
            except SingularShift:
                raise Unreachable(Status.STAGNATED, INSEPARABLE.format("are not on two sides of a line")) from None
            if left_over <= MISSED * target and left_over < 1:
                return adi, left_over
            views = views[: len(self._ritz)]
            found = [ritz_values_in(view.left, view.remainders(SEARCH_POWERS)[1][:, POWERS:]) for view in views]
            if not any(len(ritz.values) for ritz in found):
                break
            self._ritz = [known | new for known, new in zip(self._ritz, found, strict=True)]
        if not left_over < 1:
            raise Unreachable(Status.STAGNATED, INSEPARABLE.format("could not be kept apart by any shifts tried"))
        return adi, left_over
