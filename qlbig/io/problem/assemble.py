"""From a valid problem file to its `Equation`."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp

from qlbig.equation import Equation
from qlbig.errors import InputError
from qlbig.gallery.grid import Assembly
from qlbig.gallery.problems import PROBLEMS
from qlbig.io.limits import naming
from qlbig.io.matrices import Reading, read_as
from qlbig.io.problem.schema import Description, Factors, Identity, Scaled, Source
from qlbig.io.problem.sizes import expecting, order_for
from qlbig.lowrank import LowRank, conjugate
from qlbig.matrices.operands import adjoint, as_matrix
from qlbig.runtime.arrays import as_columns, as_sparse, require_finite, shape_text
from qlbig.runtime.rows import Rows
from qlbig.runtime.types import Matrix

Stored: TypeAlias = np.ndarray | sp.csr_array | sp.csc_array
Scalable = TypeVar("Scalable", Stored, LowRank)


class MatrixReader:
    """Fetches a problem's matrices for a serial run; a distributed run overrides it.

    Equal requests get the same object, so a reader that serves several problems lets them share A and B.
    """

    def __init__(self, assembly: Assembly | None = None) -> None:
        self.assembly = assembly or Assembly()
        self.reading = Reading()
        self._matrices: dict[Source, Matrix] = {}
        self._galleries: dict[str, Equation] = {}

    def gallery(self, name: str, parameters: dict[str, float]) -> Equation:
        request = repr((name, parameters))
        if request not in self._galleries:
            self._galleries = {request: PROBLEMS[name](self.assembly, **parameters)}
        return self._galleries[request]

    def matrix(self, source: Source) -> Matrix:
        """A, B, a mass matrix, or a C, D or named matrix that is given in full."""
        if source not in self._matrices:
            self._matrices[source] = as_matrix(self.whole(source), source.key)
        return self._matrices[source]

    def factor(self, source: Source) -> tuple[np.ndarray, Rows]:
        """This process's rows of a tall factor, and which rows they are."""
        block = as_columns(self.whole(source), source.key)
        rows = self.assembly.rows(len(block))
        return block[rows.start : rows.stop], rows

    def whole(self, source: Source) -> Stored:
        """All of a matrix, as the source describes it; a core is always read so."""
        with naming(source.key):
            return adjusted(self.stored(source), source)

    def stored(self, source: Source) -> Stored:
        """What the source's file holds. `read` is for overriding, and finds what else is known in `reading`."""
        self.reading = source.reading
        return self.read(source.file, source.name)

    def read(self, file: Path, name: str | None) -> Stored:
        return read_as(file, name, self.reading)


def adjusted(stored: Stored, source: Source) -> Any:
    """The stored matrix in doubles, with the source's transpose, columns and scale."""
    label = str(source.file)
    matrix = as_sparse(stored, label) if sp.issparse(stored) and stored.ndim == 2 else as_columns(stored, label)
    require_finite(matrix, label)
    matrix = matrix.T if source.transpose else matrix
    return selected(matrix, source, matrix.shape[0])


def selected(matrix: Stored, source: Source, height: int) -> Stored:
    """The source's columns and scale, applied to some or all of a matrix's `height` rows."""
    if source.columns is not None:
        if max(source.columns) >= matrix.shape[1]:
            raise InputError(
                f"columns asks for column {max(source.columns)}, but the matrix in {source.file} is "
                f"{shape_text((height, matrix.shape[1]))}{' once transposed' * source.transpose}, "
                "and columns count from 0"
            )
        matrix = matrix[:, list(source.columns)]
    return _times(matrix, source.scale)


def build(description: Description, reader: MatrixReader | None = None) -> Equation:
    """Read the matrices and make the equation."""
    reader = reader or MatrixReader()
    with naming(description.path):
        if description.gallery is None:
            return _from_files(description.equation, reader)
        with naming("equation.gallery"):
            model = reader.gallery(*description.gallery)
        changes = _data(description.equation, reader, model.shape, model)
        return dataclasses.replace(model, **changes) if changes else model


