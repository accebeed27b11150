"""What the commands print, and their exit statuses. Everything is plain text, so no path or expression is markup."""

from __future__ import annotations

import json
import math
import re
import sys
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from qlbig.errors import InputError
from qlbig.result import Result
from qlbig.status import Status, Step

SOLVED, NOT_SOLVED, BAD_INPUT = 0, 1, 2
# EX_TEMPFAIL of sysexits.h: the same command will carry on.
STOPPED_WITH_CHECKPOINT = 75
# What typer returns after Ctrl-C, as a shell would.
STOPPED = 130


def show(lines: Mapping[str, str]) -> None:
    """Print labelled lines on standard output."""
    width = max(map(len, lines), default=0)
    for label, text in lines.items():
        say(f"{label:<{width}}  {text}")


def show_json(record: Mapping[str, object]) -> None:
    """Print one object of strict JSON, in which NaN and infinity are null."""
    say(json.dumps(_json_value(record), allow_nan=False))


def say(text: str) -> None:
    """Print a line on standard output."""
    try:
        print(plain(text), flush=True)
    except OSError as error:
        sys.stdout = None  # makes every later print do nothing, the interpreter's last flush too
        if not isinstance(error, BrokenPipeError):  # a reader such as `head` has seen enough; the run goes on
            raise InputError(f"cannot write to standard output: {error.strerror}") from None


def note(text: str) -> None:
    """Print a line on standard error."""
    if sys.stderr is not None:
        with suppress(OSError):
            print(f"qlbig: {plain(text)}", file=sys.stderr, flush=True)


def failure(status: str, message: str, as_json: bool) -> None:
    """Report a run that ends without a result."""
    note(f"error: {message}")
    if as_json:
        with suppress(InputError):
            _show_unfinished(status, message, None)


def stop(latest: Step | None, as_json: bool) -> None:
    """Report a run that a signal has ended, with the estimates of its last step if it took one."""
    reached = f" at dimension {latest.dimension}, residual {latest.residual:.1e}" if latest else ""
    message = f"stopped{reached}; the same command carries on"
    note(message)
    if as_json:
        _show_unfinished(Status.INTERRUPTED.value, message, latest)


def _show_unfinished(status: str, message: str, latest: Step | None) -> None:
    figures = {name: getattr(latest, name, None) for name in ("sigma", "sigma_error", "residual", "rank", "seconds")}
    show_json({"status": status, "converged": False, **figures, "message": message})


def record(result: Result) -> dict[str, object]:
    """A result's figures, for `show_json`."""
    figures = ("converged", "sigma", "sigma_error", "residual", "error", "seconds", "rate", "other_sigmas")
    words = ("f", "method", "linear_solver", "sigma_method", "message")
    return {
        "status": result.status.value,
        **{name: getattr(result, name) for name in (*figures, "evaluations")},
        "rank": result.X.rank,
        "shape": result.X.shape,
        "steps": len(result.history),
        **{name: getattr(result, name) for name in words},
    }


def plain(text: str) -> str:
    """Control characters spelled out, so that text from a file cannot drive the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def _json_value(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, complex):
        value = {"real": value.real, "imag": value.imag}
    if isinstance(value, Mapping):
        return {name: _json_value(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_json_value(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
