"""One side of the Sylvester operator: (A, E) on the left, (Bᵀ, Fᵀ) on the right."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol, cast

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from qlbig.errors import InputError
from qlbig.kernels import kernel
from qlbig.lowrank import LowRank, PlusLowRank, conjugate, conjugated
from qlbig.matrices.balancing import Scales, inverted, scaled, scaled_rows
from qlbig.matrices.operands import is_complex, rows_of
from qlbig.matrices.ordering import better_order
from qlbig.matrices.renumbered import Renumbered
from qlbig.runtime import recycling, threads
from qlbig.runtime.arrays import EPSILON, is_sparse
from qlbig.runtime.rows import Rows
from qlbig.runtime.types import Block, Matrix

# Matrices whose products agree this well count as equal: assembly in another order leaves such differences.
SAME_TO_ROUNDING = 16 * EPSILON
# Below this many multiplications a sparse product is faster than handing it to a thread.
THREADED_NONZEROS = 500_000
# A block that stays in the cache is turned into row order for next to nothing, and then multiplied in one pass.
CACHED_ENTRIES = 200_000
# From this many entries on, a run's products repay loading the kernels.
KERNEL_ENTRIES = 200_000
# Their code and a renumbered copy of the pencil may take this share of the free memory.
KERNEL_SHARE = 0.3


class Projector(Protocol):
    """Onto the finite eigenvalues of a pencil whose mass is singular."""

    @property
    def T(self) -> Projector: ...

    def conj(self) -> Projector: ...

    def in_units_of(self, balanced: Pencil) -> Projector: ...

    def left(self, block: Block) -> Block:
        """P_l block: what a right-hand side must be."""

    def right(self, block: Block) -> Block:
        """P_r block: what a solution is."""

    def solve_mass(self, block: Block) -> Block:
        """Inverts the mass on the finite eigenvalues, and vanishes on the infinite ones."""


class Pencil:
    """matrix + shift · mass, where a mass of `None` is the identity.

    Attributes:
        parts: The two matrices, in whatever form they came.
        given: The same in the caller's units, for the caller's own shifted solver.
        names: What error messages call them.
        original: The pencil in the caller's units, of which this is diag(row_scales) · original · diag(state_scales).
        uses_kernels: Whether products do.
        projector: Where only the finite eigenvalues take part.
    """

    row_scales: Scales = None
    state_scales: Scales = None
    uses_kernels = False
    _original: Pencil | None = None

    def __init__(
        self, matrix: Matrix, mass: Any, names: tuple[str, str] = ("A", "E"), projector: Projector | None = None
    ) -> None:
        self.parts = (matrix, mass)
        self.names, self.projector = names, projector
        self.rows = rows_of(matrix)
        self.dtype = np.dtype(complex if is_complex(matrix) or is_complex(mass) else float)
        self._signature = self._product_digest() if self.borrowed else b""

    @cached_property
    def matrix(self) -> Any:
        """By rows, if its entries are at hand."""
        return _by_rows(self.parts[0])

    @cached_property
    def mass(self) -> Any:
        return _by_rows(self.parts[1])

    @property
    def given(self) -> tuple[Matrix, Any]:
        return self.original.parts

    @property
    def original(self) -> Pencil:
        return self._original or self

    @property
    def real(self) -> bool:
        return self.dtype.kind == "f"

    @property
    def sparse(self) -> bool:
        """Whether the entries are at hand, rather than only products."""
        return all(part is None or _has_entries(part) for part in self.parts)

    @property
    def borrowed(self) -> bool:
        """Whether it holds an operator of the caller's, which unlike a copied matrix can change between solves."""
        # This is asked while the pencil is being made, too early for `without_update`, which takes over its scales.
        bases = [part.base if isinstance(part, PlusLowRank) else part for part in self.parts if part is not None]
        return not all(map(_has_entries, bases)) and not self.rows.split

    @property
    def update(self) -> LowRank | None:
        """The matrix's term of low rank, if it has one."""
        matrix = self.parts[0]
        return matrix.update if isinstance(matrix, PlusLowRank) and matrix.update.rank else None

    @property
    def without_update(self) -> Pencil:
        return self._base if any(isinstance(part, PlusLowRank) for part in self.parts) else self

    @cached_property
    def T(self) -> Pencil:
        matrix, mass = map(transposed, self.parts, self.names)
        pencil = Pencil(matrix, mass, self.names, self.projector and self.projector.T)
        if self._original is None:
            return pencil
        return pencil._standing_for(self._original.T, self.state_scales, self.row_scales)

    def conj(self) -> Pencil:
        matrix, mass = (None if part is None else conjugated(part) for part in self.parts)
        pencil = Pencil(cast(Matrix, matrix), mass, self.names, self.projector and self.projector.conj())
        return pencil._standing_for(self._original and self._original.conj(), self.row_scales, self.state_scales)

    def updated(self, update: LowRank) -> Pencil:
        """With matrix + update. The update must leave the projector as it is."""
        pencil = Pencil(PlusLowRank(self.parts[0], update), self.parts[1], self.names, self.projector)
        if self._original is None:
            return pencil
        unscaled = cast(LowRank, scaled(update, inverted(self.row_scales), inverted(self.state_scales)))
        return pencil._standing_for(self._original.updated(unscaled), self.row_scales, self.state_scales)

    @cached_property
    def hermitian(self) -> bool:
        return is_hermitian(self.matrix) and (self.mass is None or is_hermitian(self.mass))

    @cached_property
    def renumbered(self) -> Renumbered:
        """Of a sparse pencil."""
        return Renumbered(self.matrix, self.mass, self.original._order)

    def consider_kernels(self, room: Callable[[], float]) -> None:
        """Use them for products if a run's many repay that, and they take little of the bytes that `room` gives."""
        entries = sum(part.nnz for part in self.parts if is_sparse(part))
        if self.sparse and entries >= KERNEL_ENTRIES and kernel.can_compile():
            self.uses_kernels = kernel.bytes_to_come() + (4 + self.dtype.itemsize) * entries <= KERNEL_SHARE * room()

    def apply(self, block: np.ndarray) -> np.ndarray:
        return self.products(["matrix"], block)

    def apply_mass(self, block: np.ndarray) -> np.ndarray:
        return block if self.parts[1] is None else self.products(["mass"], block)

    def products(self, names: Sequence[str], block: Block) -> Block:
        """Side by side. A name is "matrix" or "mass", perhaps followed by " adjoint"."""
        if self.uses_kernels and block.shape[1]:
            return self.renumbered.products(names, block)
        if len(names) == 1:
            return self._product(names[0], block)
        products = np.empty((len(block), len(names) * block.shape[1]), np.result_type(self.dtype, block), order="F")
        for part, name in zip(np.hsplit(products, len(names)), names, strict=True):
            part[:] = self._product(name, block)
        return products

    def scaled(self, rows: Scales, states: Scales) -> Pencil:
        if rows is None:
            return self
        mass = None if self.mass is None else scaled(self.mass, rows, states)
        pencil = Pencil(scaled(self.matrix, rows, states), mass, self.names)
        pencil._standing_for(self, rows, states)
        pencil.projector = self.projector and self.projector.in_units_of(pencil)
        return pencil

    def mass_alone(self) -> Pencil:
        """The mass as a pencil's matrix, to be used with the shift 0."""
        if self._original is None:
            return Pencil(self.given[1], None, self.names[::-1])
        return self._original.mass_alone().scaled(self.row_scales, self.state_scales)

    def in_own_units(self, solve: Callable[[Block], Block]) -> Callable[[Block], Block]:
        """A solver for this pencil, from one for the `given` matrices."""
        before, after = inverted(self.row_scales), inverted(self.state_scales)
        return lambda block: scaled_rows(solve(scaled_rows(block, before)), after)

    def distance(self, other: Pencil, conjugated: bool) -> float:
        """The relative difference from another pencil, or from its conjugate, as one random product shows it."""
        if self.rows.total != other.rows.total or (self.parts[1] is None) != (other.parts[1] is None):
            return np.inf
        probe = _probe(self.rows, 1)
        differences = []
        for index, part in enumerate(part for part in self.parts if part is not None):
            # A pencil that only mirrors another is never used again, and so is not worth converting.
            own, theirs = [pencil._checked(multiply(pencil.parts[index], probe), index) for pencil in (self, other)]
            differences.append(_difference(own, conjugate(theirs) if conjugated else theirs, self.rows, part))
        return max(differences)

    def equals(self, other: Pencil) -> bool:
        """Whether the entries are the same. Operators have none to compare, so their products must do."""
        if self.sparse and other.sparse:
            return _same_entries(self.matrix, other.matrix) and _same_entries(self.mass, other.mass)
        if self.update is not None and other.update is not None:
            factors = ((getattr(each.update, part) for each in (self, other)) for part in ("left", "core", "right"))
            return all(np.array_equal(*pair) for pair in factors) and self.without_update.equals(other.without_update)
        if self.borrowed or other.borrowed:
            return self._signature == other._signature
        return not self.sparse and not other.sparse and self.distance(other, conjugated=False) == 0

    @cached_property
    def _base(self) -> Pencil:
        matrix, mass = (part.base if isinstance(part, PlusLowRank) else part for part in self.parts)
        pencil = Pencil(matrix, mass, self.names, self.projector)
        original = self._original and self._original.without_update
        return pencil._standing_for(original, self.row_scales, self.state_scales)

    def _standing_for(self, original: Pencil | None, rows: Scales, states: Scales) -> Pencil:
        self._original, self.row_scales, self.state_scales = original, rows, states
        return self

    def _product_digest(self) -> bytes:
        probe = _probe(self.rows, 1)
        return hashlib.sha256(self.apply(probe).tobytes() + self.apply_mass(probe).tobytes()).digest()

    @cached_property
    def _order(self) -> np.ndarray | None:
        return better_order(self.matrix)

    def _product(self, name: str, block: Block) -> Block:
        part = name.removesuffix(" adjoint")
        product = (multiply if part == name else multiply_adjoint)(getattr(self, part), block)
        return self._checked(product, 0 if part == "matrix" else 1)

    def _checked(self, product: Block, which: int) -> Block:
        # An operator's entries could not be checked on the way in.
        if not self.without_update.sparse and not all(self.rows.gather(bool(np.isfinite(product).all()))):
            raise InputError(f"a product with {self.names[which]} has NaN or infinity; every entry must be finite")
        return product


