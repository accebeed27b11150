import dataclasses
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal, assert_equal

from qlbig import InputError, LowRank, Result, Status, Step
from qlbig.io import exports, load, read_matrix, save

VERSION_1 = Path(__file__).with_name("result-version-1.h5")


def example(kind="real", rows=9):
    generator = np.random.default_rng(0)

    def random(*shape):
        real = np.asfortranarray(generator.standard_normal(shape))
        return real + 1j * generator.standard_normal(shape) if kind == "complex" else real

    V = random(rows, 4)
    W = random(5, 4) if kind == "complex" else V
    X, M, N = LowRank(V[:, :2].copy(), W[:, 1:].copy(), random(2, 3)), *(LowRank(V, W, random(4, 4)) for _ in "MN")
    sigma = random(1).item()
    changes = {
        "terms": {"N": [N * k for k in range(12)], "sigma": random(12)},
        "one term in a list": {"N": [N], "sigma": random(1)},
        "zero": {"X": LowRank(np.zeros((rows, 0))), "N": LowRank(np.zeros((rows, 0))), "history": [], "f": ""},
        "stopped": {"status": Status.DIVERGED, "sigma": np.nan, "sigma_error": np.inf, "message": "σ ≠ 1\n" * 20000},
    }.get(kind, {})
    steps = [
        Step(2, 0.5, changes.get("sigma", sigma) * np.nan, 0.1),
        Step(4, 1e-9, changes.get("sigma", sigma), 0.3, "sigma"),
    ]
    result = Result(
        X=X, M=M, N=N, sigma=sigma, sigma_error=1e-9, residual=2e-9, status=Status.CONVERGED, rate=sigma / 2,
        history=steps, f="trace(X)", method="rational", linear_solver="amg", sigma_method="closed form",
        other_sigmas=(2.0, 1 + 3j), evaluations=7, seconds=0.4, linear_seconds=0.2,
    )  # fmt: skip
    return dataclasses.replace(result, **changes)


def plain(value):
    if isinstance(value, LowRank):
        return {"left": value.left, "core": value.core, "right": value.right}
    if dataclasses.is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    return [plain(item) for item in value] if isinstance(value, list) else value


@pytest.mark.parametrize("kind", ["real", "complex", "terms", "one term in a list", "zero", "stopped"])
def test_every_field_comes_back(tmp_path, kind):
    result = example(kind)
    result.save(tmp_path / "résultat 1.h5")
    loaded = load(tmp_path / "résultat 1.h5")
    assert_equal(plain(loaded), plain(result))
    assert [type(getattr(loaded, name)) for name in vars(result)] == [type(value) for value in vars(result).values()]
    assert repr(loaded) == repr(result)


def test_an_unknown_sigma_among_several_is_a_row_of_nan(tmp_path):
    history = [Step(1, 1.0, np.nan, 0.0), Step(2, 0.1, np.array([1.0, 2.0]), 0.1)]
    save(dataclasses.replace(example(), history=history), tmp_path / "r.h5")
    assert_array_equal([step.sigma for step in load(tmp_path / "r.h5").history], [[np.nan, np.nan], [1, 2]])


def test_shared_bases_are_stored_once_and_never_copied_whole(tmp_path):
    V = np.asfortranarray(np.random.default_rng(0).random((100_000, 10)))
    matrix = LowRank(V)
    result = dataclasses.replace(example(), X=LowRank(V[:], V[:]), M=2 * matrix, N=-matrix)
    tracemalloc.start()
    save(result, tmp_path / "r.h5")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < V.nbytes / 2
    assert (tmp_path / "r.h5").stat().st_size < 1.01 * V.nbytes
    loaded = load(tmp_path / "r.h5")
    assert loaded.X.left is loaded.X.right is loaded.M.left is loaded.N.right
    assert_array_equal(loaded.X.left, V)


