"""The last steps, from the pilot along each direction, and the standard error of where they land."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.onestep import queries
from torchlocal.onestep.influence import Influence, influences
from torchlocal.onestep.pilot import Pilot
from torchlocal.onestep.queries import Answer, Asker

UNCONVERGED = (
    "the private pilot fit may not have converged, so the estimate may be biased and the interval too narrow. "
    "More rows, a larger epsilon, fewer columns or tighter ranges help"
)
HEAVY_TAILS = (
    "the residuals have very heavy tails, which were clipped, so the estimate may be biased. "
    "A log transform, a narrower outcome range or the robust loss helps"
)


@dataclass(frozen=True)
class Estimate:
    """`pilot_std` covers the pilot's error and the clip's bias."""

    value: float
    noise_std: float
    sampling_std: float
    pilot_std: float
    warning: str | None

    @property
    def std_error(self) -> float:
        return math.hypot(self.noise_std, self.sampling_std, self.pilot_std)


class Walk:
    """Steps along one v. Each noisy slope gives an estimate of u·θ, and the estimates are pooled."""

    def __init__(self, pilot: Pilot, direction: Array, influence: Influence) -> None:
        self.pilot, self.direction, self.influence = pilot, direction, influence
        self.theta = pilot.theta
        self.value, self._noise_variance, self._model_variance = 0.0, math.inf, 0.0
        self._surprise = 0.0
        self._travel = influence.vector / (direction @ influence.vector)  # changes u·θ by 1
        # A move of this much in u·θ changes the curvature of the rows that matter by a factor of about e.
        self._linear_range = abs(float(direction @ influence.vector)) / (pilot.bend() * influence.reach + 1e-300)

    def terms(self, x: Tensor, y: Tensor) -> Tensor:
        slope = self.pilot.problem.loss.slope(x @ x.new_tensor(self.theta), y)
        return slope * (x @ x.new_tensor(self.influence.vector))

    def update(self, mean: Answer) -> None:
        problem, here = self.pilot.problem, float(self.direction @ self.theta)
        move = float(mean.mean + self.influence.vector @ problem.penalty @ (self.theta - problem.centre))
        signal = math.sqrt(max(move**2 - mean.std**2, 0))
        # A long move is only as good as the curvature that scales it.
        model = signal**2 * (self.influence.curvature_std**2 + 0.05**2 + min(signal / self._linear_range / 3, 1) ** 2)
        old, new = self._noise_variance + self._model_variance, mean.std**2 + model
        if math.isinf(old):
            self.value, self._noise_variance, self._model_variance = here - move, mean.std**2, model
        else:
            self._surprise = abs(here - move - self.value) / math.sqrt(old + new)
            if self._surprise > 2.5:  # the earlier estimates were worse than they seemed
                self._model_variance += (self._surprise**2 / 2.5**2 - 1) * 4 * (old + new)
                old = self._noise_variance + self._model_variance
            weight = old / (old + new)
            self.value += weight * (here - move - self.value)
            self._noise_variance = (1 - weight) ** 2 * self._noise_variance + weight**2 * mean.std**2
            self._model_variance = (1 - weight) ** 2 * self._model_variance + weight**2 * model
        gap = self.value - here
        gap *= max(1 - self._noise_variance / (gap**2 + 1e-300), 0)
        self.theta = self.theta + self._travel * float(
            np.clip(gap, -1.5 * self._linear_range, 1.5 * self._linear_range)
        )

    def estimate(self, n: int, mean: Answer, square: Answer) -> Estimate:
        """`mean` and `square` are the last noisy means of the terms and of their squares."""
        pilot, influence, p = self.pilot, self.influence, len(self.theta)
        sampling = math.sqrt((max(float(square.mean - mean.mean**2), 0) + 0.2 * square.std) / n)
        noise = math.sqrt(self._noise_variance)
        # Across v, the pilot's error enters through the error of v, and at second order.
        first = influence.residual * pilot.error * math.sqrt(p)
        second = influence.length * pilot.second_order_error()
        pilot_std = math.hypot(first, second, math.sqrt(self._model_variance))
        base = math.hypot(sampling, noise)
        doubtful = (
            pilot.travelling or pilot_std > 0.8 * base or self._surprise > 4
            or base > 2 * self._linear_range or influence.curvature < 0.4 or influence.curvature_std > 0.25
        )  # fmt: skip
        warning = UNCONVERGED if doubtful else HEAVY_TAILS if influence.wild else None
        return Estimate(float(self.value), noise, sampling, math.hypot(pilot_std, influence.bias * noise), warning)


def estimates(asker: Asker, pilot: Pilot, directions: Array) -> list[Estimate]:
    """Spend all that is left, in equal parts, on the rows u of `directions`."""
    count = len(directions)
    found = influences(asker, pilot, directions, asker.noise.left / count)
    walks = [Walk(pilot, u, influence) for u, influence in zip(directions, found, strict=True)]
    share = asker.noise.left / count
    variance_share = share * 0.03 * min(max(4000 / (asker.power * math.sqrt(share)), 0.2), 1)

    def step(fraction: float, with_squares: bool) -> list[Answer]:
        asked = [queries.scalar_sum(i.clip, (share - variance_share) * fraction) for i in found]
        asked += [queries.positive_sum(i.square_clip, variance_share) for i in found if with_squares]

        def inputs(x: Tensor, y: Tensor) -> list[tuple[Tensor]]:
            terms = [walk.terms(x, y) for walk in walks]
            return [(t,) for t in terms] + [(t.square(),) for t in terms if with_squares]

        answers = asker.ask(asked, inputs)
        for walk, answer in zip(walks, answers, strict=False):
            walk.update(answer)
        return answers

    step(0.1, False)
    step(0.2, False)
    last = step(0.7, True)
    return [walk.estimate(asker.n, last[i], last[count + i]) for i, walk in enumerate(walks)]
