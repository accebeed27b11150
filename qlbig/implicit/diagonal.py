"""The diagonal of L⁻¹(S): exactly where that is cheap, and otherwise sampled through ADI's factors.

ADI's iterate is Σ (pⱼ + qⱼ) Vⱼ S Wⱼᵀ, where Vⱼ and Wⱼ are the steps' sweeps on the two sides. If u wᵀ has the mean S,
then Σ (pⱼ + qⱼ) (Vⱼ u) ∘ (Wⱼ w) has that diagonal as its mean. For a semidefinite X each entry is a sum of squares,
whose variance is at most twice its squared mean, however slowly X's entries decay.

A few well-spread steps carry nearly all of the sum, so only they are sampled often. The rest is sampled apart.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
import scipy.sparse as sp

from qlbig.implicit.adi import Adi
from qlbig.implicit.sampling import OperatorSampler
from qlbig.implicit.source import Source
from qlbig.implicit.traces import multiple_of_inverse
from qlbig.linsolve.prepared import THREADED_ENTRIES
from qlbig.linsolve.selected_inversion import fits, inverse_diagonal
from qlbig.lowrank import LowRank, conjugate
from qlbig.matrices.balancing import scaled, scaled_rows
from qlbig.matrices.pencil import SAME_TO_ROUNDING
from qlbig.options import Options
from qlbig.runtime import threads
from qlbig.runtime.memory import Budget
from qlbig.runtime.progress import Report
from qlbig.runtime.rows import Rows, chunks, norm
from qlbig.runtime.types import Block
from qlbig.spectra.shifts import spread_out
from qlbig.trace.operators import SKETCH, Probes
from qlbig.trace.statistics import RunningMean

# This many probes show how much of each entry comes from each step.
PILOT = 4
# The later steps are sampled further while their error exceeds this share of the tolerance.
TAIL_SHARE = 0.6
# A sketch has at most this many columns, and keeps the directions that exceed its least by the second figure.
WIDEST_SKETCH, DOMINANT = 48, 1.5
# Factors are swept this many columns at a time.
COLUMNS = 16


@dataclass(frozen=True)
class Diagonal:
    """The entries, the half-widths of their 95% intervals, and how they were found."""

    values: np.ndarray
    errors: np.ndarray | float = 0.0
    method: str = "exact"


def diagonal_of(
    adi: Adi, source: Source, graph: Callable[[], sp.csr_array], options: Options, report: Report
) -> Diagonal:
    """Within `options.rtol` in the 2-norm."""
    sweep = _Sweep(adi, adi.real and source.real)
    known = np.zeros(min(adi.shape), float if sweep.real else complex)
    if not adi.steps:
        return Diagonal(known)
    for weight, matrix in source.parts:
        if isinstance(matrix, LowRank):
            known += _of_factors(sweep, matrix * weight, report)
    rest = Source(source.shape, tuple(part for part in source.parts if not isinstance(part[1], LowRank)))
    if not rest.parts:
        return Diagonal(known)
    if (inverse := _by_selected_inversion(adi, rest, report)) is not None:
        return Diagonal(known + inverse, method="selected inversion")
    return _sampled(_Terms(sweep, rest), known, graph, options, report)


@dataclass(frozen=True)
class _Sweep:
    """Vⱼ u and Wⱼ w, step by step."""

    adi: Adi
    real: bool

    @cached_property
    def steps(self) -> list[tuple[complex, complex]]:
        """ADI's steps commute. In this order the first few already serve the whole spectrum."""
        counts, order = Counter(self.adi.steps), spread_out(self.adi.steps)
        return [step for turn in range(max(counts.values())) for step in order if turn < counts[step]]

    @cached_property
    def mirrored(self) -> bool:
        """Whether Wⱼ = conj(Vⱼ)."""
        distance = self.adi.left.pencil.distance(self.adi.right.T.pencil, conjugated=True)
        return distance <= SAME_TO_ROUNDING and all(p == q.conjugate() for p, q in self.steps)

    def terms(self, u: Block, w: Block | None, steps: int) -> Iterator[Block]:
        """(pⱼ + qⱼ) (Vⱼ u) ∘ (Wⱼ w) for the first steps. No `w` stands for conj(u), on mirrored sides."""
        left, right, length = self.adi.left, self.adi.right.T, min(self.adi.shape)
        left.prepare(p for p, _ in self.steps[:steps])
        if w is not None:
            right.prepare(q for _, q in self.steps[:steps])
        shared = left.backend.concurrent and right.backend.concurrent and u.size >= THREADED_ENTRIES
        pieces = chunks(slice(0, u.shape[1]), math.ceil(u.shape[1] / (threads.count() if shared else 1)))
        blocks = [[np.asfortranarray(side[:, piece]) for side in (u, w) if side is not None] for piece in pieces]
        for p, q in self.steps[:steps]:

            def advance(sides: list[Block], p: complex = p, q: complex = q) -> Block:
                images = []
                for index, (solver, shift) in enumerate([(left, p), (right, q)][: len(sides)]):
                    solution = solver.solve(shift, sides[index])
                    sides[index] = sides[index] - (p + q) * solver.pencil.apply_mass(solution)
                    images.append(solution[:length])
                return (p + q) * images[0] * (conjugate(images[0]) if w is None else images[1])

            # One step at a time, so that Ctrl-C need not wait for a whole sweep.
            term = np.hstack(threads.each(advance, blocks))
            yield term.real if self.real else term


