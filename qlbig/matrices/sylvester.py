"""Small dense Sylvester equations A Y Fᵀ + E Y Bᵀ = G, for the dense path and for projected equations."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from qlbig.matrices.operands import is_complex
from qlbig.runtime import threads
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.rows import norm, product

# LAPACK's trsyl works entry by entry, so larger triangles are halved and joined by matrix products.
TRSYL_SIZE = 64
MAX_REFINEMENTS = 4
# A diagonalised solve must reach this backward error, or the Schur form takes over.
BACKWARD_ERROR = 4 * EPSILON
# Rows this many times as large as all others cost them six digits, and taking them apart neglects no more than that.
STIFF = 1e6
# Dividing by a mass matrix costs as many digits as its condition has. Beyond this condition the QZ algorithm is used,
# up to the size at which it takes about a second.
QZ_CONDITION, QZ_SIZE = 1e3, 400


@dataclass(frozen=True)
class SmallPencil:
    """(A, E) as dense arrays; a mass of `None` is the identity."""

    matrix: np.ndarray
    mass: np.ndarray | None
    hermitian: bool

    def conj(self) -> SmallPencil:
        return SmallPencil(self.matrix.conj(), None if self.mass is None else self.mass.conj(), self.hermitian)

    def weigh(self, block: np.ndarray) -> np.ndarray:
        return block if self.mass is None else product(self.mass, block)

    @cached_property
    def norms(self) -> tuple[float, float]:
        """Bounds on the 2-norms of the matrix and the mass."""
        return _norm_bound(self.matrix), 1.0 if self.mass is None else _norm_bound(self.mass)


@dataclass(frozen=True)
class Reduction:
    """E⁻¹ A = back · T · back⁻¹ and into = (E · back)⁻¹, where T is `triangle`, or else diag(values)."""

    values: np.ndarray
    into: np.ndarray
    back: np.ndarray
    triangle: np.ndarray | None = None

    @property
    def T(self) -> Reduction:
        """That of the transposed pencil, in reverse order so that the triangle stays an upper one."""
        triangle = None if self.triangle is None else self.triangle.T[::-1, ::-1]
        return Reduction(self.values[::-1], self.back.T[::-1].copy(), self.into.T[:, ::-1].copy(), triangle)

    def conj(self) -> Reduction:
        triangle = None if self.triangle is None else self.triangle.conj()
        return Reduction(self.values.conj(), self.into.conj(), self.back.conj(), triangle)


def apply_operator(left: SmallPencil, right: SmallPencil, Y: np.ndarray) -> np.ndarray:
    return product(left.matrix, right.weigh(Y.T).T) + product(left.weigh(Y), right.matrix.T)


class SmallSylvester:
    """The operator Y ↦ A Y Fᵀ + E Y Bᵀ for the pencils (A, E) and (B, F); `right=None` is the left one's conjugate.

    Hermitian pencils are diagonalised. Others go by Bartels-Stewart; with `diagonalise` they first try eigenvectors,
    which are faster and show how the residual lies over the spectrum. Raises `LinAlgError` for a singular mass.
    """

    def __init__(self, left: SmallPencil, right: SmallPencil | None, diagonalise: bool = False) -> None:
        self.left, self.right = left, right or left.conj()
        self._mirrored = right is None
        self._real = not any(map(is_complex, (left.matrix, left.mass, self.right.matrix, self.right.mass)))
        self._tentative = diagonalise and not (self.left.hermitian and self.right.hermitian)
        try:
            self._reduce()
        except np.linalg.LinAlgError:
            self._tentative = False
            self._reduce()

    @property
    def scale(self) -> float:
        """A bound on the operator's norm."""
        (A, E), (B, F) = self.left.norms, self.right.norms
        return A * F + E * B

    def nearest_eigenvalues(self) -> tuple[complex, float]:
        """The eigenvalue of the left pencil that is nearest to the right one's negated spectrum, and how near."""
        left, right = self.reductions
        gaps = np.abs(left.values[:, None] + right.values)
        return left.values[np.argmin(gaps.min(axis=1))].item(), float(gaps.min())

    def centre(self) -> float:
        """c such that the spectra of A + c E and B − c F lie on one side of 0, if they are apart; 0 if they do."""
        left, right = (side.values.real for side in self.reductions)
        if np.sum(left) * np.sum(right) >= 0:
            return 0.0
        value = self.nearest_eigenvalues()[0].real
        return float(right[np.argmin(np.abs(right + value))] - value) / 2

    def inverse_norm(self) -> float:
        """‖L⁻¹‖, from below, by the power method; 0 for definite pencils, whose slow ends say more."""
        values = np.concatenate([side.values.real for side in self.reductions])
        if self.left.hermitian and self.right.hermitian and (np.all(values > 0) or np.all(values < 0)):
            return 0.0
        Y = np.random.default_rng(0).standard_normal((len(self.left.matrix), len(self.right.matrix)))
        with np.errstate(all="ignore"):
            for transposed in (False, True, False):
                Y = self.solve_roughly(Y / norm(Y), transposed).conj()
        return float(np.nan_to_num(norm(Y), nan=np.inf))

    def disregard(self, eigenvalue: complex, uncertainty: float) -> None:
        """Leave out the modes of this shared eigenvalue, where both sides are diagonal."""
        left, right = self.reductions
        if left.triangle is None and right.triangle is None:
            near = np.abs(left.values[:, None] - eigenvalue) + np.abs(right.values + eigenvalue) <= uncertainty
            self._denominators[near] = np.inf

    def apply(self, Y: np.ndarray) -> np.ndarray:
        return apply_operator(self.left, self.right, Y)

    def solve(self, G: np.ndarray) -> np.ndarray:
        """The solution, refined until its residual stops falling. Finite even where the operator is singular."""
        if not G.any():
            return np.zeros_like(G)
        with np.errstate(all="ignore"):
            Y = self.solve_roughly(G)
            misfit = G - self.apply(Y)
            for _ in range(MAX_REFINEMENTS):
                better = Y + self.solve_roughly(misfit)
                before, remaining = norm(misfit), G - self.apply(better)
                if norm(remaining) < before:
                    Y, misfit = better, remaining
                if not EPSILON * self.scale * norm(Y) < norm(remaining) < before / 4:
                    break
            if self._tentative and not norm(misfit) <= BACKWARD_ERROR * self.scale * norm(Y):
                self._tentative = False
                self._reduce()
                return self.solve(G)
        return Y if np.isfinite(Y).all() else np.zeros_like(Y)

    def solve_roughly(self, G: np.ndarray, transposed: bool = False) -> np.ndarray:
        left, right = (side.T if transposed else side for side in self.reductions)
        reduced = product(left.into, G, right.into.T)
        if left.triangle is None and right.triangle is None:
            reduced = reduced / (self._denominators[::-1, ::-1] if transposed else self._denominators)
        else:
            first, second = (np.diag(side.values) if side.triangle is None else side.triangle for side in (left, right))
            reduced = solve_triangular_sylvester(first, second, reduced)
        Y = product(left.back, reduced, right.back.T)
        return Y.real if self._real and not np.iscomplexobj(G) else Y

    def _reduce(self) -> None:
        pencils = [self.left] if self._mirrored else [self.left, self.right]
        found = threads.each(lambda pencil: reduction_of(pencil, self._tentative, self._real), pencils)
        left, right = self.reductions = found[0], found[0].conj() if self._mirrored else found[1]
        if left.triangle is None and right.triangle is None:
            sums = left.values[:, None] + right.values
            largest = max(np.abs(left.values).max(initial=0), np.abs(right.values).max(initial=0))
            self._denominators = np.where(sums == 0, EPSILON * (largest or 1.0), sums)


