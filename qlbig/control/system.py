"""A linear time-invariant system, its balanced truncation, and its optimal gains."""

from __future__ import annotations

import importlib
import math
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from qlbig.api import announced
from qlbig.control.arguments import check_goal, direct_term, ports, sampling_time, square
from qlbig.control.dynamics import Dynamics
from qlbig.control.frequencies import response_at
from qlbig.control.gramians import shortfalls_of
from qlbig.control.riccati.weights import estimator, regulator
from qlbig.control.second_order import Damping, first_order
from qlbig.control.small_gramians import gramians_of
from qlbig.control.truncation import Truncation, truncation_of
from qlbig.errors import ConvergenceWarning, InputError
from qlbig.io.exports import write_variables
from qlbig.matrices.operands import is_complex, require_shape, to_dense
from qlbig.options import Options
from qlbig.result import Result
from qlbig.runtime import threads
from qlbig.runtime.arrays import as_array, require_finite
from qlbig.runtime.progress import progress_in_stages
from qlbig.runtime.rows import norm
from qlbig.runtime.signals import stopping_at_once
from qlbig.runtime.types import MatrixLike
from qlbig.solver.planning import DENSE_LIMIT
from qlbig.status import Status

if TYPE_CHECKING:
    from scipy.signal import StateSpace

# Beyond this many states, a dense A is no form to hand a model on in.
LARGEST_DENSE = 10_000
# An H2 norm, or a largest Hankel value, with a larger relative error than this comes with a warning.
NOTABLE_ERROR = 1e-3
CANCELLATION = "it is what is left of far larger terms, as in the difference of two close systems"


@dataclass
class _Known:
    options: Options
    gramians: tuple[Result, ...] = ()
    truncation: Truncation | None = None


