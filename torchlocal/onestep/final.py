"""The last steps, from the pilot along each direction, and the standard error of where they land."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor

from torchlocal.onestep import clipping, means, queries, shaping, tuning
from torchlocal.onestep.influence import Influence
from torchlocal.onestep.pilot import Pilot
from torchlocal.onestep.queries import Answer, Asker, Moments, Query
from torchlocal.onestep.units import Units


@dataclass(frozen=True)
class Estimate:
    """An estimate of u·θ, and the standard deviations of the parts of its error.

    Attributes:
        pilot_std: from the errors of the pilot, of v and of the curvature.
        clip_std: from what the clip cut off.
        stretch: the factor by which an uncertain or changing curvature widens the interval.
        faults, doubts: warnings about the input, and about this estimate.
    """

    value: float
    noise_std: float
    sampling_std: float
    pilot_std: float
    clip_std: float
    stretch: float
    faults: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    @property
    def std_error(self) -> float:
        return self.stretch * math.hypot(self.noise_std, self.sampling_std, self.pilot_std, self.clip_std)

    def times(self, factor: float) -> "Estimate":
        scaled = (self.value, self.noise_std, self.sampling_std, self.pilot_std, self.clip_std)
        value, noise, sampling, pilot, clip = (factor * part for part in scaled)
        return Estimate(value, noise, sampling, pilot, clip, self.stretch, self.faults, self.doubts)

    def plus(self, constant: float) -> "Estimate":
        return replace(self, value=self.value + constant)


@dataclass(frozen=True)
class _Slope:
    """The terms at `place` along v, and the penalty's slope there."""

    place: float
    pull: float
    terms: Moments


