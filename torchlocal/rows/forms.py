"""Tensors, arrays, frames, Datasets and DataLoaders, each as a source that holds every row once."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, TensorDataset

from torchlocal.rows import people
from torchlocal.rows.arrays import Batch, Typed, as_array, as_batch, as_tensor, check_lengths, require_one_kind
from torchlocal.rows.datasets import loader_batches
from torchlocal.rows.group import Group
from torchlocal.rows.items import Keys, checked_keys
from torchlocal.rows.sources import ARRAY_CACHE_BYTES, CONVERTED_ROWS, STREAM_CACHE_BYTES, Source


def as_source(
    X: Any, y: Any, *, keys: Any = None, typed: Typed = Typed.NO, person: Any = None, weights: Any = None
) -> Source:
    """
    Args:
        keys: where a data set's items, or a frame, hold the features and the outcome.
        typed: whether a row's type can change its meaning, so that rows of different types may not be joined.
        person, weights: one for each row of X, or the name of a frame's column.
    """
    keys = checked_keys(keys)
    if isinstance(X, (Source, Dataset, DataLoader)) and y is not None:
        raise ValueError("y must be left out when X is a Dataset or DataLoader, which yields (x, y) pairs")
    if isinstance(X, Source):
        return X
    if type(X) is TensorDataset and len(X.tensors) >= 2 and keys is None:
        return _from_arrays(X.tensors[0], X.tensors[1], person, weights, typed)
    if isinstance(X, (Dataset, DataLoader)):
        if person is not None or weights is not None:
            raise ValueError("person= and weights= need X and y as tensors, arrays or a frame")
        X = X.dataset if isinstance(X, DataLoader) and type(X).__name__ == "DPDataLoader" else X  # Opacus's
        loader = X if isinstance(X, DataLoader) else DataLoader(X, batch_size=4096)
        listed = [*keys[0], keys[1]] if keys and isinstance(keys[0], list) else []
        names = [str(key) for key in listed] if all(isinstance(key, str) for key in listed) else []
        return Source(loader_batches(loader, keys, typed), STREAM_CACHE_BYTES, names=names)
    if hasattr(X, "columns") and hasattr(X, "dtypes"):
        return _from_frame(X, y, keys, person, weights, typed)
    if keys is not None:
        raise ValueError("keys= is for a Dataset, a DataLoader or a frame")
    return _from_arrays(X, y, person, weights, typed)


def refuse_shared_people(person: Any, X: Any, group: Group) -> None:
    """Raise on every rank if two hold rows of one person. The ids must have passed `as_source`."""
    if person is not None and group.size > 1:
        ids = _ids(X[person] if isinstance(person, str) else person)[0]
        whole = (int(name) if isinstance(name, float) and name.is_integer() else name for name in ids)
        group.refuse_shared(map(str, whole), people.SHARED)


def _from_frame(X: Any, y: Any, keys: Keys | None, person: Any, weights: Any, typed: Typed) -> Source:
    """The outcome, the person and the weights may be among the frame's columns, given by name."""
    if keys is not None and y is not None:
        raise ValueError("keys= names the outcome, so y must be left out")
    y = keys[1] if keys else y
    by_name = [isinstance(y, str) or bool(keys), isinstance(person, str), isinstance(weights, str)]
    others = [part for part, named in zip((y, person, weights), by_name, strict=True) if named]
    chosen = [name for name in X.columns if name not in others] if not keys else keys[0]
    chosen = chosen if isinstance(chosen, list) else [chosen]
    if absent := [name for name in (*chosen, *others) if name not in list(X.columns)]:
        raise ValueError(f"the frame has no column {absent[0]!r}")
    y, person, weights = (X[part] if named else part for part, named in zip((y, person, weights), by_name, strict=True))
    try:
        features = as_array("X", X[chosen] if others else X)
    except ValueError:
        for name in chosen:
            as_array(f"the column {name!r} of X", X[name])
        raise
    source, outcome = _from_arrays(features, y, person, weights, typed), getattr(y, "name", None)
    if all(isinstance(name, str) for name in chosen):
        source.names = (*chosen, outcome if outcome and isinstance(outcome, str) else "y")
    return source


def _from_arrays(X: Any, y: Any, person: Any, weights: Any, typed: Typed) -> Source:
    if y is None:
        raise ValueError("y is missing; pass X and y, or a Dataset or DataLoader of (x, y) pairs")
    for name, given in (("X", X), ("y", y)) if typed else ():
        if isinstance(given, (list, tuple)):
            cells = np.array(given, dtype=object).ravel()
            require_one_kind(
                name, {torch.float64 if isinstance(c, (float, np.floating)) else torch.long for c in cells}
            )
    X, y = as_array("X", X), as_array("y", y)
    check_lengths(X, y)
    parts: dict[str, Tensor] = {}
    if weights is not None:
        parts["weight"] = _one_a_row("weights", as_tensor(as_array("weights", weights)).double(), len(X))
        if not (parts["weight"].isfinite() & (parts["weight"] >= 0)).all():
            raise ValueError("weights must be finite, and none may be negative")
    if person is not None:
        parts["owner"] = _one_a_row("person", torch.from_numpy(_ids(person)[1]), len(X))

    def batches() -> Iterator[Batch]:
        for start in range(0, max(len(X), 1), CONVERTED_ROWS):
            batch = as_batch(X[(rows := slice(start, start + CONVERTED_ROWS))], y[rows], typed)
            yield batch._replace(**{name: part[rows].to(batch.y.device) for name, part in parts.items()})

    return Source(batches if person is None else people.grouped(batches, math.inf), ARRAY_CACHE_BYTES, parts=parts)


def _one_a_row(name: str, values: Tensor, rows: int) -> Tensor:
    if values.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"{name} must have one entry for each row of X")
    return values.reshape(rows)


def _ids(person: Any) -> tuple[list[Any], np.ndarray]:
    """(the distinct ids, each row's position among them)."""
    import pandas as pd  # slow to import

    if isinstance(person, Tensor):
        person = (person.double() if person.is_floating_point() else person).numpy(force=True)
    # NumPy would give a list's ids one type, so that one person's id could round the others together.
    ids = np.array(person, dtype=object) if isinstance(person, (list, tuple)) else np.asarray(person)
    codes, distinct = pd.factorize(ids.ravel())
    if (codes < 0).any():
        raise ValueError("person has a missing id; every row must belong to someone")
    return distinct.tolist(), codes.reshape(ids.shape)
