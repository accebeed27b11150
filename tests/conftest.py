import os
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture
def two_threads(monkeypatch):
    """For tests of work that runs on the pool: `make test` gives the others one thread."""
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    with threadpool_limits(2, user_api="blas"):
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder with the public benchmark models, which are not part of the repository."""
    folder = os.environ.get("QLBIG_SHARED")
    if not folder or not Path(folder).is_dir():
        pytest.skip("QLBIG_SHARED does not name the folder with the public benchmark models")
    return Path(folder).resolve()
