import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import qlbig
from qlbig.io.matrices import AmbiguousFileWarning

DIAGONAL = "1 1 2.5\n2 2 3.5\n3 3 4.5\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Loads a problem of that order, in which `entry` replaces A or D or adds a key, and names the file t."""
    monkeypatch.chdir(tmp_path)

    def load(order, entry, text):
        np.save("A.npy", np.eye(order))
        np.save("d.npy", np.ones(order))
        Path("t").write_text(text)
        entries = [each for each in ("A = 'A.npy'", "D.left = 'd.npy'") if each[0] != entry[0]]
        Path("p.toml").write_text("\n".join(["[equation]", *entries, entry]))
        return qlbig.load_problem("p.toml").equation

    with warnings.catch_warnings(action="error"):
        yield load


@pytest.mark.parametrize(
    ("order", "entry", "text", "expected"),
    [
        (3, "D.left = 't'", "3 2\n1 2\n3 4\n5 6\n", [[1, 2], [3, 4], [5, 6]]),
        (4, "D.left = 't'", "3 2\n1 2\n3 4\n5 6\n", [[3, 2], [1, 2], [3, 4], [5, 6]]),
        (4, "D.left = 't'", "3 1 1\n1 2 5\n", [[0, 5], [0, 0], [1, 0], [0, 0]]),
        (4, "D.left = { file = 't', transpose = true }", "1 2 0.5\n1 3 2\n", [[0], [0.5], [2], [0]]),
        (2, "D.left = 't'", "3 1 0.5\n1 2 5\n", [[3, 1, 0.5], [1, 2, 5]]),
        (4, "D = 't'", DIAGONAL, np.diag([2.5, 3.5, 4.5, 0])),
        (2, "A = 't'", "1 1 2.5\n2 2 3.5\n1 2 1\n2 1 2\n", [[2.5, 1], [2, 3.5]]),
        (2, "A = { file = 't', symmetry = 'symmetric' }", "1 1 2.5\n2 2 3.5\n1 2 1\n", [[2.5, 1], [1, 3.5]]),
        (3, "A = 't'", "1 1 2.5\n2 2 3.5\n1 2 1\n", [[1, 1, 2.5], [2, 2, 3.5], [1, 2, 1]]),
        (2, "A = 't'", "2 2\n1 2\n3 4\n", [[1, 2], [3, 4]]),
        (3, "A = { file = 't', layout = 'triplets' }", DIAGONAL, np.diag([2.5, 3.5, 4.5])),
    ],
)
def test_the_other_matrices_settle_a_table(load, order, entry, text, expected):
    equation = load(order, entry, text)
    found = equation.D.left if entry.startswith("D.left") else getattr(equation, entry[0])
    np.testing.assert_array_equal(found.toarray() if sp.issparse(found) else found, expected)


def test_what_the_sizes_leave_open_is_said(load):
    with pytest.warns(AmbiguousFileWarning, match="t: is read as a dense matrix"):
        assert load(3, "A = 't'", DIAGONAL).A[0, 1] == 1
    with pytest.warns(AmbiguousFileWarning, match="end at row 3, and the rest of 5"):
        load(5, "mass = 't'", DIAGONAL)


def test_a_dense_table_of_the_wrong_size_stays_an_error(load):
    with pytest.raises(qlbig.InputError, match="must have 9 rows"):
        load(9, "D.left = 't'", "1 2 3\n4 5 6\n")
    with pytest.raises(qlbig.InputError, match="overflowed"):
        load(2, "D.left = 't'", "left right\n**** ****\n1.5 2\n")
    with pytest.raises(qlbig.InputError, match=r"equation\.A: layout must be one of"):
        load(2, "A = { file = 't', layout = [] }", "")