def reduction_of(pencil: SmallPencil, diagonalise: bool, real: bool) -> Reduction:
    """Diagonal if the pencil is Hermitian or with `diagonalise`, else triangular; with `real`, in real arithmetic."""
    if not len(pencil.matrix):
        return Reduction(np.zeros(0), pencil.matrix, pencil.matrix)
    if not diagonalise and (split := _split_reduction(pencil, real)):
        return split
    if pencil.hermitian:
        try:
            return _hermitian_reduction(pencil)
        except np.linalg.LinAlgError:  # the mass is not positive definite
            pass
    may_use_qz = not diagonalise and len(pencil.matrix) <= QZ_SIZE
    if may_use_qz and pencil.mass is not None and QZ_CONDITION < np.linalg.cond(pencil.mass, 1) < np.inf:
        return _qz_reduction(pencil, real)
    matrix = pencil.matrix if pencil.mass is None else np.linalg.solve(pencil.mass, pencil.matrix)
    if not np.isfinite(matrix).all():
        raise np.linalg.LinAlgError("the mass matrix is singular")
    if diagonalise:
        values, vectors = np.linalg.eig(matrix)
        return Reduction(values, np.linalg.inv(pencil.weigh(vectors)), vectors)
    # Balancing keeps rounding in the large entries of a badly scaled model from swamping its small ones.
    matrix, (scales, _) = scipy.linalg.matrix_balance(matrix, permute=False, separate=True)
    triangle, vectors = scipy.linalg.schur(matrix, output="real" if real else "complex")
    into = vectors.conj().T / scales
    into = into if pencil.mass is None else np.linalg.solve(pencil.mass.T, into.T).T
    return Reduction(_schur_values(triangle), into, scales[:, None] * vectors, triangle)


def _qz_reduction(pencil: SmallPencil, real: bool) -> Reduction:
    """The mass is divided by only once it is triangular, which leaves the eigenvalues alone."""
    matrix, mass, left, right = scipy.linalg.qz(pencil.matrix, pencil.mass, output="real" if real else "complex")
    triangle, into = (scipy.linalg.solve_triangular(mass, block) for block in (matrix, left.conj().T))
    return Reduction(_schur_values(triangle), into, right, triangle)


