"""SAS data sets and transport files, with labels from a catalogue beside them."""

import mmap
import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from torchlocal.tables import chunks
from torchlocal.tables.chunks import Chunk
from torchlocal.tables.entries import FileOptions
from torchlocal.tables.readers import calendars, variables

RECORD = 80  # a transport file is made of records of this many bytes, and blanks fill the last
HEADER = b"HEADER RECORD*******"


def read(path: Path, names: Collection[str], options: FileOptions, transport: bool) -> Iterator[Chunk]:
    import pyreadstat  # slow to import

    reader = pyreadstat.read_xport if transport else pyreadstat.read_sas7bdat
    # A transport file declares no encoding.
    settings = {"encoding": variables.BYTES} if options.encoding or transport else {}
    _, metadata = variables.call(reader, path, metadataonly=True, **settings)
    found = variables.variables(metadata, names, options, calendars.sas, undecoded=bool(settings))
    if catalogue := _catalogue(path):
        formats = _formats(catalogue, settings)
        for name, variable in found.items():
            display = metadata.original_variable_types[metadata.column_names[variable.position]] or ""
            found[name] = replace(variable, labels=formats.get(_format_name(display), {}))

    least = _least_rows(path, sum(metadata.variable_storage_width.values())) if transport else 0
    count = 0
    for count, chunk in variables.rows(reader, path, metadata.column_names, found, **settings):  # noqa: B007
        yield chunk
    if count < least:  # ReadStat takes blank rows at the end for padding
        yield Chunk(dict.fromkeys(names, pa.nulls(least - count, pa.string())), chunks.row_places(count))


def _catalogue(path: Path) -> Path | None:
    """The catalogue that has the data's name, or else SAS's default name, or else the only one in the folder."""
    beside = {file.stem.lower(): file for file in path.parent.glob("*.*") if file.suffix.lower() == ".sas7bcat"}
    only = next(iter(beside.values())) if len(beside) == 1 else None
    return beside.get(path.stem.lower()) or beside.get("formats") or only


def _formats(catalogue: Path, settings: dict[str, str]) -> dict[str, dict[Any, str]]:
    import pyreadstat

    try:
        _, metadata = variables.call(pyreadstat.read_sas7bcat, catalogue, **settings)
    except pyreadstat.ReadstatError:
        raise ValueError(f"the catalogue {catalogue.name} beside it cannot be read; it may be damaged") from None
    return {_format_name(name): labels for name, labels in metadata.value_labels.items()}


def _format_name(display: str) -> str:
    """A format without its width. SAS lets no name end in a digit."""
    return re.sub(r"[\d.]*$", "", display.strip()).upper()


def _least_rows(path: Path, width: int) -> int:
    """How many rows a transport file says that it has, or else the fewest that would give it its length."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        header = content.find(HEADER + b"OBS")
        start = header + RECORD
        if content.find(HEADER + b"MEMB", start) >= 0:
            raise ValueError("the transport file holds several data sets; export the one to be read by itself")
        size, stated = len(content) - start, re.match(rb"V8.{23} *(\d{1,15})", content[header + 23 : start])
        rows = int(stated[1]) if stated else 0
        if size % RECORD or rows * width > size or content[len(content) - size % width :].strip(b" \0"):
            raise ValueError("the transport file is cut short")
    return rows or (max(size - RECORD, -1) // width + 1)
