"""The vector v ≈ H⁻¹u along which the last steps are taken, and the clip for their terms h'·v·x."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.onestep import queries
from torchlocal.onestep.clipping import Grid, Spread
from torchlocal.onestep.pilot import Pilot
from torchlocal.onestep.queries import Answer, Asker

CLIPPED_ROWS = 5.0  # over μ: how many rows pass the tail of a factor
SATURATED = 0.7  # slopes whose tail is this near their bound pile up against it


@dataclass(frozen=True)
class Influence:
    """
    Attributes:
        vector: v. `length` is its whitened norm, and `reach` the tail of |v·x|.
        clip: for h'·v·x. `bias` is the standard deviation allowed for what it cuts, over that of the noise.
        square_clip: for the squared terms, which a clip wider than both tails would only make noisy.
        wild: whether the slopes' tail is so heavy that no allowance can be trusted.
        residual: the estimated size of each whitened coordinate of Hv − u.
        curvature: that found along the pilot's v, over what the pilot expected. `curvature_std` is its relative error.
    """

    vector: Array
    length: float
    reach: float
    clip: float
    square_clip: float
    bias: float
    wild: bool
    residual: float
    curvature: float
    curvature_std: float


def influences(asker: Asker, pilot: Pilot, directions: Array, share: float) -> list[Influence]:
    """Refine the pilot's v for each direction, on a part of the `share` that each has."""
    geometry, p = pilot.geometry, len(pilot.theta)
    lengths = np.linalg.norm(directions @ geometry.frame, axis=1)
    units = directions @ geometry.frame / lengths[:, None]
    vectors = units @ geometry.frame
    power = asker.power * math.sqrt(share)
    slopes, reaches = _spreads(asker, pilot, vectors, share, power)

    # One column of H costs far less to measure than all of them, and its entry along v less again.
    asked, precision = [], min(0.02, 1.5 / math.sqrt(power))
    for reach in reaches:
        tail = max(reach.tail * math.sqrt(geometry.curvature), 2)
        along_clip, near = pilot.concentration() * tail**2, min(tail, 4)
        across_clip = (
            0.8 * pilot.concentration() * near * math.sqrt((p + near**2) * max(power / math.sqrt(asker.n) / 100, 1))
        )
        asked.append(queries.positive_sum(along_clip, share * min((along_clip / (precision * power)) ** 2, 0.1)))
        asked.append(queries.vector_sum(across_clip, share * 0.09 * min(math.sqrt(30 * p**1.5 / power), 1)))

    def terms(x: Tensor, y: Tensor) -> list[tuple[Tensor, ...]]:
        curvature, whitened = pilot.derivatives(x, y)[1], geometry.whiten(x)
        given: list[tuple[Tensor, ...]] = []
        for along in (x @ v for v in x.new_tensor(vectors)):
            given += [(curvature * along.square(),), (curvature * along, *whitened)]
        return given

    answers, found = iter(asker.ask(asked, terms)), []
    for unit, length, reach in zip(units, lengths.tolist(), reaches, strict=True):
        curvature, curvature_std = _pool_along(pilot, unit, next(answers))
        correction, residual = _pool_across(pilot, unit, next(answers))
        # A Newton step on Hv = u, whose length is the inverse of a Schur complement.
        scale = length / max(curvature - float(correction @ correction), curvature / 2)
        vector = geometry.frame @ (unit - correction) * scale
        clip, bias = _clip(slopes, reach, pilot.slope_bound(), power, asker.n)
        bound = pilot.slope_bound() * pilot.problem.design.reach(vector)
        clip, bias, wild = (clip * scale, bias, slopes.wild) if clip * scale < bound else (bound, 0.0, False)
        found.append(
            Influence(
                vector=vector,
                length=scale,
                reach=reach.tail * scale,
                clip=clip,
                square_clip=min(clip, slopes.tail * reach.tail * scale) ** 2,
                bias=bias,
                wild=wild,
                residual=residual * scale,
                curvature=curvature,
                curvature_std=curvature_std,
            )
        )
    return found


