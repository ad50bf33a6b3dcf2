"""Files and data frames as a source of rows, read afresh on each pass."""

import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tqdm import tqdm

from torchlocal.rows import Batch, Source
from torchlocal.rows.sources import STREAM_CACHE_BYTES
from torchlocal.tables import readers
from torchlocal.tables.columns import Levels
from torchlocal.tables.encoder import Encoder
from torchlocal.tables.spec import Spec


def table_source(source: Any, spec: Spec, progress: bool) -> Source:
    """The rows of a path, a frame, or a list of them. `progress` shows a bar, if standard error is a terminal."""
    tables = list(source) if isinstance(source, (list, tuple)) else [source]
    for table in tables:
        if not isinstance(table, (str, os.PathLike)) and not readers.is_frame(table):
            raise TypeError(
                f"source must be a path, a pandas or Polars frame, or a list of them, not {type(table).__name__}"
            )
    paths = [Path(table) for table in tables if not readers.is_frame(table)]
    stamps = _stamps(paths)
    wanted: dict[str, set[str]] = {}
    for column in (spec.outcome, *spec.columns):
        wanted.setdefault(column.column, set()).update(column.codes if isinstance(column, Levels) else ())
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
                encoder = Encoder(spec)
                try:
                    for chunk in readers.read(table, wanted, spec.file):
                        batch = encoder.encode(chunk)
                        count += len(batch.y)
                        bar.update(len(batch.y))
                        yield batch
                    encoder.finish()
                except ValueError as error:
                    raise ValueError(f"{'the frame' if readers.is_frame(table) else table}: {error}") from None
        if _stamps(paths) != stamps:
            raise ValueError("a data file changed while it was being read")
        total = count

    return Source(batches, STREAM_CACHE_BYTES)


def _stamps(paths: list[Path]) -> dict[Path, tuple[int, int]]:
    """The size and time of every file. One that is given twice is refused: its people would count twice."""
    stamps: dict[Path, tuple[int, int]] = {}
    for path in paths:
        for file in (f for f in path.rglob("*") if f.is_file()) if path.is_dir() else [path]:
            status = file.stat()
            if not stat.S_ISREG(status.st_mode):
                raise ValueError(
                    f"{file} is not a regular file; the rows are read several times, so a pipe will not do"
                )
            if file.resolve() in stamps:
                raise ValueError(f"{file} is given twice; each row must be read exactly once")
            stamps[file.resolve()] = status.st_size, status.st_mtime_ns
    return stamps
