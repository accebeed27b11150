"""Which method an equation takes."""

from __future__ import annotations

import math
from dataclasses import dataclass

from scipy.sparse.linalg import LinearOperator

from qlbig.descriptor.operator import FiniteOperator
from qlbig.descriptor.projected import ProjectedEquation, finite_shape
from qlbig.equation import Equation
from qlbig.errors import InputError
from qlbig.lowrank import LowRank
from qlbig.matrices.balancing import scaled
from qlbig.matrices.factoring import MAX_RANK, as_factors, factor
from qlbig.matrices.operands import rows_of
from qlbig.options import Options
from qlbig.runtime.arrays import is_sparse, shape_text
from qlbig.runtime.memory import Budget, bytes_text
from qlbig.runtime.types import Matrix
from qlbig.solver.choice import LEAST_SAVING, adi_work, better
from qlbig.solver.implicit import ImplicitPlan
from qlbig.solver.plans import DENSE_LIMIT, AdiPlan, DensePlan, ProjectionPlan
from qlbig.spaces.adi.space import Adi
from qlbig.spaces.adi.work import TIGHT_SOLVES
from qlbig.spaces.base import require_in_range
from qlbig.spaces.krylov.projection import Projection
from qlbig.spaces.operator import SylvesterOperator
from qlbig.spaces.sources import stack_sources
from qlbig.spectra.entries import seems_definite

# Up to the first size a dense solve beats a projection. Up to the second it still takes under a second, which is worth
# it for a nonlinear f, which it evaluates exactly, and for matrices that come as arrays.
TINY, SMALL = 170, 400
# A basis holds some thirty vectors for each unit of the data's rank; when that nears n, projecting saves nothing.
# ADI's columns cost less, so it goes on paying until the rank is twice as high.
VECTORS_PER_RANK, ADI_VECTORS_PER_RANK = 30, 15
# The dense method's work, for the cube of each side's size.
DENSE_METHOD_WORK = 0.5

Plan = DensePlan | ProjectionPlan | AdiPlan | ImplicitPlan
Factored = list[tuple[LowRank, float]]


@dataclass(frozen=True)
class Earlier:
    """What an earlier solve with the same pencils has left, and the method of a checkpoint that is to be resumed."""

    operator: SylvesterOperator | None = None
    space: Projection | Adi | None = None
    resumed: str = ""

    @property
    def bytes(self) -> int:
        holder = self.space or self.operator
        return holder.bytes if holder else 0


def make_plan(equation: Equation, options: Options, earlier: Earlier | None = None, compress: bool = True) -> Plan:
    """Without `compress`, the caller takes X as ADI builds it."""
    earlier = earlier or Earlier()
    operator, held = earlier.operator, earlier.bytes
    rows = rows_of(equation.A)
    budget = Budget.now(options.max_memory, held).among(rows)
    if takes_implicit(equation, options, budget):
        if isinstance(equation, ProjectedEquation):
            raise InputError("descriptor=True with a singular mass matrix does not work with method='implicit'")
        return ImplicitPlan(equation, options, budget)
    dense = DensePlan(equation, budget)
    if _is_dense_anyway(dense, options):
        return dense
    if isinstance(equation, ProjectedEquation):
        operator = operator or FiniteOperator(equation, options)
    operator = operator or SylvesterOperator(equation, options)
    operator.options = options
    factored = _factored_data(dense, operator, options)
    if factored is None:
        return dense
    sources = stack_sources(factored, operator.distinct)
    require_in_range(sources.given.norms)
    size = max(finite_shape(equation)) if _may_choose_dense(dense, options) else math.inf
    if sources.rank > size / ADI_VECTORS_PER_RANK:
        return dense
    may_turn_dense = options.method == "auto" and not rows.split and dense.is_possible
    budget = Budget.now(options.max_memory, held).among(rows)  # the pencils and the data have taken their share
    operator.choose_solvers(max(sources.rank, 1) * (TIGHT_SOLVES if options.method == "adi" else 1), budget.room)
    parts = equation, budget, operator, sources, may_turn_dense, compress
    projection, adi = ProjectionPlan(*parts), AdiPlan(*parts)
    if options.method != "auto" or options.poles is not None:
        return adi if options.method == "adi" else projection
    if sources.rank > size / VECTORS_PER_RANK:
        return adi if better(projection, adi) is adi and _beats_dense(adi) else dense
    if earlier.resumed:
        return adi if earlier.resumed == adi.method else projection
    return next((plan for plan in (projection, adi) if plan.can_use(earlier.space)), None) or better(projection, adi)


