"""From a problem file and its [sweep] table to the cases of the grid."""

from __future__ import annotations

import copy
import functools
import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qlbig.errors import InputError
from qlbig.io.problem import Description, validate
from qlbig.io.problem.document import MAX_DEPTH, Table, number, parse_toml, require, suggestion, table
from qlbig.io.problem.schema import EQUATION_KEYS, SOLVER_KEYS

# Each case leaves two files in one folder; a larger grid is far more likely a slip than a plan.
MAX_CASES = 100_000
# These options do not change a result, so they do not make a finished case stale.
PASSIVE_OPTIONS = ("progress", "checkpoint", "checkpoint_every")
# Cases that differ in these options cannot share factorisations.
OPERATOR_OPTIONS = ("method", "linear_solver", "poles", "backend", "max_memory", "descriptor")

Key = tuple[str, ...]
Axes = dict[Key, list[object]]


@dataclass(frozen=True)
class Case:
    """One point of the grid.

    Attributes:
        name: A digest of everything that the result depends on, the matrix files' contents included.
        document: The problem file with this point's values in it.
        settings: Those values, by column of the table.
        complaint: Why the document is not valid, if it is not.
    """

    name: str
    document: Table
    settings: Table
    complaint: str = ""

    @property
    def settings_text(self) -> str:
        return ", ".join(f"{key} = {value}" for key, value in self.settings.items())

    @property
    def group(self) -> str:
        """The same for cases that can share factorisations."""
        equation, options = self.document["equation"], self.document.get("solver", {})
        matrices = [equation.get(name) for name in ("A", "B", "mass", "gallery")]
        return _text([matrices, [options.get(name) for name in OPERATOR_OPTIONS]])

    @property
    def ranges(self) -> str:
        """The same for cases that can share bases too."""
        data = [_without_scales(self.document["equation"].get(name)) for name in ("C", "D")]
        return _text([data, self.document.get("solver", {}).get("maxiter")])


def read_axes(document: Table, arguments: Sequence[str]) -> Axes:
    """The file's [sweep] table, and arguments such as "C.scale=1,2,4", which win."""
    sweep = document.get("sweep", {})
    require(isinstance(sweep, dict), "sweep", "a table of keys and their values", sweep)
    axes = dict(_flattened(sweep, ()))
    for argument in arguments:
        name, equals, text = argument.partition("=")
        require(equals, "--vary", "a key and its values, such as C.scale=1,2,4", argument)
        axes[_resolved(name.strip().split("."))] = _parsed_values(text, name)
    if not axes:
        raise InputError("there is nothing to vary: add a [sweep] table to the file, or --vary KEY=VALUE,VALUE,...")
    for key, values in axes.items():
        require(values, label(key), "a list of at least one value", values)
    if (count := math.prod(map(len, axes.values()))) > MAX_CASES:
        raise InputError(f"the grid has {count:,} cases, more than the limit of {MAX_CASES:,}")
    return axes


def cases_of(document: Table, path: Path, axes: Axes, flags: Table) -> list[Case]:
    """Every combination, the last axis changing fastest. `flags` are solver options that win over the file's."""
    for name in flags:
        if ("solver", name) in axes:
            raise InputError(f"{name} is varied, so it cannot also be fixed by a flag")
    cases = []
    for values in itertools.product(*axes.values()):
        own = copy.deepcopy({name: entry for name, entry in document.items() if name != "sweep"})
        changes: dict[Key, object] = {("solver", name): _as_in_files(value) for name, value in flags.items()}
        changes |= dict(zip(axes, values, strict=True))
        for key in sorted(changes, key=len):  # a whole matrix first, then its scale
            _put(own, key, copy.deepcopy(changes[key]))
        if changes.get(("solver", "method")) in ("extended", "adi", "dense") and ("solver", "poles") not in changes:
            own["solver"].pop("poles", None)  # the file's poles went with the file's method
        settings = dict(zip(map(label, axes), values, strict=True))
        try:
            cases.append(Case(case_name(own, validate(own, path)), own, settings))
        except InputError as error:
            cases.append(Case(_named(own), own, settings, str(error)))
    if all(case.complaint for case in cases):
        raise InputError(cases[0].complaint)
    return cases


def case_name(document: Table, description: Description) -> str:
    options = {name: value for name, value in document.get("solver", {}).items() if name not in PASSIVE_OPTIONS}
    return _named([document["equation"], options, sorted(map(_file_digest, description.files[1:]))])


def label(key: Key) -> str:
    return ".".join(key[1:])


def _flattened(entries: Table, prefix: Key) -> Iterator[tuple[Key, list[object]]]:
    for name, value in entries.items():
        key = (*prefix, *name.split("."))
        if isinstance(value, dict) and value and not value.keys() & {"from", "to", "count"}:
            yield from _flattened(value, key)
        else:
            yield _resolved(key), _values(value, ".".join(("sweep", *key)))


