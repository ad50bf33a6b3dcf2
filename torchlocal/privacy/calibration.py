"""Conversions between Gaussian differential privacy (μ) and (ε, δ). Each rounds toward more privacy."""

import math
from collections.abc import Callable
from functools import lru_cache

from torchlocal import checks

# Calibration stays this far inside the target, so that rounding in later sums cannot pass it.
MARGIN = 1e-9
ROUNDING = 2.0**-49  # of a difference of two `log_normal`s, relative to their size


def log_normal(x: float) -> float:
    """log Φ(x). SciPy has it too, but takes longer to import than a ledger takes to show."""
    if x > 0:
        return math.log1p(-math.erfc(x / math.sqrt(2)) / 2)
    if x > -35:
        return math.log(math.erfc(-x / math.sqrt(2)) / 2)
    series = 0.0
    for odd in range(15, 0, -2):  # the asymptotic series, whose next term is below 1e-20
        series = -odd / x / x * (1 + series)
    return -x * x / 2 - math.log(-x * math.sqrt(2 * math.pi)) + math.log1p(series)


def gaussian_delta(mu: float, epsilon: float) -> float:
    """δ(ε) = Φ(μ/2 − ε/μ) − e^ε·Φ(−μ/2 − ε/μ), in log space so that ε = 1,000 works."""
    if mu == 0:
        return 0.0
    first = log_normal(mu / 2 - epsilon / mu)
    second = epsilon + log_normal(-mu / 2 - epsilon / mu)
    # At a tiny ε the two logarithms nearly cancel, so their rounding is counted against us.
    rounding = ROUNDING * (1 - first) if first > -math.inf else 0.0
    return math.exp(first) * -math.expm1(min(second - first, 0.0) - rounding)


@lru_cache(maxsize=1024)
def gaussian_mu(epsilon: float, delta: float) -> float:
    """The largest μ for which μ-GDP implies (ε, δ)-DP. Noise of sensitivity/μ is exactly calibrated.

    Example:
        >>> round(1 / gaussian_mu(1.0, 1e-6), 4)
        4.2247
    """
    epsilon, delta = checks.guarantee(epsilon, delta)
    return boundary(lambda mu: gaussian_delta(mu, epsilon) <= delta)[0] * (1 - MARGIN)


def gaussian_epsilon(mu: float, delta: float) -> float:
    """The smallest ε for which μ-GDP implies (ε, δ)-DP."""
    if gaussian_delta(mu, 0.0) <= delta:
        return 0.0
    return boundary(lambda epsilon: gaussian_delta(mu, epsilon) > delta)[1] if delta > 0 else math.inf


def boundary(
    holds: Callable[[float], bool], low: float = 0.0, high: float = 1.0, precision: float = 1e-14
) -> tuple[float, float]:
    """Bracket the point above `low` where `holds` turns from true to false: (last true, first false)."""
    origin = low
    while holds(high):
        low, high = high, high + (high - origin)
        if math.isinf(high):
            return low, high
    while high - low > precision * abs(high) and low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low, high
