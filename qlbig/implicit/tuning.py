"""Choosing ADI's steps for an accuracy: from estimates of the spectra, and then checked on the pencils themselves."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from qlbig.implicit.adi import Adi
from qlbig.linsolve.base import SingularShift
from qlbig.linsolve.choice import bytes_for
from qlbig.runtime import threads
from qlbig.runtime.arrays import EPSILON
from qlbig.spectra.ritz import Ritz, Separation, by_magnitudes, ritz_values, ritz_values_in, separate
from qlbig.spectra.shifts import Steps, schedules, spread_out
from qlbig.status import Status

# Steps that shrink the error this much less than planned have missed some eigenvalues, which are then looked for.
MISSED = 30.0
# How often that is done, and with how many powers of the error's factor. Two powers are enough to measure it.
SEARCHES, SEARCH_POWERS, POWERS = 3, 6, 2
# Steps that still miss their target grow by a factor in this range before they are measured again.
GROWTH = 1.05, 2.0
# An error that grows this much leaves no digit, even if later steps bring it down.
DIVERGED = 1 / EPSILON
# A complex solve takes about this many times the work of a real one, and twice the memory.
COMPLEX_WORK = 3
INSEPARABLE = (
    "the implicit method must separate the eigenvalues of A from those of −B, but they {}; "
    "try method='dense', or C and D of low rank"
)
NO_LINE = INSEPARABLE.format("are not on two sides of a line")


class Unreachable(Exception):
    """No steps give the accuracy; the arguments are the status and the reason."""


class Tuned(NamedTuple):
    """Steps, and the share of the error that they were measured to leave."""

    adi: Adi
    left_over: float

    @property
    def rate(self) -> float:
        """The digits that a step gains."""
        return -math.log10(self.left_over) / len(self.adi.steps) if self.left_over else math.inf


class Tuner:
    """Finds steps for one pair of pencils, and remembers what it has learnt of their spectra."""

    def __init__(self, adi: Adi) -> None:
        self.adi = adi
        self._ritz: list[Ritz] = []
        self._found: dict[tuple[float, float, int], Tuned] = {}

    def tuned(self, target: float, products: float, room: float, most: int) -> Tuned:
        """Steps that leave at most `target` of the error, unless `most` of them still leave more.

        Args:
            products: How many are expected, which decides whether more factorisations pay.
            room: The bytes for the factorisations.
            most: The most steps.
        """
        if (key := (target, products, most)) not in self._found or self.bytes(self._found[key].adi.steps) > room:
            self._found[key] = self._searched(target, products, room, most)
        return self._found[key]

    def cheapest(self, spectra: Separation, target: float, products: float, room: float, most: int) -> Steps:
        """The schedule that takes the least work within the limits."""
        left, right = self.adi.left, self.adi.right
        mirrored = self._shared and (left.pencil.real or right.conjugated)
        found = list(schedules(spectra, target, mirrored))
        short = [steps * int(repeats) for steps, repeats in found if len(steps) * repeats <= most]
        if not short:
            needed = min((len(steps) * repeats for steps, repeats in found), default=math.inf)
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

    def _searched(self, target: float, products: float, room: float, most: int) -> Tuned:
        """The Ritz values of a nonnormal pencil may lie anywhere, so a refusal that rests on them is tested."""
        left, right = self.adi.balanced.left, self.adi.balanced.right
        self._ritz = self._ritz or [ritz_values(side) for side in ([left] if self._shared else [left, right])]
        plan = partial(self.cheapest, target=target, products=products, room=room, most=most)
        try:
            found = self._lengthened(self._best_planned(plan, target), target, most)
            if not found.left_over < 1:
                raise Unreachable(Status.STAGNATED, INSEPARABLE.format("could not be kept apart by any shifts tried"))
        except Unreachable as refusal:
            certain = all(side.pencil.hermitian and side.pencil.mass is None for side in (left, right))
            if certain or refusal.args[0] is Status.MEMORY_LIMIT:
                raise
            with suppress(Unreachable):
                found = self._measured(plan(by_magnitudes(*self._ritz_of_sides)))
                if (found := self._lengthened(found, target, most)).left_over <= target:
                    return found
            raise
        return found

    def _best_planned(self, plan: Callable[[Separation], Steps], target: float) -> Tuned:
        """Where steps leave far more than was planned, what they leave shows the part of a spectrum that was missed."""
        best = self._measured(plan(self._separation()))
        for _ in range(SEARCHES):
            if best.left_over <= MISSED * target and best.left_over < 1:
                break
            views = [best.adi.balanced, best.adi.balanced.adjoint][: len(self._ritz)]
            found = [ritz_values_in(view.left, view.remainders(SEARCH_POWERS)[1][:, POWERS:]) for view in views]
            earlier, self._ritz = self._ritz, [known | new for known, new in zip(self._ritz, found, strict=True)]
            with suppress(Unreachable):
                other = self._measured(plan(self._separation()))
                if other.rate > best.rate:
                    best = other
                    continue
            self._ritz = earlier
            return self._measured(best.adi.steps)
        return best

    def _separation(self) -> Separation:
        if (spectra := separate(*self._ritz_of_sides)) is None:
            raise Unreachable(Status.STAGNATED, NO_LINE)
        return spectra

    def _lengthened(self, found: Tuned, target: float, most: int) -> Tuned:
        """With the same shifts in turn, until they are measured to meet the target, or diverge, or reach `most`."""
        planned = found.adi.steps
        more = spread_out(planned)
        while target < found.left_over < DIVERGED and (count := len(found.adi.steps)) < most:
            growth = math.log(target) / math.log(found.left_over) if found.left_over < 1 else math.inf
            count = min(math.ceil(count * np.clip(growth, *GROWTH)), most)
            found = self._measured(planned + tuple(islice(cycle(more), count - len(planned))))
        return found

    def _measured(self, steps: Steps) -> Tuned:
        """Frees the factorisations that these steps do not use."""
        adi = replace(self.adi, steps=steps)
        keys = self._keys(steps)
        if adi.left == adi.right:
            keys |= adi.left.keys([0.0])  # for the trace's shortcut
        for holder in {holder for holder, _ in keys}:
            holder.keep(shift for owner, shift in keys if owner is holder)
        try:
            growths = [view.remainders(POWERS)[0] for view in (adi.balanced, adi.balanced.adjoint)]
        except SingularShift:
            raise Unreachable(Status.STAGNATED, NO_LINE) from None
        return Tuned(adi, math.prod(growths))

    @property
    def _shared(self) -> bool:
        return self.adi.left.prepared is self.adi.right.prepared

    @property
    def _ritz_of_sides(self) -> tuple[Ritz, Ritz]:
        return self._ritz[0], self._ritz[-1].conj() if self.adi.right.conjugated else self._ritz[-1]
