"""The penalty of a fit: as the user states it, or as an optimizer's weight decay defines it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import optim

from torchlocal import checks
from torchlocal.checks import Array
from torchlocal.models.trained import Trained

# These add weight_decay·θ to the gradient, so that they come to rest where the penalised loss is least.
COUPLED = (optim.SGD, optim.Adam, optim.RMSprop, optim.Adagrad, optim.Adadelta, optim.Adamax, optim.NAdam, optim.RAdam)
STATE_IT = "Leave optimizer= out, and state the penalty that you want as l2=, or none"


@dataclass(frozen=True)
class Penalty:
    """Σ weights·(θ − centre)²/2, added to the user's mean loss.

    Attributes:
        summed: whether it was added to each batch's summed loss, and is yet to be divided by the batch's size.
    """

    weights: Array
    centre: Any = None
    origin: str = ""
    summed: bool = False

    @classmethod
    def of(cls, trained: Trained, l2: float, centre: Any, penalise_bias: bool, optimizer: Any) -> "Penalty":
        form, l2 = trained.form, checks.positive("l2", l2, or_zero=True)
        decays = np.zeros(1) if optimizer is None else _decays(trained, optimizer)
        if not decays.any():
            weighted = l2 and trained.criterion.reduction == "weighted"
            origin = "l2=, beside the weighted losses' sum over the number of rows" if weighted else ""
            return cls(l2 * np.r_[np.ones(form.features), bool(penalise_bias)][: len(form.offset)], centre, origin)
        if l2 or centre is not None or penalise_bias:
            raise ValueError("the optimizer has weight decay, so leave out l2=, centre= and penalise_bias=")
        reduction = trained.criterion.reduction
        if reduction == "weighted":
            raise ValueError(
                "weight decay defines no fixed penalty here: with class weights, the loss's mean divides by a sum that "
                f"depends on the labels. {STATE_IT}"
            )
        if reduction == "none":
            raise ValueError(f"weight decay defines no fixed penalty with reduction='none'. {STATE_IT}")
        return cls(
            _on_coefficients(form.matrix, decays), form.offset, "the optimizer's weight decay", reduction == "sum"
        )

    def per_row(self, n: int, batch_size: int | None) -> "Penalty":
        """For n rows, trained on in batches of that size, or else all at once."""
        if not self.summed:
            return self
        batches = math.ceil(n / (batch_size or n))
        origin = f"{self.origin}, with the loss summed over batches of {min(batch_size or n, n):,} rows"
        return Penalty(self.weights * batches / n, self.centre, origin)


def _decays(trained: Trained, optimizer: Any) -> Array:
    """Each parameter's weight decay. The optimizer's state, which depends on the rows, is not read."""
    while hasattr(optimizer, "original_optimizer"):  # Opacus
        optimizer = optimizer.original_optimizer
    if not isinstance(optimizer, optim.Optimizer):
        raise TypeError(f"optimizer must be a torch.optim.Optimizer, not {type(optimizer).__name__}")
    groups = {id(parameter): group for group in optimizer.param_groups for parameter in group["params"]}
    decays = []
    for (name, parameter), used in zip(trained.parameters.items(), trained.used(), strict=True):
        if used and id(parameter) not in groups:
            raise ValueError(f"the optimizer does not hold the model's {name!r}; pass the one that trained this model")
        decays.append(np.full(parameter.numel(), _decay(optimizer, groups[id(parameter)]) if used else 0.0))
    return np.concatenate(decays)


def _decay(optimizer: optim.Optimizer, group: dict[str, Any]) -> float:
    name, decay = type(optimizer).__name__, checks.positive("weight_decay", group.get("weight_decay", 0), or_zero=True)
    if group.get("maximize"):
        raise ValueError("the optimizer maximises, and a release is for the loss's minimiser")
    if type(optimizer) is optim.ASGD:
        return decay + float(group["lambd"])
    if decay and (isinstance(optimizer, optim.AdamW) or group.get("decoupled_weight_decay")):
        raise ValueError(
            f"{name}'s decoupled weight decay defines no fixed penalty: its strength depends on the sizes of past "
            f"gradients. {STATE_IT}"
        )
    if decay and type(optimizer) not in COUPLED:
        raise ValueError(f"it is not known whether {name}'s weight decay defines a fixed penalty. {STATE_IT}")
    return decay


def _on_coefficients(matrix: Array, decays: Array) -> Array:
    """The least penalty at which the parameters give each coefficient. Two classes share one, and so halve it."""
    if (np.count_nonzero(matrix, axis=0) > 1).any():
        raise ValueError(f"the model mixes or shifts its columns, so its weight decay is not one a column. {STATE_IT}")
    with np.errstate(divide="ignore"):
        return 1 / np.divide(matrix**2, decays, out=np.zeros_like(matrix), where=matrix != 0).sum(axis=1)
