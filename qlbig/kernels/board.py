"""What the threads of a crew do with the words on their board. `atomics.py` gives the machine code for each."""

from typing import Any

import numpy as np


def look(board: np.ndarray, place: int) -> Any:
    """Reads a word, and all that its writer wrote before it."""


def announce(board: np.ndarray, place: int, value: int) -> None:
    """Writes a word, after all that this thread has written so far."""


def replace_if(board: np.ndarray, place: int, old: int, new: int) -> Any:
    """Whether the word was `old` and is now `new`. Of several threads that try, one succeeds."""


def call(code: int, table: int) -> None:
    """Runs a kernel's machine code."""
