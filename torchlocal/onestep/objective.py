"""The loss on standard rows, with public estimates of how large its slopes and curvatures are."""

import math

import numpy as np
import torch
from torch import Tensor

from torchlocal.onestep import queries, surveys, tuning
from torchlocal.onestep.coordinates import Standard
from torchlocal.onestep.queries import Asker, Scalars
from torchlocal.onestep.units import Units, finite

CONSTANTS = np.linspace(-40, 40, 33)  # where a link such as the logit or the logarithm may put the best constant


class Objective:
    """
    Attributes:
        labelled: whether the outcome is binary and the slope bounded, as for the logistic loss.
        robust: whether the outcome is a number and the slope bounded.
        constant: the best constant prediction for the outcome's rough distribution, or 0 without an intercept.
        slope_size: the root mean square of h' over all units.
        level: the curvature of the rows that carry the Hessian, and `flat_level` the mean one at the constant.
    """

    def __init__(self, standard: Standard) -> None:
        self._standard, self.loss, outcome = standard, standard.loss, standard.outcome
        self.nonlinear, bounded = self.loss.concordance > 0, math.isfinite(self.loss.max_slope)
        self.labelled, self.robust = bounded and bool(self.loss.labels), bounded and not self.loss.labels
        y, shares = torch.from_numpy(outcome.values), torch.from_numpy(outcome.shares)
        self.constant = self._best_constant(y, shares) if standard.intercept else 0.0
        self._radius = 0.0
        self.smooth(math.sqrt(outcome.variance + (outcome.mean - self.constant) ** 2))
        slopes, curvatures = map(finite, self._smoothed(torch.full_like(y, self.constant), y))
        self.slope_size = min(max(math.sqrt(standard.complete * float(slopes.square() @ shares)), 1e-60), 1e105)
        self.level = self.flat_level = min(max(float(curvatures @ shares), 1e-100), 1e100)

    def slopes(self, units: Units, predictions: Tensor) -> Tensor:
        return self._weighted(units, self.loss.slope(predictions, units.y))

    def derivatives(self, units: Units, predictions: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's slope and curvature."""
        if not self.nonlinear:
            return self.slopes(units, predictions), self._weighted(units, torch.full_like(units.y, self.level))
        slope, curvature = self._smoothed(predictions, units.y)
        return self._weighted(units, slope), self._weighted(units, curvature)

    def state(self) -> tuple[float]:
        """What may change `derivatives`, beside its arguments."""
        return (self._radius if self.nonlinear else self.level,)

    def _weighted(self, units: Units, values: Tensor) -> Tensor:
        weights = self._standard.weights(units)
        return values * weights if isinstance(weights, Tensor) or weights != 1 else values

    def smooth(self, radius: float) -> None:
        """Average curvatures over ± `radius`, if the loss is so narrow that few rows would otherwise have any."""
        narrow = self.robust and radius * min(self.loss.max_curvature, 1e200) > self.loss.max_slope
        self._radius = radius if narrow else 0.0

    def bend(self, curvature: float) -> float:
        """How fast the logarithm of the mean `curvature` can change with the predictions."""
        loss = self.loss
        if self.robust:
            return min(loss.concordance, curvature / (self._standard.complete * loss.max_slope))
        if math.isfinite(loss.concordance):
            return loss.concordance
        return 1.0 if loss.labels else curvature / self.slope_size

    def survey(self, asker: Asker, curvatures: Scalars, expected: float, most: float) -> float:
        """Learn `level` on a share of at most `most`. Returns the mean curvature: `expected`, unless that is wrong."""
        peak = min(self.loss.max_curvature, self.loss.max_slope / self._radius if self._radius else math.inf)
        if math.isinf(peak) or self._standard.weighting.uneven:
            return self._survey_unbounded(asker, curvatures, expected, most)
        peak = peak if self.robust else min(peak, tuning.CURVATURE_RISE * self.level)
        share = min(asker.share_for(peak, tuning.CURVATURE_NOISE * expected), most)
        # The margin keeps the rows at either end from counting as clipped.
        ends = -1e-9 * peak, (1 + 1e-9) * peak
        query = queries.moments(curvatures, *ends, share)
        found = queries.Moments(asker.ask([query])[0], *ends)
        mean, square = found.mean(), found.square()
        curvature = max(float(mean.mean), mean.std)
        curvature = curvature if abs(curvature - expected) > tuning.LIKELY * mean.std else expected
        level = (float(square.mean) + square.std / 2) / curvature
        self.level = min(max(level, curvature / self._standard.complete, 1e-100), peak, 1e100)
        return curvature

    def rare_slopes(self, curvature: float) -> list[tuple[float, float]]:
        """(slope, share of units) for the rare values of the outcome, which a histogram of slopes may not show."""
        # Where a model predicts labels well, most of the rarer one's rows have small slopes.
        most = curvature if self.loss.labels else 1.0
        return [
            (-math.copysign(min(abs(gap), self.loss.max_slope), gap), min(share * self._standard.complete, most))
            for gap, share in self._standard.outcome.rare()
        ]

    def _survey_unbounded(self, asker: Asker, curvatures: Scalars, expected: float, most: float) -> float:
        """By a histogram. With no bound to stop it, a clip that followed `level` would feed on its own noise."""
        grid = surveys.Grid(self.level, tuning.CURVATURE_BINS)
        share = max(most, surveys.rough_share(asker, tuning.ROUND_SHARES[0] * 3))
        (seen,) = surveys.survey(asker, [(curvatures, grid, share)])
        tail = seen.tails[0].without_top(seen.answer.std / 2)
        if not (mean := float(tail.masses @ tail.levels)):
            return expected
        self.level = min(max(tail.square / mean, 1e-100), 1e100)
        # Bins that the noise hides are missing from the mean, so only a gross difference is believed.
        mean *= self._standard.complete / min(float(tail.masses.sum()), self._standard.complete)
        return expected if abs(math.log2(mean / expected)) < 1 else mean

    def _smoothed(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        if not (radius := self._radius):
            return self.loss.derivatives(t, y)
        below, slope, above = self.loss.slope(torch.cat([t - radius, t, t + radius]), y.repeat(3)).view(3, len(y))
        return slope, (above - below) / (2 * radius)

    def _best_constant(self, y: Tensor, shares: Tensor) -> float:
        if not self.nonlinear:
            return float(y @ shares)
        points = np.unique(np.r_[CONSTANTS, y.numpy()])
        for _ in range(3):
            slopes = self.loss.slope(torch.from_numpy(points).repeat_interleave(len(y)), y.repeat(len(points)))
            falling = int((slopes.nan_to_num(1e300).view(-1, len(y)) @ shares < 0).sum())
            last = min(max(falling, 1), len(points) - 1)
            points = np.linspace(points[last - 1], points[last], 17)
        return float(points[8])
