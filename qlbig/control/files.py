"""A system from the files in which models are published."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable

import numpy as np

from qlbig.control.dynamics import Entries
from qlbig.control.parts import Parts, parts_of
from qlbig.control.system import System
from qlbig.errors import ConvergenceWarning, InputError
from qlbig.lowrank import LowRank
from qlbig.matrices.operands import to_dense
from qlbig.runtime.arrays import shape_text

# The names of the sampling time in MATLAB, Octave and python-control.
SAMPLING_TIMES = ("TS", "TSAM", "DT")

Warn = Callable[[str], None]


def read_system(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    discrete: bool | None = None,
    rayleigh: tuple[float, float] | None = None,
) -> System:
    """Read A, B, C and perhaps D and E; or M, K, a damping matrix D or E, B and C. Names may be in either case.

    Without C, the outputs are Bᴴ x, as is usual for circuits. That, and any n × n matrix that is left out, gets a
    warning.

    Args:
        path: A MATLAB, `.npz` or HDF5 file; or, for a model with a file for each matrix (`name.A`, `name_A.mtx.gz`,
            …), their common name, one of them, or their folder.
        name: The struct or the common name, where there are several models.
        discrete: By default, whether the model has a sampling time `Ts`, `tsam` or `dt` other than 0.
        rayleigh: For a model with M and K, (alpha, beta) for the damping alpha M + beta K.
    """
    parts, doubts = parts_of(path, name), list[str]()
    try:
        if _is_second_order(parts, rayleigh):
            if discrete:
                raise InputError("a model with M and K is in continuous time, and cannot be discrete")
            system = _second_order(parts, rayleigh, doubts.append)
            size = system.order // 2
        else:
            system = _first_order(parts, discrete, doubts.append)
            size = system.order
        if parts.number("CONVERGED") == 0:
            message = f"{path} was reduced from Gramians that had not converged, so its error bound is in doubt"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        doubts += _left_out(parts, size, system)
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from None
    finally:
        for doubt in doubts:
            warnings.warn(f"{path} {doubt}", stacklevel=2)
    return system


def _is_second_order(parts: Parts, rayleigh: object) -> bool:
    """SuiteSparse's main matrix is K where M and a damping go with it."""
    named = parts.named.keys()
    if rayleigh is not None:
        if "M" not in named or not named & {"K", "MAIN"}:
            raise InputError("Rayleigh's damping is for a model with M and K, but they are not both there")
        return True
    if "MAIN" in named:
        return "M" in named and "K" not in named and bool(named & {"E", "D", "ALPHA", "BETA"})
    return "A" not in named


def _first_order(parts: Parts, discrete: bool | None, warn: Warn) -> System:
    A = _required(parts, "MAIN" if "MAIN" in parts.named else "A")
    size = A.shape[0]
    B = _upright(_required(parts, "B", size), size)
    C = parts.matrix("C")
    C = _collocated(parts, B, warn) if C is None else _upright(C.T, size).T
    ports, misfits = (C.shape[0], B.shape[1]), []

    def is_feedthrough(shape: tuple[int, ...]) -> bool:
        """In a mechanical model, a large square D is the damping. Any other misfit is an error of System's."""
        if len(shape) == 2 and shape != ports and shape[0] == shape[1] > max(ports):
            misfits.append(shape)
            return False
        return True

    D = parts.matrix("D", is_feedthrough)
    if D is None and misfits and misfits[0] != A.shape:
        warn(f"has a D of {shape_text(misfits[0])}, which is no feedthrough, so D is left out")
    if parts.number("HAVEUV"):
        A = LowRank(_required(parts, "U", size), _required(parts, "V", size)) + A
    E = None if parts.number("HAVEE") == 0 else parts.matrix("E")
    dt = _sampling_time(parts, warn)
    if discrete is not None and not discrete:
        dt = None
    return System(A, B, C, D, E, False if discrete is None else discrete, dt)


