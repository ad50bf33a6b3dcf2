"""Copies of a module that have its classes and settings, and nothing that training left in it."""

import copy
import enum
import functools
import inspect
import logging
import types
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

Path = tuple[Any, ...]  # the id of a layer, the name of an attribute or buffer, and then keys within that
Edits = Mapping[Path, str]
DELETED, EMPTIED, ZEROED = "deleted", "emptied", "zeroed"
DEEPEST, LONGEST = 6, 2000  # of a path, and of a container that may be a setting

_MACHINERY = frozenset(vars(nn.Module())) | {"_compiled_call_impl"}
_ENTRIES = {nn.ParameterDict: "_keys", nn.ParameterList: "_size"}
_NOT_KEPT = ("device", "dtype", "size_average", "reduce")  # arguments that no layer stores
_WHOLE = (int, str, np.integer, np.bool_, type(None))
_SCALARS = (bool, int, float, str, np.number, np.bool_, type(None), enum.Enum, torch.dtype, torch.device, slice, range)
_CODE = (type, types.FunctionType, types.BuiltinFunctionType, types.MethodDescriptorType, types.ModuleType)
_KEPT = (*_SCALARS, *_CODE, logging.Logger)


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


def attributes(module: nn.Module) -> dict[Path, Any]:
    """What training may have left in it: attributes, buffers and empty entries, but no size or switch of torch's."""
    found = {}
    for _, layer in layers(module):
        own, named = _MACHINERY | {name for kind, name in _ENTRIES.items() if isinstance(layer, kind)}, settings(layer)
        empty = [(name, None) for name, entry in (layer._parameters | layer._modules).items() if entry is None]
        for name, value in (*vars(layer).items(), *layer._buffers.items(), *empty):
            if name not in own and not (name in named and _is_structure(layer, name, value)):
                found[id(layer), name] = value
    return found


def settings(layer: nn.Module) -> set[str]:
    """The names under which torch's classes keep what a layer was made with, and which its `repr` needs."""
    return {name for kind in type(layer).__mro__ for name in _settings(kind)}


def refuse_mixed_containers(module: nn.Module) -> None:
    """A copy keeps a parameter container's keys and length, which must then tell of nothing but its parameters."""
    for name, layer in layers(module):
        listed = map(str, range(len(layer))) if isinstance(layer, nn.ParameterList) else ()
        keys = layer.keys() if isinstance(layer, nn.ParameterDict) else listed
        if any(layer._parameters.get(key) is None for key in keys):
            raise ValueError(
                f"{name or 'the model'} holds entries that are not parameters, whose keys or number a released model "
                "would show; keep them in an attribute of their own, or use release_vector"
            )


def children(value: Any) -> dict[Any, Any]:
    """The parts of a container or an object."""
    if isinstance(value, (*_KEPT, Tensor, np.ndarray, nn.Module, functools.partial, types.MethodType)):
        return {}
    if isinstance(value, (Mapping, list, tuple, set, deque)):
        items = value.items() if isinstance(value, Mapping) else enumerate(value)
        return dict(items) if len(value) <= LONGEST else {}
    return dict(getattr(value, "__dict__", {}))


def skeleton(module: nn.Module, values: dict[int, nn.Parameter], filler: float, edits: Edits, device: Any) -> nn.Module:
    """A copy without hooks or gradients, in training mode. None of the module's own methods is called.

    Args:
        values: the copy's parameters, by the ids of the module's.
        filler: stands for every float in a stored tensor or array.
        edits: the attributes, and parts of them, to leave out or empty.
    """
    made: dict[int, nn.Module] = {id(layer): object.__new__(type(layer)) for _, layer in layers(module)}

    def parts(items: Iterable[tuple[Any, Any]], path: Path) -> dict[Any, Any]:
        return {key: setting(part, (*path, key)) for key, part in items if edits.get((*path, key)) != DELETED}

    def setting(value: Any, path: Path) -> Any:
        if edits.get(path) == EMPTIED:
            return None if not isinstance(value, (list, tuple, set, deque, dict)) else _rebuilt(value, {})
        if edits.get(path) == ZEROED:
            return type(value)()
        if isinstance(value, nn.Module):
            return made.get(id(unwrapped(value)))
        if isinstance(value, nn.Parameter):
            return values.get(id(value))
        if isinstance(value, (Tensor, np.ndarray)):
            return _filled(value, filler, device)
        if isinstance(value, types.MethodType):
            owner = setting(value.__self__, path)
            return None if owner is None else types.MethodType(value.__func__, owner)
        if isinstance(value, functools.partial):
            function, arguments, keywords = setting((value.func, value.args, value.keywords), (*path, None))
            return function and functools.partial(function, *arguments, **keywords)
        if isinstance(value, _KEPT):
            return value
        return _rebuilt(value, parts(children(value).items(), path) if len(path) < DEEPEST else {})

    for _, layer in layers(module):
        new = made[id(layer)]
        nn.Module.__init__(new)
        for store in ("_parameters", "_buffers", "_modules"):
            getattr(new, store).update(parts(getattr(layer, store).items(), (id(layer),)))
        new._non_persistent_buffers_set.update(layer._non_persistent_buffers_set & new._buffers.keys())
        vars(new).update(parts(((k, v) for k, v in vars(layer).items() if k not in _MACHINERY), (id(layer),)))
    return made[id(unwrapped(module))]


def set_mode(module: nn.Module, training: bool) -> nn.Module:
    """Users' classes often define a `train` of their own."""
    for layer in nn.Module.modules(module):
        vars(layer)["training"] = training
    return module


def _settings(kind: type) -> dict[str, Any]:
    """With their defaults. A container's arguments are its entries, and no settings."""
    if not kind.__module__.startswith("torch.nn.") or kind.__module__ == nn.Sequential.__module__:
        return {}
    start = vars(kind).get("__init__")
    arguments = list(inspect.signature(start).parameters.values())[1:] if inspect.isfunction(start) else []
    named = {each.name: each.default for each in arguments if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)}
    named = dict.fromkeys(vars(kind).get("__constants__", ())) | named
    return {name: default for name, default in named.items() if name not in _NOT_KEPT}


def _is_structure(layer: nn.Module, name: str, value: Any) -> bool:
    """Whether a setting is a size, a switch or a name, or is still what its class gives by default."""

    def whole(part: Any) -> bool:
        return all(map(whole, part)) if isinstance(part, tuple) else isinstance(part, _WHOLE)

    defaults = (_settings(kind).get(name) for kind in type(layer).__mro__)
    return whole(value) or (type(value) is float and value in defaults)


def _filled(value: Tensor | np.ndarray, filler: float, device: Any) -> Any:
    if isinstance(value, np.ndarray):
        return np.broadcast_to(np.array(filler if value.dtype.kind == "f" else 0).astype(value.dtype), value.shape)
    one = torch.full((), filler if value.is_floating_point() else 0, dtype=value.dtype, device=device)
    return one.expand(value.shape) if value.numel() > 10**6 else one.expand(value.shape).clone()


def _rebuilt(value: Any, parts: dict[Any, Any]) -> Any:
    """One of its kind with other parts, or None if that cannot be made."""
    try:
        if isinstance(value, dict):
            new = copy.copy(value)
            new.clear()
            new.update(parts)
            return new
        if isinstance(value, deque):
            return deque(parts.values(), value.maxlen)
        if isinstance(value, (list, tuple, set)):
            return getattr(value, "_make", type(value))(parts.values())
        made = SimpleNamespace() if isinstance(value, SimpleNamespace) else object.__new__(type(value))
        vars(made).update(parts)
        return made
    except TypeError:
        return None