def _from_files(given: dict[str, Any], reader: MatrixReader) -> Equation:
    def square_matrix(name: str, axis: int) -> Matrix:
        order = None if isinstance(given["D"], Identity) else order_for(given[name], given["D"], axis)
        return _square(given[name], reader, order)

    A = square_matrix("A", 0)
    B = square_matrix("B", 1) if "B" in given else adjoint(A)
    mass = given.get("mass")
    if isinstance(mass, list):
        mass = [side and _square(side, reader, like.shape[0]) for side, like in zip(mass, (A, B), strict=True)]
    elif mass is not None:
        mass = _square(mass, reader, A.shape[0])
    return Equation(A, B, mass=mass, **{"C": None} | _data(given, reader, (A.shape[0], B.shape[0]), None))


def _square(source: Source, reader: MatrixReader, order: int | None) -> Matrix:
    matrix = reader.matrix(expecting(source, order, order, square=True))
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{source.key} must be square, but {source.file} gives {shape_text(matrix.shape)}")
    return matrix


def _data(given: dict[str, Any], reader: MatrixReader, shape: tuple[int, int], model: object) -> dict[str, Any]:
    """C, D, f and names, as far as they are given. `model` is the gallery problem, if there is one."""

    def matrix(entry: object, name: str) -> object:
        if isinstance(entry, list):
            return [matrix(term, name) for term in entry]
        if isinstance(entry, Scaled):
            return _times(getattr(model, name), entry.scale)
        if isinstance(entry, Identity):
            if shape[0] != shape[1]:
                raise InputError(f'{entry.key} = "I" needs a square X, but A and B make it {shape_text(shape)}')
            return entry.scale * sp.eye_array(shape[0], format="csr")
        if isinstance(entry, Factors):
            return _product(entry, reader, shape if name in ("C", "D") else None)
        if isinstance(entry, Source):
            return reader.matrix(expecting(entry, *shape) if name in ("C", "D") else entry)
        return entry

    arguments: dict[str, object] = {name: matrix(given[name], name) for name in ("C", "D") if name in given}
    if "names" in given:
        names = {name: matrix(entry, "names") for name, entry in given["names"].items()}
        arguments["names"] = (getattr(model, "names", None) or {}) | names
    return arguments | ({"f": given["f"]} if "f" in given else {})


def _product(factors: Factors, reader: MatrixReader, shape: tuple[int, int] | None) -> LowRank:
    rows, columns = shape or (None, None)
    left, left_rows = reader.factor(expecting(factors.left, rows))
    if factors.right is None:
        right, right_rows = conjugate(left), left_rows
    elif factors.right == factors.left:
        right, right_rows = left, left_rows
    else:
        right, right_rows = reader.factor(expecting(factors.right, columns))
    widths = (left.shape[1], right.shape[1])
    if shape:
        _require_height(factors.left, (left_rows.total, widths[0]), shape[0], "A")
        if factors.right:
            _require_height(factors.right, (right_rows.total, widths[1]), shape[1], "B")
        elif shape[0] != shape[1]:
            raise InputError(f"{factors.left.key} needs a right beside it, because X is {shape_text(shape)}")
    core = None if factors.core is None else as_columns(reader.whole(factors.core), factors.core.key)
    if core is not None and core.shape != widths and 1 in core.shape and widths == (core.size, core.size):
        core = core.ravel()  # files hold a diagonal as a row or a column
    with naming(factors.left.key.removesuffix(".left")):
        return _times(LowRank(left, right, core, layout=(left_rows, right_rows)), factors.scale)


def _require_height(source: Source, shape: tuple[int, int], height: int, like: str) -> None:
    if shape[0] != height:
        hint = f"; set transpose = {str(not source.transpose).lower()}" if shape[1] == height else ""
        raise InputError(f"{source.key} is {shape_text(shape)}, but must have {height} rows like {like}{hint}")


def _times(matrix: Scalable, scale: complex) -> Scalable:
    with np.errstate(over="ignore", invalid="ignore"):  # the equation refuses what is not finite
        return matrix if scale == 1 else matrix * scale
