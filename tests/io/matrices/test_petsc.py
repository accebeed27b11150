import numpy as np
import pytest
import scipy.sparse as sp

from qlbig.errors import InputError
from qlbig.io.matrices.petsc import has_whole_rows, read_header, read_rows
from qlbig.io.matrices.reading import Reading

M = np.array([[1.0, 0, 2], [0, 0, 0], [0, 3, 4], [5, 0, 0]])


def petsc(matrix, index=">i4"):
    if sp.issparse(matrix):
        integers, values = [1211216, *matrix.shape, matrix.nnz, *np.diff(matrix.indptr), *matrix.indices], matrix.data
    else:
        integers, values = [1211216, *matrix.shape, -1] if matrix.ndim == 2 else [1211214, len(matrix)], matrix
    return np.array(integers, index).tobytes() + values.astype(values.dtype.newbyteorder(">")).tobytes()


@pytest.mark.parametrize("index", [">i4", ">i8"])
@pytest.mark.parametrize("factor", [1, 1 + 2j])
@pytest.mark.parametrize("matrix", [sp.csr_array(M), M, M[:, 0]])
def test_whole_and_by_rows(files, index, factor, matrix):
    matrix = matrix * factor
    files.reads(petsc(matrix, index), matrix)
    header = read_header(files.path)
    assert (header.shape, header.dtype, header.entries) == (matrix.shape, matrix.dtype, matrix.size)
    for start, stop in [(0, 1), (1, 2), (1, 4), (2, 2), (4, 4)]:
        part = read_rows(files.path, start, stop)
        assert part.shape == matrix[start:stop].shape
        assert (part != matrix[start:stop]).sum() == 0
    with pytest.raises(InputError, match="4 rows"):
        read_rows(files.path, 2, 5)


@pytest.mark.parametrize("factor", [1, 1j])
def test_several_objects(files, factor):
    content = petsc(sp.csr_array(M * factor)) + petsc(M[:, 2] * factor)
    files.refuses(content, "mat1.*vec1")
    files.reads(content, M * factor, "mat1")
    files.reads(content, M[:, 2] * factor, "vec1")


def test_refusals(files):
    content = petsc(sp.csr_array(M))
    files.refuses_every_cut(content)
    files.refuses(content[:19] + b"\3" + content[20:], "row lengths")
    files.refuses(content[:35] + b"\3" + content[36:], "column index 3")
    files.refuses(np.array([1211216, 10**6, 10**6, 10**12], ">i8").tobytes(), "truncated")
    files.refuses(petsc(M.astype("f4")), "double precision")


def test_a_real_vector_in_a_complex_file(files):
    content = petsc(M * 1j) + petsc(M[:, 0]) + petsc(M[:, 2] * 1j)
    files.reads(content, M[:, 0], "vec1")
    files.reads(content, M[:, 2] * 1j, "vec2")


def test_other_precisions_of_the_same_length(files):
    values = np.random.default_rng(0).normal(size=40)
    files.reads(petsc(values), values)
    files.reads(petsc(values.astype("f4").astype("f8")), values.astype("f4"))
    files.refuses(petsc(values.view(complex).astype("c8")), "single or quadruple")
    quadruples = b"".join(((0x3FFF << 112) + (1 << 112) // k).to_bytes(16, "big") for k in range(3, 43))
    files.refuses(petsc(values)[:8] + quadruples, "single or quadruple")


def test_doubles_that_resemble_other_precisions_are_read(files):
    generator = np.random.default_rng(0)
    for size in range(10, 60):
        noise, coefficient = generator.normal(size=size), generator.uniform(1, 9)
        stencil = generator.choice([-1, 2], size) * coefficient * (1 + 1e-14 * noise)
        for values in (stencil, coefficient + 1e-9 * noise, 1 + 1j * np.exp(-(np.linspace(0, 26, size) ** 2))):
            files.reads(petsc(values), values)


@pytest.mark.parametrize("block", [1, 3])
@pytest.mark.parametrize(("factor", "symmetry"), [(1, "symmetric"), (1 + 2j, "symmetric"), (1 + 2j, "hermitian")])
def test_the_stored_triangle_of_a_symmetric_matrix(files, block, factor, symmetry):
    half = np.random.default_rng(0).normal(size=(6, 6)) * factor
    whole = half + (half.T.conj() if symmetry == "hermitian" else half.T)
    blocks = np.arange(6) // block
    stored = sp.csr_array(whole * (blocks[:, None] <= blocks))
    files.reads(petsc(stored), stored, doubt='symmetry="symmetric"')
    assert not has_whole_rows(files.path, None, Reading()) and has_whole_rows(
        files.path, None, Reading(None, "general")
    )
    files.reads(petsc(stored), stored, symmetry="general")
    files.reads(petsc(stored), sp.csr_array(whole), symmetry=symmetry)
    files.reads(petsc(sp.csr_array(whole)), whole)


def test_a_band_matrix_is_read_by_rows(files):
    band = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(200, 200), format="csr")
    files.reads(petsc(band), band)
    assert has_whole_rows(files.path, None, Reading())
