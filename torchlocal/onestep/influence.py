"""The direction v along which the last steps are taken: that in which u·θ changes by 1 at the least curvature."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.onestep import queries, surveys, tuning
from torchlocal.onestep.pilot import Pilot
from torchlocal.onestep.pooling import Reading, pool
from torchlocal.onestep.queries import Answer, Asker, Query
from torchlocal.onestep.tails import Tail
from torchlocal.onestep.units import Units, Vectors

MAX_ROUNDS = 8


class Influence:
    """v ∝ H⁻¹u with u·v = 1, so that v·z is what the other columns leave unexplained of the target.

    It is refined by measuring H·v, which costs far less than all of H. The pilot's frame must stay as it is.

    Attributes:
        asked: the features in u. They are `discrete` if each mostly holds one value, or takes only a few.
        hidden: whether there is one, and no variation could be seen in it.
        small_group: whether one of them differs from its usual value in few rows.
        vector: v, in standard coordinates.
        curvature: the expected vᵀHv, without the penalty.
        corrected: the share of that curvature which the last correction removed.
    """

    _whitened: Array

    def __init__(self, pilot: Pilot, direction: Array, asked: list[int]) -> None:
        self.pilot, self.direction, geometry = pilot, direction, pilot.geometry
        features = pilot.standard.features
        self.asked = asked
        self.discrete = all(features[j].step for j in self.asked)
        self.small_group = any(0 < sum(m for _, m in features[j].rare()) < tuning.SMALL_GROUP for j in self.asked)
        self.hidden = len(self.asked) == 1 and self.discrete and not features[self.asked[0]].seen
        normal = geometry.frame @ direction
        self._base = normal / (normal @ normal)
        self._across = _across(normal)
        self._hessian = geometry.whitened + geometry.penalty
        self._inner = self._across.T @ self._hessian @ self._across
        ridge = (geometry.error**2 * geometry.size + 1e-12) * np.eye(len(self._inner))
        pull = self._across.T @ self._hessian @ self._base
        self._start = -np.linalg.solve(self._inner @ self._inner + ridge, self._inner @ pull).astype(float)
        self._kept: Answer | None = None
        self._readings: list[Reading] = []
        self._point, self._covariance, self.corrected = self._start, np.eye(len(self._inner)), 1.0
        self._move(self._start)
        self.curvature = max(float(self._whitened @ geometry.whitened @ self._whitened), 1e-200)
        size = math.sqrt(self._whitened @ self._whitened)
        self._least = size * math.hypot(geometry.error, tuning.MISFIT / tuning.ROOM / math.sqrt(geometry.size))

    def along(self, units: Units) -> Tensor:
        return units.dot(self.vector)

    def column(self, units: Units) -> tuple[Tensor, Vectors]:
        """Each row's term of the whitened H·v."""
        return units.once(self.pilot.derivatives)[1] * units.once(self.along), units.once(self.pilot.geometry.whiten)

    def column_norms(self, units: Units) -> Tensor:
        return units.norms(*self.column(units))

    def grid(self) -> surveys.Grid:
        size = math.sqrt(self.curvature * self.pilot.objective.level) * self.pilot.geometry.typical_norm()
        return surveys.Grid(size, tuning.COARSE_BINS)

    def rare_values(self) -> list[tuple[float, float, float]]:
        """(v·z, the whitened norm, the share of units) for each feature's rare values.

        Columns that are rare together, as a level is with its interactions, cancel. The Hessian limits what is left.
        """
        standard, geometry, level, found = self.pilot.standard, self.pilot.geometry, self.pilot.objective.level, []
        for j, column in enumerate(standard.features):
            for value, mass in standard.rare_values(j):
                room = tuning.RARE_ROOM / math.sqrt(mass * level) if column.seen else math.inf
                most, length = room * math.sqrt(self.curvature), min(abs(value) * math.hypot(*geometry.frame[j]), room)
                found.append((min(max(self.vector[j] * value, -most), most), length, mass))
        return found

    def clip(self, asker: Asker, norms: Tail, share: float) -> tuple[float, float]:
        """For `column`. The few rows of a rare level may carry all of it, and must not be clipped away."""
        geometry, level, least = self.pilot.geometry, self.pilot.objective.level, 0.0
        for along, length, mass in self.rare_values():
            if mass * along**2 * level > self.curvature / 4:
                least = max(
                    least, tuning.RARE_COLUMN * abs(along) * level * math.hypot(geometry.typical_norm(), length)
                )
        return surveys.vector_clip(asker, norms, self.grid().scale, least, geometry.size, share)

    def learn(self, answer: Answer, bias: float) -> None:
        geometry, p = self.pilot.geometry, self.pilot.geometry.size
        gradient = self._across.T @ (answer.mean + geometry.penalty @ self._whitened)
        misfit = math.hypot(geometry.error * math.sqrt(p), tuning.MISFIT / tuning.ROOM)
        std = math.hypot(answer.std, bias / math.sqrt(p))
        self._readings.append(Reading(self._point, gradient, self._inner, std, misfit))
        belief = pool(self._readings, self._start, self._least, np.eye(len(self._inner)))
        step, self._covariance = belief.mean - self._point, belief.covariance
        removed = float(step @ self._inner @ step)
        total = self.curvature + self.penalty
        self.corrected = max(removed - len(step) * answer.std**2, 0) / total
        size = math.sqrt(self._whitened @ self._whitened)
        self._kept = Answer(self._whitened @ answer.mean - removed, size * answer.std)
        self.curvature = max(self.curvature - removed, self.curvature / 4, float(self._kept.mean) - self._kept.std)
        self._move(belief.mean)

    @property
    def penalty(self) -> float:
        return float(self.vector @ self.pilot.standard.penalty @ self.vector)

    def resolution(self, curvature: float) -> float:
        """vᵀHv = `curvature` over v's squared length in the pilot's frame: near 1, unless that cannot resolve v."""
        return curvature / float(self._whitened @ self._whitened)

    def astray(self, curvature: float) -> float:
        """vᵀHv = `curvature` over that along u itself, if it is clearly more. The best v can only have less."""
        u, pilot = self.direction, self.pilot
        plain = max(float(u @ (pilot.geometry.hessian + pilot.standard.penalty) @ u), pilot.geometry.curvature)
        turned = float(np.linalg.norm(self.vector - u)) > tuning.ASTRAY[1]
        return curvature / plain if turned and curvature > tuning.ASTRAY[0] * plain else 0.0

    def excess_curvature(self) -> float:
        """The part of vᵀHv that is expected to come from v's own error."""
        return float((self._covariance * self._inner).sum())

    def shortfall(self, curvature: float) -> float:
        """How far a walk along v may stop short, over its length, where vᵀHv = `curvature`.

        Under a noisy Hessian both v and the pilot undo only part of a strong confounding, so their errors line up.
        """
        geometry, way = self.pilot.geometry, self._point - self._start
        corrected = max(float(way @ self._inner @ way) - self.excess_curvature(), 0)
        confounded = max(self.pilot.unconfounded(self.direction) - curvature, 0)
        blur = min(geometry.error**2 * geometry.size, 1.0) ** 2
        missed = tuning.UNFINISHED * corrected + tuning.UNRESOLVED_PART * blur * confounded
        return min(missed / curvature, tuning.SHORTEST)

    def cross_error(self, curvature: float) -> float:
        """The standard deviation of (v's error)ᵀH(the pilot's error), which one step leaves.

        What the measurements of H·v lack of the true `curvature` was clipped away, and may have turned v.
        """
        link, covariance = self._across.T @ self._hessian, self._covariance
        if self._kept and len(link):
            lost = max(max(curvature - float(self._kept.mean), 0) ** 2 - self._kept.std**2, 0) / curvature
            covariance = covariance + lost / len(link) * np.eye(len(link))
        return math.sqrt(max(float((covariance * (link @ self.pilot.covariance @ link.T)).sum()), 0))

    def _move(self, point: Array) -> None:
        self._point, self._whitened = point, self._base + self._across @ point
        vector = self.pilot.geometry.frame @ self._whitened
        self.vector = vector + self.direction * (1 - self.direction @ vector)


