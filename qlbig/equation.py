"""The equation, checked once and then immutable."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from qlbig.errors import InputError
from qlbig.functionals.base import Functional
from qlbig.functionals.expression import parse
from qlbig.functionals.plain_function import PlainFunction
from qlbig.lowrank import LowRank
from qlbig.matrices.operands import Placement, adjoint, is_complex, placement_of, require_shape, rows_of
from qlbig.matrices.pencil import Pencil, transposed
from qlbig.runtime.arrays import shape_text
from qlbig.runtime.door import is_foreign
from qlbig.runtime.types import Matrix, MatrixLike

Mass = MatrixLike | tuple[MatrixLike | None, MatrixLike | None] | None

# A Jacobian evaluates each of k terms k times, and the starts that a search for roots needs grow faster still.
MAX_NONLINEAR_TERMS = 16


@dataclass(frozen=True, eq=False, repr=False)
class Equation:
    """A X F + E X B + f(X) C = D, where the mass matrices E and F are identities unless given.

    The matrices are copied, so later changes to the caller's arrays do not reach the equation. Make variants with
    `dataclasses.replace`.

    Args:
        A: n × n: a SciPy sparse matrix, an array or a `LinearOperator`, real or complex. With a PETSc matrix
            the equation is split over its MPI ranks, all of which must make this call.
        B: m × m, likewise.
        C: n × m: a `LowRank`, a full matrix, dense or sparse, or a `LinearOperator`. A list gives several
            terms, and `None` the Sylvester equation.
        D: n × m, like one C.
        f: An expression in X, a functional, or any function of X as a `LowRank`; a list of them for a list of C,
            of which at most 16 may be nonlinear.
        mass: E, which stands for (E, Eᴴ), or the pair (E, F), either of which may be `None`.
        names: The matrices that an expression mentions besides X.
    """

    A: Any
    B: Any
    C: Any = ...
    D: Any = ...
    f: Any = "trace(X)"
    mass: Any = None
    names: Mapping[str, Any] | None = None

    E: Any = field(init=False)
    F: Any = field(init=False)
    terms: tuple[tuple[Functional, Any], ...] = field(init=False)
    """Each term's f, parsed, and its C."""

    def __post_init__(self) -> None:
        if self.C is ... or self.D is ...:
            raise InputError(
                f"{'D' if self.D is ... else 'C'} is missing from Equation(A, B, C, D); for A X + X B = D, "
                "write Equation(A, B, None, D) with C=None, or call solve_sylvester(A, B, D)"
            )
        arguments = self.A, self.B, self.mass, self.C, self.D, self.names
        place = placement_of(*(matrix for argument in arguments for matrix in _members(argument)))
        with place.together():
            A = _square(self.A, "A", place)
            self._set(A=A, B=A if self.B is self.A else _square(self.B, "B", place))
            self._set_mass(place)
            self._set(D=self._data(self.D, "D", place), names=_named_matrices(self.names, place))
            self._set_terms(place)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of X."""
        return self.A.shape[0], self.B.shape[0]

    @property
    def several_terms(self) -> bool:
        """Whether C was given as a list, so that σ is an array and N a list."""
        return isinstance(self.C, tuple)

    @property
    def dtype(self) -> np.dtype:
        """The type of M and N: complex if any of the equation's matrices is."""
        matrices = [self.A, self.B, self.E, self.F, self.D, *(C for _, C in self.terms)]
        return np.dtype(complex if any(map(is_complex, matrices)) else float)

    @property
    def others(self) -> dict[str, Matrix]:
        """The further matrices, by name, of an equation that is built on this one."""
        return {}

    def __repr__(self) -> str:
        parts = [shape_text(self.shape), str(self.dtype)]
        parts += [f"f={self.f!r}"] if self.terms else []
        parts += ["with mass matrices"] if self.mass is not None else []
        return f"Equation({', '.join(parts)})"

    def _set(self, **values: object) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _set_mass(self, place: Placement) -> None:
        n, m = self.shape
        if _is_list_of_matrices(self.mass):
            if len(self.mass) != 2:
                raise InputError(f"mass must be one matrix E or a pair (E, F), not {len(self.mass)} matrices")
            E = None if self.mass[0] is None else _square(self.mass[0], "mass E", place)
            F = E if self.mass[1] is self.mass[0] else self.mass[1]
            F = None if F is None else _square(F, "mass F", place)
            self._set(mass=(E, F), E=E, F=F)
        elif self.mass is None:
            self._set(E=None, F=None)
        else:
            E = _square(self.mass, "mass", place)
            if n != m:
                raise InputError(f"one mass matrix stands for (E, Eᴴ), but X is {n} × {m}; give mass=(E, F)")
            self._set(mass=E, E=E, F=adjoint(E))
        if self.E is not None:
            require_shape(self.E, (n, n), "mass E", "like A")
        if self.F is not None:
            require_shape(self.F, (m, m), "mass F", "like B")

    def _set_terms(self, place: Placement) -> None:
        several_f = isinstance(self.f, list | tuple)
        if self.C is None:
            self._set(terms=())
            return
        if _is_list_of_matrices(self.C):
            if not several_f or len(self.f) != len(self.C):
                raise InputError(f"C is a list of {len(self.C)} matrices, so f must be a list of {len(self.C)} too")
            data = tuple(self._data(C, f"C[{index}]", place) for index, C in enumerate(self.C))
            self._set(C=data, f=tuple(self.f))
            terms = tuple((self._functional(f, place), C) for f, C in zip(self.f, self.C, strict=True))
        elif several_f:
            raise InputError(f"f is a list of {len(self.f)}, so C must be a list of as many matrices")
        else:
            self._set(C=self._data(self.C, "C", place))
            terms = ((self._functional(self.f, place), self.C),)
        if (count := sum(not f.linear for f, _ in terms)) > MAX_NONLINEAR_TERMS:
            raise InputError(f"f: at most {MAX_NONLINEAR_TERMS} terms may be nonlinear, but {count} are")
        self._set(terms=terms)

    def _functional(self, f: object, place: Placement) -> Functional:
        if isinstance(f, str):
            f = parse(f, self.names or {}, self.shape, rows_of(self.A))
        if not callable(f):
            raise InputError(
                f"f must be an expression such as 'trace(X)', a functional or a function of X, not {type(f).__name__}"
            )
        f = f if isinstance(f, Functional) else PlainFunction(f)
        f = place.functional(f)
        f.check(self.shape)
        return f

    def _data(self, value: MatrixLike, name: str, place: Placement) -> Matrix:
        if _is_list_of_matrices(value):
            raise InputError(f"{name} must be one matrix; give factors as LowRank(left, right)")
        matrix = place.matrix(value, name)
        if matrix.shape[0] == self.shape[0] == self.shape[1] > matrix.shape[1]:
            raise InputError(
                f"{name} is {shape_text(matrix.shape)}, but must be {shape_text(self.shape)} like X. If it is a factor "
                "B, pass LowRank(B) for B Bᴴ, or -LowRank(B) for the −B Bᴴ of a Gramian in continuous time"
            )
        require_shape(matrix, self.shape, name, "like X (the rows of A by the rows of B)")
        return matrix


