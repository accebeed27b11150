import copy

import numpy as np
import pytest
import scipy.sparse as sp

from qlbig.kernels import blocks, sparse
from qlbig.kernels.kernel import Kernel, can_compile
from qlbig.kernels.lanes import lane_count
from qlbig.kernels.sparse import Diagonal, Entries
from tests.kronecker import random_array

pytestmark = pytest.mark.skipif(not can_compile(), reason="needs Numba")

SIZE, FIRST, LAST, GHOSTS = 400, 30, 350, 9
KERNELS = {name: each for module in (blocks, sparse) for name, each in vars(module).items() if isinstance(each, Kernel)}


def arguments_for(name, generator, kind):
    """As the solvers give them. Real pencils with a mass, and with complex shifts, are tested in whole solves."""
    is_complex = kind == "complex"
    double = np.dtype(complex if is_complex else float)
    single, width = np.dtype(np.complex64 if is_complex else np.float32), lane_count(double)

    def values(count, dtype):
        return random_array(generator, (count,), is_complex).astype(dtype)

    def lanes(dtype, rows=SIZE + GHOSTS):
        return random_array(generator, (rows, width), is_complex).astype(dtype)

    def entries(allowed, dtype, with_mass=is_complex):
        rows, columns = np.indices((SIZE, SIZE + GHOSTS))
        matrix = sp.csr_array((generator.random(rows.shape) < 0.02) & allowed(rows, columns), dtype=float)
        matrix.data = values(matrix.nnz, dtype)
        return Entries.of(matrix, values(matrix.nnz, dtype) / 10 if with_mass else None, scattered=is_complex)

    lower = entries(lambda rows, columns: (columns >= FIRST) & (columns < rows), single)
    upper = entries(lambda rows, columns: (columns > rows) & ((columns < LAST) | (columns >= SIZE)), single)
    diagonal = Diagonal(values(SIZE, single) + 20, values(SIZE, single))
    shifts, dots = lanes(single, 1), 0 * lanes(double, 2)
    block = np.asfortranarray(random_array(generator, (SIZE, 5), is_complex))
    order = generator.permutation(SIZE).astype(np.uint32) if is_complex else None
    whole, plain = entries(lambda *_: True, double), entries(lambda *_: True, single, with_mass=False)
    return {
        "multiply": (plain, lanes(single), lanes(single)),
        "multiply_columns": (
            entries(lambda rows, columns: columns < SIZE, double, False),
            block,
            block[::-1].copy("F"),
        ),
        "add_product": (plain, lanes(single), lanes(single)),
        "shifted_product": (
            whole,
            values(SIZE, double),
            lanes(double, 1),
            lanes(single),
            lanes(double),
            lanes(single),
            dots,
        ),
        "divide": (diagonal, shifts, lanes(single), lanes(single), dots),
        "sweep_down": (lower, diagonal, shifts, lanes(single), lanes(single)),
        "leftover": (upper, shifts, lanes(single), lanes(single)),
        "sweep_up": (lower, upper, diagonal, shifts, lanes(single), lanes(single), dots),
        "pack": (block, order, generator.integers(5, size=width), generator.random(width), lanes(double)),
        "unpack": (lanes(double), order, np.array([3, 0, 2]), generator.random(3), block),
        "blend": (lanes(single, 2), lanes(single), lanes(single)),
        "inner": (lanes(single), lanes(single), dots),
        "advance": (lanes(double, 1), lanes(single), lanes(double), lanes(double), lanes(double), lanes(single), dots),
    }[name]


@pytest.mark.parametrize("kind", ["real", "complex"])
@pytest.mark.parametrize("name", KERNELS)
def test_a_loop_equals_its_formula(name, kind):
    given = arguments_for(name, np.random.default_rng(0), kind)
    by_loop, by_formula = copy.deepcopy(given), copy.deepcopy(given)
    assert KERNELS[name].code_for((FIRST, LAST, *by_loop), [])
    KERNELS[name](FIRST, LAST, *by_loop, compiled=True)
    KERNELS[name](FIRST, LAST, *by_formula, compiled=False)
    arrays = [each for each in zip(given, by_loop, by_formula, strict=True) if isinstance(each[0], np.ndarray)]
    assert any(not np.array_equal(before, after) for before, after, _ in arrays)
    in_double = name in ("shifted_product", "multiply_columns", "pack", "unpack", "inner", "advance")
    for _, found, expected in arrays:
        tolerance = 1e-13 if in_double and np.result_type(found, float) == found.dtype else 1e-5
        assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()
