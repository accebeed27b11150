"""The `qlbig` command. Each subcommand is a function in a file of its own, and returns its exit status."""

from __future__ import annotations

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from qlbig import __version__
from qlbig.cli import check, demo, export, info, lqr, plot, reduce, report, solve, sweep
from qlbig.distributed import launch
from qlbig.errors import InputError, NoSolutionError, QlbigError, SingularEquationError
from qlbig.runtime.signals import Stopped

__all__ = ["main"]

# Typer does not export this class, and takes it from click or from its own copy of click, depending on the version.
_UsageError: Any = typer.BadParameter.__base__

app = typer.Typer(
    help="Solve A X + X B + f(X) C = D for large sparse A and B, with X kept in low-rank form.",
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    solve.solve,
    reduce.reduce,
    lqr.lqr,
    sweep.sweep,
    demo.demo,
    check.check,
    info.info,
    export.export,
    plot.plot,
):
    app.command()(_command)


@app.callback(invoke_without_command=True)
def _before_command(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    if version:
        print(f"qlbig {__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help(), file=sys.stderr)
        raise typer.Exit(report.BAD_INPUT)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    arguments = launch.take_petsc_options(sys.argv[1:] if arguments is None else arguments)
    as_json = "--json" in arguments  # known before parsing, so that a mistyped flag is answered in JSON too
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # not every log's encoding has σ, or every path's accents
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: report.note(f"warning: {message}")
        try:
            outcome = typer.main.get_command(app).main(arguments, "qlbig", standalone_mode=False)
            if outcome == report.STOPPED:
                report.failure("interrupted", "interrupted; with --checkpoint a run can be resumed", as_json)
            return outcome
        except _UsageError as error:
            launch.silence_followers()
            command = error.ctx.command_path if error.ctx else "qlbig"
            report.failure("input_error", f"{error.format_message()} (see '{command} --help')", as_json)
            return report.BAD_INPUT
        except Stopped as stopped:
            report.stop(stopped.latest, as_json)
            return report.STOPPED_WITH_CHECKPOINT
        except InputError as error:
            report.failure("input_error", str(error), as_json)
            return report.BAD_INPUT
        except QlbigError as error:
            kinds = {SingularEquationError: "singular", NoSolutionError: "no_solution"}
            status = next((name for kind, name in kinds.items() if isinstance(error, kind)), "error")
            report.failure(status, str(error), as_json)
            return report.NOT_SOLVED
        except MemoryError as error:
            report.failure("memory_limit", f"out of memory; 'qlbig check' estimates the need. {error}".strip(), as_json)
            return report.NOT_SOLVED