def pencils_of(equation: Equation) -> tuple[Pencil, Pencil]:
    """A X F + E X B = A X (Fᵀ)ᵀ + E X (Bᵀ)ᵀ, so the right pencil acts on X's right factor as the left on its left."""
    right = Pencil(transposed(equation.B, "B"), transposed(equation.F, "mass F"), ("B", "F"))
    return Pencil(equation.A, equation.E), right


def _members(argument: object) -> list[object]:
    argument = list(argument.values()) if isinstance(argument, Mapping) else argument
    return list(argument) if isinstance(argument, list | tuple) else [argument]


def _square(value: MatrixLike, name: str, place: Placement) -> Matrix:
    matrix = place.square(value, name)
    if matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise InputError(f"{name} must be square and not empty, but is {shape_text(matrix.shape)}")
    return aslinearoperator(matrix) if isinstance(matrix, LowRank) else matrix


def _is_list_of_matrices(value: object) -> bool:
    """Tells [C1, C2] from one matrix written as a list of rows."""

    def is_matrix(item: object) -> bool:
        if isinstance(item, list | tuple):
            return bool(item) and isinstance(item[0], list | tuple)
        return item is None or is_foreign(item) or len(getattr(item, "shape", ())) == 2

    return isinstance(value, list | tuple) and (not value or any(map(is_matrix, value)))


def _named_matrices(names: object, place: Placement) -> dict[str, Matrix] | None:
    if names is not None and not isinstance(names, Mapping):
        raise InputError(f"names must map each name in f to a matrix, but is {type(names).__name__}")
    if names is None:
        return None
    return {name: place.named(value, name) for name, value in names.items()}
