"""`qlbig export`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from qlbig.cli import report
from qlbig.errors import InputError
from qlbig.io import exports, load
from qlbig.io.atomic import require_writable
from qlbig.options import SAMPLED_SIGMA_RTOL


def export(
    result: Annotated[Path, typer.Argument(metavar="RESULT", help="A result file.", readable=False)],
    output: Annotated[str, typer.Option("--output", "-o", metavar="FILE", help="A .npz or .mat file to write.")],
    diagonal: Annotated[bool, typer.Option("--diagonal", help="Write only X's diagonal: the variances.")] = False,
    rtol: Annotated[float, typer.Option(help="The relative error allowed in a sampled diagonal.")] = SAMPLED_SIGMA_RTOL,
    seed: Annotated[int, typer.Option(help="Fixes the probes of a sampled diagonal.")] = 0,
    progress: Annotated[bool, typer.Option(help="Show the time that a diagonal has left on standard error.")] = True,
) -> int:
    """Write a result's X, or its diagonal, for NumPy, MATLAB or Octave."""
    if not exports.is_export(output):
        raise InputError(f"cannot export to {output}: the name must end in {' or '.join(exports.SUFFIXES)}")
    require_writable(output, [result])
    if diagonal:
        exports.export_diagonal(load(result), output, rtol, seed, progress)
    else:
        exports.export(load(result), output)
    report.show({"saved": output})
    return report.SOLVED
