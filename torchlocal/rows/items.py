"""Which parts of a data set's item are a row's features and its outcome."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlocal.rows.arrays import Typed, as_array, as_tensor

Key = str | int
Keys = tuple[Key | list[Key], Key]
Pair = tuple[Tensor, Tensor]

X_KEYS = ("x", "features", "feature", "input", "inputs", "data", "image", "img", "pixel_values", "embedding", "sample")
Y_KEYS = ("y", "label", "labels", "target", "targets", "outcome", "class")
NAME_THEM = 'name the features and the outcome, as in keys=("x", "y")'


def checked_keys(keys: Any) -> Keys | None:
    if keys is None:
        return None
    if isinstance(keys, (list, tuple)) and len(keys) == 2:
        several = isinstance(keys[0], (list, tuple))
        listed = [*(keys[0] if several else keys[:1]), keys[1]]
        if len(listed) > 1 and all(isinstance(key, (str, int)) for key in listed) and len(set(listed)) == len(listed):
            return listed[:-1] if several else listed[0], listed[-1]
    raise ValueError("keys must be (the features' key or a list of keys, the outcome's key), with no key twice")


def pair(item: Any, keys: Keys | None, typed: Typed = Typed.NO) -> Pair:
    """Copies of the features and the outcome. Without `keys`: the usual names, or a tuple's first two parts."""
    named = _named(item)
    if keys is None and named is not None and (guessed := _guess(named)):
        keys = guessed
    elif keys is None and isinstance(item, (list, tuple)) and len(item) >= 2:
        keys = 0, 1
    elif keys is None and named is not None:
        raise ValueError(f"an item's keys are {', '.join(map(repr, list(named)[:12]))}; {NAME_THEM}")
    elif keys is None:
        raise ValueError("a Dataset or DataLoader must yield (x, y) pairs, longer tuples or dicts")

    def part(name: str, key: Key) -> Tensor:
        try:
            value = named[key] if named is not None and key in named else item[key]
        except (LookupError, TypeError):
            raise ValueError(f"an item has no part {key!r}; {NAME_THEM}") from None
        return (
            value.detach().clone() if isinstance(value, Tensor) else as_tensor(np.array(as_array(name, value)), typed)
        )

    y = part("y", keys[1])
    if not isinstance(keys[0], list):
        return part("X", keys[0]), y
    columns = [part("X", key).double() for key in keys[0]]
    if any(column.numel() != y.numel() for column in columns):
        raise ValueError("in a list of keys, each must name one number a row")
    return torch.stack([column.reshape(y.shape[:1] if y.numel() > 1 else ()) for column in columns], dim=-1), y


def _named(item: Any) -> Mapping | None:
    if dataclasses.is_dataclass(item):
        return {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
    return item if isinstance(item, Mapping) else item._asdict() if hasattr(item, "_asdict") and len(item) > 2 else None


def _guess(item: Mapping) -> Keys | None:
    x, y = ([key for key in item if str(key).lower() in usual] for usual in (X_KEYS, Y_KEYS))
    return (x[0], y[0]) if len(x) == len(y) == 1 else None
