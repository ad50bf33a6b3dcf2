"""Every way in which the one-step method learns from the rows. Each is a sum over units of a clipped contribution.

The sensitivities are proved in docs/one-step.md. The rest of the method sees only what `Asker.ask` returns, so it is
post-processing.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.glm.matrices import gram
from torchlocal.onestep import tuning
from torchlocal.privacy.noise import NoiseSource
from torchlocal.rows import Batch, Rows

TINY = 1e-100  # a norm below this may have underflowed on the way, so it is not trusted
# `moments` adds coordinates to a clipped value without adding to its sensitivity. The proof needs these three numbers.
ARCH, RETREAT, FLAG = 1.5, 0.85, 0.74
RAMP = 0.1  # a flag rises from 0 to 1 over this distance past the clip, so that a near miss changes little

Result = TypeVar("Result")


def finite(values: Tensor) -> Tensor:
    return torch.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)


class Vectors:
    """One finite vector a row, and its norm."""

    def __init__(self, z: Tensor, *, own: bool = False) -> None:
        """`z` is changed in place if it is this object's `own`."""
        self.z = z.nan_to_num_(0.0, 0.0, 0.0) if own else finite(z)
        self.norms = (self.z * self.z).sum(1).sqrt_().clamp_(min=TINY)

    @classmethod
    def product(cls, x: Tensor, matrix: Array) -> "Vectors":
        """x·matrix, which for a narrow x is twice as fast if it is laid out by column."""
        return cls((x.new_tensor(matrix).T @ x.T).T, own=True)


@dataclass(frozen=True)
class Units:
    """A block of whole units. `owner` numbers each row's unit from 0; without it, each row is a unit.

    `weight` is 0 for an incomplete row. The other fields are those of a Batch.
    """

    x: Tensor
    y: Tensor
    owner: Tensor | None = None
    weight: Tensor | float = 1.0
    offset: Tensor = field(default_factory=lambda: torch.zeros((), dtype=torch.float64, device="cpu"))
    complete: Tensor | None = None
    cluster: Tensor | None = None
    cells: Tensor | None = None
    _known: dict[Callable, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, x: Tensor, y: Tensor, rest: Batch) -> "Units":
        weight = 1.0 if rest.weight is None else rest.weight
        weight = weight if rest.complete is None else rest.complete.double() * weight
        offset = y.new_zeros(()) if rest.offset is None else rest.offset
        return cls(x, y, rest.owner, weight, offset, rest.complete, rest.cluster, rest.cells)

    def once(self, function: Callable[["Units"], Result]) -> Result:
        """`function` of this block, computed once however many queries of a pass use it."""
        if function not in self._known:
            self._known[function] = function(self)
        return self._known[function]

    def total(self, values: Tensor) -> Tensor:
        """Each unit's sum of its rows' values, as a new tensor. What is not finite counts as 0."""
        if self.owner is None:
            return finite(values)
        sums = values.new_zeros(len(self.once(_first_rows)), *values.shape[1:])
        return finite(sums.index_add_(0, self.owner, finite(values)))

    def each(self, values: Tensor) -> Tensor:
        """Each unit's value, for every one of its rows."""
        return values if self.owner is None else values[self.owner]

    def first(self, values: Tensor) -> Tensor:
        """The values of each unit's first row."""
        return values if self.owner is None else values[self.once(_first_rows)]

    def spread(self, values: Tensor) -> Tensor:
        """Rows whose `total` is each unit's value."""
        if self.owner is None:
            return values
        return values.new_zeros(len(self.owner), *values.shape[1:]).index_copy_(0, self.once(_first_rows), values)

    def vectors(self, weights: Tensor, vectors: Vectors) -> tuple[Tensor, Vectors]:
        """Each unit's sum of weight·vector, again as a weight and a vector."""
        if self.owner is None:
            return finite(weights), vectors
        sums = Vectors(self.total(weights[:, None] * vectors.z))
        return torch.ones_like(sums.norms), sums

    def norms(self, weights: Tensor, vectors: Vectors) -> Tensor:
        """The norm of each unit's sum of weight·vector, `spread` over its rows."""
        weights, sums = self.vectors(weights, vectors)
        return self.spread(weights.abs() * sums.norms)


