"""A table's values, kept in memory in the fewest bytes that lose nothing, so that it is parsed only once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.rows.sources import CONVERTED_ROWS

KEPT_BYTES, SLAB_BYTES = 800 * 2**20, 2**26
MOST_DECIMALS, GLANCE = 7, 64


@dataclass(frozen=True)
class Packed:
    """Values that are exactly `stored`/`divisor`."""

    stored: Tensor
    divisor: float = 1.0

    @classmethod
    def of(cls, values: Array) -> "Packed":
        column, divisors = torch.from_numpy(values), 10.0 ** np.arange(MOST_DECIMALS + 1)[:, None]
        with np.errstate(all="ignore"):  # a warning would depend on the rows
            glance = values[:: len(values) // GLANCE + 1]
            fits = ((np.rint(glance * divisors) / divisors == glance) | np.isnan(glance)).all(axis=1)
        for divisor in divisors[fits][:2, 0].tolist():
            whole = column if divisor == 1 else (column * divisor).round_()
            for kind in (torch.float16, torch.float32):
                packed = cls(whole.to(kind), divisor)
                if torch.equal(packed.into(torch.empty_like(column)).view(torch.int64), column.view(torch.int64)):
                    return packed
        return cls(column)

    def into(self, out: Tensor) -> Tensor:
        out.copy_(self.stored)
        return out if self.divisor == 1 else out.div_(self.divisor)


class _Slabs:
    """Long-lived tensors, side by side. Among a pass's short-lived ones, they would pin twice their size in gaps."""

    def __init__(self) -> None:
        self._free = torch.empty(0, dtype=torch.uint8, device="cpu")

    def hold(self, column: Packed) -> Packed:
        stored, size = column.stored, -(-column.stored.nbytes // 8) * 8
        if size > len(self._free):
            self._free = self._free.new_empty(max(size, SLAB_BYTES))  # memory is taken only where it is written
        place, self._free = self._free[:size], self._free[size:]
        return replace(column, stored=place.view(stored.dtype)[: len(stored)].copy_(stored))


def kept(start: Callable[[], Iterator[Array]]) -> Callable[[], Iterator[Array]]:
    """Passes over arrays with a row for each column. Only the first calls `start`, if all fits in KEPT_BYTES."""
    held: list[list[Packed]] = []
    room = KEPT_BYTES

    def passes() -> Iterator[Array]:
        nonlocal room
        if held:
            yield from map(_unpacked, held)
            return
        packed: list[list[Packed]] = []
        slabs = _Slabs()
        for values in _even(start()):
            if room >= 0:
                packed.append([slabs.hold(Packed.of(column)) for column in values])
                room -= sum(column.stored.nbytes for column in packed[-1])
            if room < 0:
                packed.clear()
            yield values
        held[:] = packed

    return passes


def _unpacked(columns: list[Packed]) -> Array:
    values = np.empty((len(columns), len(columns[0].stored)))
    for column, out in zip(columns, torch.from_numpy(values), strict=True):
        column.into(out)
    return values


def _even(chunks: Iterator[Array]) -> Iterator[Array]:
    """In pieces of the length that later steps cut to. Here it is cheaper, before factors become indicators."""
    parts: list[Array] = []
    count = 0
    for values in chunks:
        while values.shape[1]:
            part, values = np.split(values, [CONVERTED_ROWS - count], axis=1)
            parts, count = [*parts, part], count + part.shape[1]
            if count == CONVERTED_ROWS:
                yield np.concatenate(parts, axis=1)
                parts, count = [], 0
    if parts:
        yield np.concatenate(parts, axis=1)