class Walk:
    """Steps along one v. Each noisy slope gives an estimate of u·θ, and the estimates are pooled.

    Attributes:
        curvature: vᵀHv, penalty included, and `doubt` its relative error.
        explained: the share of the curvature that may come from v's own error.
        near: whether the last move was short enough to trust.
    """

    def __init__(self, influence: Influence, shape: clipping.Shape) -> None:
        self.influence, self.shape, self.pilot = influence, shape, influence.pilot
        self.curvature, self.doubt, self.explained = influence.curvature + influence.penalty, 1.0, 0.0
        self.near, self.clip = False, (-1.0, 1.0)
        self._origin, self._place = float(influence.direction @ self.pilot.theta), 0.0
        self._slopes: list[_Slope] = []
        self._measured: tuple[float, float, float] | None = None  # (where, the curvature, its doubt)

    def curvature_query(self, asker: Asker, most: float) -> Query | None:
        """None if the last answer still holds here."""
        if self._measured and abs(self._place - self._measured[0]) < tuning.DRIFT * self.linear_range():
            return None
        objective = self.pilot.objective

        def curvatures(units: Units) -> Tensor:
            return objective.derivatives(units, self._predictions(units))[1] * units.once(self.influence.along) ** 2

        if asker.plenty > 2:
            return queries.positive_sum(curvatures, means.reach(asker, curvatures, most / 2), most / 2)
        clip = max(objective.level * self.shape.reach**2, self.influence.curvature / 4)
        return queries.positive_sum(
            curvatures, clip, min(asker.share_for(clip, tuning.CURVATURE_NOISE * self.curvature), most)
        )

    def learn_curvature(self, answer: Answer) -> None:
        influence, expected = self.influence, self.influence.curvature
        surprise = float(answer.mean) - expected
        prior = expected * (1.0 if influence.hidden or self._measured else tuning.CURVATURE_DOUBT)
        gain = 1 / (1 + answer.std**2 / max(surprise**2 - answer.std**2, prior**2, 1e-300))
        error = math.sqrt(gain) * answer.std
        total = max(expected + gain * surprise, error, 1e-200) + influence.penalty
        self.explained = influence.excess_curvature() / total
        self.curvature = total * max(1 - self.explained, 0.5)
        self.doubt = math.hypot(error / self.curvature, min(self.explained, 1) / 2, 1e-9)
        self._measured = self._place, self.curvature, self.doubt

    def slope_query(self, asker: Asker, share: float, whole: float) -> Query:
        """On `share`, with the clip that suits the `whole` share of all the steps."""
        self.clip = self.shape.clip(1 / (asker.power * math.sqrt(whole)), asker.n)
        return queries.moments(self.terms, *self.clip, share)

    def terms(self, units: Units) -> Tensor:
        """Each row's h'·v·z, where the steps have got to."""
        return self.pilot.objective.slopes(units, self._predictions(units)) * units.once(self.influence.along)

    def _predictions(self, units: Units) -> Tensor:
        return units.once(self.influence.along) * self._place + units.once(self.pilot.predictions)

    def term_size(self) -> float:
        """The root mean square of the units' terms, or the noise on that if it is larger."""
        square = self._slopes[-1].terms.square()
        return math.sqrt(max(float(square.mean), square.std))

    def step(self, answer: Answer) -> None:
        standard, v, terms = self.pilot.standard, self.influence.vector, Moments(answer, *self.clip)
        pull = float(v @ standard.penalty @ (self.pilot.theta + self._place * v - standard.centre))
        self._slopes.append(_Slope(self._place, pull, terms))
        self.shape = self.shape.counted(terms)
        self._secant()
        best, noise, *_ = self._pooled()
        move = best - self._place
        move *= 1 - (noise / max(abs(move), noise)) ** 2
        self._place += float(np.clip(move, -self.linear_range(), self.linear_range()))
        self.near = self._misfit(move) * abs(move) < tuning.SETTLED_WALK * noise

    def linear_range(self) -> float:
        """The move in u·θ that changes the curvature of the rows that matter by a factor of about e."""
        loss_part = self.influence.curvature / (self.influence.curvature + self.influence.penalty)
        return 1 / max(self.pilot.bend() * self.shape.reach * loss_part, 1e-150)

    def unidentified(self) -> bool:
        """Whether, for all that can be seen, the loss may be flat along v."""
        influence = self.influence
        resolution, vague = influence.resolution(self.curvature), max(self.explained, self.doubt) > tuning.WARN_DOUBT
        tied = (resolution < 0.5 or self.pilot.standard.absorbed) and any(j in self.pilot.tied for j in influence.asked)
        moving = vague or influence.corrected > tuning.SETTLED_CORRECTION
        return tied or (vague and influence.hidden) or resolution < tuning.UNRESOLVED[int(moving)] or self.running()

    def running(self) -> bool:
        """Whether the steps were still going on, undiminished, as they do where labels are separated."""
        ahead = abs(self._pooled()[0] - self._slopes[-1].place)
        return min(abs(self._slopes[-1].place), 2 * ahead) > self.linear_range()

    def estimate(self, n: int) -> Estimate:
        pilot, influence, c = self.pilot, self.influence, self.curvature
        place, noise, missed, clip_std = self._pooled()
        terms = self._slopes[-1].terms
        cut = self.shape.cut(terms)
        variance = max(float(terms.square(cut.surplus).mean) - float(terms.mean(cut.surplus).mean) ** 2, 0)
        sampling = math.sqrt((variance + tuning.HIDDEN * cut.square) / n) / c
        # A few units far past the clip can hide in any count's noise, so a long tail always gets an allowance.
        clip_std = math.hypot(clip_std, self.shape.wildness * min(noise, tuning.CHEAP_NOISE * sampling))

        # The pilot's error enters through that of v, and at second order.
        shift, skew = pilot.shift_error(), tuning.SECOND_ORDER / math.sqrt(pilot.standard.size)
        second = skew * min(pilot.bend() * shift, 3) * shift * math.sqrt(influence.curvature * pilot.geometry.curvature)
        pilot_std = math.hypot(influence.cross_error(max(c - influence.penalty, 1e-200)) / c, second / c, missed)
        # A long walk shows that the pilot was far off, and the part of v that is error leaves that much of the way.
        pilot_std = math.hypot(pilot_std, min(self.explained, 1) * place)
        pilot_std = math.hypot(pilot_std, min(influence.astray(c), 1e3) * math.hypot(noise, sampling, pilot_std))

        # As in Fieller's interval: the lower the curvature may be, the further the coefficient may lie.
        stretch = (
            1 / math.sqrt(1 - min(tuning.FIELLER * self.doubt, 0.95) ** 2) / np.clip(2 - 2 * self.explained, 0.05, 1)
        )
        flat = min(math.hypot(noise, sampling, pilot_std) / self.linear_range(), 7) ** 2
        private = math.hypot(noise, pilot_std)
        stretch *= 1 + tuning.FLATTENING * flat * (private / max(private, tuning.FLAT_NOISE * sampling)) ** 2
        found = self._hedged(Estimate(self._origin + place, noise, sampling, pilot_std, clip_std, float(stretch)))
        return replace(found, pilot_std=math.hypot(found.pilot_std, influence.shortfall(c) * place))

    def _hedged(self, found: Estimate) -> Estimate:
        """Where the rows say nothing the interval is wide, and steps that know less than the pilot give way to it."""
        pilot, standard = self.pilot, self.pilot.standard
        if any(j < 0 or j in self.influence.asked for j in standard.unsized):
            return replace(found, pilot_std=math.inf)
        error = found.std_error
        if self.unidentified():
            spread = max(math.sqrt(standard.outcome.variance), pilot.objective.slope_size / pilot.geometry.curvature)
            found = replace(found, pilot_std=math.hypot(found.pilot_std, tuning.UNIDENTIFIED * spread))
            error = error if self.running() or self.influence.hidden else found.std_error
        normal = pilot.geometry.frame @ self.influence.direction
        known = math.hypot(math.sqrt(max(float(normal @ pilot.covariance @ normal), 0)), found.sampling_std, 1e-200)
        undone = (found.value - self._origin) * (1 - 1 / (1 + min(error / known / tuning.PILOT_DOUBT, 1e3) ** 4))
        return replace(found, value=found.value - undone, pilot_std=math.hypot(found.pilot_std, undone))

    def _secant(self) -> None:
        """Slopes at places far enough apart say more of the curvature."""
        assert self._measured
        where, curvature, doubt = self._measured
        close = [s for s in self._slopes if abs(s.place - where) <= tuning.DRIFT * self.linear_range()] or self._slopes[
            -1:
        ]
        unit = close[-1].terms.mean().std
        places = np.array([s.place for s in close]) * curvature / unit
        slopes = np.array([float(s.terms.mean().mean) + s.pull for s in close]) / unit
        weights = np.array([(unit / s.terms.mean().std) ** 2 for s in close])
        gaps = np.clip(places - weights @ places / weights.sum(), -1e50, 1e50)
        precision = doubt**-2 + float(weights @ gaps**2)
        ratio = max((doubt**-2 + float(weights @ (gaps * slopes))) / precision, 0.3)
        self.curvature, self.doubt = curvature * ratio, precision**-0.5 / ratio

    def _misfit(self, distance: float) -> float:
        """The relative error of a move."""
        return math.hypot(self.doubt, tuning.SLOPE_MISFIT, min(tuning.DRIFT * abs(distance) / self.linear_range(), 3))

    def _pooled(self) -> tuple[float, float, float, float]:
        """(the place of the minimum, and its errors from noise, from the curvature and from the clip)."""
        steps = []
        for slope in self._slopes:
            cut = self.shape.cut(slope.terms)
            mean = slope.terms.mean(cut.surplus)
            steps.append((slope.place * self.curvature, float(mean.mean) + slope.pull, mean.std, cut.std))
        places, slopes, noises, cuts = np.array(steps).T / self.curvature
        best = float(places[-1] - slopes[-1])
        for _ in range(3):
            misses = np.array([self._misfit(gap) * gap for gap in best - places])
            errors = np.hypot(np.hypot(noises, misses), 2 * (cuts - cuts.min()))
            weights = (errors.min() / errors) ** 2
            weights /= weights.sum()
            best = float(weights @ (places - slopes))
        return best, math.hypot(*(weights * noises)), abs(float(weights @ misses)), float(weights @ cuts)


def walk(asker: Asker, pilot: Pilot, found: list[Influence]) -> list[Walk]:
    """Spend all that is left, in equal parts, on the directions."""
    count, asker = len(found), asker.narrowed([pilot.predictions, *(v.along for v in found)])
    shapes = shaping.shapes(asker, pilot, found, asker.noise.left / count)
    walks = [Walk(v, shape) for v, shape in zip(found, shapes, strict=True)]
    whole, last = asker.noise.left / count, False
    while not last:
        curvatures = {w: query for w in walks if (query := w.curvature_query(asker, whole * tuning.CURVATURE_PART))}
        left = (asker.noise.left - math.fsum(query.share for query in curvatures.values())) / count
        last = asker.noise.left / count < whole / 2
        share = left if last else whole * tuning.STEP_PARTS[all(w.near for w in walks)]
        answers = asker.ask([*(w.slope_query(asker, share, whole) for w in walks), *curvatures.values()])
        for w, answer in zip(curvatures, answers[count:], strict=True):
            w.learn_curvature(answer)
        for w, answer in zip(walks, answers, strict=False):
            w.step(answer)
    return walks
