"""`qlbig export`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, cast

import numpy as np
import typer

from qlbig.cli import report
from qlbig.errors import InputError
from qlbig.io import exports, load
from qlbig.io.atomic import require_writable
from qlbig.options import SAMPLED_SIGMA_RTOL
from qlbig.runtime.sampled import SampledArray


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
    loaded = load(result)
    if diagonal:
        values = cast(SampledArray, loaded.X.diagonal(rtol, seed=seed, progress=progress))
        exports.export_diagonal(loaded, values, output)
        report.show({"diagonal": _accuracy(values), "error of X": f"{loaded.error:.1e}", "saved": output})
    else:
        exports.export(loaded, output)
        report.show({"saved": output})
    return report.SOLVED


def _accuracy(diagonal: SampledArray) -> str:
    error, size = np.linalg.norm(diagonal.error), np.linalg.norm(diagonal)
    if not error:
        return "exact, not sampled"
    return f"sampled, to {error / size:.1e} of its 2-norm at 95% confidence"
