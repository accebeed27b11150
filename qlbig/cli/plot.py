"""`qlbig plot`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from qlbig.cli import report
from qlbig.errors import InputError
from qlbig.io import load, load_problem
from qlbig.io.atomic import replacing, require_writable
from qlbig.plot import overview
from qlbig.plot.canvas import library

FORMATS = (".png", ".pdf", ".svg")
DOTS_PER_INCH = 150


def plot(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A result file, or a .toml problem to solve first.", readable=False)
    ],
    output: Annotated[
        str | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="A .png, .pdf or .svg file; FILE's name with .png if omitted."
        ),
    ] = None,
    problem: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The result's problem file, for a nonlinear f that mentions a matrix.", readable=False
        ),
    ] = None,
    interval: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LOW HIGH", help="The range of sigma for the curve.")
    ] = None,
) -> int:
    """Draw a solve's residuals, singular values and roots."""
    is_problem = file.suffix.lower() == ".toml"
    if is_problem and problem:
        raise InputError(f"--problem goes with a result file, but {file} is itself a problem file")
    figure = library("figure").Figure()
    result = None if is_problem else load(file)
    output = str(file.with_suffix(".png")) if output is None else output
    suffix = Path(output).suffix.lower()
    if suffix not in FORMATS:
        raise InputError(f"cannot draw to {output}: the name must end in {', '.join(FORMATS)}")
    require_writable(output, [file, *([problem] if problem else [])])
    if result is not None:
        overview(result, figure, equation=load_problem(problem).equation if problem else None, interval=interval)
    else:
        equation, options = load_problem(file)
        # A picture must not resume, replace or remove the checkpoint of a real run.
        overview(equation, figure, interval=interval, **options | {"checkpoint": None})
    with replacing(output) as draft:
        figure.savefig(draft, format=suffix[1:], dpi=DOTS_PER_INCH)
    report.show({"saved": output})
    return report.SOLVED
