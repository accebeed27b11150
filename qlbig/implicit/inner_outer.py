"""f(X) = trace(W ψ(X + H)): the inner-outer scheme of the paper's §6, with Lanczos quadrature inside the search for σ.

Each σ needs its own recurrences, so the search sees only a few fixed probes, the pilot. The many probes that the
tolerance asks for are spent at one σ, the anchor, and the pilot supplies the change of f from there.
"""

from __future__ import annotations

import cmath
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qlbig.functionals.base import Ansatz, Root
from qlbig.functionals.curve import Curve
from qlbig.functionals.frame import DenseFrame
from qlbig.functionals.iteration import safeguarded
from qlbig.functionals.probing import SAMPLING_SHARE
from qlbig.functionals.search import find_roots
from qlbig.implicit.adi import Adi
from qlbig.implicit.model import Model, Span
from qlbig.implicit.sampling import OperatorSampler, dominant_part
from qlbig.lowrank import LowRank
from qlbig.matrices.operands import is_complex
from qlbig.options import Options
from qlbig.runtime.rows import Rows, chunks
from qlbig.runtime.types import Block, Matrix
from qlbig.status import Status
from qlbig.trace.enclosure import Enclosure
from qlbig.trace.operators import SAMPLES, Operator, Probes, adjoint_product, rough_norm
from qlbig.trace.psi import Psi
from qlbig.trace.quadrature import LONGEST_ARNOLDI, Forms, Quadrature
from qlbig.trace.spectrum import UNDEFINED, Value
from qlbig.trace.statistics import mean_interval

# A probe's relative error falls with the root of its length, so the pilot has about this many entries, within limits.
PILOT_ENTRIES, PILOT_PROBES = 2**21, (2, 8)
# The pilot grows fourfold, up to this many probes, while it leaves 1 − slope more uncertain than the second figure.
LARGEST_PILOT, SLOPE_DOUBT = 128, 0.3
# The shares of σ's tolerance for the quadrature of the pilot, which counts four times, and of the anchor.
PILOT_SHARE, ANCHOR_SHARE = 0.025, 0.1
# Far from a root the pilot's quadrature need only be within this share of the gap |f − σ|.
SLACK = 3e-3
# With eigenvalues on both sides of a pole of ψ at 0, the pilot gives up after this many steps unless its relative error
# is below the second figure. X is then taken to be singular.
PATIENCE, UNSETTLED = 40, 1e-3
# The anchor is moved to the root at most this often with the same probes.
MOVES = 3


