"""Sources of randomness: OpenDP's exact samplers, and a seeded stand-in for experiments."""

import math
import secrets
from typing import Any, Protocol

import numpy as np

from torchlocal.checks import Array

# The whole-number Gaussian. docs/guarantee.md shows that these numbers keep it within the continuous one's guarantee.
STEPS = 2**52  # of the grid, in one standard deviation
WIDENING = 1 + 2.0**-29  # of the noise, which pays for rounding to the grid
LEAST_RATIO = 2.0**-21  # of the sensitivity to the noise, over the root of the number of values
LARGEST_MU, LARGEST_SCALE = 100.0, 1e250
BATCH = 128  # the fewest draws that are asked for at once


def suits_grid(size: int, sensitivity: float, scale: float, mu: float) -> bool:
    """Whether `add_grid_gaussian` may serve a query of `size` values, in a call whose whole allowance is `mu`."""
    ordinary = 1 / LARGEST_SCALE < scale < LARGEST_SCALE
    return mu <= LARGEST_MU and ordinary and sensitivity / scale >= LEAST_RATIO * math.sqrt(size)


class Sampler(Protocol):
    def add_gaussian(self, values: Array, scale: float) -> Array: ...

    def add_grid_gaussian(self, values: Array, scale: float) -> Array:
        """A faster `add_gaussian`, where `suits_grid`."""

    def add_laplace(self, values: Array, scale: float) -> Array: ...

    def pick(self, log_weights: Array) -> int:
        """An index, with probability proportional to its weight."""

    def below(self, limit: int) -> int:
        """A uniform whole number in [0, limit)."""


class ExactSampler:
    """Adds noise in exact arithmetic on a grid, and rounds once.

    The grid is that of all floats, 2⁻¹⁰⁷⁴, or one that the scale alone sets. So a result's low bits reveal nothing.
    """

    def __init__(self) -> None:
        # opendp.prelude would also import scikit-learn and Polars, which takes seconds.
        from opendp import domains, measurements, measures, metrics, mod

        mod.enable_features("contrib")
        self._make: Any = measurements
        self._metrics: Any = metrics
        self._gumbel = measures.zero_concentrated_divergence()
        self._floats = domains.vector_domain(domains.atom_domain(T=float, nan=False))
        self._steps = measurements.make_gaussian(
            domains.vector_domain(domains.atom_domain(T="i64")), metrics.l2_distance(T="i64"), float(STEPS)
        )
        self._unused: list[int] = []

    def add_gaussian(self, values: Array, scale: float) -> Array:
        return np.array(
            self._make.make_gaussian(self._floats, self._metrics.l2_distance(T=float), scale)(values.tolist())
        )

    def add_grid_gaussian(self, values: Array, scale: float) -> Array:
        if (short := len(values) - len(self._unused)) > 0:
            self._unused += self._steps(np.zeros(max(short, BATCH), np.int64))
        top, bottom = (scale * WIDENING).as_integer_ratio()
        bottom *= STEPS  # one step is top/bottom
        fractions = map(float.as_integer_ratio, np.nan_to_num(values).clip(-1e300, 1e300).tolist())
        return np.array([(a * bottom // (b * top) + self._unused.pop()) * top / bottom for a, b in fractions])

    def add_laplace(self, values: Array, scale: float) -> Array:
        return np.array(
            self._make.make_laplace(self._floats, self._metrics.l1_distance(T=float), scale)(values.tolist())
        )

    def pick(self, log_weights: Array) -> int:
        noisy_max = self._make.make_noisy_max(self._floats, self._metrics.linf_distance(T=float), self._gumbel, 1.0)
        return int(noisy_max(log_weights.tolist()))

    def below(self, limit: int) -> int:
        return secrets.randbelow(limit)


class SeededSampler:
    """Repeatable noise. Anyone who knows the seed can subtract it, so it gives no privacy."""

    def __init__(self, seed: int) -> None:
        self._generator = np.random.default_rng(seed)

    def add_gaussian(self, values: Array, scale: float) -> Array:
        return values + scale * self._generator.standard_normal(len(values))

    add_grid_gaussian = add_gaussian

    def add_laplace(self, values: Array, scale: float) -> Array:
        return values + scale * self._generator.laplace(size=len(values))

    def pick(self, log_weights: Array) -> int:
        return int(np.argmax(log_weights + self._generator.gumbel(size=len(log_weights))))

    def below(self, limit: int) -> int:
        return int(self._generator.integers(limit))
