"""Tensors, arrays, Datasets and DataLoaders, each as a stream of batches that holds every row once."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader, Dataset, TensorDataset

from torchlocal.rows.arrays import Batch, as_array, as_batch, check_lengths
from torchlocal.rows.datasets import loader_batches
from torchlocal.rows.items import Keys, checked_keys

CONVERTED_ROWS = 64_000  # columns that lie a power of two apart collide in the cache
ARRAY_CACHE_BYTES = 2**25
STREAM_CACHE_BYTES = 2**28  # rows that are slow to read again are worth more memory


class Source:
    """`start()` begins one pass. Rows are kept between passes if they fit in `cache_bytes`.

    `gaps` is whether this kind of source can have incomplete rows. It must not depend on whether it has any.
    `names` are those of the features and then the outcome, if the data has any.
    """

    def __init__(
        self, start: Callable[[], Iterator[Batch]], cache_bytes: int, gaps: bool = False, names: Sequence[str] = ()
    ) -> None:
        self._start, self.cache_bytes, self.gaps, self.names = start, cache_bytes, gaps, tuple(names)
        self._begun: Iterator[Batch] | None = None

    def batches(self) -> Iterator[Batch]:
        begun, self._begun = self._begun, None
        return begun or self._start()

    def mapped(self, function: Callable[[Batch], Batch], cache_bytes: int = 0) -> "Source":
        """With `function`, which must treat each row by itself, applied to every batch."""
        return Source(lambda: map(function, self.batches()), max(cache_bytes, self.cache_bytes), self.gaps, self.names)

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


def as_source(X: Any, y: Any, *, keys: Any = None, typed: bool = False) -> Source:
    """
    Args:
        keys: where a data set's items, or a frame, hold the features and the outcome.
        typed: whether a row's type can change its meaning, so that rows of different types may not be joined.
    """
    keys = checked_keys(keys)
    if isinstance(X, (Source, Dataset, DataLoader)) and y is not None:
        raise ValueError("y must be left out when X is a Dataset or DataLoader, which yields (x, y) pairs")
    if isinstance(X, Source):
        return X
    if type(X) is TensorDataset and len(X.tensors) >= 2 and keys is None:
        return _from_arrays(X.tensors[0], X.tensors[1])
    if isinstance(X, (Dataset, DataLoader)):
        loader = X if isinstance(X, DataLoader) else DataLoader(X, batch_size=4096)
        listed = [*keys[0], keys[1]] if keys and isinstance(keys[0], list) else []
        names = [key for key in listed if isinstance(key, str)] if all(isinstance(key, str) for key in listed) else []
        return Source(loader_batches(loader, keys, typed), STREAM_CACHE_BYTES, names=names)
    if hasattr(X, "columns") and hasattr(X, "dtypes"):
        return _from_frame(X, y, keys)
    if keys is not None:
        raise ValueError("keys= is for a Dataset, a DataLoader or a frame")
    return _from_arrays(X, y)


def _from_frame(X: Any, y: Any, keys: Keys | None) -> Source:
    """The outcome may be one of the frame's columns, given by name."""
    columns = list(X.columns)
    if keys is not None and y is not None:
        raise ValueError("keys= names the outcome, so y must be left out")
    if keys is not None or isinstance(y, str):
        chosen, outcome = keys or ([name for name in columns if name != y], y)
        chosen = chosen if isinstance(chosen, list) else [chosen]
        if absent := [name for name in (*chosen, outcome) if name not in columns]:
            raise ValueError(f"the frame has no column {absent[0]!r}")
        X, y, columns = X[chosen], X[outcome], chosen
    try:
        features = as_array("X", X)
    except ValueError:
        for name in columns:
            as_array(f"the column {name!r} of X", X[name])
        raise
    named, outcome = all(isinstance(name, str) for name in columns), getattr(y, "name", None)
    return _from_arrays(features, y, [*columns, outcome if outcome and isinstance(outcome, str) else "y"] * named)


def _from_arrays(X: Any, y: Any, names: Sequence[str] = ()) -> Source:
    if y is None:
        raise ValueError("y is missing; pass X and y, or a Dataset or DataLoader of (x, y) pairs")
    X, y = as_array("X", X), as_array("y", y)
    check_lengths(X, y)

    def batches() -> Iterator[Batch]:
        for start in range(0, max(len(X), 1), CONVERTED_ROWS):
            yield as_batch(X[start : start + CONVERTED_ROWS], y[start : start + CONVERTED_ROWS])

    return Source(batches, ARRAY_CACHE_BYTES, names=names)
