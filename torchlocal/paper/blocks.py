"""The paper's building blocks, for statistics that the caller computes. Privacy rests on their assumptions."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchlocal import checks
from torchlocal.paper import ladder
from torchlocal.paper.ladder import Recursion
from torchlocal.privacy.noise import NoiseSource

GRID_POINTS = 2**40


@dataclass(frozen=True)
class TestedRelease:
    """What the test returned, the release (None if the test failed), and the guarantee of the pair."""

    test: Any
    value: Any
    epsilon: float
    delta: float


def propose_test_release(
    test: Callable[[], Any],
    accept: Callable[[Any], bool],
    release: Callable[[], Any],
    *,
    test_guarantee: tuple[float, float],
    release_guarantee: tuple[float, float],
) -> TestedRelease:
    """Run `release` only if `accept(test())`.

    `test` must be (ε₀, δ₀)-DP, and be accepted with probability at most δ₀ on any data where `release` is not
    (ε, δ)-close to its run on every neighbour. The pair is then (ε₀ + ε, δ₀ + max(δ₀, δ))-DP.
    """
    test_epsilon, test_delta = checks.guarantee(*test_guarantee)
    epsilon, delta = checks.guarantee(*release_guarantee)
    outcome = test()
    total_delta = min(test_delta + max(test_delta, delta), 1.0)
    return TestedRelease(outcome, release() if accept(outcome) else None, test_epsilon + epsilon, total_delta)


def private_lower_bound(
    value: float, recursion: Recursion, *, epsilon: float, delta: float, seed: int | None = None
) -> float:
    """An ε-DP number that is at most `value`, except with probability δ. Not private if seeded.

    Example:
        >>> 4 < private_lower_bound(5.0, Recursion(lambda v: v - 0.01), epsilon=1.0, delta=1e-9) <= 5
        True
    """
    epsilon, delta = checks.guarantee(epsilon, delta)
    noise = NoiseSource(epsilon=epsilon, seed=seed)
    return ladder.lower_bound(noise, float(checks.finite_array("value", value)), recursion, epsilon, delta)[0]


def recursion_increments(value: float, recursion: Recursion) -> Iterator[float]:
    """The Uₖ = Rᵏ⁻¹(λ) − Rᵏ(λ) for `inverse_sensitivity`, ending in ∞ at the floor.

    They are valid only if R is accelerating (λ − R(λ) does not grow with λ) and bounds moves both down and up.
    """
    while (following := recursion.step(value)) > recursion.floor:
        yield value - following
        value = following
    yield math.inf


def inverse_sensitivity(
    value: float, increments: Iterable[float], low: float, high: float, *, epsilon: float, seed: int | None = None
) -> float:
    """The approximate inverse sensitivity mechanism on the public range [low, high]. ε-DP; not private if seeded.

    `increments` are U₁, U₂, …, with U₁ at least the local sensitivity and Uₖ(P) ≤ Uₖ₊₁(P') for neighbours. If they
    end, the next counts as infinite. The result is one of 2⁴⁰ + 1 evenly spaced public points, so that its low
    bits say nothing of where the intervals end.
    """
    epsilon, value = checks.positive("epsilon", epsilon), float(checks.finite_array("value", value))
    low, high = checks.finite_array("low and high", [low, high]).tolist()
    if low >= high:
        raise ValueError(f"low must be below high, but low={low:g} and high={high:g}")
    spacing = (high - low) / GRID_POINTS

    def points_below(bound: float) -> int:
        return math.ceil(min(max((bound - low) / spacing, 0), GRID_POINTS + 1))

    # Each length k owns the points of two intervals, one on either side of those with smaller lengths.
    starts, counts, lengths = [], [], []
    left = right = points_below(value)
    radius, length, remaining = 0.0, 0, iter(increments)
    while left > 0 or right <= GRID_POINTS:
        increment = checks.number("an increment", next(remaining, math.inf))
        if increment < 0:
            raise ValueError("increments must be at least 0")
        radius, length = radius + increment, length + 1
        new_left, new_right = points_below(value - radius), points_below(value + radius)
        for start, end in ((new_left, left), (right, new_right)):
            if end > start:
                starts.append(start)
                counts.append(end - start)
                lengths.append(length)
        left, right = new_left, new_right
    chosen, position = NoiseSource(epsilon=epsilon, seed=seed).exponential(
        np.array(lengths, dtype=float), counts, epsilon
    )
    return low + (starts[chosen] + position) * spacing
