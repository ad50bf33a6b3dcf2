"""How the sampling errors of several estimates go together, and how large they are if groups of rows do."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.onestep import means, queries, surveys, tuning
from torchlocal.onestep.final import Estimate, Walk
from torchlocal.onestep.queries import Asker, Scalars
from torchlocal.onestep.units import Units, Vectors

HIDDEN = (
    "the noise hides the clustered variance, so the interval errs wide; "
    "a larger epsilon, or fewer and larger clusters, would show it"
)


@dataclass(frozen=True)
class Terms:
    """Each row's part in an estimate's error, with the units' typical and largest useful totals.

    The error is `gain` times the mean over units.
    """

    values: Scalars
    size: float
    clip: float
    gain: float

    @classmethod
    def of(cls, walk: Walk, values: Scalars | None = None, length: float = 1.0) -> "Terms":
        return cls(values or walk.terms, walk.term_size(), max(-walk.clip[0], walk.clip[1]), length / walk.curvature)


def correlation(asker: Asker, columns: Sequence[Terms], prior: Array, share: float) -> Array:
    """Of the units' totals of the terms."""
    k = len(prior)

    def terms(units: Units) -> Tensor:
        return torch.stack([column.values(units) / column.size for column in columns], dim=1)

    def weighted(units: Units) -> tuple[Tensor, Vectors]:
        totals = Vectors(units.spread(units.total(units.once(terms))))
        return torch.ones_like(units.y), totals

    def norms(units: Units) -> Tensor:
        return weighted(units)[1].norms

    rough = surveys.rough_share(asker, share)
    if asker.plenty > 2:
        reach = means.reach(asker, norms, rough)
    else:
        (seen,) = surveys.survey(asker, [(norms, surveys.Grid(math.sqrt(k), tuning.FACTOR_BINS), rough)])
        reach = seen.tails[0].passed_by(tuning.REACH_ROWS * math.sqrt(k / share) / asker.power)
    (answer,) = asker.ask([queries.outer_sum(weighted, max(reach**2, k), min(share - rough, asker.noise.left))])
    sizes = np.sqrt(np.maximum(np.diag(answer.mean), 2 * answer.std))
    scales = np.outer(sizes, sizes)
    gains = 1 / (1 + (answer.std / scales / tuning.CORRELATION_DOUBT) ** 2)
    return valid(prior + gains * (answer.mean / scales - prior))


def of_walks(asker: Asker, walks: Sequence[Walk], share: float) -> Array:
    """The pilot's Hessian gives the correlation under equal variances, and a query corrects it."""
    vectors = np.array([walk.influence.vector for walk in walks])
    moments = vectors @ walks[0].pilot.geometry.hessian @ vectors.T
    sizes = np.sqrt(np.diag(moments).clip(1e-300))
    return correlation(asker, list(map(Terms.of, walks)), moments / sizes / sizes[:, None], share)


def clustered(
    asker: Asker, columns: Sequence[Terms], found: Sequence[Estimate], groups: int, share: float
) -> tuple[list[Estimate], Array]:
    """(the estimates with sampling errors from the noisy sums of `groups` public groups, their correlation)."""
    answers = asker.ask([queries.group_sums(each.values, groups, each.clip, share / len(columns)) for each in columns])
    results, scaled = [], []
    for column, estimate, answer in zip(columns, found, answers, strict=True):
        # In units of the noise, the squares about the mean have mean V + G − 1 and variance 4V + 2(G − 1).
        sums, dof = (answer.mean - answer.mean.mean()) / answer.std, groups - 1
        unit, plain = answer.std * column.gain, min(estimate.sampling_std / answer.std / column.gain, 1e100) ** 2
        seen = float(sums @ sums) - dof
        doubt = math.sqrt(4 * max(seen, 0) + 2 * dof)
        # Clustering seldom lowers a variance, so that is believed only where it is clear.
        variance = max(max(seen, 0) + tuning.CLUSTER_CAUTION * doubt, min(plain, seen + tuning.SIGNIFICANT * doubt))
        wider = replace(estimate, sampling_std=unit * math.sqrt(variance * groups / dof))
        least = replace(estimate, sampling_std=unit * math.sqrt(max(seen, min(plain, variance))))
        hidden = wider.std_error > tuning.WARN_CLUSTERS * least.std_error
        results.append(replace(wider, doubts=estimate.doubts + [HIDDEN] * hidden))
        scaled.append(sums / math.sqrt(max(variance, 1e-300)))
    return results, valid(np.array(scaled) @ np.array(scaled).T)


def valid(matrix: Array) -> Array:
    """A correlation matrix near one whose diagonal is ignored."""
    matrix = np.nan_to_num(matrix).clip(-1, 1)
    np.fill_diagonal(matrix, 1)
    values, vectors = np.linalg.eigh(matrix)
    matrix = (vectors * values.clip(0)) @ vectors.T
    sizes = np.sqrt(np.diag(matrix))
    return matrix / sizes / sizes[:, None]