def _split_reduction(pencil: SmallPencil, real: bool) -> Reduction | None:
    """Rows that dwarf all others, as a penalty does, would swamp their eigenvalues, so the two sets are taken apart.

    What this neglects is as much smaller as the soft rows are, and refinement mends it.
    """
    matrix, mass = pencil.matrix, pencil.weigh(np.eye(len(pencil.matrix)))
    with np.errstate(all="ignore"):
        sizes = np.maximum(np.abs(matrix).max(axis=0), np.abs(matrix).max(axis=1)) / np.abs(mass.diagonal())
        order = np.argsort(-sizes)
        gaps = np.flatnonzero(sizes[order[:-1]] > STIFF * sizes[order[1:]])
        if not len(gaps) or not np.isfinite(sizes).all():
            return None
        stiff, soft = np.sort(order[: gaps[0] + 1]), np.sort(order[gaps[0] + 1 :])
        if not np.linalg.cond(matrix[np.ix_(stiff, stiff)] / sizes[stiff]) ** 2 < STIFF:
            return None
    before, after = _decoupling(matrix, stiff, soft)
    more = _decoupling(before @ mass @ after, soft, stiff)
    before, after = more[0] @ before, after @ more[1]
    parts = []
    for rows in (stiff, soft):
        A, E = (before[rows] @ whole @ after[:, rows] for whole in (matrix, mass))
        parts.append(reduction_of(SmallPencil(A, E, pencil.hermitian), False, real))
    triangles = [np.diag(part.values) if part.triangle is None else part.triangle for part in parts]
    return Reduction(
        np.concatenate([part.values for part in parts]),
        np.vstack([parts[0].into @ before[stiff], parts[1].into @ before[soft]]),
        np.hstack([after[:, stiff] @ parts[0].back, after[:, soft] @ parts[1].back]),
        None if all(part.triangle is None for part in parts) else scipy.linalg.block_diag(*triangles),
    )


def _decoupling(matrix: np.ndarray, pivots: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """L and U, of block elimination, such that L matrix U does not couple the two sets."""
    before, after = (np.eye(len(matrix), dtype=matrix.dtype) for _ in range(2))
    block = matrix[np.ix_(pivots, pivots)]
    before[np.ix_(others, pivots)] = -np.linalg.solve(block.T, matrix[np.ix_(others, pivots)].T).T
    after[np.ix_(pivots, others)] = -np.linalg.solve(block, matrix[np.ix_(pivots, others)])
    return before, after


def _hermitian_reduction(pencil: SmallPencil) -> Reduction:
    if pencil.mass is None:
        values, vectors = np.linalg.eigh(pencil.matrix)
    else:
        values, vectors = scipy.linalg.eigh(pencil.matrix, pencil.mass, check_finite=False)
    return Reduction(values, vectors.conj().T, vectors)


def _schur_values(triangle: np.ndarray) -> np.ndarray:
    """The diagonal, and the pairs of complex values that a real Schur form has in blocks of 2 × 2."""
    values, starts = triangle.diagonal().astype(complex), np.flatnonzero(triangle.diagonal(-1))
    pairs = starts[:, None] + np.arange(2)
    values[pairs] = np.linalg.eigvals(triangle[pairs[:, :, None], pairs[:, None, :]])
    return values


def solve_triangular_sylvester(first: np.ndarray, second: np.ndarray, G: np.ndarray) -> np.ndarray:
    """Z with first Z + Z secondᵀ = G, for upper (quasi-)triangular matrices."""
    if np.iscomplexobj(G) and not np.iscomplexobj(first) and not np.iscomplexobj(second):
        return solve_triangular_sylvester(first, second, G.real) + 1j * solve_triangular_sylvester(
            first, second, G.imag
        )
    if max(G.shape) <= TRSYL_SIZE and (_is_resolved(first, second) or not (_halves(first) or _halves(second))):
        trsyl = scipy.linalg.get_lapack_funcs("trsyl", (first, second, G))
        Z, scale, _ = trsyl(first, second.conj(), G, tranb="C")
        return Z / scale
    if _halves(second) and (len(first) < len(second) or not _halves(first)):
        return solve_triangular_sylvester(second, first, G.T).T
    half = _halves(first)
    lower = solve_triangular_sylvester(first[half:, half:], second, G[half:])
    upper = solve_triangular_sylvester(first[:half, :half], second, G[:half] - first[:half, half:] @ lower)
    return np.vstack([upper, lower])


def _halves(triangle: np.ndarray) -> int:
    """Where to cut it in two, without parting a 2 × 2 block; 0 if that cannot be done."""
    half = len(triangle) // 2
    return (half + bool(half and triangle[half, half - 1])) % len(triangle)


def _is_resolved(first: np.ndarray, second: np.ndarray) -> bool:
    """trsyl replaces any sum of eigenvalues below ε times the largest entry, which halving sets apart."""
    sums = np.abs(first.diagonal()[:, None] + second.diagonal())
    return bool(sums.min() > EPSILON * max(np.abs(first).max(), np.abs(second).max()))


def _norm_bound(matrix: np.ndarray) -> float:
    size = np.abs(matrix)
    return float(np.sqrt(size.sum(axis=0).max(initial=0)) * np.sqrt(size.sum(axis=1).max(initial=0)))
