import numpy as np
import pytest

from qlbig.matrices.sketch import Sketch
from qlbig.runtime.rows import Rows
from qlbig.spaces.basis import Basis
from tests.kronecker import random_array


@pytest.mark.parametrize("dtype", [float, complex])
def test_nearly_dependent_blocks_stay_orthonormal(dtype):
    generator, basis = np.random.default_rng(0), Basis(Rows(300), np.dtype(dtype))
    first = random_array(generator, (300, 3), dtype is complex)
    assert basis.extend([np.hstack([first, 1e-200 * first[:, :1], 0 * first[:, :1]])]) == 3
    assert basis.extend([first @ np.ones((3, 2))]) == 0
    assert basis.extend([first + 1e-10 * random_array(generator, (300, 3))]) == 3
    V = basis.vectors
    assert np.abs(V.conj().T @ V - np.eye(6)).max() < 2e-14
    assert np.allclose(V @ (V.conj().T @ first), first, rtol=0, atol=1e-13)


def test_lent_columns_survive_a_rotation():
    basis = Basis(Rows(5), np.dtype(float))
    basis.append(np.eye(5, 3))
    lent = basis.lend()
    basis.rotate(np.eye(3)[:, [2, 0]])
    assert np.array_equal(lent, np.eye(5, 3))
    assert np.array_equal(basis.vectors, np.eye(5)[:, [2, 0]])


def test_sketch_keeps_norms_however_the_rows_are_split():
    block = np.column_stack([np.ones(9000), np.arange(9000) == 17, np.sin(np.arange(9000))])
    whole = Sketch(Rows(9000))(block)
    assert np.linalg.norm(whole, axis=0) == pytest.approx(np.linalg.norm(block, axis=0), rel=0.2)
    assert np.allclose(Sketch(Rows(9000, 0, 100))(block[:100]) + Sketch(Rows(9000, 100))(block[100:]), whole)
