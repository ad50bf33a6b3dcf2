"""Datasets and DataLoaders, read in their own order and one row at a time, so that no row can change another."""

import copy
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.utils import data

from torchlocal.rows import repeats
from torchlocal.rows.arrays import Batch, Typed, as_array, check_lengths, require_one_kind
from torchlocal.rows.items import Keys, Pair, pair

BATCH_ITEMS = 4096
PROBED_ITEMS = 16


def loader_batches(loader: data.DataLoader, keys: Keys | None, typed: Typed) -> Callable[[], Iterator[Batch]]:
    """Check that `loader` yields each row once, and return a function that starts a pass over its rows."""
    streamed = isinstance(loader.dataset, data.IterableDataset)
    repeats.refuse_in_loader(loader)
    reader = _Reader(loader, keys, typed)
    # Reading in the dataset's own order makes the check above hold for every pass. Workers would each repeat a stream.
    ordered: data.DataLoader = data.DataLoader(
        _Stream(reader) if streamed else _Blocks(reader),
        batch_size=None,
        collate_fn=tuple,
        num_workers=0 if streamed else loader.num_workers,
        worker_init_fn=loader.worker_init_fn,
        generator=torch.Generator("cpu"),
    )

    def batches() -> Iterator[Batch]:
        with torch.device("cpu"):
            blocks = iter(ordered)
        return (Batch(x, y.to(x.device)) for x, y in blocks)

    return batches


class _Reader:
    """Turns a loader's items into rows. Its collate function, and any transform of batches, gets one item a call."""

    def __init__(self, loader: data.DataLoader, keys: Keys | None, typed: Typed) -> None:
        self.dataset: Any = loader.dataset
        self.typed, self._pair = typed, partial(pair, keys=keys, typed=typed)
        self.batched = loader.batch_sampler is not None
        self._collate = None if loader.collate_fn in (data.default_collate, data.default_convert) else loader.collate_fn
        self.custom = self._collate is not None

    def fetch(self, indices: list[int]) -> list[Any]:
        several = getattr(self.dataset, "__getitems__", None) if self.batched else None
        return several(indices) if several else [self.dataset[i] for i in indices]

    def rows(self, items: Any) -> Pair:
        """Copies, since a dataset may reuse one buffer. Only a collate function takes more than one item."""
        if self._collate is None and self.batched:
            x, y = self._pair(items[0])
            return x[None], y[None]
        given = items if self.batched else items[0]
        x, y = self._pair(self._collate(given) if self._collate else given)
        if x.ndim == 1 and (y.ndim == 0 or not self.batched):
            x, y = x[None], y[None]
        y = y[None] if y.ndim == 0 else y  # a collate function may squeeze a batch of one
        check_lengths(x, y)
        return x, y

    def row(self, item: Any) -> Pair:
        x, y = self.rows(item)
        if len(y) == 1 or not self._collate:
            return x, y
        # An item of several rows is safe only if the collate function leaves them as they are.
        with suppress(ValueError):
            plain = self._pair(item[0])
            if plain[1].ndim and _alike(plain, (x, y)):
                check_lengths(*plain)
                return plain
        raise ValueError("the DataLoader's collate_fn must return one row for one item, or it could mix rows")

    def refuse_mixing(self, fetch: Callable[[list[int]], Any], count: int) -> None:
        """A row read alone would silently differ from the one that the model was trained on."""
        if not self.batched or count < 2 or not (self._collate or hasattr(self.dataset, "__getitems__")):
            return
        indices = list(range(min(count, PROBED_ITEMS)))
        alone, again = (_join([self.row(fetch([i])) for i in indices]) for _ in range(2))
        try:
            together = self.rows(fetch(indices)) if self._collate else _join([self.row([i]) for i in fetch(indices)])
        except ValueError:
            together = None
        if _alike(alone, again) and not (together and _alike(alone, together)):
            raise ValueError(
                "the collate_fn or a transform of batches mixes rows, so one person could change the others. "
                "Transform each row by itself, with public constants"
            )


class _Blocks(data.Dataset):
    def __init__(self, reader: _Reader) -> None:
        self._reader, self._count = reader, len(reader.dataset)
        self._size = BATCH_ITEMS if reader.batched else 1
        reader.refuse_mixing(reader.fetch, self._count)

    def __len__(self) -> int:
        return -(-self._count // self._size)

    def __getitem__(self, block: int) -> Pair:
        indices = range(self._count)[block * self._size : (block + 1) * self._size]
        return _join([self._reader.row(self._reader.fetch([i])) for i in indices], self._reader.typed)


class _Stream(data.IterableDataset):
    def __init__(self, reader: _Reader) -> None:
        self._reader = reader

    def __iter__(self) -> Iterator[Pair]:
        rows = (self._reader.row([item]) for item in self._probed(iter(self._reader.dataset)))
        while part := list(islice(rows, BATCH_ITEMS if self._reader.batched else 1)):
            yield _join(part, self._reader.typed)

    def _probed(self, items: Iterator[Any]) -> Iterator[Any]:
        if self._reader.custom:
            first = [copy.deepcopy(item) for item in islice(items, PROBED_ITEMS)]
            self._reader.refuse_mixing(lambda indices: [copy.deepcopy(first[i]) for i in indices], len(first))
            yield from first
        yield from items


def _join(rows: list[Pair], typed: Typed = Typed.NO) -> Pair:
    def column(name: str, parts: tuple[Tensor, ...]) -> Tensor:
        if len({part.shape[1:] for part in parts}) > 1:
            raise ValueError(f"{name} must have the same shape in every row")
        if typed:
            require_one_kind(name, (part.dtype for part in parts))
        # Promotion to a narrower type would let one row's type round the others.
        mixed = len({part.dtype for part in parts}) > 1
        return as_array(name, torch.cat([as_array(name, part).double() for part in parts] if mixed else parts))

    xs, ys = zip(*rows, strict=True)
    return column("X", xs), column("y", ys)


def _alike(first: Pair, second: Pair) -> bool:
    return all(
        a.numel() == b.numel() and torch.allclose(a.double().ravel(), b.double().ravel(), 1e-3, 1e-5, equal_nan=True)
        for a, b in zip(first, second, strict=True)
    )
