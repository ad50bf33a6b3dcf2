"""Running a copy of a module on made-up parameters and made-up inputs, in float64 on the CPU."""

import math
import warnings
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

from torchlocal.checks import Array
from torchlocal.models import copies

_CASTS = {"float", "half", "bfloat16", "cuda"}


class Probe:
    """A module as a function of a flat vector of parameters. Its stored tensors are NaN, so that any use shows."""

    def __init__(self, module: nn.Module, training: bool, removed: Collection[copies.Attribute] = ()) -> None:
        originals = copies.parameters(module).values()
        self.size = sum(parameter.numel() for parameter in originals)
        with torch.inference_mode(False):
            self._flat = torch.zeros(self.size, dtype=torch.float64, device="cpu")
            parts = zip(originals, self._flat.split([parameter.numel() for parameter in originals]), strict=True)
            self._own = {id(old): nn.Parameter(part.view(old.shape), requires_grad=False) for old, part in parts}
            self._copy = copies.skeleton(module, self._own, math.nan, removed)
        for layer in self._copy.modules():
            layer.training = training

    def __call__(self, theta: Array, x: Array) -> Array:
        """One row of outputs for each row of `x`. Whatever the module raises is passed on."""
        with torch.no_grad(), torch.random.fork_rng([]), torch.device("cpu"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self._flat.copy_(torch.from_numpy(theta))
            rows = torch.tensor(x, dtype=torch.float64)
            with _Widened({id(parameter) for parameter in self._own.values()}):
                output = self._copy(rows)
        if not isinstance(output, Tensor):
            raise TypeError(f"it returns a {type(output).__name__}, and not one tensor")
        if output.shape[:1] != (len(x),):
            raise ValueError("it does not return one row for each row")
        return np.array(output.double().reshape(len(x), -1).numpy())


class _Widened(TorchFunctionMode):
    """Undoes casts, moves and dropout, which hide what a module computes, and lets no trained parameter in."""

    def __init__(self, own: set[int]) -> None:
        super().__init__()
        self._own = own

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        name = getattr(func, "__name__", "")
        args, kwargs = tree_map(self._widen, (args, kwargs or {}))
        if "dropout" in name:
            return args[0] if args else kwargs["input"]
        if name in _CASTS or (name == "to" and args[0].is_floating_point()):
            return args[0].double()
        return func(*args, **kwargs)

    def _widen(self, value: Any) -> Any:
        if isinstance(value, nn.Parameter) and id(value) not in self._own:
            raise ValueError("it uses a parameter through a global name or a closure; reach it through `self`")
        if isinstance(value, Tensor) and value.is_floating_point():
            return value.double().cpu()
        if isinstance(value, torch.dtype) and value.is_floating_point:
            return torch.float64
        return torch.device("cpu") if isinstance(value, torch.device) else value
