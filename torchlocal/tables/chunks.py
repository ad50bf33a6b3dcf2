"""What every reader yields, and how a spec's columns are found among a table's."""

import datetime as dt
import difflib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from torchlocal.tables.cells import fold_name, readings

CHUNK_ROWS = 255_000
HEADER_ROWS = 200  # how far down a header is looked for


@dataclass(frozen=True)
class Mixed:
    """A column whose cells differ in type: for each type, its rows and their cells. Any other row is missing."""

    size: int
    parts: tuple[tuple[np.ndarray, pa.Array], ...]

    def __len__(self) -> int:
        return self.size

    @property
    def null_count(self) -> int:
        return self.size - sum(len(rows) for rows, _ in self.parts)


@dataclass(frozen=True)
class Labelled:
    """A column of codes, some of which have labels."""

    codes: pa.Array | Mixed
    labels: Mapping[Any, str]

    def __len__(self) -> int:
        return len(self.codes)


Stored: TypeAlias = pa.Array | Mixed | Labelled  # an array of text, bytes, numbers or dates, or a dictionary of them


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows of one table.

    Attributes:
        columns: the cells, under the names that the spec gives the columns.
        place: words for where row i of the chunk is, such as "line 12". It may be slow.
        delimiter: that of a text file.
    """

    columns: dict[str, Stored]
    place: Callable[[int], str]
    delimiter: str | None = None


def from_values(values: Sequence[Any] | np.ndarray) -> pa.Array | Mixed:
    """A column from Python or NumPy objects. Each keeps its own type, whatever the types of the others."""
    if set(map(type, values)) <= {str, type(None)}:
        try:
            return pa.array(values, pa.large_string())
        except UnicodeError:
            pass  # a lone surrogate, which `_typed` lets through
    parts: dict[str, tuple[list[int], list[Any]]] = {kind: ([], []) for kind in _TYPES}
    for row, value in enumerate(values):
        if found := _typed(value):
            rows, cells = parts[found[0]]
            rows.append(row)
            cells.append(found[1])
    arrays = (
        (np.array(rows), pa.array(np.array(cells, _TYPES[kind]), pa.large_binary() if kind == "text" else None))
        for kind, (rows, cells) in parts.items()
        if rows
    )
    return Mixed(len(values), tuple(arrays))


def labelled(codes: pa.Array | Mixed, labels: Mapping[Any, str]) -> Stored:
    """A column with value labels. Each entry of a spec decides for itself whether it reads a label or its code."""
    return Labelled(codes, dict(labels)) if labels else codes


_TYPES = {"text": "O", "truth": "?", "whole": "i8", "half": "f2", "single": "f4", "double": "f8", "date": "M8[us]"}


def _typed(value: Any) -> tuple[str, Any] | None:
    """(a key of `_TYPES`, the value to store), or None for a missing value."""
    if isinstance(value, str):
        return "text", value.encode(errors="surrogatepass")
    if isinstance(value, (float, np.floating)):
        if value != value:
            return None
        kind = "single" if isinstance(value, np.float32) else "half" if isinstance(value, np.float16) else "double"
        return kind, float(value)
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, (np.datetime64, np.timedelta64)) and np.isnat(value):
        return None
    if isinstance(value, Decimal):
        if value.is_nan():
            return None
        whole = value.is_finite() and value.adjusted() < 100 and value == value.to_integral_value()
        return _typed(int(value) if whole else float(value))
    if isinstance(value, (bool, np.bool_)):
        return "truth", bool(value)
    if isinstance(value, (int, np.integer)) and not isinstance(value, np.timedelta64):
        if -(2**63) <= (value := int(value)) < 2**63:
            return "whole", value
        # Digits alone read the same under either decimal mark, and keep a long code exact.
        return ("text", b"%d" % value) if value.bit_length() <= 1024 else ("double", np.inf)
    if isinstance(value, pd.Timestamp):
        return "date", value.tz_localize(None).to_datetime64()
    if isinstance(value, (dt.date, np.datetime64)):
        return "date", value.replace(tzinfo=None) if isinstance(value, dt.datetime) else value
    return ("text", bytes(value)) if isinstance(value, (bytes, bytearray)) else _typed(str(value))


def row_places(start: int) -> Callable[[int], str]:
    return lambda row: f"row {start + row + 1}"


class Matches(dict[str, list[int]]):
    header: Sequence[str] = ()


def matches(header: Sequence[str | bytes], names: Iterable[str]) -> dict[str, list[int]]:
    """The positions in `header` of each name. An exact spelling wins over one in another case or spacing."""
    spellings = [readings(cell) if isinstance(cell, bytes) else [cell] for cell in header]
    folded = [{fold_name(text) for text in texts} for texts in spellings]
    found = Matches()
    for name, key in ((name, fold_name(name)) for name in names):
        exact = [i for i, texts in enumerate(spellings) if name in texts]
        found[name] = exact or [i for i, texts in enumerate(folded) if key in texts]
    found.header = [texts[0] for texts in spellings]
    return found


def score(found: dict[str, list[int]]) -> int:
    return sum(map(bool, found.values()))


def positions(found: dict[str, list[int]], hint: str = "") -> dict[str, int]:
    """One position a name. What was taken for a header may be data, so it is quoted only once it has named a column."""
    if missing := [name for name, places in found.items() if not places]:
        header = getattr(found, "header", ()) if score(found) else ()
        near = difflib.get_close_matches(missing[0], [cell for cell in header if cell not in found], 1, 0.7)
        hint = f"; did you mean {near[0]!r}?" if near else hint
        raise ValueError(f"no header names the column{'s' * (len(missing) > 1)} {', '.join(map(repr, missing))}{hint}")
    if repeated := [name for name, places in found.items() if len(places) > 1]:
        raise ValueError(f"the header has more than one column {repeated[0]!r}")
    return {name: places[0] for name, places in found.items()}


def refuse_totals(first_cell: str | bytes, is_data: bool, place: Callable[[], str]) -> None:
    """Raise if a table's last row is one of totals. `is_data` is whether the spec reads its first column."""
    text = readings(first_cell)[0] if isinstance(first_cell, bytes) else first_cell
    if not is_data and fold_name(text).rstrip(":") in ("total", "totals", "grand total", "sum"):
        raise ValueError(f"{place()}: the last row looks like a summary of the others; remove it")
