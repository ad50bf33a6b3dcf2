"""The columns' second moments, from which the pilot starts.

Numeric columns can be all but collinear, as a year and its square are. They are whitened by themselves, which is far
cheaper than with every level beside them.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.onestep import queries, surveys, tuning
from torchlocal.onestep.coordinates import Standard
from torchlocal.onestep.geometry import CONDITION, lifted, pooled, roots
from torchlocal.onestep.queries import Asker, Units, Vectors

MAX_ROUNDS = 8


def second_moment(asker: Asker, standard: Standard) -> tuple[Array, list[int]]:
    """(a rough E[zzᵀ] over complete rows, any numeric columns that determine each other)."""
    moment, d = standard.moment(), len(standard.features)
    dense = [j for j in range(standard.size) if j == d or not standard.steps[j]]
    q, block = len(dense), np.ix_(dense, dense)
    if q == standard.intercept:
        return moment, []
    needed = asker.share_for(tuning.ROOM * q, tuning.WHITENING_NOISE * standard.complete / math.sqrt(q))
    if needed > 25 * tuning.COUNT_SHARE:  # the noise would be five times what is wanted
        return moment, []

    known, tied, share = moment[block], [], min(needed, tuning.COUNT_SHARE) * asker.noise.left
    for _ in range(MAX_ROUNDS):
        known, least = _round(asker, dense, known, standard.complete, share)
        values, vectors = np.linalg.eigh(known)
        if (null := values < 100 * CONDITION * values[-1]).any():
            # No row lies along these directions, so stretching them would only magnify rounding.
            tied = [j for j, part in zip(dense, (vectors[:, null] ** 2).sum(1), strict=True) if part > 0.02 and j < d]
            known = (vectors * np.where(null, tuning.SETTLED_WHITENING, values)) @ vectors.T
        if null.any() or least > tuning.SETTLED_WHITENING:
            break

    tied = tied if len(tied) > 1 else []
    # The other columns keep their means, and stay uncorrelated with these.
    known = known / known[-1, -1] if standard.intercept else known
    if standard.intercept and not np.delete(moment[dense], dense, axis=1).any():
        moment[block] = known
        return moment, tied
    through = np.linalg.lstsq(moment[block], moment[dense], rcond=None)[0]
    return moment + through.T @ (known - moment[block]) @ through, tied


def _round(asker: Asker, columns: list[int], known: Array, complete: float, share: float) -> tuple[Array, float]:
    """(the second moment, its least eigenvalue in the coordinates that `known` whitens)."""
    (frame, inverse), q = roots(known), len(columns)

    def whitened(units: Units) -> tuple[Tensor, Vectors]:
        return _shares(units), Vectors.product(units.x if q == units.x.shape[1] else units.x[:, columns], frame)

    (answer,) = asker.ask([queries.outer_sum(whitened, tuning.ROOM * q, share)])
    moment, error = pooled(complete * np.eye(q), answer, math.inf)
    values, vectors = np.linalg.eigh(lifted(moment, error) / complete)
    blur = tuning.SIGNIFICANT * error * math.sqrt(q) / complete
    if values[0] < blur < 0.6:
        # Weak directions are far better resolved than their lengths, which a histogram finds at any size.
        weak = np.flatnonzero(values < blur)
        each = min(asker.share_for(math.sqrt(2), tuning.COUNT_NOISE * complete), share / len(weak))
        asked = [
            (
                partial(_size, columns, frame @ vectors[:, i]),
                surveys.Grid(values[i] ** 0.5 / 4, tuning.COARSE_BINS),
                each,
            )
            for i in weak
        ]
        for i, seen in zip(weak, surveys.survey(asker, asked), strict=True):
            values[i] = seen.size() ** 2 / complete or values[i]
    return inverse @ (vectors * values) @ vectors.T @ inverse, float(values.min())


def _size(columns: list[int], direction: Array, units: Units) -> Tensor:
    sizes = (units.x[:, columns] @ units.x.new_tensor(direction)).abs()
    return sizes if units.owner is None else units.spread(units.total(_shares(units) * sizes.square()).sqrt())


def _shares(units: Units) -> Tensor:
    """Each row's share of its unit, in which all complete rows count alike."""
    if units.owner is None or units.complete is None:
        return torch.ones_like(units.y)
    return units.complete / units.each(units.total(units.complete.double()).clamp(min=1))