class _Terms:
    """The steps' terms for probes z, with w = Λ z and u = S Λ⁻¹ z.

    The diagonal Λ makes u and w alike in size, in balanced units. A diagonal S ≥ 0 becomes Λ², and one sweep serves.
    """

    def __init__(self, sweep: _Sweep, source: Source) -> None:
        self.sweep, self._source = sweep, source
        rows, columns = sweep.adi.left.scales[0], sweep.adi.right.T.scales[0]
        columns = np.ones(source.shape[1]) if columns is None else columns
        if source.borrowed:
            self._roots = 1 / columns
        else:
            sizes = np.zeros(source.shape[1])
            for weight, part in source.parts:
                sizes += abs(weight) * abs(sp.csr_array(scaled(part, rows, None))).sum(axis=0)
            self._roots = np.sqrt(sizes / columns)
        self._inverse_roots = np.divide(1, self._roots, out=np.zeros(len(columns)), where=self._roots > 0)
        self._sign = self._common_sign() if sweep.mirrored else None

    def of(self, probes: Block, steps: int) -> Iterator[Block]:
        w = scaled_rows(probes, self._roots)
        if self._sign is None:
            return self.sweep.terms(self._source @ scaled_rows(probes, self._inverse_roots), w, steps)
        return (self._sign * term for term in self.sweep.terms(w, None, steps))

    def leading_steps(self, rtol: float, seed: int) -> int:
        """How many steps leave at most `rtol` of any entry's terms to the later ones."""
        adi, count = self.sweep.adi, len(self.sweep.steps)
        probes = Probes(Rows(adi.shape[1]), seed).block(SKETCH, slice(0, PILOT))
        stride = math.ceil(count * min(adi.shape) / adi.entries)
        sizes = np.array([np.abs(term[::stride]).sum(axis=1) for term in self.of(probes, count)])
        tails = np.cumsum(sizes[::-1], axis=0)[::-1]
        return max(int(np.count_nonzero((tails > rtol * tails[0]).any(axis=1))), 1)

    def dominant_directions(self, start: Block, steps: int) -> Block:
        """Real, orthonormal probes on which the terms of the first steps are far larger than on others."""
        adi = replace(self.sweep.adi, steps=tuple(self.sweep.steps[:steps])).adjoint
        identity = Source(adi.shape, ((1.0, sp.eye_array(*adi.shape, format="csr")),))

        def summed(block: Block) -> Block:
            """The operator whose quadratic form is the sum of the terms' entries, made real."""
            image = adi.product(identity, self._source @ scaled_rows(block, self._inverse_roots))
            return scaled_rows(image.real + image.imag, self._roots)

        directions, sizes, _ = np.linalg.svd(summed(np.linalg.qr(summed(start))[0]), full_matrices=False)
        return directions[:, sizes > DOMINANT * sizes[-1]]

    def _common_sign(self) -> complex | None:
        """S / Λ², if that is one number."""
        probes = (
            Probes(Rows(len(self._roots)), 0).block(SKETCH, slice(0, 1)) * np.linspace(1, 2, len(self._roots))[:, None]
        )
        u, w = self._source @ scaled_rows(probes, self._inverse_roots), scaled_rows(probes, self._roots)
        largest = np.argmax(self._roots)
        sign = (u[largest] / w[largest]).item() if w.any() else 0.0
        return sign if np.all(np.abs(u - sign * w) <= SAME_TO_ROUNDING * np.abs(u)) else None


