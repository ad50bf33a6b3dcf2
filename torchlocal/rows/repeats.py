"""Refusing data that would count a person twice. Only the data's structure is looked at, never a row's values."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.utils import data

ONCE = "each row must be read exactly once"


def refuse_in_loader(loader: data.DataLoader) -> None:
    dataset: Any = loader.dataset
    if isinstance(dataset, data.IterableDataset):
        if loader.drop_last:
            raise ValueError(f"the DataLoader drops rows (drop_last=True); {ONCE}")
        streams = list(_streams(dataset))
        if len({id(stream) for stream in streams}) < len(streams):
            raise ValueError(f"the ChainDataset holds one stream twice; {ONCE}")
        return
    with torch.device("cpu"):
        drawn = [np.ravel(item) for item in (loader.sampler if loader.batch_sampler is None else loader.batch_sampler)]
    indices = np.sort(np.concatenate(drawn)) if drawn else np.arange(0)
    if getattr(loader.sampler, "replacement", False) or not np.array_equal(indices, np.arange(len(dataset))):
        raise ValueError(
            f"the DataLoader's sampler repeats or drops rows; {ONCE}. Pass its dataset, or a Subset of it, instead"
        )
    homes: dict[Any, list[np.ndarray]] = {}
    for home, places in _origins(dataset, indices):
        homes.setdefault(home, []).append(places)
    for parts in homes.values():
        if len(np.unique(places := np.concatenate(parts))) < len(places):
            raise ValueError(f"the {type(dataset).__name__} repeats rows, or joins data sets that overlap; {ONCE}")


def _streams(dataset: Any) -> Iterator[Any]:
    if isinstance(dataset, data.ChainDataset) and iter(dataset.datasets) is not dataset.datasets:
        for part in dataset.datasets:
            yield from _streams(part)
    else:
        yield dataset


def _origins(dataset: Any, indices: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
    """(a store, places in it) for the given rows. Two rows with one origin are one person."""
    if not len(indices):
        return
    if isinstance(dataset, data.Subset):
        parent: Any = dataset.dataset
        listed = dataset.indices
        chosen = np.array(listed.tolist() if isinstance(listed, torch.Tensor) else listed, dtype=np.int64)
        yield from _origins(parent, chosen[indices] % len(parent))
    elif isinstance(dataset, data.ConcatDataset):
        for part, end in zip(dataset.datasets, dataset.cumulative_sizes, strict=True):
            start = end - len(part)  # type: ignore[arg-type]
            yield from _origins(part, indices[(start <= indices) & (indices < end)] - start)
    elif isinstance(dataset, data.StackDataset):
        parts = dataset.datasets
        first = next(iter(parts.values() if isinstance(parts, dict) else parts))
        # A list of features alone may well hold one object for all the people of one level.
        yield from [(id(first), indices)] if isinstance(first, (list, tuple)) else _origins(first, indices)
    elif getattr(type(dataset), "__getitem__", None) is data.TensorDataset.__getitem__:
        yield from _origins(dataset.tensors[0], indices)
    elif isinstance(dataset, torch.Tensor) and dataset.layout == torch.strided and dataset.stride(0):
        yield dataset.device, dataset.data_ptr() + indices * (dataset.stride(0) * dataset.element_size())
    elif isinstance(dataset, np.ndarray) and dataset.strides[0]:
        yield torch.device("cpu"), dataset.ctypes.data + indices * dataset.strides[0]
    elif isinstance(dataset, (list, tuple)) and isinstance(dataset[0], (list, tuple, dict)):
        yield "objects", np.array([id(dataset[i]) for i in indices])
    else:
        yield id(dataset), indices
