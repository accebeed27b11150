import threading

import numpy as np
import pytest

from qlbig.kernels import blocks, crew
from qlbig.kernels.kernel import can_compile
from qlbig.kernels.shares import Shares
from qlbig.runtime import threads

pytestmark = pytest.mark.skipif(not can_compile(), reason="needs Numba")

SHARES = Shares(tuple(range(0, 7001, 1000)), compiled=True)


def counted_up(rounds):
    """Every share of every call must be done once, and be seen by the next call."""
    ones, x, weights = np.ones((7000, 8), np.float32), np.zeros((7000, 8), np.float32), np.ones((2, 8))
    assert crew.can_work()
    with crew.at_work():
        for count in range(1, rounds + 1):
            SHARES.run(blocks.blend, weights, ones, x)
            assert SHARES.sums(blocks.inner, ones, x, like=x).tolist() == [[7000.0 * count] * 8]


@pytest.mark.parametrize("count", [1, 2, 4])
def test_each_share_is_done_once_with_more_shares_than_threads(count, monkeypatch):
    monkeypatch.setattr(threads, "allowed_threads", lambda: count)
    with threads.pool():
        counted_up(300)
        assert threads.each(abs, range(-9, 0)) == list(range(9, 0, -1))  # the threads are free again


def test_threads_that_never_come_hold_up_nothing(monkeypatch):
    monkeypatch.setattr(threads, "allowed_threads", lambda: 2)
    finished = threading.Event()
    with threads.pool():
        busy = [threads.in_background(finished.wait, 60) for _ in range(2)]
        counted_up(3)
        assert not any(future.done() for future in busy)
        finished.set()
