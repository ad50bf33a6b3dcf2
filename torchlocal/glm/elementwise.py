"""The derivative of a function that acts on each element by itself."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor
from torch.func import grad, jvp

_forward_mode = False


def value_and_slope(function: Callable[[Tensor], Tensor], t: Tensor) -> tuple[Tensor, Tensor]:
    def total(t: Tensor) -> tuple[Tensor, Tensor]:
        return (value := function(t)).sum(), value

    with torch.inference_mode(False), torch.no_grad():
        if _forward_mode:
            value, slope, *_ = jvp(function, (t,), (torch.ones_like(t),))
        else:
            slope, value = grad(total, has_aux=True)(t)
    return value, slope


def use_forward_mode() -> None:
    """Spare reverse mode's import of torch's compiler, which takes as long as that of torch itself.

    Only for a process that runs no other code. All threads share torch's forward mode, and two that use it at once
    get wrong derivatives, or crash.
    """
    global _forward_mode
    _forward_mode = True
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`torch.jit.script`")  # torch warns of its own first use of it
        value_and_slope(torch.clone, torch.zeros(1, device="cpu"))
