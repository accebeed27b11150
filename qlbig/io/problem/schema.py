"""What a problem file may say, checked without reading any matrix."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qlbig.errors import InputError
from qlbig.gallery.problems import PROBLEMS
from qlbig.io.atomic import FilePath
from qlbig.io.limits import naming
from qlbig.io.matrices import Reading
from qlbig.io.problem.document import file_path, number, require, suggestion, table
from qlbig.options import Options

EQUATION_KEYS = ("A", "B", "C", "D", "f", "mass", "names", "gallery")
SOURCE_KEYS = ("file", "name", "scale", "transpose", "columns", "layout", "symmetry")
FACTOR_KEYS = ("left", "right", "core")
SOLVER_KEYS = tuple(option.name for option in dataclasses.fields(Options) if option.name != "callback")

_IN_EQUATION = dict.fromkeys(EQUATION_KEYS, "it belongs under [equation]")
_IN_SOLVER = dict.fromkeys(SOLVER_KEYS, "it belongs under [solver]")
_MASS = dict.fromkeys(("E", "F", "M"), "the function is 'f', and mass matrices are given as mass = E or mass = [E, F]")
_SWEEP = {"sweep": "a file with a [sweep] table is run by 'qlbig sweep'"}
_NAMED = dict.fromkeys(("H", "u", "v"), "a matrix that f mentions belongs under [equation.names]")


@dataclass(frozen=True)
class Source:
    """A matrix in a file. It is transposed first; then its columns are picked and scaled."""

    key: str = field(compare=False)
    file: Path
    name: str | None = None
    transpose: bool = False
    columns: tuple[int, ...] | None = None
    scale: complex = 1.0
    reading: Reading = field(default_factory=Reading)


@dataclass(frozen=True)
class Factors:
    """scale · left core rightᵀ."""

    left: Source
    right: Source | None
    core: Source | None
    scale: complex


@dataclass(frozen=True)
class Scaled:
    """A multiple of the gallery problem's own C or D."""

    scale: complex


@dataclass(frozen=True)
class Identity:
    """A multiple of I, as C or D."""

    key: str
    scale: complex


@dataclass(frozen=True)
class Description:
    """A valid problem file.

    Attributes:
        equation: `Equation`'s arguments as far as they are given, with one of the classes above for a matrix.
        gallery: The name of a gallery problem and its parameters, if one is named.
        options: The solver's keywords.
        files: Every file that is read, the problem file first.
    """

    path: Path
    equation: dict[str, Any]
    gallery: tuple[str, dict[str, float]] | None
    options: dict[str, Any]
    files: tuple[Path, ...]


def validate(document: dict[str, Any], path: FilePath) -> Description:
    """Check a document's keys and values. `path` names it in errors, and its folder is where relative paths start."""
    folder = Path(path).parent
    with naming(path):
        table(document, "the file", ("equation", "solver"), _IN_EQUATION | _IN_SOLVER | _SWEEP)
        if "equation" not in document:
            raise InputError("there is no [equation] table")
        given = table(document["equation"], "equation", EQUATION_KEYS, _IN_SOLVER | _MASS | _NAMED)
        gallery = _gallery(given["gallery"]) if "gallery" in given else None
        _require_complete(given)
        matrices = _Matrices(folder, has_gallery=gallery is not None)
        equation = {name: matrices.argument(name, value) for name, value in given.items() if name != "gallery"}
        options = _options(document.get("solver", {}), folder)
    return Description(Path(path), equation, gallery, options, tuple(dict.fromkeys([Path(path), *matrices.files])))


def _require_complete(given: Collection[str]) -> None:
    if "gallery" in given:
        for name in ("A", "B", "mass"):
            if name in given:
                raise InputError(f"equation.{name} cannot stand beside equation.gallery, which supplies it")
        return
    for name in ("A", "D"):
        if name not in given:
            raise InputError(f"equation.{name} is missing; give A and D, or name a gallery problem")
    if "f" in given and "C" not in given:
        raise InputError("equation.f is given but equation.C is not; add C, or leave out both for a Sylvester equation")


def _gallery(value: Any) -> tuple[str, dict[str, float]]:
    key = "equation.gallery"
    example = 'a table such as { name = "heat", points = 100 }'
    require(isinstance(value, dict) and isinstance(value.get("name"), str), key, example, value)
    name = value["name"]
    if name not in PROBLEMS:
        raise InputError(f"{key}.name: the gallery has no problem {name!r}; {suggestion(name, PROBLEMS)}")
    _, *parameters = inspect.signature(PROBLEMS[name]).parameters.values()
    table(value, key, ["name", *(parameter.name for parameter in parameters)])
    for parameter in parameters:
        if parameter.name in value:
            number(value[parameter.name], f"{key}.{parameter.name}")
        elif parameter.default is parameter.empty:
            raise InputError(f"{key}.{parameter.name} is missing")
    return name, {parameter: setting for parameter, setting in value.items() if parameter != "name"}


