"""Safeguarded Newton for smooth convex objectives. It looks at slopes only: one huge outcome swamps a sum of losses."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from torchlocal.checks import Array
from torchlocal.glm.matrices import invert

Derivatives = Callable[[Array], tuple[Array, Array]]

MAX_TRIALS = 100


@dataclass(frozen=True, repr=False)
class Point:
    """A parameter with the objective's derivatives there. It is not private.

    Noise is added to `offset`: adding a public `centre` first could round it by more than its sensitivity.
    """

    offset: Array
    gradient: Array
    hessian: Array
    centre: Array | float = 0.0

    @property
    def theta(self) -> Array:
        return self.centre + self.offset


class _OutOfPasses(Exception):
    pass


@dataclass(frozen=True)
class Newton:
    """
    Attributes:
        metric: gradients are measured in the norm of its inverse.
        aim: the tolerance for the gradient. `enough` is accepted instead once steps no longer help.
        min_damping: this times `metric` is always added to the Hessian, which keeps steps finite when that is singular.
    """

    metric: Array
    aim: float
    enough: float
    min_damping: float

    def minimise(
        self, derivatives: Derivatives, start: Array | None, passes: int, guide: Derivatives | None = None
    ) -> Point | None:
        """A point within the tolerance, or None if `passes` evaluations found none, or there is no usable `start`.

        `guide`, a cheap approximation of the derivatives, corrects the steps for the change in curvature.
        """
        left, inverse_metric = iter(range(passes)), np.linalg.inv(self.metric)
        best: Point | None = None
        least = self.enough**2

        def evaluate(theta: Array) -> Point:
            nonlocal best, least
            if next(left, None) is None:
                raise _OutOfPasses
            point = Point(theta, *derivatives(theta))
            if (size := float(point.gradient @ inverse_metric @ point.gradient)) <= least:
                best, least = point, size
            return point

        # A floating-point warning would depend on the rows.
        with np.errstate(all="ignore"), suppress(_OutOfPasses):
            if start is not None and np.abs(start).max() < 1e100:
                self._descend(evaluate, start, guide)
        return best

    def _descend(self, evaluate: Callable[[Array], Point], start: Array, guide: Derivatives | None) -> None:
        metric, inverse_metric = self.metric, np.linalg.inv(self.metric)
        point, damping, before = evaluate(start), self.min_damping, math.inf
        while True:
            size = float(point.gradient @ inverse_metric @ point.gradient)
            if size <= self.aim**2 or before / 2 < size <= self.enough**2:
                return
            if not math.isfinite(size + point.hessian.sum()):
                return
            while (inverse := invert(point.hessian + damping * metric)) is None:
                damping *= 10
                if math.isinf(damping):
                    return
            step = -inverse @ point.gradient
            if guide is not None:
                gradient, hessian = guide(point.offset)
                bend = guide(point.offset + step)[0] - gradient - hessian @ step
                if bend @ inverse @ bend < -0.01 * (step @ point.gradient):
                    step -= inverse @ bend
            found = _search(evaluate, point, step)
            if found is None or (found[1].offset == point.offset).all():
                return
            # After a step that had to be cut short, damp the next by the curvature that this one assumed or met.
            assumed = float(-(step @ point.gradient) / (step @ metric @ step))
            (length, point), before = found, size
            damping = max(self.min_damping, damping / 10 if length >= 0.5 else 0.1 * assumed / length)


def _search(evaluate: Callable[[Array], Point], start: Point, step: Array) -> tuple[float, Point] | None:
    """A length at which the slope along `step` has nearly vanished, and the point there."""
    first = start.gradient @ step
    low, high, length, growth = 0.0, math.inf, 1.0, 2.0
    best = None
    for _ in range(MAX_TRIALS):
        point = evaluate(start.offset + length * step)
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
