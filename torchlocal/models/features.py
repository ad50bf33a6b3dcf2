"""A frozen module that was not trained on the rows, applied to each row alone."""

import copy
import warnings
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.func import vmap

from torchlocal.models import copies

CHUNK_ROWS = 256


class Features:
    """The module sees a batch of one row, so that no row can change another's features."""

    def __init__(self, module: nn.Module, head: nn.Module) -> None:
        if not isinstance(module, nn.Module):
            raise TypeError(f"features must be an nn.Module, not {type(module).__name__}")
        own = {id(layer) for _, layer in copies.layers(module)} | set(map(id, module.parameters()))
        if isinstance(head, nn.Module) and any(id(parameter) in own for parameter in head.parameters()):
            raise ValueError("the model holds the features' layers; pass only the layer after them, such as model.fc")
        if any(parameter.requires_grad for parameter in module.parameters()):
            raise ValueError(
                "features must be frozen, and must not have been trained on these rows. If it was not, say so by "
                "calling features.requires_grad_(False)"
            )
        self._module = copy.deepcopy(copies.unwrapped(module)).eval()
        tensors = (*self._module.parameters(), *self._module.buffers())
        self._like = next((tensor for tensor in tensors if tensor.is_floating_point()), None)
        self._ways: dict[tuple, Callable[[Tensor], Tensor]] = {}

    def __call__(self, x: Tensor) -> Tensor:
        if self._like is not None:
            x = x.to(self._like.device, self._like.dtype if x.is_floating_point() else None)
        with torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # one could depend on the rows
            if (kind := (x.shape[1:], x.dtype)) not in self._ways:
                self._ways[kind] = self._way(x.new_zeros(2, *x.shape[1:]))
            try:
                return torch.cat([self._ways[kind](part) for part in x.split(CHUNK_ROWS)])
            except Exception as error:
                cause = type(error).__name__
        # Raised outside the handler, whose error may quote the row.
        raise ValueError(f"features raised {cause} on a row")

    def _way(self, made_up: Tensor) -> Callable[[Tensor], Tensor]:
        """All rows at once under vmap, which keeps them apart, or else one by one. Made-up rows decide which."""
        made_up[1] = 1
        try:
            first = [self._one_row(made_up[i]) for i in (0, 1, 0, 1)]
        except Exception as error:
            raise ValueError(f"features fails on a made-up row of shape {tuple(made_up.shape[1:])}: {error}") from None
        if not all(torch.allclose(a, b, 0, 0, equal_nan=True) for a, b in zip(first[:2], first[2:], strict=True)):
            raise ValueError("features is random, or remembers earlier rows; it must be a function of one row")
        for way in (vmap(self._one_row), lambda x: torch.stack([self._fresh(row) for row in x])):
            try:
                way(made_up)
                return way
            except Exception:
                continue
        raise ValueError("features must give every row an output of one shape")

    def _one_row(self, row: Tensor) -> Tensor:
        """What the call assigns to the module's attributes is undone, so that it cannot reach the next row."""
        stores = [store for layer in self._module.modules() for store in (vars(layer), layer._buffers)]
        before = [dict(store) for store in stores]
        try:
            output = self._module(row[None].clone())
        finally:
            for store, held in zip(stores, before, strict=True):
                store.clear()
                store.update(held)
        if not isinstance(output, Tensor):
            raise TypeError(f"it returns a {type(output).__name__}, and not one tensor")
        return output[0] if output.shape[:1] == (1,) else output

    def _fresh(self, row: Tensor) -> Tensor:
        """Outside vmap a row could also be written into a buffer."""
        tensors = [*self._module.parameters(), *self._module.buffers()]
        tensors += [v for layer in self._module.modules() for v in vars(layer).values() if isinstance(v, Tensor)]
        versions = [tensor._version for tensor in tensors]
        output = self._one_row(row)
        if versions != [tensor._version for tensor in tensors]:
            raise ValueError("features changes its own tensors")
        return output
