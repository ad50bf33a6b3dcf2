"""Each query's sensitivity, on worst-case neighbours, and that whole runs use nothing else."""

import itertools
import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from neighbours import changes
from support import logistic_rows, one_step

import torchlocal
from torchlocal import Box, LogisticLoss, OneHot, Product, RobustLoss, SquaredLoss
from torchlocal.onestep import queries
from torchlocal.onestep.units import Units, Vectors
from torchlocal.privacy.noise import NoiseSource
from torchlocal.rows import Batch, Group, Rows, Source, forms

WILD = [0.0, 1e-320, 0.3, -1.0, 2.0, 1e200, -1e200, math.inf, -math.inf, math.nan]
POINTS = [[1.0, 0], [0, 1], [-1, 0], [0, 0], [3e100, 4e100], [1e-170, 0], [1e-162, 0], [1e200, 1], [math.inf, math.nan]]
EDGES = np.array([-1.0, 0, 0.5, 4])


def weighted(units):
    return units.y, Vectors(units.x)


QUERIES = {
    "positive_sum": queries.positive_sum(lambda units: units.y, 1.5, 1),
    "moments": queries.moments(lambda units: units.y, -1, 2, 1),
    "histogram": queries.histogram(lambda units: units.y, EDGES, 1),
    "histogram, edges in disorder": queries.histogram(lambda units: units.y, EDGES[[0, 3, 1, 2]], 1),
    "histograms": queries.histograms(lambda units: units.x, [EDGES, EDGES], 1),
    "vote_sum": queries.vote_sum(lambda units: units.x * units.y[:, None], 1),
    "vector_sum": queries.vector_sum(weighted, 1.5, 1),
    "group_sums": queries.group_sums(lambda units: units.y, 3, 1.5, 1),
    "outer_sum": queries.outer_sum(weighted, 1.5, 1),
}


def block(x, y, owner=None):
    return Units(x, y, owner, cluster=(x > 0).sum(1))


def unit(rows, grouped=False):
    x, y = (torch.tensor(part, dtype=torch.float64) for part in zip(*rows, strict=True))
    return block(x, y, torch.zeros(len(y), dtype=torch.long) if grouped else None)


def largest_change(query, units):
    """Over all pairs of single units, over the stated sensitivity."""
    terms = torch.stack([query.terms(one).double().ravel() for one in units])
    return torch.cdist(terms, terms, compute_mode="donot_use_mm_for_euclid_dist").max().item() / query.sensitivity


@pytest.mark.parametrize("name", QUERIES)
def test_a_query_attains_its_sensitivity_and_no_more(name):
    units = [unit([row]) for row in itertools.product(POINTS, WILD)]
    assert largest_change(QUERIES[name], units) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("name", QUERIES)
def test_a_unit_of_many_rows_counts_no_more_than_one(name):
    rng, rows = np.random.default_rng(0), list(itertools.product(POINTS, WILD))
    mixed = [[rows[i] for i in rng.integers(len(rows), size=rng.integers(2, 9))] for _ in range(150)]
    units = [unit(part, grouped=True) for part in [*([row] * 50 for row in rows), *mixed]]
    assert largest_change(QUERIES[name], units) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("name", QUERIES)
def test_a_block_is_the_sum_of_its_units(name):
    generator = torch.Generator().manual_seed(0)
    x, y = (torch.randn(size, generator=generator, dtype=torch.float64) for size in ((40, 2), (40,)))
    owner, terms = torch.arange(40) % 7, QUERIES[name].terms
    apart = sum(terms(block(x[owner == i], y[owner == i], 0 * owner[owner == i])) for i in range(7))
    torch.testing.assert_close(terms(block(x, y, owner)), apart)
    torch.testing.assert_close(terms(block(x, y)), terms(block(x, y, torch.arange(40))))


def test_the_moments_add_nothing_to_the_sensitivity_anywhere():
    units = [unit([([0, 0], value)]) for value in np.linspace(-1.5, 2.5, 801)]
    assert largest_change(QUERIES["moments"], units) == pytest.approx(1, abs=1e-12)


