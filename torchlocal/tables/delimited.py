"""CSV and TSV files, plain or gzipped, streamed through Arrow."""

import codecs
import csv
import io
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from torchlocal.tables import chunks
from torchlocal.tables.chunks import Chunk
from torchlocal.tables.spec import FileOptions

DELIMITERS = ",;\t|"
HEAD_BYTES = 2**20
BLOCK_BYTES = 2**22
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: None,
}
BLANK = r"^(\s|\xc2\xa0)*$"


@dataclass(frozen=True)
class Layout:
    """What the header line says: the body starts after `lines` lines, which hold `offset` bytes."""

    delimiter: str
    width: int
    lines: int
    offset: int
    found: dict[str, list[int]]


def read(path: Path, names: Collection[str], options: FileOptions) -> Iterator[Chunk]:
    try:
        yield from _read(partial(_open, path, options.encoding), names, options.delimiter)
    except UnicodeError:
        raise ValueError("the file is not in the encoding that it or the spec states; set file.encoding") from None


def _open(path: Path, encoding: str | None) -> pa.NativeFile:
    """The file's bytes, as UTF-8 if its encoding is marked or stated. Otherwise each cell is decoded by itself."""
    with path.open("rb") as file:
        compression = "gzip" if file.read(2) == b"\x1f\x8b" else None
    with pa.input_stream(str(path), compression) as stream:
        start = stream.read(4)
    if len(start) == 4 and start.count(0) == 2:
        encoding = encoding or ("utf-16-be" if start[0] == 0 else "utf-16-le")
    encoding = next((marked for mark, marked in MARKS.items() if start.startswith(mark)), encoding)
    stream = pa.input_stream(str(path), compression)
    return pa.transcoding_input_stream(stream, encoding, "utf-8") if encoding else stream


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
                best = Layout(delimiter, len(cells), end, sum(map(len, lines[:end])), found)
            if chunks.score(found) == len(names):
                return best
    return best


def _read(opener: Callable[[], pa.NativeFile], names: Collection[str], delimiter: str | None) -> Iterator[Chunk]:
    with opener() as stream:
        layout = _layout(stream.read(HEAD_BYTES), names, delimiter or DELIMITERS)
    wanted = chunks.positions(layout.found, "; check the spec's names, file.delimiter and file.encoding")

    def place(start: int, kept: np.ndarray | None, row: int) -> str:
        lines = (line for line, cells in _records(opener, layout) if len(cells) == layout.width)
        return f"line {next(islice(lines, start + int(row if kept is None else kept[row]), None), 'unknown')}"

    start, last = 0, None
    for batch in _batches(opener, layout, set(wanted.values())):
        _refuse_open_quote(batch, layout, partial(place, start, None))
        kept = _filled_rows(batch)
        rows = batch if kept is None else batch.take(kept)
        if len(rows):
            where = partial(place, start, kept)
            last = rows.column(0)[-1].as_py(), 0 in wanted.values(), partial(where, len(rows) - 1)
            yield Chunk({name: rows.column(i) for name, i in wanted.items()}, where, layout.delimiter)
        start += len(batch)
    if last:
        chunks.refuse_totals(*last)


def _batches(opener: Callable[[], pa.NativeFile], layout: Layout, wanted: set[int]) -> Iterator[pa.RecordBatch]:
    """Every field as bytes, since a type inferred from the rows would let one row change how the rest are read."""
    types = {
        str(i): pa.dictionary(pa.int32(), pa.binary()) if i in wanted else pa.binary() for i in range(layout.width)
    }
    filler = layout.delimiter + ' \t"\x1a'
    with opener() as stream:
        stream.read(layout.offset)
        try:
            yield from arrow_csv.open_csv(
                stream,
                arrow_csv.ReadOptions(column_names=list(types), block_size=BLOCK_BYTES, use_threads=False),
                arrow_csv.ParseOptions(
                    delimiter=layout.delimiter,
                    newlines_in_values=True,
                    invalid_row_handler=lambda row: "error" if row.text.strip(filler) else "skip",
                ),
                arrow_csv.ConvertOptions(column_types=types),
            )
        except pa.ArrowInvalid as error:
            if "Empty CSV file" in str(error):
                return
            # Arrow's message quotes the row, so it is replaced.
            for line, cells in _records(opener, layout):
                if len(cells) != layout.width and "".join(cells).strip(filler):
                    raise ValueError(
                        f"line {line} has {len(cells)} fields, but the header has {layout.width}"
                    ) from None
            raise ValueError("the rows cannot be split into fields; look for a quote that is never closed") from None


def _records(opener: Callable[[], pa.NativeFile], layout: Layout) -> Iterator[tuple[int, list[str]]]:
    """(first line, fields) of each record. Arrow does not count lines, so this slow pass locates errors."""
    with opener() as stream:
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
        return pc.match_substring_regex(column, pattern).to_numpy(zero_copy_only=False)
    distinct = _flags(column.dictionary, pattern)
    return distinct[column.indices.to_numpy()] if distinct.any() else np.zeros(len(column), dtype=bool)


def _filled_rows(batch: pa.RecordBatch) -> np.ndarray | None:
    """The positions of rows that are not blank in every column, or None if that is all of them."""
    blank = np.ones(len(batch), dtype=bool)
    for column in sorted(batch.columns, key=lambda column: not pa.types.is_dictionary(column.type)):
        blank &= _flags(column, BLANK)
        if not blank.any():
            return None
    return np.flatnonzero(~blank)


def _refuse_open_quote(batch: pa.RecordBatch, layout: Layout, place: Callable[[int], str]) -> None:
    """A quote that is never closed would silently swallow the rows after it."""
    delimiter = f"\\x{ord(layout.delimiter):02x}"
    whole_row = rf"[\r\n]([^\r\n{delimiter}]*{delimiter}){{{min(layout.width - 1, 500)}}}[^\r\n{delimiter}]*([\r\n]|$)"
    for column in batch.columns:
        data = getattr(column, "dictionary", column).buffers()[2]
        text = data.to_pybytes() if data else b""
        if (b"\n" in text or b"\r" in text) and (swallowed := _flags(column, whole_row)).any():
            raise ValueError(
                f"{place(int(swallowed.argmax()))}: a field holds whole rows; look for a quote that is never closed"
            )
