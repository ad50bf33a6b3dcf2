"""Noisy statistics of the whole fit: the number of complete rows, and R²."""

import torch
from torch import Tensor

from torchlocal.glm.losses import SquaredLoss
from torchlocal.onestep import means, queries
from torchlocal.onestep.pilot import Pilot
from torchlocal.onestep.queries import Asker
from torchlocal.onestep.units import Units


def of_fit(asker: Asker, pilot: Pilot, share: float) -> tuple[float, float | None]:
    """(the complete rows, R² at the pilot if the loss is least squares)."""
    standard, squares = pilot.standard, isinstance(pilot.standard.loss, SquaredLoss)

    def complete(units: Units) -> Tensor:
        return torch.ones_like(units.y) if units.complete is None else units.complete.double()

    def mean(values: queries.Scalars, part: float, signed: bool = False) -> float:
        return means.mean(asker, lambda units: standard.weights(units) * values(units), part * share, signed).value

    part = 0.1 if squares else 1.0
    if asker.rows.people:
        count = means.mean(asker, complete, part * share).value
    else:
        count = min(float(asker.ask([queries.positive_sum(complete, 1, part * share)])[0].mean), 1)
    rows = float(round(max(count, 0) * asker.n))
    if not squares:
        return rows, None
    centre = standard.outcome.mean * standard.intercept
    if standard.intercept:
        centre += mean(lambda units: units.y - centre, 0.1, True) / max(mean(complete, 0.05), 1e-9)

    def left(units: Units) -> Tensor:
        return (standard.predictions(units, pilot.theta) - units.y).square()

    # Whichever of the two is small has a tight clip, and so little noise.
    explained = max(mean(lambda units: (units.y - centre).square() - left(units), 0.45, True), 0)
    return rows, explained / (explained + max(mean(left, 0.3), 0)) if explained else 0.0
