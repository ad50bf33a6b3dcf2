"""Every way in which the one-step method learns from the rows. Each is a sum over units of a clipped contribution.

The sensitivities are proved in docs/one-step.md. The rest of the method sees only what `Asker.ask` returns, so it is
post-processing.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.glm.matrices import gram
from torchlocal.onestep import tuning
from torchlocal.onestep.units import Memory, Units, Vectors, finite
from torchlocal.privacy.noise import NoiseSource
from torchlocal.rows import Batch, Rows

# `moments` adds coordinates to a clipped value without adding to its sensitivity. The proof needs these three numbers.
ARCH, RETREAT, FLAG = 1.5, 0.85, 0.74
RAMP = 0.1  # a flag rises from 0 to 1 over this distance past the clip, so that a near miss changes little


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
    count = _counter([edges])
    return Query(lambda units: count(units.total(of(units))[None]), math.sqrt(2), share)


def histograms(of: Scalars, edges: Sequence[Array], share: float) -> Query:
    """One `histogram` after another, of the columns of each unit's first row. NaN is not counted."""
    count = _counter(edges)
    return Query(lambda units: count(units.first(of(units)).T), math.sqrt(2 * len(edges)), share)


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


def _counter(edges: Sequence[Array]) -> Callable[[Tensor], Tensor]:
    """Counts each row of a matrix into the bins of its own `edges`."""
    ends = [np.sort(np.append(cuts, np.nan)) for cuts in edges]
    starts = np.cumsum([0, *map(len, ends)])[:-1]

    def count(columns: Tensor) -> Tensor:
        if not columns.is_cpu:
            return torch.cat([_count(column, cuts) for column, cuts in zip(columns, edges, strict=True)])
        # NumPy sorts, with NaN last, twice as fast as torch finds each value's bin.
        below = np.concatenate([a.searchsorted(b) for a, b in zip(np.sort(columns.numpy()), ends, strict=True)])
        counts = np.diff(below, prepend=0)
        counts[starts] = below[starts]
        return torch.from_numpy(counts)

    return count


def _count(values: Tensor, edges: Array) -> Tensor:
    bins = torch.bucketize(values.contiguous(), values.new_tensor(edges), right=True)
    bins.masked_fill_(values.isnan(), len(edges) + 1)
    return bins.new_zeros(len(edges) + 2).index_add_(0, bins, torch.ones_like(bins))[:-1]


@dataclass(frozen=True)
class Asker:
    """Answers queries on one set of rows. If it has been `narrowed`, the rows' x holds the values of `known`."""

    rows: Rows
    noise: NoiseSource
    known: Sequence[Scalars] = ()
    _memories: dict[int, Memory] = field(default_factory=lambda: defaultdict(dict), init=False, repr=False)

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
            units = Units.of(x, y, rest, {})
            return torch.stack([function(units) for function in known]).T

        return Asker(self.rows.narrowed(values, len(known)), self.noise, known)

    def ask(self, queries: Sequence[Query]) -> list[Answer]:
        """Answer `queries` in one pass."""
        places = itertools.count()

        def block(x: Tensor, y: Tensor, rest: Batch) -> list[Tensor]:
            units = Units.of(x, y, rest, self._memories[next(places)] if self.rows.held else {})
            units._known.update(zip(self.known, x.T, strict=False) if self.known else ())
            return [query.terms(units) for query in queries]

        sums = self.rows.sum_with(block)
        answers = []
        for query, total in zip(queries, sums, strict=True):
            add_noise = self.noise.symmetric if query.symmetric else self.noise.gaussian
            noisy = add_noise(total, query.sensitivity, query.share)
            answers.append(Answer(noisy / self.n, self.noise.std(query.sensitivity, query.share) / self.n))
        return answers
