"""The files of a folder, and the table formats that keep old versions among them."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from torchlocal.tables.readers import delta
from torchlocal.tables.readers.delta import Partition

DELTA = "a Delta Lake"
ICEBERG_METADATA = re.compile(r"(v\d+|\d+-[0-9a-f-]+)(\.gz)?\.metadata\.json(\.gz)?")


def identity(path: Path) -> tuple[int, int] | Path:
    """What every name of one file has in common. Some file systems number no files."""
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def data_files(folder: Path) -> dict[Path, Partition]:
    """The files under a folder, following links, each with the values that a table's log gives it.

    Names that start with a dot or an underscore are not data, and of a Delta Lake table only the current files are.
    """
    return dict(sorted(_walk(folder, set()), key=lambda entry: str(entry[0])))


def versioned_table(path: Path) -> tuple[Path, str] | None:
    """(the folder, its format) if `path` is, or lies in, a table whose log says which of its files are current."""
    path = path.resolve()
    return next(((folder, kind) for folder in (path, *path.parents) if (kind := _versioned(folder))), None)


def old_versions(kind: str) -> str:
    return (
        f"it belongs to {kind} table, whose files include old versions of its rows; "
        "export the current version as plain Parquet, or pass it as a frame"
    )


def _walk(folder: Path, visited: set[object]) -> Iterator[tuple[Path, Partition]]:
    if identity(folder) in visited:
        raise ValueError("a link leads to one of its folders twice; each row must be read exactly once")
    if not visited or folder.is_symlink():
        table = versioned_table(folder)
    else:
        table = (folder.resolve(), kind) if (kind := _versioned(folder)) else None
    visited.add(identity(folder))
    if table and table[1] != DELTA:
        raise ValueError(old_versions(table[1]))
    if table:
        yield from _current(folder, table[0])
        return
    for path in folder.iterdir():
        if not path.name.startswith((".", "_")):
            yield from _walk(path, visited) if path.is_dir() else [(path, {})]


def _current(folder: Path, table: Path) -> Iterator[tuple[Path, Partition]]:
    """The current files in a folder that is, or lies in, a Delta Lake table."""
    inside = folder.resolve().relative_to(table)
    files = {file: values for file, values in delta.current_files(table).items() if file.is_relative_to(inside)}
    if not files and inside.parts:
        delta.refuse("whose log lists no current file in this folder")
    for file, values in files.items():
        if not os.path.isfile(table / file):
            delta.refuse("whose log lists a file that is not there")
        yield folder / file.relative_to(inside), values


def _versioned(folder: Path) -> str | None:
    if os.path.isdir(folder / delta.LOG):
        return DELTA
    if os.path.isdir(folder / ".hoodie"):
        return "a Hudi"
    try:
        return "an Iceberg" if any(map(ICEBERG_METADATA.fullmatch, os.listdir(folder / "metadata"))) else None
    except OSError:
        return None
