"""Adding records to a checkpoint file, so that it holds a whole state at every moment."""

import os
import shutil
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from qlbig.errors import InputError
from qlbig.io.checkpoints import records
from qlbig.io.checkpoints.records import Part
from qlbig.runtime.ranks import Ranks


@dataclass(frozen=True)
class _Pending:
    length: int
    flushed: Future[None]


class Journal:
    """The solver waits only until the operating system has a record; a thread waits for the disk.

    Every method is collective, and a failure is an `InputError` that leaves the last committed record in force.

    Attributes:
        length: The committed bytes; 0 if there is nothing to append to.
    """

    def __init__(self, path: Path, ranks: Ranks) -> None:
        self.path, self._ranks = path, ranks
        self.length = 0
        # One fixed name, which the lock protects, so that kills do not pile up drafts.
        self._draft = companion(path, "partial")
        self._pending: _Pending | None = None

    def can_append(self) -> bool:
        """Whether the file is still as it was left; someone may have removed it meanwhile."""
        return bool(self.length) and self._ranks.leader_does(self._length_on_disk) == self.length

    def write(self, index: dict[str, object], parts: Sequence[Part], append: bool) -> None:
        """Begin a record, after the others or in a new file that will replace them. `settle` ends it."""
        file, start = (self.path, self.length) if append else (self._draft, records.HEADER_BYTES)
        try:
            self._ranks.leader_does(lambda: _cut(file, start))
            length = records.write_record(file, start, index, parts, self._ranks)
        except InputError:
            self._give_back_space()
            raise

        def flush() -> None:
            if self._ranks.leads:
                records.flush(file)
                self._commit(file, length)

        executor = ThreadPoolExecutor(1, thread_name_prefix="qlbig-checkpoint")
        self._pending = _Pending(length, executor.submit(flush))
        executor.shutdown(wait=False)

    def is_busy(self) -> bool:
        return self._pending is not None and self._ranks.anyone(not self._pending.flushed.done())

    def settle(self) -> None:
        """Wait until the last record counts."""
        pending = self._pending
        if pending is None:
            return
        try:
            self._ranks.all_do(pending.flushed.result)
        except InputError:
            self._pending = None
            self._give_back_space()
            raise
        self._pending, self.length = None, pending.length

    def abandon(self) -> None:
        """Not collective: outlast the thread, which must not touch the file once the lock is gone."""
        if self._pending is not None:
            self._pending.flushed.exception()

    def _commit(self, file: Path, length: int) -> None:
        records.commit(file, length)
        if file == self._draft:
            with suppress(OSError):  # there is no earlier file, or the file system has no permissions
                shutil.copymode(self.path, file)
            os.replace(file, self.path)
            with suppress(OSError):  # not every system can flush a folder
                folder = os.open(self.path.parent, os.O_RDONLY)
                try:
                    os.fsync(folder)
                finally:
                    os.close(folder)

    def _length_on_disk(self) -> int:
        try:
            with self.path.open("rb") as stream:
                return records.read_length(stream)
        except (OSError, InputError):
            return 0

    def _give_back_space(self) -> None:
        """On a full disk the result needs it more."""
        if self._ranks.leads:
            with suppress(OSError):
                self._draft.unlink(missing_ok=True)
                if length := self._length_on_disk():
                    os.truncate(self.path, length)


def companion(path: Path, purpose: str) -> Path:
    """A hidden file beside the checkpoint."""
    return path.with_name(f".{path.name}.{purpose}")


def _cut(file: Path, length: int) -> None:
    with file.open("ab") as stream:
        stream.truncate(length)
