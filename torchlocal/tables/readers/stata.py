"""Stata files. pyreadstat reads what they declare, and pandas their rows, which it does a hundred times faster."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchlocal.tables import chunks, dates
from torchlocal.tables.chunks import CHUNK_ROWS, Chunk
from torchlocal.tables.columns import Column, Levels, Numeric, Unlisted
from torchlocal.tables.entries import FileOptions
from torchlocal.tables.readers import calendars, variables

DAYS_TO_1970 = 3653


def read(path: Path, names: Collection[str], options: FileOptions, entries: Sequence[Column]) -> Iterator[Chunk]:
    import pyreadstat  # slow to import

    with path.open("rb") as file:
        unicode = bool(re.match(rb"<stata_dta><header><release>(?!117)", file.read(32)))
    options = replace(options, encoding=None) if unicode else options
    _, metadata = variables.call(pyreadstat.read_dta, path, metadataonly=True, encoding=variables.BYTES)
    found = variables.variables(metadata, names, options, calendars.stata, undecoded=True)
    counted = [entry for entry in entries if found[entry.column].calendar and not _is_dated(entry)]
    if both := {entry.column for entry in counted} & {entry.column for entry in entries if _is_dated(entry)}:
        raise ValueError(f"column {min(both)!r} holds dates, and the spec gives it dates and numbers; give it dates")
    origins = [
        _Origin(e) for e in counted if isinstance(e, Numeric) and found[e.column].calendar == calendars.STATA["d"]
    ]
    for name, variable in found.items():
        # Where a spec gives plain numbers for a date, they are the numbers that Stata itself shows and computes with.
        if any(entry.column == name for entry in counted):
            variable = replace(variable, calendar=None)
        # pandas decodes the text of a Unicode file, each cell by itself. Stata labels only numbers.
        found[name] = replace(variable, undecoded=not unicode, labels={}) if variable.kind == "string" else variable

    settings = {"convert_categoricals": False, "convert_dates": False, "chunksize": CHUNK_ROWS, "compression": None}
    with pd.read_stata(path, **settings) as reader:
        header = list(reader.variable_labels())
        stored = [header[i] for i in sorted({variable.position for variable in found.values()})]
        if not any(_is_long(metadata, variable) for variable in found.values()):
            # Once it has the labels, pandas skips the long strings, all of which it would else load for each chunk.
            reader.value_labels()
        for start in range(0, metadata.number_rows, CHUNK_ROWS):
            part = reader.read(CHUNK_ROWS, columns=stored)
            columns = {name: v.column(part[header[v.position]], start) for name, v in found.items()}
            for origin in origins:
                origin.note(part[header[found[origin.entry.column].position]].to_numpy(float))
            yield Chunk(columns, chunks.row_places(start))
    for origin in origins:
        origin.check()


@dataclass
class _Origin:
    """Catches a range of days that counts from 1970, as for other files, and would clip all of Stata's dates."""

    entry: Numeric
    fits_1960: bool = False
    fits_1970: bool = False

    def note(self, days: np.ndarray) -> None:
        low, high = self.entry.bounds
        self.fits_1960 |= bool(((days >= low) & (days <= high)).any())
        self.fits_1970 |= bool(((days >= low + DAYS_TO_1970) & (days <= high + DAYS_TO_1970)).any())

    def check(self) -> None:
        if self.fits_1970 and not self.fits_1960:
            raise ValueError(
                f"column {self.entry.column!r}: no date is in the range, since Stata counts days from 1960; "
                "write the range as dates"
            )


def _is_dated(entry: Column) -> bool:
    if isinstance(entry, Unlisted):
        return True
    return any(dates.candidates(value.text) for value in entry.listed) if isinstance(entry, Levels) else entry.dated


def _is_long(metadata: Any, variable: variables.Variable) -> bool:
    """Whether a variable may be a strL, for which a row holds a reference of 8 bytes."""
    width = metadata.variable_storage_width[metadata.column_names[variable.position]]
    return variable.kind == "string" and width in (0, 8, 9)
