"""A trained module and its loss, as a GLM: its problem, its coefficients, and a module for other coefficients."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from torchlocal.checks import Array
from torchlocal.glm import domains
from torchlocal.glm.criteria import criterion
from torchlocal.glm.design import Design
from torchlocal.glm.problem import Problem
from torchlocal.models import copies
from torchlocal.models.probing import Probe
from torchlocal.models.recognition import recognise


class Trained:
    """Everything here is public but `coefficients`. The module is never changed, and never run."""

    def __init__(self, model: nn.Module, loss: Any, domain: domains.Domain | None) -> None:
        self._model, self.domain = model, domains.unbounded() if domain is None else domains.checked(domain)
        self.form = recognise(model, self.domain.width)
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

    def builder(self) -> Callable[[Sequence[float]], nn.Module]:
        """A function from coefficients to a module of the model's class, with only the settings that it needs."""
        removed = self._idle_attributes()

        def build(coefficients: Sequence[float]) -> nn.Module:
            olds, parts = self.parameters.values(), self._split(self.form.parameters_for(np.array(coefficients)))
            device = next((old.device for old in olds if not old.is_meta), torch.device("cpu"))
            with torch.inference_mode(False):
                values = {
                    id(old): nn.Parameter(torch.tensor(part.reshape(old.shape), dtype=old.dtype, device=device))
                    for old, part in zip(olds, parts, strict=True)
                }
                return copies.skeleton(self._model, values, 0.0, removed).to(device).eval()

        return build

    def _idle_attributes(self) -> set[copies.Attribute]:
        """Those that can be emptied without changing a prediction. Training may have left anything in them."""
        generator = np.random.default_rng(0)
        theta, x = generator.normal(size=self.form.probe.size) / 8, generator.normal(size=(8, self.form.features))

        def outputs(removed: set[copies.Attribute], training: bool) -> bytes | None:
            try:
                return Probe(self._model, training, removed)(theta, x).tobytes()
            except Exception:
                return None

        idle: set[copies.Attribute] = set()
        expected = {training: outputs(idle, training) for training in (False, True)}
        for attribute in copies.removable(self._model):
            if all(outputs(idle | {attribute}, training) == found for training, found in expected.items()):
                idle.add(attribute)
        return idle

    def _split(self, flat: np.ndarray) -> list[np.ndarray]:
        return np.split(flat, np.cumsum([parameter.numel() for parameter in self.parameters.values()])[:-1])
