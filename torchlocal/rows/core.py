"""Sums of a function over all rows, wherever they are held."""

import copy
import sys
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.rows import people
from torchlocal.rows.arrays import joined, select
from torchlocal.rows.group import Group
from torchlocal.rows.sources import CONVERTED_ROWS, NARROW_CACHE_BYTES, STREAM_CACHE_BYTES, Batch, Source

Block = tuple[Tensor, Tensor]
Narrowing = Callable[[Tensor, Tensor, Batch], Tensor]

# A block of about this many numbers stays in cache between the steps of a pass.
BLOCK_NUMBERS = 2**20 + 2**17


class Rows:
    """The rows of a source, counted and checked by one first pass. `n` counts people, if the rows have owners.

    If they are `held`, every pass is given the very same blocks.

    Args:
        source: this rank's shard.
        check: raises on a malformed batch.
        prepare: turns a batch into new tensors (x, y), which summed functions receive.
        group: the ranks whose shards are summed.
        empty: a block of no rows, which gives a rank with an empty shard the shapes of its sums.
    """

    def __init__(
        self,
        source: Source,
        check: Callable[[Batch], None],
        prepare: Callable[[Batch], Block],
        group: Group,
        empty: Block | None = None,
    ) -> None:
        self.group, self.gaps = group, source.gaps
        self.people, self.weighted, self.offsets = (part in source.parts for part in ("owner", "weight", "offset"))
        self._source, self._prepare, self._empty = source, prepare, empty
        self.held, self._prepared = False, list[tuple[Block, Batch]]()
        self._parent: tuple[Rows, Narrowing] | None = None
        self._length = 0  # in rows
        _reuse_freed_memory()
        with group.together():
            self._local = self._scan(check)
        counts = group.gather(self._local)
        self.n, self._offset = sum(counts), sum(counts[: group.rank])
        if self.n == 0:
            raise ValueError("the data has no rows")

    @property
    def source(self) -> Source:
        """The same rows, from memory if they were kept."""
        return self._source.again(self._batches, STREAM_CACHE_BYTES)

    def sum(self, function: Callable[[Tensor, Tensor], Sequence[Tensor]]) -> list[Array]:
        """Add up, over all blocks (x, y) of all ranks, the tensors that `function` returns. Not private."""
        return self.sum_with(lambda x, y, _: function(x, y))

    def sum_with(self, function: Callable[[Tensor, Tensor, Batch], Sequence[Tensor]]) -> list[Array]:
        """`sum`, for a function that also takes the block's weights, owners and the like."""
        totals = self.own_sum(function)
        flat = self.group.add(np.concatenate([total.ravel() for total in totals]))
        parts = np.split(flat, np.cumsum([total.size for total in totals])[:-1])
        return [part.reshape(total.shape) for part, total in zip(parts, totals, strict=True)]

    def own_sum(self, function: Callable[[Tensor, Tensor, Batch], Sequence[Tensor]]) -> list[Array]:
        """`sum_with`, over this rank's blocks alone."""
        running: list[Tensor] = []
        with self.group.together(), torch.no_grad():
            for block, rest in self._blocks():
                terms = [part.double() for part in function(*block, rest)]
                running = [a + b for a, b in zip(running, terms, strict=True)] if running else terms
            return [total.cpu().numpy() for total in running]

    def view(self, prepare: Callable[[Batch], Block], width: int) -> "Rows":
        """The same rows, prepared in another way, with `width` columns in x."""
        other, nothing = copy.copy(self), torch.empty(0, width, dtype=torch.float64, device="cpu")
        other._prepare, other._prepared, other._empty = prepare, [], (nothing, nothing[:, 0])
        return other

    def kept(self, width: int) -> "Rows":
        """The same rows, whose prepared blocks of `width` columns are kept if they are small enough."""
        other = copy.copy(self)
        other.held = self.held or 8 * self._length * (width + 1 + len(self._source.parts)) <= STREAM_CACHE_BYTES
        return other

    def narrowed(self, function: Narrowing, width: int) -> "Rows":
        """For sums alone, with the `width` columns that `function` makes of each block as x. They are kept if small."""
        other = copy.copy(self)
        other._parent, other._prepared = (self, function), []
        other.held = 8 * self._length * (width + 1 + len(self._source.parts)) <= NARROW_CACHE_BYTES
        return other

    def gather(self) -> Block:
        """All of this rank's rows at once, for baselines that draw their own batches. Not private."""
        xs, ys = zip(*(block for block, _ in self._blocks()), strict=True)
        return torch.cat(xs), torch.cat(ys)

    def sample(self, size: int, seed: int) -> "Rows":
        """A uniformly random subset, held in memory. `seed` must not depend on the rows."""
        chosen = np.sort(np.random.default_rng(seed).choice(self.n, size, replace=False, shuffle=False)) - self._offset
        picked, start = [], 0
        with self.group.together():
            for batch in self._batches():
                low, high = np.searchsorted(chosen, [start, start + people.count(batch)])
                picked.append(people.chosen(batch, torch.from_numpy(chosen[low:high] - start).to(batch.y.device)))
                start += people.count(batch)
        subset = self._source.again(lambda: iter(picked), sys.maxsize)
        return Rows(subset, lambda _: None, self._prepare, self.group, self._empty)

    def representatives(self, seed: int) -> "Rows":
        """One random row of each person. `seed` must not depend on the rows."""

        def batches() -> Iterator[Batch]:
            generator = np.random.default_rng([seed, self.group.rank])
            return (people.representatives(batch, generator) for batch in self._batches() if len(batch.y))

        source = self._source.again(batches, STREAM_CACHE_BYTES)
        source.parts -= {"owner"}
        return Rows(source, lambda _: None, self._prepare, self.group, self._empty)

    def _scan(self, check: Callable[[Batch], None]) -> int:
        count, size = 0, 0
        kept: list[Batch] = []
        for batch in self._source.batches():
            check(batch)
            count, self._length = count + people.count(batch), self._length + len(batch.y)
            size += 8 * (
                batch.y.numel() + sum(part.numel() for part in batch._replace(complete=None) if part is not None)
            )
            if size <= self._source.cache_bytes and len(batch.y):
                kept.append(batch._replace(x=batch.x.clone(), y=batch.y.clone()))
            elif len(batch.y):
                kept.clear()
        if kept:
            self._source, self.held = self._source.again(lambda: iter(kept), 0), True
        return count

    def _batches(self) -> Iterator[Batch]:
        seen = 0
        for batch in self._source.batches():
            seen += people.count(batch)
            yield batch
        if seen != self._local:
            raise ValueError("the data changed between passes; a source must yield the same rows every time")

    def _blocks(self) -> Iterator[tuple[Block, Batch]]:
        """Each prepared block, with the batch that it was made from."""
        if self.held and not self._prepared:
            self._prepared = list(self._fresh_blocks())
        return iter(self._prepared or self._fresh_blocks())

    def _fresh_blocks(self) -> Iterator[tuple[Block, Batch]]:
        if self._parent:
            parent, function = self._parent
            for (x, y), rest in parent._blocks():
                yield (function(x, y, rest), y), rest._replace(x=y, y=y, cells=None)
            return
        if self._local == 0 and self._empty:
            kinds = {"owner": torch.long, "cluster": torch.long}
            parts = {name: self._empty[1].to(kinds.get(name, torch.float64)) for name in self._source.parts}
            parts |= {"cells": self._empty[1].view(0, self._source.cell_width)} if "cells" in parts else {}
            yield self._empty, Batch(*self._empty, **parts)
        batches = self._batches()
        for batch in (people.padded(batch) for batch in batches if len(batch.y)) if self.people else _recut(batches):
            yield self._prepare(batch), batch._replace(x=batch.y)


