"""`qlbig lqr`."""

from __future__ import annotations

from functools import partial
from typing import Annotated

import numpy as np
import typer

from qlbig.cli import report
from qlbig.cli.flags import AsJson, merged_options, naming_flags, with_solver_flags
from qlbig.cli.reduce import QUIET_STATES, Discrete, Model, Name, Rayleigh
from qlbig.control.files import read_system
from qlbig.control.parts import model_files
from qlbig.errors import InputError
from qlbig.io.atomic import require_writable
from qlbig.runtime.signals import stoppable

SHOWN_FLAGS = {
    "rtol": "Bound on the Riccati equation's relative residual (default 1e-08).",
    "method": "How it is solved: auto, rational, extended, dense.",
    "progress": f"Show progress on standard error (the default beyond {QUIET_STATES:,} states).",
} | dict.fromkeys(["linear_solver", "poles", "maxiter", "max_memory", "checkpoint", "checkpoint_every"])


@partial(with_solver_flags, shown=SHOWN_FLAGS)
def lqr(
    model: Model,
    flags: dict[str, object],
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="FILE", help="Save the gain and X: .mat, .npz, or else a result file."),
    ] = None,
    output_weight: Annotated[
        str, typer.Option(metavar="NUMBERS", help="Q: one number, or one for each output, with commas.")
    ] = "1",
    input_weight: Annotated[str, typer.Option(metavar="NUMBERS", help="R: likewise, for the inputs.")] = "1",
    name: Name = None,
    discrete: Discrete = None,
    rayleigh: Rayleigh = None,
    as_json: AsJson = False,
) -> int:
    """Compute the gain K of a control model's optimal regulator, u = −K x.

    The exit status is 0 if converged; 1 if not; 2 for bad input; 75 if stopped with a checkpoint.
    """
    Q, R = _weights(output_weight, "--output-weight"), _weights(input_weight, "--input-weight")
    if output is not None:
        require_writable(output, model_files(model))
    with stoppable(lambda: read_system(model, name, discrete=discrete, rayleigh=rayleigh), flags) as system:
        options = merged_options({"progress": system.order > QUIET_STATES}, flags)
        with naming_flags():
            result = system.lqr(Q, R, **options)
        if output is not None:
            result.save(output)
    if as_json:
        report.show_json(report.record(result) | {"states": system.order, "output": output})
    else:
        report.show({"model": system.summary()} | result.summary() | ({"saved": output} if output else {}))
    return report.SOLVED if result.converged else report.NOT_SOLVED


def _weights(text: str, flag: str) -> np.ndarray:
    try:
        return np.squeeze([float(part) for part in text.split(",")])
    except ValueError:
        raise InputError(f"{flag} takes a number, or several with commas between them, not {text!r}") from None
