import random
import unicodedata
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose

from qlbig import InputError, gallery
from qlbig.io import load_problem
from qlbig.io.problem import MatrixReader, build, read_document, validate
from qlbig.matrices.operands import to_dense

DATA = Path(__file__).parents[3] / "data"
A = np.array([[4, 1j, 0], [0, 5, 2], [1, 0, 6]])
WIDE = np.array([[1, 2, 3], [4, 5, 200]], np.uint8)
TALL = WIDE.T.astype(float)
V = np.array([[1j], [2], [3]])
BASE = {"A": '"a.mtx"', "C": '{ left = "v.npy" }', "D": '{ left = "tall.npy" }'}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mes données")
    (folder / "sub folder").mkdir()
    for name in ("a.mtx", "sub folder/é.mtx"):
        scipy.io.mmwrite(folder / name, sp.coo_array(A))
    scipy.io.savemat(folder / "model.mat", {"A": sp.csc_array(A), "W": WIDE, "S": sp.csc_array(TALL), "two": np.eye(2)})
    for name, array in {"v": V[:, 0], "tall": TALL, "weights": [2, -3], "nan": [1, np.nan, 2]}.items():
        np.save(folder / f"{name}.npy", array)
    return folder


def text_of(extra="", **entries):
    return "\n".join(["[equation]", *(f"{key} = {value}" for key, value in (BASE | entries).items() if value), extra])


def problem(folder, extra="", **entries):
    (folder / "p.toml").write_text(text_of(extra, **entries), encoding="utf-8")
    return load_problem(folder / "p.toml")


@pytest.mark.parametrize(
    ("key", "entry", "expected"),
    [
        ("B", None, A.conj().T),
        ("B", '{ file = "model.mat", name = "A", transpose = true, scale = -2 }', -2 * A.T),
        ("B", '{ file = "a.mtx", scale = { imag = 1 } }', 1j * A),
        ("B", r"'sub folder\é.mtx'", A),
        ("B", unicodedata.normalize("NFD", '"sub folder/é.mtx"'), A),
        ("C", '"a.mtx"', A),
        ("C", '{ left = "v.npy", scale = -3 }', -3 * V @ V.conj().T),
        ("C", '{ left = "v.npy", right = "v.npy" }', V @ V.T),
        ("C", '{ left = { file = "v.npy", scale = 2 }, right = "v.npy", scale = 5 }', 10 * V @ V.T),
        ("D", '{ left = "tall.npy", core = "weights.npy" }', TALL * [2, -3] @ TALL.T),
        ("D", '{ left = "tall.npy", core = "weights.npy", right = "v.npy" }', TALL @ [[2], [-3]] @ V.T),
        ("D", '{ left = { file = "model.mat", name = "S", columns = [1] } }', TALL[:, 1:] @ TALL[:, 1:].T),
        (
            "D",
            '{ left = { file = "model.mat", name = "W", transpose = true, columns = [1, 0], scale = -2 }, '
            'right = "tall.npy" }',
            -2 * TALL[:, ::-1] @ TALL.T,
        ),
    ],
)
def test_a_matrix_is_what_its_entry_says(folder, key, entry, expected):
    assert_allclose(to_dense(getattr(problem(folder, **{key: entry}).equation, key)), expected)


def test_mass_matrices(folder):
    one = problem(folder, mass='"a.mtx"').equation
    assert_allclose([to_dense(one.E), to_dense(one.F)], [A, A.conj().T])
    two = problem(folder, mass='["a.mtx", { file = "a.mtx", scale = 2 }]').equation
    assert_allclose([to_dense(two.E), to_dense(two.F)], [A, 2 * A])
    assert problem(folder, mass='[false, "a.mtx"]').equation.E is None


def test_several_terms_and_none(folder):
    terms = {"C": '["a.mtx", { left = "v.npy" }]', "f": '["trace(X)", "trace(H @ X)"]'}
    equation = problem(folder, '[equation.names]\nH = { left = "tall.npy", scale = 2 }', **terms).equation
    assert_allclose([f(A) for f, _ in equation.terms], [15, 2 * np.trace(TALL @ TALL.T @ A)])
    assert problem(folder, C=None).equation.terms == ()


