"""`qlbig demo`."""

from __future__ import annotations

import math
from typing import Annotated

import typer

import qlbig
from qlbig.cli import report
from qlbig.cli.flags import AsJson, Output, merged_options, naming_flags, with_solver_flags
from qlbig.cli.solve import doubt_suffix, finish, require_outputs
from qlbig.gallery import heat
from qlbig.io.problem.document import Table
from qlbig.runtime.memory import bytes_text, peak_resident
from qlbig.runtime.signals import stoppable


@with_solver_flags
def demo(
    points: Annotated[int, typer.Option(metavar="COUNT", help="Grid points along each axis.")] = 500,
    output: Output = None,
    as_json: AsJson = False,
    *,
    flags: Table,
) -> int:
    """Solve a generated heat problem whose X is 250,000 x 250,000."""
    options = merged_options({}, flags)
    require_outputs(output, options)
    doubt_suffix(output)
    with stoppable(lambda: heat(points), options) as equation:
        if not as_json:
            report.say(f"A X + X A + trace(X) C = D, where A is the Laplacian on a {points} × {points} grid")
        with naming_flags():
            result = qlbig.solve(equation, **options)
        peak, dense = peak_resident(), math.prod(equation.shape) * equation.dtype.itemsize
        line = f"{bytes_text(peak)} at the peak; a dense X alone would take {bytes_text(dense)}"
        extras: Table = {"memory": peak, "dense_memory": dense} if as_json else {"memory": line}
        return finish(result, output, options, as_json, extras)
