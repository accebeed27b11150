"""A small system in triangular form, where its poles can be read off and Hammarling's method gives both factors.

A Schur form is that of a matrix within ε ‖A‖ of A, which can move a filter's poles across the unit circle. So the
change of coordinates is carried out in twofold precision, which leaves the true entries below the diagonal. If they
matter, the states get the units in which both Gramians are alike, and the next Schur form is that much better.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from qlbig.control.dynamics import Dynamics
from qlbig.descriptor import Split
from qlbig.descriptor.dense import finite_coordinates
from qlbig.matrices.balancing import scales_for
from qlbig.matrices.hammarling import lyapunov_factor
from qlbig.matrices.operands import is_complex, to_dense
from qlbig.matrices.pencil import Pencil, components
from qlbig.matrices.small import is_hermitian
from qlbig.matrices.sylvester import SmallPencil, reduction_of
from qlbig.matrices.twofold import Sliced
from qlbig.options import Options
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import column_norms, norm
from qlbig.solver.planning import SMALL

# The entries below the diagonal may change the response by this share. Two rounds bring a filter there.
NEGLIGIBLE, MOST_ROUNDS = 1e-11, 6
# A row of a factor that is this much smaller than its largest may be noise, and counts as that large.
SMALLEST_ROW = 1e-12


def is_small(dynamics: Dynamics, options: Mapping[str, object]) -> bool:
    """Whether the triangular form is cheap, and the options ask for nothing else."""
    chosen = Options.from_keywords(dict(options))
    free_choice = chosen.method == "auto" and chosen.poles is None and chosen.linear_solver == "auto"
    return dynamics.A.shape[0] <= SMALL and (free_choice or chosen.method == "dense")


@dataclass(frozen=True, eq=False)
class Realisation:
    """The dense system (into A back, into E back, into B, C back), of the caller's (A, E, B, C)."""

    A: np.ndarray
    E: np.ndarray | None
    B: np.ndarray
    C: np.ndarray
    into: np.ndarray
    back: np.ndarray

    def scaled(self, rows: np.ndarray, states: np.ndarray) -> Realisation:
        rows = rows[:, None]
        A, E = rows * self.A * states, None if self.E is None else rows * self.E * states
        return Realisation(A, E, rows * self.B, self.C * states, rows * self.into, self.back * states)

    def transformed(self, into: np.ndarray, back: np.ndarray) -> Realisation:
        """In twofold precision, and with E = I. The new E is close to that, so dividing by it keeps small entries."""
        rows = Sliced(into)
        A, E = ((rows @ (Sliced(matrix) @ back)).rounded for matrix in (self.A, self.E))
        mass = scipy.linalg.lu_factor(E)
        A, B, into = (scipy.linalg.lu_solve(mass, block) for block in (A, (rows @ self.B).rounded, into @ self.into))
        return Realisation(A, None, B, (Sliced(self.C) @ back).rounded, into, self.back @ back)


@dataclass(frozen=True, eq=False)
class Triangular:
    """A system whose A is upper triangular, if it is real with blocks of 2 × 2, but for the entries `below`."""

    system: Realisation
    below: np.ndarray
    discrete: bool

    @property
    def poles(self) -> np.ndarray:
        return self._complex_form[0].diagonal()

    @cached_property
    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Of both Gramians. An unstable pole counts as its mirror image: it may be rounding, which they help mend."""
        T, vectors = self._complex_form
        T, B, C = T.copy(), vectors.conj().T @ self.system.B, self.system.C @ vectors
        if self.discrete:
            np.fill_diagonal(T, np.sign(self.poles) * np.minimum(np.abs(self.poles), 1 - self._margins.clip(max=1)))
            T, B, C = _cayley_transform(T, B, C)
        else:
            np.fill_diagonal(T, self.poles - self.poles.real - self._margins)
        Z_P = vectors @ lyapunov_factor(T, B)
        Z_Q = vectors @ lyapunov_factor(T.conj().T[::-1, ::-1], C.conj().T[::-1])[::-1]
        if is_complex(T) and not is_complex(self.system.A):
            Z_P, Z_Q = (
                scipy.linalg.qr(components(Z).T, mode="r", check_finite=False)[0][: len(Z)].T for Z in (Z_P, Z_Q)
            )
        return Z_P, Z_Q

    @cached_property
    def neglected(self) -> float:
        """About how far the entries below the diagonal move the response, relative to the Hankel values."""
        if not self.system.A[self.below].any():
            return 0.0
        Z_P, Z_Q = self.factors
        reached, seen = (column_norms(Z.T) / np.sqrt(self._margins) for Z in (Z_P, Z_Q))
        change = norm(seen[:, None] * (self.system.A * self.below) * reached)
        return float(np.nan_to_num(change / (norm(Z_Q.conj().T @ Z_P) or 1), nan=np.inf))

    @cached_property
    def _complex_form(self) -> tuple[np.ndarray, np.ndarray]:
        """A true triangle, and the unitary matrix that leads to it."""
        T, vectors = self.system.A * ~self.below, np.eye(len(self.below))
        if np.tril(T, -1).any():
            T, vectors = scipy.linalg.rsf2csf(T, vectors)
        return np.triu(T), vectors

    @cached_property
    def _margins(self) -> np.ndarray:
        """Each pole's distance from the edge of stability, which is never quite 0."""
        sizes = np.abs(self.poles)
        if self.discrete:
            return np.maximum(np.abs(1 - sizes) / np.maximum(sizes, 1), 4 * EPSILON)
        return np.where(self.poles.real != 0, np.abs(self.poles.real), EPSILON * (sizes.max() or 1))


