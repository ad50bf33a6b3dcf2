"""Files and data frames as a source of rows."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchlocal.checks import Array
from torchlocal.rows import Group, Source
from torchlocal.rows.sources import STREAM_CACHE_BYTES
from torchlocal.tables import compiling, readers, repeats
from torchlocal.tables.columns import Column
from torchlocal.tables.encoder import Encoder
from torchlocal.tables.entries import FileOptions
from torchlocal.tables.keeping import kept
from torchlocal.tables.progress import Progress
from torchlocal.tables.readers.frames import is_frame
from torchlocal.tables.readers.guard import guarded, quietly
from torchlocal.tables.spec import Spec
from torchlocal.tables.unlisted import Vocabulary


def table_source(source: Any, spec: Spec, progress: Progress, group: Group | None = None) -> Source:
    """A spec's rows."""
    passes = value_passes(source, (spec.outcome, *spec.columns), spec.file, progress, group or Group(), {})
    recipe = compiling.recipe(spec)
    return Source(lambda: map(recipe.batch, passes()), STREAM_CACHE_BYTES, gaps=True)


def value_passes(
    source: Any,
    columns: Sequence[Column],
    file: FileOptions,
    progress: Progress,
    group: Group,
    vocabularies: Mapping[int, Vocabulary],
) -> Callable[[], Iterator[Array]]:
    """Passes over the values in a path, a frame, or a list of them. Every rank makes this call, with its own share."""
    tables = list(source) if isinstance(source, (list, tuple)) else [source]
    with group.together():
        stamps = _check(tables, readers.wanted(columns))
    repeats.refuse_shared_files(stamps.values(), group)

    def encode(table: Any) -> Iterator[Array]:
        encoder = Encoder(columns, file, vocabularies)
        yield from readers.read(table, columns, file, encoder.encode)
        encoder.finish()

    def parse() -> Iterator[Array]:
        for table in tables:
            yield from guarded(encode(table), readers.UNREADABLE, "the frame: " if is_frame(table) else f"{table}: ")
        if repeats.stamps(_paths(tables)) != stamps:
            raise ValueError("a data file changed while it was being read")

    passes = kept(parse)

    def batches() -> Iterator[Array]:
        for values in passes():
            progress.advance(values.shape[1])
            yield values
        progress.end_pass()

    return batches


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
