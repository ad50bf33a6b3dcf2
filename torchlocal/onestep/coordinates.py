"""The regression in coordinates made from the columns' noisy centres and sizes."""

import math

import numpy as np
from torch import Tensor

from torchlocal.checks import LARGEST_BOUND, Array
from torchlocal.glm.problem import Problem, Targets
from torchlocal.onestep import tuning
from torchlocal.onestep.locating import Column
from torchlocal.onestep.units import Units
from torchlocal.onestep.weighting import Weighting
from torchlocal.rows import Batch, Rows
from torchlocal.rows.regression import targets

STIFFEST = 1e30  # the largest penalty, over the curvature of the loss


class Standard:
    """A standard row is z = A·x, with x the raw row and then the intercept's 1. φ stands for the raw θ = Aᵀφ.

    Attributes:
        features, outcome: their rough distributions.
        to_standard: A.
        penalty, centre: the penalty's Hessian and its minimum.
        radius: a bound on ‖z‖.
        steps: for each coordinate, the departure of a rare value from the usual one, or 0.
        complete: the share of rows that are complete.
        effects: the features of each factor that has several, and a reference level.
        absorbed: whether each person's own effect is.
        asked: the features whose coefficients are wanted.
        unsized: those of them, and −1 for the outcome, of whose size neither counts nor a range say anything.
        rarest: the least share of rows that hold the rare values of one of them, or 1.
    """

    def __init__(
        self,
        problem: Problem,
        columns: list[Column],
        complete: float,
        asked: list[int],
        weighting: Weighting,
        factors: list[range],
    ) -> None:
        design, self.weighting = problem.design, weighting
        self.loss, self.names, self.complete = problem.loss, problem.names, complete
        self.intercept, self.size, self._domain = design.intercept, design.size, design.domain
        *self.features, self.outcome = columns
        self.absorbed, self._factors, self._projection = problem.absorbed is not None, factors, design.projection
        self.effects = [factor for factor in problem.absorbed or factors * self.intercept if len(factor) > 1]
        self.asked, unranged = asked, np.abs(self._domain.bounds()).max(axis=0) >= LARGEST_BOUND
        self.unsized = [j for j in asked if columns[j].guessed and unranged[j]] + [-1] * self.outcome.guessed
        self.rarest = min((sum(share for _, share in columns[j].rare()) or 1.0 for j in asked), default=1.0)
        d, means = design.features, np.array([column.mean for column in self.features])
        self._shift = means * self.intercept
        spreads = np.sqrt([column.variance for column in self.features])
        self._scale = np.maximum(np.hypot(spreads, means - self._shift), 1 / LARGEST_BOUND)
        self.radius = math.hypot(*np.abs(np.array(self._domain.bounds()) - self._shift).max(axis=0) / self._scale, 1)
        self.steps = np.r_[[column.step for column in self.features] / self._scale, 0][: self.size]
        # A control of unknown size is held near the size that was guessed, or its few rows could swamp all others.
        held = [column.guessed and column.step > 0 and j not in asked for j, column in enumerate(self.features)]
        self._limits = np.where(held, tuning.GUESS_ROOM * self.steps[:d], np.inf) if any(held) else None

        self.to_standard = np.eye(self.size)
        self.to_standard[:d, :d] /= self._scale
        self.to_standard[:d, d:] = -(self._shift / self._scale)[:, None]
        self.penalty = (self.to_standard * problem.weights.clip(max=1e150)) @ self.to_standard.T
        raw = problem.raw_centre
        self.centre = np.r_[raw[:d] * self._scale, raw[d:] + raw[:d] @ self._shift]

    def limit_penalty(self, curvature: float) -> None:
        """A penalty that dwarfs the loss pins a coordinate just as well if it is less absurd, and overflows nothing."""
        ceiling = STIFFEST * curvature
        factors = np.sqrt(ceiling) / np.sqrt(np.diag(self.penalty).clip(ceiling))
        self.penalty = self.penalty * np.outer(factors, factors)

    def rows(self, rows: Rows) -> Rows:
        """Standard rows. An incomplete one is all zeros."""

        def prepare(batch: Batch) -> tuple[Tensor, Tensor]:
            z = self.transform(batch.x)
            return z if batch.complete is None else z.mul_(batch.complete[:, None]), targets(batch, self.loss)

        standard = rows.view(prepare, self.size)
        return standard.kept(self.size) if self.size > tuning.WIDE else standard  # wide rows are dear to whiten again

    def transform(self, x: Tensor) -> Tensor:
        z = self._projection.scaled(x, self._shift, self._scale, self.intercept)
        if self._limits is not None:
            z[:, : len(self.features)].clamp_(-z.new_tensor(self._limits), z.new_tensor(self._limits))
        return z

    def weights(self, units: Units) -> Tensor | float:
        """Each row's, which is 0 if it is incomplete. A complete unit's add up to about 1 on average."""
        return units.weight / self.weighting.weight

    def offsets(self, units: Units) -> Tensor:
        return units.offset - self.weighting.offset

    def predictions(self, units: Units, theta: Array) -> Tensor:
        plain = units.dot(theta)
        return plain + self.offsets(units) if units.offset.ndim else plain

    def moment(self) -> Array:
        """E[zzᵀ] over complete rows, if the columns were independent but for the levels of one factor."""
        means = np.array([column.mean for column in self.features])
        covariance = np.diag([column.variance for column in self.features])
        for factor in self._factors:
            # Noise can leave no room for the reference level, which is then given that of an average one.
            shares, total = means[factor], means[factor].sum() * (1 + (len(factor) > 1) / len(factor))
            covariance[np.ix_(factor, factor)] = np.diag(shares) - np.outer(shares, shares) / max(total, 1)
        for factor in self.effects * self.absorbed:
            shares = np.array([self.features[j].shares[1] for j in factor])
            total = max(shares.sum() * (1 + 1 / len(factor)), 1)
            covariance[np.ix_(factor, factor)] = tuning.WITHIN**2 * (np.diag(shares) - np.outer(shares, shares) / total)
        centre = np.r_[(means - self._shift) / self._scale, 1][: self.size]
        moment = np.outer(centre, centre)
        moment[: len(means), : len(means)] += covariance / np.outer(self._scale, self._scale)
        return moment

    def floor(self, patterns: Array | None = None) -> Array:
        """The covariance that each rare value would add for each share of the rows that it had.

        A factor's reference level counts as one level like the others. It is told apart by all their columns together,
        and with a floor under each of those, its effect would be shrunk away. Nor is there any along `patterns`, where
        it would hide how well they mimic a column.
        """
        floor = np.diag(self.steps**2)
        for factor in self.effects:
            floor[np.ix_(factor, factor)] -= np.outer(self.steps[factor], self.steps[factor]) / (len(factor) + 1)
        for pattern in () if patterns is None else patterns.T:
            pull = floor @ pattern
            if pattern @ pull > 1e-9 * np.square(pattern * self.steps).sum():  # earlier ones may have taken it all
                floor -= np.outer(pull, pull) / (pattern @ pull)
        return floor

    def rise(self, factor: range) -> Array:
        """The combination of a factor's features that is the position of a row's level."""
        rise = np.zeros(self.size)
        rise[factor] = np.arange(1, len(factor) + 1) * self._scale[factor]
        return rise

    def rare_values(self, j: int) -> list[tuple[float, float]]:
        """(standard value, share of all rows) for the rare values of feature j."""
        return [(gap / self._scale[j], share * self.complete) for gap, share in self.features[j].rare()]

    def prediction_range(self, v: Array) -> tuple[float, float]:
        """The least and greatest v·z over the domain."""
        d = len(self.features)
        raw = v[:d] / self._scale
        largest = float(np.abs(raw).max()) or 1.0
        origin, near = self._domain.recentred()
        constant = float(v[d:].sum() + raw @ (origin - self._shift))
        low, high = (largest * near.support(sign * raw / largest) for sign in (-1, 1))
        return constant - low, constant + high

    def likely_range(self, v: Array) -> tuple[float, float]:
        """Of v·z, from the values that the columns were seen to take, within `prediction_range`."""
        ends = np.array([column.span() for column in self.features]).T
        terms = v[: len(self.features)] * (ends - self._shift) / self._scale
        low, high, constant = *self.prediction_range(v), float(v[len(self.features) :].sum())
        return max(low, constant + terms.min(axis=0).sum()), min(high, constant + terms.max(axis=0).sum())

    def directions(self, asked: Targets) -> tuple[Array, Array]:
        """(unit directions in standard coordinates, the lengths by which their results are to be multiplied)."""
        largest = np.abs(asked.directions).max(axis=1)
        rows = (asked.directions / largest[:, None]) @ self.to_standard.T
        lengths = np.array([math.hypot(*row) for row in rows])
        return rows / lengths[:, None], lengths * largest
