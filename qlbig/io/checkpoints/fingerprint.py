"""What tells one equation from another in a checkpoint.

A hash of the entries would not do: operators have none, and assembly on another number of ranks, or on another
machine, changes the last bits. So each matrix M is known by a few numbers uᵀ M v, which are compared to a tolerance.
A Python function inside f is known by its name alone. The bases do not depend on f, so the answer is right anyway.
"""

import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlbig.equation import Equation
from qlbig.lowrank import LowRank
from qlbig.matrices.operands import is_complex, layout_of
from qlbig.matrices.pencil import multiply
from qlbig.runtime.rows import Rows
from qlbig.runtime.types import Matrix

# One pair of probes may by chance be nearly blind to a change of low rank; all of them will not be.
PROBES = 3
# Relative to ‖M v‖: far above the rounding of a sum over 10⁹ rows, and far below any change that moves σ.
TOLERANCE = 1e-11


def fingerprint(equation: Equation) -> dict[str, Any]:
    """Collective. Part of the checkpoint format, so the probes and the names stay as they are."""
    matrices = {"A": equation.A, "B": equation.B, "E": equation.E, "F": equation.F, "D": equation.D}
    matrices |= equation.others
    for index, (f, C) in enumerate(equation.terms):
        mark = f"[{index}]" if equation.several_terms else ""
        matrices[f"C{mark}"] = C
        matrices |= {f"f{mark}.{part}": getattr(f, part, None) for part in ("H", "offset", "weight")}
    texts = [str(f) for f, _ in equation.terms]
    mentioned = set(re.findall(r"\w+", " ".join(texts)))
    numbers = {name: value for name, value in (equation.names or {}).items() if name in mentioned and not value.shape}
    return {
        "shape": list(map(int, equation.shape)),
        "f": texts,
        "several_terms": equation.several_terms,
        "numbers": {name: pairs(value) for name, value in numbers.items()},
        "matrices": {name: _sample(matrix) for name, matrix in matrices.items() if matrix is not None},
    }


def differences(stored: dict[str, Any], present: dict[str, Any]) -> list[str]:
    """The names of what is not the same."""
    if stored["shape"] != present["shape"]:
        return ["the size of X"]
    names = dict.fromkeys([*stored["matrices"], *present["matrices"]])
    changed = [name for name in names if not _agree(stored["matrices"].get(name), present["matrices"].get(name))]
    texts = [["".join(text.split()) for text in side["f"]] for side in (stored, present)]
    return changed + ["f"] * (texts[0] != texts[1] or stored["numbers"] != present["numbers"])


def pairs(values: ArrayLike) -> list[list[float]]:
    """Numbers as JSON can hold them: the real and the imaginary part of each."""
    return [[value.real, value.imag] for value in np.ravel(values).astype(complex).tolist()]


def from_pairs(values: list[list[float]]) -> np.ndarray:
    numbers = np.array([complex(*parts) for parts in values], complex)
    return numbers if numbers.imag.any() else numbers.real


def _sample(matrix: Matrix) -> dict[str, object]:
    left, right = layout_of(matrix)
    probes = _probes(right, PROBES)
    with np.errstate(all="ignore"):
        product = matrix @ probes if isinstance(matrix, LowRank) else multiply(matrix, probes)
        values = left.dot(_probes(left, 0), product).diagonal()
        return {"complex": is_complex(matrix), "values": pairs(values), "size": float(left.norms(product).max())}


def _probes(rows: Rows, first: int) -> np.ndarray:
    return np.array([rows.random_bits(first + stream) / 2.0**63 - 1 for stream in range(PROBES)]).T


def _agree(first: dict[str, Any] | None, second: dict[str, Any] | None) -> bool:
    if first is None or second is None or first["complex"] != second["complex"]:
        return False
    gap = np.abs(from_pairs(first["values"]) - from_pairs(second["values"])).max()
    return bool(gap <= TOLERANCE * max(first["size"], second["size"]))
