"""A frozen module that was not trained on the rows, applied to each row alone."""

import copy
import warnings

import torch
from torch import Tensor, nn
from torch.func import vmap

from torchlocal.models import copies
from torchlocal.rows.finite import require_finite

CHUNK_ROWS = 256
CHANGES = "features changes its own parameters as it runs, as an Embedding with max_norm does; turn that off"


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
        self._module = copies.set_mode(copy.deepcopy(copies.unwrapped(module)), False)
        tensors = (*self._module.parameters(), *self._module.buffers())
        self._like = next((tensor for tensor in tensors if tensor.is_floating_point()), None)
        self._at_once: dict[tuple, bool] = {}

    def __call__(self, x: Tensor) -> Tensor:
        """A feature that is not a number, as from scaling a row of zeros, is 0."""
        if x.is_floating_point():
            require_finite("X", x)
            x = x.to(torch.float64 if self._like is None else self._like.dtype)
        x = x if self._like is None else x.to(self._like.device)
        with torch.no_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # one could depend on the rows
            if (kind := (x.shape[1:], x.dtype)) not in self._at_once:
                self._at_once[kind] = self._takes_vmap(x)
            try:
                return torch.cat([self._apply(part, self._at_once[kind]) for part in x.split(CHUNK_ROWS)]).nan_to_num()
            except _Stateful:
                raise ValueError(CHANGES) from None
            except Exception as error:
                cause = type(error).__name__
        # Raised outside the handler, whose error may quote the row.
        raise ValueError(f"features raised {cause} on a row")

    def _takes_vmap(self, like: Tensor) -> bool:
        """vmap keeps rows apart at little cost, but not every module runs under it. Made-up rows decide."""
        usable, failure = [], ""
        for row in (like.new_full((1, *like.shape[1:]), value) for value in (1, 0, 3)):
            try:
                usable.append((row, self._apply(row, False)))
            except _Stateful:
                raise ValueError(CHANGES) from None
            except Exception as error:
                failure = failure or str(error)
        if not usable:
            raise ValueError(f"features fails on a made-up row of shape {tuple(like.shape[1:])}: {failure}")
        if not all(torch.allclose(self._apply(row, False), seen, 0, 0, equal_nan=True) for row, seen in usable):
            raise ValueError("features is random, or remembers earlier rows; it must be a function of one row")
        try:
            self._apply(torch.cat([usable[0][0]] * 2), True)
        except Exception:
            return False
        return True

    def _apply(self, x: Tensor, at_once: bool) -> Tensor:
        """Each call of the module gets a fresh copy, so that nothing it stores can reach another row."""
        weights = list(self._module.parameters())

        def one_row(row: Tensor) -> Tensor:
            output = copy.deepcopy(self._module, {id(weight): weight for weight in weights})(row[None].clone())
            if not isinstance(output, Tensor):
                raise TypeError(f"it returns a {type(output).__name__}, and not one tensor")
            return output[0] if output.shape[:1] == (1,) else output

        if at_once:
            return vmap(one_row)(x)
        before, found = [weight.clone() for weight in weights], torch.stack([one_row(row) for row in x])
        if not all(torch.allclose(a, b, 0, 0, equal_nan=True) for a, b in zip(before, weights, strict=True)):
            raise _Stateful
        return found


class _Stateful(Exception):
    pass
