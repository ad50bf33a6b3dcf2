"""A line search on noisy slopes."""

import math

from torch import Tensor

from torchlocal.checks import Array
from torchlocal.glm.problem import Problem
from torchlocal.onestep import queries
from torchlocal.onestep.queries import Asker

MAX_TRIALS = 40


class Line:
    """The objective's slope along theta + length·step, with each row's |x·step| cut to `reach` and |h'| to `slope`."""

    def __init__(self, asker: Asker, problem: Problem, theta: Array, step: Array, reach: float, slope: float) -> None:
        self._asker, self._problem, self._theta, self._step = asker, problem, theta, step
        self._reach, self._clip = reach, reach * slope

    def share_for(self, std: float) -> float:
        """The share at which one slope has noise `std`."""
        return (2 * self._clip / (self._asker.power * std)) ** 2

    def slope(self, length: float, share: float) -> queries.Answer:
        problem, step = self._problem, self._step
        theta = self._theta + length * step

        def inputs(x: Tensor, y: Tensor) -> list[tuple[Tensor, ...]]:
            along = (x @ x.new_tensor(step)).clamp_(-self._reach, self._reach)
            return [(problem.loss.slope(x @ x.new_tensor(theta), y) * along,)]

        answer = self._asker.ask([queries.scalar_sum(self._clip, share)], inputs)[0]
        return queries.Answer(answer.mean + step @ problem.penalty @ (theta - problem.centre), answer.std)

    def search(self, first: float, share: float, allowance: float, closeness: float = 0.3) -> float:
        """A length near the minimum, given the slope `first` < 0 at length 0. Each trial costs `share`."""
        low, high, at_low, at_high = 0.0, math.inf, first, 0.0
        length, growth = 1.0, 2.5
        for _ in range(min(int(allowance / share), MAX_TRIALS)):
            answer = self.slope(length, share)
            slope = float(answer.mean)
            if abs(slope) < max(closeness * -first, 2 * answer.std):
                # One secant step, trusted as far as the slope stands out from its noise.
                slope *= slope**2 / (slope**2 + answer.std**2)
                return min(max(length * first / min(first - slope, first / 2), low), high) if low == 0 else length
            if slope < 0:
                low, at_low = length, slope
            else:
                high, at_high = length, slope
            if math.isinf(high):
                length = low * min(growth, first / min(first - slope, first / growth))
            elif low == 0 and slope > -0.8 * first:
                length = high / growth
            elif 0 < low < high / 4:
                length = math.sqrt(low * high)
            else:
                length = low + (high - low) * min(max(at_low / (at_low - at_high), 0.3), 0.7)
            growth = min(2 * growth, 50)
        return low if math.isinf(high) and low else length
