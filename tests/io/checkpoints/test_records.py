import json
import struct
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import qlbig
from qlbig.io.checkpoints import records
from qlbig.io.checkpoints.journal import Journal
from qlbig.io.checkpoints.records import Part
from qlbig.runtime.ranks import Ranks
from qlbig.runtime.rows import Rows


def on_ranks(ends, work):
    """Threads stand in for MPI ranks; rank r holds the rows from ends[r] to ends[r + 1]."""
    count = len(ends) - 1
    barrier, slots = threading.Barrier(count, timeout=20), [None] * count

    def run(rank):
        def gather(value):
            slots[rank] = value
            barrier.wait()
            values = list(slots)
            barrier.wait()
            return values

        rows = Rows(ends[-1], ends[rank], ends[rank + 1])

        def pieces(block, height):
            yield from (piece for piece in gather(block) if rank == 0)

        rows.gather, rows.pieces, rows.leads, rows.split = gather, pieces, rank == 0, count > 1
        return work(rows, Ranks(rows))

    with ThreadPoolExecutor(count) as executor:
        return list(executor.map(run, range(count)))


def test_the_bytes_do_not_depend_on_how_rows_are_split():
    generator = np.random.default_rng(0)
    V, core = generator.normal(size=(37, 5)) + 1j * generator.normal(size=(37, 5)), generator.normal(size=(5, 5))

    def write(rows, ranks):
        journal = Journal(Path("state"), ranks)
        journal.write({}, [Part("V", V[rows.start : rows.stop], rows), Part("M", core)], append=False)
        journal.settle()

    def read(rows, ranks):
        with open("state", "rb") as stream:
            return np.hstack(list(records.read_columns(stream, records.read_records(stream)[0].arrays[0], rows, ranks)))

    files = set()
    for ends in ([0, 37], [0, 20, 37], [0, 0, 1, 37, 37]):
        on_ranks(ends, write)
        files.add(Path("state").read_bytes())
        np.testing.assert_array_equal(np.vstack(on_ranks([0, 5, 5, 37], read)), V)
    assert len(files) == 1


def test_only_the_leader_opens_the_file_to_write(monkeypatch):
    writers, open_file = set(), Path.open

    def write(rows, ranks):
        threading.current_thread().name = f"from row {rows.start}"
        journal = Journal(Path("state"), ranks)
        journal.write({}, [Part("V", np.ones((rows.size, 3)), rows)], append=False)
        journal.settle()

    def watched(path, mode="r"):
        if mode != "rb" and threading.current_thread().name.startswith("from"):
            writers.add(threading.current_thread().name)
        return open_file(path, mode)

    monkeypatch.setattr(Path, "open", watched)
    on_ranks([0, 4, 9], write)
    assert writers == {"from row 0"}


def test_a_leader_that_cannot_write_leaves_no_rank_waiting():
    def write(rows, ranks):
        with pytest.raises(qlbig.InputError) as caught:
            records.write_record(Path("missing"), 0, {}, [Part("V", np.ones((rows.size, 3)), rows)], ranks)
        return str(caught.value)

    assert on_ranks([0, 4, 9], write) == ["No such file or directory"] * 2


def test_a_failure_on_one_rank_reaches_all():
    def work(rows, ranks):
        with pytest.raises(qlbig.InputError) as caught:
            ranks.all_do(lambda: rows.start and Path("missing").read_bytes())
        return str(caught.value)

    assert on_ranks([0, 1, 2], work) == ["No such file or directory"] * 2


def test_the_documented_layout_gives_x(interrupt):
    result = interrupt(qlbig.gallery.convection(22), "state", 3, checkpoint_every=0)
    content = Path("state").read_bytes()
    assert struct.unpack_from("<16sIQI", content) == (b"qlbig checkpoint", 1, len(content), zlib.crc32(content[:28]))
    start, arrays = 32, {"V": [], "W": [], "M": [], "N": []}
    while start < len(content):
        size, checksum = struct.unpack_from("<II", content, start)
        text = content[start + 8 : start + 8 + size]
        assert zlib.crc32(text) == checksum
        index, start = json.loads(text), start + 8 + size
        for entry in index["arrays"]:
            values = np.frombuffer(content, entry["dtype"], np.prod(entry["shape"]), start)
            assert struct.unpack_from("<I", content, start + values.nbytes) == (zlib.crc32(values),)
            arrays[entry["name"]].append(values.reshape(entry["shape"], order="F"))
            start += values.nbytes + 4
    X = np.hstack(arrays["V"]) @ (arrays["M"][-1] + complex(*index["sigma"][0]) * arrays["N"][-1])
    np.testing.assert_allclose(X @ np.hstack(arrays["W"]).T, result.X.toarray(), atol=1e-15)
