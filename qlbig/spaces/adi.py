"""M and N by the factored ADI iteration, for equations on which a projection cannot be trusted.

With Z = (A + p E)⁻¹ U and Y = (Bᵀ + conj(p) Fᵀ)⁻¹ T, a step adds 2 Re(p) Z S Yᵀ to X, and leaves the residual U S Tᵀ
with U − 2 Re(p) E Z for U, and likewise T. Where both spectra lie in p's half-plane, no mode can grow. Every mode is
treated alike however weak it is, and the columns are never mixed, so the units do not matter. The price is a
factorisation at every step.
"""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg

from qlbig.functionals.base import Ansatz
from qlbig.functionals.oblique import ObliqueFrame
from qlbig.linsolve.base import Breakdown, SingularShift
from qlbig.linsolve.shifted import Request, ShiftedSolver, solve_requests
from qlbig.lowrank import LowRank
from qlbig.lowrank import _qr as thin_qr
from qlbig.matrices.balancing import inverted, scaled_rows
from qlbig.matrices.pencil import Pencil
from qlbig.matrices.sketch import Sketch
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.memory import RESERVE, Budget
from qlbig.runtime.rows import norm
from qlbig.runtime.types import Block
from qlbig.spaces.base import AT_ROUNDING_FLOOR, Rotations, Space, Stop
from qlbig.spaces.krylov.basis import Basis
from qlbig.spaces.krylov.certificate import Certifier
from qlbig.spaces.krylov.galerkin import both
from qlbig.spaces.krylov.operator import SylvesterOperator
from qlbig.spaces.krylov.side import Images, residual_image
from qlbig.spaces.krylov.sources import Sources
from qlbig.status import Status

# Real shifts this far apart take the error of every mode on the real axis down a hundredfold in one round. Tenfold is
# counted on.
RATIO, LEFT_BY_A_ROUND = 5.0, 0.1
# Ritz values this near the real axis are served by those shifts.
NEARLY_REAL = 0.5
# Ritz values come from this many of the newest columns, and are used until the residual should have fallen this much.
WINDOW, RITZ_GAIN = 120, 0.03
# One step of refinement shows a solve's error only in one random direction, which may be this much too small.
REFINEMENT_SAFETY = 10.0
# An iterative solve and its refinement each gain this much.
INNER_TOLERANCE = 1e-8
# The residual may grow for a while, but not for this many rounds. Beyond this many columns X has no low rank.
PATIENCE, MOST_COLUMNS = 4, 3000


