"""`qlbig reduce`."""

from __future__ import annotations

import warnings
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from qlbig.cli import report
from qlbig.cli.flags import AsJson, merged_options, naming_flags, with_solver_flags
from qlbig.cli.plot import DOTS_PER_INCH, FORMATS
from qlbig.control.arguments import check_goal
from qlbig.control.comparison import Comparison
from qlbig.control.files import read_system
from qlbig.control.gramians import HANKEL_RTOL
from qlbig.control.parts import model_files
from qlbig.control.stability import pole_text
from qlbig.control.system import working
from qlbig.errors import ConvergenceWarning, InputError, QlbigError
from qlbig.io.atomic import replacing, require_writable
from qlbig.io.exports import SUFFIXES
from qlbig.options import CHOICES
from qlbig.plot.canvas import library
from qlbig.plot.reduction import draw
from qlbig.runtime.signals import stoppable
from qlbig.status import Status

# The suggested order bounds the error by this share of the largest Hankel value, which the peak gain is never below.
SUGGESTED_SHARE = 0.01
PRINTED_VALUES, VALUES_PER_LINE = 30, 6
# A model up to this size is done too soon for progress to be worth showing.
QUIET_STATES = 1000
# The other flags of the solver are accepted, but concern f or are set as the model needs.
SHOWN_FLAGS = {
    "rtol": f"Bound on the Gramians' relative residuals (default {HANKEL_RTOL:g}).",
    "method": f"How the Gramians are found: {', '.join(name for name in CHOICES['method'] if name != 'implicit')}.",
    "progress": f"Show progress on standard error (the default beyond {QUIET_STATES:,} states).",
} | dict.fromkeys(["linear_solver", "poles", "maxiter", "max_memory", "checkpoint", "checkpoint_every"])

Model = Annotated[
    Path,
    typer.Argument(
        metavar="MODEL", help="A .mat or .npz file, or the name of the files NAME.A, NAME.B, ...", readable=False
    ),
]
Name = Annotated[str | None, typer.Option(metavar="TEXT", help="The struct, in a file of several models.")]
Discrete = Annotated[
    bool | None,
    typer.Option("--discrete/--continuous", help="The model's time, whatever its file says.", show_default=False),
]
Rayleigh = Annotated[
    tuple[float, float] | None,
    typer.Option(metavar="ALPHA BETA", help="For a model with M and K: the damping is ALPHA M + BETA K."),
]


@partial(with_solver_flags, shown=SHOWN_FLAGS)
def reduce(
    model: Model,
    flags: dict[str, object],
    order: Annotated[int | None, typer.Option(metavar="COUNT", help="The number of states to keep.")] = None,
    tol: Annotated[float | None, typer.Option(metavar="NUMBER", help="Or a bound on the response's error.")] = None,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="FILE", help="Save the reduced model as .mat or .npz.")
    ] = None,
    projection: Annotated[bool, typer.Option("--projection", help="Save the projection matrices V and W too.")] = False,
    keep_unstable: Annotated[
        bool, typer.Option("--keep-unstable", help="Keep a few unstable poles, or poles at 0, and reduce the rest.")
    ] = False,
    plot: Annotated[
        str | None, typer.Option(metavar="FILE", help="Draw the Hankel values and responses: .png, .pdf or .svg.")
    ] = None,
    name: Name = None,
    discrete: Discrete = None,
    rayleigh: Rayleigh = None,
    as_json: AsJson = False,
) -> int:
    """Reduce a control model by balanced truncation.

    The exit status is 0 if reduced; 1 if the bound is in doubt; 2 for bad input; 75 if stopped with a checkpoint.
    """
    suggesting = order is None and tol is None
    if suggesting and output is not None:
        raise InputError("--output needs --order or --tol; without all three, an order is suggested")
    if projection and output is None:
        raise InputError("--projection needs --output, the file to save V and W in")
    if not suggesting:
        check_goal(order, tol)
    for path, suffixes in ((output, SUFFIXES), (plot, FORMATS)):
        if path is not None:
            if Path(path).suffix.lower() not in suffixes:
                raise InputError(f"cannot write {path}: the name must end in {', '.join(suffixes)}")
            require_writable(path, model_files(model))
    figure = library("figure").Figure() if plot else None

    def save() -> None:
        if output:
            small.save(output, projection)

    with stoppable(lambda: read_system(model, name, discrete=discrete, rayleigh=rayleigh), flags) as system:
        options = merged_options({"progress": system.order > QUIET_STATES}, flags)
        with working(options), naming_flags():
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # reduce repeats them
                values = system.hankel_values(keep_unstable=keep_unstable, **options)
            tol = SUGGESTED_SHARE * values.max(initial=1e-300) if suggesting else tol
            small = system.reduce(order, tol, keep_unstable=keep_unstable, **options)
            try:
                comparison = Comparison.of(system, small) if figure or not suggesting else None
            except (QlbigError, MemoryError):
                save()  # the model is not lost with the measurement of its error
                raise
        if comparison and comparison.exceeds(small.error_bound):
            small.converged, small.status = False, Status.STAGNATED
            excess = f"the measured error {comparison.error.max():.3e} is above the bound {small.error_bound:.3e}"
            report.note(f"error: {excess}, so the bound does not hold; try a lower --rtol, or --method dense")
        save()
        if plot and figure and comparison:
            draw(figure, small, comparison)
            with replacing(plot) as draft:
                figure.savefig(draft, format=Path(plot).suffix[1:].lower(), dpi=DOTS_PER_INCH)

    error = float(comparison.error.max()) if comparison else None
    if as_json:
        figures = {"order": small.order, "error_bound": small.error_bound, "measured_error": error}
        outcome = {"status": small.status.value, "converged": small.converged}
        full = {
            "states": system.order,
            "dt": system.dt,
            "hankel_values": values,
            "unstable_poles": small.unstable_poles,
        }
        report.show_json(outcome | full | figures | {"output": output})
    else:
        lines = {"model": system.summary()}
        if len(small.unstable_poles):
            lines["poles kept"] = "  ".join(map(pole_text, small.unstable_poles))
        for start in range(0, min(len(values), PRINTED_VALUES), VALUES_PER_LINE):
            row = values[start : start + VALUES_PER_LINE]
            lines[f"Hankel {start + 1}-{start + len(row)}"] = "  ".join(f"{value:.4e}" for value in row)
        if suggesting:
            lines["suggested"] = f"--order {small.order}, for an error below {SUGGESTED_SHARE:.0%} of the peak gain"
        else:
            lines["order"] = str(small.order)
        lines["error bound"] = f"{small.error_bound:.3e}"
        if comparison:
            lines["measured error"] = f"{error:.3e}, the largest at {len(comparison.frequencies)} frequencies"
        if not small.converged:
            lines["status"] = f"{small.status.value.replace('_', ' ')}, so the bound is not to be trusted"
        report.show(lines | ({"saved": ", ".join(filter(None, [output, plot]))} if output or plot else {}))
    return report.SOLVED if small.converged else report.NOT_SOLVED