def _second_order(parts: Parts, rayleigh: tuple[float, float] | None, warn: Warn) -> System:
    for part in "MD":
        parts.spread_like("K", part)
    M, K = _required(parts, "M"), _required(parts, "K" if "K" in parts.named else "MAIN")
    if "K" not in parts.named:
        warn("has M beside its main matrix, which is therefore taken for the stiffness K")
    size = K.shape[0]
    damping = _damping(parts, K.shape) if rayleigh is None else rayleigh
    B = _upright(_required(parts, "B", size), size)
    # M-M.E.S.S. keeps the B and the C of a first-order form.
    if B.shape[0] == 2 * size:
        halves = [half for half in np.split(to_dense(B), 2) if half.any()]
        B = halves[0] if len(halves) == 1 else B
    C, velocity = parts.matrix("CP" if "CP" in parts.named else "C"), parts.matrix("CV")
    if C is None and velocity is None:
        C = _collocated(parts, B, warn)
    C, velocity = (None if each is None else _upright(each.T, size).T for each in (C, velocity))
    if velocity is None and C is not None and C.shape[1] == 2 * size:
        C, velocity = np.hsplit(to_dense(C), 2)
    outputs = (velocity if C is None else C).shape[0]  # type: ignore[union-attr]
    feedthrough = parts.matrix("D", lambda shape: shape != K.shape or shape == (outputs, B.shape[1]))
    return System.second_order(M, damping, K, B, C, velocity, feedthrough=feedthrough)


def _damping(parts: Parts, shape: tuple[int, ...]) -> Entries | tuple[float, float]:
    """E comes before D, which may then be the feedthrough."""
    matrix = parts.matrix("E", lambda found: found == shape or math.prod(found) > 1)  # and not Young's modulus
    if matrix is None:
        matrix = parts.matrix("D", lambda found: found == shape)
    if matrix is not None:
        return matrix
    alpha, beta = parts.number("ALPHA"), parts.number("BETA")
    if alpha is None and beta is None:
        raise InputError(
            f"there are M and K but no damping matrix of {shape_text(shape)}: name it D or E, as C is for the outputs, "
            "or give Rayleigh's coefficients, as variables alpha and beta, as rayleigh=(alpha, beta) or as --rayleigh. "
            "If the model is of first order, as for heat, save it with E = M and A = -K in their place"
        )
    return alpha or 0.0, beta or 0.0


def _required(parts: Parts, part: str, size: int | None = None) -> Entries:
    matrix = parts.matrix(part)
    if matrix is None:
        part = "A" if part == "MAIN" else part
        raise InputError(f"{part} is missing or empty{_misspelt(parts, part, size) or f'; save it as {part}'}")
    return matrix


def _collocated(parts: Parts, B: Entries, warn: Warn) -> Entries:
    warn(f"has no C, so the outputs are taken to be Bᴴ x{_misspelt(parts, 'C', B.shape[0])}")
    return B.conj().T


def _misspelt(parts: Parts, part: str, size: int | None) -> str:
    """A hint at the matrices of other names that have the size of inputs or outputs, the likeliest first."""
    known = {source.name for named in "ABCDEKM" for source in parts.named.get(named, [])}
    fitting = [(name, shape) for name, shape in parts.unused() if name not in known and shape.count(size or -1) == 1]
    fitting.sort(key=lambda each: part not in each[0].upper())
    names = " or ".join(f"{name!r} ({shape_text(shape)})" for name, shape in fitting[:3])
    return f"; if {names} is meant, name it {part}" if names else ""


def _sampling_time(parts: Parts, warn: Warn) -> float | None:
    """MATLAB writes −1 for a step of unknown length."""
    given = {name: time for name in SAMPLING_TIMES if (time := parts.number(name)) is not None}
    if not given:
        return None
    first, time = next(iter(given.items()))
    if not math.isfinite(time):
        raise InputError(f"the sampling time {parts.named[first][0].name!r} is {time}; write 0 for continuous time")
    if len(set(given.values())) > 1:
        warn(f"has sampling times that differ, of which {parts.named[first][0].name!r} = {time:g} is taken")
    return 1.0 if time < 0 else time or None


def _left_out(parts: Parts, size: int, system: System) -> list[str]:
    """Every n × n matrix that is not in the model, any other M, and whatever M-M.E.S.S. marks as a model's by _."""
    masses = {source.name for source in parts.named.get("M", [])} if system.E is None else set()
    unused = dict(parts.unused())
    doubts = ["has an M but no E; if that is the mass matrix, name it E"] if masses & unused.keys() else []
    names = [
        name
        for name, shape in unused.items()
        if name not in {*masses, "error_bound"} and (shape == (size, size) or (name.endswith("_") and all(shape)))
    ]
    if names:
        cure = "; if one is the mass matrix, name it E" if system.E is None else ""
        verb = "are" if len(names) > 1 else "is"
        doubts.append(f"has matrices that the model does not use: {', '.join(names)} {verb} left out{cure}")
    return doubts


def _upright(matrix: Entries, size: int) -> Entries:
    """With one row for each state, if either way round has that."""
    matrix = np.reshape(matrix, (-1, 1)) if matrix.ndim == 1 else matrix
    return matrix.T if matrix.shape[0] != size == matrix.shape[1] else matrix
