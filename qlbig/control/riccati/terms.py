"""The normal form's terms for X = V Y Vᴴ, from the short images of A V, E V and the data. Both methods use them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from qlbig.control.riccati.equation import NormalForm
from qlbig.control.riccati.units import scales_of_parts
from qlbig.descriptor.operator import FiniteOperator
from qlbig.descriptor.projected import ProjectedEquation
from qlbig.functionals.base import Ansatz
from qlbig.functionals.frame import Frame
from qlbig.lowrank import LowRank
from qlbig.matrices.balancing import scaled_rows
from qlbig.matrices.riccati import SmallRiccati, hermitian_part
from qlbig.matrices.sylvester import SmallPencil
from qlbig.options import Options
from qlbig.runtime.rows import norm
from qlbig.runtime.types import Block
from qlbig.spaces.base import require_in_range
from qlbig.spaces.certificate import Certifier
from qlbig.spaces.images import Images, residual_image
from qlbig.spaces.operator import SylvesterOperator
from qlbig.spaces.sources import Sources, stack_sources

# A gain is as good as zero below this share of ‖E X‖ ‖B‖, and its changes are then measured against that.
VANISHING_GAIN = 1e-8
# Compression may change the gain by about this share whatever rtol is, as stability was checked before it.
GAIN_CHANGE = 3e-8


@dataclass(frozen=True)
class Balanced:
    """The normal form in the units of its balanced pencil.

    Attributes:
        sources: −Q, and −r rᴴ for a random column r, which comes last in the stack.
    """

    form: NormalForm
    operator: SylvesterOperator
    sources: Sources
    B: Block

    @classmethod
    def of(cls, form: NormalForm, options: Options) -> Balanced:
        operator: SylvesterOperator
        if isinstance(form.linear, ProjectedEquation):
            operator = FiniteOperator(form.linear, options, scales_of_parts(form))
        else:
            operator = SylvesterOperator(form.linear, options, scales_of_parts(form))
        pencil = operator.pencils[0]
        probe = np.random.default_rng(options.seed).standard_normal((pencil.rows.size, 1))
        probe = pencil.projector.left(probe) if pencil.projector else probe
        Q = LowRank(scaled_rows(form.G, pencil.row_scales), core=-form.q)
        sources = stack_sources([(Q, 0.0), (LowRank(probe), 0.0)], operator.distinct)
        require_in_range(sources.given.norms)
        return cls(form, operator, sources, scaled_rows(form.B, pencil.state_scales))

    @cached_property
    def s(self) -> np.ndarray:
        """S's coefficients in the stack."""
        return np.pad(self.form.s, [(0, 1), (0, 0)])

    @cached_property
    def open_source(self) -> np.ndarray:
        """With F among the data, X solves the plant's Lyapunov equation for F Fᴴ − Q. This is its core."""
        return scipy.linalg.block_diag(self.sources.cores[0], np.eye(self.B.shape[1]))

    @cached_property
    def closed_sources(self) -> tuple[np.ndarray, np.ndarray]:
        """Likewise, the cores for X and for r's Gramian in the closed loop's Lyapunov equation."""
        (of_X, of_probe), identity = self.sources.cores, np.eye(self.B.shape[1])
        return np.block([[of_X, self.s], [self.s.conj().T, -identity]]), scipy.linalg.block_diag(of_probe, 0 * identity)

    def certify(self, X: LowRank, guide: Images | None = None) -> float:
        """The true residual's norm, from X's factors."""
        given = self.sources.given
        stack = np.hstack([given.stacks[0], self.form.feedback(X)])
        sources = replace(given, stacks=(stack,), cores=(self.open_source,), defects=np.zeros(1))
        guides = [guide, guide.conj()] if guide else None
        return Certifier(self.operator, sources).of_factors(X, np.zeros(0), guides)


@dataclass(frozen=True)
class Terms:
    """
    Attributes:
        images: Under Vᴴ, a choice of rows, or a sketch.
        b: Vᴴ B.
        size_of_Q: ‖Q‖, in the units of the images.
    """

    problem: Balanced
    images: Images
    b: np.ndarray
    size_of_Q: float = 0.0

    def small(self) -> SmallRiccati:
        """The equation for Y, if the images are square."""
        images, pencil = self.images, self.problem.operator.pencils[0]
        small = SmallPencil(images.matrix, None if pencil.mass is None else images.mass, hermitian=False)
        Q = hermitian_part(-images.data @ self.problem.sources.cores[0] @ images.data.conj().T)
        return SmallRiccati(small, self.b, Q, images.data @ self.problem.s)

    def feedback(self, Y: np.ndarray) -> np.ndarray:
        """F."""
        return self.images.mass @ (Y @ self.b) + self.images.data @ self.problem.s

    def open(self, Y: np.ndarray) -> Images:
        """With F among the data."""
        return replace(self.images, data=np.hstack([self.images.data, self.feedback(Y)]))

    def closed(self, Y: np.ndarray) -> Images:
        """Likewise, and with A − F Bᴴ for A."""
        return replace(self.open(Y), matrix=self.images.matrix - self.feedback(Y) @ self.b.conj().T)

    def opened(self, closed: Images, Y: np.ndarray) -> Images:
        """Coefficients for the columns of `closed`, as those for A V, E V and the data."""
        s = self.problem.s
        data, feedback = np.vsplit(closed.data, [len(s)])
        feedback = feedback - self.b.conj().T @ closed.matrix
        return Images(closed.matrix, closed.mass + Y @ self.b @ feedback, data + s @ feedback)

    def misfit(self, Y: np.ndarray) -> np.ndarray:
        images = self.open(Y)
        return residual_image(images, images.conj(), Y, self.problem.open_source)

    def scale(self, Y: np.ndarray) -> float:
        """What a residual is relative to."""
        return self._scale(self.feedback(Y))

    def estimate(self, Y: np.ndarray, compressed: np.ndarray | None) -> float:
        """The residual's norm. A compressed core's change in the gain counts too, as no residual shows a small gain."""
        if compressed is None:
            return norm(self.misfit(Y))
        allowed = self.problem.operator.options.rtol * self.scale(Y)
        return max(norm(self.misfit(compressed)), allowed * self._gain_change(Y, compressed) / GAIN_CHANGE)

    def ansatz(self, frame: Frame, Y: np.ndarray, residual: float) -> Ansatz:
        return Ansatz(frame, Y, (), self.scale(Y), np.zeros(0), residual)

    def with_errors(self, ansatz: Ansatz, others: Iterable[tuple[float, np.ndarray]], doubt: float) -> Ansatz:
        """The weighted distances of other cores stand for the error. The gain's counts where it is the larger."""
        Y, frame, perturbations = ansatz.M, ansatz.frame, []
        for weight, other in others:
            if change := frame.norm(other - Y):
                factor = max(1.0, self._gain_change(Y, other) * frame.norm(Y) / change)
                perturbations.append((weight * factor, replace(ansatz, M=other)))
        exact = self._scale(self.problem.form.feedback(frame.expand(Y)))
        return replace(ansatz, norm_D=exact, perturbations=tuple(perturbations), doubts=np.array([doubt]))

    def _scale(self, F: np.ndarray) -> float:
        return max(self.size_of_Q, norm(F.conj().T @ F))

    def _gain_change(self, Y: np.ndarray, other: np.ndarray) -> float:
        terms = np.abs(self.images.mass @ Y) @ np.abs(self.b)
        size = max(norm(self.feedback(Y)), VANISHING_GAIN * norm(terms))
        return norm(self.images.mass @ ((other - Y) @ self.b)) / size if size else 0.0