def _spreads(asker: Asker, pilot: Pilot, vectors: Array, share: float, power: float) -> tuple[Spread, list[Spread]]:
    """The spreads of |h'| and of each |v·x|.

    The rows with a large product are too few to see in a noisy histogram, but those with one large factor are not.
    """
    expected = 1 / math.sqrt(pilot.geometry.curvature)  # the root mean square of v·x, if the pilot's Hessian is right
    slope_grid = Grid(pilot.slope_bound(), pilot.slopes.tail, 3)
    grids = [Grid(pilot.problem.design.reach(v), 3 * expected, 3) for v in vectors]
    saturated = pilot.slopes.tail > SATURATED * slope_grid.bound
    survey = share * 0.035 * min(max(4000 / power, 0.2) ** 0.5, 1)
    asked = [
        slope_grid.query(survey * (0.12 if saturated else 1.5 * len(grids))),
        *(grid.query(survey) for grid in grids),
    ]
    slope_counts, *counts = asker.ask(
        asked, lambda x, y: [(pilot.slope(x, y),), *((x @ v,) for v in x.new_tensor(vectors))]
    )

    fraction = _tail_fraction(power)
    slopes = slope_grid.spread(slope_counts, fraction)
    reaches = []
    for grid, count in zip(grids, counts, strict=True):
        reach = grid.spread(count, fraction)
        if reach.typical < 0.6 * expected:
            # What the histogram does not show of the expected spread lies in a group of rows too small to see.
            reach = Spread(expected, max(min(expected / math.sqrt(2 * count.std), grid.bound), reach.tail))
        reaches.append(reach)
    return Spread(slopes.typical, slope_grid.bound) if saturated else slopes, reaches


def _clip(slopes: Spread, reach: Spread, slope_bound: float, power: float, n: int) -> tuple[float, float]:
    """(the heavier factor at its tail times the lighter part of the way to its tail, the allowance for bias)."""
    least = 0.02 * power / math.sqrt(n) * slopes.typical * reach.typical  # its noise is 4% of the sampling error
    if slopes.tail > SATURATED * slope_bound:
        part, bias = 0.6 + 0.8 * max(math.log(reach.heaviness / 2.5), 0), min(max(reach.heaviness / 2 - 1.3, 0), 1.1)
    else:
        part, bias = 0.3, min(max(slopes.heaviness / 5 - 1, 0), 1.2)
        # Where many rows share the largest |v·x|, as a small treated group does, some of them have large slopes.
        few = _tail_fraction(power)
        depth = math.log(max(0.3 * reach.crowd / few, 1)) / math.log(0.3 / few)
        least = max(least, reach.tail * slopes.typical * slopes.heaviness ** min(depth + 0.2, 1))
    part += 0.08 * math.log(power / 4000)  # with more rows the same bias outweighs less noise
    lighter = max(min(slopes.heaviness, reach.heaviness), 1.0)
    return max(slopes.tail * reach.tail / lighter ** (1 - min(max(part, 0), 1)), least), bias


def _tail_fraction(power: float) -> float:
    return min(CLIPPED_ROWS / power, 0.05)


def _penalty_column(pilot: Pilot, unit: Array) -> Array:
    frame = pilot.geometry.frame
    return frame @ pilot.problem.penalty @ frame @ unit


def _pool_along(pilot: Pilot, unit: Array, answer: Answer) -> tuple[float, float]:
    """(vᵀHv, its relative error), from the measurement and the 1 that the pilot expects."""
    known = float(unit @ _penalty_column(pilot, unit))
    surprise = float(answer.mean) + known - 1
    doubt = max(surprise**2 - answer.std**2, 2 * pilot.geometry.error**2, (0.15 * (1 - known)) ** 2)
    gain = doubt / (doubt + answer.std**2)
    curvature = max(1 + gain * surprise, 0.2)
    return curvature, math.sqrt(gain) * answer.std / curvature


def _pool_across(pilot: Pilot, unit: Array, answer: Answer) -> tuple[Array, float]:
    """(the part of the whitened Hv that is across v, the error of each coordinate), where the pilot expects 0."""
    p = len(unit)
    across = answer.mean + _penalty_column(pilot, unit)
    across -= (unit @ across) * unit
    doubt = max(float(across @ across) / max(p - 1, 1) - answer.std**2, min(pilot.geometry.error, 2 * answer.std) ** 2)
    gain = doubt / (doubt + answer.std**2)
    correction = 0.8 * gain * across
    return correction, math.hypot(math.sqrt(gain) * answer.std, 0.4 * float(np.linalg.norm(correction)) / math.sqrt(p))
