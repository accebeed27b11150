"""Which variables of a file, or which files of a folder, are the matrices of one model."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import scipy.sparse as sp

from qlbig.control.dynamics import Entries
from qlbig.errors import InputError
from qlbig.io.matrices import Variable, describe, read_matrix
from qlbig.io.matrices.nodes import places_in
from qlbig.runtime.arrays import is_sparse

PACKED = r"(?:\.(?:gz|bz2|xz))?"
ENDING = r"(?:\.(?:mtx|mm|mat|npy|npz|txt|csv|dat|rb|rua|rsa|h5))"
# "iss.A", "sys.a", "eqn.A_", "Problem.aux.E", "rail_B.mtx.gz", "job_STIF2.mtx": the model's name, the part, endings.
# SuiteSparse keeps all but its main matrix under "aux".
PART = re.compile(
    r"(?:(?P<model>.*?)(?:\.aux)?[./_-])?"
    r"(?P<part>[ABCDEKM]_?|C[pv]|[UV]|Ts|tsam|dt|alpha|beta|have(?:E|UV)|converged|(?:STIF|MASS|DMPV)\d+)"
    rf"{ENDING}?{PACKED}",
    re.IGNORECASE,
)
# SuiteSparse's main matrix has the model's name alone. A member of an archive has lost its ending.
MAIN = re.compile(rf"(?P<model>.+?)(?:\.(?:mtx|rb){PACKED})?", re.IGNORECASE)
ABAQUS = {"STIF": "K", "MASS": "M", "DMPV": "D"}
ABAQUS_FILE = re.compile(r"(?:STIF|MASS|DMPV)\d+")


@dataclass(frozen=True)
class Source:
    """A variable or a file. Only its header is read until `read` is called."""

    name: str
    read: Callable[..., Entries]
    describe: Callable[[], Variable | None]


@dataclass
class Parts:
    """The sources of one model.

    Attributes:
        named: By the part's name in upper case; "MAIN" for SuiteSparse's main matrix.
        nearby: Every source that belongs to no other model.
        used: The names of those that went into the model.
    """

    named: dict[str, list[Source]]
    nearby: list[Source]
    used: set[str] = field(default_factory=set)

    def matrix(self, part: str, fits: Callable[[tuple[int, ...]], bool] = lambda shape: True) -> Entries | None:
        """The first that fits, in upper case before lower. MATLAB writes [] for a matrix that is absent."""
        for source in self.named.get(part, []):
            matrix = None if source.name in self.used else source.read()
            if matrix is not None and all(matrix.shape) and fits(matrix.shape):
                self.used.add(source.name)
                return matrix
        return None

    def spread_like(self, whole: str, part: str) -> None:
        """Abaqus lists only the unknowns that have entries, so a part gets empty rows for the others of the whole."""
        sources = [self.named[name][0] for name in (whole, part) if name in self.named]
        if len(sources) < 2 or not all(ABAQUS_FILE.search(source.name) for source in sources):
            return
        tables = [source.read(layout="dense") for source in sources]
        places = None if any(map(is_sparse, tables)) else places_in(*tables)
        if places is not None:
            spread = sp.eye_array(sources[0].read(layout="abaqus").shape[0], format="csc")[:, places]
            self.named[part] = [replace(sources[1], read=lambda: spread @ sources[1].read(layout="abaqus") @ spread.T)]

    def number(self, part: str) -> float | None:
        """One real number. Anything else of that name, such as a vector of times, is something else."""
        for source in self.named.get(part, []):
            variable = source.describe()
            if variable and set(variable.shape) <= {1} and "complex" not in variable.dtype:
                self.used.add(source.name)
                return float(source.read().sum())
        return None

    def unused(self) -> Iterator[tuple[str, tuple[int, ...]]]:
        """The names and shapes of the other matrices."""
        for source in self.nearby:
            if source.name not in self.used and (variable := source.describe()):
                yield source.name, variable.shape


def parts_of(path: str | os.PathLike[str], name: str | None) -> Parts:
    """Those of the model at this path, with this name if there are several."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the path of a file, not {type(path).__name__}")
    files, common = _siblings(Path(path))
    has_parts = any(PART.fullmatch(file.name) for file in files)
    variables = describe(path).variables if os.path.isfile(path) or not (files or os.path.isdir(path)) else ()
    if len(variables) > 1 or (variables and not has_parts):
        sources = [
            Source(each.name, partial(read_matrix, path, each.name), partial(_numeric, each)) for each in variables
        ]
    else:
        sources = [Source(file.name, partial(read_matrix, file), partial(_described, file)) for file in files]
        name = name or common
    models = _models(sources, path)
    if not models:
        held = ", ".join(repr(source.name) for source in sources[:20] if source.name) or "no named matrix"
        raise InputError(
            f"{path} has no matrix A of a model E x' = A x + B u, y = C x + D u, "
            f"and no M and K of a model M q'' + D q' + K q = B u; found {held}"
        )
    name = next(iter(models)) if name is None and len(models) == 1 else name or ""
    if name not in models:
        raise InputError(f"{path}: choose the model by its name, one of {', '.join(map(repr, models))}")
    return Parts(models[name], [source for source in sources if _owner(source.name, list(models)) in (name, None)])


