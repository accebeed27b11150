"""`qlbig info`."""

from __future__ import annotations

import dataclasses
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import scipy.sparse as sp
import typer

from qlbig.cli import report
from qlbig.cli.flags import AsJson
from qlbig.equation import Equation
from qlbig.errors import InputError
from qlbig.io import load, load_problem
from qlbig.io.checkpoints.records import is_checkpoint
from qlbig.io.matrices import Variable, describe
from qlbig.io.problem import read_document
from qlbig.lowrank import LowRank
from qlbig.runtime.arrays import shape_text
from qlbig.runtime.types import Matrix

Account = tuple[dict[str, str], dict[str, object]]
"""A file's description as lines, and as a JSON record."""


def info(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The file to describe.", readable=False)],
    as_json: AsJson = False,
) -> int:
    """Describe a matrix, problem, result or checkpoint file."""
    from qlbig.io.results import is_result  # h5py is slow to import

    tests = {"checkpoint": is_checkpoint, "result": is_result, "problem": _is_problem}
    kind = next((kind for kind, test in tests.items() if test(file)), "matrix")
    lines, record = {"problem": _problem, "matrix": _matrix}.get(kind, _result)(file)
    if as_json:
        report.show_json({"kind": kind} | record)
    else:
        report.show({"file": f"{file}, a {kind} file"} | lines)
    return report.SOLVED


def equation_lines(equation: Equation) -> dict[str, str]:
    """The equation and its matrices, by label."""
    E, F = ("" if equation.E is None else "E "), ("" if equation.F is None else " F")
    marks = [str(index) if equation.several_terms else "" for index in range(len(equation.terms))]
    lines = {
        "equation": " + ".join([f"A X{F}", f"{E}X B", *(f"f{mark}(X) C{mark}" for mark in marks)]) + " = D",
        "X": shape_text(equation.shape),
    }
    for name in ("A", "B", "E", "F", "D"):
        if getattr(equation, name) is not None:
            lines[name] = _matrix_text(getattr(equation, name))
    for mark, (f, C) in zip(marks, equation.terms, strict=True):
        lines |= {f"C{mark}": _matrix_text(C), f"f{mark}": str(f)}
    return lines


def _matrix_text(matrix: Matrix) -> str:
    if isinstance(matrix, LowRank):
        storage = f"factors of rank {matrix.rank}"
    else:
        storage = f"sparse, {matrix.nnz:,} entries" if isinstance(matrix, sp.sparray) else "dense"
    return f"{shape_text(matrix.shape)}, {matrix.dtype}, {storage}"


def _is_problem(file: Path) -> bool:
    with suppress(InputError):
        return file.suffix.lower() == ".toml" or "equation" in read_document(file)
    return False


def _result(file: Path) -> Account:
    result = load(file)
    return result.summary(), report.record(result)


def _problem(file: Path) -> Account:
    equation, options = load_problem(file)
    options = {name: str(value) if isinstance(value, Path) else value for name, value in options.items()}
    lines = equation_lines(equation)
    settings = ", ".join(f"{name} = {value}" for name, value in options.items())
    record = {"shape": equation.shape, "equation": lines["equation"], "f": [str(f) for f, _ in equation.terms]}
    return lines | {"solver": settings or "defaults"}, record | {"options": options}


def _matrix(file: Path) -> Account:
    contents = describe(file)
    # The quotes keep a variable named format apart from the line of that name.
    variables = {repr(each.name) if each.name else "matrix": _variable_text(each) for each in contents.variables}
    return {"format": contents.format} | variables, dataclasses.asdict(contents)


def _variable_text(variable: Variable) -> str:
    parts = [shape_text(variable.shape) if variable.shape else "", variable.dtype, variable.kind]
    return ", ".join(filter(None, parts)) + (f", {variable.entries:,} entries" if variable.kind == "sparse" else "")
