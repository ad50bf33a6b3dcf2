"""Copies of a module that have its classes and settings, and nothing that training left in it."""

import copy
import enum
import functools
import inspect
import math
import types
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

Attribute = tuple[int, str]  # the id of a module, and a name in it

_MACHINERY = frozenset(vars(nn.Module())) | {"_compiled_call_impl"}
_SCALARS = (bool, int, float, str, np.number, np.bool_, type(None), enum.Enum, torch.dtype, torch.device, slice, range)
_CODE = (type, types.FunctionType, types.BuiltinFunctionType, types.MethodDescriptorType, types.ModuleType)


def unwrapped(module: nn.Module) -> nn.Module:
    """Without torch.compile, DataParallel, DistributedDataParallel or Opacus around it."""
    if isinstance(module, (nn.DataParallel, nn.parallel.DistributedDataParallel)):
        return unwrapped(module.module)
    for package, name in (("torch._dynamo", "_orig_mod"), ("opacus.grad_sample", "_module"), ("opacus.dist", "module")):
        if name in module._modules and any(kind.__module__.startswith(package) for kind in type(module).__mro__):
            return unwrapped(getattr(module, name))
    return module


def layers(module: nn.Module, path: str = "") -> Iterator[tuple[str, nn.Module]]:
    """Each layer with its dotted name, the module itself first."""
    yield path, (module := unwrapped(module))
    for name, child in module.named_children():
        yield from layers(child, f"{path}.{name}".lstrip("."))


def parameters(module: nn.Module) -> dict[str, nn.Parameter]:
    """By name. One that several layers share comes once."""
    found = {
        id(parameter): (f"{path}.{name}".lstrip("."), parameter)
        for path, layer in layers(module)
        for name, parameter in layer.named_parameters(recurse=False)
    }
    return dict(found.values())


def removable(module: nn.Module) -> list[Attribute]:
    """The attributes that may have been set in training: all but the layers' arguments that are plain values."""
    found = []
    for _, layer in layers(module):
        arguments = {name for kind in type(layer).__mro__ for name in _arguments(kind)}
        found += [
            (id(layer), name)
            for name, value in vars(layer).items()
            if name not in _MACHINERY and not (name.lstrip("_") in arguments and isinstance(value, _SCALARS + _CODE))
        ]
    return found


def skeleton(
    module: nn.Module, values: dict[int, nn.Parameter], filler: float = math.nan, removed: Collection[Attribute] = ()
) -> nn.Module:
    """A copy without hooks or gradients.

    Args:
        values: the copy's parameters, by the ids of the module's.
        filler: stands for every float in a stored tensor or array.
        removed: the attributes to leave empty.
    """
    made: dict[int, nn.Module] = {id(layer): object.__new__(type(layer)) for _, layer in layers(module)}

    def setting(value: Any) -> Any:
        if isinstance(value, nn.Module):
            return made.get(id(unwrapped(value)))
        if isinstance(value, nn.Parameter):
            return values.get(id(value))
        return _setting(value, filler, setting)

    for _, layer in layers(module):
        new = made[id(layer)]
        nn.Module.__init__(new)
        for store in ("_parameters", "_buffers", "_modules"):
            getattr(new, store).update({name: setting(value) for name, value in getattr(layer, store).items()})
        new._non_persistent_buffers_set.update(layer._non_persistent_buffers_set)
        for name, value in vars(layer).items():
            if name not in _MACHINERY:
                vars(new)[name] = _emptied(value) if (id(layer), name) in removed else setting(value)
    return made[id(unwrapped(module))]


def _arguments(kind: type) -> Collection[str]:
    start = vars(kind).get("__init__")
    return inspect.signature(start).parameters if inspect.isfunction(start) else ()


def _setting(value: Any, filler: float, inner: Callable[[Any], Any]) -> Any:
    """A copy of what may be a setting, with `inner` applied to its parts. None for an object of any other kind."""
    if isinstance(value, _SCALARS + _CODE):
        return value
    if isinstance(value, Tensor):
        return torch.full(value.shape, filler if value.is_floating_point() else 0, dtype=value.dtype, device="cpu")
    if isinstance(value, np.ndarray):
        return np.full(value.shape, filler if value.dtype.kind == "f" else 0, value.dtype)
    if isinstance(value, types.MethodType):
        owner = inner(value.__self__)
        return None if owner is None else types.MethodType(value.__func__, owner)
    if isinstance(value, functools.partial):
        return functools.partial(inner(value.func) or _nothing, *inner(value.args), **inner(value.keywords))
    if isinstance(value, dict):
        return {key: inner(part) for key, part in value.items()}
    if isinstance(value, (list, tuple)):
        return getattr(value, "_make", list if isinstance(value, list) else tuple)(map(inner, value))
    if hasattr(value, "__dict__") and all(isinstance(part, _SCALARS) for part in vars(value).values()):
        return copy.copy(value)  # such as a dataclass of options
    return None


def _emptied(value: Any) -> Any:
    return next((kind() for kind in (bool, int, float, str, list, tuple, dict, set) if isinstance(value, kind)), None)


def _nothing(*_: Any, **__: Any) -> None:
    """In place of a function that could not be copied."""
