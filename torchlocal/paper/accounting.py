"""The ε and δ that each stage of the paper's algorithms may use, so that the whole call is (ε, δ)-DP."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from torchlocal import checks
from torchlocal.privacy.calibration import boundary

# Below this δ the rounding of composed distributions is no longer negligible, and basic composition is used.
SMALLEST_PLD_DELTA = 1e-11
PLD_STEPS = 2000


def paper_sigma(epsilon: float, delta: float) -> float:
    """The paper's σ(ε, δ): the least σ with Φ(−σε − 1/2σ) + Φ(−σε + 1/2σ) ≤ δ.

    It is valid but looser than exact calibration, 1/gaussian_mu(ε, δ).

    Example:
        >>> round(paper_sigma(1.0, 1e-6), 2)
        4.92
    """
    epsilon, delta = checks.guarantee(epsilon, delta)
    return boundary(lambda s: ndtr(-s * epsilon - 0.5 / s) + ndtr(-s * epsilon + 0.5 / s) > delta)[1]


@dataclass(frozen=True)
class Stage:
    """The (ε, δ) that the paper's algorithms pass to each of their steps."""

    epsilon: float
    delta: float

    @property
    def sigma(self) -> float:
        return paper_sigma(self.epsilon, self.delta)

    @property
    def max_ratio(self) -> float:
        """The largest ratio of neighbours' noise scales that the ratio test admits."""
        return math.sqrt(1 + 2 * self.epsilon / (1 + float(ndtri(self.delta / 2)) ** 2))


def basic_stage(epsilon: float, delta: float, directional: bool) -> Stage:
    """By basic composition: (4ε, (3 + e^ε)δ) for a direction, (2ε, 2δ) for the whole vector."""
    if not directional:
        return Stage(epsilon / 2, delta / 2)
    each = min(epsilon / 4, 50.0)
    return Stage(each, delta / (3 + math.exp(each)))


@lru_cache(maxsize=256)
def stage(epsilon: float, delta: float, directional: bool) -> Stage:
    """The most generous stage that privacy loss distributions, or else basic composition, allow."""
    basic, each_delta = basic_stage(epsilon, delta, directional), delta / 4
    if delta < SMALLEST_PLD_DELTA:
        return basic

    def allowed(part: float) -> bool:
        return part < 1 and composed_delta(Stage(part * epsilon, each_delta), epsilon, directional) <= delta

    each = boundary(allowed, precision=2e-3)[0] * epsilon
    return Stage(each, each_delta) if each > basic.epsilon else basic


def composed_delta(each: Stage, epsilon: float, directional: bool) -> float:
    """The call's δ at `epsilon`: its Laplace counts, its Gaussian, and the chance that a certificate is wrong."""
    from dp_accounting.pld import privacy_loss_distribution as pld  # slow to import, and needed only here

    interval = epsilon / PLD_STEPS
    values, masses, beyond = _gaussian_loss(1 / each.sigma, each.max_ratio if directional else 1.0)
    steps, where = np.unique(np.ceil(np.clip(values, -3 * epsilon, 4 * epsilon) / interval), return_inverse=True)
    total = pld.PrivacyLossDistribution.create_from_rounded_probability(
        dict(zip(steps.astype(int).tolist(), np.bincount(where, masses).tolist(), strict=True)),
        beyond + float(masses[values > 4 * epsilon].sum()),
        interval,
    )
    count = pld.from_laplace_mechanism(1 / each.epsilon, value_discretization_interval=interval, use_connect_dots=False)
    for _ in range(1 + directional):
        total = total.compose(count)
    return float(total.get_delta_for_epsilon(epsilon)) + (1 + directional) * each.delta


def _gaussian_loss(shift: float, ratio: float) -> tuple[np.ndarray, np.ndarray, float]:
    """A variable that bounds the privacy loss of N(0, 1) against N(−m, s²), for all 0 ≤ m ≤ shift, 1/ratio ≤ s ≤ ratio.

    At an output z the loss is log s − z²/2 + (z + m)²/2s². It is convex in m and in 1/s², so a corner bounds it.
    Returns (its values, their probabilities, the probability of an infinite loss).
    """
    z = np.linspace(-9, 9, 18001)
    if ratio == 1:
        loss = shift * z + shift**2 / 2  # equal variances: the largest shift dominates
    else:
        loss = np.max(
            [math.log(s) - z**2 / 2 + (z + m) ** 2 / (2 * s**2) for m in (0, shift) for s in (ratio, 1 / ratio)], axis=0
        )
    masses = np.abs(np.diff(ndtr(-np.abs(z))))
    # Within a cell, a parabola exceeds the larger of its ends by at most its curvature times an eighth of width².
    return np.maximum(loss[:-1], loss[1:]) + (z[1] - z[0]) ** 2 / 8, masses, 2 * float(ndtr(-9))