def _options(value: object, folder: Path) -> dict[str, Any]:
    options = dict(table(value, "solver", SOLVER_KEYS, _IN_EQUATION))
    if "checkpoint" in options:
        options["checkpoint"] = file_path(options["checkpoint"], "solver.checkpoint", folder)
    if isinstance(starts := options.get("sigma0"), list):
        options["sigma0"] = [number(start, f"solver.sigma0[{index}]") for index, start in enumerate(starts)]
    elif "sigma0" in options:
        options["sigma0"] = number(options["sigma0"], "solver.sigma0")
    if "poles" in options:
        poles = options["poles"] if isinstance(options["poles"], list) else [options["poles"]]
        options["poles"] = [number(pole, f"solver.poles[{index}]") for index, pole in enumerate(poles)]
    for name, setting in options.items():
        if isinstance(setting, int) and not isinstance(setting, bool):
            require(abs(setting) < 2**63, f"solver.{name}", "within the 64 bits of a TOML integer", setting)
    with naming("[solver]"):
        Options.from_keywords(options)
    return options


class _Matrices:
    """Checks the entries of [equation], and notes the files that they name."""

    def __init__(self, folder: Path, has_gallery: bool) -> None:
        self.folder, self.has_gallery = folder, has_gallery
        self.files: list[Path] = []

    def argument(self, name: str, value: Any) -> object:
        key = f"equation.{name}"
        several = isinstance(value, list)
        if name == "f":
            texts = value if several else [value]
            require(all(isinstance(text, str) for text in texts), key, 'text such as "trace(X)"', value)
            return value
        if name == "names":
            require(isinstance(value, dict), key, "a table of matrices and numbers", value)
            return {label: self._named(entry, f"{key}.{label}") for label, entry in value.items()}
        if name == "mass" and several:
            require(len(value) == 2, key, "one matrix E or a list of two, [E, F]", value)
            return [
                None if side is False else self._source(side, f"{key}[{index}]") for index, side in enumerate(value)
            ]
        if name == "C" and several:
            require(value, key, "a matrix or a list of at least one", value)
            return [self._data(term, f"{key}[{index}]") for index, term in enumerate(value)]
        return self._data(value, key) if name in ("C", "D") else self._source(value, key)

    def _named(self, value: object, key: str) -> Source | Factors | complex:
        is_matrix = isinstance(value, str | list) or (isinstance(value, dict) and not value.keys() & {"real", "imag"})
        return self._matrix(value, key) if is_matrix else number(value, key)

    def _data(self, value: object, key: str) -> Source | Factors | Scaled | Identity:
        entries = value if isinstance(value, dict) else {"file": value}
        if entries.get("file") == "I" and not (self.folder / "I").is_file():
            return Identity(key, number(table(entries, key, ("file", "scale")).get("scale", 1), f"{key}.scale"))
        if self.has_gallery and isinstance(value, dict) and value.keys() == {"scale"}:
            return Scaled(number(value["scale"], f"{key}.scale"))
        return self._matrix(value, key)

    def _matrix(self, value: object, key: str) -> Source | Factors:
        if not isinstance(value, dict) or not table(value, key, SOURCE_KEYS + FACTOR_KEYS).keys() & FACTOR_KEYS:
            return self._source(value, key)
        inside = dict.fromkeys(SOURCE_KEYS, "it describes one file, so it goes inside: left = { file = …, … }")
        table(value, key, (*FACTOR_KEYS, "scale"), inside)
        if "left" not in value:
            raise InputError(f"{key}.left is missing")
        left = self._source(value["left"], f"{key}.left")
        if "right" not in value and isinstance(value["left"], dict) and "scale" in value["left"]:
            raise InputError(
                f"{key}.left.scale would be squared, because right is left's conjugate; "
                "put scale beside left, where it multiplies the product"
            )
        right, core = (
            self._source(value[part], f"{key}.{part}") if part in value else None for part in FACTOR_KEYS[1:]
        )
        return Factors(left, right, core, number(value.get("scale", 1), f"{key}.scale"))

    def _source(self, value: Any, key: str) -> Source:
        require(isinstance(value, str | dict), key, 'a path or a table such as { file = "a.mat", name = "A" }', value)
        no_factors = dict.fromkeys(FACTOR_KEYS, "only C, D and the matrices in f can be given by factors")
        entries = table(value, key, SOURCE_KEYS, no_factors) if isinstance(value, dict) else {"file": value}
        if "file" not in entries:
            raise InputError(f"{key}.file is missing")
        file = file_path(entries["file"], f"{key}.file" if entries is value else key, self.folder)
        name, transpose = entries.get("name"), entries.get("transpose", False)
        require(name is None or isinstance(name, str), f"{key}.name", "a variable's name in quotes", name)
        require(isinstance(transpose, bool), f"{key}.transpose", "true or false", transpose)
        columns = _columns(entries["columns"], f"{key}.columns") if "columns" in entries else None
        self.files.append(file)
        with naming(key):
            reading = Reading(entries.get("layout"), entries.get("symmetry"))
        return Source(key, file, name, transpose, columns, number(entries.get("scale", 1), f"{key}.scale"), reading)


def _columns(value: Any, key: str) -> tuple[int, ...]:
    columns = value if isinstance(value, list) else [value]
    valid = all(type(column) is int and 0 <= column < 2**63 for column in columns)
    require(columns and valid, key, "a list of column numbers that count from 0, such as [0, 1, 2]", value)
    return tuple(columns)
