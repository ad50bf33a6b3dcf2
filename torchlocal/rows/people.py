"""Sources in which a person has several rows. A batch holds whole people, whom `owner` numbers from 0."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchlocal.rows.arrays import Batch, joined, select

BATCH_ROWS = 32_000
SORTED_BYTES = 2**30
LANES = 64  # a multiple of every vector width and matrix tile
SHARED = "a person has rows on more than one rank; give all of a person's rows to one rank"
SPLIT = (
    "a person's rows are not next to each other, and the data is too large to sort in memory; "
    "sort it by person, and keep each person in one file"
)


def grouped(start: Callable[[], Iterator[Batch]], limit: float = SORTED_BYTES) -> Callable[[], Iterator[Batch]]:
    """Passes over batches whose `owner` is any code that grows with each new person, as passes over whole people.

    Rows of up to `limit` bytes are sorted, and kept. More must already be grouped, which is checked.
    """
    held: list[Batch] = []

    def batches() -> Iterator[Batch]:
        nonlocal limit
        if not held:
            rest, first, size = start(), [], 0.0
            while size <= limit and (batch := next(rest, None)) is not None:
                first.append(batch)
                size += 8 * sum(part.numel() for part in batch if part is not None)
            if size > limit:
                limit = -math.inf
                yield from _whole(batch for part in (first, rest) for batch in part)
                return
            if first:
                everyone = joined(first)
                held.append(select(everyone, _owner(everyone).argsort(stable=True)))
        yield from _whole(iter(held))

    return batches


def count(batch: Batch) -> int:
    """Of its units: people, or else rows."""
    return len(batch.y) if batch.owner is None or not len(batch.y) else int(batch.owner[-1]) + 1


def chosen(batch: Batch, index: Tensor) -> Batch:
    """The units at the increasing positions `index`."""
    return select(batch, index) if batch.owner is None else _renumbered(select(batch, torch.isin(batch.owner, index)))


def padded(batch: Batch) -> Batch:
    """With incomplete rows at its end, so that no real row falls in the remainder that a kernel rounds otherwise."""
    size, lanes = len(batch.y), LANES * torch.get_num_threads()
    index = torch.arange((size // lanes + 2) * lanes, device=batch.y.device)
    longer = select(batch, index.clamp(max=size - 1))
    return longer._replace(complete=(index < size) if longer.complete is None else longer.complete & (index < size))


def representatives(batch: Batch, generator: np.random.Generator) -> Batch:
    """One row of each person, drawn from their complete rows if they have any."""
    owner = _owner(batch)
    complete = torch.ones_like(owner, dtype=torch.bool) if batch.complete is None else batch.complete
    order = (2 * owner + ~complete).argsort(stable=True)
    sizes, options = torch.bincount(owner), torch.bincount(owner, complete.double()).clamp(min=1)
    draws = (options.new_tensor(generator.random(len(sizes))) * options).long().minimum(options.long() - 1)
    return select(batch, order[sizes.cumsum(0) - sizes + draws])._replace(owner=None)


def within(batch: Batch) -> Batch:
    """Each complete row's x and y less the weighted mean of its person's complete rows."""
    owner, values = _owner(batch), torch.cat([batch.x.double(), batch.y.double()[:, None]], dim=1)
    weight = torch.ones_like(values[:, 0]) if batch.weight is None else batch.weight
    weight = weight if batch.complete is None else weight * batch.complete
    # Taking off one of the person's own rows first leaves exactly 0 in a column that is constant for them.
    sizes = torch.bincount(owner)
    values -= values[(2 * owner + (weight == 0)).argsort(stable=True)[sizes.cumsum(0) - sizes]][owner]
    shares = (weight / torch.bincount(owner, weight)[owner]).nan_to_num(0.0)
    values -= values.new_zeros(len(sizes), values.shape[1]).index_add_(0, owner, values * shares[:, None])[owner]
    return batch._replace(x=values[:, :-1], y=values[:, -1])


def _whole(batches: Iterator[Batch]) -> Iterator[Batch]:
    pending: list[Batch] = []  # the rows of a person who may go on in the next batch
    for large in batches:
        for start in range(0, len(large.y), BATCH_ROWS):
            batch = select(large, slice(start, start + BATCH_ROWS))
            owner = _owner(batch)
            if (owner.diff() < 0).any() or (pending and owner[0] < _owner(pending[-1])[-1]):
                raise ValueError(SPLIT)
            last = int(torch.searchsorted(owner.contiguous(), owner[-1]))
            if last or (pending and owner[0] > _owner(pending[-1])[-1]):
                yield _renumbered(joined([*pending, select(batch, slice(0, last))]))
                pending = []
            pending.append(select(batch, slice(last, None)))
    if pending:
        yield _renumbered(joined(pending))


def _renumbered(batch: Batch) -> Batch:
    return batch._replace(owner=torch.unique_consecutive(_owner(batch), return_inverse=True)[1])


def _owner(batch: Batch) -> Tensor:
    assert batch.owner is not None
    return batch.owner