def test_solver_options(folder):
    solver = '[solver]\nrtol = 1e-6\npoles = [1, { real = 2, imag = 3 }]\ncheckpoint = "state"\nmax_memory = "2GB"'
    expected = {"rtol": 1e-6, "poles": [1, 2 + 3j], "checkpoint": folder / "state", "max_memory": "2GB"}
    assert problem(folder, solver).options == expected


def test_a_gallery_problem_can_be_varied_and_keeps_its_matrices(folder):
    reader, model = MatrixReader(), gallery.heat(4, 3)
    document = {"equation": {"gallery": {"name": "heat", "points": 4, "dimensions": 3}}}
    first = build(validate(document, "sweep"), reader)
    document["equation"]["C"] = {"scale": -2}
    second = build(validate(document, "sweep"), reader)
    assert second.A is first.A
    assert_allclose([first.C.toarray(), second.C.toarray()], [model.C.toarray(), -2 * model.C.toarray()])


def test_matrices_come_through_the_reader(tmp_path):
    class Doubled(MatrixReader):
        def read(self, file, name):
            return 2 * np.eye(3)

    description = validate({"equation": {"A": "x", "B": "x", "D": {"left": "y"}}}, tmp_path / "p.toml")
    equation = build(description, Doubled())
    assert equation.B is equation.A
    assert_allclose(equation.D.toarray(), 4 * np.eye(3))
    assert description.files == tuple(tmp_path / name for name in ("p.toml", "x", "y"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_windows_text(folder, encoding):
    (folder / "w.toml").write_bytes(text_of(A='"sub folder/é.mtx"').replace("\n", "\r\n\r\n").encode(encoding))
    assert_allclose(to_dense(load_problem(folder / "w.toml").equation.A), A)


@pytest.mark.parametrize(("encoding", "word"), [("cp1252", "é"), ("cp932", "表")])
def test_a_code_page_is_accepted_only_in_comments(folder, encoding, word):
    (folder / "w.toml").write_bytes(text_of(f"# {word}").encode(encoding))
    assert_allclose(to_dense(load_problem(folder / "w.toml").equation.A), A)
    (folder / "w.toml").write_bytes(text_of(A=f'"sub folder/{word}.mtx"').encode(encoding))
    with pytest.raises(InputError, match="line 2 is not valid UTF-8"):
        load_problem(folder / "w.toml")


NO_FILES = {"A": None, "C": None, "D": None}


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"mas": '"a.mtx"'}, "'mas' in equation; did you mean 'mass'"),
        ({"b": '"a.mtx"'}, "did you mean 'B'"),
        ({"rtol": "1e-6"}, r"belongs under \[solver\]"),
        ({"extra": "[solvr]"}, "did you mean 'solver'"),
        ({"extra": "[solver]\nlinear-solver = 'amg'"}, "did you mean 'linear_solver'"),
        ({"extra": "[solver]\nrtol = '1e-6'"}, r"\[solver\]: rtol must be a positive number"),
        ({"extra": "[solver]\nrtol = 0,001"}, "line 6.*decimal point"),
        ({"extra": "[solver]\nmethod = dense"}, "needs quotes"),
        ({"A": r'"new\table.mtx"'}, "equation.A .*single quotes"),
        ({"A": r'"C:\Users\a.mtx"'}, "single quotes"),
        ({"A": "“a.mtx”"}, "typographic"),
        ({"A": "[" * 5000}, "nested too deeply"),
        ({"extra": "#" * 300_000}, "not a problem file"),
        ({"A": None}, "equation.A is missing"),
        ({"A": '"absent.mtx"'}, "equation.A: .*absent.mtx: no such file"),
        ({"A": '"model.mat"'}, "equation.A: .*several variables"),
        ({"A": '"tall.npy"'}, "equation.A must be square"),
        ({"A": '{ file = "a.mtx", transposed = true }'}, "in equation.A; did you mean 'transpose'"),
        ({"A": '{ file = "a.mtx", transpose = "false" }'}, "equation.A.transpose must be true or false"),
        ({"A": '{ file = "a.mtx", scale = nan }'}, "equation.A.scale must be a finite number"),
        ({"A": '{ file = "a.mtx", scale = true }'}, "equation.A.scale must be a finite number"),
        ({"A": '{ file = "a.mtx", scale = 1e308 }'}, "equation.A has infinity"),
        ({"C": '{ left = { file = "v.npy", scale = 2 } }'}, "equation.C.left.scale would be squared"),
        ({"C": '{ left = "tall.npy", columns = [0] }'}, "'columns' in equation.C; .*goes inside"),
        ({"C": '{ left = { file = "tall.npy", columns = [2] } }'}, "equation.C.left: .*column 2.*count from 0"),
        ({"C": '{ left = { file = "tall.npy", columns = [-1] } }'}, "equation.C.left.columns must"),
        ({"C": '{ left = { file = "model.mat", name = "W" } }'}, "equation.C.left is 2 × 3.*transpose = true"),
        ({"C": '{ left = "nan.npy" }'}, r"equation.C.left: .*nan.npy has NaN at position \(1, 0\)"),
        ({"C": '{ left = "v.npy", right = "tall.npy" }'}, "equation.C: .*same number of columns"),
        ({"B": '{ file = "model.mat", name = "two" }'}, "equation.C.left needs a right"),
        ({"C": None, "f": '"trace(X)"'}, "equation.f is given but equation.C is not"),
        ({"mass": '["a.mtx"]'}, "equation.mass must be"),
        ({"gallery": '{ name = "heat", points = 5 }'}, "equation.A cannot stand beside"),
        (NO_FILES | {"gallery": '{ name = "heet" }'}, "did you mean 'heat'"),
        (NO_FILES | {"gallery": '{ name = "heat" }'}, "equation.gallery.points is missing"),
        (NO_FILES | {"gallery": '{ name = "heat", points = 1_000_000_000 }'}, "equation.gallery: points"),
    ],
)
def test_a_mistake_is_named(folder, entries, message):
    with pytest.raises(InputError, match=rf"p\.toml.*{message}"):
        problem(folder, **entries)