def _reuse_freed_memory() -> None:
    """glibc gives back freed memory beyond twice the largest block that it has seen freed, of up to 32 MB.

    A pass would then spend a third of its time on faulting the same pages in again. This block is never touched.
    """
    np.empty(2**25 - 2**16, np.uint8)


def _recut(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Blocks of a fixed number of rows.

    Products round a row by its place in the block. Where a file's batches end depends on the lengths of its rows, so
    one row could otherwise change the rounding of all that follow it.
    """
    parts: list[Batch] = []
    count = 0
    for batch in batches:
        if parts and (batch.x.shape[1:], batch.y.shape[1:]) != (parts[0].x.shape[1:], parts[0].y.shape[1:]):
            yield joined(parts)
            parts, count = [], 0
        size, start = _block_rows(batch.x.shape[1:].numel()), 0
        while start < len(batch.y):
            parts.append(select(batch, slice(start, start + size - count)))
            start, count = start + len(parts[-1].y), count + len(parts[-1].y)
            if count == size:
                yield joined(parts)
                parts, count = [], 0
    if parts:
        yield joined(parts)


def _block_rows(width: int) -> int:
    """A number that divides an array's batches, which spares a copy of their rows."""
    sizes = (CONVERTED_ROWS // parts for parts in (1, 2, 4, 5, 8, 10, 16, 20, 32))
    return next((size for size in sizes if size * width <= BLOCK_NUMBERS), CONVERTED_ROWS // 64)