class System:
    """E ẋ = A x + B u, y = C x + D u; with `discrete`, E xₖ₊₁ = A xₖ + B uₖ.

    The matrices are copied and read-only. The methods take the solver's options, with `rtol=1e-10` by default, and
    keep what they have computed while those stay the same. They raise `UnstableSystemError` if there are no Gramians.
    With a `checkpoint`, a signal saves the state and raises `Stopped`. But `lqr` and `kalman` behave as `solve` does.

    Args:
        A: n × n, real or complex: dense, sparse, or sparse plus a `LowRank`.
        B: n × inputs; a vector is one input.
        C: outputs × n; a vector is one output.
        D: outputs × inputs; zero by default.
        E: n × n; the identity by default. In continuous time it may be singular.
        discrete: Whether time goes in steps.
        dt: The time between two steps, which makes the system discrete; 1 by default. It is only handed on:
            frequencies are in radians a step.
    """

    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike,
        C: MatrixLike,
        D: MatrixLike | None = None,
        E: MatrixLike | None = None,
        discrete: bool = False,
        dt: float | None = None,
    ) -> None:
        self._dt = sampling_time(discrete, dt)
        self._dynamics = Dynamics(
            square(A, "A", may_have_update=True), None if E is None else square(E, "E"), self._dt is not None
        )
        self._B, self._C = ports(B, "B", 0, self.order, "A"), ports(C, "C", 1, self.order, "A")
        if self.E is not None:
            require_shape(self.E, self.A.shape, "E", "like A")
        self._D = direct_term(D, (len(self.C), self.B.shape[1]), self.order)
        self._known: _Known | None = None

    @staticmethod
    def second_order(
        M: MatrixLike,
        D: Damping,
        K: MatrixLike,
        B: MatrixLike,
        C: MatrixLike | None,
        velocity: MatrixLike | None = None,
        *,
        feedthrough: MatrixLike | None = None,
    ) -> System:
        """M q̈ + D q̇ + K q = B u, y = C q + velocity q̇, with the state (q, q̇). Its solves are with s² M + s D + K.

        Args:
            M: The mass matrix, n × n.
            D: The damping matrix, or Rayleigh's pair (alpha, beta) for alpha M + beta K.
            K: The stiffness matrix. An unknown with 1e30 or more on its diagonal is fixed.
            B: The forces, n × inputs.
            C: The outputs of the positions, outputs × n; `None` if there are only velocities.
            velocity: The outputs of the velocities, likewise.
            feedthrough: outputs × inputs, times u, is added to y.
        """
        return System(**first_order(M, D, K, B, C, velocity), D=feedthrough)

    A = property(lambda self: self._dynamics.A)
    B = property(lambda self: self._B)
    C = property(lambda self: self._C)
    D = property(lambda self: self._D)
    E = property(lambda self: self._dynamics.E)
    discrete = property(lambda self: self._dynamics.discrete)
    dt = property(lambda self: self._dt, doc="The time between two steps; `None` in continuous time.")
    order = property(lambda self: self.A.shape[0], doc="The number of states.")

    def gramians(self, **options: object) -> tuple[Result, Result]:
        """P with A P Eᴴ + E P Aᴴ + B Bᴴ = 0, and Q with Aᴴ Q E + Eᴴ Q A + Cᴴ C = 0, or their discrete forms.

        After a reduction, its factors are returned if they meet the tolerance in the system's own units. A reduction
        by the dense method leaves no such factors.
        """
        known = self._known_for(options)
        if not known.gramians and known.truncation:
            with threads.pool():
                known.gramians = known.truncation.gramians(None if options.get("rtol") is None else known.options.rtol)
        if not known.gramians:
            with working(options):
                known.gramians = gramians_of(self._dynamics, self.B, self.C, options)
        _announce(shortfalls_of(known.gramians), stacklevel=3)
        P, Q = known.gramians
        return P, Q

    def hankel_values(self, *, keep_unstable: bool = False, **options: object) -> np.ndarray:
        """The Hankel singular values that the Gramians resolve, the largest first.

        With `keep_unstable`, those of the stable part.
        """
        balanced = self._truncation(options, keep_unstable).balanced
        values, errors = balanced.values, balanced.errors
        if len(values) and errors[0] > NOTABLE_ERROR * values[0] and not balanced.shortfalls:
            _announce([f"the largest Hankel value may be off by {errors[0]:.1e}: {CANCELLATION}"], stacklevel=3)
        return values.copy()

    def h2_norm(self, **options: object) -> float:
        """√trace(C P Cᴴ). A feedthrough makes it infinite, or in discrete time adds trace(D Dᴴ) under the root."""
        truncation = self._truncation(options, False)
        balanced, D = truncation.balanced, truncation.D
        if D.any() and not self.discrete:
            return math.inf
        proper, error = balanced.h2_norm()
        value = math.hypot(proper, norm(D))
        if math.hypot(proper + error, norm(D)) > (1 + NOTABLE_ERROR) * value:
            _announce([f"the H2 norm of {value:.1e} may be off by {error:.1e} or more: {CANCELLATION}"], stacklevel=3)
        return value

    def reduce(
        self, order: int | None = None, tol: float | None = None, *, keep_unstable: bool = False, **options: object
    ) -> ReducedSystem:
        """Balanced truncation to `order` states, or to the fewest whose `error_bound` is at most `tol`.

        Where the Gramians do not resolve that many states, the result has fewer, and a warning says so. With
        `keep_unstable`, a few poles on or beyond the edge of stability are kept as they are, and count in the order.
        """
        check_goal(order, tol)
        if order is not None and order > self.order:
            raise InputError(f"order is {order}, but the system has only {self.order} states")
        with working(options):
            truncation = self._truncation(options, keep_unstable)
            states, error_bound, reached = truncation.stable_states(order, tol)
        small = ReducedSystem._of(truncation, states, error_bound, self.dt)
        if not reached:
            goal = f"order = {order}" if order else f"tol = {tol:g}"
            message = f"the Gramians resolve only order {small.order}, with an error bound of {error_bound:.1e}"
            warnings.warn(f"{goal} is out of reach: {message}", stacklevel=2)
        return small

    def lqr(self, Q: MatrixLike | None = None, R: MatrixLike | None = None, **options: Any) -> Result:
        """The regulator u = −K x that minimises ∫ yᴴ Q y + uᴴ R u, as from `solve_riccati`. K is the result's `gain`.

        Args:
            Q: outputs × outputs; a number or a diagonal will do. The identity by default.
            R: inputs × inputs, likewise.
            **options: See `Options`; `rtol` is 1e-8 by default.
        """
        return announced([regulator(self._dynamics, self.B, self.C, self.D, (Q, R), options)], every=False)[0]

    def kalman(self, Q: MatrixLike | None = None, R: MatrixLike | None = None, **options: Any) -> Result:
        """The filter E ż = A z + B u + L (y − C z − D u). L is the result's `gain`, and X the error's covariance.

        Args:
            Q: The intensity of white noise on the inputs, in the forms that `lqr` takes.
            R: That of white noise on the outputs.
            **options: As for `lqr`.
        """
        return announced([estimator(self._dynamics, self.B, self.C, self.D, (Q, R), options)], every=False)[0]

    def response(self, frequencies: ArrayLike) -> np.ndarray:
        """C (s E − A)⁻¹ B + D at s = iω, or at exp(iω) in discrete time; its shape is (frequencies, outputs, inputs).

        Each frequency takes a factorisation.
        """
        omegas = np.atleast_1d(as_array(frequencies, "frequencies"))
        if omegas.ndim != 1 or np.iscomplexobj(omegas):
            raise InputError("frequencies must be a list of real numbers ω; the response is taken at iω")
        require_finite(omegas, "frequencies")
        return response_at(self._dynamics, self.B, self.C, omegas) + self.D

    def poles(self) -> np.ndarray:
        """The finite poles of a small system, the least stable first."""
        if self.order > DENSE_LIMIT:
            raise InputError(f"poles() is for at most {DENSE_LIMIT:,} states; ask the result of reduce, not {self}")
        return _least_stable_first(self._dynamics.poles(), self.discrete)

    def to_scipy(self) -> StateSpace:
        """As a `scipy.signal.StateSpace`, which is dense and has no E."""
        from scipy.signal import StateSpace  # slow to load

        return StateSpace(*self._dense_matrices("SciPy"), **({"dt": self.dt} if self.discrete else {}))

    def to_control(self) -> Any:
        """As python-control's `StateSpace`, which is dense and real, and has no E."""
        matrices = self._dense_matrices("python-control")
        if any(map(is_complex, matrices)):
            raise InputError("python-control's StateSpace is real, and this system is complex")
        return _optional("control", "control").StateSpace(*matrices, self.dt or 0)

    def to_pymor(self) -> Any:
        """As pyMOR's `LTIModel`; sparse matrices stay sparse."""
        _optional("pymor", "qlbig[pymor]")
        from qlbig.control.pymor import model_of

        return model_of(self._dynamics, self.B, self.C, self.D, self.dt)

    def __sub__(self, other: System) -> System:
        """The system whose response is the difference of the two; it has the states of both."""
        if not isinstance(other, System):
            return NotImplemented
        if other.D.shape != self.D.shape or other.dt != self.dt:
            raise InputError(f"a difference needs the same inputs, outputs and dt, but has {self} and {other}")
        both = self._dynamics.beside(other._dynamics)
        B, C = np.vstack([self.B, other.B]), np.hstack([self.C, -other.C])
        return System(both.A, B, C, self.D - other.D, both.E, dt=self.dt)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.summary()})"

    def summary(self) -> str:
        """The sizes, in words."""
        counts = {"state": self.order, "input": self.D.shape[1], "output": self.D.shape[0]}
        parts = [f"{count:,} {word}{'s' * (count != 1)}" for word, count in counts.items()]
        steps = {None: [], 1: ["discrete"]}.get(self.dt, [f"discrete with dt = {self.dt}"])
        return ", ".join(parts + ["with E"] * (self.E is not None) + steps)

    def _dense_matrices(self, library: str) -> list[np.ndarray]:
        if self.E is not None or self.order > LARGEST_DENSE:
            raise InputError(f"{library}'s StateSpace is dense and has no E; convert the result of reduce, not {self}")
        return [np.array(to_dense(matrix)) for matrix in (self.A, self.B, self.C, self.D)]

    def _known_for(self, options: dict[str, object]) -> _Known:
        checked = Options.from_keywords(options)
        if self._known is None or self._known.options != checked:
            self._known = _Known(checked)
        return self._known

    def _truncation(self, options: dict[str, object], keep_unstable: bool) -> Truncation:
        if not isinstance(keep_unstable, bool | np.bool_):
            raise InputError(f"keep_unstable must be true or false, not {keep_unstable!r}")
        known = self._known_for(options)
        if not known.truncation or (known.truncation.separation.part and not keep_unstable):
            with working(options):
                matrices = self.B, self.C, self.D
                known.truncation = truncation_of(self._dynamics, *matrices, options, known.gramians, keep_unstable)
        _announce(known.truncation.balanced.shortfalls, stacklevel=4)
        return known.truncation


