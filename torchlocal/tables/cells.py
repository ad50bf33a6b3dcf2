"""What the text of one cell means.

A cell's value depends on that cell, the spec and the delimiter alone. If other rows could change how it is read,
one replaced row could change them all, and no sensitivity would hold. Other rows can only turn doubt into an error.
"""

import re
import unicodedata
from collections.abc import Container
from dataclasses import dataclass
from decimal import Decimal
from enum import Flag, auto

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

PLAIN_NUMBER = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"
LIKE_THOUSANDS = r"^[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}$"

_PUNCTUATION = str.maketrans("\u2018\u2019\u201c\u201d\u2013\u2014\u2212", "''\"\"---", "\ufeff\u200b")
TRUTH = {"true": "1", "false": "0"}


class Marks(Flag):
    """What cells show about a file's decimal mark."""

    NONE = 0
    POINT = auto()
    COMMA = auto()
    DOUBTFUL_POINT = auto()  # as in 1.234
    DOUBTFUL_COMMA = auto()  # as in 1,234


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
    """How a source writes numbers and missing values.

    Attributes:
        decimal: "." or "," if the spec says which.
        delimiter: that of a text file, which hints at the decimal mark.
        missing: folded texts that mean a missing value, beside the usual ones.
    """

    decimal: str | None = None
    delimiter: str | None = None
    missing: frozenset[str] = frozenset()

    def number(self, text: str) -> tuple[str, Marks] | None:
        """(a folded cell in plain notation, what it shows of the decimal mark), or None if it is not a number."""
        text = re.sub(r"^([-+]?)[$€£¥] ?| ?[$€£¥]$", lambda found: found[1] or "", text)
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

    def key(self, text: str) -> str:
        """The form in which a cell is compared with a level: folded, with 01, 1.0 and true all as 1."""
        text = fold(text)
        found = self.number(text)
        if found is None or len(found[0].partition("e")[2]) > 4:
            return TRUTH.get(text, text)
        return f"{Decimal(found[0]).normalize() + 0:f}"

    def best_key(self, raw: bytes, known: Container[str]) -> str:
        """The key of the first reading of `raw` that is a known level, or else of the first reading."""
        keys = [self.key(text) for text in readings(raw)]
        return next((key for key in keys if key in known), keys[0])

    def is_missing(self, key: str) -> bool:
        return key in MISSING or key in self.missing


def spec_key(value: object) -> str:
    """The key of a value as a spec writes it."""
    return Notation(decimal=".").key(str(value))
