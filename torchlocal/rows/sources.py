"""Tensors, arrays, Datasets and DataLoaders, each as a stream of batches that holds every row once."""

from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader, Dataset, TensorDataset

from torchlocal.rows.arrays import Batch, as_array, as_batch, check_lengths
from torchlocal.rows.datasets import loader_batches

CONVERTED_ROWS = 64_000  # columns that lie a power of two apart collide in the cache
ARRAY_CACHE_BYTES = 2**25
STREAM_CACHE_BYTES = 2**28  # rows that are slow to read again are worth more memory


class Source:
    """`start()` begins one pass. Rows are kept between passes if they fit in `cache_bytes`.

    `gaps` is whether this kind of source can have incomplete rows. It must not depend on whether it has any.
    """

    def __init__(self, start: Callable[[], Iterator[Batch]], cache_bytes: int, gaps: bool = False) -> None:
        self._start, self.cache_bytes, self.gaps = start, cache_bytes, gaps
        self._begun: Iterator[Batch] | None = None

    def batches(self) -> Iterator[Batch]:
        begun, self._begun = self._begun, None
        return begun or self._start()

    def mapped(self, function: Callable[[Batch], Batch], cache_bytes: int = 0) -> "Source":
        """With `function`, which must treat each row by itself, applied to every batch."""
        return Source(lambda: map(function, self.batches()), max(cache_bytes, self.cache_bytes), self.gaps)

    def features(self) -> int:
        """The number of columns of X, or 0 if there is no batch to tell from."""
        # The next pass carries on from this look, since a stream may not be able to start again.
        batches = self.batches()
        first = list(islice(batches, 1))
        self._begun = chain(first, batches)
        return matrix_width(first[0].x) if first else 0


def matrix_width(x: Tensor) -> int:
    if x.ndim != 2:
        raise ValueError(f"X must have shape (rows, features), not {tuple(x.shape)}")
    return x.shape[1]


def as_source(X: Any, y: Any, typed: bool = False) -> Source:
    """`typed` is whether a row's type can change its meaning, so that rows of different types may not be joined."""
    if isinstance(X, (Source, Dataset, DataLoader)) and y is not None:
        raise ValueError("y must be left out when X is a Dataset or DataLoader, which yields (x, y) pairs")
    if isinstance(X, Source):
        return X
    if type(X) is TensorDataset and len(X.tensors) == 2:
        return _from_arrays(*X.tensors)
    if isinstance(X, (Dataset, DataLoader)):
        loader = X if isinstance(X, DataLoader) else DataLoader(X, batch_size=4096)
        return Source(loader_batches(loader, typed), STREAM_CACHE_BYTES)
    if y is None:
        raise ValueError("y is missing; pass X and y, or a Dataset or DataLoader of (x, y) pairs")
    return _from_arrays(X, y)


def _from_arrays(X: Any, y: Any) -> Source:
    X, y = as_array("X", X), as_array("y", y)
    check_lengths(X, y)

    def batches() -> Iterator[Batch]:
        for start in range(0, max(len(X), 1), CONVERTED_ROWS):
            yield as_batch(X[start : start + CONVERTED_ROWS], y[start : start + CONVERTED_ROWS])

    return Source(batches, ARRAY_CACHE_BYTES)
