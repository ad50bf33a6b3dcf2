"""Cells as the groups of a column with listed values."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchlocal.checks import Array
from torchlocal.tables import dates
from torchlocal.tables.cells import MISSING, PERCENT, TRUTH, Doubt, Marks, Notation, Reading, canonical, fold, readings
from torchlocal.tables.columns import Levels
from torchlocal.tables.distinct import Cells, Place
from torchlocal.tables.entries import FileOptions
from torchlocal.tables.listing import DROP, Listed, Listing

UNLISTED = "the value is not a level that the spec lists; list it, or say what to do with `other`"
SECOND_OTHER = "this is a second value that is not `positive`; check that, or give the outcome `negative` or `other`"
TWO_SPELLINGS = (
    "the column has values that differ only in zeros (as 07 and 007 do); list each spelling in quotes, "
    "or give the column `exact = true` if they are different codes and `exact = false` if they are one"
)
TWO_LEVELS = "the value could be any of several levels that differ only in zeros; store the codes as text, as listed"
TOO_NARROW = "the column's floats are too narrow to tell two of its levels apart; store it as float64 or as text"
NO_FULL_DATE = "the value is a date, but no level is a full date; write them as 2026-03-14, or store the column as text"
LABEL_OR_CODE = (
    "a listed number is this value's code and another value's label; put the levels in quotes to mean the labels, "
    "or remove the labels from the file"
)
REMEMBERED = 100_000  # distinct texts of a column that are not interpreted again in later chunks
_ABSENT = Listed("", False, DROP)


class Match(NamedTuple):
    """The listed value that a cell is, if any, and what the cell says."""

    listed: Listed | None
    reading: Reading


class LevelReader:
    """Reads one entry of a spec over one table. What it remembers of earlier rows can only raise an error."""

    def __init__(self, column: Levels, file: FileOptions, note: Callable[[Marks, Cells, np.ndarray], None]) -> None:
        self._column, self._order, self._note = column, file.date_order, note
        self._listing = file.listing(column.listed)
        self._rounded = {width: self._listing.rounded(width) for width in (np.float16, np.float32)}
        self._percentages = set() if file.percent else _percentages(self._listing)
        texts = [value.text for value in column.listed]
        self._dated = any(map(dates.candidates, texts))
        self._nearly_dated = [] if self._dated else list(filter(dates.may_be_date, texts))
        self._days = {moment.day for table in self._listing.by_moment.values() for moment in table}
        self._ordered = any(map(dates.needs_no_order, filter(dates.candidates, texts)))
        self._short_years = set(filter(None, map(dates.short_year, texts)))
        self._spellings: dict[str, set[str]] = {}
        self._known: dict[Notation, dict[bytes, Match]] = {}
        self._negative: tuple[str, Place] | None = None
        self._positives: set[str] = set()  # spellings that are one value if the outcome has another

    def read(self, cells: Cells, notation: Notation) -> Array:
        """The group of each distinct cell, or NaN if its rows are to be dropped."""
        match = self._matcher(cells, notation)
        groups, marks = np.full(len(cells.values), math.nan), np.zeros(len(cells.values), dtype=int)
        for i in np.flatnonzero(cells.used).tolist():
            try:
                listed, reading = match(i)
            except Doubt as doubt:
                cells.place(i).fail(str(doubt), maybe_units=str(doubt) == dates.UNREADABLE)
            group = listed.group if listed else self._other(reading.key, cells, i)
            groups[i] = math.nan if group == DROP else group
            if reading.marks is not Marks.NONE:
                marks[i] = reading.marks.value
        for mark in (Marks.DOUBTFUL_POINT, Marks.DOUBTFUL_COMMA):
            self._note(mark, cells, marks == mark.value)
        return groups

    def finish(self) -> None:
        """Raise if two spellings of the positive value may be the outcome's two classes."""
        if len(self._positives) > 1 and self._negative is None:
            raise ValueError(f"column {self._column.column!r}: {TWO_SPELLINGS}")

    def _matcher(self, cells: Cells, notation: Notation) -> Callable[[int], Match]:
        if cells.is_date:
            days, seconds = (part.tolist() for part in cells.moments())
            return lambda i: self._date(dict.fromkeys(dates.ORDERS, dates.Moment(days[i], seconds[i])))
        raws, labels, is_text, width = cells.texts().to_pylist(), cells.labelled(), cells.is_text, cells.width
        named = {label: self._listing.named(fold(label), notation) for label in cells.labels.values()}
        claimed, known = set(named.values()), self._known.setdefault(notation, {})

        def match(i: int) -> Match:
            if i in labels and (listed := named[labels[i]]):
                return Match(listed, Reading(listed.text))
            found = known.get(raws[i]) if is_text else self._number(raws[i].decode(), width)
            if found is None:
                found = self._text(raws[i], notation)
                if len(known) < REMEMBERED:
                    known[raws[i]] = found
            if i in labels and found.listed and found.listed in claimed:
                # With the labels "0" for 1 and "1" for 2, the level 1 must not take both codes.
                if found.listed.is_number:
                    raise Doubt(LABEL_OR_CODE)
                return Match(None, found.reading)
            return found

        return match

    def _text(self, raw: bytes, notation: Notation) -> Match:
        listing, exact = self._listing, self._column.exact
        texts = [fold(text) for text in readings(raw)]
        text = next((text for text in texts if text in listing.by_text), texts[0])
        reading = notation.read(text)
        spelt = listing.by_text.get(text)
        if reading.marks is not Marks.NONE and (spelt or not self._mark_matters(text, reading, notation)):
            reading = reading._replace(marks=Marks.NONE)
        spelt = spelt or listing.by_spelling.get(reading.spelling)
        if exact and not spelt and (reading.spelling or reading.key not in listing.by_key):
            return Match(_ABSENT if text in MISSING else None, Reading(text, marks=reading.marks))
        if listed := spelt or _only(listing.by_key.get(reading.key), TWO_LEVELS):
            self._check_zeros(listed, reading)
            return Match(listed, reading)
        return self._unlisted(text, reading)

    def _number(self, text: str, width: type[np.floating]) -> Match:
        reading = Reading(Notation(".").read(text).key)
        values = self._listing.by_key.get(reading.key)
        if width in self._rounded:
            close = self._rounded[width].get(float(width(text)))
            # 0.1 and 0.10000000001 are one float32, so the closer of them has no better claim.
            if close and close != values:
                return Match(_only([v for v in close if v.group != DROP] or close, TOO_NARROW), reading)
        if values:
            return Match(_only([value for value in values if value.is_number] or values, TWO_LEVELS), reading)
        return self._unlisted(text, reading, width is np.float64)

    def _unlisted(self, text: str, reading: Reading, all_digits: bool = True) -> Match:
        """A cell that is no listed value as it stands may still be one in another form."""
        if text in MISSING or (self._dated and text == "nat"):
            return Match(_ABSENT, reading)
        if reading.key in self._percentages:
            raise Doubt(PERCENT)
        number = reading.number
        if number is not None and number % 1 and (values := self._rounded[np.float32].get(number)):
            return Match(_only(values, TOO_NARROW), reading)  # a float32 that some program has widened
        if not (self._listing.has_dates or self._nearly_dated):
            return Match(None, reading)
        found = dates.candidates(text)
        if self._dated and all_digits and number and (day := dates.compact(number)) is not None:
            found = dict.fromkeys(dates.ORDERS, dates.Moment(day))
        if found:
            if self._ordered or (self._order and self._dated):
                dates.settle(found, self._order)
            return self._date(found)
        doubtful = self._dated and dates.may_be_date(text) and any(dates.may_be_day(text, day) for day in self._days)
        if doubtful or dates.short_year(text) in self._short_years:
            raise Doubt(dates.why_not(text))
        return Match(None, reading)

    def _date(self, found: dict[str, dates.Moment]) -> Match:
        listed = self._listing.date(found)
        days = {moment.day for moment in found.values()}
        if listed is None and any(dates.may_be_day(text, day) for text in self._nearly_dated for day in days):
            raise Doubt(NO_FULL_DATE)
        return Match(listed, Reading(f"day {dates.under(found, self._order or 'dmy').day}"))

    def _mark_matters(self, text: str, reading: Reading, notation: Notation) -> bool:
        """Whether a cell such as 1.000 would be a listed value if its mark meant the other thing."""
        if reading.marks not in (Marks.DOUBTFUL_POINT, Marks.DOUBTFUL_COMMA):
            return False
        keys = {replace(notation, decimal=mark).read(text).key for mark in ".,"} - {reading.key}
        return not keys.isdisjoint(self._listing.by_key)

    def _check_zeros(self, listed: Listed, reading: Reading) -> None:
        column = self._column
        if not reading.spelling or column.exact is not None:
            return
        if listed.text in TRUTH or listed.group == column.other:  # no code, or one that would go to the same group
            return
        # A complete list of whole numbers says that the column has no other codes for 01 to be.
        whole = listed.is_number and re.fullmatch(r"-?\d+", listed.text)
        if column.other is None and whole:
            return
        seen = self._spellings.setdefault(reading.key, set())
        seen.add(reading.spelling)
        if len(seen) == 1 or seen <= self._listing.by_spelling.keys():
            return
        # Amounts are written as 5 or with a fixed number of decimals, and neither says more than the other.
        if listed.is_number and len(seen) == 2 and min(seen) == reading.key and max(seen).startswith(f"{reading.key}."):
            return
        if not (column.one_other and listed.group != DROP and (whole or listed.text in TRUTH.values())):
            raise Doubt(TWO_SPELLINGS)
        self._positives |= seen

    def _other(self, key: str, cells: Cells, position: int) -> int:
        if self._column.other is None:
            cells.place(position).fail(UNLISTED, maybe_units=True)
        if self._column.one_other:
            self._negative = self._negative or (key, cells.place(position))
            if key != self._negative[0]:
                replace(cells.place(position), first=self._negative[1].first).fail(SECOND_OTHER, maybe_units=True)
        return self._column.other


def _only(values: list[Listed] | None, cause: str) -> Listed | None:
    if values and len({value.group for value in values}) > 1:
        raise Doubt(cause)
    return values[0] if values else None


def _percentages(listing: Listing) -> set[str]:
    """The keys that would be listed values if 3% were 3, or if it were 0.03."""
    keys = set()
    for key in listing.by_key:
        if Reading(bare := key.removesuffix("%")).number is not None:
            shift, sign = (-2, "") if key.endswith("%") else (2, "%")
            keys |= {bare + sign, canonical(bare, shift) + sign}
    return keys
