"""Files and data frames as a source of rows, read afresh on each pass."""

import os
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from tqdm import tqdm

from torchlocal.rows import Batch, Group, Source
from torchlocal.rows.sources import STREAM_CACHE_BYTES
from torchlocal.tables import readers, repeats
from torchlocal.tables.encoder import Encoder
from torchlocal.tables.readers.frames import is_frame
from torchlocal.tables.readers.guard import guarded, quietly
from torchlocal.tables.spec import Spec


def table_source(source: Any, spec: Spec, progress: bool, group: Group | None = None) -> Source:
    """The rows of a path, a frame, or a list of them. Every rank of `group` makes this call, with its own share.

    `progress` shows a bar, if standard error is a terminal.
    """
    group = group or Group()
    tables = list(source) if isinstance(source, (list, tuple)) else [source]
    with group.together():
        stamps = _check(tables, readers.wanted(spec))
    repeats.refuse_shared_files(stamps.values(), group)
    total: int | None = None

    def batches() -> Iterator[Batch]:
        nonlocal total
        count = 0
        # The bar shows no count of passes, which for a certified release depends on the rows.
        with tqdm(
            desc="reading",
            total=total,
            unit=" rows",
            unit_scale=True,
            leave=False,
            delay=0.5,
            disable=None if progress else True,
        ) as bar:
            for table in tables:
                where = "the frame: " if is_frame(table) else f"{table}: "
                for batch in guarded(_encode(table, spec), "its cells cannot be read", where):
                    count += len(batch.y)
                    bar.update(len(batch.y))
                    yield batch
        if repeats.stamps(_paths(tables)) != stamps:
            raise ValueError("a data file changed while it was being read")
        total = count

    return Source(batches, STREAM_CACHE_BYTES, gaps=True)


def _paths(tables: list[Any]) -> list[Path]:
    return [Path(table) for table in tables if not is_frame(table)]


def _check(tables: list[Any], names: Collection[str]) -> dict[Path, repeats.Stamp]:
    for table in tables:
        if not isinstance(table, (str, os.PathLike)) and not is_frame(table):
            raise TypeError(
                f"source must be a path, a pandas or Polars frame, or a list of them, not {type(table).__name__}"
            )
    quietly(lambda: repeats.refuse_shared_memory(list(filter(is_frame, tables)), names), "a frame cannot be read")
    return repeats.stamps(_paths(tables))


def _encode(table: Any, spec: Spec) -> Iterator[Batch]:
    encoder = Encoder(spec)
    yield from map(encoder.encode, readers.read(table, spec))
    encoder.finish()
