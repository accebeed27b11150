"""The arguments that several commands share, the solver's options among them."""

from __future__ import annotations

import functools
import inspect
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from qlbig.errors import InputError, QlbigError
from qlbig.io.problem.document import Table
from qlbig.options import CHOICES, Options

ProblemFile = Annotated[Path, typer.Argument(metavar="PROBLEM", help="A TOML problem file.", readable=False)]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object in place of the summary.")]
Output = Annotated[
    str | None,
    typer.Option("--output", "-o", metavar="FILE", help="Save the result: HDF5, or an export for .npz and .mat."),
]

# By option: its type, its value's name in the help, and the help.
SOLVER_FLAGS: dict[str, tuple[Any, str | None, str]] = {
    "rtol": (float, "NUMBER", f"Bound on the relative residual (default {Options.rtol:g})."),
    "sigma_rtol": (float, "NUMBER", "Bound on the relative error of sigma (default: the root of rtol)."),
    "method": (str, "NAME", "The projection"),
    "linear_solver": (str, "NAME", "What solves the shifted systems"),
    "poles": (list[str], "P,Q,...", "Shifts for the rational method, such as 10,1e3,5+2j."),
    "descriptor": (bool, None, "Solve the equation projected onto the finite eigenvalues, for a singular mass matrix."),
    "iteration": (str, "NAME", "How sigma is found for nonlinear f"),
    "estimator": (str, "NAME", "How the trace of a matrix function is found"),
    "probes": (int, "COUNT", "The number of probe vectors in all."),
    "seed": (int, "NUMBER", "Seeds the probes."),
    "sigma0": (str, "S,T,...", "A start for sigma, which chooses among several solutions; one number for each term."),
    "bracket": (tuple[float, float], "LOW HIGH", "An interval in which sigma is sought."),
    "maxiter": (int, "COUNT", "The most Krylov steps."),
    "sigma_maxiter": (int, "COUNT", "The most steps of the iteration for sigma."),
    "max_memory": (str, "SIZE", "Bound on the peak resident memory, such as 2GB or 2GiB."),
    "backend": (str, "NAME", "What holds the matrices"),
    "progress": (bool, None, "Show progress on standard error (the default)."),
    "checkpoint": (str, "FILE", "Save the solver's state to this file, and resume from it."),
    "checkpoint_every": (float, "SECONDS", "The time between checkpoints."),
}
# An option with a value, or by its name alone. Names that are also plain words count only where they are advised.
# Under a root the name is part of a formula, and the value that follows is not the option's.
OPTION_IN_TEXT = re.compile(
    rf"(?<![\w./\\'√-])(?:(?P<set>{'|'.join(SOLVER_FLAGS)}|keep_unstable)(?:='?| = )(?P<value>[\w.+-]*\w)'?"
    r"|(?P<named>sigma0|(?:sigma_)?(?:rtol|maxiter)|max_memory|linear_solver|checkpoint_every"
    r"|(?:(?<=or )|(?<=set )|(?<=another ))(?:bracket|probes|estimator))(?![\w/\\']|\.\w))"
)


def with_solver_flags(command: Callable[..., int], shown: Mapping[str, str | None] | None = None) -> Callable[..., int]:
    """Give a command a flag for each solver option. Those that were set reach its parameter `flags` as a dict.

    If `shown` is given, the help has only these flags, each with its text there or else the usual one.
    """

    @functools.wraps(command)
    def run(**arguments: object) -> int:
        given = {name: arguments.pop(name) for name in SOLVER_FLAGS}
        flags = {name: _parsed(name, value) for name, value in given.items() if value not in (None, [], ())}
        return command(**arguments, flags=flags)

    own = inspect.signature(command, eval_str=True).parameters
    parameters = [own[name] for name in own if name != "flags"] + [_parameter(name, shown) for name in SOLVER_FLAGS]
    run.__dict__["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def merged_options(from_file: Table, flags: Table) -> Table:
    """The solver's keywords, checked; a flag wins over the file."""
    options = {"progress": True} | from_file | flags
    if flags.get("method") in ("extended", "adi", "dense") and "poles" not in flags:
        options.pop("poles", None)  # the file's poles went with the file's method
    with naming_flags():
        Options.from_keywords(options)
    return options


def with_flag_names(message: str) -> str:
    """One of the solver's messages, with flags in the place of Python's names."""

    def flag(match: re.Match[str]) -> str:
        name = "--" + (match["set"] or match["named"]).replace("_", "-")
        return f"{name} {match['value']}" if match["value"] not in (None, "True") else name

    return OPTION_IN_TEXT.sub(flag, re.sub(r"\bsolve_all\b", "--all", message.replace("call solve_all", "use --all")))


@contextmanager
def naming_flags() -> Iterator[None]:
    """Around the solver, and not the files: an error in a problem file must go on naming its key."""
    show = warnings.showwarning
    warnings.showwarning = lambda message, *place, **more: show(with_flag_names(str(message)), *place, **more)
    try:
        yield
    except QlbigError as error:
        error.args = (with_flag_names(str(error)),)
        raise
    finally:
        warnings.showwarning = show


def _parameter(name: str, shown: Mapping[str, str | None] | None) -> inspect.Parameter:
    kind, metavar, text = SOLVER_FLAGS[name]
    text += f": {', '.join(CHOICES[name])}." if name in CHOICES else ""
    hidden = shown is not None and name not in shown
    option = typer.Option(metavar=metavar, help=(shown or {}).get(name) or text, show_default=False, hidden=hidden)
    annotation: Any = Annotated[kind | None, option]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _parsed(name: str, value: Any) -> Any:
    if name == "poles":
        return [_number(pole, "--poles") for group in value for pole in group.split(",")]
    if name == "sigma0":
        starts = [_number(start, "--sigma0") for start in value.split(",")]
        return starts if len(starts) > 1 else starts[0]
    return value


def _number(text: str, flag: str) -> float | complex:
    try:
        value = complex(text)
    except ValueError:
        raise InputError(f"{flag} takes numbers such as -1.5, 2e3 or 1+2j, not {text!r}") from None
    return value if value.imag else value.real
