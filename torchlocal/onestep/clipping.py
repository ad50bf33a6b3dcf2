"""The clip for the last steps' terms, and an allowance for what it cuts off."""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchlocal.checks import Array
from torchlocal.onestep import tuning
from torchlocal.onestep.queries import Moments
from torchlocal.onestep.tails import CELLS, Tail, root_mean_square

Sides = list[Tail]  # the negative values, and the positive


@dataclass(frozen=True)
class Cut:
    """What a clip may have cut off.

    Attributes:
        std: the allowance for the bias of the mean.
        square: the expected loss of the mean square.
        surplus: the expected share of units above the clip, less that below it.
    """

    std: float
    square: float
    surplus: float


@dataclass(frozen=True)
class Shape:
    """What is known of one direction's terms.

    Attributes:
        bound: a public bound on their size.
        reach: the size of v·z that only a few rows pass.
        fans: by how many octaves the tails of h' and of v·z fan out more than ordinary ones.
        visible: whether anything stood out from the histograms' noise.
        exact: whether every unit was seen, so that `bound` is known from counts and nothing needs clipping.
        mirror: the top share of units at which the sides are compared, if every count shows them alike; or else 0.
    """

    sides: Sides
    bound: float
    reach: float
    fans: tuple[float, float]
    visible: bool = True
    exact: bool = False
    mirror: float = 0.0

    def clip(self, noise: float, n: int) -> tuple[float, float]:
        """The clip at which noise and bias weigh least together, or a wider one if that is cheap and the tail long.

        `noise` is that on the mean of the `n` units, for a clip of width 1.
        """
        if self.exact:
            return -self.bound, self.bound
        ends = self.sides[0].levels[: 2 * CELLS // 3]
        width = ends + ends[:, None]
        wild = 1 + tuning.WILD_ALLOWANCE * max(tuning.SLOPE_FAN * self.fans[0], self.fans[1])
        risk = np.hypot(noise * width, self._bias(ends[:, None], ends) * wild)
        i, j = np.unravel_index(np.argmin(risk), width.shape)
        cheap = tuning.CHEAP_NOISE * self.wildness * root_mean_square(self.sides) / math.sqrt(n)
        wider = min(max(cheap / (noise * width[i, j]), 1), tuning.WIDEST)
        least = min(wider * width[i, j] * tuning.SHORT_SIDE, self.bound)
        low, high = np.clip([wider * ends[i], wider * ends[j]], least, self.bound).tolist()
        return -low, high

    @property
    def wildness(self) -> float:
        """From 0, for ordinary tails, to 1 for those that may hold a few units far beyond the rest."""
        return min(max(self.fans) / tuning.FULL_FAN, 1)

    def cut(self, moments: Moments) -> Cut:
        # The grid's last level may lie just past the bound, though no unit does.
        ends = np.array([-moments.low, moments.high])
        ends[ends >= self.bound] *= 2
        square = sum(
            float(side.masses @ (np.clip(side.levels, end, 4 * end) ** 2 - end**2))
            for side, end in zip(self.sides, ends, strict=True)
        )
        below, above = (
            side.above(end) for side, end in zip(self.sides, np.maximum(ends, moments.thresholds), strict=True)
        )
        std = float(self._bias(*ends)) * (1 + tuning.WILD_ALLOWANCE * max(self.fans))
        return Cut(std, square, above - below)

    def _bias(self, low: Array, high: Array) -> Array:
        """The two sides' excesses cancel, but only as far as they are known, and the far tails are known least."""
        below, above = self.sides
        far = np.hypot(below.excess(low * tuning.FAR), above.excess(high * tuning.FAR))
        return np.hypot(tuning.NET_BIAS * (above.excess(high) - below.excess(low)), tuning.FAR_BIAS * far)

    def counted(self, moments: Moments) -> "Shape":
        """With what a step has shown of the rows that it clipped."""
        counts, ends = moments.clipped(), moments.thresholds
        sides = [
            side.counted(end, float(share), counts.std).below(self.bound) if end < self.bound else side
            for side, end, share in zip(self.sides, ends, counts.mean, strict=True)
        ]
        return replace(self, sides=sides).evened()

    def evened(self) -> "Shape":
        """With two sides that nearly match made the same. A lopsided clip on a symmetric tail is pure bias."""
        if not self.mirror:
            return self
        below, above = self.sides
        apart = math.log2(above.passed_by(self.mirror) / below.passed_by(self.mirror))
        shift = (above.masses - below.masses) / 2 / (1 + (apart / tuning.MIRRORED) ** 4)
        return replace(self, sides=[Tail(below.start, below.masses + shift), Tail(above.start, above.masses - shift)])
