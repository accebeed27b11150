"""Decisions and file operations that every MPI rank must share. A serial run is one rank."""

import os
from collections.abc import Callable
from typing import TypeVar

from qlbig.errors import InputError
from qlbig.runtime.rows import Rows

Outcome = TypeVar("Outcome")


class Ranks:
    """The processes that share the rows. Every method is collective."""

    def __init__(self, rows: Rows) -> None:
        self.gather = rows.gather
        self.leads, self.alone = rows.leads, len(rows.gather(None)) == 1

    def anyone(self, holds: bool) -> bool:
        return any(self.gather(bool(holds)))

    def all_do(self, action: Callable[[], Outcome]) -> Outcome:
        """This rank's outcome. An `OSError` or `InputError` on one rank becomes the same `InputError` on all."""
        complaint = None
        try:
            outcome = action()
        except OSError as error:
            complaint = os.strerror(error.errno) if error.errno else repr(error)
        except InputError as error:
            complaint = str(error)
        if complaints := [each for each in self.gather(complaint) if each is not None]:
            raise InputError(complaints[0])
        return outcome

    def leader_does(self, action: Callable[[], Outcome]) -> Outcome:
        """The leader's outcome, on every rank."""
        return self.gather(self.all_do(action if self.leads else lambda: None))[0]
