"""Tensors, arrays, Datasets and DataLoaders, each as a stream of batches that holds every row once."""

import warnings
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset, TensorDataset

CONVERTED_ROWS = 64_000  # columns that lie a power of two apart collide in the cache
ARRAY_CACHE_BYTES = 2**25
STREAM_CACHE_BYTES = 2**28  # rows that are slow to read again are worth more memory


class Batch(NamedTuple):
    """Raw rows. Those that `complete` marks False are dropped, but still count toward n."""

    x: Tensor
    y: Tensor
    complete: Tensor | None = None


class Source:
    """`start()` begins one pass. Prepared rows are kept between passes if they fit in `cache_bytes`."""

    def __init__(self, start: Callable[[], Iterator[Batch]], cache_bytes: int) -> None:
        self._start, self.cache_bytes = start, cache_bytes
        self._begun: Iterator[Batch] | None = None

    def batches(self) -> Iterator[Batch]:
        begun, self._begun = self._begun, None
        return begun or self._start()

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


def as_source(X: Any, y: Any) -> Source:
    if isinstance(X, (Source, Dataset, DataLoader)) and y is not None:
        raise ValueError("y must be left out when X is a Dataset or DataLoader, which yields (x, y) pairs")
    if isinstance(X, Source):
        return X
    if isinstance(X, DataLoader):
        return _from_loader(X)
    if type(X) is TensorDataset and len(X.tensors) == 2:
        return _from_arrays(*X.tensors)
    if isinstance(X, Dataset):
        return _from_loader(DataLoader(X, batch_size=4096))
    if y is None:
        raise ValueError("y is missing; pass X and y, or a Dataset or DataLoader of (x, y) pairs")
    return _from_arrays(X, y)


def _from_arrays(X: Any, y: Any) -> Source:
    X, y = _as_array("X", X), _as_array("y", y)
    _check_lengths(X, y)

    def batches() -> Iterator[Batch]:
        for start in range(0, max(len(X), 1), CONVERTED_ROWS):
            yield _batch(X[start : start + CONVERTED_ROWS], y[start : start + CONVERTED_ROWS])

    return Source(batches, ARRAY_CACHE_BYTES)


def _from_loader(loader: DataLoader) -> Source:
    dataset = loader.dataset
    streamed = isinstance(dataset, IterableDataset)
    if streamed and loader.drop_last:
        raise ValueError("the DataLoader drops rows (drop_last=True); each row must be read exactly once")
    if not streamed:
        _check_each_row_once(loader)
    # Reading in the dataset's own order makes the check above hold for every pass. Workers would each repeat a stream.
    batched = loader.batch_sampler is not None
    ordered = DataLoader(
        dataset,
        batch_size=max(loader.batch_size or 1, 4096) if batched else None,
        collate_fn=loader.collate_fn,
        num_workers=0 if streamed else loader.num_workers,
        worker_init_fn=loader.worker_init_fn,
        generator=torch.Generator("cpu"),
    )

    def batches() -> Iterator[Batch]:
        with torch.device("cpu"):
            items = iter(ordered)
        for item in items:
            if not isinstance(item, (list, tuple)) or len(item) != 2:
                raise ValueError("a Dataset or DataLoader must yield (x, y) pairs")
            x, y = _as_array("X", item[0]), _as_array("y", item[1])
            if not batched and x.ndim == 1:
                x, y = x[None], y[None]
            _check_lengths(x, y)
            yield _batch(x, y)

    return Source(batches, STREAM_CACHE_BYTES)


def _check_each_row_once(loader: DataLoader) -> None:
    dataset: Any = loader.dataset
    with torch.device("cpu"):
        drawn = [np.ravel(item) for item in (loader.sampler if loader.batch_sampler is None else loader.batch_sampler)]
    indices = np.sort(np.concatenate(drawn)) if drawn else np.arange(0)
    if getattr(loader.sampler, "replacement", False) or not np.array_equal(indices, np.arange(len(dataset))):
        raise ValueError(
            "the DataLoader's sampler repeats or drops rows; each row must be read exactly once. "
            "Pass its dataset, or a Subset of it, instead"
        )
    while isinstance(dataset, Subset):
        parent: Any = dataset.dataset
        indices, dataset = np.asarray(dataset.indices, dtype=np.int64)[indices] % len(parent), parent
        if len(np.unique(indices)) < len(indices):
            raise ValueError("the Subset repeats rows; each row must be read exactly once")


def _as_array(name: str, value: Any) -> Any:
    if isinstance(value, Tensor):
        if value.is_complex() or value.layout != torch.strided or value.is_meta:
            raise ValueError(f"{name} must be a dense tensor of real numbers")
        return value.detach()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them or leave those rows out")
    try:
        array = np.asarray(value)
        array = array.astype(np.float64) if array.dtype == object else array
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be a rectangular array of real numbers")
    return array


def _check_lengths(X: Any, y: Any) -> None:
    if X.ndim == 0 or y.ndim == 0 or len(X) != len(y):
        raise ValueError(f"X and y must have the same number of rows, not shapes {tuple(X.shape)} and {tuple(y.shape)}")


def _batch(x: Any, y: Any) -> Batch:
    features = _as_tensor(x)
    return Batch(features, _as_tensor(y).to(features.device))


def _as_tensor(array: Any) -> Tensor:
    if isinstance(array, Tensor):
        return array
    usable = array.dtype in (np.float32, np.float64, np.int64) and all(
        s >= 0 and s % array.itemsize == 0 for s in array.strides
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # it is only read
        return torch.from_numpy(array if usable else array.astype(np.float64, order="C"))
