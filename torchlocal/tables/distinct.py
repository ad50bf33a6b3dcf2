"""A chunk's column as its distinct cells, so that each is interpreted once. This is where Arrow's types end."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchlocal.checks import Array
from torchlocal.tables.cells import readings
from torchlocal.tables.chunks import Chunk, Labelled, Mixed, Stored

DAY_SECONDS = 86_400
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


@dataclass(frozen=True)
class Place:
    """Where a cell is. The line is found only for an error, since that may take a pass over the file."""

    column: str
    words: Callable[[int], str]
    row: int
    first: bool  # whether this is the table's first row

    def fail(self, cause: str, *, maybe_units: bool = False) -> NoReturn:
        hint = "; if this is a row of units or notes under the header, remove it" if maybe_units and self.first else ""
        raise ValueError(f"column {self.column!r}, {self.words(self.row)}: {cause}{hint}") from None


@dataclass(frozen=True)
class Cells:
    """The cells of one type in one column of a chunk.

    Attributes:
        values: the distinct cells. A dictionary may have some that no row uses.
        index: for each cell its position in `values`, or their number if it is missing.
        rows: the rows of the chunk that these cells fill, or None for all.
        top: the place of the column's first cell in the chunk.
        labels: the column's value labels, by code.
    """

    values: pa.Array
    index: np.ndarray
    rows: np.ndarray | None
    top: Place
    labels: Mapping[Any, str] = field(default_factory=dict)

    @property
    def is_text(self) -> bool:
        return _is_text(self.values.type)

    @property
    def is_date(self) -> bool:
        return _is_date(self.values.type)

    @property
    def is_truth(self) -> bool:
        return pa.types.is_boolean(self.values.type)

    @property
    def width(self) -> type[np.floating]:
        """The float type that these numbers were rounded to."""
        kind = self.values.type
        return np.float16 if pa.types.is_float16(kind) else np.float32 if pa.types.is_float32(kind) else np.float64

    @cached_property
    def used(self) -> np.ndarray:
        used = np.zeros(len(self.values) + 1, dtype=bool)
        used[self.index] = True
        return used[:-1] & self.values.is_valid().to_numpy(zero_copy_only=False)

    def texts(self) -> pa.Array:
        """Text as bytes, and numbers in the fewest digits that tell them apart."""
        values = pa.array(self.numbers()) if self.width is np.float16 else self.values
        return (values if self.is_text else values.cast(pa.string())).cast(pa.large_binary()).fill_null(b"")

    def numbers(self) -> Array:
        """Typed numbers. Through text, a narrow float or a decimal 0.1 becomes the 0.1 that a CSV file would give."""
        values = self.values
        if self.width is np.float16:
            halves = values.to_numpy(zero_copy_only=False)
            return np.where(halves == np.rint(halves), halves, halves.astype(str).astype(float))
        if self.width is np.float32 or pa.types.is_decimal(values.type):
            values = values.cast(pa.string())
        return values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Typed dates as (days since 1970-01-01, second of the day), on the clock of the column's own zone."""
        values, offset = self.values, 0
        if pa.types.is_date32(values.type):
            seconds = values.view(pa.int32()).fill_null(0).to_numpy().astype(np.int64) * DAY_SECONDS
            return np.divmod(seconds, DAY_SECONDS)
        zone = getattr(values.type, "tz", None)
        if zone and (fixed := re.fullmatch(r"([-+])(\d\d):?(\d\d)", zone)):  # older Arrow knows only named zones
            offset = int(fixed[1] + "1") * (3600 * int(fixed[2]) + 60 * int(fixed[3]))
        elif zone and zone != "UTC":
            values = pc.local_timestamp(values)
        ticks = values.view(pa.int64()).fill_null(0).to_numpy()
        return np.divmod(ticks // _TICKS[getattr(values.type, "unit", "ms")] + offset, DAY_SECONDS)

    def labelled(self) -> dict[int, str]:
        """The label of each distinct cell that has one, by its position."""
        if not self.labels or self.is_date:
            return {}
        codes: list[Any]
        if self.is_text:
            labels = {code.strip(): text for code, text in self.labels.items() if isinstance(code, str)}
            codes = [readings(raw)[0].strip() for raw in self.texts().to_pylist()]
            return {i: labels[code] for i, code in enumerate(codes) if code in labels}
        with np.errstate(over="ignore"):
            by_number = {self.width(code): text for code, text in self.labels.items() if not isinstance(code, str)}
        numbers = self.numbers().astype(self.width)
        return {int(i): by_number[numbers[i]] for i in np.flatnonzero(np.isin(numbers, list(by_number)))}

    def spread(self, values: Array) -> Array:
        """One value for each cell, from one for each distinct cell. NaN stands for missing."""
        return np.append(values, math.nan)[self.index]

    def place(self, position: int) -> Place:
        """Where the distinct cell at `position`, which some row uses, first stands."""
        return self._at(int((self.index == position).argmax()))

    def first_place(self, marked: np.ndarray) -> Place | None:
        """Where a marked value first stands, if any row uses one."""
        if not marked.any() or not (cells := np.append(marked, False)[self.index]).any():
            return None
        return self._at(int(cells.argmax()))

    def refuse(self, marked: np.ndarray, cause: str) -> None:
        if place := self.first_place(marked):
            place.fail(cause)

    def _at(self, cell: int) -> Place:
        row = cell if self.rows is None else int(self.rows[cell])
        return replace(self.top, row=row, first=self.top.first and row == 0)


def read_column(chunk: Chunk, name: str, first: bool, read: Callable[[Cells], Array], bulk: bool = False) -> Array:
    """One value for each row, where `read` gives one for each distinct cell. `first` marks a table's first chunk.

    `bulk` is whether `read` takes floats faster than their repeats can be found.
    """
    stored: Stored = chunk.columns[name]
    labels = stored.labels if isinstance(stored, Labelled) else {}
    stored = stored.codes if isinstance(stored, Labelled) else stored
    top = Place(name, chunk.place, 0, first)
    if bulk and not labels and not isinstance(stored, Mixed) and pa.types.is_float64(stored.type):
        return read(Cells(stored, np.arange(len(stored)), None, top))
    if not isinstance(stored, Mixed):
        cells = Cells(*_distinct(name, stored), None, top, labels)
        return cells.spread(read(cells))
    values = np.full(len(stored), math.nan)
    for rows, part in stored.parts:
        cells = Cells(*_distinct(name, part), rows, top, labels)
        values[rows] = cells.spread(read(cells))
    return values


def _distinct(name: str, cells: pa.Array) -> tuple[pa.Array, np.ndarray]:
    kind = cells.type.value_type if pa.types.is_dictionary(cells.type) else cells.type
    if pa.types.is_null(kind):
        return pa.array([], pa.large_binary()), np.zeros(len(cells), dtype=int)
    if not (_is_text(kind) or _is_number(kind) or _is_date(kind)):
        # Only the type's name: the fields of a struct may come from the cells.
        outer = str(kind).partition("<")[0]
        raise ValueError(f"column {name!r} has type {outer}, but must hold numbers, text or dates")
    if pa.types.is_dictionary(cells.type):
        values = cells.dictionary
    elif pa.types.is_float16(kind):  # Arrow cannot hash these
        cells = cells.view(pa.uint16()).dictionary_encode()
        values = cells.dictionary.view(kind)
    else:
        cells = (cells.cast(pa.large_binary()) if _is_text(kind) else cells).dictionary_encode()
        values = cells.dictionary
    return values, cells.indices.cast(pa.int32()).fill_null(len(values)).to_numpy()


def _is_text(kind: pa.DataType) -> bool:
    return "string" in str(kind).partition("<")[0] or "binary" in str(kind).partition("<")[0]


def _is_date(kind: pa.DataType) -> bool:
    return pa.types.is_date(kind) or pa.types.is_timestamp(kind)


def _is_number(kind: pa.DataType) -> bool:
    return (
        pa.types.is_integer(kind)
        or pa.types.is_floating(kind)
        or pa.types.is_decimal(kind)
        or pa.types.is_boolean(kind)
    )
