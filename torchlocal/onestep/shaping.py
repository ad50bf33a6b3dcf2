"""The surveys that find the shape of the last steps' terms h'·v·z.

The rows with the largest terms can be too few to see in a noisy histogram, and yet carry the coefficient. Those with
one large factor are more numerous, so the factors are counted too, and their product fills in what cannot be seen.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from torch import Tensor

from torchlocal.onestep import queries, tuning
from torchlocal.onestep.clipping import Shape, Sides
from torchlocal.onestep.influence import Influence
from torchlocal.onestep.pilot import Pilot
from torchlocal.onestep.queries import Asker, Scalars
from torchlocal.onestep.surveys import SMALLEST, Grid, Sighting, survey
from torchlocal.onestep.tails import CELLS, LADDER, Tail, root_mean_square
from torchlocal.onestep.units import Units

UNBOUNDED = 1e100


def shapes(asker: Asker, pilot: Pilot, found: list[Influence], share: float) -> list[Shape]:
    """Survey the factors and then the terms, where each direction has `share` in all."""
    standard, objective = pilot.standard, pilot.objective
    effort = share * min(tuning.SURVEY_POWER / (asker.power * math.sqrt(share)), 1) ** tuning.SURVEY_DECAY
    survey_factors = _unit_factors if standard.weighting.uneven else _row_factors
    expected = [
        _expected(asker, v, *factors)
        for v, factors in zip(found, survey_factors(asker, pilot, found, effort), strict=True)
    ]
    each = effort * tuning.TERM_SURVEY
    if (exact := (math.sqrt(2) / tuning.SINGLE_UNIT / asker.noise.mu) ** 2) < share * tuning.SINGLE_SHARE:
        return [_counted(asker, v, shape, max(each, exact)) for v, shape in zip(found, expected, strict=True)]
    asked = [
        (partial(_terms, v), _term_grid(shape, asker, each), each) for v, shape in zip(found, expected, strict=True)
    ]
    mix = tuning.SIDE_MIXES[objective.labelled or objective.robust]
    return [_checked(shape, seen, mix).evened() for shape, seen in zip(expected, survey(asker, asked), strict=True)]


def _counted(asker: Asker, v: Influence, expected: Shape, share: float) -> Shape:
    """On a share at which a histogram shows single units, so that nothing lies beyond its last bin that holds one."""
    edges = (root_mean_square(expected.sides) or SMALLEST) * 2.0 ** np.arange(-12, 12.5, 0.5)
    (answer,) = asker.ask(
        [queries.histogram(lambda units: units.spread(units.total(_terms(v, units)).abs()), edges, share)]
    )
    top = edges[np.flatnonzero(answer.mean * asker.n > 0.7).max(initial=0).clip(max=len(edges) - 1)]
    return Shape([Tail.of([(top, 1 / asker.n)], top / 16)] * 2, 1.2 * top, expected.reach, (0.0, 0.0), exact=True)


def _row_factors(asker: Asker, pilot: Pilot, found: list[Influence], effort: float) -> list[tuple[Sighting, Shape]]:
    """For each direction, (the values of v·z, the shape of h')."""
    standard, objective = pilot.standard, pilot.objective
    steepest = standard.loss.slope_bound(*standard.prediction_range(pilot.theta))
    size, rare = _slope_size(pilot)
    known = objective.labelled or steepest < tuning.SHORT_RANGE * size
    part = (tuning.KNOWN_SURVEY if known else tuning.SLOPE_SURVEY) * math.sqrt(len(found))
    asked: list[tuple[Scalars, Grid, float]] = [(pilot.slopes, _factor_grid(size, steepest, not rare), effort * part)]
    for v in found:
        furthest = max(map(abs, standard.prediction_range(v.vector)))
        grid = _factor_grid(math.sqrt(v.curvature / objective.level), furthest, not v.rare_values())
        known = v.discrete or furthest < tuning.SHORT_RANGE * grid.scale
        asked.append((partial(_along, v), grid, effort * (tuning.KNOWN_SURVEY if known else tuning.ALONG_SURVEY)))
    first, *others = survey(asker, asked)
    slopes = _slope_shape(pilot, first, steepest)
    return [(seen, slopes) for seen in others]


def _unit_factors(asker: Asker, pilot: Pilot, found: list[Influence], effort: float) -> list[tuple[Sighting, Shape]]:
    """The same for uneven units. v·z becomes a unit's weighted norm of it, and h' the unit's term over that."""

    def along(v: Influence, units: Units) -> Tensor:
        weighted = pilot.standard.weights(units) * (values := _along(v, units))
        return units.total(weighted * values).sqrt() * (1 - 2 * (units.total(weighted) < 0))

    def slopes(v: Influence, units: Units) -> Tensor:
        return units.spread(units.total(_terms(v, units)) / along(v, units))

    size, rare = _slope_size(pilot)
    asked: list[tuple[Scalars, Grid, float]] = []
    for v in found:
        grid = _factor_grid(math.sqrt(v.curvature / pilot.objective.level), UNBOUNDED, not v.rare_values())
        asked.append((partial(lambda v, units: units.spread(along(v, units)), v), grid, effort * tuning.SLOPE_SURVEY))
        asked.append((partial(slopes, v), _factor_grid(size, UNBOUNDED, not rare), effort * tuning.SLOPE_SURVEY))
    seen = survey(asker, asked)
    return [(a, _slope_shape(pilot, b, UNBOUNDED)) for a, b in zip(seen[::2], seen[1::2], strict=True)]


def _slope_size(pilot: Pilot) -> tuple[float, list[tuple[float, float]]]:
    """(the slopes' root mean square, those of the outcome's rare values)."""
    rare = pilot.objective.rare_slopes(pilot.geometry.curvature)
    return max(pilot.objective.slope_size, math.sqrt(sum(value**2 * mass for value, mass in rare))), rare


def _slope_shape(pilot: Pilot, seen: Sighting, steepest: float) -> Shape:
    (size, rare), outcome = _slope_size(pilot), pilot.standard.outcome
    # The gap between an outcome's usual value and its rare ones is not a long tail.
    fan = min(_fan(seen), 0.0 if len(outcome.values) == 2 and outcome.step else tuning.SPARSE_FAN if rare else math.inf)
    sides = _sides(seen, rare, (-steepest, steepest), piles=False)
    if not math.isfinite(pilot.standard.loss.max_slope):
        fan = max(fan, _lopsided(sides))
    # A robust loss's slopes level off at the same size on both sides. Those of labels do not: one label is rarer.
    return Shape(sides, steepest, size, (fan, 0.0), mirror=pilot.objective.robust and seen.symmetric())


def _expected(asker: Asker, v: Influence, seen: Sighting, slopes: Shape) -> Shape:
    """The terms that the `slopes` and the values `seen` of v·z would make."""
    standard = v.pilot.standard
    discrete = v.discrete and not standard.weighting.uneven
    limits = (-UNBOUNDED, UNBOUNDED) if standard.weighting.uneven else standard.prediction_range(v.vector)
    lumps = [(value, mass) for value, _, mass in v.rare_values()]
    along = _sides(seen, lumps, standard.likely_range(v.vector) if discrete else limits, piles=not discrete)
    reach, furthest = (max(side.passed_by(rows) for side in along) for rows in (tuning.REACH_ROWS / asker.power, 0))
    bound, fans = (
        max(slopes.bound * max(map(abs, limits)), SMALLEST),
        (slopes.fans[0], 0.0 if v.discrete else _fan(seen)),
    )

    # A small group may well have a longer tail than the rest, where tails are long at all.
    stretch = tuning.DEPENDENCE * 2 ** (tuning.GROUP_TAIL * fans[0] * v.small_group)
    sides = [side.below(slopes.bound * furthest) for side in _product(slopes.sides, along, standard.complete, stretch)]
    if root_mean_square(sides):
        mirror = tuning.TAIL_ROWS / asker.power if slopes.mirror and seen.symmetric() else 0.0
        return Shape(sides, bound, reach, fans, mirror=mirror)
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
    return replace(
        shape, sides=[Tail(below.start, masses) for masses in raised], mirror=shape.mirror * terms.symmetric()
    )


def _terms(v: Influence, units: Units) -> Tensor:
    return units.once(v.pilot.slopes) * _along(v, units)


def _along(v: Influence, units: Units) -> Tensor:
    return units.once(v.along)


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
