"""SPSS files: sav, zsav and por. pyreadstat leaves out the values that a file declares missing."""

from collections.abc import Collection, Iterator
from pathlib import Path

from torchlocal.tables.chunks import Chunk
from torchlocal.tables.entries import FileOptions
from torchlocal.tables.readers import calendars, variables


def read(path: Path, names: Collection[str], options: FileOptions, portable: bool) -> Iterator[Chunk]:
    import pyreadstat  # slow to import

    reader = pyreadstat.read_por if portable else pyreadstat.read_sav
    # A portable file holds its own table of characters.
    settings = {"encoding": variables.BYTES} if options.encoding and not portable else {}
    _, metadata = variables.call(reader, path, metadataonly=True, **settings)
    found = variables.variables(metadata, names, options, calendars.spss, undecoded=bool(settings))
    for _, chunk in variables.rows(reader, path, metadata.column_names, found, **settings):
        yield chunk