class InnerOuter(Model):
    _own = 0
    """Which entry of σ is f's own, where σ is a tuple for several terms."""

    def __init__(self, span: Span, options: Options, psi: Psi, offset: Matrix | None, weight: Matrix | None) -> None:
        super().__init__(span, options)
        self._psi, self._offset, self._weight = psi, offset, weight
        self._rows = Rows(span.M.shape[0])
        self._hermitian = span.is_hermitian(offset)
        real = not any(map(is_complex, (*span.parts, offset, weight)))
        real = real or (self._hermitian and (weight is None or Operator.of(weight).hermitian))
        self._real = real and not np.iscomplexobj(psi.at_zero)
        self._count = int(np.clip(PILOT_ENTRIES // self._rows.total, *PILOT_PROBES))
        self._pilots: dict[Any, tuple[np.ndarray, float]] = {}
        self._deflated = np.zeros((self._rows.total, 0))  # orthonormal; the pilot takes the trace on them exactly
        self._correction: complex = 0.0
        self._asked: dict[Any, float] = {}
        self._distance, self._steepness, self._length, self._evaluations = 1.0, 0.0, 1, 0
        self.sampled = options.estimator != "exact"

    def roots(self, every: bool) -> list[Root]:
        while True:
            self._correction = 0.0
            roots = find_roots(self._curve(self.rough), every)
            asked = len(roots) if every else 1
            found = [self._anchored(root) if root.status is Status.CONVERGED else root for root in roots[:asked]]
            if all(found) or self._count >= LARGEST_PILOT:
                break
            self._count, self._pilots = 4 * self._count, {}
        message = f"{self._count} probes show a root of σ = f(M + σ N), but more do not confirm it: f may only touch σ"
        lost = functools.partial(dataclasses.replace, error=math.inf, status=Status.NO_ROOT_FOUND, message=message)
        roots[:asked] = [better or lost(root) for better, root in zip(found, roots, strict=False)]
        return [dataclasses.replace(root, evaluations=self._evaluations) for root in roots]

    def shift(self, root: Root, finer: Adi, distance: float) -> np.ndarray:
        return np.array([self._change(distance) / abs(1 - root.slope) if root.slope != 1 else math.inf])

    def _change(self, distance: float) -> float:
        """|trace(W ψ′(X) E)| ≤ ‖W‖₂ max |ψ′| √n ‖E‖."""
        weight = 1.0 if self._weight is None else rough_norm(self._weight)
        return weight * self._steepness * math.sqrt(self._rows.total) * distance

    def _curve(self, function: Callable[[complex], Value]) -> Curve:
        ansatz = Ansatz(DenseFrame((1, 1)), self.span.natural[None], (np.ones((1, 1)),), 0.0, np.ones(1))
        return Curve(function, ansatz, self.options, real=self._real)

    def _allowed_in_f(self, sigma: Any) -> float:
        return float(self.allowed(sigma)[0]) * self._distance

    def _quadrature(self, sigma: Any) -> Quadrature:
        X, offset = self.span.at(sigma), self._offset
        apply = X.matmat if offset is None else lambda block: X @ block + offset @ block
        return Quadrature(Operator(apply, self._rows, self._hermitian and not np.any(np.imag(sigma))), self._psi)

    def _forms(self, quadrature: Quadrature, block: Block, enough: Callable[[Forms], bool]) -> np.ndarray:
        """A row for each column of the block, with its form and the quadrature's error."""
        found, kept = [], 1 if quadrature.operator.hermitian else LONGEST_ARNOLDI
        width = min(quadrature.width, max(self.span.M.adi.entries // (kept * self._rows.total), 2))
        for columns in chunks(slice(0, block.shape[1]), width):
            part = np.ascontiguousarray(block[:, columns])
            left = None if self._weight is None else adjoint_product(self._weight, part)
            with np.errstate(all="ignore"):
                forms = quadrature.forms(part, enough, left)
            self._length, self._nodes = forms.length, forms.nodes
            real = self._real and quadrature.operator.hermitian
            found.append(np.column_stack([forms.values.real if real else forms.values, forms.errors]))
        return np.vstack(found)

    def _pilot(self, sigma: Any) -> tuple[np.ndarray, float]:
        """f by each of the pilot's probes, and the quadrature's error. It is redone if it has become too rough."""

        def wanted(values: np.ndarray) -> float:
            gap = values.mean() + self._correction - np.ravel(sigma)[self._own]
            return max(PILOT_SHARE * self._allowed_in_f(sigma), SLACK * abs(gap))

        def within(allowed: float, forms: Forms) -> bool:
            error, nodes = forms.errors.mean(), forms.nodes.real
            around_pole = np.isnan(self._psi.at_zero) and nodes.min() < 0 < nodes.max()
            if around_pole and forms.length >= PATIENCE and not error <= UNSETTLED * abs(forms.values.mean()):
                forms.values[:] = math.nan
                return True
            return error <= allowed

        if sigma in self._pilots:
            values, error = self._pilots[sigma]
            if not wanted(values) < min(error, self._asked[sigma] / 2):
                return values, error
        quadrature, probes = self._quadrature(sigma), Probes(self._rows, self.options.seed + 1)
        quadrature.enclosure = Enclosure([], 0.0)  # what the recurrences miss changes little, and the anchor has it
        block, Q = probes.block(SAMPLES, slice(0, self._count)), self._deflated
        values, errors = np.zeros((2, self._count))
        if Q.shape[1]:
            share = PILOT_SHARE * self._allowed_in_f(sigma) / Q.shape[1] / 2
            exact = self._forms(quadrature, Q, functools.partial(within, share)).sum(axis=0)
            values, errors, block = values + exact[0], errors + exact[1], block - Q @ self._rows.inner(Q, block)
        if Q.shape[1] < len(Q) and np.isfinite(values[0]):
            rest = self._forms(quadrature, block, lambda forms: within(wanted(values[0] + forms.values), forms))
            values, errors = values + rest[:, 0], errors + rest[:, 1]
        self._pilots[sigma], self._asked[sigma] = (values, float(errors.real.mean())), wanted(values)
        self._evaluations += 1
        return self._pilots[sigma]

    def rough(self, sigma: Any) -> Value:
        values, error = self._pilot(sigma)
        mean, spread = mean_interval(values)
        # A quadrature without one correct digit has met a singularity of ψ.
        return Value(mean, error, 0.0, spread) if error < max(abs(mean), self._allowed_in_f(sigma)) else UNDEFINED

    def _anchored(self, first: Root) -> Root | None:
        """The pilot's root, made accurate; `None` if the pilot is too small to lead the way."""
        sampler, root, moves = self.span.sampler(self.options, self._offset, self._weight), first, 0
        if not self._knows_slope(first) < SLOPE_DOUBT:
            return None
        while True:
            if not len(sampler.samples):
                anchor, quadrature = root.sigma, self._quadrature(root.sigma)
            there = self._at_anchor(sampler, quadrature, anchor)
            self._correction = np.nan_to_num(there.value - self._pilot(anchor)[0].mean())
            curve = self._curve(functools.partial(self._corrected, anchor, there))
            start = anchor + (there.value - anchor) / (1 - root.slope)
            if not curve.admits(start := start.real if curve.real else start):
                return None
            for sigma in list(self._pilots):  # these cost nothing, and serve for the slope
                curve.at(sigma)
            path = safeguarded(curve, start, self.options.sigma_maxiter, newton=False)
            found = curve.root(path.iterates, f"{first.method}, {sampler}")
            if path.status is not Status.CONVERGED or not (doubt := self._knows_slope(found)) < SLOPE_DOUBT:
                return None
            sampling = found.sampling_error / (1 - doubt)
            root = dataclasses.replace(found, sampling_error=sampling, iterates=(*root.iterates, found.sigma))
            allowed = float(self.allowed(root.sigma)[0])
            if root.error + sampling <= (SAMPLING_SHARE + 0.25) * allowed:
                return root
            own = there.sampling / abs(1 - root.slope) / (1 - doubt)
            if own > SAMPLING_SHARE * allowed:
                if not sampler.refine(own / (SAMPLING_SHARE * allowed), self._length):
                    return root
            elif (moves := moves + 1) <= MOVES and there.bias <= 2 * ANCHOR_SHARE * self._allowed_in_f(anchor):
                sampler.restart()
            else:
                return root

    def _knows_slope(self, root: Root) -> float:
        """The sampling error of 1 − slope, relative to it. What it implies for the quadrature is noted."""
        self._distance = abs(1 - root.slope)
        if not self._distance > 0:
            return math.inf
        here, noise = self._pilot(root.sigma)
        for sigma in sorted(self._pilots, key=lambda sigma: abs(sigma - root.sigma)):
            (values, error), change = self._pilots[sigma], abs(sigma - root.sigma) * self._distance
            if np.isfinite(values).all() and change * SLOPE_DOUBT**2 > error + noise:  # clear of the quadrature's error
                return mean_interval(values - here)[1] / change
        return 0.0

    def _at_anchor(self, sampler: OperatorSampler, quadrature: Quadrature, anchor: Any) -> Value:
        share = ANCHOR_SHARE * self._allowed_in_f(anchor) / sampler.plan.colours

        def dominant(start: Block) -> LowRank:
            part = dominant_part(quadrature.operator.apply, start, self._psi)
            return part if self._weight is None else LowRank(self._weight @ part.left, part.right, part.core)

        forms = functools.partial(self._forms, quadrature, enough=lambda found: found.errors.mean() <= share)
        self._evaluations += not len(sampler.samples)
        values, errors = sampler.take_controlled(forms, dominant).T
        self._steepness = max(self._steepness, self._psi.steepness(self._nodes))
        value, spread = sampler.controlled_interval(values)
        return Value(value, 0.0, float(errors.real.mean()), spread) if cmath.isfinite(value) else UNDEFINED

    def _corrected(self, anchor: Any, there: Value, sigma: Any) -> Value:
        (base, base_error), (values, error) = self._pilot(anchor), self._pilot(sigma)
        change, spread = mean_interval(values - base)
        return Value(there.value + change, error, there.bias + base_error, there.sampling + spread)
