"""All that the truncations of one system share, whatever their order."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from qlbig.control.balancing import Balanced, balance, stable_order
from qlbig.control.bound import ErrorBound
from qlbig.control.dynamics import Dynamics
from qlbig.control.feedthrough import feedthrough, require_proper
from qlbig.control.gramians import HANKEL_RTOL, residual_of, with_factor
from qlbig.control.separation import WRONG_SIGN, Separation, has_wrong_sign, unstable_part_of, with_advice
from qlbig.control.stability import UnstableSystemError
from qlbig.errors import InputError
from qlbig.options import Options
from qlbig.result import Result
from qlbig.runtime.rows import norm
from qlbig.runtime.types import Block


@dataclass(frozen=True, eq=False)
class Truncation:
    """A system in three parts: the stable one that vanishes at infinity, a constant, and the poles that are kept."""

    balanced: Balanced
    D: np.ndarray
    separation: Separation
    bound: ErrorBound

    def stable_states(self, order: int | None, tol: float | None) -> tuple[int, float, bool]:
        """How many to keep for this order in all, or this bound; their bound; and whether that meets the goal."""
        unstable, small = len(self.separation.part), self.balanced.dynamics
        if order is not None and order < unstable:
            raise InputError(f"order is {order}, but the system has {unstable} unstable poles, which are all kept")
        if not len(self.balanced.values):
            if unstable:
                return 0, 0.0, order in (None, unstable)
            raise InputError("no state is both reached by B and seen by C, so the system is its feedthrough alone")
        wanted = self.bound.least_order(tol or 0.0) if order is None else order - unstable
        states = stable_order(small.A[:wanted, :wanted], small.discrete)
        if not states + unstable:
            raise InputError(f"no truncation to at most {wanted} states is stable; keep more states, or lower rtol")
        return states, self.bound.at(states), states == wanted

    def gramians(self, rtol: float | None) -> tuple[Result, ...]:
        """The system's Gramians from the factors that were balanced; none unless those are as good as a new solve.

        The factors may come from other units, or from one run for both, so each is judged anew on its own.
        """
        factors, system = self.balanced.factors, self.bound
        if self.separation.part or not factors.gramians or not all(each.converged for each in factors.gramians):
            return ()
        P, Q = map(_in_own_units, factors.gramians, (factors.Z_P, factors.Z_Q), (factors.back, factors.into))
        P = replace(P, residual=residual_of(system.dynamics, system.B, P.M.left))
        Q = replace(Q, residual=residual_of(system.dynamics.T, system.C.T, Q.M.left.conj()))
        if not (_is_accurate(P, rtol) and _is_accurate(Q, rtol)):
            return ()
        return tuple(replace(each, rtol=rtol or max(each.rtol, HANKEL_RTOL, each.error**2)) for each in (P, Q))


def truncation_of(
    dynamics: Dynamics,
    B: Block,
    C: Block,
    D: np.ndarray,
    options: Mapping[str, object],
    gramians: tuple[Result, ...],
    keep_unstable: bool,
) -> Truncation:
    """`gramians` are those that are known already, so that the system is stable."""
    require_proper(dynamics, B, C, D)
    if keep_unstable and not gramians:
        separation, balanced = _without_unstable_poles(dynamics, B, C, options)
    else:
        try:
            separation, balanced = Separation.of(dynamics, B, C), balance(dynamics, B, C, options, gramians)
        except UnstableSystemError as error:
            raise with_advice(error, dynamics) from None
    constant = feedthrough(dynamics, B, C, D, balanced)
    return Truncation(balanced, constant, separation, ErrorBound(dynamics, B, C, balanced, constant - D, separation))


def _in_own_units(gramian: Result, Z: Block, scales: np.ndarray) -> Result:
    """The trace ‖Z‖² is at least the Gramian's norm, and the error may lie in the state that grows most."""
    own = with_factor(gramian, scales[:, None] * Z)
    error = gramian.error * (scales.max() * norm(Z)) ** 2
    return replace(own, error=float(error / (own.X.norm() or 1)))


def _is_accurate(gramian: Result, rtol: float | None) -> bool:
    """Unless the caller has an `rtol`, the error is held to the solver's own default, as it is in a stiff model."""
    largest_residual = rtol or max(gramian.rtol, HANKEL_RTOL)
    largest_error = (rtol or max(gramian.rtol, Options.rtol)) ** 0.5
    return gramian.residual <= largest_residual and gramian.error <= largest_error


def _without_unstable_poles(
    dynamics: Dynamics, B: Block, C: Block, options: Mapping[str, object]
) -> tuple[Separation, Balanced]:
    """The Gramians' own check of stability shows a pole that the search has missed."""
    if has_wrong_sign(dynamics):
        raise UnstableSystemError(f"all poles seem to be unstable, which leaves nothing to reduce: {WRONG_SIGN}")
    hints: list[complex] = []
    part = unstable_part_of(dynamics)
    while True:
        separation = Separation.of(dynamics, B, C, part)
        own = dict(options)
        if part and (checkpoint := Options.from_keywords(own).checkpoint):  # these Gramians are another system's
            own["checkpoint"] = f"{os.fspath(checkpoint)}.without{len(part)}"
        try:
            return separation, balance(separation.stable, separation.B, separation.C, own)
        except UnstableSystemError as error:
            if error.pole is None or np.isinf(error.pole):
                raise
            hints.append(error.pole)
            known, part = len(part), unstable_part_of(dynamics, hints)
            if len(part) <= known:
                raise error.advising(
                    "This one cannot be told from its stable neighbours, so it cannot be kept"
                ) from None