def _first_rows(units: Units) -> Tensor:
    assert units.owner is not None
    counts = torch.bincount(units.owner)
    return units.owner.argsort(stable=True)[counts.cumsum(0) - counts]


@dataclass(frozen=True)
class Answer:
    """A noisy mean over units, and the standard deviation of its noise."""

    mean: Array
    std: float


@dataclass(frozen=True)
class Query:
    """`terms(units)` sums the units' contributions. The function given for a query must treat each row by itself."""

    terms: Callable[[Units], Tensor]
    sensitivity: float
    share: float
    symmetric: bool = False


Scalars = Callable[[Units], Tensor]
Weighted = Callable[[Units], tuple[Tensor, Vectors]]


def vector_sum(of: Weighted, clip: float, share: float) -> Query:
    """Of weight·vector, clipped to norm `clip`."""

    def terms(units: Units) -> Tensor:
        weights, vectors = units.vectors(*of(units))
        limit = clip / vectors.norms
        return finite(torch.clamp(weights, -limit, limit)) @ vectors.z

    return Query(terms, 2 * clip, share)


def outer_sum(of: Weighted, clip: float, share: float) -> Query:
    """Of weight·vector·vectorᵀ, with weights of at least 0, scaled to a trace of at most `clip`."""

    def terms(units: Units) -> Tensor:
        weights, vectors = of(units)
        traces = finite(weights.clamp(min=0) * vectors.norms.square()).clamp_(max=clip)
        traces *= units.each(clip / units.total(traces).clamp(min=clip))
        return gram(vectors.z * (traces / vectors.norms.square())[:, None], vectors.z)

    return Query(terms, math.sqrt(2) * clip, share, symmetric=True)


def positive_sum(of: Scalars, clip: float, share: float) -> Query:
    """Of values clipped to [0, `clip`]."""
    return Query(lambda units: units.total(of(units)).clamp(0, clip).sum(), clip, share)


def moments(of: Scalars, low: float, high: float, share: float) -> Query:
    """Of values clipped to [low, high], their squares, and flags for the two sides of the clip. See `Moments`."""

    def terms(units: Units) -> Tensor:
        t = units.total(of(units)).clamp_(2 * low - high, 2 * high - low).sub_((low + high) / 2)
        t.div_((high - low) / 2).nan_to_num_(0.0, 0.0, 0.0)
        under, over = ((side * t).sub_(1).div_(RAMP).clamp_(0, 1).sum() for side in (-1, 1))
        first = t.clamp_(-1, 1).sum() - (1 - RETREAT) * (over - under)
        return torch.stack([first, ARCH * (t @ t), FLAG * under, FLAG * over])

    return Query(terms, 2.0, share)


@dataclass(frozen=True)
class Moments:
    """The answer to `moments`."""

    answer: Answer
    low: float
    high: float

    @property
    def thresholds(self) -> tuple[float, float]:
        """The sizes, below 0 and above it, past which a unit is counted as clipped."""
        ramp = RAMP * (self.high - self.low) / 4
        return ramp - self.low, ramp + self.high

    def clipped(self) -> Answer:
        """The shares of units past the two thresholds."""
        return Answer(self.answer.mean[2:] / FLAG, self.answer.std / FLAG)

    def mean(self, surplus: float = 0.0) -> Answer:
        """Of the clipped values, given the share of units past the upper threshold less that past the lower."""
        half = (self.high - self.low) / 2
        first = self.answer.mean[0] + (1 - RETREAT) * surplus
        return Answer((self.low + self.high) / 2 + half * first, half * self.answer.std)

    def square(self, surplus: float = 0.0) -> Answer:
        """The mean square of the clipped values."""
        middle, half, mean = (self.low + self.high) / 2, (self.high - self.low) / 2, self.mean(surplus)
        square = middle * (2 * mean.mean - middle) + half**2 * self.answer.mean[1] / ARCH
        return Answer(square, mean.std * math.hypot(2 * middle, half / ARCH))


def histogram(of: Scalars, edges: Array, share: float) -> Query:
    """Of values: a count below the first edge, and one from each edge up to the next."""
    return Query(lambda units: _count(units.total(of(units)), edges), math.sqrt(2), share)


