"""Banded matrices with random entries, no two of which commute."""

import numpy as np
import scipy.sparse as sp

SIZE = 120


def tridiagonal(size, below, diagonal, above):
    return sp.diags_array([below, diagonal, above], offsets=[-1, 0, 1], shape=(size, size), format="csr", dtype=float)


def banded(seed, diagonal, beside, kind="symmetric", size=SIZE):
    generator = np.random.default_rng(seed)
    below, above = beside * generator.uniform(0.5, 1, (2, size - 1))
    below = below * np.exp(1j * above) if kind == "hermitian" else below
    bands = [below, diagonal * generator.uniform(0.9, 1.3, size), -above / 2 if kind == "skew" else below.conj()]
    return sp.diags_array(bands, offsets=[-1, 0, 1], format="csr")


A, C, D, H = banded(0, 4, -1), banded(1, 1, 0.3) / SIZE, banded(2, 3, 1), banded(3, 1, 0.4)
SKEW, OTHER, MASS = banded(4, 4, -1, "skew"), banded(5, 4, -1, "skew"), banded(6, 1, 0.2)
IDENTITY = sp.eye_array(SIZE, format="csr")
