"""The columns' second moments, from which the pilot starts.

Numeric columns can be all but collinear, as a year and its square are. They are whitened by themselves, which is far
cheaper than with every level beside them.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.onestep import patterns, queries, surveys, tuning
from torchlocal.onestep.coordinates import Standard
from torchlocal.onestep.geometry import CONDITION, lifted, pooled, roots
from torchlocal.onestep.queries import Asker
from torchlocal.onestep.units import Units, Vectors
from torchlocal.onestep.weighting import equal_parts

MAX_ROUNDS, MAX_PATTERNS = 8, 2


@dataclass(frozen=True)
class Start:
    """
    Attributes:
        moment: a rough E[zzᵀ] over complete rows, and `plain` the same before any pattern was learnt.
        tied: any columns that determine each other.
        mimics: the patterns, as columns.
    """

    moment: Array
    plain: Array
    tied: list[int]
    mimics: Array


def second_moment(asker: Asker, standard: Standard) -> Start:
    d, found = len(standard.features), patterns.rises(standard)
    dense = [j for j in range(standard.size) if j == d or not standard.steps[j]]
    many = [j for effect in standard.effects for j in effect if j not in dense]
    moment, tied = _whitened(asker, standard, standard.moment(), dense, found)
    if _share(asker, standard, len(dense) + found.shape[1]) is None:  # so they can only be taken together
        many += [j for j in dense if j < d and j not in standard.asked]
        dense = [j for j in dense if j not in many]
        moment, tied = _whitened(asker, standard, moment, dense, found) if found.size else (moment, tied)
    plain = moment
    for _ in range(MAX_PATTERNS):
        if set(tied) & set(standard.asked):
            break
        if (more := patterns.extended(asker, standard, moment, found, many)).shape == found.shape:
            break
        found = more
        moment, tied = _whitened(asker, standard, moment, dense, found)
    return Start(moment, plain, tied, found)


def _share(asker: Asker, standard: Standard, q: int) -> float | None:
    """For one round on q columns, if that is worth asking."""
    needed = asker.share_for(tuning.ROOM * q, tuning.WHITENING_NOISE * standard.complete / math.sqrt(q)) if q else 0
    share = min(needed, tuning.COUNT_SHARE)
    return share * asker.noise.left if needed <= tuning.HOPELESS * share else None


def _whitened(
    asker: Asker, standard: Standard, moment: Array, dense: list[int], mimics: Array
) -> tuple[Array, list[int]]:
    """`moment`, with what the `dense` columns and `mimics` are found to share, and the columns that are tied."""
    d, basis = len(standard.features), np.c_[mimics, np.eye(standard.size)[:, dense]]
    q, block = basis.shape[1], basis.T @ moment @ basis
    if q == standard.intercept or (share := _share(asker, standard, q)) is None:
        return moment, []

    known, tied = block, []
    for _ in range(MAX_ROUNDS):
        known, least = _round(asker, basis, known, standard.complete, share)
        values, vectors = np.linalg.eigh(known)
        if (null := values < 100 * CONDITION * values[-1]).any():
            # No row lies along these directions, so stretching them would only magnify rounding.
            parts = zip(np.abs(basis).argmax(axis=0).tolist(), (vectors[:, null] ** 2).sum(1), strict=True)
            tied = sorted({j for j, part in parts if part > 0.02 and j < d})
            known = (vectors * np.where(null, tuning.SETTLED_WHITENING, values)) @ vectors.T
        if null.any() or least > tuning.SETTLED_WHITENING:
            break

    tied = tied if len(tied) > 1 else []
    # The other columns keep their means, and stay uncorrelated with these.
    known = known / known[-1, -1] if standard.intercept else known
    if standard.intercept and not mimics.size and not np.delete(moment[dense], dense, axis=1).any():
        moment[np.ix_(dense, dense)] = known
        return moment, tied
    through = np.linalg.lstsq(block, basis.T @ moment, rcond=None)[0]
    return moment + through.T @ (known - block) @ through, tied


def _round(asker: Asker, basis: Array, known: Array, complete: float, share: float) -> tuple[Array, float]:
    """(the second moment, its least eigenvalue in the coordinates that `known` whitens)."""
    (frame, inverse), q = roots(known), len(known)

    def whitened(units: Units) -> tuple[Tensor, Vectors]:
        return equal_parts(units), Vectors.product(units.x, basis @ frame)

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
                partial(_size, basis @ frame @ vectors[:, i]),
                surveys.Grid(values[i] ** 0.5 / 4, tuning.COARSE_BINS),
                each,
            )
            for i in weak
        ]
        for i, seen in zip(weak, surveys.survey(asker, asked), strict=True):
            values[i] = seen.size() ** 2 / complete or values[i]
    return inverse @ (vectors * values) @ vectors.T @ inverse, float(values.min())


def _size(direction: Array, units: Units) -> Tensor:
    sizes = units.dot(direction).abs()
    return sizes if units.owner is None else units.spread(units.total(equal_parts(units) * sizes.square()).sqrt())
