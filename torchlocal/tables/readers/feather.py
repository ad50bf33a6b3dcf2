"""Feather files, which are Arrow's IPC files, and Arrow's IPC streams."""

from collections.abc import Collection, Iterator
from pathlib import Path

import pyarrow as pa

from torchlocal.tables import chunks
from torchlocal.tables.chunks import CHUNK_ROWS, Chunk
from torchlocal.tables.readers.arrays import plain, select


def read(path: Path, names: Collection[str]) -> Iterator[Chunk]:
    start = 0
    for batch in _batches(path, names):
        found = select(batch.schema.names, names)
        for offset in range(0, len(batch), CHUNK_ROWS):
            part = batch.slice(offset, CHUNK_ROWS)
            yield Chunk({name: plain(part.column(i)) for name, i in found.items()}, chunks.row_places(start))
            start += len(part)


def _batches(path: Path, names: Collection[str]) -> Iterator[pa.RecordBatch]:
    with pa.OSFile(str(path)) as file:
        signature = file.read(4)
        if signature == b"FEA1":
            from pyarrow import feather  # the first version of the format, which has no batches

            yield from feather.read_table(path, memory_map=True).to_batches()
            return
        opener = pa.ipc.open_file if signature == b"ARRO" else pa.ipc.open_stream
        file.seek(0)
        fields = sorted(set(select(opener(file).schema.names, names).values()))
        file.seek(0)
        reader = opener(file, options=pa.ipc.IpcReadOptions(included_fields=fields))
        yield from map(reader.get_batch, range(reader.num_record_batches)) if signature == b"ARRO" else reader
