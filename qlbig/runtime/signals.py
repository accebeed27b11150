"""Signals that ask a run to save its state and stop."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TypeVar

from qlbig.status import Step

STOP_SIGNALS = tuple(getattr(signal, name) for name in ("SIGTERM", "SIGUSR1", "SIGINT") if hasattr(signal, name))
# What submitit has Slurm send ahead of the time limit.
REQUEUE_SIGNALS = (signal.SIGUSR2,) if hasattr(signal, "SIGUSR2") else ()
# Launchers pass one Ctrl-C on to their children, who have had it already; a person takes longer than this to insist.
ECHO_SECONDS = 1.0

Prepared = TypeVar("Prepared")


class Stopped(BaseException):
    """A signal has ended the work. Like `KeyboardInterrupt`, it passes `except Exception`.

    Attributes:
        latest: The last record of the history, if there is one.
    """

    latest: Step | None = None


class Listener:
    """Notes a request to stop, for the work to act on where it suits it.

    Attributes:
        received: The first signal's number, or 0.
        depth: How many `listening` contexts are open.
    """

    def __init__(self) -> None:
        self.received = 0
        self.depth = 0
        self._at_once = False
        self._first_interrupt = float("inf")

    @contextmanager
    def stopping(self, at_once: bool) -> Iterator[None]:
        """`at_once` is for work that may be dropped at any point: a signal raises `Stopped` in it."""
        outer = self._at_once
        try:
            self._switch(at_once)
            yield
        finally:
            self._at_once = outer and not self.received
        if outer:
            self._switch(True)

    def _switch(self, at_once: bool) -> None:
        self._at_once = at_once
        if at_once and self.received:
            self._at_once = False  # a second signal must not break into the clearing up
            raise Stopped

    def _handle(self, number: int, frame: object) -> None:
        self.received = self.received or number
        if number == signal.SIGINT:
            if time.monotonic() - self._first_interrupt > ECHO_SECONDS:
                raise KeyboardInterrupt
            self._first_interrupt = min(self._first_interrupt, time.monotonic())
        self._switch(self._at_once)


_local = threading.local()


@contextmanager
def listening(more: Sequence[int] = ()) -> Iterator[Listener]:
    """Catch the stop signals, and `more`. Nested contexts share a listener; one outside the main thread hears none."""
    listener = _local.listener = getattr(_local, "listener", None) or Listener()
    listener.depth += 1
    earlier = {}
    try:
        if threading.current_thread() is threading.main_thread():
            for number in {*STOP_SIGNALS, *more}:
                earlier[number] = signal.signal(number, listener._handle)
        yield listener
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)  # None: it was not set from Python
        listener.depth -= 1
        if not listener.depth:
            _local.listener = None


@contextmanager
def stopping_at_once(options: Mapping[str, object]) -> Iterator[None]:
    """Around work that is worthless unless all its solves end. With a checkpoint, a signal raises `Stopped` in it."""
    if not options.get("checkpoint"):
        yield
        return
    try:
        with listening() as listener, listener.stopping(at_once=True):
            yield
    except Stopped as stopped:
        stopped.args = ("a signal stopped the work; with the same checkpoint it carries on",)
        raise


@contextmanager
def stoppable(prepare: Callable[[], Prepared], options: Mapping[str, object]) -> Iterator[Prepared]:
    """Around a command with these solver options; yields what `prepare` returns.

    With a checkpoint, a signal raises `Stopped` in `prepare` and in a solve, and lets the writing of a result finish.
    """
    if not options.get("checkpoint"):
        yield prepare()
        return
    with listening() as listener:
        with listener.stopping(at_once=options.get("backend") != "petsc"):  # ranks must stop together
            prepared = prepare()
        yield prepared
