"""Parquet files, and folders of them whose `name=value` subfolders are columns."""

import re
from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path
from urllib.parse import unquote_to_bytes

import pyarrow as pa

from torchlocal.tables.chunks import CHUNK_ROWS, Chunk
from torchlocal.tables.readers import folders
from torchlocal.tables.readers.arrays import plain, select
from torchlocal.tables.readers.delta import Partition

NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def read(path: Path, names: Collection[str]) -> Iterator[Chunk]:
    if not path.is_dir():
        yield from _read_file(path, names, _keys(path), "")
        return
    files = folders.data_files(path)
    if not files:
        raise ValueError("the folder holds no Parquet file")
    for number, (file, logged) in enumerate(files.items(), 1):
        inside = file.relative_to(path)
        where = f"file {number} ({without_values(inside)}), "
        yield from _read_file(file, names, logged or _keys(inside), where)


def without_values(path: Path) -> str:
    """A path for a message. The value in a subfolder's name is a cell."""
    return re.sub(r"=[^/]*/", "=*/", path.as_posix())


def _keys(path: Path) -> Partition:
    """The values stay text. Arrow would make them numbers only if those of all the other folders were."""
    pairs = (part.split("=", 1) for part in path.parent.parts if "=" in part)
    return {
        unquote_to_bytes(key).decode(errors="replace"): None if value == NO_VALUE else unquote_to_bytes(value)
        for key, value in pairs
    }


def _read_file(path: Path, names: Collection[str], keys: Partition, where: str) -> Iterator[Chunk]:
    from pyarrow import parquet  # slow to import

    with parquet.ParquetFile(path, pre_buffer=False, buffer_size=2**20) as file:
        stored = file.schema_arrow.names
        header = stored + [key for key in keys if key not in stored]
        found = {name: header[i] for name, i in select(header, names).items()}
        start = 0
        for batch in file.iter_batches(CHUNK_ROWS, columns=[c for c in stored if c in found.values()]):
            columns = {
                name: plain(batch.column(c)) if c in stored else pa.repeat(keys[c], len(batch))
                for name, c in found.items()
            }
            yield Chunk(columns, partial(_place, where, start))
            start += len(batch)


def _place(where: str, start: int, row: int) -> str:
    return f"{where}row {start + row + 1}"
