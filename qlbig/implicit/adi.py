"""L⁻¹(D) as a product of shifted solves, for L(X) = A X F + E X B.

For any p and q, (A + p E) X (B + q F) = (A − q E) X (B − p F) + (p + q) L(X). Peaceman and Rachford's ADI iterates
this from X = 0. Only products with the last iterate are formed here, so nothing of X's size is held.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field, replace

import numpy as np

from qlbig.implicit.source import Source
from qlbig.linsolve.prepared import THREADED_ENTRIES
from qlbig.linsolve.shifted import ShiftedSolver
from qlbig.matrices.pencil import by_components
from qlbig.runtime import threads
from qlbig.runtime.rows import Rows, chunks, norm
from qlbig.runtime.types import Block
from qlbig.spectra.shifts import Steps
from qlbig.trace.operators import uniform

# A thread holds a block for each step, of at most this many entries in all unless memory is short (128 MB).
ENTRIES = 2**24
# A factorisation is read once for a whole block; beyond this many columns that gains no more.
WIDEST = 32


@dataclass
class Tally:
    """The solves so far, counted by columns, and their time with that of the factorisations."""

    solves: int = 0
    seconds: float = 0.0


@dataclass(frozen=True)
class Adi:
    """The steps (p, q), with `left` for A + p E and `right` for B + q F. With no steps X is zero."""

    left: ShiftedSolver
    right: ShiftedSolver
    steps: Steps = ()
    entries: int = ENTRIES
    tally: Tally = field(default_factory=Tally)

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.pencil.rows.total, self.right.pencil.rows.total

    @property
    def real(self) -> bool:
        return self.left.pencil.real and self.right.pencil.real

    @property
    def adjoint(self) -> Adi:
        """For B Y E + F Y A = H, whose solution has trace(Y D) = trace(H L⁻¹(D))."""
        return replace(self, left=self.right, right=self.left, steps=tuple((q, p) for p, q in self.steps))

    @property
    def T(self) -> Adi:
        return replace(self.adjoint, left=self.right.T, right=self.left.T)

    @property
    def balanced(self) -> Adi:
        return replace(self, left=self.left.balanced, right=self.right.balanced)

    def prepare(self) -> None:
        started = time.perf_counter()
        self.left.prepare(p for p, _ in self.steps)
        self.right.prepare(q for _, q in self.steps)
        self.tally.seconds += time.perf_counter() - started

    def product(self, source: Source, block: Block) -> Block:
        """L⁻¹(source) @ block. Complex shifts leave a real problem an imaginary part, which is error, and is cut."""
        real = self.real and source.real
        if real and np.iscomplexobj(block):
            return by_components(lambda part: self.product(source, part), block)
        product = np.zeros((self.left.pencil.rows.total, block.shape[1]), float if real else complex, order="F")
        if not self.steps or not source.parts or not block.size:
            return product

        def fill(columns: slice) -> float:
            solution, seconds = self._chain(source, np.asfortranarray(block[:, columns]))
            product[:, columns] = solution.real if real else solution
            return seconds

        with threads.pool():
            self.prepare()
            shared = all(side.backend.concurrent for side in (self.left, self.right)) and not source.borrowed
            workers = min(threads.count(), block.shape[1]) if shared and block.size >= THREADED_ENTRIES else 1
            widest = min(max(self.entries // (len(self.steps) * max(self.shape)), 1), WIDEST)
            rounds = math.ceil(block.shape[1] / (workers * widest))
            pieces = chunks(slice(0, block.shape[1]), math.ceil(block.shape[1] / (workers * rounds)))
            self.tally.seconds += sum(threads.each(fill, pieces) if workers > 1 else map(fill, pieces)) / workers
        self.tally.solves += 2 * len(self.steps) * block.shape[1]
        return product

    def remainders(self, count: int) -> tuple[float, Block]:
        """The left factor of the error, applied `count` times to a random vector: its most growth, and the iterates."""
        self.prepare()
        vector, growth, iterates = uniform(Rows(self.left.pencil.rows.total), 1), 0.0, []
        vector /= norm(vector)
        for _ in range(count):
            for p, q in self.steps:
                vector = vector - (p + q) * self.left.solve(p, self.left.pencil.apply_mass(vector))
            size = norm(vector)
            if not 0 < size < math.inf:
                return growth if size == 0 else math.inf, vector[:, :0]
            growth = max(growth, size)
            iterates.append(vector := vector / size)
        return growth, np.hstack(iterates)

    def solve_error(self) -> float:
        """The relative error of the worst-conditioned solves, by a step of iterative refinement on each side."""
        errors = []
        for side, shifts in zip((self.balanced.left, self.balanced.right), zip(*self.steps, strict=True), strict=True):
            shift, target = min(shifts, key=abs), side.pencil.apply_mass(uniform(Rows(side.pencil.rows.total), 1))
            solution = side.solve(shift, target)
            correction = side.solve(
                shift, target - side.pencil.apply(solution) - shift * side.pencil.apply_mass(solution)
            )
            errors.append(norm(correction) / norm(solution))
        return sum(errors)

    def inverse(self, block: Block) -> Block:
        """A⁻¹ block, once the shift 0 is prepared."""
        started = time.perf_counter()
        solution = self.left.solve(0.0, block)
        self.tally.solves += block.shape[1]
        self.tally.seconds += time.perf_counter() - started
        return solution

    def _chain(self, source: Source, block: Block) -> tuple[Block, float]:
        """Down the steps on the right, and up again on the left by Horner's rule."""
        images, seconds = [], 0.0

        def solve(side: ShiftedSolver, shift: complex, block: Block) -> Block:
            nonlocal seconds
            started = time.perf_counter()
            solution = side.solve(shift, block)
            seconds += time.perf_counter() - started
            return solution

        for p, q in self.steps:
            solution = solve(self.right, q, block)
            images.append(source @ solution)
            block = _plus(block, -(p + q), self.right.pencil.apply_mass(solution))
        (p, q), *earlier = reversed(self.steps)
        product = (p + q) * solve(self.left, p, images.pop())
        for p, q in earlier:
            image = images.pop().astype(product.dtype, copy=False)
            image -= self.left.pencil.apply_mass(product)
            product = _plus(product, p + q, solve(self.left, p, image))
        return product, seconds


def _plus(block: Block, factor: complex, other: Block) -> Block:
    """block + factor · other, in `other`'s memory where the types allow."""
    other = other.astype(np.result_type(block, factor, other), copy=False)
    other *= factor
    other += block
    return other
