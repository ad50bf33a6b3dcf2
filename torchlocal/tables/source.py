"""Files and data frames as a source of rows, read afresh on each pass."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from torchlocal.checks import Array
from torchlocal.rows import Group, Source
from torchlocal.rows.sources import STREAM_CACHE_BYTES
from torchlocal.tables import compiling, readers, repeats
from torchlocal.tables.columns import Column
from torchlocal.tables.encoder import Encoder
from torchlocal.tables.entries import FileOptions
from torchlocal.tables.readers.frames import is_frame
from torchlocal.tables.readers.guard import guarded, quietly
from torchlocal.tables.spec import Spec
from torchlocal.tables.unlisted import Vocabulary


def table_source(source: Any, spec: Spec, progress: bool, group: Group | None = None) -> Source:
    """A spec's rows."""
    passes = value_passes(source, (spec.outcome, *spec.columns), spec.file, progress, group or Group(), {})
    recipe = compiling.recipe(spec)
    return Source(lambda: map(recipe.batch, passes()), STREAM_CACHE_BYTES, gaps=True)


def value_passes(
    source: Any,
    columns: Sequence[Column],
    file: FileOptions,
    progress: bool,
    group: Group,
    vocabularies: Mapping[int, Vocabulary],
    counted: bool = True,
) -> Callable[[], Iterator[Array]]:
    """Passes over the values in a path, a frame, or a list of them. Every rank makes this call, with its own share.

    `progress` shows a bar, if standard error is a terminal. It shows the number of rows only if that is `counted`.
    """
    tables = list(source) if isinstance(source, (list, tuple)) else [source]
    with group.together():
        stamps = _check(tables, readers.wanted(columns))
    repeats.refuse_shared_files(stamps.values(), group)
    total: int | None = None

    def encode(table: Any) -> Iterator[Array]:
        encoder = Encoder(columns, file, vocabularies)
        yield from map(encoder.encode, readers.read(table, columns, file))
        encoder.finish()

    def batches() -> Iterator[Array]:
        nonlocal total
        count = 0
        # The bar shows no count of passes, which for a certified release depends on the rows.
        with tqdm(
            desc="reading",
            total=total,
            unit=" rows",
            unit_scale=True,
            bar_format=None if counted else "{desc}: {elapsed}",
            leave=False,
            delay=0.5,
            disable=None if progress else True,
        ) as bar:
            for table in tables:
                where = "the frame: " if is_frame(table) else f"{table}: "
                for values in guarded(encode(table), "its cells cannot be read", where):
                    count += values.shape[1]
                    bar.update(values.shape[1])
                    yield values
        if repeats.stamps(_paths(tables)) != stamps:
            raise ValueError("a data file changed while it was being read")
        total = count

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
