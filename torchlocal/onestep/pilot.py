"""The private pilot: noisy Newton rounds that bring θ near the fit and learn the Hessian there."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.onestep import queries, surveys, tuning
from torchlocal.onestep.coordinates import Standard
from torchlocal.onestep.geometry import Geometry, roots
from torchlocal.onestep.objective import Objective
from torchlocal.onestep.pooling import Belief, Reading, pool
from torchlocal.onestep.queries import Answer, Asker, Query, Weighted
from torchlocal.onestep.tails import Tail
from torchlocal.onestep.units import Units, Vectors
from torchlocal.onestep.whitening import second_moment

MAX_ROUNDS = 40


@dataclass(frozen=True)
class _Gradient:
    """A noisy gradient at `theta`, penalty included, whitened by the `frame` of its time."""

    theta: Array
    frame: Array
    value: Array
    std: float


class Pilot:
    """Constructing it runs rounds until they settle. `polish` then spends more.

    Attributes:
        theta: the standard parameter reached, and `covariance` that of its error in whitened coordinates.
        tied: columns that determine each other.
        settled: whether the last round was limited by noise, and not by its distance from the fit.
    """

    def __init__(self, asker: Asker, standard: Standard) -> None:
        self.standard, self.objective, p = standard, Objective(standard), standard.size
        self._origin = np.eye(p)[-1] * self.objective.constant
        self.theta, self.covariance, self.settled = self._origin, np.eye(p), False
        self._gradients: list[_Gradient] = []
        self._moved, self._last_share, self._wide_and_known = 0.0, 0.0, False
        standard.limit_penalty(self.objective.level)
        start = second_moment(asker, standard)
        self.tied, self._plain = start.tied, roots(start.plain)[0]

        curvature, nonlinear = standard.complete * self.objective.level, self.objective.nonlinear
        ease = self._ease(asker, curvature)
        least, most = tuning.ROUND_SHARES
        share = (
            float(np.clip(tuning.ROUND_SHARE / ease, least * asker.plenty, most)) * asker.noise.left / (1 + nonlinear)
        )
        self._room = _room(ease, share)
        self.geometry = Geometry(
            standard, start.moment, curvature, standard.floor(start.mimics) * tuning.FLOOR / (self._room * p)
        )
        reserve = (1 - tuning.APPROACH_SHARE) * asker.noise.left
        for count in range(1, MAX_ROUNDS + 1):
            # A short step may be mere noise, so a nonlinear fit must settle twice, the second time on more budget.
            confirmed = (self.settled or not nonlinear) and count > asker.plenty - 1
            self._round(asker, share, tuning.HESSIAN_PARTS[0])
            share *= 1.5 if self.settled else 1
            if (self.settled and confirmed) or asker.noise.left - share < reserve:
                break

    def polish(self, asker: Asker, share: float, rough: Asker | None = None, finish: bool = True) -> None:
        """Spend about `share` on rounds that are mostly for the gradient.

        Args:
            rough: on a subset of the rows, for the surveys.
            finish: whether to take the last round too. If not, its part of the share is left for `last_round`.
        """
        self._room = max(self._room, _room(self.ease(asker), share))
        part = tuning.HESSIAN_PARTS[1] * self.objective.nonlinear
        reserve = (asker.noise.left - share) * (1 - tuning.REPEATS)
        for _ in range(MAX_ROUNDS):
            self._round(asker, share * tuning.FIRST_PART, part, rough)
            if self.settled or asker.noise.left - share < reserve:
                break
        self._last_share = share * (1 - tuning.FIRST_PART)
        if finish:
            self._round(asker, min(self._last_share, 0.8 * asker.noise.left), part, rough)

    def last_round(self, asker: Asker, rough: Asker, others: Sequence[Query]) -> list[Answer]:
        """End a polish in one pass with `others`, whose answers are returned. The frame stays as it is."""
        free = asker.noise.left - sum(query.share for query in others)
        return self._round(asker, min(self._last_share, 0.5 * free), 0.0, rough, others)

    def ease(self, asker: Asker) -> float:
        """n·μ/p^1.5, for the μ that is left and the rows that count: how well a noisy Hessian can be resolved."""
        return self._ease(asker, self.geometry.curvature)

    def predictions(self, units: Units) -> Tensor:
        return self.standard.predictions(units, self.theta)

    def derivatives(self, units: Units) -> tuple[Tensor, Tensor]:
        return units.lasting(self._derivatives, self.theta, *self.objective.state())

    def _derivatives(self, units: Units) -> tuple[Tensor, Tensor]:
        return self.objective.derivatives(units, units.once(self.predictions))

    def slopes(self, units: Units) -> Tensor:
        return self.objective.slopes(units, units.once(self.predictions))

    def bend(self) -> float:
        return self.objective.bend(self.geometry.curvature)

    def shift_error(self) -> float:
        """The root mean square error of the predictions."""
        return math.sqrt(max(float((self.covariance * self.geometry.whitened).sum()), 0) / self.geometry.curvature)

    def unconfounded(self, direction: Array) -> float:
        """The curvature vᵀHv that a direction would have, if the columns shared no more than whitening resolved."""
        return self.geometry.curvature / float(np.square(self._plain @ direction).sum())

    def _ease(self, asker: Asker, curvature: float) -> float:
        standard, useful = self.standard, self.standard.complete
        if self.objective.labelled and math.isfinite(standard.loss.max_curvature):
            useful *= min(curvature / (useful * standard.loss.max_curvature), 1) ** tuning.RARITY
        if math.isinf(standard.loss.max_curvature):
            useful *= tuning.STEEPNESS * min(curvature / (useful * self.objective.level), 1)
        if standard.weighting.uneven and asker.power * useful > tuning.SURVEY_POWER:
            useful = max(tuning.UNEVEN_EASE * useful, tuning.SURVEY_POWER / asker.power)
        useful *= min(standard.rarest * standard.size * tuning.RARE_TARGET, 1)
        return asker.power * math.sqrt(asker.noise.left) * useful / standard.size**1.5

    def _round(
        self, asker: Asker, share: float, hessian_part: float, rough: Asker | None = None, others: Sequence[Query] = ()
    ) -> list[Answer]:
        objective, geometry, loss, rough = self.objective, self.geometry, self.standard.loss, rough or asker
        if objective.nonlinear and self._gradients and hessian_part:
            most = 2 * tuning.SURVEY_PART * share * hessian_part
            found = objective.survey(rough, lambda units: self.derivatives(units)[1], geometry.curvature, most)
            geometry.rescale(found / geometry.curvature)
        hessian_part *= not self._wide_and_known
        typical = geometry.typical_norm()
        room = min(self._room * typical**2, geometry.longest_norm() ** 2)
        radius = max(tuning.LABEL_RADIUS * typical, math.sqrt(self._room) * typical / 2)

        uneven, spare = self.standard.weighting.uneven, self._room / tuning.ROOM
        heaviest = tuning.HEAVIEST * spare**0.25 if uneven else 1.0

        # Rows far out in the design get less weight, the same in the gradient as in the Hessian, so that the round is
        # a true Newton step on a weighted objective. A weight that looked at a label would weaken the rarer one.
        def weighted(units: Units, order: int = 0) -> tuple[Tensor, Vectors]:
            z = units.once(geometry.whiten)
            weights = (room / z.norms / z.norms).clamp_(max=1)
            weights = torch.minimum(weights, radius / z.norms) if objective.labelled else weights
            if uneven:
                own = units.total(self.standard.weights(units) * torch.ones_like(weights))
                weights = weights * units.each(heaviest / own.clamp(min=heaviest))
            return weights * units.once(self.derivatives)[order], z

        if objective.labelled and not uneven:
            clip, bias = loss.max_slope * radius, tuning.LABEL_BIAS * objective.slope_size * typical / self._room
        else:
            clip, bias = self._clip(
                asker, rough, weighted, surveys.rough_share(rough, share), share * (1 - hessian_part)
            )
        share = min(share, 0.9 * asker.noise.left)  # the surveys may have been repeated
        asked = [queries.vector_sum(weighted, clip, share * (1 - hessian_part))]
        if hessian_part:
            steepest = objective.level * (spare if math.isfinite(loss.max_curvature) else spare**0.25)
            trace = heaviest * room * min(steepest, loss.max_curvature)
            asked.append(queries.outer_sum(lambda units: weighted(units, 1), trace, share * hessian_part))
        answers = asker.ask([*asked, *others])
        gradient, *hessian = answers[: len(asked)]

        self._remember(gradient, bias)
        change = geometry.learn(hessian[0], tuning.DRIFT * self.bend() * self._moved) if hessian else 1.0
        self._wide_and_known |= bool(hessian) and geometry.size > tuning.WIDE and change < tuning.KNOWN_FRAME
        self._check_overshoot(objective.slope_size / math.sqrt(geometry.curvature * asker.n))
        missed, moved = self._move(bias), self._moved * math.sqrt(geometry.curvature)
        noise = max(gradient.std, objective.slope_size / math.sqrt(geometry.curvature * asker.n))
        signal = math.sqrt(max(1 - geometry.size * (gradient.std / max(moved, gradient.std)) ** 2, 0))
        self.settled = (
            change < tuning.SETTLED_FRAME
            and missed < tuning.SETTLED_MISS * noise
            and max(self.bend(), geometry.curvature / objective.slope_size) * self._moved * signal < tuning.SETTLED_BEND
        )
        spread = loss.max_slope * self.standard.complete / geometry.curvature
        objective.smooth(max(tuning.SMOOTHING * spread * math.sqrt(tuning.ROOM / self._room), self._moved / 2))
        return answers[len(asked) :]

    def _clip(
        self, asker: Asker, rough: Asker, terms: Weighted, survey_share: float, share: float
    ) -> tuple[float, float]:
        """(the gradient's clip, the norm of the bias that it may leave). Also learns the slopes' size."""
        objective, typical = self.objective, self.geometry.typical_norm()
        rare = [(abs(slope) * typical, mass) for slope, mass in objective.rare_slopes(self.geometry.curvature)]
        grid = surveys.Grid(objective.slope_size * typical, tuning.COARSE_BINS, sinks=not rare)
        (seen,) = surveys.survey(rough, [(lambda units: units.norms(*terms(units)), grid, survey_share)])
        norms = seen.expecting(0, Tail.of(rare, seen.grid.start)) if rare else seen.tails[0]
        size = max(seen.size(), math.sqrt(norms.square) if rare else 0) or grid.scale
        objective.slope_size = size / typical
        return surveys.vector_clip(asker, norms, size, size / 2, self.geometry.size, share)

    def _remember(self, answer: Answer, bias: float) -> None:
        frame, standard = self.geometry.frame, self.standard
        value = answer.mean + frame @ standard.penalty @ (self.theta - standard.centre)
        std = math.hypot(answer.std, bias / math.sqrt(standard.size))
        self._gradients = [*self._gradients[1 - tuning.MEMORY :], _Gradient(self.theta, frame, value, std)]

    def _check_overshoot(self, sampling: float) -> None:
        """The slope's rise along the last step shows if the curvature there was taken too low.

        Another round's weights and clip can change a gradient by as much as its `sampling` error.
        """
        if len(self._gradients) > 1:
            (old, new), p = self._gradients[-2:], self.geometry.size
            before, after = (np.linalg.solve(gradient.frame, new.theta - old.theta) for gradient in (old, new))
            # The step followed the old gradient's noise too, which by itself would make the slope seem to rise.
            chance = p * old.std**2 + tuning.LIKELY * math.hypot(old.std, new.std, sampling) * math.hypot(*after)
            self.geometry.stiffen(new.theta - old.theta, float(after @ new.value - before @ old.value) - chance)

    def _misfit(self) -> float:
        return math.hypot(self.geometry.error * math.sqrt(self.geometry.size), tuning.MISFIT / self._room)

    def _belief(self) -> Belief:
        """Of the fit, in whitened coordinates, from all the remembered gradients."""
        geometry, steps, p, bend = self.geometry, self.standard.steps, self.geometry.size, self.bend()
        hessian, into, readings = geometry.whitened + geometry.penalty, geometry.inverse_frame, []
        for gradient in self._gradients:
            change = gradient.frame @ into
            drift = tuning.DRIFT * bend * geometry.typical_shift(gradient.theta - self.theta)
            misfit = math.hypot(self._misfit(), drift) * float(np.linalg.norm(change)) / math.sqrt(p)
            readings.append(Reading(into @ gradient.theta, gradient.value, change @ hessian, gradient.std, misfit))
        natural = min(self.objective.slope_size / geometry.curvature, 1 / bend if bend else math.inf)
        least, most = tuning.LEAST_PRIOR * natural * math.sqrt(geometry.curvature / p), np.full(p, np.inf)
        if self.objective.labelled:
            np.divide(tuning.LARGEST_EFFECT * np.diag(into), steps, out=most, where=steps > 0)
        # The penalty is exact, so only the loss's part of a distance can mislead.
        metric = geometry.whitened + np.trace(geometry.whitened) / p * (np.eye(p) - hessian)
        return pool(readings, into @ self._origin, least, metric, most)

    def _move(self, bias: float) -> float:
        """Returns the size, in each whitened coordinate, of the part of the step that may have missed."""
        geometry, p, bend, belief = self.geometry, self.geometry.size, self.bend(), self._belief()
        step = geometry.frame @ belief.mean - self.theta
        shift = geometry.typical_shift(step)
        furthest = shift if self.objective.robust else max(shift, float(np.abs(step * self.standard.steps).max()) / 2)
        length = tuning.LONGEST_STEP / max(bend * furthest, tuning.LONGEST_STEP)
        self.theta, self._moved = self.theta + length * step, length * shift
        size = shift * math.sqrt(geometry.curvature / p)
        nonlinear = min(tuning.DRIFT * bend * self._moved, 1.0) * length + 1 - length
        self.covariance = belief.covariance + ((nonlinear * size) ** 2 + bias**2 / p) * np.eye(p)
        return math.hypot(self._misfit(), nonlinear) * size


def _room(ease: float, share: float) -> float:
    room = max(tuning.ROOM, tuning.ROOM_GROWTH * ease * math.sqrt(share))
    return min(room, tuning.AMPLE_ROOM * (room / tuning.AMPLE_ROOM) ** 0.25)
