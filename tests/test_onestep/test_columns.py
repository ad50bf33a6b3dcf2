"""The columns' noisy sizes. One that is far too small would let its rows swamp the fit."""

import numpy as np
import pytest
from support import rows_of

from torchlocal import Box, OneStep, SquaredLoss
from torchlocal.glm.design import Design
from torchlocal.glm.problem import Problem
from torchlocal.onestep import columns
from torchlocal.onestep.queries import Asker
from torchlocal.privacy.noise import NoiseSource

N, RNG = 7000, np.random.default_rng(0)
KINDS = {
    "an interaction that is half zeros": RNG.normal(size=N) * (RNG.random(N) < 0.5),
    "a scale from 1 to 7": RNG.choice(np.arange(1, 8), N, p=[0.28, 0.13, 0.1, 0.14, 0.1, 0.1, 0.15]),
    "schooling, piled at 12": np.where(RNG.random(N) < 0.5, 12, RNG.integers(6, 19, N)),
    "coded 1 and 2": 1 + (RNG.random(N) < 0.1),
    "hours, nearly all 40": 40 - 20 * (RNG.random(N) < 0.12),
    "a timestamp": 1.7e12 + 1e3 * RNG.normal(size=N),
    "a count": RNG.geometric(0.15, N) - 1,
    "tiny": 1e-20 * RNG.normal(size=N),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_columns_size_is_found_without_a_range(kind):
    values = KINDS[kind].astype(float)
    problem = Problem(SquaredLoss(), Design(Box(-1e50, 1e50), 1, True), by_column=True)
    rows = columns.projected_rows(rows_of(problem, values[:, None], values), problem)
    found = [columns.describe(Asker(rows, NoiseSource(0.24, seed=seed)), problem, 1.0, [0]) for seed in range(20)]
    ratios = np.sqrt([column.variance for pair in found for column in pair]) / values.std()
    assert ratios.min() > 0.1 and np.median(ratios) < 4


def test_the_tail_of_a_narrow_column_is_not_taken_for_rare_values():
    values = np.random.default_rng(1).normal(2000, 2.5, 3000).round()
    problem = Problem(SquaredLoss(), Design(Box(-1e50, 1e50), 1, True), by_column=True)
    rows = columns.projected_rows(rows_of(problem, values[:, None], values), problem)
    found = [columns.describe(Asker(rows, NoiseSource(0.24, seed=seed)), problem, 1.0, [0]) for seed in range(40)]
    assert not any(column.step for pair in found for column in pair)


def test_a_range_too_narrow_for_its_place_to_be_searched():
    X, y = 1e15 + np.random.default_rng(0).uniform(0, 10, (5000, 1)), np.random.default_rng(1).normal(size=5000)
    estimator = OneStep(SquaredLoss(), Box(1e15, 1e15 + 10), epsilon=1, delta=1e-6)
    low, high = estimator.release(X, y, coordinate=0, seed=0).interval(0.999)
    assert low < 0 < high
