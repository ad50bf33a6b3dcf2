"""Turning a table's cells into rows of features. Errors name the column, the line and the cause, never the value."""

from functools import partial

import numpy as np
import torch

from torchlocal.checks import Array
from torchlocal.rows import Batch
from torchlocal.tables.cells import Marks, Notation
from torchlocal.tables.chunks import Chunk
from torchlocal.tables.columns import Column, Levels, Numeric
from torchlocal.tables.distinct import Cells, Place, read_column
from torchlocal.tables.levels import LevelReader
from torchlocal.tables.quantities import QuantityReader
from torchlocal.tables.spec import Spec


class Encoder:
    """Encodes one pass over one table."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._notation = Notation()
        self._marks: dict[str, dict[Marks, Place]] = {}  # where each column first shows each mark
        self._readers = [self._reader(column) for column in (spec.outcome, *spec.columns)]
        self._first = True

    def encode(self, chunk: Chunk) -> Batch:
        spec = self._spec
        self._notation = Notation(spec.file.decimal, chunk.delimiter, spec.file.percent)
        y = self._read(spec.outcome, self._readers[0], chunk)
        complete = ~np.isnan(y)
        x, row = np.empty((len(spec.terms) - 1, len(y))), 0
        for column, reader in zip(spec.columns, self._readers[1:], strict=True):
            values = self._read(column, reader, chunk)
            missing = np.isnan(values)
            complete &= ~missing
            width = len(column.terms)
            if isinstance(column, Numeric):
                x[row] = np.where(missing, 0.0, values)
            else:
                x[row : row + width] = values == np.arange(1.0, width + 1)[:, None]
            row += width
        self._first &= not len(y)
        outcome = torch.from_numpy(np.where(complete, y, 0.0))
        return Batch(torch.from_numpy(x).T, outcome, None if complete.all() else torch.from_numpy(complete))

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

    def _reader(self, column: Column) -> LevelReader | QuantityReader:
        if isinstance(column, Levels):
            return LevelReader(column, self._spec.file, self._note)
        return QuantityReader(column, self._spec.file, self._note)

    def _read(self, column: Column, reader: LevelReader | QuantityReader, chunk: Chunk) -> Array:
        """For each row the column's value or group, or NaN if the row is to be dropped."""
        return read_column(chunk, column.column, self._first, partial(reader.read, notation=self._notation))

    def _note(self, mark: Marks, cells: Cells, marked: np.ndarray) -> None:
        seen = self._marks.setdefault(cells.top.column, {})
        if mark not in seen and (place := cells.first_place(marked)):
            seen[mark] = place
