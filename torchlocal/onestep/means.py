"""Noisy means of values whose size is not known beforehand."""

import math
from dataclasses import dataclass

import numpy as np

from torchlocal.onestep import queries, tuning
from torchlocal.onestep.locating import occupied
from torchlocal.onestep.queries import Asker, Moments, Scalars

EDGES = 2.0 ** np.r_[-330:-60:6, -60:60, 60:340:6]


@dataclass(frozen=True)
class Mean:
    """Over units, with the standard deviation of its noise, and the variance of the units' values."""

    value: float
    noise_std: float
    variance: float


def reach(asker: Asker, of: Scalars, most: float) -> float:
    """A size that few units' totals pass, on a share of at most `most`."""
    share = most if asker.plenty > 2 else min(asker.share_for(math.sqrt(2), tuning.COUNT_NOISE / 3), most)
    (answer,) = asker.ask([queries.histogram(lambda units: units.spread(units.total(of(units)).abs()), EDGES, share)])
    counts, tops = answer.mean[1:], np.r_[EDGES[1:], EDGES[-1]]
    if counts.max() < tuning.CERTAIN * answer.std:  # nothing is clear, and ordinary sizes are the likeliest
        return 2 * float(tops[np.argmax(counts - answer.std * np.abs(np.log2(tops)) / 10)])
    near = (tops <= 16 * tops[np.argmax(counts)]) | (counts > 1.5 * tuning.CERTAIN * answer.std)
    return float(tops[(occupied(counts, answer.std, tops) > 0) & near].max())


def mean(asker: Asker, of: Scalars, share: float, signed: bool = False) -> Mean:
    """Of the units' totals, on at most `share`."""
    return clipped_mean(asker, of, tuning.MEAN_ROOM * reach(asker, of, share / 2), share / 2, signed)


def clipped_mean(asker: Asker, of: Scalars, top: float, share: float, signed: bool) -> Mean:
    ends = -top if signed else -top / 1e9, top
    found = Moments(asker.ask([queries.moments(of, *ends, share)])[0], *ends)
    first = found.mean()
    return Mean(float(first.mean), first.std, max(float(found.square().mean) - float(first.mean) ** 2, 0.0))


def positive_mean(asker: Asker, of: Scalars) -> float:
    """A rough one, which is never 0."""
    share = min(asker.share_for(tuning.MEAN_ROOM * 10, tuning.COUNT_NOISE), 2 * tuning.COUNT_SHARE)
    found = mean(asker, of, share * asker.noise.left)
    return max(found.value, found.noise_std)
