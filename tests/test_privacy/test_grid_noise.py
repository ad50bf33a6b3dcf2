"""The whole-number Gaussian sampler, and the conditions of its proof."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

from torchlocal.privacy import samplers
from torchlocal.privacy.noise import NoiseSource
from torchlocal.privacy.samplers import ExactSampler


def test_its_noise_is_gaussian_and_never_used_twice():
    sampler = ExactSampler()
    draws = np.concatenate([sampler.add_grid_gaussian(np.full(size, 7.0), 0.3) for size in (1, 100, 100, 3000, 5)])
    assert len(set(draws)) == len(draws) and stats.kstest(draws, "norm", (7, 0.3)).pvalue > 1e-6


def steps(values, scale):
    """The grid points of `values`, as the sampler hands them to its noise."""
    seen = []

    class Watch:
        def __radd__(self, point):
            seen.append(point)
            return point

    sampler = ExactSampler()
    sampler._unused = [Watch()] * len(values)
    sampler.add_grid_gaussian(np.array(values), scale)
    return seen


@pytest.mark.parametrize("size", [1, 400])
@pytest.mark.parametrize("scale", [1e-200, 0.1, 1e200])
def test_rounding_to_the_grid_is_paid_for_on_the_worst_neighbours(size, scale):
    """At the least ratio allowed, each value starts just under a grid point, so that it gains a whole step."""
    change = samplers.LEAST_RATIO * scale * (1 + 1e-15)
    assert samplers.suits_grid(size, change * math.sqrt(size), scale, 1.0)
    first, second = (steps([value] * size, scale) for value in (-5e-324, change - 5e-324))
    moved = sum(Fraction(b - a) ** 2 for a, b in zip(first, second, strict=True))
    allowed = size * (Fraction(change) / Fraction(scale)) ** 2 * (samplers.STEPS**2 - 2**20)
    assert first == [-1] * size and 1 - 1e-8 < moved / allowed < 1


@pytest.mark.parametrize(
    "mu, sensitivity, size, grid", [(0.3, 1, 9, True), (1e-6, 1, 9, False), (101, 1, 9, False), (0.3, 1e260, 1, False)]
)
def test_the_grid_of_all_floats_serves_outside_those_conditions(monkeypatch, mu, sensitivity, size, grid):
    monkeypatch.setattr(ExactSampler, "add_gaussian" if grid else "add_grid_gaussian", None)
    noise = NoiseSource(mu).part(0.5)
    assert 0 < np.abs(noise.gaussian(np.zeros(size), sensitivity, 1.0)).max() < 8 * noise.std(sensitivity, 1.0)


def test_no_value_makes_it_raise():
    assert np.isfinite(ExactSampler().add_grid_gaussian(np.array([math.nan, math.inf, -1.7e308]), 1e249)).all()
