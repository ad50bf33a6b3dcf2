"""What the readers of typed columns share."""

from collections.abc import Collection, Iterable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from torchlocal.tables import chunks


def select(header: Iterable[Any], names: Collection[str]) -> dict[str, int]:
    """The position of each name in a header."""
    return chunks.positions(chunks.matches([cell if isinstance(cell, bytes) else str(cell) for cell in header], names))


def plain(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One array, without the layouts for which Arrow has few kernels."""
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()
    if pa.types.is_run_end_encoded(cells.type):
        return plain(pc.run_end_decode(cells))
    if pa.types.is_dictionary(cells.type) and _is_view(cells.type.value_type):
        return pa.DictionaryArray.from_arrays(cells.indices, plain(cells.dictionary))
    if _is_view(cells.type):
        try:
            return cells.cast(pa.large_binary())
        except pa.ArrowNotImplementedError:  # before Arrow 18
            return pa.array(cells.to_pylist(), pa.large_binary())
    return cells


def _is_view(kind: pa.DataType) -> bool:
    return pa.types.is_string_view(kind) or pa.types.is_binary_view(kind)