class _Part:
    """The sum of the terms of some steps, with probes of its own.

    Smooth directions move all entries together, so that their intervals would hold or fail as one. As in Hutch++, a
    sketch finds these directions, their share is taken exactly, and the probes keep clear of them.
    """

    def __init__(self, terms: _Terms, steps: range, sampler: OperatorSampler) -> None:
        self._terms, self.steps, self.sampler = terms, steps, sampler
        widest = min(sampler.means.widest_sketch, WIDEST_SKETCH)
        # Unit vectors are the last resort, however many they are.
        sampler.means = replace(sampler.means, widest_sketch=widest, most_probes=sampler.size)
        self._sketch, self._smooth, self._of_smooth = 0, np.zeros((sampler.size, 0)), 0.0

    def estimate(self, report: Report) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the half-widths from the sampler's plan."""

        def forms(block: Block) -> np.ndarray:
            sums = self._sums(block - self._smooth @ (self._smooth.T @ block))
            report(block.shape[1] * self.steps.stop, self.sampler.spend(block.shape[1]) * self.steps.stop)
            return sums.T

        if self.sampler.plan.sketch != self._sketch:
            self._take_smooth_part()
        if not self.sampler.count:
            self._mean = RunningMean()
        for samples in self.sampler.new_samples(forms):
            self._mean.add(samples)
        mean, errors = self._mean.interval()
        return mean + self._of_smooth, errors

    def _sums(self, block: Block) -> Block:
        terms = islice(self._terms.of(block, self.steps.stop), self.steps.start, None)
        return sum(terms, next(terms))

    def _take_smooth_part(self) -> None:
        self._sketch, self._smooth, self._of_smooth = self.sampler.plan.sketch, self._smooth[:, :0], 0.0
        if self._sketch:
            start = self.sampler.probes.block(SKETCH, slice(0, self._sketch))
            self._smooth = self._terms.dominant_directions(start, self.steps.stop)
        for columns in chunks(slice(0, self._smooth.shape[1]), self.sampler.width):
            self._of_smooth += self._sums(self._smooth[:, columns]).sum(axis=1)
        self.sampler.restart()


def _sampled(
    terms: _Terms, known: np.ndarray, graph: Callable[[], sp.csr_array], options: Options, report: Report
) -> Diagonal:
    adi, count = terms.sweep.adi, len(terms.sweep.steps)
    leading = terms.leading_steps(options.rtol, options.seed)

    def part(steps: range, seed: int) -> _Part:
        return _Part(terms, steps, OperatorSampler(adi.shape[1], graph, replace(options, seed=seed), adi.entries))

    head = part(range(leading), 2 * options.seed)
    tail = part(range(leading, count), 2 * options.seed + 1) if leading < count else None
    while True:
        later, later_errors = tail.estimate(report) if tail else (0.0, np.zeros(len(known)))
        earlier, errors = head.estimate(report)
        values = known + earlier + later
        allowed, of_head, of_tail = max(options.rtol * norm(values), math.ulp(0)), norm(errors), norm(later_errors)
        if not math.hypot(of_head, of_tail) > allowed:
            break
        if tail and of_tail > TAIL_SHARE * allowed:
            refined = tail.sampler.refine(of_tail / allowed / TAIL_SHARE)
        else:
            refined = head.sampler.refine(of_head / allowed / math.sqrt(1 - (of_tail / allowed) ** 2))
        if not refined:
            break
    method = f"{head.sampler} through {leading} steps" + (f", and {tail.sampler} through all {count}" if tail else "")
    return Diagonal(values, np.hypot(errors, later_errors), method)


def _of_factors(sweep: _Sweep, matrix: LowRank, report: Report) -> np.ndarray:
    """With the factors' columns for u and w, nothing is left to chance."""
    total, steps, rank = np.zeros(min(matrix.shape)), len(sweep.steps), matrix.right.shape[1]
    for piece in chunks(slice(0, rank), COLUMNS):
        for term in sweep.terms(matrix.left @ matrix.core[:, piece], matrix.right[:, piece], steps):
            total = total + term.sum(axis=1)
        report((piece.stop - piece.start) * steps, (rank - piece.stop) * steps)
    return total


def _by_selected_inversion(adi: Adi, source: Source, report: Report) -> np.ndarray | None:
    """`None` unless X is a multiple of A⁻¹, and there is room for one more factorisation."""
    if (factor := multiple_of_inverse(adi, source)) is None:
        return None
    solver = adi.left
    if not fits(solver.balanced.pencil, min(Budget.now(None).room, solver.prepared.room - solver.bytes())):
        return None
    diagonal = factor * inverse_diagonal(solver.balanced.pencil, report)
    return math.prod((scales for scales in solver.scales if scales is not None), start=diagonal)
