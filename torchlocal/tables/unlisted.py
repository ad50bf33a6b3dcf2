"""Cells of a column whose levels are not listed, or of which it is not known whether it holds numbers."""

import math
import re
import unicodedata
from collections.abc import Callable

import numpy as np

from torchlocal.checks import Array
from torchlocal.tables import dates
from torchlocal.tables.cells import MISSING, TRUTH, Marks, Notation, canonical, fold, readings
from torchlocal.tables.columns import Numeric, Unlisted
from torchlocal.tables.distinct import Cells
from torchlocal.tables.entries import FileOptions
from torchlocal.tables.quantities import QuantityReader

# Beside numbers, which are held within ±CODE/2, the level with code i is stored as (i + 1)·CODE.
CODE = 2.0**900
LONGEST_KEY = 500


class Vocabulary:
    """Numbers a column's keys as they first appear. The numbers depend on other rows, so nothing public may."""

    def __init__(self) -> None:
        self.codes: dict[str, int] = {}

    def number(self, keys: dict[int, str], cells: Cells) -> Array:
        """The code of each distinct cell that has a key, and NaN for the others."""
        codes = np.full(len(cells.values), math.nan)
        first = np.zeros(len(codes) + 1, dtype=int)
        first[cells.index[::-1]] = np.arange(len(cells.index))[::-1]
        for i in sorted(keys, key=first.tolist().__getitem__):
            codes[i] = self.codes.setdefault(keys[i], len(self.codes))
        return codes


class KeyReader:
    """Each cell's key, which is the name that its level is printed with. It depends on that cell alone."""

    def __init__(self, column: Unlisted, file: FileOptions, vocabulary: Vocabulary) -> None:
        self._column, self._missing, self._vocabulary = (
            column,
            (FileOptions() if column.by_code else file).listing(),
            vocabulary,
        )

    def read(self, cells: Cells, notation: Notation) -> Array:
        return self.codes(cells, notation, cells.used)

    def codes(self, cells: Cells, notation: Notation, wanted: np.ndarray) -> Array:
        positions, labels = np.flatnonzero(wanted).tolist(), cells.labelled()
        plain = self._plain(cells, positions)
        keys = {}
        for i, key in zip(positions, plain, strict=True):
            label = _text(labels[i]) if i in labels and not self._column.by_code else None
            if not any(self._is_missing(text, notation) for text in (key, label) if text is not None):
                keys[i] = label or key
        return self._vocabulary.number(keys, cells)

    def _plain(self, cells: Cells, positions: list[int]) -> list[str]:
        if cells.is_date:
            days, seconds = cells.moments()
            clocks = [f" {s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}" * bool(s) for s in seconds[positions].tolist()]
            return [dates.label(day) + clock for day, clock in zip(days[positions].tolist(), clocks, strict=True)]
        raws = cells.texts().take(np.array(positions, dtype=int)).to_pylist()
        if cells.is_text:
            return [_text(readings(raw)[0]) for raw in raws]
        texts = [raw.decode() for raw in raws]
        return [
            t if t.isdigit() else t.capitalize() if t in TRUTH else canonical(t) if t[-1].isdigit() else t
            for t in texts
        ]

    def _is_missing(self, key: str, notation: Notation) -> bool:
        if key.isdigit() and not self._missing.by_key:
            return False
        text = fold(key)
        return text in MISSING or bool(self._missing.by_key and self._missing.named(text, notation))


class GuessReader(QuantityReader):
    """Numbers as they are, and any other cell as a multiple of CODE. Which the column holds is settled later."""

    def __init__(
        self,
        column: Unlisted,
        file: FileOptions,
        note: Callable[[Marks, Cells, np.ndarray], None],
        vocabulary: Vocabulary,
    ) -> None:
        super().__init__(Numeric(column.name, column.column), file, note)
        self._keys, self._words = KeyReader(column, file, vocabulary), list[int]()

    def read(self, cells: Cells, notation: Notation) -> Array:
        if cells.is_truth:
            return (self._keys.read(cells, notation) + 1) * CODE
        # A labelled value is a word: programs number labels by the levels present, so a code can depend on other rows.
        self._words = [i for i in cells.labelled() if cells.used[i]]
        numbers = super().read(cells, notation).clip(-CODE / 2, CODE / 2)
        if not self._words:
            return numbers
        words = np.zeros(len(numbers), dtype=bool)
        words[self._words] = True
        return np.where(words, (self._keys.codes(cells, notation, words) + 1) * CODE, numbers)

    def _word(self, cells: Cells, position: int, text: str, notation: Notation) -> float:
        if "%" in text or dates.short_year(text):
            self._refuse_form(cells.place(position), text, notation)
        self._words.append(position)
        return math.nan


def _text(written: str) -> str:
    """Programs write a whole number as 1 or as 1.0, and a truth value in any case."""
    key = unicodedata.normalize("NFC", written).strip()[:LONGEST_KEY]
    return key.capitalize() if key.lower() in TRUTH else key[:-2] if re.fullmatch(r"-?\d+\.0", key) else key
