"""Safeguarded Newton for smooth convex objectives. It looks at slopes only: one huge outcome swamps a sum of losses."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchlocal.checks import Array
from torchlocal.design import invert

Derivatives = Callable[[Array], tuple[Array, Array]]

MAX_STEPS = 2000
WARM_STEPS = 12
MAX_TRIALS = 100


@dataclass(frozen=True, repr=False)
class Point:
    """A parameter with the objective's derivatives there. It is not private."""

    theta: Array
    gradient: Array
    hessian: Array


def minimise(
    derivatives: Derivatives,
    warm: Array | None,
    metric: Array,
    tolerance: float,
    min_damping: float,
    guide: Derivatives | None = None,
) -> Point | None:
    """A point whose gradient is at most `tolerance` in the norm of `metric`⁻¹, or None if none was found.

    A warm start gets a few steps. If they do not suffice the search starts again from 0, so no start can make it
    fail. `min_damping`·`metric` is always added to the Hessian, which keeps steps finite when that is singular.
    `guide`, a cheap approximation of the derivatives, corrects the warm steps for the change in curvature.
    """
    inverse_metric = np.linalg.inv(metric)

    def evaluate(theta: Array) -> Point:
        return Point(theta, *derivatives(theta))

    def descend(start: Array, steps: int, guide: Derivatives | None = None) -> Point | None:
        point, damping = evaluate(start), min_damping
        for _ in range(steps):
            size = point.gradient @ inverse_metric @ point.gradient
            if size <= tolerance**2:
                return point
            if not math.isfinite(size + point.hessian.sum()):
                return None
            while (inverse := invert(point.hessian + damping * metric)) is None:
                damping *= 10
                if math.isinf(damping):
                    return None
            step = -inverse @ point.gradient
            if guide is not None:
                gradient, hessian = guide(point.theta)
                bend = guide(point.theta + step)[0] - gradient - hessian @ step
                if bend @ inverse @ bend < -0.01 * (step @ point.gradient):
                    step -= inverse @ bend
            found = _search(evaluate, point, step)
            if found is None:
                return None
            # After a step that had to be cut short, damp the next by the curvature that this one assumed or met.
            assumed = float(-(step @ point.gradient) / (step @ metric @ step))
            length, point = found
            damping = max(min_damping, damping / 10 if length >= 0.5 else 0.1 * assumed / length)
        return None

    with np.errstate(all="ignore"):  # a warning would depend on the rows
        if warm is not None and np.abs(warm).max() < 1e12 and (point := descend(warm, WARM_STEPS, guide)):
            return point
        return descend(np.zeros(len(metric)), MAX_STEPS)


def _search(evaluate: Callable[[Array], Point], start: Point, step: Array) -> tuple[float, Point] | None:
    """A length at which the slope along `step` has nearly vanished, and the point there."""
    first = start.gradient @ step
    low, high, length, growth = 0.0, math.inf, 1.0, 2.0
    best = None
    for _ in range(MAX_TRIALS):
        point = evaluate(start.theta + length * step)
        remaining = point.gradient @ step / first
        # Short of the line's minimum, convexity guarantees descent. Just past it, descent follows if the
        # curvature there accounts for the slope, so that the minimum is close behind.
        overshoot = remaining * first / (step @ point.hessian @ step)
        if 0 <= remaining <= 0.5 or (-0.25 <= remaining < 0 and overshoot <= 0.25 * length):
            return length, point
        if remaining > 0:
            low, best = length, (length, point)
        else:
            high = length
        if low > (1 - 1e-12) * high:
            break
        if low == 0 or math.isinf(high):
            length = low * growth if math.isinf(high) else high / growth
            growth = min(2 * growth, 1e3)
        else:
            length = math.sqrt(low * high)
    return best
