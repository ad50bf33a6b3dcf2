"""Dates as text and as objects. A date is the calendar day that it shows, whatever its time and zone.

dateutil and pandas guess the order and the century, and pandas lets the first row guess for all. This does not guess.
"""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np

from torchlocal.tables.cells import Doubt

ORDERS = ("dmy", "mdy")
EPOCH = dt.date(1970, 1, 1)
AMBIGUOUS = 'the order of day and month in the date is ambiguous; set file.date_order to "dmy" or "mdy"'
SHORT_YEAR = "the date has a two-digit year, whose century is unknown; save the dates with four digits"
UNREADABLE = "the value cannot be read as a date; write it as 2026-03-14, or list it in file.missing"

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {spelling: i for i, name in enumerate(_NAMES.split(), 1) for spelling in (name, name[:3])} | {"sept": 9}
_LONGEST = 80  # no date is longer, and the patterns need not be fast on texts that are
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? ")
_TIME = re.compile(
    r"(?:t|,? (?:at )?|:)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?(?: ?(?:z|utc?|[a-z]{1,3}t))?(?: ?[-+]\d\d?(?::?\d\d)?)?(?: ?\[[-+/\w]+\])?$",
    re.A,
)
_DAY, _NAME, _YEAR, _GAP = r"(\d\d?)(?:st|nd|rd|th)?", r"([a-z]{3,9})", r"(\d{4}|\d\d)", r"[-/., ]"
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/. 年년] ?)(\d\d?|[a-z]{3,9})(?:[-/. 月월] ?)(\d\d?)[.日일]?", re.A)
_YEAR_LAST = tuple(
    re.compile(pattern, re.A)
    for pattern in (
        rf"(\d\d?)[-/. ] ?(\d\d?)[-/. ] ?{_YEAR}\.?",
        rf"{_DAY}(?: of)?{_GAP}{{0,2}}{_NAME}{_GAP}{{0,3}}{_YEAR}",
        rf"{_NAME}{_GAP}{{0,2}}{_DAY}{_GAP}{{1,2}}{_YEAR}",
    )
)


class Moment(NamedTuple):
    """Days since 1970-01-01, and the second of that day if a time is written."""

    day: int
    second: int | None = None


def candidates(text: str) -> dict[str, Moment]:
    """What a folded text means under each order in which it is a full date. It is empty for any other text."""
    if (found := _fields(text)) is None or len(found[2]) < 4:
        return {}
    first, second, year, time, ordered = found
    pairs = {"dmy": (first, second), "mdy": (first, second) if ordered else (second, first)}
    days = {order: _days(int(year), month, day) for order, (day, month) in pairs.items()}
    return {order: Moment(day, time) for order, day in days.items() if day is not None}


def settle(found: dict[str, Moment], order: str | None) -> Moment:
    """The one meaning among `candidates` that is left."""
    if order is None:
        if len(set(found.values())) > 1:
            raise Doubt(AMBIGUOUS)
        return next(iter(found.values()))
    if order not in found:
        raise Doubt(f'the date is not in the order "{order}" that file.date_order states')
    return found[order]


def under(found: dict[str, Moment], order: str) -> Moment:
    """The meaning in `order`, or else the only one."""
    return found.get(order) or next(iter(found.values()))


def needs_no_order(text: str) -> bool:
    """Whether a date starts with its year or names its month."""
    return (found := _fields(text)) is not None and found[4]


def short_year(text: str) -> tuple[int, int, str] | None:
    """The three parts of a date with a two-digit year."""
    return found[:3] if (found := _fields(text)) and len(found[2]) == 2 else None


def compact(number: float) -> int | None:
    """The day of a number such as 20260314."""
    if not 1e7 <= number < 1e8 or number % 1:
        return None
    return _days(int(number) // 10_000, int(number) // 100 % 100, int(number) % 100)


def may_be_date(text: str) -> bool:
    """Whether a text could be some part or form of a date: 14/03, 14 mars, 2026, or a count of days or seconds."""
    runs = re.findall(r"\d+", text[:_LONGEST].removesuffix(".0"))
    if len(runs) != 1:
        return bool(runs)
    named = any(word in _MONTHS for word in re.findall(r"[a-z]+", text[:_LONGEST]))
    return named or len(runs[0]) > 4 or 1800 <= int(runs[0]) < 2200


def may_be_day(text: str, day: int) -> bool:
    """Whether a text for which `may_be_date` holds could stand for this day. Only its digits can rule that out."""
    text = re.sub(r"\d\d?:\d\d(?::\d\d)?", " ", text[:_LONGEST].removesuffix(".0"))
    runs = re.findall(r"\d+", text)
    if re.fullmatch(r"0{5,}|9{5,}", "".join(runs)):  # placeholders, such as 0000-00-00 and 99/99/9999
        return False
    date = EPOCH + dt.timedelta(min(max(day, (dt.date.min - EPOCH).days), (dt.date.max - EPOCH).days))
    numbers, years = set(map(int, runs)), {int(run) for run in runs if len(run) > 2}
    if any(year != date.year and not 1800 <= year < 2200 for year in years):  # a count, or parts run together
        return True
    if years and not numbers & {date.year, date.year % 100}:
        return False
    if len(runs) < 2 or re.search(r"(?<![a-z])(?:[hqw]|wk|week|quarter|day)[- ]?\d", text):
        return True
    return date.day in numbers or (len(runs) == 2 and date.month in numbers)


def why_not(text: str) -> str:
    return SHORT_YEAR if short_year(text) else UNREADABLE


def iso(value: dt.date | np.datetime64) -> str:
    """A date object as text. Midnight is left out, since pandas and Excel store every plain date so."""
    if isinstance(value, np.datetime64):
        return str(value.astype("M8[s]")).replace("T", " ").removesuffix(" 00:00:00")
    if isinstance(value, dt.datetime):
        return value.replace(tzinfo=None).isoformat(" ").removesuffix(" 00:00:00")
    return value.isoformat()


def label(day: float) -> str:
    return (EPOCH + dt.timedelta(day)).isoformat()


def _fields(text: str) -> tuple[int, int, str, int | None, bool] | None:
    """(day, month, the year's digits, the second of the day, whether day and month are known to be that way round)."""
    if len(text) > _LONGEST:
        return None
    text, time = _WEEKDAY.sub("", text), None
    if ":" in text:
        if not (clock := _TIME.search(text)):
            return None
        hour, minute, second = (int(clock[part] or 0) for part in ("hour", "minute", "second"))
        if hour > (12 if clock["half"] else 23) or minute > 59 or second > 60:
            return None
        if clock["half"]:
            hour = hour % 12 + 12 * (clock["half"] == "p")
        text, time = text[: clock.start()], 3600 * hour + 60 * minute + second
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day = found.groups()
        ordered = True
    elif found := next(filter(None, (pattern.fullmatch(text) for pattern in _YEAR_LAST)), None):
        day, month, year = found.groups()
        ordered = not (day + month).isdigit()
        if not day.isdigit():
            day, month = month, day
    else:
        return None
    number = int(month) if month.isdigit() else _MONTHS.get(month)
    return None if number is None else (int(day), number, year, time, ordered)


def _days(year: int, month: int, day: int) -> int | None:
    try:
        return (dt.date(year, month, day) - EPOCH).days
    except ValueError:
        return None
