"""Cells as numbers, for a column with a range or with cuts. A date is its number of days since 1970-01-01."""

import math
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchlocal.checks import Array
from torchlocal.tables import dates, numerals
from torchlocal.tables.cells import (
    MISSING,
    PERCENT,
    TRUTH,
    Doubt,
    Marks,
    Notation,
    fold,
    readings,
)
from torchlocal.tables.columns import Bins, Numeric
from torchlocal.tables.distinct import Cells, Place
from torchlocal.tables.entries import FileOptions

NOT_A_NUMBER = "the value is not a finite number; correct it, or list it in file.missing"
NOT_DAYS = (
    "the value is a date, but the spec's numbers do not look like days since 1970-01-01; "
    "write them as dates, or correct the value"
)
BARE_NUMBER = (
    "the spec gives dates, but the value is a number, and programs count days from different starts; "
    "store it as a date, or list it in file.missing"
)
DATE_AMONG_NUMBERS = "the value is a date, but others in the column are numbers; correct it, or list it in file.missing"
MISSING_OR_NUMBER = (
    "file.missing lists a code with extra zeros, and the column also has that number without them; "
    "list the number too if both are missing, or else recode one"
)

# 1978 to 2079. Ages, years, Excel's serial numbers and 20260314 all lie outside, and would clip every date alike.
LIKELY_DAYS = (3000, 40_000)
_ISO_TIMESTAMP = r"^\d{4}-\d\d-\d\d[ T]([01]\d|2[0-3]):[0-5]\d(:[0-5]\d(\.\d{1,9})?)?(Z|[-+]\d\d:?\d\d)?$"
_RAISED = re.compile("[\u00b2\u00b3\u00b9\u2070-\u2089]")  # folding would read 10² and a footnoted 5¹ as 102 and 51


