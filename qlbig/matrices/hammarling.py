"""A Gramian's factor without the Gramian: Hammarling's method (1982), in blocks as Kressner has it (2008).

A factor that is taken from a formed Gramian has only half the digits.
"""

import numpy as np

from qlbig.matrices.sylvester import solve_triangular_sylvester
from qlbig.runtime.rows import norm

# A row below this has lost digits to underflow, so it cannot be normalised.
UNDERFLOW = 1e-290


def lyapunov_factor(T: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Upper triangular U with T U Uᴴ + U Uᴴ Tᴴ + B Bᴴ = 0, for a stable upper triangular T."""
    return _factor_and_inputs(T, B)[0]


def _factor_and_inputs(T: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """U, and the normalised inputs U⁻¹ B. These give U⁻¹ T U too, so U is never inverted and may be singular."""
    if len(T) == 1:
        size, rate = norm(B), np.sqrt(-2 * T.real)
        return (size / rate, B / size * rate) if size > UNDERFLOW else (0 * rate, 0 * B)
    half = len(T) // 2
    last, inputs = _factor_and_inputs(T[half:, half:], B[half:])
    normalised = np.diag(T.diagonal()[half:]) - np.triu(inputs @ inputs.conj().T, 1)
    source = B[:half] @ inputs.conj().T + T[:half, half:] @ last
    corner = solve_triangular_sylvester(T[:half, :half], normalised.conj(), -source)
    first, earlier = _factor_and_inputs(T[:half, :half], B[:half] - corner @ inputs)
    return np.block([[first, corner], [np.zeros(corner.T.shape), last]]), np.vstack([earlier, inputs])
