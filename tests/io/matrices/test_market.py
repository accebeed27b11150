import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from qlbig.io.matrices import read_matrix


def market(kind, body):
    return f"%%MatrixMarket matrix {kind}\n% note\n{body.replace('/', chr(10))}\n"


@pytest.mark.parametrize("layout", [np.asarray, sp.coo_array])
@pytest.mark.parametrize("dtype", [int, float, complex])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_reads_what_scipy_writes(files, layout, dtype, symmetry):
    real, imaginary = np.random.default_rng(0).normal(scale=9, size=(2, 4, 4))
    M = (real + 1j * imaginary if dtype is complex else real).astype(dtype)
    M = {"general": M[:3], "symmetric": M + M.T, "skew-symmetric": M - M.T, "hermitian": M + M.T.conj()}[symmetry]
    files.reads(files.saved(scipy.io.mmwrite, layout(M), symmetry=symmetry), M)


@pytest.mark.parametrize(
    ("kind", "body", "expected"),
    [
        ("coordinate real symmetric", "2 2 2/1 1 4/1 2 3", [[4, 3], [3, 0]]),
        ("coordinate real symmetric", "2 2 3/1 1 4/1 2 3/2 1 3", [[4, 3], [3, 0]]),
        ("coordinate real symmetric", "3 3 2/1 2 4/3 1 5", [[0, 4, 5], [4, 0, 0], [5, 0, 0]]),
        ("coordinate real skew-symmetric", "2 2 2/1 2 3/2 2 0", [[0, 3], [-3, 0]]),
        ("coordinate complex hermitian", "2 2 1/1 2 1 2", [[0, 1 + 2j], [1 - 2j, 0]]),
        ("coordinate pattern symmetric", "2 2 3/1 1/2 1/2 1", [[1, 1], [1, 0]]),
        ("coordinate real general", "1 2 2/1 1 1.5/1 1 2", [[3.5, 0]]),
        ("COORDINATE Real General", "/1 2 2//1\t1 1.5D+03 % why/% more/ 1 2 +.5d0", [[1500, 0.5]]),
        ("coordinate integer general", "1 1 1/1 1 1.5", [[1.5]]),
        ("coordinate real general", "2 1 0", [[0], [0]]),
        ("array real general", "2 0", np.zeros((2, 0))),
    ],
)
def test_irregular_files_that_have_one_meaning(files, kind, body, expected):
    files.reads(market(kind, body), expected)


def test_vectors(files):
    files.reads("%%MatrixMarket vector array real general\n2\n1\n2\n", [1, 2])
    files.reads("%%MatrixMarket vector coordinate real general\n2 1\n2 5\n", [[0], [5]])


@pytest.mark.parametrize(
    ("kind", "body", "cause"),
    [
        ("coordinate real symmetric", "2 2 2/1 2 3/2 1 4", "both triangles"),
        ("coordinate real symmetric", "3 3 3/1 2 3/2 1 3/3 1 1", "both triangles"),
        ("coordinate real symmetric", "2 3 1/1 1 1", "2 × 3"),
        ("coordinate real skew-symmetric", "2 2 1/2 2 1", "diagonal entry 2"),
        ("coordinate complex hermitian", "2 2 1/1 1 1 1", "diagonal entry 1"),
        ("coordinate real general", "2 2 2/1 1 1", "truncated"),
        ("coordinate real general", "2 2 1/1 1 1/2 2 1", "too many"),
        ("coordinate real general", "2 2 1/1 1 1,5", "line 4: '1,5'"),
        ("coordinate real general", "2 2 1/1 1 1.5x", "line 4"),
        ("coordinate real general", "2 2 1/1 1 1 2", "4 numbers"),
        ("coordinate pattern general", "2 2 1/1 1 7", "3 numbers"),
        ("coordinate real general", "2 2 1/0 1 1", "count from 1"),
        ("coordinate real general", "2 2 1/1 3 1", "column index 3"),
        ("coordinate real general", "2 2 1/1.5 1 1", "whole numbers"),
        ("coordinate real general", "2 2/1 1 1", "rows, columns, entries"),
        ("coordinate real general", "2 2 1000000000000/1 1 1", "truncated"),
        ("coordinate real general", "1000000000000 1 1/1 1 1", "claims a size"),
        ("array real general", "1000000 1000000/1", "truncated"),
        ("array real general", "1000000000000 0", "claims a size"),
        ("array real symmetric", "2 2/1/2/2/3", "too many"),
        ("coordinate real triangular", "1 1 1/1 1 1", "first line"),
    ],
)
def test_refusals(files, kind, body, cause):
    files.refuses(market(kind, body), cause)


@pytest.mark.parametrize("style", ["%.8e", "%.3f", "%.9g"])
def test_a_cut_anywhere_is_refused_but_a_missing_line_end_is_not(files, style):
    words = [style % value for value in np.sqrt(np.arange(2, 14))]
    text = market("array real general", "/".join(["12 1", *words]))[:-1]
    files.reads(text, [[float(word)] for word in words])
    files.refuses_every_cut(text)


def test_a_cut_index_is_refused(files):
    files.refuses(market("coordinate pattern general", "60 60 60" + "".join(f"/{i} {i}" for i in range(1, 61)))[:-2])


def test_typed_file_without_a_line_end(files):
    files.reads(market("coordinate real general", "1 2 2/1 1 2.25/1 2 4")[:-1], [[2.25, 4]])


@pytest.mark.parametrize("name", ["494_bus.mtx", "young1c.mtx", "A25.mtx", "B25.mtx", "rail_371_c60.A"])
def test_public_files_agree_with_scipy(shared, name):
    path = shared / "benchmarks/formats" / name
    with path.open("rb") as stream:
        assert (read_matrix(path) != scipy.io.mmread(stream)).sum() == 0


@pytest.mark.parametrize("entry", ["1 1 1.5.5", "1 1 1-5", "1 1 1e", "1 1 1e5.5", "1 1.5", "1 1.5 3", "1 1-1", "1 1 ."])
def test_what_scipy_would_cut_short_is_refused(files, entry):
    files.refuses(market("coordinate real general", f"2 2 2/2 2 1/{entry}"))


def test_an_ending_that_would_crash_scipy(files):
    files.reads(market("coordinate real general", "1 1 1/1 1 2")[:-1] + " ", [[2]])


@pytest.mark.parametrize("line_end", [b"\n", b" \r\n"])
@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
def test_an_ordinary_file_of_many_pieces_does_not_need_the_slow_parser(files, monkeypatch, line_end, symmetry):
    monkeypatch.setattr("qlbig.io.matrices.lines.PIECE_BYTES", 1000)
    monkeypatch.delattr(np, "loadtxt")
    M = sp.random_array((60, 60), density=0.2, rng=0)
    files.reads(files.saved(scipy.io.mmwrite, M + M.T, symmetry=symmetry).replace(b"\n", line_end), M + M.T)