class QuantityReader:
    """Reads one entry of a spec over one table. What it remembers of earlier rows can only raise an error."""

    def __init__(
        self, column: Numeric | Bins, file: FileOptions, note: Callable[[Marks, Cells, np.ndarray], None]
    ) -> None:
        self._column, self._order, self._note = column, file.date_order, note
        self._missing = file.listing()
        self._first_date: Place | None = None
        self._has_numbers = False
        self._padded = [float(digits) for digits in self._missing.by_spelling if re.match(r"0\d", digits)]
        self._spellings: dict[float, set[str]] = {}

    def read(self, cells: Cells, notation: Notation) -> Array:
        """The feature or group of each distinct cell, or NaN if its rows are to be dropped."""
        wanted = np.ones(len(cells.values), dtype=bool)
        for i, label in cells.labelled().items() if self._missing.by_key else ():
            wanted[i] = self._missing.named(fold(label), notation) is None
        if cells.is_text:
            numbers, days = self._parse(cells, notation, wanted)
        elif cells.is_date:
            numbers, days = np.full(len(wanted), math.nan), self._typed_days(cells)
        else:
            numbers, days = cells.numbers(), None
        if self._missing.by_key:
            numbers = np.where(wanted & ~self._listed_as_missing(numbers, cells.width), numbers, math.nan)
        cells.refuse(np.isinf(numbers), "the value is infinite")
        values = self._combine(cells, numbers, days)
        convert = self._column.values if isinstance(self._column, Numeric) else self._column.codes_of
        return np.where(np.isnan(values), math.nan, convert(values))

    def _listed_as_missing(self, numbers: Array, width: type[np.floating]) -> np.ndarray:
        if width is not np.float64:
            return np.isin(numbers.astype(width).astype(float), list(self._missing.rounded(width)))
        widened = [code for code in self._missing.rounded(np.float32) if code % 1]
        return np.isin(numbers, [*self._missing.numbers(), *widened])

    def _combine(self, cells: Cells, numbers: Array, days: Array | None) -> Array:
        """Numbers and days as one array, once each is known to be what the spec's bounds measure."""
        if self._column.dated:
            days = np.full(len(numbers), math.nan) if days is None else days
            for i in np.flatnonzero(~np.isnan(numbers) & cells.used).tolist():
                # A float32 has too few digits for 20260315.
                if cells.width is not np.float64 or (day := dates.compact(numbers[i])) is None:
                    cells.place(i).fail(BARE_NUMBER)
                days[i] = self._day(cells, i, dict.fromkeys(dates.ORDERS, dates.Moment(day)))
            return days
        self._has_numbers = self._has_numbers or cells.first_place(~np.isnan(numbers)) is not None
        if days is not None:
            self._first_date = self._first_date or cells.first_place(~np.isnan(days))
        if self._first_date and self._has_numbers:
            self._first_date.fail(DATE_AMONG_NUMBERS)
        if days is None:
            return numbers
        low, high = self._column.bounds
        if high < LIKELY_DAYS[0] or low > LIKELY_DAYS[1]:
            cells.refuse((days < low) | (days > high), NOT_DAYS)
        return np.where(np.isnan(days), numbers, days)

    def _typed_days(self, cells: Cells) -> Array:
        whole, seconds = cells.moments()
        days = np.where(cells.used, whole, math.nan)
        listed = [moment.day for table in self._missing.by_moment.values() for moment in table]
        for i in np.flatnonzero(np.isin(days, listed)).tolist():
            days[i] = self._day(cells, i, dict.fromkeys(dates.ORDERS, dates.Moment(int(whole[i]), int(seconds[i]))))
        return days

    def _day(self, cells: Cells, position: int, found: dict[str, dates.Moment]) -> float:
        try:
            day = dates.settle(found, self._order).day
            return math.nan if self._missing.has_dates and self._missing.date(found) else day
        except Doubt as doubt:
            cells.place(position).fail(str(doubt))

    def _parse(self, cells: Cells, notation: Notation, wanted: np.ndarray) -> tuple[Array, Array | None]:
        """(the cells that are numbers, those that are dates, if any), each NaN elsewhere."""
        # Arrow parses the plainly written numbers, which are nearly always all of them.
        texts = cells.texts()
        found_plain = numerals.read(texts)
        numbers, marks = found_plain.numbers, np.zeros(len(texts), dtype=int)
        if notation.decimal == ",":
            numbers[found_plain.pointed] = math.nan
        elif notation.decimal is None:
            marks[found_plain.pointed] = Marks.POINT.value
            marks[found_plain.like_thousands] = Marks.DOUBTFUL_POINT.value
        plain = ~np.isnan(numbers)

        rest = ~plain if plain.all() else ~plain & wanted & cells.used
        days = _iso_days(texts, rest) if rest.any() and not self._missing.has_dates else None
        if days is not None:
            rest &= np.isnan(days)
        for i, raw in zip(np.flatnonzero(rest).tolist(), texts.filter(rest).to_pylist(), strict=True):
            written = readings(raw)
            text = fold(written[0])
            if text in MISSING or self._named_as_missing(written):
                continue
            if not _RAISED.search(written[0]) and (found := notation.number(text)):
                numbers[i], marks[i] = float(found[0]), found[1].value
            elif moments := dates.candidates(text):
                days = np.full(len(texts), math.nan) if days is None else days
                days[i] = self._day(cells, i, moments)
            else:
                numbers[i] = self._word(cells, i, text, notation)
        if self._padded:
            self._check_zeros(cells, numbers, notation)
        for mark in Marks:
            self._note(mark, cells, marks == mark.value)
        return numbers, days

    def _check_zeros(self, cells: Cells, numbers: Array, notation: Notation) -> None:
        """With "00" listed as missing, a true 0 beside it must not vanish."""
        texts = cells.texts()
        for i in np.flatnonzero(np.isin(numbers, self._padded) & cells.used).tolist():
            seen = self._spellings.setdefault(numbers[i], set())
            seen.add(notation.read(fold(readings(texts[i].as_py())[0])).spelling)
            if len(seen) > 1 and not seen <= self._missing.by_spelling.keys():
                cells.place(i).fail(MISSING_OR_NUMBER)

    def _named_as_missing(self, written: list[str]) -> bool:
        return bool(self._missing.by_text) and any(fold(text) in self._missing.by_text for text in written)

    def _word(self, cells: Cells, position: int, text: str, notation: Notation) -> float:
        """The number that a cell stands for which is no number or date."""
        if text in TRUTH or text in ("none", "nat"):
            return float(TRUTH.get(text, "nan"))
        self._refuse_form(place := cells.place(position), text, notation)
        place.fail(dates.UNREADABLE if self._column.dated else NOT_A_NUMBER, maybe_units=True)

    def _refuse_form(self, place: Place, text: str, notation: Notation) -> None:
        if "%" in text and replace(notation, percent="points").number(text):
            place.fail(PERCENT)
        if dates.short_year(text):
            place.fail(dates.SHORT_YEAR)


def _iso_days(texts: pa.Array, among: np.ndarray) -> Array | None:
    """The days of the ISO timestamps, if any. Nearly every timestamp is distinct, but their days are few."""
    if not (stamps := among & numerals.matching(texts, _ISO_TIMESTAMP)).any():
        return None
    written = pc.utf8_slice_codeunits(texts.filter(stamps).cast(pa.large_string()), 0, 10).dictionary_encode()
    found = [dates.candidates(text) for text in written.dictionary.to_pylist()]
    distinct = np.array([dates.settle(moments, None).day if moments else math.nan for moments in found])
    days = np.full(len(texts), math.nan)
    days[stamps] = distinct[written.indices.to_numpy()]
    return days
