"""CSV and TSV files, streamed through Arrow."""

import codecs
import csv
import io
from collections import deque
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from torchlocal.tables import chunks
from torchlocal.tables.chunks import Chunk
from torchlocal.tables.readers.streams import FENCE, Text

DELIMITERS = ",;\t|"
HEAD_BYTES = 2**20
BLOCK_BYTES = 2**22
FILLER = " \t\x1a"  # DOS ends a file with the last of these
AFTER_FENCE = "there is text after the closing code fence; keep only the table"


@dataclass(frozen=True)
class Layout:
    """What the header line says: the body starts after `lines` lines, which hold `offset` bytes."""

    delimiter: str
    width: int
    lines: int
    offset: int
    found: dict[str, list[int]]
    fenced: bool = False  # a Markdown code fence opens above the header


def read(text: Text, names: Collection[str], delimiter: str | None) -> Iterator[Chunk]:
    with text.open() as stream:
        layout = _layout(stream.read(HEAD_BYTES), names, delimiter or DELIMITERS)
    wanted = chunks.positions(layout.found, "; check the spec's names, file.delimiter and file.encoding")
    if layout.fenced and layout.width == 1:
        raise ValueError("a code fence cannot be told from the cells of a single column; remove it")

    def place(start: int, row: int) -> str:
        lines = (line for line, cells in _records(text, layout) if len(cells) == layout.width or _is_unknown(cells))
        return f"line {next(islice(lines, start + row, None), 'unknown')}"

    start, last = 0, None
    for batch in _batches(text, layout, set(wanted.values())):
        where = partial(place, start)
        _refuse_open_quote(batch, layout, where)
        if (row := _last_filled(batch)) is not None:
            last = batch.column(0)[row].as_py() or b"", 0 in wanted.values(), partial(where, row)
        if len(batch):
            yield Chunk({name: batch.column(i) for name, i in wanted.items()}, where, layout.delimiter)
        start += len(batch)
    if last:
        chunks.refuse_totals(*last)


def _layout(head: bytes, names: Collection[str], delimiters: str) -> Layout:
    """The first line that names the most of the spec's columns. Latin-1 carries the bytes through unchanged."""
    if not head.strip():
        raise ValueError("the file is empty")
    lines = head.splitlines(keepends=True)[: chunks.HEADER_ROWS]
    texts = [line.removeprefix(codecs.BOM_UTF8).decode("latin-1") for line in lines]
    best = Layout(",", 0, 0, 0, chunks.matches([], names))
    for start in range(len(lines)):
        for delimiter in delimiters:
            reader = csv.reader(texts[start:], delimiter=delimiter, skipinitialspace=delimiter != " ")
            try:
                cells = next(reader)
            except csv.Error:
                continue
            found, end = chunks.matches([cell.encode("latin-1") for cell in cells], names), start + reader.line_num
            if chunks.score(found) > chunks.score(best.found):
                fenced = any(FENCE.fullmatch(above.encode("latin-1")) for above in texts[:start])
                best = Layout(delimiter, len(cells), end, sum(map(len, lines[:end])), found, fenced)
            if chunks.score(found) == len(names):
                return best
    return best


