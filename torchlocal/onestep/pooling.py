"""The minimum of a quadratic, from noisy readings of its gradient."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchlocal.checks import Array
from torchlocal.onestep import tuning

ROUNDS = 5


@dataclass(frozen=True)
class Reading:
    """`gradient` = `response`·(`point` − minimum), with noise `std`, and with `misfit` for each unit of distance."""

    point: Array
    gradient: Array
    response: Array
    std: float
    misfit: float


@dataclass(frozen=True)
class Belief:
    mean: Array
    covariance: Array


def pool(
    readings: Sequence[Reading], centre: Array, least: float, metric: Array, most: Array | float = np.inf
) -> Belief:
    """The posterior under a prior about `centre`, whose spread is learnt for each coordinate and is at least `least`.

    Most coordinates share one spread, and a clearly larger one is hardly shrunk, unless `most` limits it. `metric`
    measures distances.
    """
    size, unit = len(centre), max(readings[-1].std, least)
    if size == 0:
        return Belief(centre, np.zeros((0, 0)))
    grams = [reading.response.T @ reading.response for reading in readings]
    pulls = [r.response.T @ (r.response @ (r.point - centre) - r.gradient) / unit for r in readings]
    last = readings[-1]
    mean = (last.point - centre) / unit
    spreads = 4 * (mean**2 + (last.gradient @ last.gradient / size + last.std**2) / unit**2) + (least / unit) ** 2
    for _ in range(ROUNDS):
        spreads = np.minimum(spreads, (most / unit) ** 2)
        gaps = [(reading.point - centre) / unit - mean for reading in readings]
        weights = [
            1 / ((reading.std / unit) ** 2 + reading.misfit**2 * max(float(gap @ metric @ gap), 0) / size + 1e-24)
            for reading, gap in zip(readings, gaps, strict=True)
        ]
        precision = np.tensordot(weights, grams, 1) + np.diag(1 / spreads)
        values, vectors = np.linalg.eigh(precision)
        covariance = (vectors / np.maximum(values, 1e-14 * values[-1])) @ vectors.T
        mean = covariance @ (np.array(weights) @ pulls)
        common = tuning.PRIOR_WIDTH * float(np.median(mean**2 + np.diag(covariance)))
        spreads = max(common, (least / unit) ** 2, 1e-24) + mean**2
    return Belief(centre + unit * mean, unit**2 * covariance)
