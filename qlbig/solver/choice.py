"""Whether "auto" takes a projection or ADI. It weighs predicted work, in the back ends' units, and solves nothing."""

from __future__ import annotations

from contextlib import suppress

from qlbig.linsolve.base import SingularShift
from qlbig.linsolve.choice import BYTE_WORK, SMALL_FILL, column_work
from qlbig.linsolve.second_order import SecondOrder
from qlbig.linsolve.structure import structure_of
from qlbig.linsolve.superlu import SuperLU
from qlbig.runtime.arrays import EPSILON
from qlbig.runtime.memory import RESERVE
from qlbig.solver.plans import HOPELESS_ROUNDING, AdiPlan, ProjectionPlan
from qlbig.spaces.adi.probed import PROBED_RANK
from qlbig.spaces.adi.shifts import common_half_plane
from qlbig.spaces.adi.work import DENSE_WORK, expected_run, spread_of_units
from qlbig.spaces.operator import SylvesterOperator
from qlbig.spectra.entries import seems_definite
from qlbig.spectra.poles import POLES_PER_STEP, expected_solves

# A projection's bases are shorter, and serve other data too, so ADI has to save this much.
LEAST_SAVING = 3e7
# Where the spectra may be complex, ADI takes about this many times the steps, and a new shift for most.
OFF_AXIS = 1.5
# Beside a compression, what QR costs for the residual, and for the orthonormal frame that a nonlinear f needs.
CERTIFICATE, ORTHONORMAL_FRAME = 3, 5
# A step of the projection: its calls, its sketches for each column, and the small equation for each cube of columns.
STEP_WORK, SKETCH_WORK, SMALL_WORK = 6e6, 4e4, 1.0


def better(projection: ProjectionPlan, adi: AdiPlan) -> ProjectionPlan | AdiPlan:
    """A projection can restart in little memory, and takes any solver of the caller's, whose costs are unknown."""
    operator = adi.operator
    work, shifts, steps = expected_run(operator, adi.sources, adi.budget.room)
    fits = 2 * (work.bytes(steps) + work.solver_bytes(shifts)) + RESERVE <= adi.budget.room
    if not fits or not all(pencil.without_update.sparse for pencil in operator.distinct):
        return projection
    if callable(operator.options.linear_solver) or not common_half_plane(operator):
        return projection
    if any(isinstance(solver.backend, SecondOrder) for solver in operator.solvers):
        return adi  # projections of a stable structure are unstable again and again, which takes them many more steps
    is_close = adi_work(adi) + LEAST_SAVING < 2 * projection_work(projection)
    if is_close:
        _learn_fill(operator)
    is_faster = adi_work(adi) + LEAST_SAVING < projection_work(projection)
    return adi if is_faster or _rounding_stops_projection(operator) else projection


def _learn_fill(operator: SylvesterOperator) -> None:
    """SuperLU's is a guess until it has factorised, and three times too large on a graded mesh.

    So a close call is decided after the factorisations that a projection would begin with.
    """
    for solver, poles in zip(operator.solvers, operator.poles, strict=True):
        is_guessed = isinstance(solver.backend, SuperLU) and not solver.shifts
        if is_guessed and structure_of(solver.pencil).fill < SMALL_FILL:
            with suppress(SingularShift):
                solver.prepare(poles.active[:POLES_PER_STEP])


def _rounding_stops_projection(operator: SylvesterOperator) -> bool:
    """It mixes columns, so states that oscillate in different units lose digits in both."""
    is_direct = not any(solver.backend.iterative for solver in operator.solvers)
    # A Hermitian pencil with constraints, as of Stokes flow, is indefinite only in them.
    is_diffusive = all(seems_definite(each) or (each.hermitian and each.projector) for each in operator.distinct)
    if not is_direct or is_diffusive or spread_of_units(operator) == 1:
        return False
    condition = operator.eigenvalue_scale / (operator.spectra[0].lowest + operator.spectra[-1].lowest)
    return EPSILON * condition * spread_of_units(operator) > max(operator.options.rtol, HOPELESS_ROUNDING)


def adi_work(plan: AdiPlan) -> float:
    operator, room = plan.operator, plan.budget.room
    work, shifts, steps = expected_run(operator, plan.sources, room)
    if not all(map(seems_definite, operator.distinct)):
        shifts = steps = round(OFF_AXIS * steps)
    solve = work.of_run(0 if operator.cycle else shifts + 2, steps, room)
    compressions = 1 if plan.compress and work.compression_pays(shifts, steps) else 0
    if compressions and steps * work.widths[0] <= 2 * PROBED_RANK:  # X keeps about half of the columns
        compressions += CERTIFICATE
    if not all(f.linear for f, _ in plan.equation.terms):
        compressions += ORTHONORMAL_FRAME
    return solve + compressions * work.of_compression(steps)


def projection_work(plan: ProjectionPlan) -> float:
    operator, width, total = plan.operator, plan.sources.rank, 0.0
    for index, (solver, poles) in enumerate(zip(operator.solvers, operator.poles, strict=True)):
        costs, own, other = solver.backend.costs(), operator.spectra[index], operator.spectra[-1 - index]
        solves = expected_solves(own, other, operator.options.rtol, len(poles.active))
        size = min(solves * width, solver.pencil.rows.total)
        total += len(poles.active) * (costs.setup / 2 + BYTE_WORK * costs.kept)
        total += size * column_work(costs, size / 2, solver.pencil)
        total += solves / POLES_PER_STEP * (STEP_WORK + SKETCH_WORK * size / 2 + SMALL_WORK * size**3 / 4)
        total += DENSE_WORK * 4 * solver.pencil.rows.total * size**2
    return total
