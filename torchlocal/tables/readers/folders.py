"""The files of a folder, and the table formats that keep old versions among them."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

ICEBERG_METADATA = re.compile(r"(v\d+|\d+-[0-9a-f-]+)(\.gz)?\.metadata\.json(\.gz)?")


def identity(path: Path) -> tuple[int, int] | Path:
    """What every name of one file has in common. Some file systems number no files."""
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def data_files(folder: Path) -> list[Path]:
    """The files under a folder, following links. Names that start with a dot or an underscore are not data."""
    return sorted(_walk(folder, set()), key=str)


def versioned_table(path: Path) -> tuple[Path, str] | None:
    """(the folder, its format) if `path` is, or lies in, a table whose log says which of its files are current."""
    path = path.resolve()
    return next(((folder, kind) for folder in (path, *path.parents) if (kind := _versioned(folder))), None)


def old_versions(kind: str) -> str:
    return (
        f"it belongs to {kind} table, whose files include old versions of its rows; "
        "export the current version as plain Parquet, or pass it as a frame"
    )


def _walk(folder: Path, visited: set[object]) -> Iterator[Path]:
    if identity(folder) in visited:
        raise ValueError("a link leads to one of its folders twice; each row must be read exactly once")
    if not visited or folder.is_symlink():
        kind = table[1] if (table := versioned_table(folder)) else None
    else:
        kind = _versioned(folder)
    if kind:
        raise ValueError(old_versions(kind))
    visited.add(identity(folder))
    for path in folder.iterdir():
        if not path.name.startswith((".", "_")):
            yield from _walk(path, visited) if path.is_dir() else [path]


def _versioned(folder: Path) -> str | None:
    if os.path.isdir(folder / "_delta_log"):
        return "a Delta Lake"
    if os.path.isdir(folder / ".hoodie"):
        return "a Hudi"
    try:
        return "an Iceberg" if any(map(ICEBERG_METADATA.fullmatch, os.listdir(folder / "metadata"))) else None
    except OSError:
        return None