def test_version_1_stays_readable():
    result = load(VERSION_1)
    assert_array_equal(result.X.toarray(), [[0.25, 0], [0, 0.5]])
    assert_array_equal((result.M + result.sigma * result.N).toarray(), result.X.toarray())
    assert (result.sigma, result.status, result.f) == (0.75, Status.CONVERGED, "trace(X)")
    assert result.history == [Step(2, 0.0, 0.75, 0.5)]


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("format_version", 4, "format version 4.*upgrade"),
        ("format_version", "one", "format_version"),
        ("format", "something else", "not a qlbig result"),
        ("format", [1, 2], "not a qlbig result"),
        ("status", "fine", "damaged"),
        ("residual", "small", "'residual'"),
        ("other_sigmas", 1.0, "'other_sigmas'"),
    ],
)
def test_a_wrong_attribute_is_refused(tmp_path, name, value, message):
    path = shutil.copy(VERSION_1, tmp_path / "edited.h5")
    with h5py.File(path, "r+") as file:
        file.attrs[name] = value
    with pytest.raises(InputError, match=rf"edited\.h5.*{message}"):
        load(path)


def test_a_link_out_of_the_file_is_not_followed(tmp_path):
    path = shutil.copy(VERSION_1, tmp_path / "linked.h5")
    with h5py.File(path, "r+") as file:
        del file["X"]
        file["X"] = h5py.ExternalLink(str(VERSION_1), "X")
    with pytest.raises(InputError, match="link"):
        load(path)


def test_damage_is_refused_or_harmless(tmp_path):
    path, result, generator, refused = tmp_path / "damaged.h5", example("complex"), np.random.default_rng(1), 0
    save(result, path)
    whole = path.read_bytes()
    for trial in range(150):
        content, position = bytearray(whole), generator.integers(len(whole))
        content[position] ^= 1 << generator.integers(8)
        path.write_bytes(content if trial % 5 else whole[:position])
        try:
            assert_equal(plain(load(path)), plain(result))
        except InputError as error:
            assert "damaged.h5" in str(error)
            refused += 1
    assert refused > 75


@pytest.mark.parametrize("kind", ["real", "complex", "terms", "zero"])
@pytest.mark.parametrize(("name", "reader"), [("x.npz", np.load), ("x.MAT", scipy.io.loadmat)])
def test_exports_rebuild_X(tmp_path, kind, name, reader):
    result, path = example(kind), tmp_path / name
    save(result, path)
    with path.open("rb") as file:
        data = dict(reader(file))
    np.testing.assert_allclose(data["left"] @ data["core"] @ data["right"].T, result.X.toarray(), rtol=1e-13)
    assert_array_equal(data["sigma"].ravel(), np.ravel(result.sigma))
    assert_array_equal(read_matrix(path, "right"), result.X.right)
    with pytest.raises(InputError, match="export lacks"):
        load(path)


def test_a_factor_too_large_for_matlab_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(exports, "MAX_MAT_BYTES", 100)
    with pytest.raises(InputError, match=r"write a \.h5"):
        save(example(), tmp_path / "x.mat")
    assert not list(tmp_path.iterdir())


FILLING_DISK = """
import dataclasses, resource, sys, numpy, qlbig.io, qlbig.io.results, scipy.io
result = dataclasses.replace(qlbig.io.load(sys.argv[1]), X=qlbig.LowRank(numpy.ones((3000, 2))))
for limit in (0, 600, 5000, 30000, 48000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    for path in sys.argv[2:]:
        try:
            result.save(path)
        except qlbig.InputError as error:
            print(error)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file size")
def test_a_full_disk_leaves_the_earlier_file(tmp_path):
    paths = [tmp_path / f"earlier{suffix}" for suffix in (".h5", ".mat", ".npz")]
    for path in paths:
        path.write_text("earlier")
    command = [sys.executable, "-c", FILLING_DISK, VERSION_1, *paths]
    run = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert (run.returncode, run.stderr) == (0, "")
    assert run.stdout.splitlines() == 5 * [f"cannot write {path}: File too large" for path in paths]
    assert {path: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys(paths, "earlier")