def histograms(of: Scalars, edges: Sequence[Array], share: float) -> Query:
    """One `histogram` after another, of the columns of each unit's first row. NaN is not counted."""

    def terms(units: Units) -> Tensor:
        columns = units.first(of(units)).T
        return torch.cat([_count(column, cuts) for column, cuts in zip(columns, edges, strict=True)])

    return Query(terms, math.sqrt(2 * len(edges)), share)


def vote_sum(of: Scalars, share: float) -> Query:
    """Of a vector of votes of at least 0, clipped to norm 1."""

    def terms(units: Units) -> Tensor:
        votes = Vectors(units.total(of(units)).clamp_(0, 1), own=True)
        return (1 / votes.norms.clamp(min=1)) @ votes.z

    return Query(terms, math.sqrt(2), share)


def group_sums(of: Scalars, groups: int, clip: float, share: float) -> Query:
    """Of values, in each of the public groups. A unit's sums in all of them are scaled to a norm of at most `clip`."""

    def terms(units: Units) -> Tensor:
        assert units.cluster is not None
        values, cluster = finite(of(units)), units.cluster
        if units.owner is None:
            return values.new_zeros(groups).index_add_(0, cluster, values.clamp(-clip, clip))
        pairs, position = torch.unique(units.owner * groups + cluster, return_inverse=True)
        sums = finite(values.new_zeros(len(pairs)).index_add_(0, position, values) / clip).clamp_(-1e100, 1e100)
        norms = torch.bincount(pairs // groups, sums.square()).double().sqrt_().clamp_(min=1)
        return values.new_zeros(groups).index_add_(0, pairs % groups, clip * (sums / norms[pairs // groups]))

    return Query(terms, 2 * clip, share)


def _count(values: Tensor, edges: Array) -> Tensor:
    if values.is_cpu:  # NumPy sorts, with NaN last, twice as fast as torch finds each value's bin
        below = np.searchsorted(np.sort(values.numpy()), np.sort(np.append(edges, np.nan)))
        return torch.from_numpy(np.diff(below, prepend=0))
    bins = torch.bucketize(values.contiguous(), values.new_tensor(edges), right=True)
    bins.masked_fill_(values.isnan(), len(edges) + 1)
    return bins.new_zeros(len(edges) + 2).index_add_(0, bins, torch.ones_like(bins))[:-1]


@dataclass(frozen=True)
class Asker:
    """Answers queries on one set of rows. If it has been `narrowed`, the rows' x holds the values of `known`."""

    rows: Rows
    noise: NoiseSource
    known: Sequence[Scalars] = ()

    @property
    def n(self) -> int:
        """The number of units."""
        return self.rows.n

    @property
    def power(self) -> float:
        """n·μ: the noise on a mean is sensitivity/(power·√share)."""
        return self.n * self.noise.mu

    @property
    def plenty(self) -> float:
        """From 1 up, as μ grows so large that the last steps' noise is nothing beside the sampling error."""
        return min(max(self.noise.mu / tuning.PLENTY[0], 1.0) ** 0.5, tuning.PLENTY[1])

    def share_for(self, sensitivity: float, std: float) -> float:
        """The share at which a mean has noise `std`."""
        return max(min(sensitivity / (self.power * std), 1.0) ** 2, tuning.LEAST_SHARE * self.plenty**2)

    def narrowed(self, known: Sequence[Scalars]) -> "Asker":
        """For queries that need of x only `once` of these functions, which must not change from now on."""

        def values(x: Tensor, y: Tensor, rest: Batch) -> Tensor:
            units = Units.of(x, y, rest)
            return torch.stack([function(units) for function in known]).T

        return Asker(self.rows.narrowed(values, len(known)), self.noise, known)

    def ask(self, queries: Sequence[Query]) -> list[Answer]:
        """Answer `queries` in one pass."""

        def block(x: Tensor, y: Tensor, rest: Batch) -> list[Tensor]:
            units = Units.of(x, y, rest)
            units._known.update(zip(self.known, x.T, strict=False) if self.known else ())
            return [query.terms(units) for query in queries]

        sums = self.rows.sum_with(block)
        answers = []
        for query, total in zip(queries, sums, strict=True):
            add_noise = self.noise.symmetric if query.symmetric else self.noise.gaussian
            noisy = add_noise(total, query.sensitivity, query.share)
            answers.append(Answer(noisy / self.n, self.noise.std(query.sensitivity, query.share) / self.n))
        return answers
