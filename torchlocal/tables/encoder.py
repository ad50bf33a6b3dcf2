"""Turning a table's cells into rows of features. Errors name the column, the line and the cause, never the value."""

import math
from collections.abc import Callable
from functools import partial
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch

from torchlocal.checks import Array
from torchlocal.rows import Batch
from torchlocal.tables.cells import LIKE_THOUSANDS, PLAIN_NUMBER, TRUTH, Marks, Notation, fold, readings
from torchlocal.tables.chunks import Chunk
from torchlocal.tables.columns import DROP, Column, Levels, Numeric
from torchlocal.tables.spec import Spec


class Cells:
    """One column of a chunk as its distinct values, so that each is interpreted once."""

    def __init__(self, name: str, chunk: Chunk) -> None:
        self.name, self._place = name, chunk.place
        cells = chunk.columns[name]
        if not pa.types.is_dictionary(cells.type):
            if pa.types.is_null(cells.type) or _is_text(cells.type) or pa.types.is_float16(cells.type):
                cells = cells.cast(pa.float32() if pa.types.is_float16(cells.type) else pa.large_binary())
            self._check_type(cells.type)
            cells = cells.dictionary_encode()
        self.values = cells.dictionary
        self._check_type(self.values.type)
        self.index = cells.indices.cast(pa.int32()).fill_null(len(self.values)).to_numpy()

    def _check_type(self, kind: pa.DataType) -> None:
        if not (_is_text(kind) or _is_number(kind)):
            raise ValueError(f"column {self.name!r} has type {kind}, but must hold numbers or text")

    def texts(self) -> pa.Array:
        text = self.values if _is_text(self.values.type) else self.values.cast(pa.string())
        return text.cast(pa.large_binary()).fill_null(b"")

    def spread(self, values: Array) -> Array:
        """One value for each row, from one for each distinct cell. NaN stands for missing."""
        return np.append(values, math.nan)[self.index]

    def first_row(self, marked: np.ndarray) -> int | None:
        """The first row that holds a marked value. A dictionary may have values that no row uses."""
        if not marked.any() or not (rows := np.append(marked, False)[self.index]).any():
            return None
        return int(rows.argmax())

    def first_place(self, marked: np.ndarray) -> Callable[[], str] | None:
        row = self.first_row(marked)
        return None if row is None else partial(self._place, row)

    def refuse(self, marked: np.ndarray, cause: str) -> None:
        if place := self.first_place(marked):
            _fail(self.name, place, cause)


