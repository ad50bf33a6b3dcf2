"""Turning a table's cells into numbers. Errors name the column, the line and the cause, never the value."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from torchlocal.checks import Array
from torchlocal.tables.cells import Marks, Notation
from torchlocal.tables.chunks import Chunk
from torchlocal.tables.columns import Column, Levels, Unlisted
from torchlocal.tables.distinct import Cells, Place, read_column
from torchlocal.tables.entries import FileOptions
from torchlocal.tables.levels import LevelReader
from torchlocal.tables.quantities import QuantityReader
from torchlocal.tables.unlisted import GuessReader, KeyReader, Vocabulary


class Encoder:
    """Encodes one pass over one table. `vocabularies` has one for each unlisted column, by its position."""

    def __init__(self, columns: Sequence[Column], file: FileOptions, vocabularies: Mapping[int, Vocabulary]) -> None:
        self._columns, self._file, self._vocabularies = columns, file, vocabularies
        self._notation = Notation()
        self._marks: dict[str, dict[Marks, Place]] = {}  # where each column first shows each mark
        self._readers = [self._reader(i, column) for i, column in enumerate(columns)]
        self._first = True

    def encode(self, chunk: Chunk) -> Array:
        """A row for each column, with each cell's number or group, or NaN if it has none."""
        self._notation = Notation(self._file.decimal, chunk.delimiter, self._file.percent)
        values = np.array([
            read_column(chunk, column.column, self._first, partial(reader.read, notation=self._notation), _bulk(column))
            for column, reader in zip(self._columns, self._readers, strict=True)
        ])  # fmt: skip
        self._first &= not values.shape[1]
        return values

    def finish(self) -> None:
        """Raise if the table leaves open its outcome's classes, or whether a mark in some number was decimal."""
        if isinstance(self._readers[0], LevelReader):
            self._readers[0].finish()
        shown = {name: Marks(sum(mark.value for mark in places)) for name, places in self._marks.items()}
        everywhere = Marks(int(np.bitwise_or.reduce([0, *(marks.value for marks in shown.values())])))
        for name, marks in shown.items():
            if doubt := self._notation.in_doubt(marks, everywhere):
                self._marks[name][doubt].fail(
                    'its mark could be decimal or separate thousands; set file.decimal to "." or ","'
                )

    def _reader(self, position: int, column: Column) -> LevelReader | QuantityReader | KeyReader:
        if isinstance(column, Unlisted) and column.guess:
            return GuessReader(column, self._file, self._note, self._vocabularies[position])
        if isinstance(column, Unlisted):
            return KeyReader(column, self._file, self._vocabularies[position])
        if isinstance(column, Levels):
            return LevelReader(column, self._file, self._note)
        return QuantityReader(column, self._file, self._note)

    def _note(self, mark: Marks, cells: Cells, marked: np.ndarray) -> None:
        seen = self._marks.setdefault(cells.top.column, {})
        if mark not in seen and (place := cells.first_place(marked)):
            seen[mark] = place


def _bulk(column: Column) -> bool:
    return column.guess if isinstance(column, Unlisted) else not isinstance(column, Levels) and not column.dated
