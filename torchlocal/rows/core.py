"""Sums of a function over all rows, wherever they are held."""

import copy
import sys
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.rows.group import Group
from torchlocal.rows.sources import CONVERTED_ROWS, Batch, Source

Block = tuple[Tensor, Tensor]

# A block of about this many numbers stays in cache between the steps of a pass.
BLOCK_NUMBERS = 2**20 + 2**17


class Rows:
    """The rows of a source, counted and checked by one first pass.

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
        self._source, self._prepare, self._empty = source, prepare, empty
        self._held, self._prepared = False, list[Block]()
        with group.together():
            self._local = self._scan(check)
        counts = group.gather(self._local)
        self.n, self._offset = sum(counts), sum(counts[: group.rank])
        if self.n == 0:
            raise ValueError("the data has no rows")

    def sum(self, function: Callable[[Tensor, Tensor], Sequence[Tensor]]) -> list[Array]:
        """Add up, over all blocks (x, y) of all ranks, the tensors that `function` returns. Not private."""
        running: list[Tensor] = []
        with self.group.together(), torch.no_grad():
            for block in self._blocks():
                terms = [part.double() for part in function(*block)]
                running = [a + b for a, b in zip(running, terms, strict=True)] if running else terms
            totals = [total.cpu().numpy() for total in running]
        flat = self.group.add(np.concatenate([total.ravel() for total in totals]))
        parts = np.split(flat, np.cumsum([total.size for total in totals])[:-1])
        return [part.reshape(total.shape) for part, total in zip(parts, totals, strict=True)]

    def view(self, prepare: Callable[[Batch], Block], width: int) -> "Rows":
        """The same rows, prepared in another way, with `width` columns in x."""
        other, nothing = copy.copy(self), torch.empty(0, width, dtype=torch.float64, device="cpu")
        other._prepare, other._prepared, other._empty = prepare, [], (nothing, nothing[:, 0])
        return other

    def gather(self) -> Block:
        """All of this rank's rows at once, for baselines that draw their own batches. Not private."""
        xs, ys = zip(*self._blocks(), strict=True)
        return torch.cat(xs), torch.cat(ys)

    def sample(self, size: int, seed: int) -> "Rows":
        """A uniformly random subset, held in memory. `seed` must not depend on the rows."""
        chosen = np.sort(np.random.default_rng(seed).choice(self.n, size, replace=False, shuffle=False)) - self._offset
        picked, start = [], 0
        with self.group.together():
            for batch in self._batches():
                low, high = np.searchsorted(chosen, [start, start + len(batch.y)])
                index = torch.from_numpy(chosen[low:high] - start).to(batch.y.device)
                picked.append(_select(batch, index))
                start += len(batch.y)
        subset = Source(lambda: iter(picked), sys.maxsize, self.gaps)
        return Rows(subset, lambda _: None, self._prepare, self.group, self._empty)

    def _scan(self, check: Callable[[Batch], None]) -> int:
        count, size = 0, 0
        kept: list[Batch] = []
        for batch in self._source.batches():
            check(batch)
            count += len(batch.y)
            size += 8 * (batch.x.numel() + 2 * batch.y.numel())
            if size <= self._source.cache_bytes and len(batch.y):
                kept.append(Batch(batch.x.clone(), batch.y.clone(), batch.complete))
            elif len(batch.y):
                kept.clear()
        if kept:
            self._source, self._held = Source(lambda: iter(kept), cache_bytes=0), True
        return count

    def _batches(self) -> Iterator[Batch]:
        seen = 0
        for batch in self._source.batches():
            seen += len(batch.y)
            yield batch
        if seen != self._local:
            raise ValueError("the data changed between passes; a source must yield the same rows every time")

    def _blocks(self) -> Iterator[Block]:
        if self._local == 0 and self._empty:
            yield self._empty
        if not self._held:
            yield from map(self._prepare, _recut(self._batches()))
            return
        self._prepared = self._prepared or [self._prepare(block) for block in _recut(self._batches())]
        yield from self._prepared


def require_finite(name: str, values: Tensor) -> None:
    # A finite sum settles it cheaply. An infinite one may be mere overflow.
    if values.is_floating_point() and not values.sum().isfinite() and not values.isfinite().all():
        raise ValueError(f"{name} holds {'NaN' if values.isnan().any() else 'an infinity'}; every value must be finite")


def _recut(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Blocks of a fixed number of rows.

    Products round a row by its place in the block. Where a file's batches end depends on the lengths of its rows, so
    one row could otherwise change the rounding of all that follow it.
    """
    parts: list[Batch] = []
    count = 0
    for batch in batches:
        if parts and (batch.x.shape[1:], batch.y.shape[1:]) != (parts[0].x.shape[1:], parts[0].y.shape[1:]):
            yield _joined(parts)
            parts, count = [], 0
        size, start = _block_rows(batch.x.shape[1:].numel()), 0
        while start < len(batch.y):
            parts.append(_select(batch, slice(start, start + size - count)))
            start, count = start + len(parts[-1].y), count + len(parts[-1].y)
            if count == size:
                yield _joined(parts)
                parts, count = [], 0
    if parts:
        yield _joined(parts)


def _block_rows(width: int) -> int:
    """A number that divides an array's batches, which spares a copy of their rows."""
    sizes = (CONVERTED_ROWS // parts for parts in (1, 2, 4, 5, 8, 10, 16, 20, 32))
    return next((size for size in sizes if size * width <= BLOCK_NUMBERS), CONVERTED_ROWS // 64)


def _joined(parts: list[Batch]) -> Batch:
    def join(tensors: list[Tensor]) -> Tensor:
        mixed = len({tensor.dtype for tensor in tensors}) > 1
        return torch.cat([t.double() if mixed else t for t in tensors])

    if len(parts) == 1:
        return parts[0]
    flags = [torch.ones_like(part.y, dtype=torch.bool) if part.complete is None else part.complete for part in parts]
    whole = all(part.complete is None for part in parts)
    return Batch(
        join([part.x for part in parts]), join([part.y for part in parts]), None if whole else torch.cat(flags)
    )


def _select(batch: Batch, index: slice | Tensor) -> Batch:
    return Batch(batch.x[index], batch.y[index], None if batch.complete is None else batch.complete[index])
