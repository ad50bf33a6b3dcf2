"""What openpyxl's streaming reader does not look at: a workbook's size, and its merged cells."""

import re
import zipfile
from collections.abc import Iterator
from typing import IO, NamedTuple

# A real sheet shrinks 5 to 30 times. Each part of a workbook, and the whole, must pass one of these two limits.
EXPANDED_BYTES = 2**24
EXPANSION = 100
HELD_BYTES = 2**28  # for each part but the sheets, since openpyxl holds those in memory
MERGE = re.compile(rb"""mergeCell\s[^<>]*?ref=["']\$?([A-Z]{1,3})\$?(\d{1,7}):\$?([A-Z]{1,3})\$?(\d{1,7})["']""")


class Merge(NamedTuple):
    """Merged cells, whose value is in the top left one. Columns count from 0, and lines from 1."""

    columns: range
    lines: range
    name: str


def check_size(archive: zipfile.ZipFile, size: int) -> None:
    """The sizes that an archive states can be trusted, since `zipfile` reads no further."""
    parts = [part for part in archive.infolist() if "/media/" not in part.filename]
    sizes = [(part.file_size, part.compress_size) for part in parts] + [(sum(part.file_size for part in parts), size)]
    if any(expanded > max(EXPANDED_BYTES, EXPANSION * packed) for expanded, packed in sizes):
        raise ValueError(
            f"the workbook expands past the limit of {EXPANDED_BYTES >> 20} MiB and {EXPANSION} times its size; "
            "save the table as CSV"
        )
    if any(part.file_size > HELD_BYTES and not re.search("/worksheets/|/pivotCache/", part.filename) for part in parts):
        raise ValueError(
            f"the workbook's shared strings or styles expand past the limit of {HELD_BYTES >> 20} MiB; "
            "save the table as CSV"
        )


def merges(sheet: IO[bytes]) -> Iterator[Merge]:
    """They are listed after the rows. Searching the bytes takes a small part of the time that parsing does."""
    tail = b""
    while block := sheet.read(2**20):
        text = tail + block
        end = 0
        for found in MERGE.finditer(text):
            left, top, right, bottom = (part.decode() for part in found.groups())
            columns, lines = range(_column(left), _column(right) + 1), range(int(top), int(bottom) + 1)
            yield Merge(columns, lines, f"{left}{top}:{right}{bottom}")
            end = found.end()
        tail = text[max(end, len(text) - 256) :]


def _column(letters: str) -> int:
    return sum((ord(letter) - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters))) - 1