def test_the_moments_are_read_back():
    values = np.array([-7, -0.5, 0.25, 2.01, 9, 9])
    sums = QUERIES["moments"].terms(unit([([0, 0], value) for value in values])).numpy()
    moments = queries.Moments(queries.Answer(sums / 6, 1.0), -1, 2)
    below, above = moments.clipped().mean
    assert (below, above) == pytest.approx((1 / 6, (2 + 1 / 15) / 6))
    assert moments.mean(above - below).mean == pytest.approx(values.clip(-1, 2).mean())
    assert moments.square(above - below).mean == pytest.approx((values.clip(-1, 2) ** 2).mean())


def awkward_table(n=6000):
    """With a column of each kind that takes its own queries."""
    rng = np.random.default_rng(0)
    year = rng.integers(2000, 2021, n).astype(float)
    columns = {
        "year": year,
        "square": year**2,
        "sex": 1.0 + (rng.random(n) < 0.1),
        "flag": np.zeros(n),
        "rare": np.zeros(n),
    }
    columns |= {"spent": rng.gamma(2, 30, n) * (rng.random(n) < 0.1), "arm": rng.integers(3, size=n).astype(float)}
    return pd.DataFrame(columns | {"y": (rng.random(n) < 0.03) * 1.0})


@pytest.mark.parametrize("model", ["logistic", "linear", "robust"])
@pytest.mark.parametrize("flags", [["flag"], ["flag", "rare"]])
def test_every_query_on_a_table_respects_its_sensitivity(model, flags):
    frame = awkward_table()
    columns = {"spent": {}, "year": {"range": [1900, 2100]}, "square": {}, "sex": {}, "arm": {"levels": [0, 1, 2]}}
    outcome = {"column": "y"} | ({"positive": 1} if model == "logistic" else {})
    spec = {"model": model, "outcome": outcome, "columns": columns | {name: {"equals": 1} for name in flags}}

    def release(table):
        return torchlocal.estimate(table, spec, term=["spent", "year"], epsilon=3, delta=1e-6, seed=0, progress=False)

    far, ratios = 1 if model == "logistic" else 1e300, []
    frame.loc[0] = [1e300, -1e300, 7, 1, 0, 1e9, 2, far]
    for row in ([np.nan] * 8, [-1e300, 1e300, 2, 0, 1, -1e9, 1, 0], [2010, 2010**2, 1, 0, 0, 0, 0, 0]):
        other = frame.copy()
        other.loc[0] = row
        ratios += changes(release, (frame,), (other,))
    assert len(ratios) > 90 and max(ratios) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("domain", [Product(Box([-50, 0], [50, 1]), OneHot(2)), None], ids=repr)
@pytest.mark.parametrize("loss", [LogisticLoss(), RobustLoss(), SquaredLoss(-1e3, 1e3)], ids=repr)
def test_every_query_on_tensors_respects_its_sensitivity(loss, domain):
    rng = np.random.default_rng(0)
    x = np.c_[rng.normal(size=3000), rng.random(3000) < 0.02, np.eye(3)[rng.integers(3, size=3000), 1:]]
    y = (x[:, 0] + rng.logistic(size=3000) > 1).astype(float)
    x[0], y[0] = [-1e9, 0, 1, 0], 1 if loss.labels else 1e300
    estimator, ratios = torchlocal.OneStep(loss, domain, epsilon=3, delta=1e-6), []
    for row, outcome in zip(
        [x[0], [1e9, 9, 0, 1], [0.1, 0.5, 5, 5]], [0 if loss.labels else -1e300, y[0], 0], strict=True
    ):
        other = np.r_[[row], x[1:]], np.r_[outcome, y[1:]]
        ratios += changes(lambda *rows: estimator.release(*rows, coordinate=[0, 1], seed=0), (x, y), other)
    assert len(ratios) > 60 and max(ratios) == pytest.approx(1, abs=1e-9)


