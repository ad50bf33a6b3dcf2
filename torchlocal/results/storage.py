"""A table as JSON. docs/results.md describes the format."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from torchlocal.results.ratio import Ratio
from torchlocal.results.release import Certificate, Release

FORMAT, VERSION = "torchlocal-table", 1
_NUMBER, _TEXT, _NONE = (int, float), (str,), (type(None),)
_RELEASE = {
    **dict.fromkeys(["term", "method", "unit"], _TEXT),
    **dict.fromkeys(["epsilon", "delta"], _NUMBER),
    **dict.fromkeys(["value", "noise_std", "std_error", "dof"], _NUMBER + _NONE),
    **dict.fromkeys(["warning", "advice", "penalty", "note"], _TEXT + _NONE),
    "private": (bool,),
}
_TABLE = {"nobs": _NUMBER + _NONE, "rsquared": _NUMBER + _NONE, "model": _TEXT + _NONE, "formula": _TEXT + _NONE}


def dumps(table: Any) -> str:
    return json.dumps({"format": FORMAT, "version": VERSION, **_plain(asdict(table))}, indent=1, allow_nan=False) + "\n"


def fields(text: str | bytes) -> dict[str, Any]:
    """The arguments of a ReleaseTable."""
    try:
        record = json.loads(text, object_hook=_number)
    except (ValueError, RecursionError):
        raise ValueError("it is not JSON, or is cut short") from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError("it is not a table that torchlocal saved")
    if record.get("version") != VERSION:
        raise ValueError(f"it has version {record.get('version')!r}, but this torchlocal reads version {VERSION}")
    try:
        releases = tuple(map(_release, record["releases"]))
        correlation = record["correlation"] and tuple(tuple(map(float, row)) for row in record["correlation"])
        if not releases or (correlation is not None and {len(correlation), *map(len, correlation)} != {len(releases)}):
            raise ValueError("it has no terms, or a correlation of another size")
        texts = {name: tuple(map(str, record[name])) for name in ("aliases", "notes")}
        return {"releases": releases, "correlation": correlation, **texts, **_typed(record, _TABLE)}
    except KeyError as error:
        raise ValueError(f"it lacks the key {error}") from None
    except (TypeError, AttributeError):
        raise ValueError("a part of it has the wrong shape") from None


def _release(record: Mapping[str, Any]) -> Release:
    parts: dict[str, Any] = {}
    for name, kind in (("certificate", Certificate), ("ratio", Ratio)):
        given = record[name]
        parts[name] = given and kind(**_typed(given, dict.fromkeys(given, _NUMBER + _NONE)))
    return Release(**_typed(record, _RELEASE), **parts)


def _typed(record: Mapping[str, Any], kinds: Mapping[str, tuple[type, ...]]) -> dict[str, Any]:
    if wrong := [name for name, allowed in kinds.items() if type(record[name]) not in allowed]:
        raise ValueError(f"its {wrong[0]!r} has the wrong type")
    return {name: record[name] for name in kinds}


def _plain(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, dict):
        return {name: _plain(part) for name, part in value.items()}
    if isinstance(value, (list, tuple)):
        return list(map(_plain, value))
    return {"float": str(float(value))} if isinstance(value, float) and not math.isfinite(value) else value


def _number(record: dict[str, Any]) -> Any:
    return float(record["float"]) if record.keys() == {"float"} and isinstance(record["float"], str) else record
