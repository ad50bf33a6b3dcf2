"""The private pilot: noisy Newton rounds that bring θ near the fit and learn the Hessian there.

The numbers in this folder other than those in queries.py affect accuracy alone. They were chosen on public data.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.glm.losses import RobustLoss
from torchlocal.glm.problem import Problem
from torchlocal.onestep import queries, start
from torchlocal.onestep.clipping import Grid, Spread
from torchlocal.onestep.geometry import Geometry
from torchlocal.onestep.queries import Asker
from torchlocal.onestep.search import Line

START_SHARE = 0.1  # of the pilot's, for the columns' means and spreads
SURVEY_SHARE = 0.08  # of a round's, for each of its surveys
HESSIAN_SHARE = 0.4  # of the rest of the round's
SEARCH_SHARE = 0.03  # of the call's, at most, for one line search
GROWTH = 1.7  # of the share from one round to the next
MAX_ROUNDS = 30
SAMPLE_NUMBERS = 2**24  # the most that a subsample may hold in memory


class Pilot:
    """Runs on about `share` of the budget, and on up to half of the rest while it is still far from the fit.

    Attributes:
        theta: the standard parameter reached.
        error: the estimated standard deviation of each whitened coordinate of θ's error.
        slopes: the spread of |h'|.
        travelling: whether the last round was still limited by its distance from the fit, rather than by noise.
    """

    def __init__(self, asker: Asker, problem: Problem, share: float) -> None:
        design, loss, noise = problem.design, problem.loss, asker.noise
        self.problem, self.theta = problem, problem.centre.copy()
        self.error, self.travelling = math.inf, True
        self._reserve = 0.5 * (noise.left - share)
        self._stiffness = loss.max_curvature if math.isfinite(loss.max_curvature) else 1.0
        self._smoothing: float | None = None  # how far curvatures are averaged; None before the first step

        rough = _subsample(asker, design.size)
        moment = start.second_moment(rough, design, 0.88 * START_SHARE * share)
        self._one_level = start.discrete_spans(rough, design, 0.12 * START_SHARE * share)
        self.geometry = Geometry(problem, moment, self._stiffness)
        if design.intercept:
            self._fit_constant(rough)
        self.slopes = Spread(self._slope_scale() / 2, self._slope_scale())

        weights = GROWTH ** np.arange(4)
        shares = list((1 - START_SHARE) * share * weights / weights.sum())
        for count in range(MAX_ROUNDS, 0, -1):
            self._round(rough if len(shares) > 2 and count > len(shares) else asker, rough, shares[0])
            again = self.travelling or (len(shares) == 1 and self._error_matters(asker))
            if not again or count <= len(shares) or noise.left - sum(shares) < self._reserve:
                shares.pop(0)
            if not shares:
                break

    def slope(self, x: Tensor, y: Tensor) -> Tensor:
        return self.problem.loss.slope(x @ x.new_tensor(self.theta), y)

    def derivatives(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's slope, and its curvature averaged over the distance that θ may still be from the fit."""
        loss, radius = self.problem.loss, self._smoothing
        if radius is None or loss.concordance == 0:
            slope = self.slope(x, y)
            return slope, torch.full_like(slope, self._stiffness)
        t = x @ x.new_tensor(self.theta)
        if radius == 0:
            return loss.derivatives(t, y)
        below, slope, above = loss.slope(torch.cat([t - radius, t, t + radius]), y.repeat(3)).view(3, len(y))
        return slope, (above - below) / (2 * radius)

    def slope_bound(self) -> float:
        return self.problem.loss.slope_bound(*self.problem.design.prediction_range(self.theta))

    def bend(self) -> float:
        """How fast the logarithm of the curvature can change with a prediction."""
        concordance = self.problem.loss.concordance
        return min(concordance, 1 / (self._smoothing or 1e-300)) if math.isfinite(concordance) else 1.0

    def second_order_error(self) -> float:
        """The whitened error that one exact Newton step from θ would leave in a typical direction."""
        shift = self.error * math.sqrt(self.geometry.size / self.geometry.curvature)
        # With a rare outcome the third derivative has one sign on nearly all rows, so its effects do not cancel.
        rarity = max(1 - self.geometry.curvature / self._stiffness, 0) if self.problem.loss.labels else 0.0
        return 0.35 * (1 + rarity**4) * self.error * min(self.bend() * shift, 3.0)

    def concentration(self) -> float:
        """How much a row's curvature may exceed the mean, where a few rows with small residuals carry it all."""
        loss = self.problem.loss
        if loss.labels or self._smoothing is None or math.isinf(loss.max_slope):
            return 1.0
        return min(max(self._peak_curvature() / self.geometry.curvature / 1.6, 1.0), 10.0)

    def _peak_curvature(self) -> float:
        loss = self.problem.loss
        peak = min(loss.max_curvature, loss.max_slope / self._smoothing if self._smoothing else math.inf)
        return peak if math.isfinite(peak) else 30 * self.geometry.curvature

    def _slope_scale(self) -> float:
        bound = self.slope_bound()
        return bound if math.isfinite(bound) else 4.0

    def _error_matters(self, asker: Asker) -> bool:
        """Whether the pilot would leave an error as large as the sampling error, or the last step's noise."""
        unit = 1.0 if self.problem.loss.labels else self.slopes.typical / math.sqrt(self.geometry.curvature)
        return self.second_order_error() > 0.6 * unit * min(1 / math.sqrt(asker.n), 20 / asker.power)

    def _search_allowance(self, asker: Asker, most: float) -> float:
        return min(most, (asker.noise.left - self._reserve) / 8)

    def _fit_constant(self, asker: Asker) -> None:
        """Move the bias to the best constant prediction, however far from 0 that is."""
        if self.problem.weights[-1] == 0:
            self.theta[-1] += sum(self.problem.loss.outcome_range) / 2
        scale, bias = self._slope_scale(), np.eye(len(self.theta))[-1]
        probe = Line(asker, self.problem, self.theta, bias, 1.0, scale)
        share = min(probe.share_for(0.015 * scale), 0.002)
        first = probe.slope(0.0, share)
        if abs(first.mean) > 2.5 * first.std:
            move = -float(first.mean) / (self._stiffness + self.problem.penalty[-1, -1])
            line = Line(asker, self.problem, self.theta, move * bias, abs(move), scale)
            allowance = self._search_allowance(asker, 2 * SEARCH_SHARE)
            self.theta = self.theta + move * bias * line.search(move * float(first.mean), share, allowance, 0.03)

    def _survey(self, asker: Asker, share: float) -> float:
        """Learn the scale of slopes and curvatures, which changes much between rounds. Returns the share used."""
        loss, geometry = self.problem.loss, self.geometry
        grid = Grid(self.slope_bound(), self.slopes.tail)
        asked = {} if loss.labels else {0: grid.query(share * SURVEY_SHARE)}  # by the order of the derivative, less 1
        if loss.concordance and self._smoothing is not None:
            most = min(self._peak_curvature(), 1e4 * geometry.curvature)
            geometry.rescale(min(most / geometry.curvature, 1))
            enough = (most / (0.02 * geometry.curvature * asker.power)) ** 2
            asked[1] = queries.positive_sum(most, min(enough, share * SURVEY_SHARE))
        if not asked:
            return 0.0

        def inputs(x: Tensor, y: Tensor) -> list[tuple[Tensor, ...]]:
            found = self.derivatives(x, y)
            return [(found[order],) for order in asked]

        answers = dict(zip(asked, asker.ask(list(asked.values()), inputs), strict=True))
        if 0 in answers:
            self.slopes = grid.spread(answers[0], min(12 / (asker.power * math.sqrt(share)), 0.1))
        if 1 in answers and abs(answers[1].mean - geometry.curvature) > 2.5 * answers[1].std:
            geometry.rescale(max(float(answers[1].mean), 2 * answers[1].std) / geometry.curvature)
        return sum(query.share for query in asked.values())

    def _round(self, asker: Asker, rough: Asker, share: float) -> None:
        problem, geometry, p = self.problem, self.geometry, len(self.theta)
        rest = share - self._survey(rough if problem.loss.labels else asker, share)  # a tail needs all the rows

        # Rows far out in the whitened design get less weight, the same in the gradient as in the Hessian, so that
        # the round is a true Newton step on a weighted objective. The more budget, the fewer such rows.
        ease = asker.power * math.sqrt(rest) / p**1.5
        typical, furthest, allowed = geometry.typical_norm(), geometry.norm_bound(), max(1.8, 0.07 * ease)
        radius = min(typical * max(0.8, 0.62 * ease**0.18, (ease / 300) ** 0.5), furthest)
        room, slope_clip = allowed * typical**2, self.slopes.tail
        outer = min(geometry.curvature * self.concentration() * room, problem.loss.max_curvature * radius * furthest)

        def terms(x: Tensor, y: Tensor) -> list[tuple[Tensor, ...]]:
            (slope, curvature), (z, norms) = self.derivatives(x, y), geometry.whiten(x)
            weights = torch.minimum(radius / norms, room / norms.square()).clamp_(max=1)
            return [(weights * slope.clamp(-slope_clip, slope_clip), z, norms), (weights * curvature, z, norms)]

        asked = [
            queries.vector_sum(slope_clip * radius, rest * (1 - HESSIAN_SHARE)),
            queries.outer_sum(math.sqrt(outer), rest * HESSIAN_SHARE),
        ]
        gradient, hessian = asker.ask(asked, terms)

        # A rare level's rows are clipped, which lowers its curvature, which would clip them harder still next time.
        least = self._one_level * geometry.curvature * 0.4 / (p * allowed)
        transition = geometry.learn(hessian, least, bool(problem.loss.concordance) and self._smoothing is not None)
        pull = transition @ gradient.mean + geometry.frame @ problem.penalty @ (self.theta - problem.centre)
        self._move(asker, pull, gradient.std * math.sqrt((transition**2).sum() / p), share)

    def _move(self, asker: Asker, gradient: Array, noise: float, share: float) -> None:
        """Step against a whitened gradient, by as much of it as is not noise."""
        loss, geometry, p = self.problem.loss, self.geometry, len(self.theta)
        size = float(gradient @ gradient)
        doubt = max(size / p - noise**2, min(self.error**2 / 2, 4 * noise**2))
        gain = doubt / (doubt + noise**2)
        step = -gain * geometry.frame @ gradient

        shift, bend, length = geometry.typical_shift(step), self.bend(), 1.0
        if bend * shift > 0.3:  # the curvature may change much along the step
            line = Line(asker, self.problem, self.theta, step, 2 * shift, self.slopes.tail)
            trial = line.share_for(gain**2 * size / 8)
            if trial < 0.1 * share:
                length = line.search(-(gain**2) * size, trial, self._search_allowance(asker, SEARCH_SHARE))
            else:
                length = min(1.0, 1.2 / (bend * shift))
        self.theta = self.theta + length * step

        missed = min(math.hypot(geometry.error * math.sqrt(p), 0.3 * bend * length * shift), 1.0)
        left = missed * length * gain * math.sqrt(size / p)
        self.error = math.hypot(math.sqrt(gain) * noise, left)
        self.travelling = left > 4 * noise and missed > 0.25
        if self._smoothing is None and length > 2:  # the first round assumed the largest curvature
            geometry.rescale(2 / length)
        self._smoothing = length * shift / 2 if min(loss.concordance, 1e300) * length * shift > 1 else 0.0
        if math.isinf(loss.max_slope):  # an unbounded curvature, averaged, would be far too large
            self._smoothing = 0.0
        elif isinstance(loss, RobustLoss):  # residuals far wider than the scale leave almost no row with curvature
            self._smoothing = max(self._smoothing, 0.3 / geometry.curvature - 3 * loss.scale)


def _subsample(asker: Asker, size: int) -> Asker:
    """Early rounds need only a rough answer, which a random subset gives sooner when rows are plenty."""
    enough = max(20_000, int(100 * size**1.5 / asker.noise.mu), asker.n // 50)
    enough = min(enough, SAMPLE_NUMBERS // size)
    if asker.n < 2 * enough or enough * asker.noise.mu < 100 * size**1.5 - 1:
        return asker
    return Asker(asker.rows.sample(enough, asker.noise.public_seed()), asker.noise)
