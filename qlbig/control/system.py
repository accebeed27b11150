"""A linear time-invariant system, and its balanced truncation."""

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
from numpy.typing import ArrayLike

from qlbig.control.arguments import check_goal, direct_term, ports, sampling_time, square
from qlbig.control.balancing import Balanced, balance, stable_order
from qlbig.control.bound import ErrorBound
from qlbig.control.dynamics import Dynamics
from qlbig.control.feedthrough import feedthrough
from qlbig.control.frequencies import response_at
from qlbig.control.gramians import GramianSolver, shortfalls_of
from qlbig.control.second_order import Damping, first_order
from qlbig.errors import ConvergenceWarning, InputError
from qlbig.io.exports import write_variables
from qlbig.matrices.operands import is_complex, require_shape, to_dense
from qlbig.options import Options
from qlbig.result import Result
from qlbig.runtime.arrays import as_array, require_finite
from qlbig.runtime.progress import progress_in_stages
from qlbig.runtime.rows import norm
from qlbig.runtime.signals import stopping_at_once
from qlbig.runtime.types import MatrixLike
from qlbig.solver.planning import DENSE_LIMIT

if TYPE_CHECKING:
    from scipy.signal import StateSpace

# Beyond this many states, a dense A is no form to hand a model on in.
LARGEST_DENSE = 10_000
# An H2 norm with a larger relative error than this comes with a warning.
H2_ERROR = 1e-3


@dataclass
class _Known:
    options: Options
    gramians: tuple[Result, ...] = ()
    parts: tuple[Balanced, np.ndarray, ErrorBound] | None = None


class System:
    """E ẋ = A x + B u, y = C x + D u; with `discrete`, E xₖ₊₁ = A xₖ + B uₖ.

    The matrices are copied and read-only. The methods take the solver's options, with `rtol=1e-10` by default, and
    keep what they have computed while those stay the same. They raise `UnstableSystemError` if there are no Gramians.
    With a `checkpoint`, a signal saves the state and raises `Stopped`.

    Args:
        A: n × n, sparse or dense, real or complex.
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
        self._dynamics = Dynamics(square(A, "A"), None if E is None else square(E, "E"), self._dt is not None)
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
        """P with A P Eᴴ + E P Aᴴ + B Bᴴ = 0, and Q with Aᴴ Q E + Eᴴ Q A + Cᴴ C = 0, or their discrete forms."""
        known = self._known_for(options)
        if not known.gramians:
            with working(options):
                known.gramians = GramianSolver(options).pair(self._dynamics, self.B, self.C)
        _announce(shortfalls_of(known.gramians), stacklevel=3)
        P, Q = known.gramians
        return P, Q

    def hankel_values(self, **options: object) -> np.ndarray:
        """The Hankel singular values that the Gramians resolve, the largest first."""
        return self._parts(options)[0].values.copy()

    def h2_norm(self, **options: object) -> float:
        """√trace(C P Cᴴ). A feedthrough makes it infinite, or in discrete time adds trace(D Dᴴ) under the root."""
        balanced, D, _ = self._parts(options)
        if D.any() and not self.discrete:
            return math.inf
        proper, error = balanced.h2_norm()
        value = math.hypot(proper, norm(D))
        if math.hypot(proper + error, norm(D)) > (1 + H2_ERROR) * value:
            cause = "it is what is left of far larger terms, as in the difference of two close systems"
            _announce([f"the H2 norm of {value:.1e} may be off by {error:.1e} or more: {cause}"], stacklevel=3)
        return value

    def reduce(self, order: int | None = None, tol: float | None = None, **options: object) -> ReducedSystem:
        """Balanced truncation to `order` states, or to the fewest whose `error_bound` is at most `tol`.

        Where the Gramians do not resolve that many states, the result has fewer, and a warning says so.
        """
        check_goal(order, tol)
        if order is not None and order > self.order:
            raise InputError(f"order is {order}, but the system has only {self.order} states")
        balanced, D, bound = self._parts(options)
        if not len(balanced.values):
            raise InputError("no state is both reached by B and seen by C, so the system is its feedthrough alone")
        A = balanced.dynamics.A
        with working(options):
            wanted = order or bound.least_order(tol or 0.0)
            kept = stable_order(A[:wanted, :wanted], self.discrete)
            if not kept:
                raise InputError(f"no truncation to at most {wanted} states is stable; keep more states, or lower rtol")
            error_bound = bound.at(kept)
        if kept < wanted:
            goal = f"order = {order}" if order else f"tol = {tol:g}"
            message = f"the Gramians resolve only order {kept}, with an error bound of {error_bound:.1e}"
            warnings.warn(f"{goal} is out of reach: {message}", stacklevel=2)
        matrices = A[:kept, :kept], balanced.B[:kept], balanced.C[:, :kept], D
        small = ReducedSystem(*matrices, dt=self.dt)
        small.kept_values, small.dropped_values = np.split(balanced.values.copy(), [kept])
        small.error_bound = error_bound
        small._resolved = balanced.dynamics, balanced.B, balanced.C
        small.converged = not balanced.shortfalls
        return small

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
        poles = self._dynamics.poles().astype(complex)
        return poles[np.lexsort((-poles.imag, -np.abs(poles) if self.discrete else -poles.real))]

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

    def _parts(self, options: dict[str, object]) -> tuple[Balanced, np.ndarray, ErrorBound]:
        """The part of the system that vanishes at infinity, balanced; the constant that is left there; the bound."""
        known = self._known_for(options)
        if not known.parts:
            with working(options):
                balanced = balance(self._dynamics, self.B, self.C, options, known.gramians)
                D = feedthrough(self._dynamics, self.B, self.C, self.D, balanced)
            known.parts = balanced, D, ErrorBound(self._dynamics, self.B, self.C, balanced, D - self.D)
        _announce(known.parts[0].shortfalls, stacklevel=4)
        return known.parts


class ReducedSystem(System):
    """What `System.reduce` returns: dense, stable and without E.

    Attributes:
        error_bound: On the spectral norm of the response's error, at every frequency: twice the sum of the Hankel
            values left out, and what the Gramians' factors do not resolve.
        converged: Whether both Gramians did; if not, the bound is not to be trusted.
        kept_values: The Hankel values of the states that were kept.
        dropped_values: The rest of the full system's.
    """

    error_bound: float
    converged: bool
    kept_values: np.ndarray
    dropped_values: np.ndarray
    # The balanced model that this one is the start of, whose poles show where the error peaks.
    _resolved: tuple[Dynamics, np.ndarray, np.ndarray]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write A, B, C, D, `Ts` (`dt`, or 0), `error_bound` and `converged` to a `.mat` or `.npz` file."""
        matrices = {name: getattr(self, name) for name in "ABCD"}
        accuracy = {"error_bound": self.error_bound, "converged": self.converged}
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


def _announce(shortfalls: list[str], stacklevel: int) -> None:
    for message in shortfalls:
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
