"""The clip for the last steps' terms h'·v·z, and an allowance for what it cuts off.

The rows with the largest terms can be too few to see in a noisy histogram, and yet carry the coefficient. Those with
one large factor are more numerous, so the factors are counted too, and their product fills in what cannot be seen.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.onestep import tuning
from torchlocal.onestep.influence import Influence
from torchlocal.onestep.pilot import Pilot
from torchlocal.onestep.queries import Asker, Moments, Scalars, Units
from torchlocal.onestep.surveys import SMALLEST, Grid, Sighting, survey
from torchlocal.onestep.tails import CELLS, LADDER, Tail, root_mean_square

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
    """

    sides: Sides
    bound: float
    reach: float
    fans: tuple[float, float]
    visible: bool = True

    def clip(self, noise: float) -> tuple[float, float]:
        """The clip at which noise and bias weigh least together. `noise` is that on the mean for a clip of width 1."""
        ends = self.sides[0].levels[: 2 * CELLS // 3]
        width = ends + ends[:, None]
        wild = 1 + tuning.WILD_ALLOWANCE * max(tuning.SLOPE_FAN * self.fans[0], self.fans[1])
        risk = np.hypot(noise * width, self._bias(ends[:, None], ends) * wild)
        i, j = np.unravel_index(np.argmin(risk), width.shape)
        low, high = np.clip([ends[i], ends[j]], min(width[i, j] * tuning.SHORT_SIDE, self.bound), self.bound).tolist()
        return -low, high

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
        return replace(self, sides=sides)


def shapes(asker: Asker, pilot: Pilot, found: list[Influence], share: float) -> list[Shape]:
    """Survey the factors and then the terms, where each direction has `share` in all."""
    standard, objective = pilot.standard, pilot.objective
    effort = share * min(tuning.SURVEY_POWER / (asker.power * math.sqrt(share)), 1) ** tuning.SURVEY_DECAY
    steepest = standard.loss.slope_bound(*standard.prediction_range(pilot.theta))
    rare = objective.rare_slopes(pilot.geometry.curvature)
    size = max(objective.slope_size, math.sqrt(sum(value**2 * mass for value, mass in rare)))
    known = objective.labelled or steepest < tuning.SHORT_RANGE * size
    part = (tuning.KNOWN_SURVEY if known else tuning.SLOPE_SURVEY) * math.sqrt(len(found))
    asked: list[tuple[Scalars, Grid, float]] = [(pilot.slopes, _factor_grid(size, steepest, not rare), effort * part)]
    for v in found:
        furthest = max(map(abs, standard.prediction_range(v.vector)))
        grid = _factor_grid(math.sqrt(v.curvature / objective.level), furthest, not v.rare_values())
        known = v.discrete or furthest < tuning.SHORT_RANGE * grid.scale
        asked.append((v.along, grid, effort * (tuning.KNOWN_SURVEY if known else tuning.ALONG_SURVEY)))
    first, *others = survey(asker, asked)

    # The gap between an outcome's usual value and its rare ones is not a long tail.
    fan = min(
        _fan(first),
        0.0 if len(standard.outcome.values) == 2 and standard.outcome.step else tuning.SPARSE_FAN if rare else math.inf,
    )
    sides = _sides(first, rare, (-steepest, steepest), piles=False)
    if not math.isfinite(standard.loss.max_slope):
        fan = max(fan, _lopsided(sides))
    slopes = Shape(sides, steepest, size, (fan, 0.0))
    expected = [_expected(asker, v, seen, slopes) for v, seen in zip(found, others, strict=True)]
    each = effort * tuning.TERM_SURVEY
    asked = [
        (partial(_terms, v), _term_grid(shape, asker, each), each) for v, shape in zip(found, expected, strict=True)
    ]
    mix = tuning.SIDE_MIXES[objective.labelled or objective.robust]
    return [_checked(shape, seen, mix) for shape, seen in zip(expected, survey(asker, asked), strict=True)]


def _expected(asker: Asker, v: Influence, seen: Sighting, slopes: Shape) -> Shape:
    """The terms that the `slopes` and the values `seen` of v·z would make."""
    standard = v.pilot.standard
    limits = standard.prediction_range(v.vector)
    lumps = [(v.vector[j] * value, mass) for j, value, mass in v.rare_values()]
    along = _sides(seen, lumps, standard.likely_range(v.vector) if v.discrete else limits, piles=not v.discrete)
    reach, furthest = (max(side.passed_by(rows) for side in along) for rows in (tuning.REACH_ROWS / asker.power, 0))
    bound, fans = (
        max(slopes.bound * max(map(abs, limits)), SMALLEST),
        (slopes.fans[0], 0.0 if v.discrete else _fan(seen)),
    )

    # A small group may well have a longer tail than the rest, where tails are long at all.
    stretch = tuning.DEPENDENCE * 2 ** (tuning.GROUP_TAIL * fans[0] * v.small_group)
    sides = [side.below(slopes.bound * furthest) for side in _product(slopes.sides, along, standard.complete, stretch)]
    if root_mean_square(sides):
        return Shape(sides, bound, reach, fans)
    reach = max(reach, 2 * seen.grid.scale)
    level = max(min(bound, 4 * slopes.reach * reach), SMALLEST)
    return Shape([Tail.of([(level, 0.1)], level / 16)] * 2, bound, reach, fans, visible=False)


def _checked(shape: Shape, terms: Sighting, mix: float) -> Shape:
    """What was expected, corrected by the terms' own histogram. Only clear counts can lengthen it."""
    sides = [terms.expecting(side, shape.sides[side]) for side in (0, 1)]
    seen = (side.passed_by(tuning.LIKELY * terms.answer.std) for side in terms.tails)
    largest = min(max(*seen, *(side.passed_by(0) / LADDER[1] for side in shape.sides)), shape.bound)
    below, above = (side.below(largest) for side in sides)
    if not root_mean_square([below, above]):
        return replace(shape, sides=[side.on(below.start, CELLS) for side in shape.sides], visible=False)
    raised = [a.masses + mix * np.maximum(b.masses - a.masses, 0) for a, b in ((below, above), (above, below))]
    return replace(shape, sides=[Tail(below.start, masses) for masses in raised])


def _terms(v: Influence, units: Units) -> Tensor:
    return units.once(v.pilot.slopes) * v.along(units)


def _factor_grid(size: float, bound: float, sinks: bool) -> Grid:
    """With an edge at the bound, if that is near, since values often pile up against it."""
    octaves = math.log2(max(bound, size) / size)
    scale = bound / 2 ** (round(2 * octaves) / 2) * 1.001 if 0 < octaves < 6 else size
    return Grid(scale, tuning.FACTOR_BINS, signed=True, sinks=sinks)


def _term_grid(shape: Shape, asker: Asker, share: float) -> Grid:
    """With finer bins just under the edge, if so many units lie there that they will show."""
    edge = max(side.passed_by(tuning.REACH_ROWS / asker.power) for side in shape.sides)
    scale = min(max(edge, 3 * root_mean_square(shape.sides)), shape.bound)
    crowded = sum(side.above(scale / 2) for side in shape.sides) * asker.power * math.sqrt(share) > tuning.CROWDED
    return Grid(scale, tuple(sorted(tuning.TERM_BINS + tuning.EDGE_BINS * crowded)), signed=True, sinks=False)


def _sides(seen: Sighting, rare: list[tuple[float, float]], limits: tuple[float, float], piles: bool) -> Sides:
    """A factor's tails, given the (value, share of units) of its rare values and its public limits."""
    sides = []
    for side, (sign, limit) in enumerate(zip((-1, 1), limits, strict=True)):
        lumps, bound = [(sign * value, share) for value, share in rare if sign * value > 0], max(sign * limit, 0)
        tail = seen.expecting(side, Tail.of(lumps, seen.grid.start)) if lumps else seen.tails[side]
        sides.append((seen.piled(side, tail, bound) if piles else tail).below(bound))
    return sides


def _product(slopes: Sides, along: Sides, complete: float, stretch: float) -> Sides:
    """The terms, if their factors were independent, made larger by `stretch`."""
    pairs = [[slopes[i].times(along[i ^ side ^ 1]) for i in (0, 1)] for side in (0, 1)]
    return [Tail(a.start * stretch, (a.masses + b.masses) / complete) for a, b in pairs]


def _fan(seen: Sighting) -> float:
    both = Tail(seen.tails[0].start, seen.tails[0].masses + seen.tails[1].masses)
    few = min(1.5 * seen.answer.std, 0.02)
    return min(max(math.log2(both.passed_by(few) / both.passed_by(8 * few)) - tuning.ORDINARY_FAN, 0), 1.5)


def _lopsided(sides: Sides) -> float:
    """The fan that residuals are taken to have if one side is far the longer, as with counts that are mostly 0."""
    below, above = (max(side.passed_by(tuning.SIDE_SHARE), SMALLEST) for side in sides)
    return tuning.SKEW_FAN * min(abs(math.log2(above / below)) - 1, 2)