class _Ragged:
    """Sorts the records that have too few or too many fields, which Arrow leaves out of its batches."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._skipped = self._passed = 0
        self._unknown: deque[int] = deque()  # for each row of empty cells, how many whole rows come before it
        self._fence: int | None = None  # the same for the closing code fence

    def __call__(self, row: Any) -> str:
        before = row.number - 1 - self._skipped
        self._skipped += 1
        if self._layout.fenced and FENCE.fullmatch(row.text.encode()):
            self._fence = before if self._fence is None else self._fence
        elif row.text.strip(self._layout.delimiter + FILLER + '"'):
            return "error"
        elif self._layout.delimiter in row.text or '"' in row.text:
            self._unknown.append(before)
        return "skip"

    def restore(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """The next batch, with the rows of empty cells back in their places."""
        start, self._passed = self._passed, self._passed + len(batch)
        if self._fence is not None and self._passed > self._fence:
            raise ValueError(AFTER_FENCE)
        places = []
        while self._unknown and self._unknown[0] <= self._passed:
            places.append(self._unknown.popleft() - start)
        if not places:
            return batch
        rows = np.insert(np.arange(len(batch)), places, -1)
        return batch.take(pa.array(rows, mask=rows < 0))


def _batches(text: Text, layout: Layout, wanted: set[int]) -> Iterator[pa.RecordBatch]:
    """Every field as bytes, since a type inferred from the rows would let one row change how the rest are read."""
    types = {
        str(i): pa.dictionary(pa.int32(), pa.binary()) if i in wanted else pa.binary() for i in range(layout.width)
    }
    ragged = _Ragged(layout)
    with text.open() as stream:
        stream.read(layout.offset)
        try:
            yield from map(
                ragged.restore,
                arrow_csv.open_csv(
                    stream,
                    arrow_csv.ReadOptions(column_names=list(types), block_size=BLOCK_BYTES, use_threads=False),
                    arrow_csv.ParseOptions(
                        delimiter=layout.delimiter, newlines_in_values=True, invalid_row_handler=ragged
                    ),
                    arrow_csv.ConvertOptions(column_types=types),
                ),
            )
        except pa.ArrowInvalid as error:
            if "Empty CSV file" not in str(error):
                _explain(text, layout)
    yield ragged.restore(pa.RecordBatch.from_pylist([], pa.schema(types)))


def _explain(text: Text, layout: Layout) -> NoReturn:
    """Say why Arrow failed. Its own message quotes the row."""
    closed = False
    for line, cells in _records(text, layout):
        if layout.fenced and len(cells) == 1 and FENCE.fullmatch(cells[0].encode("latin-1")):
            closed = True
        elif len(cells) != layout.width and "".join(cells).strip(layout.delimiter + FILLER + '"'):
            raise ValueError(
                AFTER_FENCE if closed else f"line {line} has {len(cells)} fields, but the header has {layout.width}"
            )
    raise ValueError("the rows cannot be split into fields; look for a quote that is never closed")


def _is_unknown(cells: list[str]) -> bool:
    """Whether a record is of empty cells. A line with no delimiter and no quote has no cell at all."""
    return cells == [""] or (len(cells) > 1 and not "".join(cells).strip(FILLER))


def _records(text: Text, layout: Layout) -> Iterator[tuple[int, list[str]]]:
    """(first line, fields) of each record. Arrow does not count lines, so this slow pass locates errors."""
    with text.open() as stream:
        stream.read(layout.offset)
        reader, line = (
            csv.reader(io.TextIOWrapper(stream, "latin-1", newline=""), delimiter=layout.delimiter),
            layout.lines + 1,
        )
        try:
            for cells in reader:
                yield line, cells
                line = layout.lines + reader.line_num + 1
        except csv.Error:
            raise ValueError(f"line {line}: a field does not end; look for a quote that is never closed") from None


def _flags(column: pa.Array, pattern: str) -> np.ndarray:
    if not pa.types.is_dictionary(column.type):
        return pc.match_substring_regex(column, pattern).fill_null(False).to_numpy(zero_copy_only=False)
    distinct = _flags(column.dictionary, pattern)
    if not distinct.any():
        return np.zeros(len(column), dtype=bool)
    return np.append(distinct, False)[column.indices.fill_null(len(distinct)).to_numpy()]


def _last_filled(batch: pa.RecordBatch) -> int | None:
    """The last row that is not blank in every column."""
    if len(batch) and (batch.column(0)[-1].as_py() or b"").strip():
        return len(batch) - 1
    filled = np.zeros(len(batch), dtype=bool)
    for column in batch.columns:
        filled |= _flags(column, r"\S")
        if filled[-1:].all():
            break
    return int(np.flatnonzero(filled)[-1]) if filled.any() else None


def _refuse_open_quote(batch: pa.RecordBatch, layout: Layout, place: Callable[[int], str]) -> None:
    """A stray quote would silently swallow the rows after it, or join its row to the next if that has one too."""
    delimiter = f"\\x{ord(layout.delimiter):02x}"
    cell = rf"[^\r\n{delimiter}]*"

    def cells(delimiters: int) -> str:
        return f"({cell}{delimiter}){{{delimiters if delimiters < 500 else '500,'}}}{cell}"

    whole_row = rf"[\r\n]{cells(layout.width - 1)}([\r\n]|$)"
    for i, column in enumerate(batch.columns):
        data = getattr(column, "dictionary", column).buffers()[2]
        text = data.to_pybytes() if data else b""
        if b"\n" not in text and b"\r" not in text:
            continue
        # The quote that closes a stray one may be meant to open a later field, even one with delimiters of its own.
        joined = _flags(column, rf"^{cells(layout.width - 1 - i)}[\r\n]+({cell}{delimiter}){{{min(i, 500)},}}{cell}$")
        if layout.delimiter in ",;" and joined.any():
            joined = joined & _flags(column, rf"{delimiter}([^ \r\n]|$)")  # in prose, a space follows each
        if (swallowed := joined | _flags(column, whole_row)).any():
            raise ValueError(
                f"{place(int(swallowed.argmax()))}: a field holds whole rows; look for a quote that is never closed"
            )
