"""Which path an equation takes, and what that is expected to need."""

from __future__ import annotations

import math
from dataclasses import dataclass

from scipy.sparse.linalg import LinearOperator

from qlbig.descriptor.dense import basis_bytes
from qlbig.descriptor.operator import FiniteOperator
from qlbig.descriptor.projected import ProjectedEquation, finite_shape
from qlbig.equation import Equation
from qlbig.errors import InputError
from qlbig.linsolve.choice import bytes_for
from qlbig.lowrank import LowRank
from qlbig.matrices.balancing import scaled
from qlbig.matrices.factoring import MAX_RANK, as_factors, factor
from qlbig.matrices.operands import rows_of
from qlbig.options import Options
from qlbig.runtime.arrays import is_sparse, shape_text
from qlbig.runtime.memory import ALLOCATOR_SLACK, RESERVE, Budget, bytes_text
from qlbig.runtime.types import Matrix
from qlbig.solver.implicit import ImplicitPlan
from qlbig.spaces.base import require_in_range
from qlbig.spaces.dense import dense_bytes
from qlbig.spaces.operator import MANY_POLES, SylvesterOperator
from qlbig.spaces.sources import Sources, stack_sources

# Up to the first size a dense solve beats a projection. Up to the second it still takes under a second, which is worth
# it for a nonlinear f, which it evaluates exactly, and for matrices that come as arrays.
TINY, SMALL = 170, 400
# Up to this size the dense path takes minutes at most, and serves what the low-rank one cannot.
DENSE_LIMIT = 4000
# A basis holds some thirty vectors for each unit of the data's rank; when that nears n, projecting saves nothing.
VECTORS_PER_RANK = 30
# X's factors take about this share of a basis and its workspace.
FACTOR_SHARE = 0.6

Factored = list[tuple[LowRank, float]]


@dataclass(frozen=True)
class Plan:
    """How an equation will be solved. Making it factorises and solves nothing.

    Attributes:
        operator: For projection, the pencils with their solvers and poles; `None` for the dense method.
        sources: For projection, the data in factors.
        dense_beyond: The dimension at which a projection gives way to the dense method; infinite if it cannot.
        implicit: For the implicit method, all of its plan.
    """

    equation: Equation
    budget: Budget
    operator: SylvesterOperator | None = None
    sources: Sources | None = None
    dense_beyond: float = math.inf
    implicit: ImplicitPlan | None = None

    @property
    def method(self) -> str:
        return self.operator.method if self.operator else "implicit" if self.implicit else "dense"

    @property
    def linear_solver(self) -> str:
        if self.implicit:
            return self.implicit.linear_solver
        solvers = self.operator.solvers if self.operator else []
        return " and ".join(dict.fromkeys(solver.backend.name for solver in solvers))

    @property
    def memory(self) -> int:
        """The process's expected peak, in bytes."""
        if self.implicit:
            return self.implicit.memory
        if not self.operator or not self.sources:
            return self.budget.baseline + _dense_bytes(self.equation)
        columns, factors, memory = max(self.sources.rank, 1), 0, self.budget.baseline + RESERVE + ALLOCATOR_SLACK
        for index, (solver, poles) in enumerate(zip(self.operator.solvers, self.operator.poles, strict=True)):
            held, fresh = (2, MANY_POLES) if solver.backend.iterative else (len(poles.active),) * 2
            memory += bytes_for(solver.backend.costs(), held) + self.operator.basis_bytes(index, columns, fresh)
            factors += int(FACTOR_SHARE * self.operator.basis_bytes(index, columns))
        return max(memory, min(memory + factors, self.budget.limit))  # where memory is short, solvers are freed first


def make_plan(equation: Equation, options: Options, operator: SylvesterOperator | None = None, held: int = 0) -> Plan:
    """`operator` is that of an earlier solve with the same pencils, which holds `held` bytes with its bases."""
    rows = rows_of(equation.A)
    budget = Budget.now(options.max_memory, held).among(rows)
    if takes_implicit(equation, options, budget):
        if isinstance(equation, ProjectedEquation):
            raise InputError("descriptor=True with a singular mass matrix does not work with method='implicit'")
        return Plan(equation, budget, implicit=ImplicitPlan(equation, options, budget))
    if _is_dense_anyway(equation, options, budget):
        return Plan(equation, budget)
    if isinstance(equation, ProjectedEquation):
        operator = operator or FiniteOperator(equation, options)
    operator = operator or SylvesterOperator(equation, options)
    factored = _factored_data(equation, operator, options, budget)
    if factored is None:
        return Plan(equation, budget)
    sources = stack_sources(factored, operator.distinct)
    require_in_range(sources.given.norms)
    if _may_choose_dense(equation, options, budget) and sources.rank > max(finite_shape(equation)) / VECTORS_PER_RANK:
        return Plan(equation, budget)
    can_give_way = options.method == "auto" and not rows.split and dense_is_possible(equation, budget)
    budget = Budget.now(options.max_memory, held).among(rows)  # the pencils and the data have taken their share
    operator.choose_solvers(max(sources.rank, 1), budget.room)
    return Plan(equation, budget, operator, sources, max(finite_shape(equation)) / 3 if can_give_way else math.inf)