ODD_VALUES = [
    *(0, -1, 3, 2**70, 16**5000, 1e308, 5e-324, float("nan"), True, False, "", " ", "\0", "..", "~nobody", "x" * 5000),
    *("c.mtx", "d.npy", "laplacian.mtx", "plate.mat", "heat.toml", "A", "trace(X)", "heat", [], [[]], [0, 0], {}),
    *({"real": 1e308, "imag": 1e308}, {"scale": 0}, {"left": "d.npy"}, ["trace(X)"], [False, False]),
]
ODD_KEYS = "A B C D f mass names gallery left right core file name scale transpose columns points poles bracket X"


def mutate(node, generator):
    key = generator.choice(list(node) if isinstance(node, dict) else range(len(node)))
    if isinstance(node[key], dict | list) and node[key] and generator.random() < 0.7:
        return mutate(node[key], generator)
    value, action = generator.choice([*ODD_VALUES, node[key], [node[key]]]), generator.random()
    if action < 0.15:
        del node[key]
    else:
        key = generator.choice(ODD_KEYS.split()) if action < 0.6 and isinstance(node, dict) else key
        node[key] = value


def fuzz(folder, seed):
    """Damage an example's document or its bytes; returns whether it was still accepted."""
    generator = random.Random(seed)
    path = generator.choice(sorted(DATA.glob("*.toml")))
    content = bytearray(path.read_bytes())
    for _ in range(0 if seed % 3 else generator.randint(1, 3)):
        start = generator.randrange(len(content))
        content[start : start + generator.randrange(3)] = generator.choices(b"\"'[]{}=,.\\\n-e#\xff\0", k=2)
    (folder / "fuzzed.toml").write_bytes(content)
    try:
        document = read_document(folder / "fuzzed.toml")
        if seed % 3:
            mutate(document, generator)
        build(validate(document, path))
    except InputError as error:
        assert ".toml" in str(error)
        return False
    return True


@pytest.mark.filterwarnings("error")
def test_fuzzing_raises_only_input_errors(tmp_path):
    assert 10 < sum(fuzz(tmp_path, seed) for seed in range(400)) < 200
