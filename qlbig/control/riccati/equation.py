"""The Riccati equation as it was given, checked once, and the normal form in which it is solved."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from qlbig.control.arguments import ports, square
from qlbig.descriptor import Split
from qlbig.descriptor.projected import ProjectedEquation, Projectors, finite_shape
from qlbig.equation import Equation
from qlbig.errors import InputError
from qlbig.lowrank import LowRank, conjugate
from qlbig.matrices.factoring import MAX_RANK, as_factors, factor
from qlbig.matrices.operands import adjoint, as_matrix, is_complex, require_shape, to_dense
from qlbig.matrices.riccati import hermitian_part
from qlbig.runtime.arrays import EPSILON, as_array, shape_text
from qlbig.runtime.door import is_foreign, is_split
from qlbig.runtime.rows import Rows, column_norms, norm
from qlbig.runtime.types import Block, Matrix, MatrixLike
from qlbig.solver.plans import DENSE_LIMIT

# A weight may be this far from Hermitian, as a product of several matrices leaves it.
SKEW = 1e-10
# A term of the resolvent's polynomial part is real if the projectors' errors change it by less than this share.
BLUR = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class RiccatiEquation(Equation):
    """The Lyapunov equation Aᴴ X E + Eᴴ X A = −Q, with the matrices of the quadratic term beside it."""

    inputs: Block = field(kw_only=True)
    R: np.ndarray = field(kw_only=True)
    S: Block = field(kw_only=True)

    @classmethod
    def of(
        cls,
        A: MatrixLike,
        B: MatrixLike,
        Q: MatrixLike,
        R: MatrixLike | None,
        S: MatrixLike | None,
        mass: MatrixLike | None,
    ) -> RiccatiEquation:
        if any(is_foreign(matrix) or is_split(matrix) for matrix in (A, B, Q, S, mass)):
            raise no_mpi()
        A = square(A, "A", may_have_update=True)
        E = None if mass is None else square(mass, "mass")
        if E is not None:
            require_shape(E, A.shape, "mass", "like A")
        B, Q = ports(B, "B", 0, A.shape[0], "A"), _state_weight(Q, A.shape)
        R = weight(R, "R", B.shape[1], "input")
        S = np.zeros((len(B), 0)) if S is None else ports(S, "S", 0, len(B), "A")
        if S.size:
            require_shape(S, B.shape, "S", "like B")
        _root(R, "R")
        if any(map(is_complex, (B, Q, R, S))) and not is_complex(A):
            A = A * (1 + 0j)  # the closed loop is complex
        return cls(adjoint(A), A, None, -Q, mass=None if E is None else adjoint(E), inputs=B, R=R, S=S)

    @property
    def others(self) -> dict[str, Matrix]:
        weights: dict[str, Matrix] = {"the inputs": self.inputs, "R": self.R}
        if self.S.size:
            weights["S"] = self.S
        return weights


@dataclass(frozen=True)
class NormalForm:
    """A X Eᴴ + E X Aᴴ + G q Gᴴ − F Fᴴ = 0, with F = E X B + G s and inputs of unit weight.

    A and E are the adjoints of the caller's. With a singular E, all is projected onto the finite poles.

    Attributes:
        linear: The equation that holds A and E.
        root: L of the inputs' weight L Lᴴ, so that the caller's gain is L⁻ᴴ Fᴴ.
        pairing: What the caller's rows were multiplied by, if their order has changed.
    """

    linear: Equation
    G: Block
    q: np.ndarray
    s: np.ndarray
    B: Block
    root: np.ndarray
    pairing: sp.csr_array | None

    @classmethod
    def of(cls, equation: RiccatiEquation, projectors: Projectors | None) -> NormalForm:
        G, B, R = np.hstack([equation.D.left, equation.S]), equation.inputs, equation.R
        rank, sizes = len(equation.D.core), column_norms(G)
        G = G / np.where(sizes > 0, sizes, 1)
        q = np.pad(-equation.D.core, (0, len(sizes) - rank)) * sizes * sizes[:, None]
        s = np.eye(len(sizes), len(R), -rank) * sizes[:, None]
        linear = Equation(equation.A, equation.B, None, LowRank(G), mass=equation.mass)
        linear, pairing = (projectors.projected(linear), projectors.pairing) if projectors else (linear, None)
        if isinstance(linear, ProjectedEquation) and (split := linear.splits[0]):
            if not min(finite_shape(linear)):
                raise InputError("the model has no finite poles, so there is nothing to regulate")
            # The algebraic states follow the input at once, and their cost is the input's.
            direct = _feedthrough(split, G if pairing is None else pairing @ G, B)
            R = R + hermitian_part(direct.conj().T @ (q @ direct + 2 * s))
            G, s = linear.D.left, s + q @ direct
        root = _root(R, "R, with what the algebraic states add to it,")
        B, s = (scipy.linalg.solve_triangular(root, part.conj().T, lower=True).conj().T for part in (B, s))
        return cls(linear, G, q, s, B, root, pairing)

    def feedback(self, X: LowRank) -> Block:
        """F."""
        E = self.linear.E
        return (X @ self.B if E is None else E @ (X @ self.B)) + self.G @ self.s

    def gain(self, X: LowRank) -> np.ndarray:
        """The caller's K."""
        F = self.feedback(X) if self.pairing is None else self.pairing.T @ self.feedback(X)
        return scipy.linalg.solve_triangular(self.root, F.conj().T, trans="C", lower=True, check_finite=False)


