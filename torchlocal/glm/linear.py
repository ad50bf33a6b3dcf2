"""From a linear model to its problem and parameters, and back."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import nn

from torchlocal.checks import Array
from torchlocal.glm import domains, losses
from torchlocal.glm.design import Design
from torchlocal.glm.problem import Problem


def linear_layer(model: nn.Module) -> nn.Linear:
    """The model's one nn.Linear(d, 1). Subclasses that compute something else are refused."""
    layer = model
    if isinstance(model, nn.Sequential) and type(model).forward is nn.Sequential.forward and len(model) == 1:
        layer = model[0]
    if not isinstance(layer, nn.Linear) or type(layer).forward is not nn.Linear.forward:
        raise TypeError(
            f"model must be linear: an nn.Linear(d, 1), alone or as the one layer of a Sequential, not this "
            f"{type(model).__name__}. For other convex models see torchlocal.paper.SmoothOutputPerturbation"
        )
    if layer.out_features != 1:
        raise ValueError(f"model must have one output, not {layer.out_features}")
    if layer.weight.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"model must be float32 or float64, not {layer.weight.dtype}")
    return layer


def problem(
    model: nn.Module, loss: losses.GLMLoss, domain: domains.Domain, l2: float, centre: Any, penalise_bias: bool
) -> Problem:
    """The problem that `model` was trained on, for a loss that can be certified."""
    layer = linear_layer(model)
    if not losses.checked(loss).bounded:
        raise ValueError(
            f"{type(loss).__name__} has no finite max_slope, max_curvature and concordance, so it cannot be "
            "certified. Use OneStep(loss, domain, epsilon=..., delta=...) instead"
        )
    return Problem(
        loss, Design(domains.checked(domain), layer.in_features, layer.bias is not None), l2, centre, penalise_bias
    )


def parameters(model: nn.Module) -> Array:
    """A float64 copy of the weights, followed by the bias."""
    layer = linear_layer(model)
    parts = [p.detach().cpu().double().numpy().ravel() for p in (layer.weight, layer.bias) if p is not None]
    return np.concatenate(parts)


def with_parameters(model: nn.Module, theta: Sequence[float]) -> nn.Module:
    """A model shaped like `model` that holds `theta`. It is built afresh: a copy would carry gradients and hooks."""
    old = linear_layer(model)
    new = nn.Linear(old.in_features, 1, bias=old.bias is not None, device="meta")
    values = old.weight.new_tensor(theta)
    new.weight = nn.Parameter(values[None, : old.in_features].clone())
    if old.bias is not None:
        new.bias = nn.Parameter(values[old.in_features :].clone())
    return new if old is model else nn.Sequential(OrderedDict((name, new) for name, _ in model.named_children()))
