"""Tensors and arrays as batches of raw rows."""

import warnings
from collections.abc import Iterable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Typed(IntEnum):
    """How much a row's type matters to what reads it."""

    NO = 0
    KIND = 1  # whole numbers may mean something else than floats
    EXACTLY = 2  # and so may each width of them


class Batch(NamedTuple):
    """Raw rows. A source gives each of the last five for all of its batches, or for none.

    Attributes:
        complete: rows that it marks False are dropped, but still count toward n.
        weight: each row's sampling weight.
        offset: what is added to its prediction.
        owner: its person.
        cluster: its public group, numbered from 0.
        cells: the values from which its x was made.
    """

    x: Tensor
    y: Tensor
    complete: Tensor | None = None
    weight: Tensor | None = None
    offset: Tensor | None = None
    owner: Tensor | None = None
    cluster: Tensor | None = None
    cells: Tensor | None = None


def select(batch: Batch, index: slice | Tensor) -> Batch:
    return Batch._make(None if part is None else part[index] for part in batch)


def joined(parts: list[Batch]) -> Batch:
    def join(tensors: tuple[Tensor, ...]) -> Tensor:
        mixed = len({tensor.dtype for tensor in tensors}) > 1
        return torch.cat([tensor.double() if mixed else tensor for tensor in tensors])

    if len(parts) == 1:
        return parts[0]
    if any(part.complete is not None for part in parts):
        parts = [
            p._replace(complete=p.y.new_ones(len(p.y), dtype=torch.bool)) if p.complete is None else p for p in parts
        ]
    return Batch._make(None if tensors[0] is None else join(tensors) for tensors in zip(*parts, strict=True))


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


def as_batch(x: Any, y: Any, typed: Typed = Typed.NO) -> Batch:
    features = as_tensor(x, typed)
    return Batch(features, as_tensor(y).to(features.device))


def as_tensor(array: Any, typed: Typed = Typed.NO) -> Tensor:
    if isinstance(array, Tensor):
        return array
    if typed is Typed.EXACTLY and array.dtype.kind in "biu":
        return torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
    usable = array.dtype in (np.float32, np.float64, np.int64) and all(
        s >= 0 and s % array.itemsize == 0 for s in array.strides
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # it is only read
        return torch.from_numpy(array if usable else array.astype(np.float64, order="C"))
