"""A trained module and its loss, as a GLM: its problem, its coefficients, and a module for other coefficients."""

from collections import OrderedDict
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from torchlocal.checks import Array
from torchlocal.glm import domains
from torchlocal.glm.criteria import criterion
from torchlocal.glm.design import Design
from torchlocal.glm.problem import Problem
from torchlocal.models import copies, pruning
from torchlocal.models.recognition import recognise


class Trained:
    """Everything here is public but `coefficients`. The module is never changed, and never run."""

    def __init__(self, model: nn.Module, loss: Any, domain: domains.Domain | None) -> None:
        model = _plain(model)
        self._model, self.domain = model, domains.unbounded() if domain is None else domains.checked(domain)
        self.form = recognise(model, self.domain.width)
        trainable = {
            name: p.requires_grad for (name, p), used in zip(self.parameters.items(), self.used(), strict=True) if used
        }
        if len(set(trainable.values())) > 1:
            raise ValueError(
                f"the model's {min(trainable, key=trainable.__getitem__)!r} is frozen and others are not, but a fit "
                "frees them all; remove it, as with bias=False, or unfreeze it"
            )
        self.criterion = criterion(loss, self.form.link)
        self.design = Design(self.domain, self.form.features, self.form.intercept)
        loss = self.criterion.loss
        self.obstacle = None if domain is not None else "there is no domain"
        if not loss.bounded:
            self.obstacle = "the loss's slope is unbounded, or its curvature is not smooth"

    @property
    def parameters(self) -> dict[str, nn.Parameter]:
        return copies.parameters(self._model)

    def used(self) -> list[bool]:
        """For each parameter, whether any coefficient depends on it."""
        return [bool(part.any()) for part in self._split(np.abs(self.form.matrix).sum(axis=0))]

    def problem(self, l2: Any, centre: Any, penalise_bias: bool = True) -> Problem:
        """With `l2` on the scale of the user's own loss."""
        loss, factor = self.criterion.loss, self.criterion.factor
        return Problem(loss, self.design, l2, centre, penalise_bias, by_column=bool(self.obstacle), factor=factor)

    def certifiable(self, l2: float, centre: Any, penalise_bias: bool) -> Problem:
        if self.obstacle:
            raise ValueError(f"nothing can be certified, since {self.obstacle}. Use OneStep instead")
        return self.problem(l2, centre, penalise_bias)

    def coefficients(self) -> Array:
        """NOT PRIVATE. The trained weights and then the bias, in float64."""
        parts = [
            np.zeros(p.numel()) if p.is_meta or not used else p.detach().cpu().double().numpy().ravel()
            for p, used in zip(self.parameters.values(), self.used(), strict=True)
        ]
        with np.errstate(all="ignore"):  # a warning would depend on the weights
            return self.form.matrix @ np.concatenate(parts) + self.form.offset

    def builder(self, keep: Collection[str]) -> Callable[[Sequence[float]], nn.Module]:
        """A function from coefficients to a module of the model's class, with only the settings that it needs."""
        copies.refuse_mixed_containers(self._model)
        edits = pruning.edits(self._model, self.form, [keep] if isinstance(keep, str) else keep)

        def build(coefficients: Sequence[float]) -> nn.Module:
            olds, parts = self.parameters.values(), self._split(self.form.parameters_for(np.array(coefficients)))
            device = next((old.device for old in olds if not old.is_meta), torch.device("cpu"))
            with torch.inference_mode(False):
                values = {
                    id(old): nn.Parameter(torch.tensor(part.reshape(old.shape), dtype=old.dtype, device=device))
                    for old, part in zip(olds, parts, strict=True)
                }
                return copies.set_mode(copies.skeleton(self._model, values, 0.0, edits, device), False)

        build([0.0] * self.design.size)  # so that any failure comes before the budget is charged
        return build

    def hooked(self) -> bool:
        """Whether it has forward hooks other than Opacus's. They are never run, and may have changed its output."""
        hooks = [
            hook
            for _, layer in copies.layers(self._model)
            for hook in (*layer._forward_hooks.values(), *layer._forward_pre_hooks.values())
        ]
        return any(not getattr(getattr(hook, "func", hook), "__module__", "").startswith("opacus") for hook in hooks)

    def _split(self, flat: np.ndarray) -> list[np.ndarray]:
        return np.split(flat, np.cumsum([parameter.numel() for parameter in self.parameters.values()])[:-1])


def _plain(model: nn.Module) -> nn.Module:
    """A lone nn.Linear whose weight is computed, as under weight_norm, stands for a plain one with zero weights."""
    listed = type(model) is nn.Sequential and len(model) == 1
    name, layer = next(model.named_children()) if listed else ("", model)
    if (
        not isinstance(layer, nn.Linear)
        or type(layer).forward is not nn.Linear.forward
        or "weight" in layer._parameters
    ):
        return model
    like, plain = (
        next(layer.parameters()),
        nn.Linear(layer.in_features, layer.out_features, layer.bias is not None, "meta"),
    )
    for key, parameter in list(plain.named_parameters()):
        setattr(plain, key, nn.Parameter(like.new_zeros(parameter.shape)))
    return nn.Sequential(OrderedDict({name: plain})) if listed else plain