def _across(normal: Array) -> Array:
    """An orthonormal basis of the directions across `normal`, as close to the axes as a reflection leaves it."""
    axis = int(np.argmax(np.abs(normal)))
    mirror = normal / np.linalg.norm(normal)
    mirror[axis] += math.copysign(1, mirror[axis])
    return np.delete(np.eye(len(normal)) - 2 * np.outer(mirror, mirror) / (mirror @ mirror), axis, axis=1)


def polish(asker: Asker, pilot: Pilot, directions: int, share: float, rough: Asker | None = None) -> float:
    """Spend the gradient's part of `share` on the pilot, and return the part that is for the directions' H·v.

    With `rough`, on a subset of the rows, the pilot's last round is left to `refine`.
    """
    one = tuning.COLUMN_PARTS[pilot.objective.labelled]
    part = (1 - (1 - one) / (1 + one * (math.sqrt(directions) - 1))) * (pilot.standard.size > 1)
    pilot.polish(asker, share * (1 - part), rough, finish=rough is None or not part)
    return share * part


def refine(
    asker: Asker, pilot: Pilot, directions: Array, asked: list[list[int]], share: float, rough: Asker | None = None
) -> list[Influence]:
    """Spend about `share` on the directions, each of which is about the features that `asked` lists.

    With `rough`, that subset has the first round and the surveys, and one pass over all rows ends the pilot too.
    """
    found = [Influence(pilot, direction, features) for direction, features in zip(directions, asked, strict=True)]
    if not share:
        return found
    reserve = (asker.noise.left - share) * (1 - tuning.REPEATS)
    first, last = share * tuning.FIRST_PART, share * (1 - tuning.FIRST_PART)

    def more() -> bool:
        return asker.noise.left - share >= reserve

    def settled(limit: float) -> bool:
        return all(v.corrected < limit for v in found)

    for count in range(1, MAX_ROUNDS + 1):
        _round(rough or asker, rough or asker, found, first, (rough or asker).ask, rough is not None)
        if (count > asker.plenty - 1 and settled(tuning.SETTLED_CORRECTION)) or not more():
            break
    if rough is None:
        _round(asker, asker, found, last, asker.ask)
        return found
    _round(asker, rough, found, last, partial(pilot.last_round, asker, rough))
    if not (settled(tuning.SETTLED_SUBSET) and pilot.settled) and more():
        _round(asker, asker, found, last, partial(pilot.last_round, asker, asker))
    return found


def _round(
    asker: Asker,
    rough: Asker,
    found: list[Influence],
    share: float,
    ask: Callable[[Sequence[Query]], list[Answer]],
    sampled: bool = False,
) -> None:
    """Survey on `rough`, and measure H·v by `ask`, on the rows of `asker`. Those may be `sampled` from more."""
    each = share / len(found)
    part = surveys.rough_share(rough, each)
    norms = surveys.survey(rough, [(v.column_norms, v.grid(), part) for v in found])
    clips = [v.clip(asker, seen.tails[0], each - part) for v, seen in zip(found, norms, strict=True)]
    answers = ask([queries.vector_sum(v.column, c[0], each - part) for v, c in zip(found, clips, strict=True)])
    for v, answer, seen, (_, bias) in zip(found, answers, norms, clips, strict=True):
        v.learn(answer, math.hypot(bias, sampled * seen.size() / math.sqrt(asker.n)))