class ReducedSystem(System):
    """What `System.reduce` returns: dense and without E. It is stable but for `unstable_poles`, whose states come last.

    Attributes:
        error_bound: On the spectral norm of the response's error, at every frequency: twice the sum of the Hankel
            values left out, and what the Gramians' factors do not resolve.
        status: `Status.CONVERGED`, or why a Gramian stopped short.
        converged: Whether both Gramians did; if not, the bound is not to be trusted.
        V: n × order. The full state is about V times the reduced one.
        W: n × order, with Wᴴ E V = I. The reduced A, B and C are Wᴴ A V, Wᴴ B and C V, and a gain K becomes K Wᴴ E.
        kept_values: The Hankel values of the stable states that were kept.
        dropped_values: The rest of the full system's.
        unstable_poles: Those that `keep_unstable` has kept, the least stable first.
    """

    error_bound: float
    status: Status
    converged: bool
    V: np.ndarray
    W: np.ndarray
    kept_values: np.ndarray
    dropped_values: np.ndarray
    unstable_poles: np.ndarray
    # The balanced model that this one's stable part is the start of, whose poles show where the error peaks.
    _resolved: tuple[Dynamics, np.ndarray, np.ndarray]

    @classmethod
    def _of(cls, truncation: Truncation, states: int, error_bound: float, dt: float | None) -> ReducedSystem:
        """With this many stable states."""
        balanced, kept, part = truncation.balanced, truncation.separation, truncation.separation.part
        A = scipy.linalg.block_diag(balanced.dynamics.A[:states, :states], part.matrix)
        B, C = np.vstack([balanced.B[:states], kept.kept_B]), np.hstack([balanced.C[:, :states], kept.kept_C])
        small = cls(A, B, C, truncation.D, dt=dt)
        V, W = balanced.projections(states)
        small.V, small.W = np.hstack([V, part.right]), np.hstack([W, part.left])
        small.kept_values, small.dropped_values = np.split(balanced.values.copy(), [states])
        small.unstable_poles = _least_stable_first(part.poles, small.discrete)
        small.error_bound, small.status, small.converged = error_bound, balanced.status, not balanced.shortfalls
        small._resolved = balanced.dynamics, balanced.B, balanced.C
        return small

    def save(self, path: str | os.PathLike[str], projection: bool = False) -> None:
        """Write A, B, C, D, `Ts` (`dt`, or 0), `error_bound`, `converged` and `status` to a `.mat` or `.npz` file.

        With `projection`, V and W go with them.
        """
        matrices = {name: getattr(self, name) for name in ("ABCDVW" if projection else "ABCD")}
        accuracy = {"error_bound": self.error_bound, "converged": self.converged, "status": self.status.value}
        write_variables(matrices | {"Ts": self.dt or 0.0} | accuracy, path)


@contextmanager
def working(options: Mapping[str, object]) -> Iterator[None]:
    """Around the solves and checks of one task: they share one display of progress, and a signal ends them all."""
    with stopping_at_once(options), progress_in_stages(bool(options.get("progress"))):
        yield


def _optional(module: str, package: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f'this conversion needs another package: pip install "{package}" ({error})') from error


def _least_stable_first(poles: np.ndarray, discrete: bool) -> np.ndarray:
    return poles.astype(complex)[np.lexsort((-poles.imag, -np.abs(poles) if discrete else -poles.real))]


def _announce(shortfalls: list[str], stacklevel: int) -> None:
    for message in shortfalls:
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
