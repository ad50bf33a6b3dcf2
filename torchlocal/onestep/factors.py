"""Which indicators are the levels of one factor, where the domain does not say.

A factor's reference level is told from the others only by all of their columns together. A noisy Hessian cannot show
so thin a direction, and the reference's effect would be left among the confounders.
"""

import math
from functools import partial
from itertools import groupby

import numpy as np
from torch import Tensor

from torchlocal.glm.problem import Problem
from torchlocal.onestep import queries, tuning
from torchlocal.onestep.locating import Column
from torchlocal.onestep.queries import Asker
from torchlocal.onestep.units import Units

MAX_LOOKS = 6


def find(asker: Asker, problem: Problem, columns: list[Column], complete: float) -> list[range]:
    """The declared factors, and runs of other indicators of which a row has only one. `asker` has projected rows."""
    found, looks = list(problem.design.domain.factors()), 0
    if problem.absorbed is not None or not problem.design.intercept:
        return found
    declared, least = {j for factor in found for j in factor}, tuning.FEW_LEVELS
    flags = [j not in declared and column.values.tolist() == [0, 1] for j, column in enumerate(columns[:-1])]
    share = min(asker.share_for(math.sqrt(2), tuning.RARE_LEVEL * complete / 2), tuning.COUNT_SHARE / 4)
    for flag, members in groupby(range(len(flags)), flags.__getitem__):
        run = list(members) * flag
        while len(run) >= least and looks < MAX_LOOKS:
            totals = np.cumsum([columns[j].mean for j in run])
            end = 1
            if totals[least - 1] < 1:
                query = queries.histogram(partial(_alone, run), np.arange(1.5, len(run)), share * asker.noise.left)
                (answer,), looks = asker.ask([query]), looks + 1
                clashes = (answer.mean[:-1] > tuning.SIGNIFICANT * answer.std) | (totals[1:] > tuning.ALL_LEVELS)
                end += int(np.argmax(np.r_[clashes, True]))
            found += [range(run[0], run[0] + end)] * (end >= least)
            run = run[end:]
    return found


def _alone(run: list[int], units: Units) -> Tensor:
    """How many of the columns come before a row's second 1."""
    return ((units.x[:, run] == 1).cumsum(1) < 2).sum(1).double()
