"""The one door through which a number that depends on the rows becomes public."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from torchlocal import checks
from torchlocal.checks import Array
from torchlocal.privacy.samplers import ExactSampler, Sampler, SeededSampler, suits_grid
from torchlocal.rows import Group


class NoiseSource:
    """Draws all the noise of one call, and refuses to draw more than the call has paid for.

    Args:
        mu: the allowance for Gaussian queries. Each takes a `share` of μ², and the shares add up to at most 1.
        epsilon: the allowance for Laplace and exponential-mechanism queries, whose ε add up.
        seed: makes the noise repeatable, and so not private.
        group: rank 0 draws, and the other ranks receive the noisy values.
    """

    def __init__(self, mu: float = 0.0, epsilon: float = 0.0, seed: int | None = None, group: Group | None = None):
        self.mu, self.epsilon = mu, epsilon
        self.private, self._whole_mu = seed is None, mu
        self.shares: list[float] = []
        self.epsilons: list[float] = []
        self._group = group or Group()
        self._sampler: Sampler = (
            ExactSampler() if seed is None else SeededSampler(checks.whole_number("seed", seed, least=0))
        )

    @property
    def left(self) -> float:
        """The share of μ² that is not yet spent."""
        return max(1 - math.fsum(self.shares), 0.0)

    def std(self, sensitivity: float, share: float) -> float:
        """The standard deviation that `gaussian` adds."""
        return sensitivity / (self.mu * math.sqrt(share))

    def gaussian(self, value: Any, sensitivity: float, share: float) -> Array:
        """`value`, whose ℓ2 sensitivity is at most `sensitivity`, with noise that costs `share` of μ²."""
        _spend(self.shares, share, 1.0)
        std, sampler = self.std(sensitivity, share), self._sampler
        fast = suits_grid(np.size(value), sensitivity, std, self._whole_mu)
        return self._add(sampler.add_grid_gaussian if fast else sampler.add_gaussian, value, std)

    def symmetric(self, matrix: Array, sensitivity: float, share: float) -> Array:
        """`gaussian` for a symmetric matrix of the given Frobenius sensitivity. Off-diagonal noise is 1/√2 as large."""
        upper = np.triu_indices(len(matrix))
        weights = np.where(upper[0] == upper[1], 1.0, math.sqrt(2))
        noisy = np.zeros_like(matrix)
        noisy[upper] = self.gaussian(matrix[upper] * weights, sensitivity, share) / weights
        return noisy + np.triu(noisy, 1).T

    def part(self, share: float) -> "NoiseSource":
        """A source of its own for `share` of μ², which is charged here at once."""
        _spend(self.shares, share, 1.0)
        other = copy.copy(self)
        other.mu, other.epsilon, other.shares, other.epsilons = self.mu * math.sqrt(share), 0.0, [], []
        return other

    def frequent(self, counts: Mapping[str, float], share: float, delta: float, most: int) -> dict[str, float]:
        """The keys whose noisy counts pass a threshold, with those counts. docs/formulas.md has the proof.

        `counts` has only the keys that some unit voted for. A unit's votes are positive, for at most `most` keys, and
        have a norm of at most 1. Beside `share`, this costs a plain `delta`, which the caller must have charged.
        """
        _spend(self.shares, share, 1.0)
        keys, std = sorted(counts), self.std(math.sqrt(2), share)
        # Seeded noise comes from a stream of its own, so that the number of keys does not shift the later draws.
        sampler = self._sampler if self.private else SeededSampler(self._sampler.below(2**52))
        noisy = self._add(sampler.add_gaussian, [counts[key] for key in keys], std) if keys else np.zeros(0)
        threshold = self.threshold(share, delta, most)
        return {key: count for key, count in zip(keys, noisy.tolist(), strict=True) if count > threshold}

    def threshold(self, share: float, delta: float, most: int) -> float:
        """The count that `frequent` requires. The margin is for the rounding of a vote."""
        return 1 + 1e-9 - self.std(math.sqrt(2), share) * float(ndtri(min(delta / most, 0.5)))

    def laplace(self, value: float, sensitivity: float, epsilon: float) -> float:
        _spend(self.epsilons, epsilon, self.epsilon)
        return float(self._add(self._sampler.add_laplace, value, sensitivity / epsilon))

    def exponential(self, lengths: Array, counts: list[int], epsilon: float) -> tuple[int, int]:
        """(class, position in it) of one point, drawn with weight exp(−ε·length/2), for lengths of sensitivity 1.

        Class i holds `counts[i]` points of length `lengths[i]`. Only the point that the pair names is private.
        """
        _spend(self.epsilons, epsilon, self.epsilon)
        chosen = self._sampler.pick(np.log(np.array(counts, dtype=float)) - epsilon * lengths / 2)
        return chosen, self._sampler.below(counts[chosen])

    def public_seed(self) -> int:
        """Randomness that does not depend on the rows, and is the same on every rank."""
        return int(self._group.from_leader(lambda: np.array([float(self._sampler.below(2**52))]), 1)[0])

    def _add(self, add: Callable[[Array, float], Array], value: Any, scale: float) -> Array:
        exact = np.asarray(value, dtype=np.float64)
        if not 0 < scale < math.inf:
            raise ValueError("the noise scale is outside the range of floats; rescale the features or the outcome")
        return self._group.from_leader(lambda: add(exact.ravel(), float(scale)), exact.size).reshape(exact.shape)


def _spend(charges: list[float], amount: float, allowance: float) -> None:
    # Calibration leaves a margin a thousand times this allowance for rounding.
    if not amount > 0 or math.fsum([*charges, amount]) > allowance * (1 + 1e-12):
        raise RuntimeError("internal error: a query asked the noise source for more than the call's budget")
    charges.append(amount)
