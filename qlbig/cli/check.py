"""`qlbig check`."""

from __future__ import annotations

from qlbig.cli import report
from qlbig.cli.flags import AsJson, ProblemFile, merged_options, with_solver_flags
from qlbig.cli.info import equation_lines
from qlbig.io.limits import naming
from qlbig.io.problem import build, read_document, validate
from qlbig.io.problem.document import Table
from qlbig.matrices.operands import rows_of
from qlbig.options import Options
from qlbig.runtime import threads
from qlbig.runtime.memory import bytes_text
from qlbig.solver.planning import make_plan


@with_solver_flags
def check(problem: ProblemFile, as_json: AsJson = False, *, flags: Table) -> int:
    """Validate a problem file and estimate its memory, without solving."""
    description = validate(read_document(problem), problem)
    options = Options.from_keywords(merged_options(description.options, flags))
    equation = build(description)
    with naming(problem), rows_of(equation.A).together(), threads.pool():
        chosen = make_plan(equation, options)
    memory, limit = bytes_text(chosen.memory), bytes_text(chosen.budget.limit)
    fits = chosen.memory <= chosen.budget.limit
    if not fits:
        report.note(f"warning: the solve may need {memory}, but only {limit} is allowed")
    if as_json:
        figures = {name: getattr(chosen, name) for name in ("method", "linear_solver", "memory")}
        figures["memory_limit"] = chosen.budget.limit
        report.show_json({"status": "valid", "shape": equation.shape, **figures, "fits": fits})
    else:
        method = ", ".join(filter(None, [chosen.method, chosen.linear_solver]))
        estimate = {"method": method, "memory": f"about {memory} at the peak, of {limit} allowed"}
        report.show({"status": "valid"} | equation_lines(equation) | estimate)
    return report.SOLVED