def takes_implicit(equation: Equation, options: Options, budget: Budget) -> bool:
    """Under "auto", whether C or D is beyond both the dense method and projection."""
    data = [matrix for _, matrix in _named_data(equation)]
    if any(isinstance(matrix, LinearOperator) for matrix in data) and options.method != "dense":
        if options.method in ("auto", "implicit"):
            return True
        raise InputError(f"a LinearOperator as C or D needs method='implicit' or 'dense', not {options.method!r}")
    if options.method == "auto" and not dense_is_possible(equation, budget):
        return any(factor(matrix) is None for matrix in data)
    return options.method == "implicit"


def dense_is_possible(equation: Equation, budget: Budget) -> bool:
    return max(finite_shape(equation)) <= DENSE_LIMIT and _dense_bytes(equation) <= budget.room


def _may_choose_dense(equation: Equation, options: Options, budget: Budget) -> bool:
    free_choice = options.method == "auto" and options.poles is None and options.linear_solver == "auto"
    # Under MPI every rank would have to hold all of a dense X.
    return free_choice and not rows_of(equation.A).split and dense_is_possible(equation, budget)


def _is_dense_anyway(equation: Equation, options: Options, budget: Budget) -> bool:
    """Whatever the rank of the data."""
    inverting = [f for f, _ in equation.terms if f.needs_full_rank]
    if options.method == "dense" or (inverting and options.method == "auto" and dense_is_possible(equation, budget)):
        _require_room_for_dense(equation, budget)
        return True
    if inverting:
        raise InputError(
            f"f = {inverting[0]} needs X to have full rank, but a large low-rank X ({shape_text(equation.shape)}) has "
            f"no inverse; it takes {_dense_limit(equation)}"
        )
    is_plain = all(f.linear for f, _ in equation.terms) and is_sparse(equation.A) and not options.descriptor
    return max(finite_shape(equation)) <= (TINY if is_plain else SMALL) and _may_choose_dense(equation, options, budget)


def _factored_data(
    equation: Equation, operator: SylvesterOperator, options: Options, budget: Budget
) -> Factored | None:
    """D and the Cᵢ in factors and in balanced units; `None` if their rank leaves only the dense method."""
    factored = []
    for name, given in _named_data(equation):
        matrix = scaled(given, *(pencil.row_scales for pencil in operator.pencils))
        found = factor(matrix)
        if found is None and max(finite_shape(equation)) > DENSE_LIMIT:
            raise InputError(
                f"{name} ({shape_text(equation.shape)}) has a rank above {MAX_RANK}, and a full-rank C or D is too "
                f"large for {_dense_limit(equation)}; "
                "use method='implicit', or give a low-rank approximation as LowRank(left, right)"
            )
        if found is None and options.method == "auto":
            _require_room_for_dense(equation, budget)
            return None
        factored.append(found or (as_factors(matrix), 0.0))
    return factored


def _dense_bytes(equation: Equation) -> int:
    return dense_bytes(equation, finite_shape(equation)) + basis_bytes(equation)


def _dense_limit(equation: Equation) -> str:
    return f"the dense path, which ends at {DENSE_LIMIT} rows and would need {bytes_text(_dense_bytes(equation))} here"


def _require_room_for_dense(equation: Equation, budget: Budget) -> None:
    if _dense_bytes(equation) > budget.room:
        raise InputError(
            f"the dense path needs {bytes_text(_dense_bytes(equation))} for X of {shape_text(equation.shape)}, "
            f"which {budget} does not leave; low-rank C and D with method='rational' need far less"
        )


def _named_data(equation: Equation) -> list[tuple[str, Matrix]]:
    names = [f"C[{index}]" if equation.several_terms else "C" for index in range(len(equation.terms))]
    return [("D", equation.D), *((name, C) for name, (_, C) in zip(names, equation.terms, strict=True))]
