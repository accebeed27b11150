import numpy as np

from qlbig.runtime import recycling

SHAPE = (50_000, 4)


def test_memory_is_used_again_only_once_every_view_is_gone():
    with recycling.recycling():
        first = recycling.empty(SHAPE, float)
        first[:], address, column = 1, first.ctypes.data, first[:, 2].view(np.int64)[::2]
        del first
        second = recycling.empty(SHAPE, float)
        second[:] = 2
        assert np.all(column.view(float) == 1)
        del column
        assert recycling.empty(SHAPE, float, "C").ctypes.data == address


def test_nothing_is_kept_afterwards():
    with recycling.recycling():
        kept = recycling.empty(SHAPE, complex)
        recycling.empty(SHAPE, float)
        assert len(recycling._idle) == 1
    del kept
    assert not recycling._idle
