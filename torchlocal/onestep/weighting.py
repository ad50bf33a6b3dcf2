"""The noisy sizes of the units' weights and of the rows' offsets, by which both are brought near 1 and 0."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlocal.onestep import means
from torchlocal.onestep.queries import Asker
from torchlocal.onestep.units import Units


@dataclass(frozen=True)
class Weighting:
    """
    Attributes:
        uneven: whether units differ in weight, by sampling weights or by their numbers of rows.
        weight: a complete unit's mean weight. No other part of the method learns how many rows there are.
        offset: the logarithm of the mean exposure, which the intercept takes over.
    """

    uneven: bool = False
    weight: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(cls, asker: Asker, complete: float, intercept: bool) -> "Weighting":
        rows = asker.rows
        uneven = rows.people or rows.weighted
        weight = means.positive_mean(asker, _weights) / complete if uneven else 1.0
        if not (rows.offsets and intercept):
            return cls(uneven, weight)
        exposure = means.positive_mean(asker, lambda units: _weights(units) / weight * units.offset.exp())
        return cls(uneven, weight, math.log(exposure / complete))


def equal_parts(units: Units) -> Tensor:
    """Each row's share of its unit, in which all complete rows count alike."""
    if units.owner is None or units.complete is None:
        return torch.ones_like(units.y)
    return units.complete / units.each(units.total(units.complete.double()).clamp(min=1))


def _weights(units: Units) -> Tensor:
    return units.weight * torch.ones_like(units.y)
