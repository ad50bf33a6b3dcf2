"""Sums of a function over all rows, wherever they are held."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.rows.group import Group
from torchlocal.rows.sources import Batch, Source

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
        self.group = group
        self._source, self._prepare, self._empty = source, prepare, empty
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
                picked.append(self._prepare(_select(batch, index)))
                start += len(batch.y)
        return Rows(_held(picked), lambda _: None, _as_is, self.group, self._empty)

    def _scan(self, check: Callable[[Batch], None]) -> int:
        count, held = 0, 0
        kept: list[Block] = []
        for batch in self._source.batches():
            check(batch)
            count += len(batch.y)
            held += 8 * (batch.x.numel() + 2 * batch.y.numel())
            if held <= self._source.cache_bytes and len(batch.y):
                kept.append(self._prepare(batch))
            elif len(batch.y):
                kept.clear()
        if kept:
            self._source, self._prepare = _held(kept), _as_is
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
        for batch in self._batches():
            yield from map(self._prepare, _split(batch))


def _held(blocks: list[Block]) -> Source:
    """A source of prepared rows. Small blocks are joined, since each costs a fixed overhead on every pass."""
    if sum(x.numel() for x, _ in blocks) < len(blocks) * BLOCK_NUMBERS // 4:
        blocks = [(torch.cat([x for x, _ in blocks]), torch.cat([y for _, y in blocks]))]
    return Source(lambda: (Batch(x, y) for x, y in blocks), cache_bytes=0)


def _as_is(batch: Batch) -> Block:
    return batch.x, batch.y


def require_finite(name: str, values: Tensor) -> None:
    # A finite sum settles it cheaply. An infinite one may be mere overflow.
    if values.is_floating_point() and not values.sum().isfinite() and not values.isfinite().all():
        raise ValueError(f"{name} holds {'NaN' if values.isnan().any() else 'an infinity'}; every value must be finite")


def _split(batch: Batch) -> Iterator[Batch]:
    rows = max(BLOCK_NUMBERS // max(batch.x.shape[1:].numel(), 16) // 1024, 1) * 1024
    return (_select(batch, slice(start, start + rows)) for start in range(0, len(batch.y), rows))


def _select(batch: Batch, index: slice | Tensor) -> Batch:
    return Batch(batch.x[index], batch.y[index], None if batch.complete is None else batch.complete[index])
