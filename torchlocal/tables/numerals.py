"""Plainly written numbers in a column of text, read all at once."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchlocal.checks import Array
from torchlocal.tables.cells import LIKE_THOUSANDS, PLAIN_NUMBER

_FOREIGN = bytes(byte not in b"0123456789+-.eE" for byte in range(256))


@dataclass(frozen=True)
class Numerals:
    """For each cell: its number if it matches PLAIN_NUMBER or else NaN, and two facts about those that match."""

    numbers: Array
    pointed: np.ndarray
    like_thousands: np.ndarray


def read(texts: pa.Array) -> Numerals:
    """`texts` are large binaries, without nulls. A pattern costs more than parsing, so few cells are put to one."""
    _, ends, buffer = texts.buffers()
    offsets = np.frombuffer(ends, np.int64, len(texts) + 1, 8 * texts.offset) if len(texts) else np.zeros(1, int)
    raw = buffer.to_pybytes()[offsets[0] : offsets[-1]] if buffer else b""
    data, offsets = np.frombuffer(raw, np.uint8), offsets - offsets[0]
    lengths, numbers = np.diff(offsets), np.full(len(texts), np.nan)

    # Of the texts that hold only these bytes, Arrow parses just those that match the pattern.
    plain = lengths > 0
    plain[np.searchsorted(offsets, np.flatnonzero(np.frombuffer(raw.translate(_FOREIGN), bool)), "right") - 1] = False
    parsed = None
    with suppress(pa.ArrowInvalid):
        parsed = _floats(texts, plain)
    if parsed is None:
        parsed = _floats(texts, plain := matching(texts, PLAIN_NUMBER))
    numbers[plain] = parsed

    points = data == ord(".")
    every = plain.all() and np.count_nonzero(points) == len(texts)
    pointed = plain if every else plain & pc.match_substring(texts, ".").to_numpy(zero_copy_only=False)
    like_thousands = pointed & (lengths > 4) & (lengths < 9)
    like_thousands[like_thousands] = points[offsets[1:][like_thousands] - 4]
    if like_thousands.any():
        like_thousands[like_thousands] = matching(texts.filter(like_thousands), LIKE_THOUSANDS)
    return Numerals(numbers, pointed, like_thousands)


def matching(texts: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False).copy()


def _floats(texts: pa.Array, chosen: np.ndarray) -> Array:
    return (texts if chosen.all() else texts.filter(chosen)).view(pa.large_string()).cast(pa.float64()).to_numpy()