class _Side:
    """One pencil's columns, and its factor of the residual."""

    def __init__(self, solver: ShiftedSolver, data: Block, dtype: np.dtype, stream: int) -> None:
        self.solver, self.pencil = solver, solver.pencil
        self.residual = data.astype(dtype)
        self.columns = Basis(self.pencil.rows, dtype)
        self._sketch = Sketch(self.pencil.rows, stream)
        self.sketched = Images(self.sketch(data[:, :0]), self.sketch(data[:, :0]), self.sketch(data))

    def sketch(self, block: Block) -> np.ndarray:
        """In the caller's units."""
        return self._sketch(scaled_rows(block, inverted(self.pencil.row_scales)))

    def step(self, shift: complex, room: float) -> float:
        """Real columns take a complex shift and its conjugate at once. Returns the solve's relative error."""
        pencil = self.pencil
        solution = self._solve(shift, self.residual, room)
        misfit = self.residual - pencil.apply(solution) - shift * pencil.apply_mass(solution)
        correction = self._solve(shift, misfit, room)
        self.solver.release([shift])
        solution += correction
        if self.solver.mass_solve:  # large shifts magnify what rounding leaves on the infinite eigenvalues
            solution = self.solver.mass_solve(pencil.apply_mass(solution), np.zeros(0))
        new = solution
        if shift.imag and self.columns.dtype.kind == "f":
            slope = shift.real / shift.imag
            new = np.hstack([solution.real + slope * solution.imag, math.hypot(slope, 1) * solution.imag]) * 2**0.5
        weighed, width = pencil.apply_mass(new), self.residual.shape[1]
        self.residual = self.residual - 2 * shift.real * (new.shape[1] / width) ** 0.5 * weighed[:, :width]
        self.columns.append(new)
        self.sketched = self.sketched.extended(self.sketch(pencil.apply(new)), self.sketch(weighed))
        sizes = pencil.rows.norms(solution)
        return float(np.max(pencil.rows.norms(correction) / np.where(sizes > 0, sizes, 1)))

    def ritz_values(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the newest columns, and how much of the residual lies at each."""
        pencil, rows = self.pencil, self.pencil.rows
        # With a singular mass the residual itself lies outside the subspace of the finite eigenvalues.
        source = self.solver.mass_solve(self.residual, np.zeros(0)) if self.solver.mass_solve else self.residual
        basis = thin_qr(np.hstack([source, self.columns.vectors[:, -WINDOW:]]), rows)[0]
        mass = rows.inner(basis, pencil.apply_mass(basis))
        with suppress(np.linalg.LinAlgError, ValueError):
            values, vectors = scipy.linalg.eig(np.linalg.solve(mass, rows.inner(basis, pencil.apply(basis))))
            parts = np.linalg.solve(mass @ vectors, rows.inner(basis, self.residual))
            return values, np.linalg.norm(parts, axis=1) * np.linalg.norm(mass @ vectors, axis=0)
        return np.zeros(0), np.zeros(0)

    def _solve(self, shift: complex, block: Block, room: float) -> Block:
        request = Request(self.solver, [shift], block, np.full(block.shape[1], INNER_TOLERANCE))
        try:
            return np.hstack(solve_requests([request])[0])
        except Breakdown:
            if not self.solver.fall_back(room):
                raise
            return self._solve(shift, block, room)


class Adi(Space):
    """A step of the loop is a round: complex shifts where the residual asks for them, then real ones over all scales.

    What the last round has changed stands for the error that is left.
    """

    linear_seconds = 0.0

    def __init__(self, operator: SylvesterOperator, sources: Sources, budget: Budget) -> None:
        self.operator, self.sources, self.method = operator, sources, operator.method
        self.pencils, self.eigenvalue_scale = operator.pencils, operator.eigenvalue_scale
        self.limit, self._room = str(budget), budget.room - RESERVE
        self._real_shifts = _real_shifts(operator, self._room)
        dtype = np.result_type(*(pencil.dtype for pencil in operator.distinct))
        self._real, self._sides = dtype.kind == "f", []
        for index, (solver, _) in enumerate(operator.solvers):
            solver.release(list(solver.prepared))
            # A shift that is moved off an eigenvalue would no longer be the one that the residual is updated with.
            exact = ShiftedSolver(solver.backend, operator.options, solver.scale, nudges=[0.0])
            exact.mass_solve = solver.mass_solve
            self._sides.append(_Side(exact, sources.stacks[index], dtype, index))
        self._frame = ObliqueFrame(*self._bases(), operator.layout, operator.scales, unitary=False)
        self._certifier = Certifier(operator, sources)
        self._weights: list[float] = []
        self._errors: list[float] = []
        self._earlier = 0
        self._residuals = [1.0]

    @property
    def dimension(self) -> int:
        return self._sides[0].columns.size

    @property
    def linear_solver(self) -> str:
        return " and ".join(dict.fromkeys(side.solver.backend.name for side in self._sides))

    @property
    def spare(self) -> float:
        return self._room - sum(side.columns.size * side.columns.column_bytes for side in self._sides)

    def advance(self, target: float) -> Stop | None:
        if not self._real_shifts or max(self._residuals[-2:]) <= EPSILON:
            return AT_ROUNDING_FLOOR
        if min(self._residuals[-PATIENCE:]) > min(self._residuals[1:-PATIENCE], default=math.inf) / 2:
            return Stop(Status.STAGNATED, "neither projection nor ADI steps bring it down")
        if self.dimension > MOST_COLUMNS:
            return Stop(Status.STAGNATED, f"X needs more than {MOST_COLUMNS} columns: its modes are hardly damped")
        started, earlier = time.perf_counter(), len(self._weights)
        try:
            for shift in self._complex_shifts() if self.dimension else []:
                if self._residual() > target:
                    self._step(shift)
            for shift in self._real_shifts:
                self._step(shift)
        except (Breakdown, SingularShift) as error:
            return Stop(Status.STAGNATED, str(error.args[0]))
        except MemoryError:
            return Stop(Status.MEMORY_LIMIT, f"another step would exceed {self.limit}")
        finally:
            self.linear_seconds += time.perf_counter() - started
        self._earlier = earlier
        self._residuals.append(self._residual())
        return None

    def ansatz(self, perturbed: bool = False) -> Ansatz:
        self._frame.grow(*self._bases())
        weights = np.array(self._weights)

        def member(weights: np.ndarray) -> Ansatz:
            cores = [np.kron(np.diag(weights), source) for source in self.sources.cores]
            return self.sources.ansatz(self._frame, cores, self._residuals[-1])

        if not perturbed or len(self._residuals) < 2:
            return replace(member(weights), doubts=np.inf)
        # A mode off the real axis falls no faster than the residual is seen to.
        rate = min(self._residuals[-1] / (self._residuals[-2] or 1), 0.99)
        earlier = (
            max(LEFT_BY_A_ROUND, 3 * rate / (1 - rate)),
            member(weights * (np.arange(len(weights)) < self._earlier)),
        )
        rounded = (REFINEMENT_SAFETY, member(weights * (1 + np.array(self._errors) + 4 * EPSILON)))
        defects = self.sources.defects
        doubts = defects * self.operator.inverse_norm(self._room) if defects.any() else defects
        return replace(member(weights), perturbations=(earlier, rounded), doubts=doubts)

    def estimate(self, sigma: np.ndarray, core: np.ndarray | None = None) -> float:
        source = self.sources.core(sigma)
        core = np.kron(np.diag(self._weights), source) if core is None else core
        return norm(residual_image(*both([side.sketched for side in self._sides]), core, source))

    def certify(self, X: LowRank, core: np.ndarray, sigma: np.ndarray, rotations: Rotations = None) -> float:
        return self._certifier.of_factors(X, sigma)

    def has_room_for(self, vectors: int) -> bool:
        return 3 * vectors * self._sides[0].columns.column_bytes <= self.spare

    def _step(self, shift: complex) -> None:
        needed = [side.solver.bytes([shift]) + 8 * side.residual.nbytes for side in self._sides]
        if max(self._sides[0].pencil.rows.gather(max(needed))) > self.spare:
            raise MemoryError
        before = self.dimension
        with np.errstate(all="ignore"):
            shifts = shift, shift if self._real else shift.conjugate()
            error = sum(side.step(own, self.spare) for side, own in zip(self._sides, shifts, strict=False))
        blocks = (self.dimension - before) // self._sides[0].residual.shape[1]
        self._weights += [2 * shift.real] * blocks
        self._errors += [error * 2 / len(self._sides)] * blocks

    def _residual(self) -> float:
        """The largest relative residual by the recurrence, balanced or in the caller's units."""
        figures = [0.0]
        for sources, images in (
            (self.sources, [side.pencil.rows.triangle_of(side.residual) for side in self._sides]),
            (self.sources.given, [side.sketch(side.residual) for side in self._sides]),
        ):
            left, right = images[0], images[-1] if len(images) == 2 else images[0].conj()
            figures += [
                norm(left @ core @ right.T) / size
                for core, size in zip(sources.cores, sources.norms, strict=True)
                if size
            ]
        return float(np.nan_to_num(np.max(figures), nan=math.inf))

    def _complex_shifts(self) -> list[complex]:
        """Greedily, the Ritz value at which the most residual is left."""
        found = [side.ritz_values() for side in self._sides]
        values = np.concatenate([found[0][0].conj(), *(values for values, _ in found[1:])])
        weights = np.concatenate([weights / (norm(weights) or 1) for _, weights in found])
        values = np.copysign(values.real, self._real_shifts[0]) + 1j * values.imag
        oscillating = (np.abs(values.imag) > NEARLY_REAL * np.abs(values.real)) & (values.real != 0)
        values, weights = values[oscillating], weights[oscillating]
        shifts: list[complex] = []
        while norm(weights) > RITZ_GAIN:
            shifts.append(complex(values[np.argmax(weights)]))
            for shift in (shifts[-1], shifts[-1].conjugate())[: 1 + self._real]:
                weights = weights * np.abs((values - shift) / (values + shift.conjugate()))
        return [shift.conjugate() for shift in shifts]

    def _bases(self) -> tuple[Block, Block | None]:
        return self._sides[0].columns.vectors, self._sides[1].columns.vectors if len(self._sides) == 2 else None


def _real_shifts(operator: SylvesterOperator, room: float) -> list[float]:
    """From the top of the spectra to the slow end; none where the two do not share a half-plane."""
    signs = {
        _half_plane(pencil) or spectrum.sign
        for pencil, spectrum in zip(operator.distinct, operator.spectra, strict=True)
    }
    lowest = max(end.rate for end in operator.slow_ends(room)) / 2
    if len(signs) > 1 or not lowest:
        return []
    highest = max(lowest, *(spectrum.highest for spectrum in operator.spectra))
    shifts = np.geomspace(highest, lowest, 1 + math.ceil(math.log(highest / lowest, RATIO)))
    return [
        float(*signs) * shift for shift in shifts.tolist() if any(_may_lie_near(shift, p) for p in operator.distinct)
    ]


def _half_plane(pencil: Pencil) -> float:
    """The sign of the trace, which is the eigenvalues' sum; 0 where the entries do not tell."""
    if not pencil.sparse:
        return 0.0
    masses = 1 if pencil.mass is None else pencil.mass.diagonal().conj()
    return float(np.sign(np.sign((pencil.matrix.diagonal() * masses).real).sum()))


def _may_lie_near(size: float, pencil: Pencil) -> bool:
    """Whether a Gershgorin disc reaches eigenvalues of about this size. Most shifts below a penalty would be idle."""
    if not pencil.sparse:
        return True
    centres = np.abs(pencil.matrix.diagonal())
    radii = abs(pencil.matrix).sum(axis=1) - centres
    masses = 1 if pencil.mass is None else np.abs(pencil.mass.diagonal())
    return bool(np.any((centres - radii <= RATIO**2 * size * masses) & (RATIO**2 * (centres + radii) >= size * masses)))
