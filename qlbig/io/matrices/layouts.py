"""What the numbers of a text table mean: a dense matrix, one under a line of sizes, or a sparse matrix's entries."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from qlbig.errors import InputError
from qlbig.io.matrices.assemble import Shape, from_triplets
from qlbig.io.matrices.labels import COUNTER_LENGTH, position_columns, require_no_counters
from qlbig.io.matrices.nodes import assembled, numbered
from qlbig.io.matrices.reading import Reading
from qlbig.io.matrices.variables import Stored, join_complex
from qlbig.runtime.arrays import shape_text

# Tetrahedra, before they are summed, name a position about six times; a table of small whole numbers far more often.
MAX_REPEATS = 8
DESCRIPTIONS = {
    "dense": "a dense matrix",
    "size-line": "a dense matrix under a line of sizes",
    "triplets": "triplets of row, column and value",
    "abaqus": "Abaqus's node, unknown, node, unknown and value",
}


@dataclass(frozen=True)
class Numbers:
    """A parsed table. `rows` are the cells of its first rows as written, and `labelled` says that labels were cut."""

    values: np.ndarray
    rows: list[list[str]]
    header: list[str]
    labelled: bool

    @property
    def positions_first(self) -> np.ndarray:
        """The values, beginning with the columns that the header calls row and column."""
        named = position_columns(self.header) if len(self.header) == self.values.shape[1] else []
        return (
            self.values[:, named + [each for each in range(len(self.header)) if each not in named]]
            if named
            else self.values
        )


@dataclass(frozen=True)
class Meaning:
    layout: str
    shape: Shape
    values: np.ndarray
    base: int = 1

    def __str__(self) -> str:
        return f"{DESCRIPTIONS[self.layout]} ({shape_text(self.shape)})"

    @property
    def reach(self) -> int:
        """The order of the least square matrix that has these entries."""
        return int(self.values[:, :2].real.max()) + 1 - self.base if self.layout == "triplets" else max(self.shape)

    def matrix(self, reading: Reading) -> Stored:
        if self.layout == "abaqus":
            return assembled(self.values, self.shape[0], may_mirror=reading.symmetry is None)
        if self.layout != "triplets":
            return self.values
        rows, columns, *parts = self.values.T
        values = join_complex(*parts) if len(parts) == 2 else parts[0]
        matrix = from_triplets(self.shape, rows.real, columns.real, values, base=self.base)
        if reading.square and reading.layout is None and self.reach < (reading.rows or 0):
            reading.warn(
                f"its triplets end at row {self.reach:,}, and the rest of {reading.rows:,} are taken to be empty; "
                'if they are, set layout="triplets"'
            )
        if len(parts) == 2 and reading.layout is None:
            reading.warn(
                'is read as triplets whose fourth column is the imaginary part; if it is, set layout="triplets"'
            )
        for triangle in (matrix, sp.csr_array(matrix.T)):
            reading.doubt_triangle(triangle)
        return matrix


def meaning_of(whole: Numbers | InputError, sizes: list[int], rest: Numbers | None, reading: Reading) -> Meaning:
    """`whole` is the table, or why it is none. `rest` is the table without a first line that may give the `sizes`."""
    sized = _under_sizes(sizes, rest.values, reading) if rest else []
    if reading.layout is not None:
        return _as_told(whole, sized, reading)
    if isinstance(whole, InputError):
        fitting = [each for each in sized if reading.fits(each.shape)] or sized
        if len(fitting) > 1:
            raise InputError(f'may be {fitting[0]} or {fitting[1]}; set layout="size-line" or layout="triplets"')
        if not fitting:
            raise whole
        return fitting[0]

    dense = Meaning("dense", whole.values.shape, whole.values)
    if whole.labelled:
        return dense
    height, width = dense.shape
    listed = _triplets(whole.positions_first, reading)
    sure = [each for each in sized if each.layout == "triplets"]
    if listed and (position_columns(whole.header) or (height > width and _fills_diagonal(listed, 1))):
        sure = sure or [listed]
    by_nodes = _by_nodes(whole.values)
    if by_nodes and _is_mostly_on_diagonal(by_nodes):
        sure = [by_nodes]
    if sure:
        meanings = [*sure, dense] if reading.rows or height == width else sure
    else:
        require_no_counters(whole.rows, whole.values, whole.header)
        likely = listed and (_looks_listed(listed, whole) or (not reading.fits(dense.shape) and _is_tidy(listed)))
        meanings = [dense, *sized, *([listed] if listed and likely else [])]
        if by_nodes and _looks_listed(by_nodes, whole):
            meanings.append(by_nodes)
    chosen, *others = [each for each in meanings if reading.fits(each.shape)] or meanings[:1]
    others = [each for each in others if not reading.square or each.reach == each.shape[0]]
    if others:
        reading.warn(
            f"is read as {chosen}, but may be {others[0]}; "
            f'set layout="{chosen.layout}" or layout="{others[0].layout}" to say which'
        )
    return chosen


def _as_told(whole: Numbers | InputError, sized: list[Meaning], reading: Reading) -> Meaning:
    layout = str(reading.layout).removesuffix("-from-0")
    if found := [each for each in sized if each.layout == layout]:
        return found[0]
    if layout == "size-line":
        raise InputError('has layout="size-line", but its first line does not count the rows and columns below it')
    if isinstance(whole, InputError):
        raise whole
    if layout == "dense":
        return Meaning("dense", whole.values.shape, whole.values)
    if layout == "abaqus":
        if by_nodes := _by_nodes(whole.values):
            return by_nodes
        raise InputError('has layout="abaqus", but its lines are not node, unknown, node, unknown and a real value')
    if listed := _triplets(whole.positions_first, reading):
        return listed
    raise InputError(f'has layout="{reading.layout}", but its lines are not two whole numbers from 0 up and a value')


def _under_sizes(sizes: list[int], values: np.ndarray, reading: Reading) -> list[Meaning]:
    """The line may give rows and columns, one number for both or for a vector, or rows, columns and entries."""
    height, width = values.shape
    meanings = []
    if sizes == [height, width] or (sizes == [height] and width in (1, height)):
        meanings.append(Meaning("size-line", values.shape, values))
    listed = _triplets(values, reading)
    if listed and (len(sizes) == 2 or sizes[2:] == [height]):
        inside = (values[:, :2].real.max(axis=0) < np.add(sizes[:2], listed.base)).all()
        # Two numbers above rows of three may just as well be a row that has lost an entry.
        evident = listed.base == 1 if len(sizes) == 3 else _fills_diagonal(listed, MAX_REPEATS)
        if inside and (reading.layout or (height > 1 and (evident or _fills_diagonal(listed, 1)))):
            meanings.append(Meaning("triplets", (sizes[0], sizes[1]), values, listed.base))
    return meanings


def _triplets(values: np.ndarray, reading: Reading) -> Meaning | None:
    """The table as row, column, value and perhaps imaginary part, if it can be that. Empty rows may end the matrix."""
    pairs = values[:, :2].real
    if values.shape[1] not in (3, 4 if np.isrealobj(values) else 3) or values[:, :2].imag.any():
        return None
    if not ((pairs >= 0) & (pairs < 2**53) & (pairs == np.floor(pairs))).all():
        return None
    base = 0 if reading.layout == "triplets-from-0" else int(pairs.all())
    rows, columns = (int(last) + 1 - base for last in pairs.max(axis=0))
    rows, columns = max(rows, reading.rows or 0), max(columns, reading.columns or 0)
    square = reading.square or reading.symmetry not in (None, "general")
    return Meaning("triplets", (max(rows, columns),) * 2 if square else (rows, columns), values, base)


def _by_nodes(values: np.ndarray) -> Meaning | None:
    triplets = numbered(values)
    return None if triplets is None else Meaning("abaqus", (int(triplets[:, :2].max()),) * 2, triplets)


def _is_mostly_on_diagonal(listed: Meaning) -> bool:
    """No position comes twice, and most unknowns have a diagonal entry; the multiplier of a constraint has none."""
    positions = _positions(listed)
    on_diagonal = np.sum(positions.real == positions.imag)
    return bool(len(positions) == len(listed.values) and on_diagonal >= max(COUNTER_LENGTH, listed.shape[0] / 2))


def _positions(listed: Meaning) -> np.ndarray:
    """The distinct positions, each as row + i column, from 0."""
    return np.unique((listed.values[:, 0].real - listed.base) + 1j * (listed.values[:, 1].real - listed.base))


def _fills_diagonal(listed: Meaning, repeats: int) -> bool:
    """Whether the whole diagonal of a square matrix is there, with at most `repeats` lines for a position."""
    positions = _positions(listed)
    order = max(positions.real.max(), positions.imag.max()) + 1
    whole = np.sum(positions.real == positions.imag) == order
    return bool(whole and order >= COUNTER_LENGTH and len(listed.values) <= repeats * len(positions))


def _is_tidy(listed: Meaning) -> bool:
    """No position comes twice, no column is empty, and no value is zero but the last, which may set the size."""
    positions = _positions(listed)
    no_gap = len(np.unique(positions.imag)) == positions.imag.max() + 1
    return bool(len(positions) == len(listed.values) and no_gap and listed.values[:-1, 2:].any(axis=1).all())


def _looks_listed(listed: Meaning, whole: Numbers) -> bool:
    """Whether the values differ in kind from the indices, or the indices run through a whole matrix."""
    values = listed.values[:, 2:]
    pointed = all(row[0].isdigit() and row[1].isdigit() for row in whole.rows if len(row) > 2) and any(
        "." in cell for row in whole.rows for cell in row[2:]
    )
    fractional = pointed or bool((values != np.floor(values.real)).any())
    distinct = len(_positions(listed)) == len(values) > 1
    return (fractional and distinct) or _fills_diagonal(listed, MAX_REPEATS)
