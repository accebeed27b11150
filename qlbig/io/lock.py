"""One run at a time on a file or a folder. The system lifts the lock of a process that dies."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from qlbig.errors import InputError


@contextmanager
def locked(path: Path, wait: bool = False) -> Iterator[None]:
    """Hold the lock file `path`, which exists only meanwhile. If another run holds it, wait or raise `InputError`."""
    while True:
        with path.open("ab") as stream:
            _acquire(stream, wait)
            if not _is_at(stream, path):  # its last holder removed it between our opening and our locking
                continue
            try:
                yield
            finally:
                with suppress(OSError):
                    path.unlink()
            return


def _acquire(stream: BinaryIO, wait: bool) -> None:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(stream.fileno(), msvcrt.LK_LOCK if wait else msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(stream, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except (BlockingIOError, PermissionError):
        raise InputError("is in use by another run") from None
    except OSError as error:  # Lustre, for one, may be mounted without locks
        warnings.warn(f"cannot lock {stream.name} ({error.strerror}); start no second run on it", stacklevel=1)


def _is_at(stream: BinaryIO, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(stream.fileno()), path.stat())
    except FileNotFoundError:
        return False