def test_every_query_on_wide_rows_respects_its_sensitivity(monkeypatch):
    monkeypatch.setattr(forms, "ARRAY_CACHE_BYTES", 0)  # so that only their standard form is kept
    x, y = np.random.default_rng(0).normal(size=(2, 4000, 70))
    x[0], y = 1e9, y[:, 0] > 0
    estimator = torchlocal.OneStep(LogisticLoss(), epsilon=20, delta=1e-6)
    other = np.r_[[1e9 * (-1.0) ** np.arange(70)], x[1:]], np.r_[~y[0], y[1:]]
    ratios = changes(lambda *rows: estimator.release(*rows, coordinate=0, seed=0), (x, y), other)
    assert 0.99 < max(ratios) < 1 + 1e-9


@pytest.mark.parametrize("cache_bytes, computed", [(2**20, 2), (0, 3)])
def test_a_value_lasts_only_on_held_rows_and_until_its_state_is_replaced(cache_bytes, computed):
    x, calls = torch.ones(5, 1, dtype=torch.float64), []
    rows = Rows(Source(lambda: iter([Batch(x, x[:, 0])]), cache_bytes), lambda _: None, lambda b: b[:2], Group())
    asker, first = queries.Asker(rows, NoiseSource(1.0, seed=0)), np.zeros(1)

    def values(units):
        calls.append(units)
        return units.y

    for state in (first, first, np.zeros(1)):
        asker.ask([queries.positive_sum(lambda units, state=state: units.lasting(values, state), 1, 0.1)])
    assert len(calls) == computed


@pytest.mark.parametrize("loss", [LogisticLoss(), RobustLoss(0.05), SquaredLoss()], ids=repr)
def test_values_that_last_change_no_result(loss, monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5000, 3))
    y, estimator = x[:, 0] + rng.logistic(size=5000), torchlocal.OneStep(loss, epsilon=3, delta=1e-6)
    release = partial(estimator.release, x, y > 0 if loss.labels else y, coordinate=0, seed=0)
    lasting = release()
    monkeypatch.setattr(Units, "lasting", lambda units, function, *_: function(units))
    assert release() == lasting


@pytest.mark.parametrize("width", [2, 5, 6, 17])
def test_the_length_of_a_block_of_people_cannot_change_how_a_row_is_rounded(width):
    x, v = torch.randn(384, width, dtype=torch.float64), np.random.default_rng(0).normal(size=width)
    short, long = (Units(x[:rows], x[:rows, 0], torch.arange(rows)).dot(v) for rows in (128, 384))
    assert torch.equal(short, long[:128])


def test_the_release_depends_on_the_rows_only_through_the_noise_source(monkeypatch):
    (x, y), answers, add = logistic_rows(), [], NoiseSource._add
    monkeypatch.setattr(NoiseSource, "_add", lambda self, *a: answers.append(add(self, *a)) or answers[-1].copy())
    first = one_step(RobustLoss()).release(x, 50 + 9 * x[:, 0] + y, coordinate=[0, 1], seed=0)
    replay = iter(answers)
    monkeypatch.setattr(NoiseSource, "_add", lambda self, *a: next(replay))
    assert one_step(RobustLoss()).release(0 * x + 1e30, -y, coordinate=[0, 1], seed=0) == first


def test_the_length_of_one_row_of_a_file_cannot_change_how_others_are_rounded(tmp_path):
    """An exact fit leaves residuals that are pure rounding, and the histograms follow them down."""
    x = np.random.default_rng(0).integers(10_000, 99_999, (90_000, 8))
    frame = pd.DataFrame(x, columns=list("abcdefgh")).assign(y=x @ [1, 2, 3, 1, 2, 3, 1, 2])
    head, first, rest = frame.to_csv(index=False).split("\n", 2)
    spec = {"model": "linear", "outcome": {"column": "y"}, "columns": {name: {} for name in "abcdefgh"}}

    def release(row):
        (tmp_path / "rows.csv").write_text("\n".join([head, row, rest]))
        return torchlocal.estimate(tmp_path / "rows.csv", spec, term="a", epsilon=1, delta=1e-6, seed=0)

    assert max(changes(release, (first,), (first.replace(",", ".000000000000,"),))) == 0
