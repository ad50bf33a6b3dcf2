"""Which files of a Delta Lake table are current, by its log. A log that leaves any doubt is refused."""

import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NoReturn
from urllib.parse import unquote

import pyarrow as pa

LOG, CHANGES = "_delta_log", "_change_data"
COMMIT = re.compile(r"(\d{20})\.json")
CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
# The last two change how files are read only once they are used, which is checked apart.
KNOWN_FEATURES = {"timestampNtz", "vacuumProtocolCheck", "columnMapping", "deletionVectors"}

Action = dict[str, Any]
Partition = dict[
    str, bytes | float | None
]  # the columns that have one value for a whole file, and are not stored in it


class _BadValue(Exception):
    """A partition's value is not of its column's type."""


def current_files(table: Path) -> dict[Path, Partition]:
    """The files of the latest version, relative to `table`."""
    try:
        return _replay(_versions(table / LOG))
    except (json.JSONDecodeError, UnicodeError, _BadValue, RecursionError, LookupError, TypeError, AttributeError):
        pass  # refused outside the handler, whose error holds the log's text, with its statistics of the cells
    refuse("whose log is damaged")


def refuse(cause: str) -> NoReturn:
    raise ValueError(
        f"it belongs to a Delta Lake table {cause}; export the current version as plain Parquet, or pass it as a frame"
    )


def _versions(log: Path) -> Iterator[list[Action]]:
    """The actions of each version, from the first commit or else from the latest whole checkpoint."""
    files = sorted(log.iterdir())
    commits = {int(found[1]): file for file in files if (found := COMMIT.fullmatch(file.name))}
    checkpoints: dict[tuple[int, int], list[Path]] = {}
    for file in files:
        if found := CHECKPOINT.fullmatch(file.name):
            checkpoints.setdefault((int(found[1]), int(found[2] or 1)), []).append(file)
    latest = max((int(file.name[:20]) for file in files if re.match(r"\d{20}\.", file.name)), default=0)
    whole = [key for key, parts in checkpoints.items() if len(parts) == key[1]]
    start = 0
    if whole and len(commits) <= latest:
        yield _checkpoint(checkpoints[max(whole)])
        start = max(whole)[0] + 1
    for version in range(start, latest + 1):
        if version not in commits:
            refuse("whose log lacks a version")
        if not (actions := [json.loads(line) for line in commits[version].read_bytes().splitlines() if line.strip()]):
            refuse("whose log is damaged")
        yield actions


def _checkpoint(parts: list[Path]) -> list[Action]:
    from pyarrow import parquet  # slow to import

    wanted = ["add.path", "add.partitionValues", "add.deletionVector", "metaData", "protocol", "sidecar"]
    actions: list[Action] = []
    try:
        for part in parts:
            with parquet.ParquetFile(part) as file:
                actions += file.read(wanted).to_pylist()
    except (pa.ArrowException, OSError):
        actions = []
    if not any(action.get("protocol") for action in actions) or any(action.get("sidecar") for action in actions):
        refuse("whose checkpoint cannot be read")
    return actions


def _replay(versions: Iterable[list[Action]]) -> dict[Path, Partition]:
    added: dict[Path, Action] = {}
    protocol: Action = {}
    metadata: Action = {}
    for actions in versions:
        # A version's actions have no order, and one that both removes and adds a file keeps it.
        for action in actions:
            if action.get("remove"):
                added.pop(_path(action["remove"]), None)
        for action in actions:
            if action.get("add"):
                added[_path(action["add"])] = action["add"]
            protocol, metadata = action.get("protocol") or protocol, action.get("metaData") or metadata
    if protocol.get("minReaderVersion", 1) > 3 or not set(protocol.get("readerFeatures") or ()) <= KNOWN_FEATURES:
        refuse("that needs reader features which torchlocal lacks")
    if _pairs(metadata, "configuration").get("delta.columnMapping.mode", "none").lower() != "none":
        refuse("with column mapping")
    if any(add.get("deletionVector") for add in added.values()):
        refuse("with deletion vectors, whose files include old versions of its rows")
    types = {
        field["name"]: field["type"] for field in json.loads(metadata.get("schemaString") or "{}").get("fields", ())
    }
    return {
        path: {name: _value(text, types.get(name, "")) for name, text in _pairs(add, "partitionValues").items()}
        for path, add in added.items()
    }


def _value(text: str | None, kind: str) -> bytes | float | None:
    """The log writes a fraction with a point whatever the spec's decimal mark, and bytes as \\u escapes."""
    if not text:
        return None
    try:
        if kind.startswith(("float", "double", "decimal")) and not re.fullmatch(r"-?\d+", text):
            return float(text)
        if kind == "binary":
            return re.sub(r"\\u00([0-9A-Fa-f]{2})", lambda found: chr(int(found[1], 16)), text).encode("latin-1")
        return text.encode()
    except ValueError:
        raise _BadValue from None


def _pairs(action: Action, field: str) -> dict[str, Any]:
    """A map, which a commit has as an object and a checkpoint as a list of pairs."""
    found = action.get(field) or {}
    return found if isinstance(found, dict) else {pair[0]: pair[1] for pair in found}


def _path(action: Action) -> Path:
    path = PurePosixPath(unquote(action["path"]))
    if path.is_absolute() or ".." in path.parts or re.match(r"[A-Za-z][\w+.-]*:/", action["path"]):
        refuse("whose log names files outside its folder")
    return Path(path)
