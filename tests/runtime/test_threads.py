import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from qlbig.runtime import threads


class Library:
    """A BLAS whose limit is the process's, or each thread's own."""

    def __init__(self, internal_api, default, per_thread=False, threading_layer="pthreads"):
        self.internal_api, self.default, self.threading_layer = internal_api, default, threading_layer
        self.limit = threading.local() if per_thread else self

    @property
    def num_threads(self):
        return getattr(self.limit, "count", self.default)

    def set_num_threads(self, count):
        self.limit.count = count


@pytest.fixture
def loaded(monkeypatch):
    """A machine of eight cores with these libraries."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    for name in ("OMP_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "SLURM_CPUS_PER_TASK"):
        monkeypatch.delenv(name, raising=False)
    return lambda *libraries: monkeypatch.setattr(threads, "_blas", lambda: libraries)


def overlap(look):
    """This thread begins first and the other ends last. What the other and its workers saw once they were alone."""
    begun, alone = threading.Event(), threading.Event()

    def second():
        with threads.pool():
            begun.set()
            alone.wait(60)
            during = [look(), *threads.each(lambda _: look(), range(2))]
            count = threads.count()
        return during, count, look()

    with ThreadPoolExecutor(1) as executor:
        with threads.pool():
            future = executor.submit(second)
            begun.wait(60)
        alone.set()
        return future.result()


def test_overlapping_solves_give_blas_its_threads_back():
    def look():
        return [each["num_threads"] for each in threadpool_info() if each["internal_api"] == "openblas"]

    with threadpool_limits(2, user_api="blas"):
        before = look()
        during, _, after = overlap(look)
        assert during == [[1] * len(before)] * 3 and after == look() == before


def test_limits_that_each_thread_has_for_itself(loaded):
    libraries = Library("openblas", 8), Library("mkl", 6, per_thread=True)
    loaded(*libraries)
    assert overlap(lambda: [each.num_threads for each in libraries]) == ([[1, 1]] * 3, 6, [8, 6])
    assert [each.num_threads for each in libraries] == [8, 6]


@pytest.mark.parametrize(
    ("libraries", "variables", "expected"),
    [
        ([("blis", 1)], {}, 8),
        ([("blis", 1), ("openblas", 8)], {}, 8),
        ([("openblas", 1, False, "disabled")], {}, 8),
        ([("blis", 3)], {}, 3),
        ([("blis", 1)], {"BLIS_NUM_THREADS": "1"}, 1),
        ([], {"OMP_NUM_THREADS": "2,1"}, 2),
        ([("openblas", 1)], {}, 1),
        ([("openblas", 8)], {"SLURM_CPUS_PER_TASK": "4"}, 4),
    ],
)
def test_only_a_limit_that_somebody_chose_counts(loaded, monkeypatch, libraries, variables, expected):
    loaded(*(Library(*each) for each in libraries))
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with threads.at_most(2):
        assert threads.allowed_threads() == min(2, expected)
    assert threads.allowed_threads() == expected