def _resolved(parts: Sequence[str]) -> Key:
    """With its table in front, which the user may leave out."""
    require(len(parts) <= MAX_DEPTH, "a varied key", f"of at most {MAX_DEPTH} parts", ".".join(parts))
    sections = {"equation": EQUATION_KEYS, "solver": [name for name in SOLVER_KEYS if name not in PASSIVE_OPTIONS]}
    if parts[0] in sections and len(parts) > 1:
        sections, parts = {parts[0]: sections[parts[0]]}, parts[1:]
    for section, names in sections.items():
        if parts[0] in names:
            return section, *parts
    known = [*itertools.chain(*sections.values()), "gallery.points"]
    raise InputError(f"cannot vary {'.'.join(parts)!r}; {suggestion(parts[0], known)}")


def _values(value: Any, key: str) -> list[object]:
    require(isinstance(value, list | dict), key, "a list of values, or { from = …, to = …, count = … }", value)
    if isinstance(value, list):
        return value
    table(value, key, ("from", "to", "count", "log"))
    ends = [number(value.get(end), f"{key}.{end}") for end in ("from", "to")]
    count, log = value.get("count"), value.get("log", False)
    require(type(count) is int and 1 <= count <= MAX_CASES, f"{key}.count", f"from 1 to {MAX_CASES}", count)
    require(isinstance(log, bool), f"{key}.log", "true or false", log)
    require(not np.iscomplexobj(ends), key, "a range of real numbers", value)
    require(not log or np.prod(np.sign(ends)) > 0, key, "of one sign, as log is true", value)
    with np.errstate(all="ignore"):
        spaced = (np.geomspace if log else np.linspace)(ends[0], ends[1], count)
    # Rounding keeps 0.3 readable, and the cases' names the same on a machine with another last bit.
    points = [float(f"{point:.12g}") for point in spaced]
    whole = type(value["from"]) is int and type(value["to"]) is int and all(point.is_integer() for point in points)
    return [int(point) if whole else point for point in points]


def _parsed_values(text: str, key: str) -> list[object]:
    """TOML values with commas between them; text needs no quotes."""
    with suppress(ValueError):
        values = parse_toml(f"values = [{text}]")["values"]
        is_range = len(values) == 1 and isinstance(values[0], dict) and values[0].keys() & {"from", "to", "count"}
        if not is_range:
            return list(values)
    if text.strip().startswith("{"):
        try:
            entry = parse_toml(f"values = {text}")["values"]
        except ValueError:
            raise InputError(f"--vary {key}: {text[:80]!r} is not a TOML table") from None
        return _values(entry, key)
    return [_bare(part.strip()) for part in re.split(r",(?![^()]*\))", text)]


def _bare(text: str) -> float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def _put(document: Table, key: Key, value: object) -> None:
    node: Any = document
    for depth, part in enumerate(key):
        place: Any = int(part) if isinstance(node, list) and re.fullmatch("[0-9]{1,9}", part) else part
        if not isinstance(node, dict) and not (isinstance(place, int) and place < len(node)):
            what = f"a list; name one of its entries, 0 to {len(node) - 1}" if isinstance(node, list) else "no table"
            raise InputError(f"cannot vary {label(key)}: {'.'.join(key[:depth])} is {what}")
        if depth == len(key) - 1:
            node[place] = value
            return
        child = node.get(place, {}) if isinstance(node, dict) else node[place]
        node[place] = {"file": child} if isinstance(child, str) and key[0] == "equation" and depth else child
        node = node[place]


def _as_in_files(value: object) -> object:
    if isinstance(value, list | tuple):
        return list(map(_as_in_files, value))
    return {"real": value.real, "imag": value.imag} if isinstance(value, complex) else value


def _without_scales(entry: object) -> object:
    if isinstance(entry, dict):
        return {name: _without_scales(value) for name, value in entry.items() if name not in ("scale", "core")}
    return list(map(_without_scales, entry)) if isinstance(entry, list) else entry


def _text(value: object) -> str:
    return json.dumps(value, sort_keys=True, default=str)


def _named(inputs: object) -> str:
    return "case-" + hashlib.sha256(_text(inputs).encode()).hexdigest()[:16]


def _file_digest(path: Path) -> tuple[str, str]:
    try:
        status = path.stat()
        stamp = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        return path.name, _content_digest(path, stamp) if path.is_file() else ""
    except OSError:  # the reader will say what is wrong with it
        return path.name, ""


@functools.lru_cache(maxsize=1024)
def _content_digest(path: Path, stamp: tuple[int, ...]) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
