"""Average marginal effects: the mean effect at the pilot, and the direction in which θ changes it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.glm.families import LARGEST_LOG_RATE, PoissonLoss, ProbitLoss
from torchlocal.glm.losses import GLMLoss
from torchlocal.onestep import means, queries, tuning
from torchlocal.onestep.final import Estimate
from torchlocal.onestep.pilot import Pilot
from torchlocal.onestep.queries import Asker
from torchlocal.onestep.units import Units, Vectors, finite

# (a factor, raw rows, and None for the prediction at them or else a change of them along which it is differentiated)
Piece = tuple[float, Tensor, Tensor | None]


@dataclass(frozen=True)
class Effect:
    """A row's effect is the sum of the pieces that `of` makes from that row's cells. `features` hold its variable."""

    of: Callable[[Tensor], list[Piece]]
    features: list[int]


class Average:
    """Of one effect among `count`, measured at a pilot that must then stay as it is.

    Attributes:
        direction: the unit gradient in standard coordinates, and `length` its length.
    """

    def __init__(self, asker: Asker, pilot: Pilot, effect: Effect, weight: float, count: int) -> None:
        share = tuning.EFFECT_SHARE * asker.noise.left / min(math.sqrt(count), 3) / max(count / 9, 1)
        self._pilot, self._effect, frame = pilot, effect, pilot.geometry.frame
        self._theta = pilot.standard.to_standard.T @ pilot.theta

        def gradients(units: Units) -> tuple[Tensor, Vectors]:
            whitened = Vectors.product(units.once(self._rows)[1], pilot.standard.to_standard.T @ frame)
            return pilot.standard.weights(units) * torch.ones_like(units.y), whitened

        clip = means.reach(asker, lambda units: units.norms(*gradients(units)), share / 8)
        (answer,) = asker.ask([queries.vector_sum(gradients, clip, share / 4)])
        gradient = pilot.geometry.inverse_frame @ answer.mean / weight
        self.length = math.hypot(*gradient) or 1.0
        self.direction = gradient / self.length if gradient.any() else np.eye(len(gradient))[0]

        # The number of complete rows is private, so it is only allowed to divide what is left after centring.
        rough = means.mean(asker, partial(self._centred, 0.0), share / 4, signed=True).value / weight
        centred = partial(self._centred, rough)
        top = math.sqrt(tuning.MEAN_ROOM) * means.reach(asker, centred, share / 6)
        # This mean and the last steps share what is left in proportion to their clips.
        spread = self.length * math.hypot(*(frame @ self.direction)) / math.sqrt(pilot.geometry.curvature)
        part = top / (top + tuning.USUAL_CLIP * pilot.objective.slope_size * spread)
        share = float(np.clip(part, *tuning.EFFECT_PARTS)) * asker.noise.left / count
        rest = means.clipped_mean(asker, centred, top, share, signed=True)
        self._mean = means.Mean(rough + rest.value / weight, rest.noise_std / weight, rest.variance / weight**2)

    def estimate(self, step: Estimate, n: int) -> Estimate:
        """From the estimate of `direction`·θ."""
        found, start = step.times(self.length), self.length * float(self.direction @ self._pilot.theta)
        return replace(
            found,
            value=self._mean.value + found.value - start,
            noise_std=math.hypot(found.noise_std, self._mean.noise_std),
            sampling_std=math.hypot(found.sampling_std, math.sqrt(self._mean.variance / n)),
        )

    def _centred(self, centre: float, units: Units) -> Tensor:
        return finite(self._pilot.standard.weights(units) * (units.once(self._rows)[0] - centre))

    def _rows(self, units: Units) -> tuple[Tensor, Tensor]:
        """(each row's effect, its gradient in the raw θ)."""
        standard, theta = self._pilot.standard, units.x.new_tensor(self._theta)
        effect, gradient = torch.zeros_like(units.y), torch.zeros_like(units.x)
        assert units.cells is not None
        for factor, x, change in self._effect.of(units.cells):
            x = torch.nn.functional.pad(x, (0, int(standard.intercept)), value=1.0)
            level, slope, bend = _response(standard.loss, x @ theta + standard.offsets(units))
            if change is None:
                effect += factor * level
                gradient += factor * slope[:, None] * x
            else:
                change = torch.nn.functional.pad(change, (0, int(standard.intercept)))
                effect += factor * slope * (rise := change @ theta)
                gradient += factor * (slope[:, None] * change + (bend * rise)[:, None] * x)
        return effect, gradient


def averages(asker: Asker, pilot: Pilot, effects: Sequence[Effect]) -> list[Average]:
    weight = means.positive_mean(asker, lambda units: pilot.standard.weights(units) * torch.ones_like(units.y))
    return [Average(asker, pilot, effect, weight, len(effects)) for effect in effects]


def _response(loss: GLMLoss, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The expected outcome, and its first two derivatives."""
    if isinstance(loss, PoissonLoss):
        return (rate := t.clamp(max=LARGEST_LOG_RATE).exp()), rate, rate
    if isinstance(loss, ProbitLoss):
        density = (-t.square() / 2).exp() / math.sqrt(2 * math.pi)
        return torch.special.ndtr(t), density, -t * density
    if loss.labels:
        return (p := t.sigmoid()), p * (1 - p), p * (1 - p) * (1 - 2 * p)
    return t, torch.ones_like(t), torch.zeros_like(t)


def directions(found: Sequence[Average]) -> Array:
    return np.array([average.direction for average in found])
