"""Sources of randomness: OpenDP's exact samplers, and a seeded stand-in for experiments."""

import secrets
from typing import Any, Protocol

import numpy as np

from torchlocal.checks import Array


class Sampler(Protocol):
    def add_gaussian(self, values: Array, scale: float) -> Array: ...

    def add_laplace(self, values: Array, scale: float) -> Array: ...

    def pick(self, log_weights: Array) -> int:
        """An index, with probability proportional to its weight."""

    def below(self, limit: int) -> int:
        """A uniform whole number in [0, limit)."""


class ExactSampler:
    """Adds noise in exact arithmetic on the grid of all floats, 2⁻¹⁰⁷⁴, and rounds once.

    The grid is the same for every scale and value, so the low bits of a result reveal neither.
    """

    def __init__(self) -> None:
        # opendp.prelude would also import scikit-learn and Polars, which takes seconds.
        from opendp import domains, measurements, measures, metrics, mod

        mod.enable_features("contrib")
        self._make: Any = measurements
        self._metrics: Any = metrics
        self._gumbel = measures.zero_concentrated_divergence()
        self._floats = domains.vector_domain(domains.atom_domain(T=float, nan=False))

    def add_gaussian(self, values: Array, scale: float) -> Array:
        return np.array(
            self._make.make_gaussian(self._floats, self._metrics.l2_distance(T=float), scale)(values.tolist())
        )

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

    def add_laplace(self, values: Array, scale: float) -> Array:
        return values + scale * self._generator.laplace(size=len(values))

    def pick(self, log_weights: Array) -> int:
        return int(np.argmax(log_weights + self._generator.gumbel(size=len(log_weights))))

    def below(self, limit: int) -> int:
        return int(self._generator.integers(limit))
