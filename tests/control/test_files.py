import gzip
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from qlbig import InputError
from qlbig.control import read_system
from tests.control.models import dense, random_system

pytestmark = pytest.mark.filterwarnings("error")

MODEL = {
    "A": sp.csc_array(np.array([[-2, 1, 0], [0, -3, 1], [1, 0, -4]])),
    "B": np.array([[1, 0], [0, 200], [0, 0]], np.uint8),
    "C": sp.csc_array([[0.0, 1, 2]]),
    "D": np.array([[5.0, 6]]),
    "E": sp.csc_array(np.diag([1.0, 2, 3])),
}
LOWER = {name.lower(): matrix for name, matrix in MODEL.items()}


def assert_is_model(system, letters="ABCDE"):
    for letter in letters:
        assert np.array_equal(dense(getattr(system, letter)), dense(MODEL[letter]))


def from_mat(folder, variables, *arguments):
    scipy.io.savemat(folder / "model_a.mat", variables, do_compression=True)
    return read_system(folder / "model_a.mat", *arguments)


@pytest.mark.parametrize(
    "variables",
    [
        MODEL | {"note": "text"},
        LOWER,
        {"sys": LOWER},
        {"Problem": {"A": MODEL["A"], "b": np.ones(3), "aux": {name: MODEL[name] for name in "BCDE"}}},
        MODEL | {"B": MODEL["B"].T, "C": MODEL["C"].T},
        MODEL | {"D": np.eye(3), "d": MODEL["D"]},
    ],
    ids=["plain", "lower case", "struct", "SuiteSparse", "transposed", "damping"],
)
def test_matlab_layouts(variables, tmp_path):
    assert_is_model(from_mat(tmp_path, variables))


def test_npz(tmp_path):
    np.savez_compressed(tmp_path / "m.npz", **{name: np.squeeze(dense(matrix)) for name, matrix in LOWER.items()})
    assert_is_model(read_system(tmp_path / "m.npz"))


@pytest.mark.parametrize(
    ("pattern", "path"),
    [
        ("m.v1.{}", "m.v1"),
        ("m.{}", "m.B"),
        ("m_{}.mtx.gz", "m"),
        ("{}.mtx", "."),
        ("{}.mtx", "A.mtx"),
        ("m.{}", "m.zip"),
    ],
)
def test_a_file_for_each_matrix(pattern, path, tmp_path):
    with zipfile.ZipFile(tmp_path / "m.zip", "w") as archive:
        for name, matrix in MODEL.items():
            file = tmp_path / pattern.format(name)
            with (gzip.open if pattern.endswith("gz") else open)(file, "wb") as stream:
                scipy.io.mmwrite(stream, sp.coo_array(matrix).astype(float))
            archive.write(file, file.name)
    (tmp_path / "m.C.names").write_text("temperature")
    assert_is_model(read_system(tmp_path / path))


def test_absent_matrices(tmp_path):
    system = from_mat(tmp_path, MODEL | {"D": 0, "E": np.zeros((0, 0))})
    assert (system.D.tolist(), system.E) == ([[0, 0]], None)
    with pytest.warns(UserWarning, match="no C"):
        assert np.array_equal(from_mat(tmp_path, {"A": MODEL["A"], "B": MODEL["B"]}).C, MODEL["B"].T)
    with pytest.warns(UserWarning, match="D is left out"):
        assert not from_mat(tmp_path, MODEL | {"D": np.eye(3)}).D.any()
    with pytest.warns(UserWarning, match="an M but no E"):
        assert from_mat(tmp_path, {name.replace("E", "M"): matrix for name, matrix in MODEL.items()}).E is None


def test_several_models_need_a_name(tmp_path):
    models = {"full": MODEL, "other": MODEL | {"A": -np.eye(3)}}
    assert_is_model(from_mat(tmp_path, models, "full"))
    with pytest.raises(InputError, match="'full', 'other'"):
        from_mat(tmp_path, models)


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"K": np.eye(2), "M": np.eye(2)}, "no matrix A.*'K', 'M'"),
        ({"A": np.eye(2)}, "B is missing"),
        (MODEL | {"B": np.ones((4, 2))}, r"model_a\.mat: B is 4 × 2"),
        (MODEL | {"D": np.ones((2, 1))}, "D is 2 × 1"),
        (MODEL | {"C": "text"}, "not a matrix of numbers"),
    ],
)
def test_bad_models_are_named(variables, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        from_mat(tmp_path, variables)


def test_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"nothing\.mat"):
        read_system(tmp_path / "nothing.mat")


@pytest.mark.parametrize("suffix", ["mat", "npz"])
@pytest.mark.parametrize("discrete", [False, True])
def test_a_reduced_system_reads_back(suffix, discrete, tmp_path):
    small = random_system(discrete=discrete).reduce(3)
    small.save(tmp_path / f"small.{suffix}")
    again = read_system(tmp_path / f"small.{suffix}")
    assert again.discrete == discrete
    assert all(np.array_equal(getattr(again, name), getattr(small, name)) for name in "ABCD")
