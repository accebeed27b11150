"""What is known of the Sylvester operator before any data: its pencils, their spectra and their solvers."""

from __future__ import annotations

import math

import numpy as np

from qlbig.equation import Equation, pencils_of
from qlbig.linsolve.base import Direct, singular_mass
from qlbig.linsolve.shifted import ShiftedSolver
from qlbig.matrices.balancing import Scales
from qlbig.matrices.pencil import SAME_TO_ROUNDING, Pencil
from qlbig.options import Options
from qlbig.runtime.memory import Budget
from qlbig.spaces.base import balanced_pencils
from qlbig.spectra.guess import estimate_spectrum
from qlbig.spectra.poles import Poles, expected_solves, first_poles
from qlbig.spectra.slow_end import NUDGES, RidingProbe, SlowEnd, least_mass, slow_end

# Fresh poles at every step converge about like this many in turn.
MANY_POLES = 8
# A step's workspace, the sketch and the data, in columns for each column of the data.
WORKSPACE_COLUMNS = 9
# Three steps of inverse iteration, and a sketch of the residual, are together good to this factor.
PROBE_SAFETY = 2.0


class SylvesterOperator:
    """X ↦ A X F + E X B. It outlives the bases, so that new data can reuse the factorisations.

    Attributes:
        pencils: The left one and the right one, balanced.
        distinct: Those that get a basis: only the left one where the right one is its conjugate.
        solvers: For each of those, its shifted solver.
        poles: For each of those, the shifts that its solver is meant to keep.
        cycle: ADI's real shifts, once it has chosen them.
        probes: For each of those, the probe of its slow end that a method may take along.
        lowest: Each side's least Ritz value, in magnitude, once a projection has some.
        norm: About the operator's norm.
        eigenvalue_scale: About the largest sum of a left and a right eigenvalue.
    """

    def __init__(self, equation: Equation, options: Options, scales: tuple[Scales, Scales] | None = None) -> None:
        """`scales` are those of both pencils' rows and states, from a caller who knows better than their balancing."""
        self.options = options
        self.method = "extended" if options.method == "extended" else "rational"
        given = self._pencils_of(equation)
        left, right = (pencil.scaled(*scales) for pencil in given) if scales else balanced_pencils(equation, given)
        distance = left.distance(right, conjugated=True)
        self.exactly_mirrored = distance == 0
        self.pencils = (left, left if self.exactly_mirrored and left.real else right)
        self.distinct = [left] if distance <= SAME_TO_ROUNDING else [left, right]
        for pencil in dict.fromkeys([*self.distinct, *(each.original for each in self.distinct)]):
            pencil.consider_kernels(lambda: Budget.now(options.max_memory).room)
        self.spectra = [estimate_spectrum(pencil) for pencil in self.distinct]
        self.eigenvalue_scale = self.spectra[0].highest + self.spectra[-1].highest
        norms = [_norms(pencil) for pencil in self.distinct]
        self.norm = norms[0][0] * norms[-1][1] + norms[0][1] * norms[-1][0]
        self.layout, self.scales = (left.rows, right.rows), (left.state_scales, right.state_scales)
        self.solvers: list[ShiftedSolver] = []
        self.poles: list[Poles] = []
        self.cycle: list[complex] = []
        self.probes = [RidingProbe(pencil) for pencil in self.distinct]
        self._masses: list[float] = []
        self._slow_ends: list[SlowEnd] = []
        self.centre, self.lowest = 0.0, [math.inf, math.inf]

    @property
    def any_shift(self) -> bool:
        """A caller who brings both the poles and the solver may have no other solves to offer."""
        options = self.options
        return not callable(options.linear_solver) or (options.poles is None and options.method != "extended")

    def least_masses(self, room: float) -> list[float]:
        """For each distinct pencil. Two singular masses share the eigenvalue ∞, and are refused."""
        self._masses = self._masses or [self._least_mass(index, room) for index in range(len(self.distinct))]
        if not any(self._masses):
            raise singular_mass(self.distinct[0].names[1])
        return self._masses

    def slow_ends(self, room: float, keeping: list[complex] | None = None) -> list[SlowEnd]:
        """For each distinct pencil, as seen from `centre`: A + centre E and B − centre F give the same equation.

        The solvers keep the shifts `keeping`, by default the poles, and the probe makes use of them.
        """
        if not any(end.least for end in self._slow_ends):
            ends = self._slow_ends = [SlowEnd(0.0, 0.0)] * len(self.solvers)
            for index in sorted(range(len(ends)), key=lambda index: -self.lowest[index]):
                # The slower side adds less than the other, and may be singular, which would make its probe costly.
                if self.centre or max(end.rate for end in ends) <= self.lowest[index]:
                    centre = (-1) ** index * self.centre if self.any_shift else None
                    shifts = self.poles[index].active if keeping is None else keeping
                    ends[index] = self._slow_end(index, shifts, centre, room - self.bytes + self.solvers[index].bytes())
        return self._slow_ends

    def inverse_norm(self, room: float, keeping: list[complex] | None = None) -> float:
        """‖L⁻¹‖: a bound if the pencils are definite, and otherwise what the slow ends of their spectra give."""
        ends, masses = self.slow_ends(room, keeping), self.least_masses(room)
        least = ends[0].least * masses[-1] + masses[0] * ends[-1].least
        return PROBE_SAFETY / least if least > 1e-300 else math.inf

    @property
    def linear_solver(self) -> str:
        return " and ".join(dict.fromkeys(solver.backend.name for solver in self.solvers))

    @property
    def bytes(self) -> int:
        return sum(solver.bytes() for solver in self.solvers)

    def basis_bytes(self, index: int, columns: int, poles: int = MANY_POLES) -> int:
        """The memory that side `index` is expected to need for data of this many columns, its solver aside."""
        pencil = self.distinct[index]
        solves = expected_solves(self.spectra[index], self.spectra[-1 - index], self.options.rtol, poles)
        vectors = min(columns * solves, pencil.rows.total) + WORKSPACE_COLUMNS * columns
        return int(vectors * pencil.rows.largest_share() * pencil.dtype.itemsize)

    def choose_solvers(self, columns: int, room: float) -> None:
        """Give each side its solver and its first poles, unless it has them. Nothing is factorised yet."""
        for index in range(len(self.solvers), len(self.distinct)):
            spectrum, spare = self.spectra[index], self._share(index, room) - self.basis_bytes(index, columns, 2)
            nudges = spectrum.sign * spectrum.highest * NUDGES
            solver = ShiftedSolver.of(self.distinct[index], self.options.linear_solver, columns, spare, list(nudges))
            self.solvers.append(solver)
            self.poles.append(self.plan_poles(index, columns, room))

    def inherit(self, transpose: SylvesterOperator) -> None:
        """Take over the poles and factors of the transposed operator, as from one Gramian of a system to the other."""
        self.cycle = transpose.cycle
        for index, (giver, solver) in enumerate(zip(transpose.solvers, self.solvers, strict=False)):
            if isinstance(giver.backend, Direct):
                self.poles[index].active = list(transpose.poles[index].active)
                self.solvers[index] = giver.T.in_units_of(solver.pencil)

    def plan_poles(self, index: int, columns: int, room: float) -> Poles:
        """The first poles for side `index` with its present back end."""
        own, other = self.spectra[index], self.spectra[-1 - index]
        return first_poles(self.solvers[index], own, other, self.options, columns, self._share(index, room))

    def _pencils_of(self, equation: Equation) -> tuple[Pencil, Pencil]:
        return pencils_of(equation)

    def _least_mass(self, index: int, room: float) -> float:
        return least_mass(self.distinct[index], room)

    def _slow_end(self, index: int, shifts: list[complex], centre: float | None, room: float) -> SlowEnd:
        return slow_end(self.solvers[index], shifts, centre, room, self.probes[index])

    def _share(self, index: int, room: float) -> float:
        return room * self.distinct[index].rows.total / sum(pencil.rows.total for pencil in self.distinct)


def _norms(pencil: Pencil) -> tuple[float, float]:
    """A random vector sees the mean singular value, which for a mesh is about half the largest."""
    probe = pencil.rows.random_signs(0)[:, None]
    matrix, mass = pencil.rows.norms(np.hstack([pencil.apply(probe), pencil.apply_mass(probe)])) / np.sqrt(
        pencil.rows.total
    )
    return 2 * float(matrix), float(mass)