def no_mpi() -> InputError:
    return InputError("Riccati equations are not solved under MPI; pass SciPy matrices, in one process")


def weight(value: MatrixLike | None, name: str, size: int, port: str) -> np.ndarray:
    """A small Hermitian matrix. A number stands for a multiple of the identity, and a vector for a diagonal."""
    array = as_array(1.0 if value is None else to_dense(value) if isinstance(value, LowRank) else value, name)
    if array.ndim < 2:
        array = np.diag(np.full(size, array) if array.ndim == 0 else array)
    matrix = as_matrix(array, name)
    require_shape(matrix, (size, size), name, f"with a row for each {port}")
    _require_hermitian(norm(matrix - matrix.conj().T), norm(matrix), name)
    return hermitian_part(matrix)


def _root(R: np.ndarray, name: str) -> np.ndarray:
    """Cholesky's factor. The test is made with a unit diagonal, so that the inputs' units do not matter."""
    sizes = np.sqrt(np.abs(R.diagonal()))
    if sizes.all() and np.linalg.eigvalsh(R / sizes / sizes[:, None])[0] > 8 * len(R) * EPSILON:
        return np.linalg.cholesky(R)
    values = np.linalg.eigvalsh(R)
    raise InputError(
        f"{name} must be positive definite, but its eigenvalues run from {values[0]:.3g} to {values[-1]:.3g}"
    )


def _state_weight(value: MatrixLike, shape: tuple[int, int]) -> LowRank:
    """Q as G q Gᴴ."""
    Q = as_matrix(np.atleast_2d(value) if np.isscalar(value) else value, "Q")
    require_shape(Q, shape, "Q", "like A (for outputs C, pass LowRank(C.conj().T))")
    if not isinstance(Q, LowRank):
        Q = _factors(Q)
    if not Q.rank:
        return LowRank(np.zeros(shape[0]))
    if np.array_equal(Q.left, conjugate(Q.right)) and np.array_equal(Q.core, Q.core.conj().T):
        return Q
    _require_hermitian((Q - Q.T.conj()).norm(), Q.norm(), "Q")
    # The range of a Hermitian matrix is that of either factor. Small rows are lifted, to keep their digits.
    sizes = np.sqrt(np.abs(Q.diagonal()))[:, None]
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1)
    even = LowRank(Q.left / sizes, Q.right / sizes, Q.core).compress(8 * EPSILON)
    core = even.core @ Rows(shape[0]).dot(even.right, even.left)
    return LowRank(sizes * even.left, core=hermitian_part(core)) if even.rank else LowRank(np.zeros(shape[0]))


def _factors(Q: Matrix) -> LowRank:
    if isinstance(Q, LinearOperator):
        raise InputError(f"Q must be a LowRank, an array or a SciPy sparse matrix, not {type(Q).__name__}")
    if Q.shape[0] <= MAX_RANK:
        return as_factors(Q)
    if found := factor(Q):
        return found[0]
    if Q.shape[0] > DENSE_LIMIT:
        raise InputError(
            f"Q ({shape_text(Q.shape)}) has a rank above {MAX_RANK}, and so would X; "
            "weigh a few outputs C, as Q = LowRank(C.conj().T)"
        )
    return as_factors(Q)


def _require_hermitian(skew: float, size: float, name: str) -> None:
    if skew > SKEW * size:
        raise InputError(f"{name} must be symmetric, or Hermitian if complex, but misses that by {skew / size:.1e}")


def _feedthrough(split: Split, G: Block, B: Block) -> np.ndarray:
    """H such that Gᴴ x = H u for the algebraic part x of the state. `split` is that of the adjoint pencil."""
    probe = np.random.default_rng(0).standard_normal((len(B), 1))
    index = 1 + _degree(split, probe)
    if index > 2:
        raise InputError(
            f"the model has index {index}; Riccati equations are solved for index 1, and for flows of index 2"
        )
    if index == 2 and (_degree(split.T, conjugate(B)) or _degree(split, G)):
        raise InputError(
            "the model has index 2, and an input acts on a constraint or an output shows a pressure; "
            "Riccati equations are solved for flows whose inputs and outputs leave the constraints alone"
        )
    return -split.polynomial(G)[0].conj().T @ B


def _degree(split: Split, block: Block) -> int:
    """That of the polynomial part of the resolvent times the block."""
    terms = enumerate(zip(split.polynomial(block), split.blurred.polynomial(block), strict=False))
    real = [power for power, (term, other) in terms if any(column_norms(term - other) < BLUR * column_norms(term))]
    return max(real, default=0)
