"""Combinations of the levels of fixed effects that may mimic a numeric column, and so are whitened with the numbers.

Within a person, whatever grows with time is all but collinear with the years. That is spread over all of their
columns, and too thinly for a noisy Hessian to show.
"""

import math

import numpy as np

from torchlocal.checks import Array
from torchlocal.onestep import queries, tuning
from torchlocal.onestep.coordinates import Standard
from torchlocal.onestep.geometry import CONDITION, roots
from torchlocal.onestep.queries import Asker, Units, Vectors
from torchlocal.onestep.weighting import equal_parts


def rises(standard: Standard) -> Array:
    """Each effect's even rise over its levels, as the columns of a matrix."""
    found = np.zeros((standard.size, 0))
    for effect in standard.effects if not standard.steps.all() else ():
        found = _added(standard, found, standard.rise(effect), 0.0)
    return found


def extended(asker: Asker, standard: Standard, moment: Array, found: Array) -> Array:
    """`found`, and what the levels still share with the asked columns, if that is much. `moment` knows of `found`."""
    asked, levels = [j for j in standard.asked if not standard.steps[j]], [j for f in standard.effects for j in f]
    if not levels or not 0 < len(asked) <= tuning.FEW_LEVELS:
        return found
    frame, spread = np.zeros((standard.size, len(levels))), standard.moment()
    frame[levels] = roots((spread + tuning.PATTERN_FLOOR / len(levels) * standard.floor())[np.ix_(levels, levels)])[0]
    clip, share = math.sqrt(1 + len(levels) / tuning.PATTERN_ROWS), tuning.COUNT_SHARE * asker.noise.left / len(asked)

    def whitened(units: Units) -> Vectors:
        return Vectors.product(units.x, frame)

    def products(j: int) -> queries.Weighted:
        rest = (
            np.eye(standard.size)[j] - found @ np.linalg.lstsq(found.T @ moment @ found, found.T @ moment[j], None)[0]
        )
        rest /= math.sqrt(max(rest @ moment @ rest, CONDITION))
        return lambda units: (equal_parts(units) * (units.x @ units.x.new_tensor(rest)), units.once(whitened))

    for answer in asker.ask([queries.vector_sum(products(j), clip, share) for j in asked]):
        chance = (len(levels) + tuning.SIGNIFICANT * math.sqrt(2 * len(levels))) * answer.std**2
        found = _added(standard, found, frame @ answer.mean, max(chance, tuning.PATTERN_PART * standard.complete**2))
    return found


def _added(standard: Standard, found: Array, pattern: Array, least: float) -> Array:
    """With the part of `pattern` that is new, scaled to a variance of 1, if its variance is above `least`."""
    moment = standard.moment()
    new = pattern - found @ (found.T @ moment @ pattern)
    variance = float(new @ moment @ new)
    return np.c_[found, new / math.sqrt(variance)] if variance > least else found
