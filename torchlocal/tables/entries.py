"""The entries of a spec: its file options, its outcome and each of its columns, checked one by one."""

import datetime as dt
import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from typing import Any

import numpy as np

from torchlocal import checks
from torchlocal.tables import dates
from torchlocal.tables.cells import PERCENT_SHIFTS, Doubt, Notation, fold
from torchlocal.tables.columns import Bins, Described, Levels, Numeric
from torchlocal.tables.listing import DROP, Listed, Listing, shown

FILE_KEYS = {"encoding", "delimiter", "decimal", "sheet", "missing", "date_order", "percent"}
_DATE = (dt.date, np.datetime64)
_LEVEL = (str, int, float, Decimal, np.number, np.bool_, *_DATE)


@dataclass(frozen=True)
class FileOptions:
    """What a spec says about its data file. Anything left as None is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    listed_missing: tuple[Listed, ...] = ()
    date_order: str | None = None
    percent: str | None = None

    @property
    def missing(self) -> frozenset[str]:
        """The keys of the values that the spec lists as missing."""
        return frozenset(self.listing().by_key)

    def listing(self, levels: tuple[Listed, ...] = ()) -> Listing:
        """The tables in which to look up a cell of a column with these levels."""
        return Listing(levels, self.listed_missing, Notation(self.decimal, percent=self.percent), self.date_order)


def file_options(entry: Any) -> FileOptions:
    check_keys("[file]", entry, FILE_KEYS)
    texts = {key: value for key, value in entry.items() if key != "missing"}
    if not all(isinstance(value, str) for value in texts.values()) or not isinstance(
        entry.get("missing", []), (list, tuple)
    ):
        raise ValueError("in [file], missing must be a list, and every other value text")
    options = FileOptions(**texts, listed_missing=tuple(Listed.of(value, DROP) for value in entry.get("missing", [])))
    if options.decimal not in (None, ".", ","):
        raise ValueError('file.decimal must be "." or ","')
    if options.date_order not in (None, *dates.ORDERS):
        raise ValueError('file.date_order must be "dmy" or "mdy"; a date that starts with its year needs neither')
    if options.percent not in (None, *PERCENT_SHIFTS):
        raise ValueError('file.percent must be "points" (50% is 50) or "fraction" (50% is 0.5)')
    if options.delimiter is not None and (len(options.delimiter.encode()) != 1 or options.delimiter in '"\r\n'):
        raise ValueError("file.delimiter must be one ASCII character")
    try:
        "".encode(options.encoding or "utf-8")
    except LookupError:
        raise ValueError(f"file.encoding {options.encoding!r} is not a known encoding") from None
    return options


def outcome(entry: Any, model: str, file: FileOptions) -> Described:
    keys = {"positive", "negative", "other", "exact", "above"} if model == "logistic" else {"range", "transform"}
    check_keys(f"the outcome of a {model} model", entry, {"column"} | keys)
    column = _name("outcome.column", entry.get("column"))
    if model != "logistic":
        return _numeric(column, column, entry, "outcome", file)
    if "above" in entry and len(entry) == 2:
        (cut,), dated = _bounds("outcome.above", [entry["above"]], file)
        return Bins(column, column, (), (math.nextafter(cut, math.inf),), (0, 1), dated)
    if "positive" not in entry or "above" in entry:
        raise ValueError("a logistic outcome needs either `positive`, the value that counts as 1, or `above` alone")
    listed, exact = _listed("outcome", [entry.get("negative"), entry["positive"]], file), _exact("outcome", entry)
    if "negative" not in entry and "other" not in entry:
        return Levels(column, column, (), listed, 0, one_other=True, exact=exact)
    if "negative" not in entry and entry["other"] != "negative":
        raise ValueError('outcome needs `negative`, unless other = "negative"')
    return Levels(column, column, (), listed, _other("outcome", entry, ["negative", "positive"]), exact=exact)


def column(name: str, entry: Any, file: FileOptions) -> Described:
    where = f"columns.{name}"
    extras = {
        "range": {"transform"},
        "levels": {"other", "exact"},
        "bins": {"labels"},
        "equals": {"exact"},
        "between": set(),
    }
    check_keys(where, entry, {"column", *extras, "transform", "other", "labels", "exact"})
    kinds = [kind for kind in extras if kind in entry] or ["range"] * (entry.keys() <= {"column", "transform"})
    if len(kinds) != 1:
        raise ValueError(f"{where} needs exactly one of {', '.join(extras)}, or none for a number of any size")
    kind, column = kinds[0], _name(f"{where}.column", entry.get("column", name))
    check_keys(f"{where}, which has {kind},", entry, {"column", kind, *extras[kind]})
    if kind == "range":
        return _numeric(name, column, entry, where, file)
    if kind == "equals":
        return Levels(name, column, (), _listed(where, [None, entry["equals"]], file), 0, exact=_exact(where, entry))
    if kind == "between":
        (low, high), dated = _bounds(f"{where}.between", entry["between"], file, 2)
        return Bins(name, column, (), (low, math.nextafter(high, math.inf)), (0, 1, 0), dated)
    return (_bins if kind == "bins" else _levels)(name, column, entry, where, file)


def _bins(name: str, column: str, entry: Mapping[str, Any], where: str, file: FileOptions) -> Described:
    cuts, dated = _bounds(f"{where}.bins", entry["bins"], file)
    ends = [dates.label(cut) if dated else f"{cut:.15g}" for cut in cuts]
    default = [f"<{ends[0]}", *(f"{low} to {high}" for low, high in pairwise(ends)), f"{ends[-1]}+"]
    labels = entry.get("labels", default)
    if not isinstance(labels, (list, tuple)) or len(labels) != len(default):
        raise ValueError(f"{where}.labels must list {len(default)} names, one more than there are cuts")
    return Bins(name, column, tuple(map(str, labels)), tuple(cuts), tuple(range(len(labels))), dated)


def _levels(name: str, column: str, entry: Mapping[str, Any], where: str, file: FileOptions) -> Described:
    levels = entry["levels"]
    if not isinstance(levels, (list, tuple, Mapping)) or len(levels) < 2:
        raise ValueError(f"{where}.levels must list at least two levels")
    listed = _listed(where, list(levels.values() if isinstance(levels, Mapping) else levels), file)
    labels = ["+".join(map(shown, level)) if isinstance(level, (list, tuple)) else shown(level) for level in levels]
    return Levels(name, column, tuple(labels), listed, _other(where, entry, labels), exact=_exact(where, entry))


def _numeric(name: str, column: str, entry: Mapping[str, Any], where: str, file: FileOptions) -> Numeric:
    if entry.get("transform", "log") != "log":
        raise ValueError(f'{where}.transform must be "log"')
    if "range" not in entry:
        return Numeric(name, column, log="transform" in entry)
    (low, high), dated = _bounds(f"{where}.range", entry["range"], file, 2)
    if "transform" in entry and dated:
        raise ValueError(f"{where} has dates, which take no transform")
    if "transform" in entry and low <= 0:
        raise ValueError(f"{where}.range must start above 0 for a log transform")
    return Numeric(name, column, low, high, "transform" in entry, dated)


def _listed(where: str, groups: list[Any], file: FileOptions) -> tuple[Listed, ...]:
    listed = []
    for code, group in enumerate(groups):
        for value in group if isinstance(group, (list, tuple)) else [] if group is None else [group]:
            if not isinstance(value, _LEVEL) or value != value or not fold(shown(value)):
                raise ValueError(f"{where}: a level must be a number, a date or text that is not empty, not {value!r}")
            listed.append(Listed.of(value, code))
    if not listed:
        raise ValueError(f"{where} lists no value")
    try:
        file.listing(tuple(listed))
    except ValueError as error:
        raise ValueError(f"{where} {error}") from None
    return tuple(listed)


def _other(where: str, entry: Mapping[str, Any], labels: list[str]) -> int | None:
    if "other" not in entry:
        return None
    wanted, texts = fold(shown(entry["other"])), [fold(label) for label in labels]
    keys = [Notation(".").read(text, accounting=False).key for text in (wanted, *texts)]
    if wanted in texts:
        return texts.index(wanted)
    if keys[1:].count(keys[0]) == 1:
        return keys[1:].index(keys[0])
    if wanted not in ("error", "drop"):
        raise ValueError(f'{where}.other must be "error", "drop" or one of: {", ".join(labels)}')
    return DROP if wanted == "drop" else None


def _exact(where: str, entry: Mapping[str, Any]) -> bool | None:
    if not isinstance(entry.get("exact", True), bool):
        raise ValueError(f"{where}.exact must be true or false")
    return entry.get("exact")


def check_keys(where: str, entry: Any, allowed: set[str]) -> None:
    if not isinstance(entry, Mapping):
        raise ValueError(f"{where} must be a table with keys from: {', '.join(sorted(allowed))}")
    for key in entry:
        if key not in allowed:
            near = difflib.get_close_matches(str(key).lower(), allowed, 1)
            raise ValueError(
                f"{where} takes no key {key!r}; "
                + (f"did you mean {near[0]!r}?" if near else f"it takes: {', '.join(sorted(allowed))}")
            )


def _name(where: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"{where} must be the name of a column")
    return value


def _bounds(where: str, values: Any, file: FileOptions, count: int | None = None) -> tuple[list[float], bool]:
    """(increasing numbers, whether the spec gave them as dates)."""
    if not isinstance(values, (list, tuple)) or not values or len(values) != (count or len(values)):
        raise ValueError(f"{where} must be {'[low, high]' if count else 'a list of cuts'}")
    days = [_day(where, value, file.date_order) for value in values if isinstance(value, (str, *_DATE))]
    if 0 < len(days) < len(values):
        raise ValueError(f"{where} must be all numbers or all dates")
    numbers = days or [checks.number(f"each entry of {where}", value) for value in values]
    checks.finite_array(where, numbers)
    if any(low >= high for low, high in pairwise(numbers)):
        raise ValueError(f"{where} must be in increasing order")
    return numbers, bool(days)


def _day(where: str, value: object, order: str | None) -> float:
    text = fold(shown(value))
    if not (found := dates.candidates(text)):
        cause = dates.SHORT_YEAR if dates.short_year(text) else "it must be a number without quotes, or a date"
        raise ValueError(f"{where} has {shown(value)!r}, but {cause}")
    try:
        moment = dates.under(found, order) if order else dates.settle(found, None)
    except Doubt as doubt:
        raise ValueError(f"{where} has {shown(value)!r}, but {doubt}") from None
    if moment.second:
        raise ValueError(f"{where} has a time of day, but dates are compared as whole days")
    return float(moment.day)
