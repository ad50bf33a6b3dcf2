"""Columns in which most rows hold one value. Only the other rows vote, so they are counted far more cheaply."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchlocal.onestep import queries, tuning
from torchlocal.onestep.locating import COARSE_EDGES, FINE_EDGES, Bins, Column, occupied, split
from torchlocal.onestep.queries import Asker
from torchlocal.onestep.units import Units, finite

USUAL_SIZES = (1e-3, 1e8)  # of measured values: weaker evidence is enough to place a column here


@dataclass(frozen=True)
class Usual:
    """The value that most rows of a column hold, within `tolerance`, and the column's range."""

    value: float
    tolerance: float
    low: float
    high: float

    def gaps(self, values: Tensor) -> Tensor:
        """Each row's departure from the value, or 0 if it is incomplete."""
        gaps = finite(values - self.value)
        gaps.masked_fill_((gaps - 1).abs() <= min(self.tolerance, 1e-3), 1)
        return gaps.masked_fill_(gaps.abs() <= self.tolerance, 0)

    def bins(self, fine: bool = False) -> Bins:
        """For the departures."""
        return Bins.within(self.low - self.value, self.high - self.value, FINE_EDGES if fine else COARSE_EDGES)


def describe(asker: Asker, columns: dict[int, Usual], complete: float, vital: bool) -> dict[int, Column]:
    """`vital` columns get more of the budget, and their size is never guessed."""
    most = tuning.VITAL_SHARE if vital else tuning.COUNT_SHARE / 2
    for share in (most / 10, most / 2) if vital else (most / 2,):
        ones, others, blur = _count(asker, columns, share, complete)
        if min(ones[j] + others[j] for j in columns) > tuning.CERTAIN * math.sqrt(2) * blur:
            break
    clear = blur * math.sqrt(tuning.SIGNIFICANT**2 + 2 * math.log(len(columns)))
    numbers = [
        j
        for j in columns
        if others[j] > clear or (ones[j] > clear and others[j] > max(ones[j] / 2, tuning.LIKELY * blur))
    ]
    found = {j: usual.bins().unseen(0, blur) for j, usual in columns.items()}

    # A control of which nothing can be seen is most likely a rare indicator.
    flags = [j for j, usual in columns.items() if usual.bins().high >= 1 and (ones[j] > clear or not vital)]
    for j, column in indicators({j: ones[j] for j in flags}, blur).items():
        found[j] = replace(column, guessed=ones[j] < clear)
    if numbers:
        sizes = {j: min(max(ones[j], 0) + others[j], 1 - tuning.UNCOMMON) for j in numbers}
        needed = asker.share_for(math.sqrt(2), min(sizes.values()) * complete / tuning.SPARSE_CLARITY)
        needed = max(needed, tuning.LEAST_PLACING * vital)
        bins = {j: columns[j].bins(fine=needed < 3 * most) for j in numbers}
        found |= _place(asker, columns, bins, sizes, min(needed, most), complete)
    return {j: replace(column, values=column.values + columns[j].value) for j, column in found.items()}


def indicators(ones: dict[int, float], blur: float) -> dict[int, Column]:
    """From noisy shares of ones. Many too small to tell apart are moved toward their mean, lest their errors add up."""
    faint = np.array([share for share in ones.values() if share < tuning.SIGNIFICANT * blur])
    middle, gain, found = blur, 0.5, {}
    if len(faint) > tuning.FEW_LEVELS:
        middle, gain = (
            max(faint.mean(), blur / math.sqrt(len(faint))),
            max(1 - blur**2 / max(faint.var(), blur**2), 0.1),
        )
    for j, share in ones.items():
        likely = share if share > tuning.SIGNIFICANT * blur else middle + gain * (share - middle)
        found[j] = replace(Column.two_valued(0, 1, likely, blur), seen=min(share, 1 - share) > tuning.LIKELY * blur)
    return found


def _count(
    asker: Asker, columns: dict[int, Usual], share: float, complete: float
) -> tuple[dict[int, float], dict[int, float], float]:
    """(each column's share of rows that depart by exactly 1, its share that depart otherwise, their noise)."""

    def votes(units: Units) -> Tensor:
        gaps = torch.stack([usual.gaps(units.x[:, j]) for j, usual in columns.items()], dim=1)
        return torch.cat([gaps == 1, (gaps != 0) & (gaps != 1)], dim=1).double()

    (answer,) = asker.ask([queries.vote_sum(votes, share * asker.noise.left)])
    ones, others = (dict(zip(columns, part, strict=True)) for part in (answer.mean / complete).reshape(2, -1).tolist())
    return ones, others, answer.std / complete


def _place(
    asker: Asker,
    columns: dict[int, Usual],
    bins: dict[int, Bins],
    sizes: dict[int, float],
    share: float,
    complete: float,
) -> dict[int, Column]:
    """The departures, in columns that have them in about the shares `sizes` of the rows."""

    def votes(units: Units) -> Tensor:
        parts = []
        for j, cuts in bins.items():
            gaps = columns[j].gaps(units.x[:, j])
            places = torch.bucketize(gaps, gaps.new_tensor(cuts.edges), right=True)
            parts.append(one_hot(places, len(cuts.edges) + 1) * (gaps != 0)[:, None])
        return torch.cat(parts, dim=1).double()

    (answer,) = asker.ask([queries.vote_sum(votes, share * asker.noise.left)])
    found, blur = {}, answer.std / complete
    for j, counts in zip(bins, split(answer.mean / complete, [cuts.edges for cuts in bins.values()]), strict=True):
        tops = bins[j].sizes()
        counts = np.where(tops > np.finfo(float).tiny, counts, 0.0)
        # A false bin above the true ones would make the step so large that the column drops out of the model.
        shares = occupied(counts, blur, tops)
        shares *= (shares > tuning.LIKELY * blur) | (tops < tops[np.argmax(shares)])
        best = counts[(tops > USUAL_SIZES[0]) & (tops < USUAL_SIZES[1])].max(initial=0)
        if not shares.any() and best > tuning.SIGNIFICANT * blur:
            shares = np.where(counts == best, counts, 0.0)
        if shares.any():
            values, masses = bins[j].points(shares * sizes[j] / shares.sum())
            step = math.sqrt(values**2 @ masses / sizes[j])
            found[j] = Column(np.r_[0, values], np.r_[1 - sizes[j], masses], step)
        else:
            found[j] = replace(bins[j].unseen(0, sizes[j]), seen=not columns[j].tolerance)
    return found
