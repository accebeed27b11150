"""f for which σ is a root of a polynomial (§3 of the paper)."""

import cmath
import dataclasses
import math
from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from qlbig.errors import NoSolutionError
from qlbig.functionals.base import Ansatz, Root, ScalarEquation
from qlbig.functionals.formula import plain
from qlbig.functionals.search import SHOWN, coincide
from qlbig.functionals.term import Term
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.types import Sigma
from qlbig.status import Status

METHOD = "closed form"
# Newton's method doubles the digits of a simple root at each step, so a few are enough.
POLISHING_STEPS = 8
# A polished root whose gap is this many times its rounding error is none.
SPURIOUS = 1e3


class ClosedForm(ScalarEquation):
    """f(M + σ N) − σ = 0, multiplied out to a polynomial."""

    only_real = False
    """Whether the polynomial stands for f at real σ alone."""

    false_zeros = False
    """Whether a zero may fail to be a root. If not, one that polishes badly is kept, with its large error."""

    _polynomial: np.ndarray = np.ones(1)

    @abstractmethod
    def coefficients(self, ansatz: Ansatz) -> tuple[np.ndarray, np.ndarray]:
        """The polynomial from its constant term up, and the rounding error of each coefficient."""

    @abstractmethod
    def rounding(self, ansatz: Ansatz, sigma: complex) -> float:
        """The rounding error of f(M + σ N)."""

    def slope(self, ansatz: Ansatz, coefficients: np.ndarray, sigma: complex) -> Any:
        """The derivative of f by σ, here for a polynomial that is f − σ itself."""
        return 1 + polynomial.polyval(sigma, polynomial.polyder(coefficients))

    def is_real(self, ansatz: Ansatz) -> bool:
        """Whether the data are real."""
        return not any(map(np.iscomplexobj, (ansatz.M, ansatz.N[0], ansatz.frame.left)))

    def track(self, ansatz: Ansatz, previous: Sigma | None) -> complex | None:
        with np.errstate(all="ignore"):
            candidates = _zeros(_trimmed(*self.coefficients(ansatz)))
            if self.only_real or self.is_real(ansatz):
                candidates = [sigma.real for sigma in candidates if not sigma.imag]
            target = self._target(ansatz)
        return min(candidates, key=lambda sigma: abs(sigma - target), default=None)

    def cheap_term(self, ansatz: Ansatz) -> Term:
        return self.term(ansatz, 0)

    def roots(self, ansatz: Ansatz, every: bool) -> list[Root]:
        with np.errstate(all="ignore"):
            coefficients, rounding = self.coefficients(ansatz)
            target = self._target(ansatz)
            if not np.isfinite(coefficients).all():
                return [_unsolved(0.0, Status.DIVERGED, "the polynomial for σ overflows; scale C and D down")]
            self._polynomial = coefficients = _trimmed(coefficients, rounding)
            if len(coefficients) == 1 and rounding[1] > SHOWN:
                return self.undecided(ansatz, every, "rounding hides how f depends on σ")
            if len(coefficients) == 1 and abs(coefficients[0]) <= rounding[0] + self._doubt(ansatz, 0.0):
                message = "the solution is not unique: X + t N solves the equation for every t"
                return [dataclasses.replace(_unsolved(target, Status.NON_UNIQUE, message), slope=1.0, error=0.0)]
            found = self._checked(ansatz, coefficients)
        found.sort(key=lambda root: (abs(root.sigma - target), -root.sigma.imag))
        real = [root for root in found if isinstance(root.sigma, float)]
        if self.options.bracket is not None:
            return self._in_bracket(real, every)
        if self.only_real:
            found = real
        if every:
            return found
        wants_real = self.is_real(ansatz) and not np.imag(self.options.sigma0 or 0)
        if not (real if wants_real else found) and not self.shows_no_root(ansatz, coefficients, rounding):
            return self.undecided(ansatz, every, "rounding hides whether the polynomial for σ has a root")
        if not found:
            kind = "real root, and f is real" if self.only_real else "root at which f is defined"
            raise NoSolutionError(f"the equation has no solution: the polynomial for σ has no {kind}")
        if not wants_real:
            return found
        if not real:
            raise NoSolutionError(
                f"the equation has no real solution: σ = {_listed(found)}; solve_all returns these complex ones"
            )
        return [real[0], *(root for root in found if root is not real[0])]

    def sigma_shift(self, root: Root, difference: Any) -> Any:
        """As for any f, but finite at a multiple root too, where σ moves by a root of the difference."""
        if not difference:
            return 0.0
        linear, shifts = super().sigma_shift(root, difference), [math.inf]
        for order in range(2, len(self._polynomial)):
            taylor = abs(polynomial.polyval(root.sigma, polynomial.polyder(self._polynomial, order)))
            taylor /= math.factorial(order) * self.denominator(root.sigma)
            # A polynomial of degree d has a zero within (C(d, k) |p| / |p⁽ᵏ⁾ / k!|)^(1/k), for each k.
            if taylor:
                shifts.append((math.comb(len(self._polynomial) - 1, order) * difference / taylor) ** (1 / order))
        # Where the two are alike f bends towards the diagonal, and its slope understates the shift by up to the degree.
        curved = min(shifts)
        return min(curved, linear * (1 + (len(self._polynomial) - 1) * linear / curved)) if linear < curved else curved

    def shows_no_root(self, ansatz: Ansatz, coefficients: np.ndarray, rounding: np.ndarray) -> bool:
        """Whether finding no real root proves that there is none: no coefficient or real zero was lost on the way."""
        zeros = _zeros(coefficients)
        whole = len(coefficients) == len(rounding) or rounding[1] <= SHOWN
        return whole and len(zeros) == len(coefficients) - 1 and all(z.imag or self.is_pole(z, zeros) for z in zeros)

    def is_pole(self, zero: complex, zeros: list[complex]) -> bool:
        """Whether this one of the polynomial's zeros is its denominator's."""
        return False

    def undecided(self, ansatz: Ansatz, every: bool, cause: str) -> list[Root]:
        """What `roots` returns where the polynomial shows neither a root nor that there is none."""
        return [_unsolved(0.0, Status.NO_ROOT_FOUND, f"{cause}, so the equation may or may not have a solution")]

    def denominator(self, sigma: complex) -> float:
        """The magnitude of what f − σ was multiplied by to give the polynomial."""
        return 1.0

    def _doubt(self, ansatz: Ansatz, sigma: complex) -> float:
        """What the errors of M and N leave in f(M + σ N)."""
        core = ansatz.core(sigma)
        changes = (
            share * self.difference(ansatz.frame, core, each.core(sigma)) for share, each in ansatz.perturbations
        )
        return float(max(changes, default=0.0))

    def _target(self, ansatz: Ansatz) -> complex:
        if self.options.sigma0 is not None:
            return self.options.sigma0
        start = self.value(ansatz.frame, ansatz.M)
        return start if cmath.isfinite(start) else 0.0

    def _checked(self, ansatz: Ansatz, coefficients: np.ndarray) -> list[Root]:
        """The polynomial's distinct zeros that f itself confirms."""
        zeros = _zeros(coefficients)
        found: list[Root] = []
        for index, zero in enumerate(zeros):
            if self.only_real:
                zero = complex(zero.real)  # a complex pair may be a double root that rounding has split
            others = zeros[:index] + zeros[index + 1 :]
            root = self._polished(ansatz, coefficients, zero, others)
            if root is not None and root.sigma.imag and self._may_be_real(ansatz, root):
                root = self._polished(ansatz, coefficients, complex(root.sigma.real), others) or root
            if root is not None and not any(coincide(root, other) for other in found):
                found.append(root)
        return found

    def _may_be_real(self, ansatz: Ansatz, root: Root) -> bool:
        """A complex pair may be a double root that the errors of M and N have split."""
        shift = self.sigma_shift(root, self._doubt(ansatz, root.sigma)) if self.is_real(ansatz) else 0.0
        return abs(root.sigma.imag) <= root.error + shift

    def _polished(self, ansatz: Ansatz, coefficients: np.ndarray, zero: complex, others: list[complex]) -> Root | None:
        """Newton's method on f itself, which is free of the cancellation in the polynomial's coefficients."""
        sigma: complex = zero if zero.imag else zero.real
        reach = min((abs(other - zero) for other in others), default=math.inf) / 2
        gap = self.value(ansatz.frame, ansatz.core(sigma)) - sigma
        evaluations = 1
        while cmath.isfinite(gap) and gap and evaluations <= POLISHING_STEPS:
            trial = sigma + np.divide(gap, 1 - self.slope(ansatz, coefficients, sigma))
            if not abs(trial - zero) < reach:
                break
            trial_gap = self.value(ansatz.frame, ansatz.core(trial)) - trial
            evaluations += 1
            if not abs(trial_gap) < abs(gap):
                break
            sigma, gap = trial, trial_gap
        if not cmath.isfinite(gap):
            return None
        rounding = self.rounding(ansatz, sigma) + EPSILON * abs(sigma)
        if self.false_zeros and abs(gap) > SPURIOUS * rounding and not abs(gap) <= self._doubt(ansatz, sigma):
            return None
        slope = self.slope(ansatz, coefficients, sigma)
        root = Root(sigma=plain(sigma), slope=plain(slope), method=METHOD, evaluations=evaluations)
        return dataclasses.replace(root, error=float(self.sigma_shift(root, abs(gap) + rounding)))

    def _in_bracket(self, real: list[Root], every: bool) -> list[Root]:
        low, high = self.options.bracket or (-math.inf, math.inf)
        inside = [root for root in real if low - root.error <= root.sigma <= high + root.error]
        if inside or every:
            return inside
        elsewhere = f"the real roots are {_listed(real)}" if real else "it has no real root at all"
        message = f"σ = f(M + σ N) has no root in [{low:.6g}, {high:.6g}]; {elsewhere}"
        return [_unsolved(min(max(0.0, low), high), Status.NO_ROOT_FOUND, message)]


def _unsolved(sigma: complex, status: Status, message: str) -> Root:
    return Root(sigma=sigma, slope=math.nan, method=METHOD, error=math.inf, status=status, message=message)


def _trimmed(coefficients: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """Without the leading coefficients that are only rounding, each of which would add a huge false root."""
    significant = np.flatnonzero(~(np.abs(coefficients) <= rounding))
    return coefficients[: max(significant, default=0) + 1]


def _zeros(coefficients: np.ndarray) -> list[complex]:
    try:
        return [complex(zero) for zero in np.roots(coefficients[::-1])]
    except np.linalg.LinAlgError:  # the coefficients overflow
        return []


def _listed(roots: list[Root]) -> str:
    return ", ".join(f"{root.sigma:.6g}" for root in roots)
