"""Where each column and the outcome lie, from noisy counts alone. A stated range only narrows the search."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchlocal.glm.problem import Problem
from torchlocal.onestep import queries, sparse, tuning
from torchlocal.onestep.locating import Column, Search, split
from torchlocal.onestep.queries import Asker
from torchlocal.onestep.units import Units
from torchlocal.rows import Batch, Rows
from torchlocal.rows.regression import targets

MAX_LOOKS = 30


def projected_rows(rows: Rows, problem: Problem) -> Rows:
    """Rows whose x is the features, projected into the domain, and then the outcome. Incomplete rows are NaN."""

    def prepare(batch: Batch) -> tuple[Tensor, Tensor]:
        y = targets(batch, problem.loss)
        x = y.new_empty(problem.design.features + 1, len(y)).T  # queries take it column by column
        problem.design.projection.into(batch.x, x[:, :-1])
        x[:, -1] = y
        return x if batch.complete is None else x.masked_fill_(~batch.complete[:, None], math.nan), y

    return rows.view(prepare, problem.design.features + 1)


def _outcomes(rows: Rows, problem: Problem) -> Rows:
    """The last column of `projected_rows` alone."""

    def prepare(batch: Batch) -> tuple[Tensor, Tensor]:
        y = targets(batch, problem.loss)
        return (y if batch.complete is None else y.masked_fill(~batch.complete, math.nan))[:, None], y

    return rows.view(prepare, 1)


def describe(asker: Asker, problem: Problem, complete: float, asked: list[int]) -> list[Column]:
    """The features and then the outcome.

    Args:
        asker: on `projected_rows`, of which the share `complete` are complete.
        asked: the features whose coefficients are wanted. They and the outcome get a closer look if they are sparse.
    """
    loss, domain, d = problem.loss, problem.design.domain, problem.design.features
    low, high = (np.r_[bounds, limit] for bounds, limit in zip(domain.bounds(), loss.outcome_range, strict=True))
    factors = domain.factors() if problem.absorbed is None else problem.absorbed
    declared = [j for factor in factors for j in factor]
    last = d + (not loss.labels and problem.absorbed is None)
    unknown = [j for j in range(last) if j not in declared and low[j] <= 0 <= high[j]]
    found = (
        {d: _labels(Asker(_outcomes(asker.rows, problem), asker.noise), loss.labels, complete)} if loss.labels else {}
    )

    # Most wide designs are made of indicators, which need only a count each.
    ones, others, blur = _count(asker, declared, unknown, len(factors), complete, problem.absorbed is not None)
    for factor in factors:
        found |= sparse.indicators({j: ones[j] for j in factor}, blur)
    plain = [
        j for j in unknown if ones[j] > tuning.SIGNIFICANT * blur and others[j] < min(blur * tuning.LIKELY, ones[j] / 3)
    ]
    found |= sparse.indicators({j: ones[j] for j in plain}, blur)
    if problem.absorbed is not None:
        # Less a person's mean, an uncommon indicator is many small values, which would hide its few large ones.
        levels = {j for factor in factors if len(factor) > 1 for j in factor}
        uncommon = [j for j in found if j in levels or (j not in asked and ones[j] < tuning.UNCOMMON / 2)]
        found, unknown = {j: _centred(found[j]) for j in uncommon}, []

    usual = {
        j: (0.0, 0.0)
        for j in unknown
        if j not in found and ones[j] + others[j] + tuning.LIKELY * blur < tuning.UNCOMMON
    }
    searches = {j: Search(low[j], high[j]) for j in range(d + 1) if j not in found and j not in usual}
    _search(asker, searches, complete)
    found |= {j: search.result for j, search in searches.items()}
    usual |= {j: search.usual for j, search in searches.items() if search.usual is not None}

    vital = [j for j in usual if j == d or (j in asked and len(asked) <= tuning.FEW_LEVELS)]
    for columns in filter(None, (vital, [j for j in usual if j not in vital])):
        given = {j: sparse.Usual(*usual[j], low[j], high[j]) for j in columns}
        for j, column in sparse.describe(asker, given, complete, columns is vital).items():
            # Rows far from a narrow cluster decide its column's size, if there are any.
            if j not in searches or searches[j].atom:
                found[j] = column
            elif column.seen and not column.guessed and column.variance > tuning.FAR_ROWS * found[j].variance:
                found[j] = replace(column, step=0.0)
    dense = _entangled(problem, found) if problem.absorbed is None else ()
    return [replace(found[j], step=0.0) if j in dense else found[j] for j in range(d + 1)]


def _entangled(problem: Problem, found: dict[int, Column]) -> set[int]:
    """A common level and its product with a number can be all but collinear, so both are whitened as numbers are."""

    def common(j: int) -> bool:
        return not found[j].step or 1 - found[j].shares.max() > tuning.ENTANGLED

    numeric = {j: lower for j, lower in problem.products.items() if len(found[j].values) > 2 or found[j].step != 1}
    return {i for j, lower in numeric.items() if all(map(common, [j, *lower])) for i in (j, *lower)}


def _centred(indicator: Column) -> Column:
    return replace(indicator, values=tuning.WITHIN * (indicator.values - indicator.mean), step=tuning.WITHIN)


def _labels(asker: Asker, labels: tuple[float, float], complete: float) -> Column:
    """A rare label is counted again, more closely."""
    first = min(asker.share_for(1, tuning.COUNT_NOISE * complete / 6), tuning.COUNT_SHARE / 2)
    for share in (first, tuning.COUNT_SHARE):
        query = queries.positive_sum(lambda units: (units.x[:, -1] == labels[1]).double(), 1, share * asker.noise.left)
        (rate,) = asker.ask([query])
        if min(float(rate.mean), complete - float(rate.mean)) > tuning.SIGNIFICANT * rate.std:
            break
    return Column.two_valued(*labels, float(rate.mean) / complete, rate.std / complete)


def _count(
    asker: Asker, declared: list[int], unknown: list[int], factors: int, complete: float, cells: bool
) -> tuple[dict[int, float], dict[int, float], float]:
    """(each column's share of ones, each unknown one's share of values other than 0 and 1, their noise).

    A row splits its vote among the columns in which it is not 0, and one more that measures the votes' mean weight.
    With `cells`, the columns are counted as they were before each person's mean was taken off.
    """
    listed = declared + unknown
    if not listed:
        return {}, {}, 0.0

    def votes(units: Units) -> Tensor:
        rows = (
            units.cells.masked_fill(units.x[:, :1].isnan(), math.nan) if cells and units.cells is not None else units.x
        )
        x = _columns(rows, listed).T
        found, rest = x.new_empty(len(listed) + len(unknown) + 1, x.shape[1]), slice(len(declared), None)
        # Comparisons are several times faster if they write floats.
        ones = torch.eq(x, 1, out=found[: len(listed)])
        found[-1] = ~x[0].isnan()
        torch.gt(x[rest].abs_(), 0, out=found[len(listed) : -1]).sub_(ones[rest])
        return found.T

    groups = factors + min(len(unknown), 2 * math.sqrt(len(unknown)))
    share = min(asker.share_for(math.sqrt(2 + groups), tuning.COUNT_NOISE * complete / 2), tuning.COUNT_SHARE)
    (answer,) = asker.ask([queries.vote_sum(votes, share * asker.noise.left)])
    whole = min(max(answer.mean[-1], tuning.SIGNIFICANT * answer.std), complete)
    ones, others = np.split(answer.mean[:-1] / whole, [len(listed)])
    return dict(zip(listed, ones, strict=True)), dict(zip(unknown, others, strict=True)), answer.std / whole


def _search(asker: Asker, searches: dict[int, Search], complete: float) -> None:
    reserve = (1 - tuning.COLUMNS_SHARE) * asker.noise.left
    for look in range(MAX_LOOKS):
        if not (active := {j: search for j, search in searches.items() if not search.done}):
            break
        wanted = min(tuning.COUNT_NOISE * (2 if s.zoomed else 1 / (1 + 2 * s.misses)) for s in active.values())
        needed, most = asker.share_for(math.sqrt(2 * len(active)), wanted * complete), (asker.noise.left - reserve) / 2
        if look and needed > 8 * most:
            break
        edges = [search.bins.edges for search in active.values()]
        (answer,) = asker.ask([queries.histograms(partial(_some, list(active)), edges, min(needed, most))])
        for search, counts in zip(active.values(), split(answer.mean / complete, edges), strict=True):
            search.read(counts, answer.std / complete)


def _some(columns: list[int], units: Units) -> Tensor:
    return _columns(units.x, columns)


def _columns(x: Tensor, listed: list[int]) -> Tensor:
    """A copy, laid out by column."""
    return x.T.index_select(0, torch.tensor(listed, device=x.device)).T
