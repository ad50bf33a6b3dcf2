"""Step counts of a decreasing recursion, and the private lower bound that follows from them."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass

from torchlocal.privacy.calibration import boundary
from torchlocal.privacy.noise import NoiseSource

RUN_GROWTH = 1 / 512  # how far a run of evenly spaced rungs reaches, relative to its start


@dataclass(frozen=True)
class Recursion:
    """A non-decreasing map R with R(λ) ≤ λ and λ(P') ≥ R(λ(P)) for all neighbours.

    Attributes:
        step: R.
        floor: the least value of the statistic.
        ceiling: a public upper bound on it, if there is one.
        max_drop: optionally, a bound on λ − R(λ) over [low, high], which lets long stretches be skipped.
    """

    step: Callable[[float], float]
    floor: float = 0.0
    ceiling: float = math.inf
    max_drop: Callable[[float, float], float] | None = None


class Ladder:
    """Public rungs floor = ℓ₀ ≤ ℓ₁ ≤ …, where λ > ℓₖ₊₁ implies R(λ) > ℓₖ.

    The number of rungs below λ therefore has sensitivity 1. With the lowest possible rungs it is the paper's
    min{N: Rᴺ(λ) ≤ floor}. Given `max_drop`, high rungs come in evenly spaced runs, each no lower than the exact
    one, so that n steps cost O(log n).
    """

    def __init__(self, recursion: Recursion) -> None:
        self._recursion = recursion
        self._indices, self._rungs = [0], [recursion.floor]  # the ends of the runs

    def count(self, value: float) -> int:
        """The least k with value ≤ ℓₖ."""
        value = min(value, self._recursion.ceiling)
        while self._rungs[-1] < value:
            self._extend()
        end = bisect.bisect_left(self._rungs, value)
        run = range(self._indices[max(end - 1, 0)], self._indices[end] + 1)
        return run[bisect.bisect_left(run, value, key=self.rung)]

    def rung(self, index: int) -> float:
        while self._indices[-1] < index and self._rungs[-1] < self._recursion.ceiling:
            self._extend()
        end = bisect.bisect_left(self._indices, index)
        if end == len(self._indices) or self._indices[end] == index:
            return self._rungs[min(end, len(self._rungs) - 1)]
        part = (index - self._indices[end - 1]) / (self._indices[end] - self._indices[end - 1])
        return self._rungs[end - 1] + part * (self._rungs[end] - self._rungs[end - 1])

    def _extend(self) -> None:
        recursion, low = self._recursion, self._rungs[-1]
        reach = abs(low) * RUN_GROWTH
        spacing = recursion.max_drop(low, low + reach) * (1 + 1e-6) if recursion.max_drop else math.inf
        steps = int(reach / spacing)
        rung = low + steps * spacing if steps else self._next_rung()
        self._indices.append(self._indices[-1] + max(steps, 1))
        self._rungs.append(rung)

    def _next_rung(self) -> float:
        """Just above the largest λ that one step takes to the top rung."""
        step, ceiling, low = self._recursion.step, self._recursion.ceiling, self._rungs[-1]
        gap = low - self._rungs[-2] if len(self._rungs) > 1 else max(abs(low), 1.0)
        guess, error = 2 * low + gap - step(low + gap), 1e-6 * gap  # right at once where steps change slowly
        if low < guess - error and step(guess - error) <= low < step(guess + error):
            return guess + error
        rung = boundary(lambda v: v < ceiling and step(v) <= low, low, low + 2 * gap)[1]
        if rung < ceiling and rung - low <= max(1e-12 * abs(rung), 1e-290):
            raise ValueError("the recursion must fall strictly above its floor, and reach that in finitely many steps")
        return rung


def margin(epsilon: float, delta: float) -> float:
    """k(ε, δ), which Laplace noise of scale 1/ε exceeds with probability at most δ."""
    return math.log(1 / (2 * delta)) / epsilon


def safe_steps(noise: NoiseSource, count: int, epsilon: float, delta: float) -> int:
    """⌊N̂ − k⌋, or 0: an ε-DP number that is 0 or less than `count`, except with probability δ."""
    return max(math.floor(noise.laplace(count, 1.0, epsilon) - margin(epsilon, delta)), 0)


def lower_bound(
    noise: NoiseSource, value: float, recursion: Recursion, epsilon: float, delta: float
) -> tuple[float, int]:
    """(an ε-DP number that is at most `value` except with probability δ, the steps that it certifies)."""
    ladder = Ladder(recursion)
    steps = safe_steps(noise, ladder.count(value), epsilon, delta)
    return min(ladder.rung(steps), recursion.ceiling), steps
