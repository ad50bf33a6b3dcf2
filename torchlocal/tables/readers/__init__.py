"""The choice of a reader for a file or frame. Each format has a module, whose `read` yields chunks.

No reader infers a type, an encoding or a layout from the rows, since one replaced row could then change how all the
others read. Those come from the header, the file's own declarations and the spec. Other rows can only cause an error.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from torchlocal.tables.chunks import Chunk
from torchlocal.tables.columns import Column
from torchlocal.tables.entries import FileOptions
from torchlocal.tables.readers import (
    delimited,
    feather,
    formats,
    frames,
    jsonlines,
    parquet,
    sas,
    spss,
    stata,
    workbook,
)
from torchlocal.tables.readers.formats import Format
from torchlocal.tables.readers.guard import guarded, overlapped, quietly
from torchlocal.tables.readers.streams import Text

T = TypeVar("T")
UNREADABLE = "its cells cannot be read"


def wanted(columns: Sequence[Column]) -> list[str]:
    return list(dict.fromkeys(column.column for column in columns))


def read(source: Any, columns: Sequence[Column], options: FileOptions, work: Callable[[Chunk], T]) -> Iterator[T]:
    """`work` on each chunk of the given columns of a path or frame. The next chunk is read meanwhile."""
    if isinstance(source, (str, os.PathLike)):
        kind = formats.detect(path := Path(source))
        chunks = _read_file(path, kind, columns, options)
        problem = f"it cannot be read as {kind.value}; it may be damaged or cut short"
    else:
        chunks, problem = frames.read(source, wanted(columns)), "it cannot be read as columns of numbers, text or dates"
    return guarded(overlapped(lambda chunk: quietly(partial(work, chunk), UNREADABLE), chunks), problem)


def _read_file(path: Path, kind: Format, columns: Sequence[Column], options: FileOptions) -> Iterator[Chunk]:
    names = wanted(columns)
    match kind:
        case Format.PARQUET | Format.FOLDER:
            yield from parquet.read(path, names)
        case Format.FEATHER:
            yield from feather.read(path, names)
        case Format.STATA:
            yield from stata.read(path, names, options, columns)
        case Format.SPSS | Format.SPSS_PORTABLE:
            yield from spss.read(path, names, options, portable=kind is Format.SPSS_PORTABLE)
        case Format.SAS | Format.SAS_TRANSPORT:
            yield from sas.read(path, names, options, transport=kind is Format.SAS_TRANSPORT)
        case Format.WORKBOOK:
            yield from workbook.read(path, names, options.sheet)
        case Format.TEXT:
            text = Text(path, options.encoding)
            try:
                if jsonlines.recognises(text):
                    yield from jsonlines.read(text, names)
                else:
                    yield from delimited.read(text, names, options.delimiter)
            except UnicodeError:
                raise ValueError(
                    "the file is not in the encoding that it or the spec states; set file.encoding"
                ) from None
