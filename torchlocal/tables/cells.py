"""What the text of one cell means.

A cell's value depends on that cell, the spec and the delimiter alone. If other rows could change how it is read,
one replaced row could change them all, and no sensitivity would hold. Other rows can only turn doubt into an error.
"""

import re
import unicodedata
from dataclasses import dataclass
from enum import Flag, auto
from typing import NamedTuple

MISSING = frozenset({"", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null"})
CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp1257",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
)

PLAIN_NUMBER = r"^[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?$"
LIKE_THOUSANDS = r"^[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}$"

_PUNCTUATION = str.maketrans("\u2018\u2019\u201c\u201d\u2013\u2014\u2212", "''\"\"---", "\ufeff\u200b")
TRUTH = {"true": "1", "false": "0"}
PERCENT_SHIFTS = {"points": 0, "fraction": -2}
PERCENT = 'a percentage can be read in two ways; set file.percent to "points" (50% is 50) or "fraction" (50% is 0.5)'
_CURRENCY = re.compile(r"^([-+]?)[$€£¥] ?| ?[$€£¥]$")
_PERCENT = re.compile(r"^([-+(]?)% ?| ?%(?= ?[-)]?$)")
_PLAIN = re.compile(PLAIN_NUMBER)


class Doubt(Exception):
    """A cell cannot be settled. The message is the cause, and never quotes the cell."""


class Marks(Flag):
    """What cells show about a file's decimal mark."""

    NONE = 0
    POINT = auto()
    COMMA = auto()
    DOUBTFUL_POINT = auto()  # as in 1.234
    DOUBTFUL_COMMA = auto()  # as in 1,234


class Reading(NamedTuple):
    """What a cell says.

    Attributes:
        key: the form in which it is compared with a level, with 01, 1.0 and true all as 1.
        spelling: for a number written in digits, those digits with every zero, and a point as the mark.
        marks: what it shows of the decimal mark.
    """

    key: str
    spelling: str = ""
    marks: Marks = Marks.NONE

    @property
    def number(self) -> float | None:
        return float(self.key) if _PLAIN.fullmatch(self.key) else None


def canonical(plain: str, shift: int = 0) -> str:
    """One text for all spellings of a plain number times 10**shift. No digit is lost, and no exponent is expanded."""
    mantissa, _, power = plain.partition("e")
    if len(power) > 12:
        return plain
    whole, _, fraction = mantissa.lstrip("+-").partition(".")
    digits = (whole + fraction).lstrip("0")
    if not (kept := digits.rstrip("0")):
        return "0"
    exponent = int(power or 0) + shift - len(fraction) + len(digits) - len(kept)
    sign = "-" * mantissa.startswith("-")
    if abs(exponent) > 40:
        return f"{sign}{kept}e{exponent}"
    if exponent >= 0:
        return sign + kept + "0" * exponent
    kept = kept.rjust(1 - exponent, "0")
    return f"{sign}{kept[:exponent]}.{kept[exponent:]}"


def fold(text: str) -> str:
    """`text` without the differences that people do not mean: case, spacing, accents' encoding, curly quotes."""
    text = " ".join(unicodedata.normalize("NFKC", text).translate(_PUNCTUATION).casefold().split())
    return text[1:-1].strip() if len(text) > 1 and text[0] == text[-1] == '"' else text


def fold_name(text: str) -> str:
    return " ".join(fold(text).replace("_", " ").split())


def readings(raw: bytes) -> list[str]:
    """`raw` as UTF-8 or, if it is not that, in each Windows code page that can read it."""
    try:
        return [raw.decode()]
    except UnicodeDecodeError:
        found = [raw.decode(page, "replace") for page in CODE_PAGES]
        return [text for text in found if "\ufffd" not in text] or found[:1]


@dataclass(frozen=True)
class Notation:
    """How a source writes numbers.

    Attributes:
        decimal: "." or "," if the spec says which.
        delimiter: that of a text file, which hints at the decimal mark.
        percent: "points" or "fraction" if the spec says what a percentage means.
    """

    decimal: str | None = None
    delimiter: str | None = None
    percent: str | None = None

    def number(self, text: str, *, accounting: bool = True) -> tuple[str, Marks] | None:
        """(a folded cell in plain notation, what it shows of the decimal mark), or None if it is not a number.

        With `accounting`, (5) and 5- are negative.
        """
        if "%" not in text:
            return self._signed(text, accounting)
        if self.percent is None or not (found := self._signed(_without(_PERCENT, text), accounting)):
            return None
        return canonical(found[0], PERCENT_SHIFTS[self.percent]), found[1]

    def read(self, text: str, *, accounting: bool = True) -> Reading:
        """What a folded cell says. A percentage keeps its sign until the spec says what it means."""
        percentage = "%" in text
        if not (found := self._signed(_without(_PERCENT, text) if percentage else text, accounting)):
            return Reading(TRUTH.get(text, text))
        plain, marks = found
        if percentage:
            key = canonical(plain, PERCENT_SHIFTS[self.percent]) if self.percent else f"{canonical(plain)}%"
            return Reading(key, "", marks)
        key = canonical(plain)
        digits = "-" * key.startswith("-") + "0" * plain.lstrip("+-").startswith(".") + plain.lstrip("+-").rstrip(".")
        return Reading(key, "" if "e" in plain else digits, marks)

    def _signed(self, text: str, accounting: bool) -> tuple[str, Marks] | None:
        text = _without(_CURRENCY, text)
        if accounting and (text.endswith("-") or (text.startswith("(") and text.endswith(")"))):
            inner = text[:-1] if text.endswith("-") else text[1:-1]
            text = "-" + _without(_CURRENCY, inner.strip())
        if self.decimal is None and re.match(LIKE_THOUSANDS, text):
            if "." in text:
                return text, Marks.DOUBTFUL_POINT
            return text.replace(",", "" if self.delimiter == "," else "."), Marks.DOUBTFUL_COMMA
        for mark, other, shown in ((".", ",", Marks.POINT), (",", ".", Marks.COMMA)):
            if self.decimal in (None, mark):
                grouped = re.fullmatch(rf"([-+]?[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+)([{mark}]\d*)?", text, re.A)
                digits = re.sub(rf"[{other} ']", "", text) if grouped else text
                if other not in digits and re.match(PLAIN_NUMBER, plain := digits.replace(",", ".")):
                    return plain, shown if mark in text or other in text else Marks.NONE
        return None

    def in_doubt(self, column: Marks, everywhere: Marks) -> Marks:
        """The kind of doubtful cell in a column that the evidence leaves open or contradicts, if any."""
        if Marks.DOUBTFUL_POINT in column and (
            Marks.COMMA in column
            or (self.delimiter == ";" and (Marks.COMMA in everywhere or Marks.POINT not in everywhere))
        ):
            return Marks.DOUBTFUL_POINT
        if self.delimiter == ",":
            settled = Marks.COMMA not in everywhere
        else:
            settled = Marks.POINT not in everywhere and (self.delimiter == ";" or Marks.COMMA in everywhere)
        return Marks.NONE if settled else column & Marks.DOUBTFUL_COMMA


def _without(symbol: re.Pattern[str], text: str) -> str:
    return symbol.sub(lambda found: found[1] or "", text, count=1)
