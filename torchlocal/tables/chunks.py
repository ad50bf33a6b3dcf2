"""What every reader yields, and how a spec's columns are found among a table's."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa

from torchlocal.tables.cells import fold_name, readings

CHUNK_ROWS = 255_000
HEADER_ROWS = 200  # how far down a header is looked for


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows of one table.

    Attributes:
        columns: the cells, under the names that the spec gives the columns.
        place: words for where row i of the chunk is, such as "line 12". It may be slow.
        delimiter: that of a text file.
    """

    columns: dict[str, pa.Array]
    place: Callable[[int], str]
    delimiter: str | None = None


def as_text(value: Any) -> str | None:
    """A cell of a mixed column. Floats are written with an exponent, which cannot be taken for thousands."""
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return None
    return f"{value!r}e0" if type(value) is float and "e" not in repr(value) else str(value)


def row_places(start: int) -> Callable[[int], str]:
    return lambda row: f"row {start + row + 1}"


def matches(header: Sequence[str | bytes], names: Iterable[str]) -> dict[str, list[int]]:
    """The positions in `header` of each name. An exact spelling wins over one in another case or spacing."""
    spellings = [readings(cell) if isinstance(cell, bytes) else [cell] for cell in header]
    folded = [{fold_name(text) for text in texts} for texts in spellings]
    return {
        name: [i for i, texts in enumerate(spellings) if name in texts]
        or [i for i, texts in enumerate(folded) if fold_name(name) in texts]
        for name in names
    }


def score(found: dict[str, list[int]]) -> int:
    return sum(map(bool, found.values()))


def positions(found: dict[str, list[int]], hint: str = "") -> dict[str, int]:
    """One position a name, or an error that quotes only the spec: what was taken for a header may be data."""
    if missing := [repr(name) for name, places in found.items() if not places]:
        raise ValueError(f"no header names the column{'s' * (len(missing) > 1)} {', '.join(missing)}{hint}")
    if repeated := [name for name, places in found.items() if len(places) > 1]:
        raise ValueError(f"the header has more than one column {repeated[0]!r}")
    return {name: places[0] for name, places in found.items()}


def refuse_totals(first_cell: str | bytes, is_data: bool, place: Callable[[], str]) -> None:
    """Raise if a table's last row is one of totals. `is_data` is whether the spec reads its first column."""
    text = readings(first_cell)[0] if isinstance(first_cell, bytes) else first_cell
    if not is_data and fold_name(text).rstrip(":") in ("total", "totals", "grand total", "sum"):
        raise ValueError(f"{place()}: the last row looks like a summary of the others; remove it")
