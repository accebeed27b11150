"""Handing a kernel's shares to threads that wait for them in machine code.

Waking a sleeping thread takes longer than a sweep over a coarse level. So while a crew is at work, each of the pool's
threads watches a slot of its own on a board. A share that no thread has taken when the caller has finished its own is
done by the caller, so a thread that is late or has no core holds up nothing, and the result is the same.
"""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from qlbig.kernels.board import announce, call, look, replace_if
from qlbig.kernels.kernel import Kernel
from qlbig.runtime import threads

# A slot has a state, and the addresses of the code and of its table. It fills two cache lines, which no other shares.
STATE, CODE, TABLE, SLOT_WORDS = 0, 1, 2, 16
IDLE, POSTED, TAKEN, DISMISSED = 0, 1, 2, 3
# After this many looks at an idle slot, about a millisecond, a thread offers its core to others.
LOOKS = 40_000

_local = threading.local()


def _watch(board: np.ndarray, slot: int) -> None:
    start, looks = slot * SLOT_WORDS, 0
    while looks < LOOKS:
        looks += 1
        state = look(board, start + STATE)
        if state == DISMISSED:
            return
        if state == POSTED and replace_if(board, start + STATE, POSTED, TAKEN):
            call(board[start + CODE], board[start + TABLE])
            announce(board, start + STATE, IDLE)
            looks = 0


def _hand_out(board: np.ndarray, code: int, tables: np.ndarray) -> None:
    """`tables` has the address of each share's. Share k goes to slot k, and the first is the caller's."""
    slots = min(len(tables), len(board) // SLOT_WORDS)
    for slot in range(1, slots):
        board[slot * SLOT_WORDS + CODE], board[slot * SLOT_WORDS + TABLE] = code, tables[slot]
        announce(board, slot * SLOT_WORDS + STATE, POSTED)
    for share in range(len(tables)):
        if not 0 < share < slots or replace_if(board, share * SLOT_WORDS + STATE, POSTED, IDLE):
            call(code, tables[share])
    for slot in range(1, slots):
        while look(board, slot * SLOT_WORDS + STATE) != IDLE:
            pass


def _never(*arguments: Any) -> None:
    raise AssertionError("a crew runs only where there is machine code")


WATCH, HAND_OUT = Kernel(_watch, _never), Kernel(_hand_out, _never)


class Crew:
    """
    Attributes:
        known: Calls that have been made before, and are likely to be made again while the crew is at work.
    """

    def __init__(self) -> None:
        self.known: dict[Hashable, Any] = {}
        self._board = np.zeros(threads.count() * SLOT_WORDS, np.int64)
        self._summoned = 1

    def run(self, code: int, tables: np.ndarray) -> None:
        for slot in range(self._summoned, min(len(tables), threads.count())):
            threads.in_background(_serve, self._board, slot)
            self._summoned = slot + 1
        HAND_OUT(self._board, code, tables, compiled=True)

    def dismiss(self) -> None:
        self._board[STATE::SLOT_WORDS] = DISMISSED


@contextmanager
def at_work() -> Iterator[Crew]:
    """The pool's threads serve only kernels until the outermost such context ends."""
    if crew := getattr(_local, "crew", None):
        yield crew
        return
    _local.crew = crew = Crew()
    try:
        yield crew
    finally:
        _local.crew = None
        crew.dismiss()


@functools.cache
def can_work() -> bool:
    """Whether there is machine code for a crew."""
    board = np.zeros(SLOT_WORDS, np.int64)
    return bool(WATCH.code_for((board, 0), []) and HAND_OUT.code_for((board, 0, board), []))


def _serve(board: np.ndarray, slot: int) -> None:
    while board[slot * SLOT_WORDS + STATE] != DISMISSED:
        WATCH(board, slot, compiled=True)
        if hasattr(os, "sched_yield"):
            os.sched_yield()
