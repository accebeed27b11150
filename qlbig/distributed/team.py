"""The ranks of one communicator, kept in step so that none is ever left waiting.

Every exchange begins with a roll call. A rank that has failed answers the next roll call with its error, which is then
raised on all. If the others do not come to it, as when the error struck inside PETSc, the rank aborts the job.
"""

from __future__ import annotations

import builtins
import os
import sys
import time
import traceback
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import accumulate, pairwise
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from qlbig import errors
from qlbig.errors import InputError, QlbigError
from qlbig.runtime import threads
from qlbig.runtime.limits import cgroup_cores
from qlbig.runtime.rows import Rows, chunks

# Seconds that a failed rank waits for the others before it aborts. Either way the job ends with the same message.
PATIENCE = 10.0
# Seconds for a notice to reach the other ranks, or a message to reach the launcher.
DELIVERY = 0.5
NOTICE = 1  # a message tag

Value = TypeVar("Value")
_teams: list[Team] = []


class _Elsewhere(BaseException):
    """Carries another rank's error past every handler on this rank, since that rank has left them all."""


class Team:
    """
    Attributes:
        neighbours: How many of the ranks run on this machine.
        last_words: Reports an error before the job is aborted, and returns the exit status.
    """

    def __init__(self, communicator: MPI.Intracomm) -> None:
        self.communicator = communicator.Dup()
        self.rank, self.size = communicator.rank, communicator.size
        self.last_words: Callable[[BaseException], int] = _print_traceback
        machine = communicator.Split_type(MPI.COMM_TYPE_SHARED)
        self.neighbours = machine.size
        cores = set(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))
        self._cores = max(1, len(cores) // sum(bool(cores & other) for other in machine.allgather(cores)))
        if quota := cgroup_cores():
            self._cores = max(1, min(self._cores, quota // self.neighbours))
        machine.Free()
        self._blas = ThreadpoolController().select(user_api="blas")
        self._inside = False

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error on any rank leaves the outermost such block on all. Threads keep to this rank's share of cores."""
        if self._inside:
            yield
            return
        self._inside = True
        try:
            with threads.at_most(self._cores), self._blas.limit(limits=threads.allowed_threads()):
                yield
                self.roll_call("end")
        except _Elsewhere as carrier:
            raise carrier.args[0] from None
        except BaseException as error:
            first = self._announce(error)
            if first is error:
                raise
            raise first from error
        finally:
            self._inside = False

    def roll_call(self, *purpose: object) -> None:
        """Wait for all ranks, and raise if one has failed or has come for another purpose."""
        mark = zlib.crc32(repr(purpose).encode())
        answers = np.array([self.size, mark, -mark], np.int64)
        self.communicator.Iallreduce(MPI.IN_PLACE, answers, MPI.MIN).Wait()
        if answers[0] < self.size:
            error = _rebuilt(*self.communicator.bcast(None, int(answers[0]))[1:])
        elif answers[1] != -answers[2]:
            error = QlbigError(
                "the ranks have taken different steps; each must make the same calls with the same options, "
                "on the same kind of processor and with the same libraries"
            )
        else:
            return
        raise _Elsewhere(error) if self._inside else error

    def gather(self, value: Value) -> list[Value]:
        self.roll_call("gather")
        return self.communicator.allgather(value)

    def sum(self, value: Value) -> Value:
        self.roll_call("sum", getattr(value, "shape", ()))
        # MPI does not promise that an allreduce gives all ranks the same bits. This one reduces, then broadcasts.
        return self.communicator.bcast(self.communicator.reduce(value))

    def exchange(self, parcels: list[Value]) -> list[Value]:
        """Send parcel r to rank r, and return what each has sent here. Unlike plain pickles, these may pass 2 GiB."""
        self.roll_call("exchange")
        return pkl5.Intracomm(self.communicator).alltoall(parcels)

    def even_rows(self, total: int) -> SplitRows:
        """PETSc's own default: the first ranks take one row more."""
        return self.rows([total // self.size + (rank < total % self.size) for rank in range(self.size)])

    def rows(self, sizes: list[int]) -> SplitRows:
        return SplitRows(self, tuple(accumulate(map(int, sizes), initial=0)))

    def _announce(self, error: BaseException) -> BaseException:
        """Answer the next roll call with an error. Returns the lowest failed rank's: this one, if they are alike."""
        answers = np.array([self.rank, 0, 0], np.int64)
        request = self.communicator.Iallreduce(MPI.IN_PLACE, answers, MPI.MIN)
        deadline = time.monotonic() + PATIENCE
        while not request.Test():
            if time.monotonic() > deadline:
                self._abort(error)
            time.sleep(1e-4)
        kind = next(base for base in type(error).__mro__ if base.__module__ in ("builtins", errors.__name__))
        origin = f"On rank {self.rank}:\n{''.join(traceback.format_exception(error))}"
        own = (type(error).__qualname__, kind.__name__, str(error), origin)
        first = self.communicator.bcast(own, int(answers[0]))
        return error if first[:3] == own[:3] else _rebuilt(*first[1:])

    def _abort(self, error: BaseException) -> None:
        """End the job. Of several ranks that do so at once, one speaks."""
        communicator = self.communicator
        speaks = not communicator.iprobe(tag=NOTICE)
        if speaks:
            notices = [communicator.isend(None, rank, NOTICE) for rank in range(self.size) if rank != self.rank]
            time.sleep(DELIVERY)
            MPI.Request.Testall(notices)
            speaks = not any(communicator.iprobe(rank, NOTICE) for rank in range(self.rank))
        status = 1
        try:
            if speaks:
                sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
                status = self.last_words(error)
            time.sleep(DELIVERY if speaks else PATIENCE)
            os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a message of its own
        finally:
            MPI.COMM_WORLD.Abort(status)


class SplitRows(Rows):
    """Rank r holds the rows from `ends[r]` to `ends[r + 1]`."""

    split = True

    def __init__(self, team: Team, ends: tuple[int, ...]) -> None:
        super().__init__(ends[-1], ends[team.rank], ends[team.rank + 1])
        self.team, self.ends = team, ends
        self.leads, self.neighbours = team.rank == 0, team.neighbours
        if self.total > np.iinfo(PETSc.IntType).max:
            raise InputError(f"{self.total:,} rows need a PETSc that was configured --with-64-bit-indices")

    def largest_share(self) -> int:
        return int(np.diff(self.ends).max())

    def gather(self, value: Value) -> list[Value]:
        return self.team.gather(value)

    def sum(self, value: Value) -> Value:
        return self.team.sum(value)

    def together(self) -> AbstractContextManager[None]:
        return self.team.together()

    def pieces(self, block: np.ndarray, height: int) -> Iterator[np.ndarray]:
        team = self.team
        for owner, ends in enumerate(pairwise(self.ends)):
            for piece in chunks(slice(0, ends[1] - ends[0]), height):
                buffer = np.empty((piece.stop - piece.start, block.shape[1]), block.dtype)
                if team.rank == owner:
                    buffer[:] = block[piece]
                if owner:
                    team.roll_call("piece", buffer.shape, buffer.dtype.str)  # the disk may have filled up meanwhile
                    if team.rank == owner:
                        team.communicator.Send(buffer, 0)
                    elif self.leads:
                        team.communicator.Recv(buffer, owner, 0)
                if self.leads:
                    yield buffer

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SplitRows) and other.team is self.team and other.ends == self.ends

    def __hash__(self) -> int:
        return hash(self.ends)


def team_of(communicator: MPI.Intracomm | PETSc.Comm | None = None) -> Team:
    """The one team of these ranks, for an mpi4py or petsc4py communicator; by default for PETSc's world."""
    communicator = PETSc.COMM_WORLD if communicator is None else communicator
    communicator = communicator.tompi4py() if isinstance(communicator, PETSc.Comm) else communicator
    if not isinstance(communicator, MPI.Intracomm):
        raise InputError(f"communicator must be one of mpi4py or petsc4py, not {type(communicator).__name__}")
    for team in _teams:
        if communicator.Compare(team.communicator) in (MPI.IDENT, MPI.CONGRUENT):
            return team
    _teams.append(Team(communicator))
    return _teams[-1]


def _rebuilt(name: str, message: str, origin: str) -> BaseException:
    kind = getattr(errors, name, None) or getattr(builtins, name)
    try:
        error = kind(message)
    except TypeError:  # a few, such as UnicodeError's children, take more than a message
        error = RuntimeError(f"{name}: {message}")
    error.add_note(origin)
    return error


def _print_traceback(error: BaseException) -> int:
    traceback.print_exception(error)
    sys.stderr.flush()
    return 1
