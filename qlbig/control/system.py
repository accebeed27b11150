"""A linear time-invariant system, and its balanced truncation."""

from __future__ import annotations

import math
import os
import warnings
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from qlbig.control.balancing import Balanced, balance
from qlbig.control.dynamics import Dynamics, Entries
from qlbig.control.feedthrough import feedthrough
from qlbig.control.gramians import GramianSolver, shortfalls_of
from qlbig.errors import ConvergenceWarning, InputError
from qlbig.io.exports import write_variables
from qlbig.linsolve.base import SingularShift
from qlbig.lowrank import LowRank
from qlbig.matrices.operands import as_matrix, require_shape, rows_of, to_dense
from qlbig.options import Options
from qlbig.result import Result
from qlbig.runtime import threads
from qlbig.runtime.arrays import as_array, require_finite, shape_text
from qlbig.runtime.rows import norm
from qlbig.runtime.types import MatrixLike

if TYPE_CHECKING:
    from scipy.signal import StateSpace

# Beyond this many states, a dense A is no form to hand a model on in.
LARGEST_DENSE = 10_000


@dataclass
class _Known:
    options: Options
    gramians: tuple[Result, Result] | None = None
    parts: tuple[Balanced, np.ndarray] | None = None


class System:
    """E ẋ = A x + B u, y = C x + D u; with `discrete`, E xₖ₊₁ = A xₖ + B uₖ.

    The matrices are copied and read-only. The methods take the solver's options, with `rtol=1e-10` by default, and
    keep what they have computed while those stay the same. They raise `UnstableSystemError` if there are no Gramians.

    Args:
        A: n × n, sparse or dense, real or complex.
        B: n × inputs; a vector is one input.
        C: outputs × n; a vector is one output.
        D: outputs × inputs; zero by default.
        E: n × n; the identity by default. In continuous time it may be singular.
        discrete: Whether time goes in steps.
    """

    def __init__(
        self,
        A: MatrixLike,
        B: MatrixLike,
        C: MatrixLike,
        D: MatrixLike | None = None,
        E: MatrixLike | None = None,
        discrete: bool = False,
    ) -> None:
        if not isinstance(discrete, bool | np.bool_):
            raise InputError(f"discrete must be true or false, not {discrete!r}")
        self._dynamics = Dynamics(_square(A, "A"), None if E is None else _square(E, "E"), bool(discrete))
        self._B, self._C = _dense(B, "B", (-1, 1)), _dense(C, "C", (1, -1))
        require_shape(self.B, (self.order, self.B.shape[self.B.shape[0] == self.order]), "B", "to go with A")
        require_shape(self.C, (self.C.shape[self.C.shape[1] != self.order], self.order), "C", "to go with A")
        if self.E is not None:
            require_shape(self.E, self.A.shape, "E", "like A")
        shape = len(self.C), self.B.shape[1]
        D = _dense(0 if D is None else D, "D", (-1, shape[1] if shape[0] == 1 else 1))
        self._D = _dense(np.zeros(shape), "D", shape) if D.size == 1 and not D.any() else D
        require_shape(self.D, shape, "D", "(outputs × inputs)")
        self._known: _Known | None = None

    A = property(lambda self: self._dynamics.A)
    B = property(lambda self: self._B)
    C = property(lambda self: self._C)
    D = property(lambda self: self._D)
    E = property(lambda self: self._dynamics.E)
    discrete = property(lambda self: self._dynamics.discrete)
    order = property(lambda self: self.A.shape[0], doc="The number of states.")

    def gramians(self, **options: object) -> tuple[Result, Result]:
        """P with A P Eᴴ + E P Aᴴ + B Bᴴ = 0, and Q with Aᴴ Q E + Eᴴ Q A + Cᴴ C = 0, or their discrete forms."""
        known = self._known_for(options)
        known.gramians = known.gramians or GramianSolver(options).pair(self._dynamics, self.B, self.C)
        _announce(shortfalls_of(known.gramians), stacklevel=3)
        return known.gramians

    def hankel_values(self, **options: object) -> np.ndarray:
        """The Hankel singular values that the Gramians resolve, the largest first."""
        return self._parts(options)[0].values.copy()

    def h2_norm(self, **options: object) -> float:
        """√trace(C P Cᴴ). A feedthrough makes it infinite, or in discrete time adds trace(D Dᴴ) under the root."""
        balanced, D = self._parts(options)
        proper, direct = norm(balanced.C * np.sqrt(balanced.values)), norm(D)
        return math.inf if direct and not self.discrete else math.hypot(proper, direct)

    def reduce(self, order: int | None = None, tol: float | None = None, **options: object) -> ReducedSystem:
        """Balanced truncation to `order` states, or to the fewest whose `error_bound` is at most `tol`.

        Where the Gramians do not resolve that many states, the result has fewer, and a warning says so.
        """
        check_goal(order, tol)
        if order is not None and order > self.order:
            raise InputError(f"order is {order}, but the system has only {self.order} states")
        balanced, D = self._parts(options)
        if not len(balanced.values):
            raise InputError("no state is both reached by B and seen by C, so the system is its feedthrough alone")
        A, bounds = balanced.dynamics.A, balanced.bounds
        wanted = order or max(1, int(np.count_nonzero(bounds > tol)))
        kept = _stable_order(A[:wanted, :wanted], self.discrete)
        if kept < wanted:
            goal = f"order = {order}" if order else f"tol = {tol:g}"
            message = f"the Gramians resolve only order {kept}, with an error bound of {bounds[kept]:.1e}"
            warnings.warn(f"{goal} is out of reach: {message}", stacklevel=2)
        matrices = A[:kept, :kept], balanced.B[:kept], balanced.C[:, :kept], D
        small = ReducedSystem(*matrices, discrete=self.discrete)
        small.error_bound = float(bounds[kept])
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

        def at(omega: float) -> np.ndarray:
            try:
                return self.C @ self._dynamics.resolvent(np.exp(1j * omega) if self.discrete else 1j * omega)(self.B)
            except (SingularShift, np.linalg.LinAlgError):
                raise InputError(f"the system has a pole at the frequency {omega:g}") from None

        with threads.pool():
            return np.array(threads.each(at, omegas), complex).reshape(len(omegas), *self.D.shape) + self.D

    def to_scipy(self) -> StateSpace:
        """As a `scipy.signal.StateSpace`, which is dense and has no E; a discrete one has `dt=1`."""
        from scipy.signal import StateSpace  # slow to load

        if self.E is not None or self.order > LARGEST_DENSE:
            raise InputError(f"SciPy's StateSpace is dense and has no E; convert the result of reduce, not {self}")
        matrices = (np.array(to_dense(matrix)) for matrix in (self.A, self.B, self.C, self.D))
        return StateSpace(*matrices, **({"dt": 1.0} if self.discrete else {}))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.summary()})"

    def summary(self) -> str:
        """The sizes, in words."""
        counts = {"state": self.order, "input": self.D.shape[1], "output": self.D.shape[0]}
        parts = [f"{count:,} {word}{'s' * (count != 1)}" for word, count in counts.items()]
        return ", ".join(parts + ["with E"] * (self.E is not None) + ["discrete"] * self.discrete)

    def _known_for(self, options: dict[str, object]) -> _Known:
        checked = Options.from_keywords(options)
        if self._known is None or self._known.options != checked:
            self._known = _Known(checked)
        return self._known

    def _parts(self, options: dict[str, object]) -> tuple[Balanced, np.ndarray]:
        """The part of the system that vanishes at infinity, balanced, and the constant that is left there."""
        known = self._known_for(options)
        if not known.parts:
            balanced = balance(self._dynamics, self.B, self.C, options, known.gramians or ())
            known.parts = balanced, feedthrough(self._dynamics, self.B, self.C, self.D, balanced)
        _announce(known.parts[0].shortfalls, stacklevel=4)
        return known.parts


