"""JSON Lines: one object a line, whose keys are the columns."""

import codecs
import io
import json
import re
from collections.abc import Collection, Iterator
from functools import lru_cache, partial
from itertools import islice
from typing import Any

from torchlocal.tables import chunks
from torchlocal.tables.chunks import CHUNK_ROWS, Chunk
from torchlocal.tables.readers.streams import FENCE, LINE_BYTES, Text

# Objects become tuples of pairs, so that a repeated key shows.
DECODER = json.JSONDecoder(object_pairs_hook=tuple)


def recognises(text: Text) -> bool:
    if re.search(r"\.(jsonl|ndjson|json)(\.(gz|bz2|xz))?$", text.name, re.I):
        return True
    with text.open() as stream:
        # The first line is a row, so no more of it is looked at than all objects have in common.
        return bool(re.match(rb'\s*\{\s*["}]', stream.read(LINE_BYTES).removeprefix(codecs.BOM_UTF8)))


def read(text: Text, names: Collection[str]) -> Iterator[Chunk]:
    """Each line's keys are matched with the spec by themselves, so the first line is no more a header than the rest."""
    seen: dict[str, list[int]] = {name: [] for name in names}

    @lru_cache(maxsize=4096)
    def locate(keys: tuple[str, ...]) -> dict[str, int]:
        found = {name: places for name, places in chunks.matches(keys, names).items() if places}
        seen.update(found)
        return chunks.positions(found)

    records = _records(text)
    while True:
        lines: list[int] = []
        cells: dict[str, list[Any]] = {name: [] for name in names}
        for line, pairs in islice(records, CHUNK_ROWS):
            found = locate(tuple([key for key, _ in pairs]))
            lines.append(line)
            for name, column in cells.items():
                column.append(cell := pairs[found[name]][1] if name in found else None)
                if isinstance(cell, (list, tuple)):
                    raise ValueError(f"column {name!r}, line {line}: the value is a list or an object")
        if not lines:
            break
        yield Chunk({name: chunks.from_values(column) for name, column in cells.items()}, partial(_place, lines))
    chunks.positions(seen, "; no line has such a key")


def _records(text: Text) -> Iterator[tuple[int, tuple[tuple[str, Any], ...]]]:
    with text.open() as stream:
        for line, content in enumerate(io.TextIOWrapper(stream, "utf-8"), 1):
            if not (content := content.strip("\ufeff\x1a \t\n")):
                continue
            try:
                record = DECODER.decode(content)
            except (ValueError, RecursionError):
                if FENCE.fullmatch(content.encode()):
                    continue
                record = None
            if not isinstance(record, tuple):
                raise ValueError(f"line {line} is not one JSON object; JSON Lines has one on each line")
            yield line, record


def _place(lines: list[int], row: int) -> str:
    return f"line {lines[row]}"
