"""`qlbig check`."""

from __future__ import annotations

from pathlib import Path

from qlbig.cli import report
from qlbig.cli.flags import AsJson, ProblemFile, merged_options, naming_flags, with_solver_flags
from qlbig.cli.info import equation_lines
from qlbig.cli.solve import read_problem
from qlbig.equation import Equation
from qlbig.io.limits import naming
from qlbig.io.problem import build, validate
from qlbig.io.problem.document import Table
from qlbig.matrices.operands import rows_of
from qlbig.options import Options
from qlbig.runtime import threads
from qlbig.runtime.memory import bytes_text
from qlbig.solver.planning import Plan, make_plan
from qlbig.sweep.grid import Case, cases_of, read_axes
from qlbig.sweep.worker import GroupReader


@with_solver_flags
def check(problem: ProblemFile, as_json: AsJson = False, *, flags: Table) -> int:
    """Validate a problem or sweep file and estimate its memory, without solving."""
    document = read_problem(problem)
    cases: dict[str, int] = {}
    if "sweep" in document:
        equation, chosen, cases["cases"] = _largest_case(document, problem, flags)
    else:
        description = validate(document, problem)
        options = merged_options(description.options, flags)
        equation = build(description)
        chosen = _plan(equation, options, problem)
    memory, limit = bytes_text(chosen.memory), bytes_text(chosen.budget.limit)
    fits = chosen.memory <= chosen.budget.limit
    if not fits:
        report.note(f"warning: the solve may need {memory}, but only {limit} is allowed")
    if as_json:
        figures = {name: getattr(chosen, name) for name in ("method", "linear_solver", "memory")}
        figures["memory_limit"] = chosen.budget.limit
        report.show_json({"status": "valid", **cases, "shape": equation.shape, **figures, "fits": fits})
    else:
        method = ", ".join(filter(None, [chosen.method, chosen.linear_solver]))
        estimate = {"method": method, "memory": f"about {memory} at the peak, of {limit} allowed"}
        count = {name: f"{number}, of which this needs the most memory" for name, number in cases.items()}
        report.show({"status": "valid"} | count | equation_lines(equation) | estimate)
    return report.SOLVED


def _plan(equation: Equation, options: Table, problem: Path) -> Plan:
    with naming(problem), naming_flags(), rows_of(equation.A).together(), threads.pool():
        return make_plan(equation, Options.from_keywords(options))


def _largest_case(document: Table, problem: Path, flags: Table) -> tuple[Equation, Plan, int]:
    """The equation and plan of a sweep's case that needs the most memory, and the number of cases."""
    with naming(problem):
        cases = cases_of(document, problem, read_axes(document, []), flags)
    kinds: dict[tuple[str, ...], Case] = {}
    for case in sorted(cases, key=lambda case: (not case.complaint, case.group)):
        # Cases that differ only in scales and tolerances have one plan.
        kinds.setdefault((case.complaint, case.group, case.ranges, str(case.document["equation"].get("f"))), case)
    reader = GroupReader()

    def planned(case: Case) -> tuple[Equation, Plan]:
        with naming(f"the case {case.settings_text}"):
            description = validate(case.document, problem)
            reader.keep_only(description.files)
            equation = build(description, reader)
            return equation, _plan(equation, description.options, problem)

    return *max(map(planned, kinds.values()), key=lambda pair: pair[1].memory), len(cases)
