"""The values that a spec lists, as levels or as missing, and the ways in which a cell can be one of them."""

import datetime as dt
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from torchlocal.tables import dates
from torchlocal.tables.cells import TRUTH, Doubt, Notation, Reading, fold
from torchlocal.tables.dates import Moment

DROP = -1  # the group of a row that is left out


@dataclass(frozen=True)
class Listed:
    """One value of a spec.

    Attributes:
        text: the value, folded.
        is_number: whether the spec gives a number, which unlike text has no spelling.
        group: the level's group, or DROP for a missing value.
    """

    text: str
    is_number: bool
    group: int

    @classmethod
    def of(cls, value: object, group: int) -> "Listed":
        return cls(fold(shown(value)), isinstance(value, (int, float, Decimal, np.number, np.bool_)), group)


def shown(value: object) -> str:
    return dates.iso(value) if isinstance(value, (dt.date, np.datetime64)) else str(value)


class Listing:
    """Tables in which to look a cell up. A level wins over a missing value that it equals.

    Attributes:
        by_text: the values given as text.
        by_spelling: the values that are numbers, by their digits with every zero.
        by_key: the values by key. Several share one if they differ only in zeros.
        by_moment: for each order of day and month that the spec leaves open, the values that are dates.
    """

    def __init__(
        self, levels: Iterable[Listed], missing: Iterable[Listed], notation: Notation, date_order: str | None
    ) -> None:
        self.by_text: dict[str, Listed] = {}
        self.by_spelling: dict[str, Listed] = {}
        self.by_key: dict[str, list[Listed]] = {}
        self.by_moment: dict[str, dict[Moment, Listed]] = {
            order: {} for order in dates.ORDERS if date_order in (None, order)
        }
        self._notation = notation
        for value in (*levels, *missing):
            self._add(value)

    @property
    def has_dates(self) -> bool:
        return any(self.by_moment.values())

    def numbers(self) -> dict[float, list[Listed]]:
        return {number: values for key, values in self.by_key.items() if (number := Reading(key).number) is not None}

    def rounded(self, width: type[np.floating]) -> dict[float, list[Listed]]:
        """The numbers as a narrow float holds them: there 1/3 is 0.33333334, and 999999999 is 1e9."""
        found: dict[float, list[Listed]] = {}
        with np.errstate(over="ignore"):
            for number, values in self.numbers().items():
                if np.isfinite(narrow := width(number)) and (narrow or not number):
                    found.setdefault(float(narrow), []).extend(values)
        return found

    def named(self, text: str, notation: Notation) -> Listed | None:
        """The value that a folded label is."""
        reading = notation.read(text, accounting=False)
        same = self.by_key.get(reading.key, [])
        only = same[0] if len({value.group for value in same}) == 1 else None
        return self.by_text.get(text) or self.by_spelling.get(reading.spelling) or only

    def date(self, found: dict[str, Moment]) -> Listed | None:
        """The value that a date is under every open order. A listed time wins over its whole day."""
        hits = []
        for order, table in self.by_moment.items():
            day, second = dates.under(found, order)
            hits.append(table.get(Moment(day, second or 0)) or table.get(Moment(day)))
        if len({hit and hit.group for hit in hits}) > 1:
            raise Doubt(dates.AMBIGUOUS)
        return hits[0]

    def _add(self, value: Listed) -> None:
        # A spec writes numbers with a point, but a quoted "1,5" is one and a half wherever a cell would be.
        comma = self._notation.decimal != "." and not Notation(".", percent="points").number(value.text)
        mark = "," if comma and "," in value.text else "."
        reading = replace(self._notation, decimal=mark).read(value.text, accounting=False)
        same = self.by_key.setdefault(reading.key, [])
        if value.group == DROP and any(value.text == other.text for other in same):
            return
        if value.group != DROP and any(_same(value, other) for other in same):
            raise ValueError(f"lists {value.text!r} twice (case and spaces are ignored)")
        if value.group != DROP or all(other.group == DROP for other in same):
            same.append(value)
        if not value.is_number:
            self.by_text.setdefault(value.text, value)
        if reading.spelling:
            # Programs write a whole number as 1 or as 1.0, and neither says more than the other.
            whole = value.is_number and re.fullmatch(r"-?\d+", reading.key)
            for digits in (reading.key, f"{reading.key}.0") if whole else (reading.spelling,):
                self.by_spelling.setdefault(digits, value)
        if found := dates.candidates(value.text):
            for order, table in self.by_moment.items():
                earlier = table.setdefault(dates.under(found, order), value)
                if value.group not in (DROP, earlier.group):
                    raise ValueError(f"lists one date twice, as {earlier.text!r} and {value.text!r}")


def _same(first: Listed, second: Listed) -> bool:
    """Whether two values of one key cannot be told apart by their spelling."""
    if first.text == second.text or first.text in TRUTH or second.text in TRUTH:
        return True
    return first.is_number and second.is_number
