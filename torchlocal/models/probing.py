"""Running a copy of a module on made-up parameters and made-up inputs, in float64 on the CPU."""

import copy
import math
import warnings
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_flatten, tree_map

from torchlocal.checks import Array
from torchlocal.models import copies

_CASTS = {"float", "half", "bfloat16", "cuda", "to", "type_as"}
_READS = {"item", "tolist", "numpy", "__bool__", "__int__", "__index__"}


class StoredValues(Exception):
    """The output depends on a tensor or array that is neither a parameter nor made in the forward pass."""


class Probe:
    """A module as a function of a flat vector of parameters.

    Attributes:
        skipped: the settings of the casts, moves and dropouts that the last call left out.
    """

    def __init__(self, module: nn.Module, training: bool, edits: copies.Edits | None = None) -> None:
        originals = copies.parameters(module).values()
        self.size, self.skipped = sum(parameter.numel() for parameter in originals), ""
        with torch.inference_mode(False):
            self._flat = torch.zeros(self.size, dtype=torch.float64, device="cpu")
            parts = zip(originals, self._flat.split([parameter.numel() for parameter in originals]), strict=True)
            self._own = {id(old): nn.Parameter(part.view(old.shape), requires_grad=False) for old, part in parts}
            self._copy = copies.set_mode(copies.skeleton(module, self._own, math.nan, edits or {}, "cpu"), training)
        for layer in nn.Module.modules(self._copy):  # what the forward pass adds to a class's list stays with the copy
            for name, value in vars(type(layer)).items():
                if isinstance(value, (list, dict, set, deque)) and not name.startswith("__"):
                    vars(layer).setdefault(name, copy.copy(value))

    def __call__(self, theta: Array, x: Array, method: str = "__call__") -> Array:
        """One row of outputs for each row of `x`. Whatever the module raises is passed on."""
        with torch.no_grad(), torch.random.fork_rng([]), torch.device("cpu"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self._flat.copy_(torch.from_numpy(theta))
            rows = torch.tensor(x, dtype=torch.float64)
            with _Watch([rows, *self._own.values()]) as watch:
                output = getattr(self._copy, method)(rows)
        self.skipped = repr(watch.skipped)
        if method != "__call__":
            output = torch.as_tensor(output)
        elif not isinstance(output, Tensor):
            raise TypeError(f"it returns a {type(output).__name__}, and not one tensor")
        elif watch.is_stored(output):
            raise StoredValues
        if output.shape[:1] != (len(x),):
            raise ValueError("it does not return one row for each row")
        return np.array(output.double().reshape(len(x), -1).numpy())


class _Watch(TorchFunctionMode):
    """Undoes casts, moves and dropout, which hide what a module computes.

    Every tensor from elsewhere is swapped for a made-up one, so its values decide nothing, and its use is traced.
    """

    def __init__(self, own: Iterable[Tensor]) -> None:
        super().__init__()
        self.skipped: list[Any] = []
        self._seen = {id(tensor): (tensor, False) for tensor in own}  # held, so that no id is used again

    def is_stored(self, value: Any) -> bool:
        return isinstance(value, (Tensor, np.ndarray)) and self._seen.get(id(value), (None, True))[1]

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        name, given = getattr(func, "__name__", ""), tree_flatten((args, kwargs or {}))[0]
        whole = any(isinstance(value, torch.dtype) and not value.is_floating_point for value in given)
        skipped = "dropout" in name or (name in _CASTS and not whole and (name != "to" or args[0].is_floating_point()))
        stored = any(map(self.is_stored, given[:1] if skipped else given))
        args, kwargs = tree_map(self._swap, (args, kwargs or {}))
        if stored and name in _READS and not args[0].is_floating_point():
            raise StoredValues
        if skipped:
            self.skipped.append([value for value in given if not isinstance(value, Tensor)])
            result = (args[0] if args else kwargs["input"]).double()
        else:
            result = func(*args, **kwargs)
        for value in tree_flatten(args[0] if name == "__setitem__" else result)[0]:
            if isinstance(value, Tensor):
                self._seen[id(value)] = value, stored
        return result

    def _swap(self, value: Any) -> Any:
        if isinstance(value, nn.Parameter) and id(value) not in self._seen:
            raise ValueError("it uses a parameter through a global name or a closure; reach it through `self`")
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            return np.full(value.shape, math.nan) if value.dtype.kind == "f" else np.zeros_like(value)
        if isinstance(value, Tensor) and id(value) not in self._seen:
            floats = value.is_floating_point()
            return torch.full(value.shape, math.nan if floats else 0, dtype=torch.float64 if floats else value.dtype)
        if isinstance(value, torch.dtype) and value.is_floating_point:
            return torch.float64
        if isinstance(value, Tensor) and value.is_floating_point():
            return value.double()
        return torch.device("cpu") if isinstance(value, torch.device) else value
