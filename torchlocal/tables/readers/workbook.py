"""Excel workbooks, through openpyxl."""

import zipfile
from collections.abc import Collection, Iterator
from functools import partial
from itertools import islice, repeat
from pathlib import Path
from typing import Any

from torchlocal.tables import chunks
from torchlocal.tables.chunks import CHUNK_ROWS, Chunk
from torchlocal.tables.readers import sheets

MAX_LINES = 2**20  # as in Excel
STRAY_LINES = 100  # empty cells further than this below the table are left-over formatting, not people
Row = tuple[Any, ...]


def read(path: Path, names: Collection[str], title: str | None) -> Iterator[Chunk]:
    from openpyxl.reader.excel import ExcelReader, load_workbook  # slow to import

    with path.open("rb") as file:
        with zipfile.ZipFile(file) as archive:
            sheets.check_size(archive, path.stat().st_size)
        reader = ExcelReader(file, read_only=True, data_only=True, keep_links=False)
        reader.read()
        stated_ends = {sheet.title: sheet.max_row or 0 for sheet in reader.wb.worksheets}
        sheet, header_line, found = _table(reader.wb, names, title)
        part = next(link.target for entry, link in reader.parser.find_sheets() if entry.name == sheet.title)
        with reader.archive.open(part) as content:
            first_line = _first_line(list(sheets.merges(content)), header_line, found)

        rows, valued, last = _rows(sheet, first_line, stated_ends[sheet.title]), set(), None
        for start in range(first_line, MAX_LINES + CHUNK_ROWS, CHUNK_ROWS):
            cells: dict[str, list[Any]] = {name: [] for name in found}
            for line, row in enumerate(islice(rows, CHUNK_ROWS), start):
                for name, i in found.items():
                    cells[name].append(_cell(row, i))
                last = (line, row[0]) if _is_filled(row) else last
            if not any(cells.values()):
                break
            valued |= {name for name, column in cells.items() if column.count(None) < len(column)}
            yield Chunk({name: chunks.from_values(column) for name, column in cells.items()}, partial(_place, start))
        if last:
            chunks.refuse_totals(str(last[1]), 0 in found.values(), partial(_place, last[0], 0))
        if empty := {name: i for name, i in found.items() if name not in valued}:
            _refuse_uncomputed(load_workbook(file, read_only=True)[sheet.title], first_line, empty)


def _table(book: Any, names: Collection[str], title: str | None) -> tuple[Any, int, dict[str, int]]:
    """(the sheet, the line of its header, the position of each name)."""
    headers = [(sheet, *_header(sheet, names)) for sheet in book.worksheets if title in (None, sheet.title)]
    if not headers:
        raise ValueError(f"the workbook has no sheet {title!r}")
    if sum(chunks.score(found) == len(names) for _, _, found in headers) > 1:
        raise ValueError("more than one sheet has the spec's columns; name one as file.sheet")
    sheet, line, matched = max(headers, key=lambda header: chunks.score(header[2]))
    return sheet, line, chunks.positions(matched)


def _header(sheet: Any, names: Collection[str]) -> tuple[int, dict[str, list[int]]]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would hide rows
    best = 1, chunks.matches([], names)
    for line, row in enumerate(islice(sheet.iter_rows(values_only=True), chunks.HEADER_ROWS), 1):
        found = chunks.matches(["" if cell is None else str(cell) for cell in row], names)
        if chunks.score(found) > chunks.score(best[1]):
            best = line, found
        if chunks.score(found) == len(names):
            break
    return best


def _first_line(merges: list[sheets.Merge], header_line: int, found: dict[str, int]) -> int:
    """Where the rows start. Merged cells among them are refused: filling them in would let one cell set many rows."""
    tall = [merge for merge in merges if header_line in merge.lines]
    first = min(
        max((merge.lines.stop for merge in tall if i in merge.columns), default=header_line + 1) for i in found.values()
    )
    for merge in merges:
        inside = [name for name, i in found.items() if i in merge.columns]
        if merge.lines.stop <= first or not inside:
            continue
        is_note = len(inside) == len(found) and merge.columns.start not in found.values()
        if not is_note and (len(merge.lines) > 1 or any(found[name] != merge.columns.start for name in inside)):
            raise ValueError(
                f"column {inside[0]!r} has merged cells at {merge.name}; unmerge them, and give each row its own value"
            )
    return first


def _rows(sheet: Any, first_line: int, stated_end: int) -> Iterator[Row]:
    """Every row down to the table's end, which an empty row marks as well as a full one if the file records it."""
    end = line = first_line - 1
    for line, row in enumerate(sheet.iter_rows(min_row=first_line, values_only=True), first_line):
        if line > MAX_LINES:
            raise ValueError(f"the sheet goes past the limit of {MAX_LINES:,} rows")
        if _is_filled(row) or (row and line - end <= STRAY_LINES):
            yield from repeat((), line - end - 1)
            yield row
            end = line
    # A row without cells shows only as the last that the sheet lists, or in the size that it states.
    yield from repeat((), max((n - end for n in (line, stated_end) if n - end <= STRAY_LINES), default=0))


def _is_filled(row: Row) -> bool:
    return row.count(None) < len(row)


def _cell(row: Row, position: int) -> Any:
    return row[position] if position < len(row) else None


def _place(start: int, row: int) -> str:
    return f"line {start + row}"


def _refuse_uncomputed(formulas: Any, first_line: int, empty: dict[str, int]) -> None:
    """A program may save formulas without their values, which would read as a column that is all missing."""
    formulas.reset_dimensions()
    for line, row in enumerate(formulas.iter_rows(min_row=first_line, values_only=True), first_line):
        for name, position in empty.items():
            if _cell(row, position) is not None:
                raise ValueError(
                    f"column {name!r}, line {line}: the formula has no saved value; open and save the workbook"
                )
