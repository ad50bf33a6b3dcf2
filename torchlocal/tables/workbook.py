"""Excel workbooks, through openpyxl."""

from collections.abc import Collection, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa

from torchlocal.tables import chunks
from torchlocal.tables.chunks import CHUNK_ROWS, Chunk

Line = tuple[int, tuple[Any, ...]]


def read(path: Path, names: Collection[str], title: str | None) -> Iterator[Chunk]:
    import openpyxl  # slow to import

    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = [sheet for sheet in book.worksheets if title in (None, sheet.title)]
        if not sheets:
            raise ValueError(f"the workbook has no sheet {title!r}")
        headers = [(sheet, *_header(sheet, names)) for sheet in sheets]
        if sum(chunks.score(found) == len(names) for _, _, found in headers) > 1:
            raise ValueError("more than one sheet has the spec's columns; name one as file.sheet")
        sheet, header_line, matched = max(headers, key=lambda header: chunks.score(header[2]))
        found = chunks.positions(matched)

        lines, last, valued = _lines(sheet, header_line), None, set()
        while part := list(islice(lines, CHUNK_ROWS)):
            columns = {
                name: pa.array([chunks.as_text(_cell(row, i)) for _, row in part], pa.string())
                for name, i in found.items()
            }
            valued |= {name for name, cells in columns.items() if cells.null_count < len(cells)}
            yield Chunk(columns, partial(_place, part))
            last = part[-1]
        if last:
            chunks.refuse_totals(str(last[1][0]), 0 in found.values(), partial(_place, [last], 0))
        if empty := {name: i for name, i in found.items() if name not in valued}:
            _refuse_uncomputed(openpyxl.load_workbook(file, read_only=True)[sheet.title], header_line, empty)


def _header(sheet: Any, names: Collection[str]) -> tuple[int, dict[str, list[int]]]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would hide rows
    rows = islice(sheet.iter_rows(values_only=True), chunks.HEADER_ROWS)
    found = [chunks.matches(["" if cell is None else str(cell) for cell in row], names) for row in rows]
    return max(enumerate(found or [chunks.matches([], names)], 1), key=lambda header: chunks.score(header[1]))


def _lines(sheet: Any, header_line: int) -> Iterator[Line]:
    numbered = enumerate(sheet.iter_rows(min_row=header_line + 1, values_only=True), header_line + 1)
    return ((line, row) for line, row in numbered if any(cell is not None and str(cell).strip() for cell in row))


def _cell(row: tuple[Any, ...], position: int) -> Any:
    return row[position] if position < len(row) else None


def _place(lines: list[Line], row: int) -> str:
    return f"line {lines[row][0]}"


def _refuse_uncomputed(formulas: Any, header_line: int, empty: dict[str, int]) -> None:
    """A program may save formulas without their values, which would read as a column that is all missing."""
    for line, row in _lines(formulas, header_line):
        for name, position in empty.items():
            if _cell(row, position) is not None:
                raise ValueError(
                    f"column {name!r}, line {line}: the formula has no saved value; open and save the workbook"
                )
