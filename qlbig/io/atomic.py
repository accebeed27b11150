"""Files that appear whole or not at all."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qlbig.errors import InputError

FilePath = str | os.PathLike[str]


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield an empty temporary file that takes the place of `path`, safely on disk, if the block ends normally.

    On any error the temporary file is removed and `path` stays as it was. An `OSError` becomes an `InputError`.
    """
    with _draft(path) as (draft, target):
        yield draft
        _flush(draft, os.O_RDWR)
        with suppress(OSError):  # there is no earlier file, or the file system has no permissions
            shutil.copymode(target, draft)
        os.replace(draft, target)
        with suppress(OSError):  # Windows and some network file systems cannot flush a folder
            _flush(target.parent, os.O_RDONLY)


def require_writable(path: FilePath, inputs: Iterable[FilePath] = ()) -> None:
    """Refuse, before any work is spent on it, an output that cannot be written or that is one of the inputs."""
    with _draft(path) as (_, target):
        for source in inputs:
            if _is_same_file(source, target):
                raise InputError(f"cannot write {path}: it would overwrite {source}, which this run reads")


@contextmanager
def _draft(path: FilePath) -> Iterator[tuple[Path, Path]]:
    """A new file beside the target, because a rename is atomic only within one file system; and the target."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
        raise InputError(f"the output must be the path of a file, not {path!r}")
    try:
        target = _target(path)
        draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.partial")
        draft.touch(exist_ok=False)
        try:
            yield draft, target
        finally:
            with suppress(OSError):
                draft.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {os.strerror(error.errno) if error.errno else error}") from error


def _target(path: FilePath) -> Path:
    target = Path(os.path.realpath(path))  # a symbolic link stays, and what it points to is replaced
    if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
        raise InputError(f"cannot write {path}: it names a folder; add a file name")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {target.parent}")
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "read-only")  # a rename would not ask
    return target


def _is_same_file(source: FilePath, target: Path) -> bool:
    with suppress(OSError):
        return target.samefile(source)
    return Path(os.path.realpath(source)) == target


def _flush(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
