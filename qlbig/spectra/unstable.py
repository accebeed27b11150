"""The few poles of E ẋ = A x that lie on the imaginary axis or right of it, with their right and left subspaces.

Arnoldi's method on (A − p E)⁻¹ E shows them, for real p from the fast end of the spectrum down to the slow end; see
Meerbergen and Roose, "Matrix transformations for computing rightmost eigenvalues" (1996). Subspace iteration beside
each suspect then takes its whole cluster, so that multiple and defective poles, as of a free structure, stay together.
What is found is projected out of all later solves.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np
import scipy.linalg

from qlbig.errors import InputError
from qlbig.linsolve.base import SingularShift, as_shift
from qlbig.linsolve.choice import choose_factorisation
from qlbig.linsolve.shifted import ShiftedSolver
from qlbig.lowrank import LowRank, conjugate
from qlbig.matrices.balancing import scaled_rows, scales_for
from qlbig.matrices.operands import to_dense
from qlbig.matrices.pencil import Pencil, multiply_adjoint
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import norm
from qlbig.runtime.types import Block
from qlbig.spectra.guess import estimate_spectrum
from qlbig.trace.operators import Operator
from qlbig.trace.recurrences import hessenberg, polynomial

# Up to this size a Schur form shows every pole, if the mass is no worse conditioned than the second figure.
SMALL, MASS_CONDITION = 400, 1e10
# Each costs a solve for every shift that is used later.
MOST_POLES = 100
# One shift p answers for the poles within this factor of it, and is that far from the next.
REACH, ARNOLDI_STEPS = 20.0, 60
# A Ritz value right of the axis is a suspect below the first relative residual. One that is within the last share of p
# from the axis is one below the second.
SETTLED, CONVERGED, NEAR_AXIS = 1e-2, 1e-8, 1e-6
# A nonnormal matrix has unstable Ritz values of its own, and each takes a factorisation; so many are tried for one p.
FALSE_ALARMS = 2
# The shift stays this share of its scale from a suspect: nearer, solves would drown a defective pole's second vector.
OFFSET = 1e-3
# A cluster ends where the distance from the shift grows by the first factor. Poles beyond the second count as infinite.
GAP, HORIZON = 1.5, 1e5
# The columns and steps that show a cluster, and the steps that converge at the least gap.
BLOCK, FIRST_STEPS, MOST_STEPS = 8, 5, 100
# A subspace that still moves by this much when it stops improving is no invariant one.
INVARIANT = 1e-7
# A pole is on the axis if this change in the entries can put it anywhere on the way there, at these shares of the way.
ROUNDING, WAY = 8 * EPSILON, (0.0, 0.06, 0.24, 0.62)

Map = Callable[[Block], Block]


@dataclass(frozen=True, eq=False)
class UnstablePart:
    """A V = E V Λ and Wᴴ A = Λ Wᴴ E, with Wᴴ E V = I. All three are real for a real pencil.

    Attributes:
        right: V, n × k.
        left: W, n × k; V itself for a Hermitian pencil with a definite mass.
        matrix: Λ, k × k, whose eigenvalues are the poles.
    """

    right: Block
    left: Block
    matrix: np.ndarray

    def __len__(self) -> int:
        return len(self.matrix)

    @property
    def poles(self) -> np.ndarray:
        return np.linalg.eigvals(self.matrix)

    def moving_to(self, target: np.ndarray, mass: Block | None) -> LowRank:
        """The term that, added to A, puts `target` in the place of Λ. All other poles and vectors stay."""
        right = self.right if mass is None else mass @ self.right
        left = self.left if mass is None else multiply_adjoint(mass, self.left)
        return LowRank(right, conjugate(right if self.left is self.right else left), target - self.matrix)


def unstable_part(pencil: Pencil, near: Iterable[complex] = (), cancelled: float = 0.0) -> UnstablePart:
    """Of the finite poles, those λ with A v = λ E v that are not left of the axis by more than rounding.

    Args:
        near: Poles that the caller has met. In a large, lightly damped model the search alone can miss one.
        cancelled: If A is a difference of terms this many times as large as E, their rounding counts too.

    Raises:
        InputError: There are more than `MOST_POLES`.
    """
    scales = scales_for(pencil.matrix, pencil.mass)
    even = pencil.scaled(*scales) if scales else pencil
    right, left = _of_small(even, cancelled) or _Search(even, cancelled).run(near)
    right, left = scaled_rows(right, even.state_scales), scaled_rows(left, even.row_scales)
    if pencil.hermitian and right.size:
        with suppress(np.linalg.LinAlgError):  # the mass is not definite
            poles, rotation = scipy.linalg.eigh(*_projections(pencil, right, right))
            right = right @ rotation
            return UnstablePart(right, right, np.diag(poles))
    return UnstablePart(right, left, _projections(pencil, right, left)[0])


def _of_small(pencil: Pencil, cancelled: float) -> tuple[Block, Block] | None:
    if pencil.rows.total > SMALL:
        return None
    identity = np.eye(pencil.rows.total)
    mass = identity if pencil.mass is None else to_dense(pencil.mass)
    if np.linalg.cond(mass, 1) > MASS_CONDITION:
        return None
    return _unstable_among(pencil, identity, np.linalg.inv(mass).conj().T, cancelled)


class _Search:
    """Holds the subspaces of all clusters so far, stable or not, with leftᴴ E right = I."""

    def __init__(self, pencil: Pencil, cancelled: float) -> None:
        self._pencil, self._size, self._cancelled = pencil, pencil.rows.total, cancelled
        self._fastest = estimate_spectrum(pencil).highest
        self._solver = ShiftedSolver.of(pencil, choose=choose_factorisation)
        self._random = np.random.default_rng(0)
        self._right = self._left = nothing = np.zeros((self._size, 0), pencil.dtype)
        self._unstable = [(nothing, nothing)]

    def run(self, near: Iterable[complex]) -> tuple[Block, Block]:
        shift = self._fastest
        while self._slowest_from(shift) < shift and shift > REACH * EPSILON * self._fastest:
            shift /= REACH
        # Rounding may have put a pole at 0 on the stable side. A hint may be rough, or one of many close poles.
        places = [(0.0, shift), *((pole, share * max(abs(pole), shift)) for pole in near for share in (1, OFFSET))]
        for pole, scale in places:
            while self._take_cluster(pole, scale):
                pass
        rights, lefts = zip(*self._unstable, strict=True)
        return np.hstack(rights), np.hstack(lefts)

    def _slowest_from(self, shift: float) -> float:
        """Take the unstable poles that this shift shows, and return the size of the slowest pole that is left."""
        solver, alarms = self._solver.apart(), 0
        while True:
            try:
                poles, residuals = self._ritz_values(solver, shift)
            except SingularShift:
                return 0.0
            settled = (residuals <= SETTLED) & (poles.real > 0) & (np.abs(poles) >= shift / REACH)
            converged = (residuals <= CONVERGED) & (poles.real >= -NEAR_AXIS * shift)
            wanted = (settled | converged) & (np.abs(poles) <= REACH**2 * shift)
            wanted &= (poles.imag >= 0) | (not self._pencil.real)
            for pole in poles[wanted][np.argsort(residuals[wanted])][: FALSE_ALARMS - alarms]:
                if self._take_cluster(pole, max(abs(pole), shift)):
                    break
                alarms += 1
            else:
                return float(np.abs(poles).min(initial=np.inf))

    def _ritz_values(self, solver: ShiftedSolver, shift: float) -> tuple[np.ndarray, np.ndarray]:
        """With their relative residuals. The first steps rid the start of the infinite poles."""
        if self._right.shape[1] == self._size:
            return np.zeros(0), np.zeros(0)
        inverse, columns = self._inverse(solver, shift, adjoint=False), []
        start = self._iterated(inverse, 1, 3)
        for _, column in islice(polynomial(Operator(inverse, self._pencil.rows, False), start), ARNOLDI_STEPS):
            columns.append(column)
            if not column[-1].any():
                break
        values, vectors = np.linalg.eig(hessenberg(columns)[0])
        values, lasts = values[values != 0], vectors[-1, values != 0]
        return shift + 1 / values, np.abs(columns[-1][-1] * lasts / values)

    def _take_cluster(self, pole: complex, scale: float) -> bool:
        """Project out the poles nearest to this one, and say whether any of them is unstable."""
        offset = OFFSET * scale
        shift = as_shift(pole.real + offset if abs(pole.imag) <= offset else pole + offset)
        solver = self._solver.apart()
        inverse, adjoint = (self._inverse(solver, shift, adjoint) for adjoint in (False, True))
        try:
            start = self._cluster(inverse, offset)
            right = None if start is None else _settled(inverse, start)
            left = None if right is None else _settled(adjoint, self._iterated(adjoint, right.shape[1], 1))
        except SingularShift:
            return self._take_cluster(pole, 2 * scale)
        if right is None or left is None:
            return False
        left = left @ np.linalg.pinv(_projections(self._pencil, right, left)[1]).conj().T
        self._right, self._left = np.hstack([self._right, right]), np.hstack([self._left, left])
        self._unstable.append(_unstable_among(self._pencil, right, left, self._cancelled))
        _require_few(sum(block.shape[1] for block, _ in self._unstable))
        return bool(self._unstable[-1][0].size)

    def _cluster(self, inverse: Map, offset: float) -> Block | None:
        """About the subspace of the poles before the widest gap. The block grows while all of it is at the shift."""
        width, remaining = BLOCK, self._size - self._right.shape[1]
        while remaining:
            block = self._iterated(inverse, min(width, remaining), FIRST_STEPS)
            nearness = np.sort(np.abs(np.linalg.eigvals(block.conj().T @ inverse(block))))[::-1]
            if nearness[0] * REACH**2 * max(self._fastest, offset / OFFSET) < 1:  # only infinite poles are left
                break
            nearness = np.maximum(np.append(nearness, 0) if width >= remaining else nearness, nearness[0] / HORIZON)
            gaps = nearness[:-1] / nearness[1:]
            if gaps.max() >= GAP:
                return block[:, : np.argmax(gaps) + 1]
            if nearness[-1] * offset < 1 / REACH:
                break
            _require_few(width)
            width *= 2
        return None

    def _iterated(self, inverse: Map, width: int, steps: int) -> Block:
        block = self._random.standard_normal((self._size, width)).astype(self._pencil.dtype)
        for _ in range(steps):
            block = np.linalg.qr(inverse(block))[0]
        return block

    def _inverse(self, solver: ShiftedSolver, shift: complex, adjoint: bool) -> Map:
        """(A − shift E)⁻¹ E, or the same of the adjoint pencil, without the poles that are known.

        For a real pencil and a complex shift it is the imaginary part, which is real and weighs conjugate poles alike.
        """
        own, other = self._right, self._left
        if adjoint:
            solver, shift, own, other = solver.T.conj(), shift.conjugate(), other, own
        weigh = solver.pencil.apply_mass

        def deflated(block: Block) -> Block:
            return block - own @ (other.conj().T @ weigh(block)) if own.size else block

        def inverse(block: Block) -> Block:
            solution = solver.solve(-shift, weigh(deflated(block)))
            return deflated(solution.imag if self._pencil.real and shift.imag else solution)

        return inverse


def _settled(inverse: Map, block: Block) -> Block | None:
    """Subspace iteration until rounding ends it."""
    moved = np.inf
    for _ in range(MOST_STEPS):
        old, block = block, np.linalg.qr(inverse(block))[0]
        before, moved = moved, norm(block - old @ (old.conj().T @ block))
        if moved <= ROUNDING or before <= moved <= INVARIANT:
            break
    return block if moved <= INVARIANT else None


def _unstable_among(pencil: Pencil, right: Block, left: Block, cancelled: float) -> tuple[Block, Block]:
    """The unstable part of a pair of invariant subspaces with leftᴴ E right = I, by an ordered Schur form."""
    matrix = _projections(pencil, right, left)[0]
    T, Q = scipy.linalg.schur(matrix, "real" if pencil.real else "complex")
    triangle = scipy.linalg.rsf2csf(T, Q)[0] if pencil.real else T
    terms = np.abs(left).T @ (abs(pencil.without_update.matrix) @ np.abs(right))
    misfit = np.abs(left).T @ np.abs(pencil.apply(right) - pencil.apply_mass(right) @ matrix)
    rounding = ROUNDING * (np.linalg.norm(terms, 2) + cancelled) + np.linalg.norm(misfit, 2)
    chosen = [pole.real >= 0 or _reaches_axis(triangle, pole, rounding) for pole in triangle.diagonal()]
    (reorder,) = scipy.linalg.get_lapack_funcs(["trsen"], [T])
    T, Q, *_, count, _, _, _ = reorder(np.array(chosen, np.int32), T, Q, job="N")
    coupling = np.zeros((count, len(T) - count))
    if coupling.size:
        coupling = scipy.linalg.solve_sylvester(T[:count, :count], -T[count:, count:], T[:count, count:])
    return right @ Q[:, :count], left @ (Q[:, :count] + Q[:, count:] @ coupling.conj().T)


def _reaches_axis(triangle: np.ndarray, pole: complex, rounding: float) -> bool:
    """Whether the pseudospectrum joins the pole to the axis. Two solves show a point's least singular value."""
    for share in WAY:
        shifted = triangle - complex(share * pole.real, pole.imag) * np.eye(len(triangle))
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            vector = scipy.linalg.solve_triangular(shifted, np.exp(1j * np.arange(len(triangle))), check_finite=False)
            image = scipy.linalg.solve_triangular(shifted, vector / norm(vector), trans="C", check_finite=False)
            if norm(image) * rounding < 1:
                return False
    return True


def _projections(pencil: Pencil, right: Block, left: Block) -> tuple[np.ndarray, np.ndarray]:
    return left.conj().T @ pencil.apply(right), left.conj().T @ pencil.apply_mass(right)


def _require_few(count: int) -> None:
    if count > MOST_POLES:
        raise InputError(
            f"more than {MOST_POLES} poles lie on the imaginary axis or right of it; only a few can be kept"
        )