class ReducedSystem(System):
    """What `System.reduce` returns: dense, stable and without E.

    Attributes:
        error_bound: On the spectral norm of the response's error, at every frequency: twice the sum of the Hankel
            values left out, with an allowance for the Gramians' own error.
        converged: Whether both Gramians did; if not, the bound is not to be trusted.
    """

    error_bound: float
    converged: bool

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write A, B, C, D, `error_bound` and `Ts` (1 in discrete time, else 0) to a `.mat` or `.npz` file."""
        matrices = {"A": self.A, "B": self.B, "C": self.C, "D": self.D}
        write_variables(matrices | {"error_bound": self.error_bound, "Ts": float(self.discrete)}, path)


def check_goal(order: int | None, tol: float | None) -> None:
    if (order is None) == (tol is None):
        raise InputError("give either order, the number of states to keep, or tol, a bound on the error")
    if order is not None and not (isinstance(order, Integral) and not isinstance(order, bool) and order >= 1):
        raise InputError(f"order must be a whole number of at least 1, not {order!r}")
    if tol is not None and not (isinstance(tol, Real) and 0 < tol < math.inf):
        raise InputError(f"tol must be a positive number, not {tol!r}")


def _stable_order(A: np.ndarray, discrete: bool) -> int:
    """The largest stable leading block. In exact arithmetic that is A, unless it splits two equal Hankel values."""
    for order in range(len(A), 0, -1):
        poles = np.linalg.eigvals(A[:order, :order])
        if np.all(np.abs(poles) < 1 if discrete else poles.real < 0):
            return order
    raise InputError(f"no truncation to at most {len(A)} states is stable; keep more states, or lower rtol")


def _announce(shortfalls: list[str], stacklevel: int) -> None:
    for message in shortfalls:
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)


def _square(value: MatrixLike, name: str) -> Entries:
    matrix = as_matrix(np.atleast_2d(value) if np.isscalar(value) else value, name)
    if isinstance(matrix, LinearOperator | LowRank) or rows_of(matrix).split:
        raise InputError(f"{name} must be an array or a SciPy sparse matrix, not {type(value).__name__}")
    if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(f"{name} must be square and not empty, but is {shape_text(matrix.shape)}")
    return matrix


def _dense(value: MatrixLike, name: str, vector_shape: tuple[int, int]) -> np.ndarray:
    array = as_array(value, name)
    if not array.size:
        raise InputError(f"{name} is empty ({shape_text(array.shape)})")
    return as_matrix(array.reshape(vector_shape if array.size > 1 else (1, 1)) if array.ndim < 2 else array, name)
