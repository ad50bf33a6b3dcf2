"""pandas and Polars frames."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchlocal.tables import chunks
from torchlocal.tables.chunks import CHUNK_ROWS, Chunk, Stored
from torchlocal.tables.readers.arrays import plain, select


def is_frame(source: Any) -> bool:
    return isinstance(source, pd.DataFrame) or (
        type(source).__module__.startswith("polars") and hasattr(source, "collect_schema")
    )


def read(frame: Any, names: Collection[str]) -> Iterator[Chunk]:
    found = columns(frame, names)
    for start in range(0, len(next(iter(found.values()))), CHUNK_ROWS):
        if isinstance(frame, pd.DataFrame):
            part = {name: _from_pandas(series.iloc[start : start + CHUNK_ROWS]) for name, series in found.items()}
        else:
            part = {name: _from_polars(series.slice(start, CHUNK_ROWS)) for name, series in found.items()}
        yield Chunk(part, chunks.row_places(start))


def columns(frame: Any, names: Collection[str]) -> dict[str, Any]:
    """The series that each name stands for."""
    if isinstance(frame, pd.DataFrame):
        return {name: frame.iloc[:, i] for name, i in select(frame.columns, names).items()}
    header = frame.collect_schema().names()
    found = select(header, names)
    frame = frame.collect() if hasattr(frame, "collect") else frame
    return {name: frame.to_series(i) for name, i in found.items()}


def _from_polars(series: Any) -> Stored:
    if str(series.dtype) in ("Object", "Int128", "UInt128"):  # Arrow has no such types
        return chunks.from_values(series.to_list())
    return plain(series.rechunk().to_arrow())


def _from_pandas(series: pd.Series) -> Stored:
    kind = series.dtype
    if isinstance(kind, pd.CategoricalDtype):
        codes = series.array.codes
        used = np.flatnonzero(np.bincount(codes[codes >= 0]))
        return _take(pd.Series(kind.categories[used]), np.where(codes < 0, -1, np.searchsorted(used, codes)))
    if isinstance(kind, pd.SparseDtype):
        return _from_sparse(series.array)
    if pd.api.types.is_object_dtype(kind) or isinstance(kind, (pd.PeriodDtype, pd.IntervalDtype)):
        return chunks.from_values(series.to_numpy(object))
    if isinstance(kind, np.dtype):
        if kind.kind == "c":
            raise ValueError(f"column {series.name!r} holds complex numbers")
        # Arrow takes neither long doubles nor another machine's byte order.
        native = np.float64 if kind.kind == "f" and kind.itemsize > 8 else kind.newbyteorder("=")
        return pa.array(series.to_numpy().astype(native, copy=False), from_pandas=True)
    return plain(pa.array(series, from_pandas=True))


def _from_sparse(cells: Any) -> Stored:
    """pandas would make a dense array's type depend on whether there is a gap."""
    values = cells.sp_values
    codes = np.full(len(cells), -1 if pd.isna(cells.fill_value) else len(values))
    codes[cells.sp_index.to_int_index().indices] = np.arange(len(values))
    if not pd.isna(cells.fill_value):
        values = np.append(values, np.array([cells.fill_value], values.dtype))
    return _take(pd.Series(values, dtype=values.dtype), codes)


def _take(values: pd.Series, codes: np.ndarray) -> Stored:
    """The column `values[codes]`, in which -1 is missing."""
    cells = _from_pandas(values)
    if isinstance(cells, pa.Array) and not pa.types.is_dictionary(cells.type):
        return pa.DictionaryArray.from_arrays(pa.array(codes, pa.int32(), mask=codes < 0), cells)
    return chunks.from_values(np.append(values.to_numpy(object), np.array([None]))[codes])


def categorical(data: Any) -> list[str]:
    """The columns that any of the frames in `data` declares to be categorical."""
    frames = list(filter(is_frame, data if isinstance(data, (list, tuple)) else [data]))
    types = [
        frame.dtypes.items() if isinstance(frame, pd.DataFrame) else frame.collect_schema().items() for frame in frames
    ]
    return [
        str(name) for each in types for name, kind in each if type(kind).__name__.startswith(("Categorical", "Enum"))
    ]
