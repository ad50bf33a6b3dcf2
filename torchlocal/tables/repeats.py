"""Finding rows that are given twice. A person who counts twice has twice the influence that the noise hides.

The checks look at the identity of files and at addresses in memory. Comparing cells would refuse honest twins.
"""

import errno
import os
import stat
from collections.abc import Collection, Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchlocal.rows import Group
from torchlocal.tables.readers import delta, folders, formats, frames
from torchlocal.tables.readers.guard import quietly
from torchlocal.tables.readers.parquet import without_values

ONCE = "each row must be read exactly once"
Stamp = tuple[int, int, int]  # a file's number, size and time of change


def stamps(paths: Sequence[Path]) -> dict[Path, Stamp]:
    """The stamp of every file under `paths`. Two names of one file are refused."""
    found: dict[Path, Stamp] = {}
    seen: set[object] = set()
    versioned: dict[tuple[Path, str], list[tuple[Path, Path]]] = {}
    for path in paths:
        files = quietly(partial(_files, path), "its files cannot be listed", f"{path}: ")
        table_of = cache(folders.versioned_table)
        for file in files:
            name = path if file == path else path / without_values(file.relative_to(path))
            if file != path and not os.path.exists(file):  # the system's own error would quote a subfolder's value
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(name))
            status = file.stat()
            if not stat.S_ISREG(status.st_mode):
                raise ValueError(
                    f"{name} is not a regular file; the rows are read several times, so a pipe will not do"
                )
            if (identity := folders.identity(file)) in seen:
                raise ValueError(f"{name} is given twice, perhaps through a link or its folder; {ONCE}")
            seen.add(identity)
            real = file.resolve()
            if (file != path or _is_parquet(file)) and (table := table_of(real.parent)):
                versioned.setdefault(table, []).append((name, real))
            found[file] = status.st_ino, status.st_size, status.st_mtime_ns
    for (folder, kind), members in versioned.items():
        _refuse_old_versions(folder, kind, members)
    return found


def refuse_shared_files(own: Collection[Stamp], group: Group) -> None:
    """Raise on every rank if two have one file. Machines number their devices differently, so stamps are compared."""
    group.refuse_shared(
        (repr(stamp) for stamp in own if stamp[0]), f"a data file is given twice, to different ranks; {ONCE}"
    )


def refuse_shared_memory(tables: Sequence[Any], names: Collection[str]) -> None:
    """Raise if two frames are one, or keep some of the named columns' cells in the same memory."""
    if len(tables) < 2:
        return
    held = [table for table in tables if hasattr(table, "collect") or len(table)]
    if len({id(table) for table in held}) < len(held):
        raise ValueError(f"a frame is given twice; {ONCE}")
    columns = [frames.columns(table, names) for table in held if _is_in_memory(table, names)]
    for name in names:
        blocks = [(*_bounds(block), i, block) for i, found in enumerate(columns) for block in _memory(found[name])]
        reaching: list[tuple[int, int, np.ndarray]] = []
        for low, high, i, block in sorted(blocks, key=lambda entry: entry[0]):
            reaching = [entry for entry in reaching if entry[0] > low]
            if any(i != j and np.shares_memory(block, other) for _, j, other in reaching):
                raise ValueError(
                    f"two frames share the memory of column {name!r}, so some rows are given twice; {ONCE}"
                )
            reaching.append((high, i, block))


def _files(path: Path) -> list[Path]:
    return list(folders.data_files(path)) if path.is_dir() else [path]


def _is_parquet(file: Path) -> bool:
    with file.open("rb") as content:
        return formats.declared(content.read(formats.START_BYTES), file.name) is formats.Format.PARQUET


def _refuse_old_versions(table: Path, kind: str, files: list[tuple[Path, Path]]) -> None:
    """One data file of a versioned table holds no row twice, but a second file or a file of changes may.

    `files` has each one's name for a message, and its real path.
    """
    if len(files) < 2 and not files[0][1].is_relative_to(table / delta.CHANGES):
        return
    current = set()
    if kind == folders.DELTA:
        listed = quietly(partial(delta.current_files, table), "its log cannot be read", f"{files[0][0]}: ")
        current = {(table / file).resolve() for file in listed}
    for name, real in files:
        if real not in current:
            raise ValueError(f"{name}: {folders.old_versions(kind)}")


def _is_in_memory(table: Any, names: Collection[str]) -> bool:
    """Whether a frame has the columns, and can give them without reading a file."""
    try:
        return not (hasattr(table, "explain") and "SCAN" in table.explain()) and bool(frames.columns(table, names))
    except ValueError:
        return False  # reading it will name the column


def _memory(series: Any) -> Iterator[np.ndarray]:
    """Arrays that lie where the series keeps its cells, with an element for each row."""
    if isinstance(series, pd.Series):
        cells = series.array
        if isinstance(series.dtype, pd.CategoricalDtype):
            cells = cells.codes
        elif isinstance(series.dtype, pd.SparseDtype):
            cells = cells.sp_values
        if isinstance(series.dtype, np.dtype) or isinstance(cells, (np.ndarray, pd.arrays.NumpyExtensionArray)):
            block = np.asarray(cells)
            # A constant that is broadcast over the rows belongs to none of them.
            yield from [block] if block.size and block.strides[0] else []
            return
        stored = pa.array(cells)
        parts = stored.chunks if isinstance(stored, pa.ChunkedArray) else [stored]
    else:
        # Polars copies text on its way to Arrow, so its address would say nothing.
        physical = series.to_physical() if str(series.dtype) not in ("Object", "Int128", "UInt128") else None
        is_fixed = physical is not None and physical.dtype.is_numeric()
        parts = [part.to_arrow() for part in physical.get_chunks()] if physical is not None and is_fixed else []
    for part in parts:
        # Columns of nulls may all point to one block of zeros.
        if (width := _width(part.type)) and part.null_count < len(part):
            yield np.frombuffer(part.buffers()[1], np.uint8, len(part) * width, part.offset * width)


def _width(kind: pa.DataType) -> int:
    """The bytes that a row has in an Arrow array's main buffer, which for text is that of the offsets, or else 0."""
    if kind in (pa.string(), pa.binary(), pa.large_string(), pa.large_binary()):
        return 4 if kind in (pa.string(), pa.binary()) else 8
    fixed = pa.types.is_primitive(kind) or pa.types.is_dictionary(kind) or pa.types.is_decimal(kind)
    return kind.bit_width // 8 if fixed and not pa.types.is_null(kind) else 0


def _bounds(block: np.ndarray) -> tuple[int, int]:
    first = block.__array_interface__["data"][0]
    last = first + (len(block) - 1) * block.strides[0]
    return min(first, last), max(first, last) + block.itemsize