def multiply(matrix: Matrix, block: np.ndarray) -> np.ndarray:
    """matrix @ block, stored by columns."""
    if not block.shape[1]:
        return np.zeros((matrix.shape[0] if is_sparse(matrix) else len(block), 0), block.dtype)
    if np.iscomplexobj(block) and not is_complex(matrix):
        return by_components(lambda part: multiply(matrix, part), block)
    if isinstance(matrix, PlusLowRank):
        return np.asfortranarray(multiply(matrix.base, block) + matrix.update @ block)
    if not is_sparse(matrix):
        return np.array(matrix @ block, dtype=np.result_type(matrix.dtype, block), order="F")
    if block.size <= CACHED_ENTRIES:
        return np.asfortranarray(matrix @ block)
    product = recycling.empty((matrix.shape[0], block.shape[1]), np.result_type(matrix.dtype, block))

    def fill(columns: range) -> None:
        for column in columns:  # SciPy would first copy a whole block into row order
            product[:, column] = matrix @ block[:, column]

    parts = min(threads.count(), block.shape[1]) if matrix.nnz * block.shape[1] >= THREADED_NONZEROS else 1
    threads.each(fill, [range(first, block.shape[1], parts) for first in range(parts)])
    return product


def multiply_adjoint(matrix: Matrix, block: np.ndarray) -> np.ndarray:
    """matrixᴴ @ block."""
    return conjugate(multiply(matrix.T, conjugate(block)))