def triangular_form(dynamics: Dynamics, B: np.ndarray, C: np.ndarray) -> Triangular:
    """Of the finite poles. Raises `LinAlgError` if E is singular in discrete time."""
    system = _finite_part(dynamics, dynamics.split, B, C) if dynamics.split else _whole(dynamics, B, C)
    if not len(system.A):
        return Triangular(system, np.zeros((0, 0), bool), dynamics.discrete)
    if scales := Dynamics(system.A, system.E, dynamics.discrete).scales:
        system = system.scaled(*scales)
    with np.errstate(all="ignore"):
        forms = [_schur_form(system, dynamics.discrete)]
        while NEGLIGIBLE < forms[-1].neglected < np.inf and len(forms) < MOST_ROUNDS:
            reached, seen = (column_norms(Z.T) for Z in forms[-1].factors)
            units = even_units(reached, seen, SMALLEST_ROW)
            forms.append(_schur_form(forms[-1].system.scaled(1 / units, units), dynamics.discrete))
    return min(forms, key=lambda form: form.neglected)


def even_units(first: np.ndarray, second: np.ndarray, smallest: float) -> np.ndarray:
    """The powers of two t that bring first / t and second · t together. No size counts as below this share."""
    first, second = (np.log2(np.maximum(sizes, smallest * (sizes.max() or 1))) for sizes in (first, second))
    return np.exp2(np.round((first - second) / 2))


def _whole(dynamics: Dynamics, B: np.ndarray, C: np.ndarray) -> Realisation:
    A, E = to_dense(dynamics.A), None if dynamics.E is None else to_dense(dynamics.E)
    return Realisation(A, E, B, C, np.eye(len(A)), np.eye(len(A)))


def _finite_part(dynamics: Dynamics, split: Split, B: np.ndarray, C: np.ndarray) -> Realisation:
    size = len(B)
    if not split.finite:
        return Realisation(np.zeros((0, 0)), None, B[:0], C[:, :0], np.zeros((0, size)), np.zeros((size, 0)))
    pairing = sp.eye_array(size, format="csr") if split.pairing is None else split.pairing
    paired = split if split.pairing is None else split.reordered()
    pencil = Pencil(-pairing @ dynamics.A, pairing @ dynamics.E)
    rows, states = scales_for(pencil.matrix, pencil.mass) or (np.ones(size), np.ones(size))
    pencil = pencil.scaled(rows, states)
    basis, chosen = finite_coordinates(pencil, paired.in_units_of(pencil))
    selection = (sp.diags_array(rows) @ pairing).tocsr()[chosen]
    A, E, back = -pencil.apply(basis)[chosen], pencil.apply_mass(basis)[chosen], states[:, None] * basis
    return Realisation(A, E, selection @ split.left(B), C @ back, split.T.right(selection.T.toarray()).T, back)


def _schur_form(system: Realisation, discrete: bool) -> Triangular:
    # The QR algorithm keeps the slow poles of a stiff system if the fast states come first.
    sizes = np.sqrt(column_norms(system.A)) * np.sqrt(column_norms(system.A.T))
    order = np.argsort(-sizes, kind="stable")
    ordered = np.ix_(order, order)
    A, E = system.A[ordered], None if system.E is None else system.E[ordered]
    hermitian = all(is_hermitian(matrix) for matrix in (A, E) if matrix is not None)
    real = not any(map(is_complex, (A, E, system.B, system.C)))
    reduction, undo = reduction_of(SmallPencil(A, E, hermitian), False, real), np.argsort(order)
    below = np.tri(len(order), k=-1, dtype=bool)
    if reduction.triangle is not None:
        below &= reduction.triangle == 0
    into, back = (M.astype(float if real else complex) for M in (reduction.into[:, undo], reduction.back[undo]))
    return Triangular(system.transformed(into, back), below, discrete)


def _cayley_transform(T: np.ndarray, B: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The triangular system in continuous time that has the Gramians of this discrete one."""
    identity = np.eye(len(T))
    A, B = (scipy.linalg.solve_triangular(T + identity, block) for block in (T - identity, np.sqrt(2) * B))
    return A, B, scipy.linalg.solve_triangular(T + identity, np.sqrt(2) * C.T, trans="T").T
