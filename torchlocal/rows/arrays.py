"""Tensors and arrays as batches of raw rows."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Batch(NamedTuple):
    """Raw rows. Those that `complete` marks False are dropped, but still count toward n."""

    x: Tensor
    y: Tensor
    complete: Tensor | None = None


def as_array(name: str, value: Any) -> Any:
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


def check_lengths(X: Any, y: Any) -> None:
    if X.ndim == 0 or y.ndim == 0 or len(X) != len(y):
        raise ValueError(f"X and y must have the same number of rows, not shapes {tuple(X.shape)} and {tuple(y.shape)}")


def require_one_kind(name: str, types: Iterable[torch.dtype]) -> None:
    """A model may treat whole numbers otherwise than floats, so one row's type must not convert the others."""
    if len({kind.is_floating_point or kind for kind in types}) > 1:
        raise ValueError(f"{name} must have one type in every row, but some rows hold floats, or wider whole numbers")


def as_batch(x: Any, y: Any) -> Batch:
    features = as_tensor(x)
    return Batch(features, as_tensor(y).to(features.device))


def as_tensor(array: Any) -> Tensor:
    if isinstance(array, Tensor):
        return array
    usable = array.dtype in (np.float32, np.float64, np.int64) and all(
        s >= 0 and s % array.itemsize == 0 for s in array.strides
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # it is only read
        return torch.from_numpy(array if usable else array.astype(np.float64, order="C"))
