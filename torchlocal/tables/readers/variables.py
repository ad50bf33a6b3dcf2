"""The variables of Stata, SPSS and SAS files, whose types, labels and formats pyreadstat reads."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from torchlocal.tables import chunks
from torchlocal.tables.cells import readings
from torchlocal.tables.chunks import CHUNK_ROWS, Chunk, Stored
from torchlocal.tables.entries import FileOptions
from torchlocal.tables.readers.arrays import plain, select
from torchlocal.tables.readers.calendars import Calendar

# pyreadstat reaches a row of most files by reading all those before it, so it is asked for many at a time.
CELLS_AT_ONCE = 4_000_000
BYTES = "ISO-8859-1"  # the encoding that carries any bytes through unchanged


@dataclass(frozen=True)
class Variable:
    """A column as the file declares it. Its type never follows from its cells.

    Attributes:
        position: where it is among the file's columns.
        kind: "string", "float" (of 32 bits), or another type of number.
        undecoded: whether its text is still the file's bytes, one to a character.
    """

    name: str
    position: int
    kind: str
    labels: Mapping[Any, str]
    calendar: Calendar | None
    undecoded: bool
    options: FileOptions

    def column(self, cells: Any, start: int) -> Stored:
        """From the cells of the rows from `start` on, in which None or NaN is missing."""
        if self.kind == "string":
            return self._texts(cells)
        # A label of an extended missing value, such as .a, has a letter for its code.
        labels = {code: self._label(label) for code, label in self.labels.items() if not isinstance(code, str)}
        numbers = np.asarray(cells, np.float32 if self.kind == "float" else np.float64)
        if self.calendar:
            return self._dates(self.calendar, numbers.astype(np.float64), labels, start)
        return chunks.labelled(pa.array(numbers, from_pandas=True), labels)

    def _texts(self, cells: Any) -> Stored:
        texts = plain(pa.array(cells, pa.large_string(), from_pandas=True)).dictionary_encode()
        if self.undecoded:
            distinct = [_decode(text, self.options.encoding) for text in texts.dictionary.to_pylist()]
            texts = pa.DictionaryArray.from_arrays(texts.indices, pa.array(distinct, pa.large_binary()))
        labels = {self._label(code): self._label(label) for code, label in self.labels.items() if isinstance(code, str)}
        return chunks.labelled(texts, labels)

    def _label(self, text: str) -> str:
        return readings(_decode(text, self.options.encoding))[0] if self.undecoded else text

    def _dates(self, calendar: Calendar, numbers: np.ndarray, labels: dict[Any, str], start: int) -> Stored:
        # A code for a missing value would no longer be recognised once it had become a date.
        for key in self.options.missing:
            with suppress(ValueError):
                numbers[numbers == float(key)] = np.nan
        moments, marked = calendar.moments(numbers), np.isin(numbers, list(labels))
        if (beyond := np.isnat(moments) & ~np.isnan(numbers) & ~marked).any():
            raise ValueError(
                f"column {self.name!r}, row {start + beyond.argmax() + 1}: the date is outside the years 1 to 9999; "
                "correct it, or list its number in file.missing"
            )
        if not marked.any():
            return pa.array(moments, from_pandas=True)
        # A labelled number among dates is a code, such as 99999 for "never".
        rows = zip(marked, numbers, moments, strict=True)
        return chunks.from_values([labels[number] if is_code else moment for is_code, number, moment in rows])


def variables(
    metadata: Any,
    names: Collection[str],
    options: FileOptions,
    calendar: Callable[[str], Calendar | None],
    undecoded: bool,
) -> dict[str, Variable]:
    """The variable that each of the spec's names stands for."""
    stored = metadata.column_names
    header = [_decode(name, options.encoding) for name in stored] if undecoded else stored
    return {
        name: Variable(
            name,
            i,
            metadata.readstat_variable_types[stored[i]],
            metadata.variable_value_labels.get(stored[i], {}),
            calendar(metadata.original_variable_types[stored[i]] or ""),
            undecoded,
            options,
        )
        for name, i in select(header, names).items()
    }


def call(read: Callable[..., Any], path: Path, **options: Any) -> tuple[dict[str, Any], Any]:
    """(columns, metadata) from one of pyreadstat's readers, without its conversions."""
    try:
        return read(str(path.absolute()), output_format="dict", **options)
    except Exception as error:
        if isinstance(error, UnicodeError) or any(word in str(error) for word in ("encoding", "character set")):
            raise ValueError("its text is not in the encoding that it declares; set file.encoding") from None
        raise


def rows(
    read: Callable[..., Any], path: Path, header: list[str], found: Mapping[str, Variable], **options: Any
) -> Iterator[tuple[int, Chunk]]:
    """(the number of rows so far, a chunk) for the whole of a file."""
    stored = sorted({header[variable.position] for variable in found.values()})
    limit, start = max(CELLS_AT_ONCE // len(stored), 1), 0
    while True:
        window = {"usecols": stored, "row_offset": start, "row_limit": limit}
        cells, _ = call(read, path, disable_datetime_conversion=True, **window, **options)
        count = len(cells[stored[0]])
        for offset in range(0, count, CHUNK_ROWS):
            first, stop = start + offset, min(offset + CHUNK_ROWS, count)
            columns = {name: v.column(cells[header[v.position]][offset:stop], first) for name, v in found.items()}
            yield start + stop, Chunk(columns, chunks.row_places(first))
        if count < limit:
            return
        start += count


def _decode(text: str, encoding: str | None) -> bytes:
    """The bytes that `text` carries: as UTF-8 if the spec states their encoding, and else for the encoder to read."""
    raw = text.encode("latin-1")
    try:
        return raw.decode(encoding).encode() if encoding else raw
    except UnicodeError:
        raise ValueError("the file is not in the encoding that the spec states; correct file.encoding") from None
