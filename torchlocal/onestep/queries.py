"""Every way in which route 2 learns from the rows. Each is a clipped sum, proved in docs/one-step.md.

The rest of the route sees only what these functions return, so it is post-processing.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.glm.matrices import gram
from torchlocal.privacy.noise import NoiseSource
from torchlocal.rows import Rows

TINY = 1e-100  # a norm below this may have underflowed on the way, so it is not trusted


def finite(values: Tensor) -> Tensor:
    return torch.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)


def clip_weights(weights: Tensor, norms: Tensor, clip: float) -> Tensor:
    """`weights`, shrunk so that |weight|·norm ≤ clip. One that is not finite counts as zero."""
    limit = clip / norms.clamp(min=TINY)
    return finite(torch.clamp(finite(weights), -limit, limit))


@dataclass(frozen=True)
class Query:
    """A sum over rows of `terms(*inputs)`, where the inputs come from the pass that asks the query."""

    terms: Callable[..., Tensor]
    sensitivity: float
    share: float
    symmetric: bool = False


def vector_sum(clip: float, share: float) -> Query:
    """Of weight·z, clipped to norm `clip`. Inputs: (weights, z, ‖z‖)."""
    return Query(lambda weights, z, norms: clip_weights(weights, norms, clip) @ z, 2 * clip, share)


def outer_sum(clip: float, share: float) -> Query:
    """Of a·aᵀ, with a = √weight·z clipped to norm `clip`. Inputs: (weights, z, ‖z‖)."""

    def terms(weights: Tensor, z: Tensor, norms: Tensor) -> Tensor:
        return gram(z * clip_weights(weights, norms.square(), clip**2).clamp(min=0)[:, None], z)

    return Query(terms, math.sqrt(2) * clip**2, share, symmetric=True)


def scalar_sum(clip: float, share: float) -> Query:
    """Of values clipped to ±`clip`."""
    return Query(lambda values: finite(values).clamp(-clip, clip).sum(), 2 * clip, share)


def positive_sum(clip: float, share: float) -> Query:
    """Of values clipped to [0, `clip`]."""
    return Query(lambda values: finite(values).clamp(0, clip).sum(), clip, share)


def flag_sum(width: int, share: float) -> Query:
    """Of `width` flags a row."""
    return Query(lambda flags: flags.sum(0), math.sqrt(width), share)


def histogram(top: float, bins: int, per_octave: int, share: float) -> Query:
    """Counts of |values| on a geometric grid that descends from `top`. The end bins take what lies beyond them."""

    def terms(values: Tensor) -> Tensor:
        depth = finite(values).abs().clamp(min=TINY).log().sub(math.log(top)).mul(-per_octave / math.log(2))
        return torch.bincount(depth.clamp(0, bins - 1).long(), minlength=bins)

    return Query(terms, math.sqrt(2), share)


@dataclass(frozen=True)
class Answer:
    """A noisy mean over rows, and the standard deviation of its noise."""

    mean: Array
    std: float


@dataclass(frozen=True)
class Asker:
    """Answers queries on one set of rows."""

    rows: Rows
    noise: NoiseSource

    @property
    def n(self) -> int:
        return self.rows.n

    @property
    def power(self) -> float:
        """n·μ: the noise on a mean is sensitivity/(power·√share)."""
        return self.n * self.noise.mu

    def ask(
        self, queries: Sequence[Query], inputs: Callable[[Tensor, Tensor], Sequence[tuple[Tensor, ...]]]
    ) -> list[Answer]:
        """Answer `queries` in one pass. `inputs(x, y)` gives each its arguments, which must be computed row by row."""
        sums = self.rows.sum(lambda x, y: [q.terms(*given) for q, given in zip(queries, inputs(x, y), strict=True)])
        answers = []
        for query, total in zip(queries, sums, strict=True):
            add_noise = self.noise.symmetric if query.symmetric else self.noise.gaussian
            noisy = add_noise(total, query.sensitivity, query.share)
            answers.append(Answer(noisy / self.n, self.noise.std(query.sensitivity, query.share) / self.n))
        return answers


def cube_sum(diameter: float, share: float) -> Query:
    """Of (points, kept/2): points of a set of the given diameter, and the count of rows that were not dropped."""

    def terms(points: Tensor, kept: Tensor) -> Tensor:
        return torch.cat([kept @ points, kept.sum()[None] / 2])

    return Query(terms, float(np.hypot(diameter, 0.5)), share)