def by_components(function: Callable[[np.ndarray], np.ndarray], block: np.ndarray) -> np.ndarray:
    """A real linear map applied to a complex block."""
    both = function(components(block))
    return both[:, : block.shape[1]] + 1j * both[:, block.shape[1] :]


def components(block: np.ndarray) -> np.ndarray:
    """The real parts of the columns, then their imaginary parts; a real block as it is."""
    return np.asfortranarray(np.hstack([block.real, block.imag])) if np.iscomplexobj(block) else block


def has_adjoint(matrix: Matrix) -> bool:
    """A `LinearOperator` may have been made without `rmatvec`."""
    if isinstance(matrix, LinearOperator):
        try:
            multiply_adjoint(matrix, _probe(rows_of(matrix), 1))
        except (NotImplementedError, TypeError):
            return False
    return True


def is_hermitian(matrix: Matrix) -> bool:
    rows = rows_of(matrix)
    probes = _probe(rows, 1 if has_adjoint(matrix) else 3)
    product = multiply(matrix, probes)
    if probes.shape[1] == 1:
        return _difference(product, multiply_adjoint(matrix, probes), rows, matrix) <= SAME_TO_ROUNDING
    form = rows.inner(probes, product)
    return bool(np.abs(form - form.conj().T).max() <= SAME_TO_ROUNDING * rows.norms(product).max())


def transposed(matrix: Matrix, name: str) -> Any:
    if matrix is None:
        return None
    if has_adjoint(matrix):
        return matrix.T
    if not is_hermitian(matrix):
        raise InputError(f"{name} acts on X from the right, so as a LinearOperator it needs rmatvec")

    def product(vectors: np.ndarray) -> np.ndarray:
        return conjugate(matrix @ conjugate(vectors))

    return LinearOperator(matrix.shape, product, matrix.__matmul__, product, matrix.dtype)


def _has_entries(matrix: Matrix) -> bool:
    return is_sparse(matrix) or isinstance(matrix, np.ndarray)


def _by_rows(matrix: Matrix) -> Any:
    return sp.csr_array(matrix) if _has_entries(matrix) else matrix


def _same_entries(first: Any, second: Any) -> bool:
    if first is None or second is None:
        return first is second
    parts = ("shape", "indptr", "indices", "data")
    return all(np.array_equal(getattr(first, part), getattr(second, part)) for part in parts)


def _probe(rows: Rows, columns: int) -> np.ndarray:
    return np.array([rows.random_bits(stream) / 2.0**63 - 1 for stream in range(columns)]).T


def _difference(first: Block, second: Block, rows: Rows, matrix: Matrix | None) -> float:
    """Between two products with a probe. Where the entries are known it goes by rows, lest a huge one hide the rest."""
    gaps = np.abs(first - second)
    difference, size = np.max(rows.gather((gaps.max(initial=0), np.abs(first).max(initial=0))), axis=0)
    if 0 < difference <= SAME_TO_ROUNDING * size and is_sparse(matrix):
        terms = abs(matrix) @ np.ones((matrix.shape[1], 1))
        return float(np.divide(gaps, terms, out=np.where(gaps > 0, np.inf, 0), where=terms > 0).max())
    return 0.0 if difference == 0 else float(difference / size) if size else np.inf
