"""What every format's reader takes and gives, and the choice of one variable by name."""

from __future__ import annotations

import difflib
import math
import os
import re
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from io import BufferedIOBase
from typing import BinaryIO, TypeAlias, cast

import numpy as np
import scipy.sparse as sp

from qlbig.errors import InputError
from qlbig.io.limits import naming
from qlbig.runtime.arrays import shape_text

# More than any workspace has; it bounds the time spent on a file of nothing but headers.
MAX_VARIABLES = 10_000
# Structs and groups deeper than this are not searched.
MAX_NESTING = 8
# A message lists this many names.
LISTED_NAMES = 40

Stored: TypeAlias = np.ndarray | sp.csr_array


@dataclass(frozen=True)
class Source:
    """A seekable stream of `size` bytes that came from a file of `stored_size` bytes, by which limits are set."""

    stream: BinaryIO
    size: int
    stored_size: int

    @classmethod
    def of(cls, stream: BinaryIO) -> Source:
        size = stream.seek(0, os.SEEK_END)
        return cls(stream, size, size)

    def peek(self, offset: int, count: int) -> bytes:
        self.stream.seek(offset)
        return self.stream.read(count)

    def read(self, offset: int, count: int) -> bytes:
        self._require(offset, count)
        return self.peek(offset, count)

    def array(self, offset: int, count: int, dtype: np.dtype) -> np.ndarray:
        self._require(offset, count * dtype.itemsize)
        values = np.empty(count, dtype)
        self.stream.seek(offset)
        if cast(BufferedIOBase, self.stream).readinto(values.view(np.uint8).data) != values.nbytes:
            raise InputError("has shrunk while it was read; wait until it is written")
        return values

    def _require(self, offset: int, count: int) -> None:
        if count < 0 or offset + count > self.size:
            raise InputError(
                f"is truncated or damaged: it has {self.size:,} bytes, but its header calls for "
                f"{offset + count:,}; copy or save it again"
            )


@dataclass(frozen=True)
class Variable:
    """One variable of a file.

    `kind` is "sparse" or "dense" for numbers, and otherwise says what the variable is, such as "text" or "cell array".
    `dtype` is its type in the file, and `entries` the number of its stored entries.
    """

    name: str
    shape: tuple[int, ...]
    kind: str
    dtype: str = ""
    entries: int = 0


@dataclass
class Contents:
    """The variables of an open file, each matrix with the function that reads it."""

    format: str
    variables: list[Variable] = field(default_factory=list)
    loaders: dict[str, Callable[[], Stored]] = field(default_factory=dict)

    @classmethod
    def single(cls, format: str, matrix: Stored) -> Contents:
        """A file that is one matrix without a name."""
        contents = cls(format)
        kind = "sparse" if sp.issparse(matrix) else "dense"
        contents.add(Variable("", matrix.shape, kind, matrix.dtype.name, matrix.size), lambda: matrix)
        return contents

    def add(self, variable: Variable, load: Callable[[], Stored] | None = None) -> None:
        if len(self.variables) == MAX_VARIABLES:
            raise InputError(f"has more than {MAX_VARIABLES:,} variables; save the matrix in a file of its own")
        if variable.name in self.loaders:
            raise InputError(f"has two variables named {variable.name!r}; save the one that you mean on its own")
        self.variables.append(variable)
        if load is not None:
            self.loaders[variable.name] = load

    def add_dense(self, name: str, shape: tuple[int, ...], dtype: str, load: Callable[[], Stored]) -> None:
        self.add(Variable(name, shape, "dense", dtype, math.prod(shape)), load)

    def choose(self, name: str | None) -> Variable:
        return self._default() if name is None else self._named(name)

    def read(self, name: str | None) -> Stored:
        variable = self.choose(name)
        subject = f"variable {variable.name!r}" if variable.name else "the array"
        if variable.name not in self.loaders:
            raise InputError(f"{subject} is not a matrix of numbers ({variable.kind}); {self._listing()}")
        if len(variable.shape) > 2:
            raise InputError(f"{subject} is {shape_text(variable.shape)}, not a matrix; save one slice of it")
        with naming(subject) if variable.name else nullcontext():
            matrix = self.loaders[variable.name]()
            return matrix if sp.issparse(matrix) else _as_doubles(matrix)

    def _default(self) -> Variable:
        # The other fields of a SuiteSparse problem are notes on A.
        if "Problem.A" in self.loaders and all(name.startswith("Problem.") for name in self.loaders):
            return self._named("Problem.A")
        if len(self.loaders) == 1:
            return self._named(next(iter(self.loaders)))
        if self.loaders:
            raise InputError(f"has several variables, so choose one with `name`; {self._listing()}")
        raise InputError(f"has no matrix of numbers; {self._listing()}")

    def _named(self, name: str) -> Variable:
        if not isinstance(name, str):
            raise InputError(f"`name` must be text, not {type(name).__name__}; {self._listing()}")
        wanted = "Problem.A" if name == "Problem" and "Problem.A" in self.loaders else name.lstrip("/")
        found = [variable for variable in self.variables if variable.name == wanted]
        found = found or [variable for variable in self.variables if re.split("[./]", variable.name)[-1] == wanted]
        if len(found) == 1:
            return found[0]
        if [variable.name for variable in self.variables] == [""]:
            raise InputError(f"is one matrix without a name ({self.format}); leave out name={name!r}")
        names = {variable.name.lower(): variable.name for variable in self.variables}
        nearest = difflib.get_close_matches(wanted.lower(), names, n=1)
        hint = f" (did you mean {names[nearest[0]]!r}?)" if nearest and not found else ""
        raise InputError(f"has {'more than one' if found else 'no'} variable {name!r}{hint}; {self._listing()}")

    def _listing(self) -> str:
        items = []
        for variable in sorted(self.variables, key=lambda each: each.name not in self.loaders)[:LISTED_NAMES]:
            shape = f"{shape_text(variable.shape)}, " if variable.shape else ""
            name = variable.name if variable.name.isprintable() else repr(variable.name)
            items.append(f"{name or 'an array'} ({shape}{variable.kind})")
        more = len(self.variables) - len(items)
        return f"it holds {', '.join(items) or 'nothing'}" + (f" and {more} more" if more else "")


def join_complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Unlike real + 1j * imaginary, this does not turn an infinite part into NaN."""
    values = real.astype(np.complex128)
    values.imag = imaginary
    return values


def _as_doubles(array: np.ndarray) -> np.ndarray:
    array = np.require(array, np.complex128 if array.dtype.kind == "c" else np.float64, ["W", "A"])
    return array.reshape(1, 1) if array.ndim == 0 else array