def takes_implicit(equation: Equation, options: Options, budget: Budget) -> bool:
    """Under "auto", whether C or D is beyond both the dense method and projection."""
    data = [matrix for _, matrix in _named_data(equation)]
    if any(isinstance(matrix, LinearOperator) for matrix in data) and options.method != "dense":
        if options.method in ("auto", "implicit"):
            return True
        raise InputError(f"a LinearOperator as C or D needs method='implicit' or 'dense', not {options.method!r}")
    if options.method == "auto" and not DensePlan(equation, budget).is_possible:
        return any(factor(matrix) is None for matrix in data)
    return options.method == "implicit"


def _beats_dense(adi: AdiPlan) -> bool:
    """Only real spectra let ADI's steps be foreseen well enough to pass over a method that cannot fail."""
    is_faster = adi_work(adi) + LEAST_SAVING < DENSE_METHOD_WORK * sum(size**3 for size in adi.equation.shape)
    return is_faster and all(map(seems_definite, adi.operator.distinct))


def _may_choose_dense(dense: DensePlan, options: Options) -> bool:
    free_choice = options.method == "auto" and options.poles is None and options.linear_solver == "auto"
    # Under MPI every rank would have to hold all of a dense X.
    return free_choice and not rows_of(dense.equation.A).split and dense.is_possible


def _is_dense_anyway(dense: DensePlan, options: Options) -> bool:
    """Whatever the rank of the data."""
    equation = dense.equation
    inverting = [f for f, _ in equation.terms if f.needs_full_rank]
    if options.method == "dense" or (inverting and options.method == "auto" and dense.is_possible):
        _require_room(dense)
        return True
    if inverting:
        raise InputError(
            f"f = {inverting[0]} needs X to have full rank, but a large low-rank X ({shape_text(equation.shape)}) has "
            f"no inverse; it takes {_dense_limit(dense)}"
        )
    is_plain = all(f.linear for f, _ in equation.terms) and is_sparse(equation.A) and not options.descriptor
    return max(finite_shape(equation)) <= (TINY if is_plain else SMALL) and _may_choose_dense(dense, options)


def _factored_data(dense: DensePlan, operator: SylvesterOperator, options: Options) -> Factored | None:
    """D and the Cᵢ in factors and in balanced units; `None` if their rank leaves only the dense method."""
    equation, factored = dense.equation, []
    for name, given in _named_data(equation):
        matrix = scaled(given, *(pencil.row_scales for pencil in operator.pencils))
        found = factor(matrix)
        if found is None and max(finite_shape(equation)) > DENSE_LIMIT:
            raise InputError(
                f"{name} ({shape_text(equation.shape)}) has a rank above {MAX_RANK}, and a full-rank C or D is too "
                f"large for {_dense_limit(dense)}; "
                "use method='implicit', or give a low-rank approximation as LowRank(left, right)"
            )
        if found is None and options.method == "auto":
            _require_room(dense)
            return None
        factored.append(found or (as_factors(matrix), 0.0))
    return factored


def _dense_bytes(dense: DensePlan) -> str:
    return bytes_text(dense.memory - dense.budget.baseline)


def _dense_limit(dense: DensePlan) -> str:
    return f"the dense path, which ends at {DENSE_LIMIT} rows and would need {_dense_bytes(dense)} here"


def _require_room(dense: DensePlan) -> None:
    if dense.memory > dense.budget.limit:
        raise InputError(
            f"the dense path needs {_dense_bytes(dense)} for X of {shape_text(dense.equation.shape)}, "
            f"which {dense.budget} does not leave; low-rank C and D with method='rational' need far less"
        )


def _named_data(equation: Equation) -> list[tuple[str, Matrix]]:
    names = [f"C[{index}]" if equation.several_terms else "C" for index in range(len(equation.terms))]
    return [("D", equation.D), *((name, C) for name, (_, C) in zip(names, equation.terms, strict=True))]
