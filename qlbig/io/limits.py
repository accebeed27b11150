"""How much memory a file may ask for, and errors that name the file."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

from qlbig.errors import InputError

# Any file may unpack to this much, so that a dense identity or zero matrix of order 5000 can be read.
FREE_BYTES = 2**28
# Beyond that, to this multiple of its size. Stencil matrices reach about 30; a file made to exhaust memory, 1000.
MAX_EXPANSION = 200
# Libraries map their failures on a damaged, encrypted or unsupported file to all of these.
LIBRARY_ERRORS = (OSError, EOFError, LookupError, ValueError, TypeError, RuntimeError, OverflowError)


def allowance(file_size: int, free: int = FREE_BYTES) -> int:
    return max(free, MAX_EXPANSION * file_size)


def require_room(size: int, file_size: int, what: str) -> None:
    """Refuse an allocation that the file's size does not justify, or that the machine cannot hold."""
    if size > allowance(file_size):
        raise InputError(
            f"{what} claims {size:,} bytes, too many for a file of {file_size:,} bytes; "
            "if the file is sound, save the matrix as a sparse one or without compression"
        )
    if size > FREE_BYTES and size > (available := psutil.virtual_memory().available):
        raise InputError(f"{what} needs {size:,} bytes of memory, but only {available:,} are available")


@contextmanager
def naming(subject: str | os.PathLike[str]) -> Iterator[None]:
    """Put `subject` before the message of an InputError from the block."""
    try:
        yield
    except InputError as error:
        message = str(error)
        raise InputError(message if message.startswith(f"{subject}: ") else f"{subject}: {message}") from None
    except MemoryError:
        raise InputError(f"{subject}: does not fit in the memory that is available") from None


@contextmanager
def reading(kind: str, *own_errors: type[Exception]) -> Iterator[None]:
    """A library's failure inside the block means that the file is damaged."""
    try:
        yield
    except InputError:
        raise
    except LIBRARY_ERRORS + own_errors as error:
        raise InputError(f"is a damaged or truncated {kind} file ({error}); copy or save it again") from None
