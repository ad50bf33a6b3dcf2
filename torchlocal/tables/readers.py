"""Parquet and Stata files and data frames, and the choice of a reader for a source."""

import os
import zipfile
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from torchlocal.tables import chunks, delimited, workbook
from torchlocal.tables.cells import Notation
from torchlocal.tables.chunks import CHUNK_ROWS, Chunk
from torchlocal.tables.spec import FileOptions

Wanted = Mapping[str, Collection[str]]  # the levels that the spec lists for each column


def read(source: Any, wanted: Wanted, options: FileOptions) -> Iterator[Chunk]:
    if isinstance(source, pd.DataFrame):
        return _pandas(source, wanted)
    if not isinstance(source, (str, os.PathLike)):
        return _polars(source, wanted)
    path = Path(source)
    if path.is_dir():
        return _guard(_parquet(path, wanted), "a folder of Parquet files")
    with path.open("rb") as file:
        start = file.read(11)
    suffix = path.suffix.lower()
    if start.startswith(b"PAR1") or suffix in (".parquet", ".pq"):
        return _guard(_parquet(path, wanted), "a Parquet file")
    if start == b"<stata_dta>" or suffix == ".dta":
        return _guard(_stata(path, wanted), "a Stata file")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or encrypted Excel workbook; save it as plain xlsx or CSV")
    if zipfile.is_zipfile(path) and start.startswith(b"PK") or suffix in (".xlsx", ".xlsm"):
        return _guard(workbook.read(path, wanted, options.sheet), "an xlsx workbook")
    return _guard(delimited.read(path, wanted, options), "a text table")


def is_frame(source: Any) -> bool:
    return isinstance(source, pd.DataFrame) or (
        type(source).__module__.startswith("polars") and hasattr(source, "collect_schema")
    )


def _guard(reader: Iterator[Chunk], kind: str) -> Iterator[Chunk]:
    """Replace a library's errors, which may quote cells, and leave this package's as they are."""
    try:
        yield from reader
    except Exception as error:
        origin = error.__traceback__
        while origin and origin.tb_next:
            origin = origin.tb_next
        ours = type(error) is ValueError and origin and origin.tb_frame.f_globals.get("__package__") == __package__
        if ours or isinstance(error, (PermissionError, MemoryError)):
            raise
        raise ValueError(
            f"it cannot be read as {kind}; it may be damaged or cut short ({type(error).__name__})"
        ) from None


def _select(header: list[Any], wanted: Wanted) -> dict[str, int]:
    return chunks.positions(chunks.matches([str(name) for name in header], wanted))


def _from_pandas(series: pd.Series) -> pa.Array:
    if series.dtype == object or isinstance(series.dtype, pd.CategoricalDtype):
        codes, values = pd.factorize(series)
        texts = pa.array([chunks.as_text(value) for value in values.tolist()], pa.string())
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), texts)
    cells = pa.array(series, from_pandas=True)
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


def _pandas(frame: pd.DataFrame, wanted: Wanted) -> Iterator[Chunk]:
    found = _select(list(frame.columns), wanted)
    for start in range(0, len(frame), CHUNK_ROWS):
        part = frame.iloc[start : start + CHUNK_ROWS]
        yield Chunk({name: _from_pandas(part.iloc[:, i]) for name, i in found.items()}, chunks.row_places(start))


def _polars(frame: Any, wanted: Wanted) -> Iterator[Chunk]:
    header = frame.collect_schema().names()
    found = {name: header[i] for name, i in _select(header, wanted).items()}
    frame = frame.lazy().collect()
    for start in range(0, len(frame), CHUNK_ROWS):
        part = frame.slice(start, CHUNK_ROWS)
        yield Chunk(
            {name: part[column].rechunk().to_arrow() for name, column in found.items()}, chunks.row_places(start)
        )


def _parquet(path: Path, wanted: Wanted) -> Iterator[Chunk]:
    from pyarrow import dataset, parquet  # slow to import

    partitioning = dataset.HivePartitioning.discover(infer_dictionary=True)
    fragments = list(dataset.dataset(path, format="parquet", partitioning=partitioning).get_fragments())
    if not fragments:
        raise ValueError("the folder holds no Parquet file")
    for fragment in sorted(fragments, key=lambda fragment: fragment.path):
        keys = dataset.get_partition_keys(fragment.partition_expression)
        inside = f"{os.path.relpath(fragment.path, path)}, " if path.is_dir() else ""
        with parquet.ParquetFile(fragment.path, pre_buffer=False, buffer_size=2**20) as file:
            stored = file.schema_arrow.names
            header = stored + [key for key in keys if key not in stored]
            found = {name: header[i] for name, i in _select(header, wanted).items()}
            start = 0
            for batch in file.iter_batches(CHUNK_ROWS, columns=[c for c in found.values() if c in stored]):
                columns = {
                    name: batch.column(c)
                    if c in stored
                    else pa.repeat(pa.scalar(chunks.as_text(keys[c]), pa.string()), len(batch))
                    for name, c in found.items()
                }
                place = chunks.row_places(start)
                yield Chunk(columns, lambda row, inside=inside, place=place: inside + place(row))  # type: ignore[misc]
                start += len(batch)


def _stata(path: Path, wanted: Wanted) -> Iterator[Chunk]:
    """A labelled value is read as its label if the spec lists that, and otherwise as its code."""
    with pd.read_stata(path, convert_categoricals=False, convert_dates=False, chunksize=CHUNK_ROWS) as reader:
        header = list(reader.variable_labels())
        found = _select(header, wanted)
        tables = reader.value_labels()
        # pandas has no public map from variables to label tables, short of converting, which fails on repeated labels.
        table_of = getattr(reader, "_lbllist", header)
        labels = {
            name: {
                code: text for code, text in tables.get(table_of[i], {}).items() if Notation().key(text) in wanted[name]
            }
            for name, i in found.items()
        }
        start = 0
        for part in reader:
            columns = {name: part.iloc[:, i] for name, i in found.items()}
            for name, series in columns.items():
                if labels[name]:
                    columns[name] = series.map(labels[name]).astype(object).fillna(series.astype(object))
            yield Chunk({name: _from_pandas(series) for name, series in columns.items()}, chunks.row_places(start))
            start += len(part)
