"""Combinations of many columns that mimic an asked one, and so are whitened together with it.

Within a person, whatever grows with time is all but collinear with the years, and a price may be with the products'
levels. That is spread over all of their columns, and too thinly for a noisy Hessian to show.
"""

import math

import numpy as np

from torchlocal.checks import Array
from torchlocal.onestep import queries, tuning
from torchlocal.onestep.coordinates import Standard
from torchlocal.onestep.geometry import CONDITION, roots
from torchlocal.onestep.queries import Asker
from torchlocal.onestep.units import Units, Vectors
from torchlocal.onestep.weighting import equal_parts


def rises(standard: Standard) -> Array:
    """Beside a person's own effect, each other effect's even rise over its levels, as the columns of a matrix."""
    found = np.zeros((standard.size, 0))
    for effect in standard.effects if standard.absorbed and not standard.steps.all() else ():
        found = _added(standard, found, standard.rise(effect), 0.0)
    return found


def extended(asker: Asker, standard: Standard, moment: Array, found: Array, many: list[int]) -> Array:
    """`found`, and what the `many` columns still share with the asked ones, if it is much. `moment` knows `found`."""
    asked, count = [j for j in standard.asked if not standard.steps[j]], len(many)
    if count <= tuning.FEW_LEVELS or not asked:
        return found
    clip, complete = math.sqrt(1 + count * tuning.PATTERN_CLIP), standard.complete
    needed = asker.share_for(2 * clip, tuning.PATTERN_NOISE * complete / math.sqrt(count))
    share = min(needed, tuning.COUNT_SHARE * min(tuning.FEW_LEVELS / len(asked), 1))
    if needed > tuning.HOPELESS * share:
        return found
    frame, spread = np.zeros((standard.size, count)), standard.moment()
    frame[many] = roots((spread + tuning.PATTERN_FLOOR / count * standard.floor())[np.ix_(many, many)])[0]

    def whitened(units: Units) -> Vectors:
        return Vectors.product(units.x, frame)

    def products(j: int) -> queries.Weighted:
        known = np.linalg.lstsq(found.T @ moment @ found, found.T @ moment[j], rcond=None)[0]
        rest = np.eye(standard.size)[j] - found @ known
        rest /= math.sqrt(max(rest @ moment @ rest, CONDITION))
        return lambda units: (equal_parts(units) * units.dot(rest), units.once(whitened))

    for answer in asker.ask([queries.vector_sum(products(j), clip, share * asker.noise.left) for j in asked]):
        chance = (count + tuning.SIGNIFICANT * math.sqrt(2 * count)) * answer.std**2
        found = _added(standard, found, frame @ answer.mean, max(chance, tuning.PATTERN_PART * complete**2))
    return found


def _added(standard: Standard, found: Array, pattern: Array, least: float) -> Array:
    """With the part of `pattern` that is new, scaled to a variance of 1, if its variance is above `least`."""
    moment = standard.moment()
    new = pattern - found @ (found.T @ moment @ pattern)
    variance = float(new @ moment @ new)
    return np.c_[found, new / math.sqrt(variance)] if variance > least else found