class Encoder:
    """Encodes one pass over one table."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._notation = Notation()
        self._marks: dict[str, dict[Marks, Callable[[], str]]] = {}  # where each column first shows each mark
        self._negative: str | None = None

    def encode(self, chunk: Chunk) -> Batch:
        spec = self._spec
        self._notation = Notation(spec.file.decimal, chunk.delimiter, spec.file.missing)
        y = self._read(spec.outcome, chunk)
        complete = ~np.isnan(y)
        x, row = np.empty((len(spec.terms) - 1, len(y))), 0
        for column in spec.columns:
            values = self._read(column, chunk)
            missing = np.isnan(values)
            complete &= ~missing
            width = len(column.terms)
            if isinstance(column, Numeric):
                x[row] = np.where(missing, 0.0, values)
            else:
                x[row : row + width] = values == np.arange(1.0, width + 1)[:, None]
            row += width
        outcome = torch.from_numpy(np.where(complete, y, 0.0))
        return Batch(torch.from_numpy(x).T, outcome, None if complete.all() else torch.from_numpy(complete))

    def finish(self) -> None:
        """Raise if the table leaves open whether a mark in some number was decimal."""
        shown = {name: Marks(sum(mark.value for mark in places)) for name, places in self._marks.items()}
        everywhere = Marks(int(np.bitwise_or.reduce([0, *(marks.value for marks in shown.values())])))
        for name, marks in shown.items():
            if doubt := self._notation.in_doubt(marks, everywhere):
                _fail(
                    name,
                    self._marks[name][doubt],
                    'its mark could be decimal or separate thousands; set file.decimal to "." or ","',
                )

    def _read(self, column: Column, chunk: Chunk) -> Array:
        """For each row the column's value or group, or NaN if the row is to be dropped."""
        cells = Cells(column.column, chunk)
        if isinstance(column, Levels):
            return cells.spread(self._codes(column, cells))
        convert = column.values if isinstance(column, Numeric) else column.codes_of
        numbers = self._numbers(cells)
        cells.refuse(np.isinf(numbers), "the value is infinite")
        if self._notation.missing:
            codes = [float(found[0]) for key in self._notation.missing if (found := Notation(".").number(key))]
            numbers = np.where(np.isin(numbers, codes), math.nan, numbers)
        return cells.spread(np.where(np.isnan(numbers), math.nan, convert(numbers)))

    def _codes(self, column: Levels, cells: Cells) -> Array:
        notation = self._notation if _is_text(cells.values.type) else Notation(".", None, self._notation.missing)
        keys = [notation.best_key(raw, column.codes) for raw in cells.texts().to_pylist()]
        unlisted = np.array([key not in column.codes and not notation.is_missing(key) for key in keys], dtype=bool)
        if column.other is None:
            cells.refuse(
                unlisted, "the value is not a level that the spec lists; list it, or say what to do with `other`"
            )
        if column.one_other:
            if self._negative is None and (row := cells.first_row(unlisted)) is not None:
                self._negative = keys[cells.index[row]]
            third = unlisted & np.array([key != self._negative for key in keys], dtype=bool)
            cells.refuse(
                third,
                "this is a second value that is not `positive`; check that, or give the outcome `negative` or `other`",
            )
        other = math.nan if column.other in (None, DROP) else column.other
        return np.where(unlisted, other, [column.codes.get(key, math.nan) for key in keys])

    def _numbers(self, cells: Cells) -> Array:
        values, notation = cells.values, self._notation
        if not _is_text(values.type):
            # Through text, a float32 or decimal 0.1 becomes the 0.1 that a CSV file would give.
            exact = (
                values.cast(pa.string())
                if pa.types.is_float32(values.type) or pa.types.is_decimal(values.type)
                else values
            )
            return exact.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)

        # Arrow parses the plainly written numbers, which are nearly always all of them.
        texts = cells.texts()
        plain, pointed = _matching(texts, PLAIN_NUMBER), _matching(texts, r"\.")
        plain &= ~pointed if notation.decimal == "," else True
        numbers, marks = np.full(len(texts), math.nan), np.zeros(len(texts), dtype=int)
        numbers[plain] = texts.filter(plain).cast(pa.large_string()).cast(pa.float64()).to_numpy()
        if notation.decimal is None and (plain & pointed).any():
            marks[plain & pointed] = Marks.POINT.value
            marks[plain & _matching(texts, LIKE_THOUSANDS)] = Marks.DOUBTFUL_POINT.value

        broken = np.zeros(len(texts), dtype=bool)
        for i, raw in zip(np.flatnonzero(~plain), texts.filter(~plain).to_pylist(), strict=True):
            text = fold(readings(raw)[0])
            if found := notation.number(TRUTH.get(text, text)):
                numbers[i], marks[i] = float(found[0]), found[1].value
            else:
                broken[i] = not (notation.is_missing(text) or text == "none")
        cells.refuse(broken, "the value is not a finite number; correct it, or list it in file.missing")
        seen = self._marks.setdefault(cells.name, {})
        for mark in Marks:
            if mark not in seen and (place := cells.first_place(marks == mark.value)):
                seen[mark] = place
        return numbers


def _fail(name: str, place: Callable[[], str], cause: str) -> NoReturn:
    raise ValueError(f"column {name!r}, {place()}: {cause}")


def _matching(texts: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False).copy()


def _is_text(kind: pa.DataType) -> bool:
    return "string" in str(kind).partition("<")[0] or "binary" in str(kind).partition("<")[0]


def _is_number(kind: pa.DataType) -> bool:
    return (
        pa.types.is_integer(kind)
        or pa.types.is_floating(kind)
        or pa.types.is_decimal(kind)
        or pa.types.is_boolean(kind)
    )