def model_files(path: str | os.PathLike[str]) -> list[Path]:
    """The path, and the files that it may stand for."""
    files, common = _siblings(Path(path))
    models = {part["model"] or "" for file in files if (part := PART.fullmatch(file.name))}
    models &= models if common is None else {common}
    return [Path(path), *(file for file in files if models & _claims(file.name))]


def _models(sources: list[Source], path: object) -> dict[str, dict[str, list[Source]]]:
    spelt: dict[str, dict[str, Source]] = {}
    with_inputs = _with_inputs(source.name for source in sources)
    mains = [source for source in sources if _main_of(source.name) in with_inputs]
    for source in sources:
        if source not in mains and (match := PART.fullmatch(source.name)):
            part = ABAQUS.get(match["part"][:4].upper(), match["part"])
            if spelt.setdefault(match["model"] or "", {}).setdefault(part, source) is not source:
                raise InputError(f"{path}: {source.name!r} is one of two files for {part}; move the other away")
    models: dict[str, dict[str, list[Source]]] = {}
    for model, by_spelling in spelt.items():
        named: dict[str, list[Source]] = {}
        for spelling in sorted(by_spelling):
            named.setdefault(spelling.upper().removesuffix("_"), []).append(by_spelling[spelling])
        if any(source.name.startswith(f"{model}.aux.") for source in by_spelling.values()) and "A" in named:
            named["MAIN"] = named.pop("A")
        elif "A" not in named and (own := [each for each in mains if _main_of(each.name) == model]):
            named["MAIN"] = own
        if named.keys() & {"A", "MAIN"} or named.keys() >= {"M", "K"}:
            models[model] = named
    return models


def _main_of(name: str) -> str | None:
    match = MAIN.fullmatch(name)
    return match and match["model"]


def _with_inputs(names: Iterable[str]) -> set[str]:
    """The models that have a B. Only these can have a main matrix, or A_d would make a model of A."""
    return {part["model"] for name in names if (part := PART.fullmatch(name)) and part["part"] == "B" and part["model"]}


def _claims(name: str) -> set[str | None]:
    """The models of which this may be a part."""
    part = PART.fullmatch(name)
    return {_main_of(name), part and (part["model"] or "")}


def _owner(name: str, models: list[str]) -> str | None:
    """The model with the longest name that this one begins with."""
    return max((model for model in models if _begins_with(name, model)), key=len, default=None)


def _begins_with(name: str, model: str) -> bool:
    return not model or bool(re.match(rf"{re.escape(model)}(?:[./_-]|$)", name))


def _siblings(path: Path) -> tuple[list[Path], str | None]:
    """The files that may belong to the model that the path stands for, and their common name unless it is a folder."""
    folder = path if os.path.isdir(path) else path.parent
    try:
        files = sorted(folder.iterdir())
    except (OSError, ValueError):
        return [], None
    if os.path.isdir(path):
        common = None
    elif not os.path.isfile(path):
        common = path.name
    elif (own := PART.fullmatch(path.name)) and _main_of(path.name) not in _with_inputs(file.name for file in files):
        common = own["model"] or ""
    else:
        common = _main_of(path.name)
    if common:
        return [file for file in files if _begins_with(file.name, common)], common
    # Without a name in common, only its ending says that a file may be a matrix.
    matrix_file = re.compile(rf".*{ENDING}{PACKED}", re.IGNORECASE)
    return [file for file in files if PART.fullmatch(file.name) or matrix_file.fullmatch(file.name)], common


def _numeric(variable: Variable) -> Variable | None:
    return variable if variable.kind in ("sparse", "dense") else None


def _described(file: Path) -> Variable | None:
    """Its one matrix, if it has that. A file that is no part of the model is not complained about."""
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        variables = describe(file).variables if file.is_file() else ()
        if len(variables) == 1:
            return _numeric(variables[0])
    return None
