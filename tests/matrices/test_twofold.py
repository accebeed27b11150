from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from qlbig.matrices.twofold import Sliced
from tests.kronecker import random_array

exact = np.vectorize(Fraction, otypes=[object])


def as_real(matrix):
    return exact(np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_residual_has_twice_the_digits(form, is_complex):
    generator = np.random.default_rng(0)
    A, X = random_array(generator, (5, 70), is_complex), random_array(generator, (70, 2), is_complex)
    A, X = A * np.array([[1e-100], [1], [0], [1e100], [1]]), X * [1e-50, 1e50]
    A[4], X[:, 0] = 1 + 0.1 * A[4], np.abs(X[:, 0])  # terms of one sign fill all the bits of their sum
    factor = 0.3 + 0.7j
    image = factor * (A @ X)
    found = ((Sliced(form(A)) @ X).scaled(factor) - image).rounded
    right = as_real(A) @ as_real(X) @ as_real(factor * np.eye(2)) - as_real(image)
    sizes = np.tile(np.abs(A) @ np.abs(X), (2, 2))
    assert np.all(np.abs((as_real(found) - right).astype(float)) <= 1e-28 * sizes)
