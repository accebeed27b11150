import gzip
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from qlbig import ConvergenceWarning, InputError
from qlbig.control import System, read_system
from tests.control.models import dense, exact_response, random_system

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
        {"eqn": {"A_": MODEL["A"], "E_": MODEL["E"], "haveE": 1} | {name: MODEL[name] for name in "BCD"}},
    ],
    ids=["plain", "lower case", "struct", "SuiteSparse", "transposed", "M-M.E.S.S."],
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
        ({"K": np.eye(2), "N": np.eye(2)}, "no matrix A.*'K', 'N'"),
        ({"K": np.eye(2), "M": np.eye(2), "C": np.eye(2)}, "no damping matrix.*D or E.*rayleigh.*E = M and A = -K"),
        ({"A": np.eye(3), "Bmat": np.ones((3, 1)), "C": np.ones(3)}, r"if 'Bmat' \(3 × 1\) is meant, name it B"),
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


@pytest.mark.parametrize("name", ["mass", "Emat"])
def test_an_unused_square_matrix_is_named(name, tmp_path):
    model = {letter: MODEL[letter] for letter in "ABC"} | {name: MODEL["E"], "times": np.ones(3)}
    with pytest.warns(UserWarning, match=f"{name} is left out.*name it E"):
        from_mat(tmp_path, model)
    for key, matrix in model.items():
        np.save(tmp_path / f"m_{key}.npy", dense(matrix))
    with pytest.warns(UserWarning, match=f"m_{name}.npy is left out"):
        read_system(tmp_path / "m")


def test_what_is_left_out_beside_an_E_is_named_too(tmp_path):
    with pytest.warns(UserWarning, match="D is left out"):
        assert_is_model(from_mat(tmp_path, MODEL | {"D": np.eye(3), "d": MODEL["D"]}))
    with pytest.warns(UserWarning, match="E_ is left out"):
        assert from_mat(tmp_path, {"A_": -np.eye(2), "E_": np.eye(2), "B": [1, 1], "C": [1, 1], "haveE": 0}).E is None


@pytest.mark.parametrize(
    ("times", "dt"),
    [({name: 0.01}, 0.01) for name in ("Ts", "ts", "dt", "tsam")]
    + [({"Ts": -1}, 1), ({"dt": True}, 1), ({"Ts": 0}, None), ({"ts": np.arange(5.0)}, None)],
)
def test_the_sampling_time(times, dt, tmp_path):
    system = from_mat(tmp_path, MODEL | times)
    assert (system.dt, system.discrete) == (dt, dt is not None)
    assert read_system(tmp_path / "model_a.mat", discrete=False).dt is None
    assert read_system(tmp_path / "model_a.mat", discrete=True).dt == (dt or 1)


@pytest.mark.parametrize("suffix", ["mat", "npz"])
def test_a_saved_model_keeps_its_step_and_its_doubt(suffix, tmp_path):
    given = random_system(discrete=True)
    with pytest.warns(ConvergenceWarning):
        small = System(given.A, given.B, given.C, dt=0.01).reduce(1, method="rational", maxiter=1)
    small.save(tmp_path / f"small.{suffix}")
    with pytest.warns(ConvergenceWarning, match="had not converged"):
        assert read_system(tmp_path / f"small.{suffix}").dt == 0.01


def test_a_model_saved_by_an_earlier_release():
    """Of A = diag(0.5, 0.25), with B and C all ones, at full order."""
    system = read_system(Path(__file__).with_name("reduced-version-1.mat"))
    assert system.dt == 1
    assert system.response(0.0).item() == pytest.approx(2 + 4 / 3)


@pytest.mark.parametrize("path", ["t2_a.mtx", "t2_a", "t2_a_B.mtx", ".", "t2_a.tar.gz"])
def test_suitesparse_names_its_main_matrix_after_the_model(path, tmp_path):
    with tarfile.open(tmp_path / "t2_a.tar.gz", "w:gz") as archive:
        for name, matrix in MODEL.items():
            file = tmp_path / f"t2_a_{name}.mtx".replace("_A", "")
            scipy.io.mmwrite(file, sp.coo_array(matrix).astype(float))
            archive.add(file, f"t2_a/{file.name}")
    assert_is_model(read_system(tmp_path / path))


M, K = np.diag([1.0, 2, 3]), np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]])
DAMPING, FORCE, SENSOR = 0.1 * M + 0.02 * K, np.array([[1.0], [0], [2]]), np.array([[0.0, 1, 1]])
MECHANICAL = {"M": M, "K": K, "B": FORCE, "C": SENSOR}


def assert_is_mechanical(system, velocity=0, feedthrough=0):
    exact = (1 + 2j * velocity) * SENSOR @ np.linalg.solve(-4 * M + 2j * DAMPING + K, FORCE) + feedthrough
    assert exact_response(system, np.array([2.0]))[0] == pytest.approx(exact)


def test_second_order_files(tmp_path):
    assert_is_mechanical(from_mat(tmp_path, MECHANICAL | {"D": DAMPING, "E": 2.1e11}))
    assert_is_mechanical(from_mat(tmp_path, MECHANICAL | {"E": DAMPING, "D": 7, "Cv": 3 * SENSOR}), 3, 7)
    assert_is_mechanical(from_mat(tmp_path, MECHANICAL | {"alpha": 0.1, "beta": 0.02}))
    padded = {"B": np.vstack([0 * FORCE, FORCE]), "C": np.hstack([SENSOR, SENSOR])}
    assert_is_mechanical(from_mat(tmp_path, {"eqn": {"M_": M, "E_": DAMPING, "K_": K} | padded}), 1)
    with pytest.warns(UserWarning, match="taken for the stiffness"):
        problem = {"A": K, "aux": {"M": M, "E": DAMPING, "B": FORCE, "C": SENSOR}}
        assert_is_mechanical(from_mat(tmp_path, {"Problem": problem}))


def test_the_files_of_an_abaqus_job(tmp_path):
    for name, matrix in {"STIF2": K, "MASS2": M}.items():
        lines = [f"{i + 5},2, {j + 5},2, {matrix[i, j]: .15e}\n" for i, j in np.argwhere(np.tril(matrix))]
        (tmp_path / f"job_{name}.mtx").write_text("".join(lines))
    np.save(tmp_path / "job_B.npy", FORCE)
    np.save(tmp_path / "job_C.npy", SENSOR)
    with pytest.warns(UserWarning, match="may be a dense"):  # K happens to have five lines
        assert_is_mechanical(read_system(tmp_path / "job_STIF2.mtx", rayleigh=(0.1, 0.02)))


def test_abaqus_lists_only_the_unknowns_that_a_damper_has(tmp_path):
    for name, matrix in {"STIF2": K + 1, "MASS2": M, "DMPV2": np.diag([0, 0.5, 0])}.items():
        entries = np.argwhere(np.ones((3, 3)) if name == "STIF2" else matrix)
        (tmp_path / f"job_{name}.mtx").write_text("".join(f"{i},1, {j},1, {matrix[i, j]:e}\n" for i, j in entries))
    np.save(tmp_path / "job_B.npy", FORCE)
    np.save(tmp_path / "job_C.npy", SENSOR)
    exact = SENSOR @ np.linalg.solve(K + 1 - M + np.diag([0, 0.5j, 0]), FORCE)
    assert exact_response(read_system(tmp_path / "job"), np.ones(1))[0] == pytest.approx(exact)
