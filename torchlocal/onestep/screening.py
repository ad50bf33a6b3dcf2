"""Noisy counts of what may be wrong with the input: incomplete rows, rows outside a range, and empty levels."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlocal.checks import LARGEST_BOUND
from torchlocal.glm.losses import LARGEST_OUTCOME
from torchlocal.glm.problem import Problem
from torchlocal.onestep import queries, tuning
from torchlocal.onestep.locating import Column
from torchlocal.onestep.queries import Asker
from torchlocal.rows import Batch

ROUNDING = 1e-6  # a value that the projection moves by less than this part of itself was inside


@dataclass(frozen=True)
class Screening:
    """
    Attributes:
        complete: the share of rows that are complete.
        outside: the share of complete rows that were moved into a range, if it is large enough to matter.
        moved: the features, and last the outcome, in which that was seen.
    """

    complete: float
    outside: float
    moved: list[int]


def screen(asker: Asker, problem: Problem, gaps: bool) -> Screening:
    """`gaps` is whether the source is of a kind that can have incomplete rows. Each unit must be one row."""
    assert not asker.rows.people
    domain, loss, d = problem.design.domain, problem.loss, problem.design.features
    stated = not loss.labels and min(map(abs, loss.outcome_range)) < LARGEST_OUTCOME
    ranged = np.r_[np.abs(domain.bounds()).min(axis=0) < LARGEST_BOUND, stated]
    if not gaps and not ranged.any():
        return Screening(1.0, 0.0, [])

    def prepare(batch: Batch) -> tuple[Tensor, Tensor]:
        x, y = batch.x.double(), batch.y.reshape(-1).double()
        inside = problem.design.projection.into(x, x.new_empty(x.shape))
        within = y if loss.labels else y.clamp(*loss.outcome_range)
        complete = torch.ones_like(y) if batch.complete is None else batch.complete.double()
        if x.is_cpu and torch.equal(x, inside) and torch.equal(y, within):  # the usual block has few votes to count
            votes = y.new_zeros(len(y) - int(complete.sum()), d + 3)
            votes[:, -1] = 1
            return votes, y
        moved = torch.cat([_moved(x, inside).T, _moved(y, within)[None]])
        votes = y.new_empty(d + 3, len(y))
        count = votes[:-2].copy_(moved).sum(0) * complete
        # Half of a row's vote says that it moved, and half says where.
        votes[:-2] *= complete / (2 * count.clamp(min=1)).sqrt()
        votes[-2], votes[-1] = count.clamp(max=1) / math.sqrt(2), 1 - complete
        return votes.T, y

    needed = asker.share_for(2, tuning.OUTSIDE / 3)
    query = queries.vote_sum(lambda units: units.x, min(needed, tuning.SCREEN_SHARE) * asker.noise.left)
    (answer,) = Asker(asker.rows.view(prepare, d + 3), asker.noise).ask([query])
    *where, anywhere, incomplete = answer.mean.tolist()
    clear = tuning.CERTAIN * answer.std
    complete = max(1 - incomplete, 2 * answer.std, 1 / asker.n) if gaps and incomplete > clear else 1.0
    outside = min(math.sqrt(2) * anywhere / complete, 1.0)
    if anywhere < clear or outside < tuning.OUTSIDE:
        return Screening(min(complete, 1.0), 0.0, [])
    # The column with the most votes is named on weaker evidence, since some column must be the cause.
    votes = np.where(ranged, where, 0.0)
    named = (votes > max(clear, votes.max() / 4)) | ((votes == votes.max()) & (votes > clear / 2))
    return Screening(min(complete, 1.0), outside, np.flatnonzero(named).tolist())


def _moved(given: Tensor, inside: Tensor) -> Tensor:
    return (given - inside).abs_() > inside.abs().mul_(ROUNDING)


def empty_levels(asker: Asker, problem: Problem, columns: list[Column], complete: float) -> list[int]:
    """The indicators that match next to no row. `asker` holds `projected_rows`.

    A factor with many levels is expected to have rare ones, so it is left alone, as are many undeclared
    indicators.
    """
    factors = [list(factor) for factor in problem.design.domain.factors()]
    declared = {j for factor in factors for j in factor}
    factors.append([j for j, column in enumerate(columns[:-1]) if j not in declared and column.rare()])
    crowded = {j for factor in factors if len(factor) > tuning.FEW_LEVELS for j in factor} | problem.pooled
    suspects = [
        j
        for j, column in enumerate(columns[:-1])
        if j not in crowded and not column.seen and column.step and column.values[0] == 0 and column.shares[1] < 0.5
    ]
    share = min(asker.share_for(1, tuning.EMPTY_COUNT / asker.n), tuning.EMPTY_SHARE) * asker.noise.left
    if len(suspects) > tuning.FEW_LEVELS or 2 / (asker.power * math.sqrt(share)) > tuning.RARE_LEVEL * complete:
        return []
    # A cheap count clears most suspects, and only the rest get the dear one.
    for part in (0.2, 1.0):
        if not suspects:
            break
        (answer,) = asker.ask([_matches(suspects, part * share)])
        suspects = [
            j for j, count in zip(suspects, answer.mean.ravel(), strict=True) if count < tuning.EMPTY * answer.std
        ]
    return suspects


def _matches(columns: list[int], share: float) -> queries.Query:
    if len(columns) == 1:
        return queries.positive_sum(lambda units: (units.x[:, columns[0]].abs() > 0).double(), 1, share)
    return queries.vote_sum(lambda units: (units.x[:, columns].abs() > 0).double(), share)
