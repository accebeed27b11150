"""Text tables that may mean more than one matrix."""

import numpy as np
import pytest
import scipy.sparse as sp

from qlbig.errors import InputError
from qlbig.io.matrices import read_matrix

DIAGONAL = "1 1 2.5\n2 2 3.5\n3 3 4.5\n"
ROWS = [[1.5, 2], [3, 4], [5, 6]]
A = sp.coo_array(np.array([[4, -1, 0, 0], [-2, 5, 0, 1.5], [0, 0, 6, 0], [0, 3, 0, 7]]))


def listed(matrix, base=1, style="%d %d %g"):
    return "".join(
        style % entry + "\n" for entry in zip(matrix.row + base, matrix.col + base, matrix.data, strict=True)
    )


@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize("head", ["", "row col value\n", "4 4 8\n", "4 4\n", "Stiffness matrix\n"])
@pytest.mark.parametrize("style", ["%d %d %g", "%d,%d,%.2f", "%.7e\t%.7e\t%.7e"])
def test_triplets(files, base, head, style):
    files.reads(head.replace(" ", "," if "," in style else " ") + listed(A, base, style), A)


def test_more_ways_to_list_entries(files):
    files.reads(listed(A).replace("\n", " 0\n"), A.astype(complex), doubt="imaginary part")
    files.reads("value,col,row\n0.5,2,1\n", sp.csr_array([[0, 0.5]]))
    files.reads("row,col,value\n1,2,0.5\n", sp.csr_array([[0, 0.5]]))
    files.reads(listed(A) + "5 6 0\n", np.pad(A.toarray(), [(0, 1), (0, 2)]), layout="triplets")  # as for spconvert
    files.reads(listed(A) * 2, 2 * A, layout="triplets")
    files.reads("1 1 2.5\n", [[0, 0], [0, 2.5]], layout="triplets-from-0")


@pytest.mark.parametrize(
    ("text", "layout", "other"),
    [
        (DIAGONAL, "triplets", np.diag([2.5, 3.5, 4.5])),
        (listed(A) * 2, "triplets", 2 * A),
        ("4 1 0.5\n2 2 1.5\n", "triplets", [[0, 0], [0, 1.5], [0, 0], [0.5, 0]]),
        ("3 2\n1.5 2\n3 4\n5 6\n", "size-line", ROWS),
        ("2\n1.5\n2.5\n", "size-line", [[1.5], [2.5]]),
    ],
)
def test_a_table_with_two_meanings_stays_dense_until_the_layout_is_given(files, text, layout, other):
    dense = np.loadtxt(text.splitlines(), ndmin=2)
    files.reads(text, dense, doubt=f'layout="dense" or layout="{layout}"')
    files.reads(text, dense, layout="dense")
    files.reads(text, other, layout=layout)


@pytest.mark.parametrize("text", ["2 1 1\n1 2 1\n1 1 2\n", "1 0 0\n0 1 0\n0 0 1\n0 0 0\n", "0 0 0.5\n0 0 0\n1 0 0\n"])
def test_small_whole_numbers_are_no_triplets(files, text):
    files.reads(text, np.loadtxt(text.splitlines()))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 3\n1.5,3,5\n2,4,6\n", np.transpose(ROWS)),
        ("2 1\n1.5\n2\n", [[1.5], [2]]),
        ("2\n1.5 2\n3 4\n", ROWS[:2]),
    ],
)
def test_a_line_of_sizes_that_can_be_no_row(files, text, expected):
    files.reads(text, expected)


def test_one_triangle_of_triplets(files):
    lower = sp.tril(A)
    files.reads(listed(lower), lower, doubt="one triangle")
    files.reads(listed(lower), lower, symmetry="general")
    files.reads(listed(lower), lower + sp.tril(A, -1).T, symmetry="symmetric")


def test_keys_that_do_not_fit(files):
    files.refuses("3 3\n" + DIAGONAL, "may be a dense matrix under a line of sizes .* or triplets")
    files.refuses("1.5 2 3\n", "two whole numbers", layout="triplets")
    files.refuses("4 2\n1 2\n", "does not count", layout="size-line")
    files.refuses(listed(A), "disagree", symmetry="symmetric")
    files.refuses("i j v\n1e12 1 1\n", "claims a size")
    with pytest.raises(InputError, match="layout must be one of 'dense'"):
        read_matrix(files.path, layout="sparse")


@pytest.mark.parametrize(
    "first", ["******** ********", "****************", "********  2.0000", "********2.000000", "-nan(ind) -nan(ind)"]
)
def test_a_first_row_that_overflowed_is_refused(files, first):
    files.refuses(f"{first}\n  1.5000  2.0000\n  3.0000  4.0000\n", "line 1.*overflowed")


def test_stars_elsewhere(files):
    files.refuses("********\n1.5\n2.5\n", "overflowed")
    files.refuses("******** 1.5\n******** 2.5\n", r"\*\*' is not a number")
    files.reads("left right\n**** *****\n1.5 2\n", ROWS[:1], doubt="line 2.*passed over")
    files.reads(f"{'*' * 40}\n*** Results ***\n{'*' * 40}\n1.5 2\n", ROWS[:1])


@pytest.mark.parametrize("title", ["A note\n", "Note 7\n"])
def test_the_limit_on_titles_is_named(files, title):
    files.reads(title * 100 + "1.5 2 3\n", [[1.5, 2, 3]])
    files.refuses(title * 101 + "1.5 2 3\n", "more than 100 lines of text")


ABAQUS = """\
-1,1, 7,2,  1.000000000000000e+00
7,1, 7,1,  4.000000000000000e+00
7,2, 7,1, -1.500000000000000e+00
7,2, 7,2,  5.000000000000000e+00
12,1, 7,2, -2.000000000000000e+00
12,1, 12,1,  1.000000000000000e+36
"""
ABAQUS_MATRIX = np.array([[0, 0, 1, 0], [0, 4, -1.5, 0], [1, -1.5, 5, -2], [0, 0, -2, 1e36]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", [ABAQUS, ABAQUS.replace(",", " "), "** Assembled\n*MATRIX INPUT, NAME=K\n" + ABAQUS])
def test_abaqus_lists_a_triangle_by_nodes(text, tmp_path):
    (tmp_path / "job_STIF1.mtx").write_text(text)
    assert np.array_equal(read_matrix(tmp_path / "job_STIF1.mtx").toarray(), ABAQUS_MATRIX)
    assert read_matrix(tmp_path / "job_STIF1.mtx", layout="dense").shape == (6, 5)
    assert read_matrix(tmp_path / "job_STIF1.mtx", symmetry="general").nnz == 6


def test_abaqus_lists_an_unsymmetric_matrix_whole(tmp_path):
    (tmp_path / "K.mtx").write_text("1,1, 1,1, 2.5\n1,1, 1,2, 3.5\n1,2, 1,1, 0.5\n")
    assert read_matrix(tmp_path / "K.mtx", layout="abaqus").toarray().tolist() == [[2.5, 3.5], [0.5, 0]]
    with pytest.warns(UserWarning, match='layout="abaqus"'):
        assert read_matrix(tmp_path / "K.mtx").shape == (3, 5)
