"""Neighbours that differ in a level, a spelling or a whole person, and the budget that they are charged to."""

import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from neighbours import changes
from scipy import stats
from study import panel
from torch import nn

from torchlocal import Box, Budget, Ledger, LocalOutputPerturbation, OneStep, SquaredLoss, regress
from torchlocal.formulas.levels import MOST_VOTES, votes
from torchlocal.privacy.noise import NoiseSource
from torchlocal.rows import Batch, people


def replayed(formula, first, second, **options):
    """Each statistic's change over its sensitivity. The level search's noise is keyed by level, and so replayed too."""
    counted, frequent = [], NoiseSource.frequent

    def keyed(self, counts, share, delta, most):
        counted.append(counts)
        frequent(self, counts, share, delta, most)
        return {key: 1e3 for key in sorted(counts) if counts[key] > 5}

    def release(frame):
        return regress(formula, frame, epsilon=3.0, delta=1e-6, seed=0, **options)

    with mock.patch.object(NoiseSource, "frequent", keyed):
        ratios = changes(release, (first,), (second,))
    for a, b in zip(counted[: len(counted) // 2], counted[len(counted) // 2 :], strict=True):
        ratios.append(np.linalg.norm([a.get(key, 0) - b.get(key, 0) for key in a.keys() | b.keys()]) / 2**0.5)
    return ratios


DESIGNS = [
    ("y ~ x*arm + C(site)", {"term": ["x", "arm"], "statistics": True}),
    ("y ~ x + arm", {"term": "x", "weights": "w", "cluster": "site", "ranges": {"x": (-4, 4)}}),
    ("sick ~ x + I(x**2) + arm", {"term": ["x", "arm"], "model": "logistic", "marginal": True}),
    ("sick ~ x", {"term": "x", "model": "probit", "weights": "w"}),
    ("visits ~ x", {"term": "x", "model": "poisson", "exposure": "w"}),
    ("y ~ arm + [x ~ z + w]", {"term": "x", "cluster": "site"}),
]
PANELS = [*DESIGNS, ("y ~ [x ~ z] | id + site", {"term": "x", "weights": "w"}), ("y ~ x | id", {"term": "x"})]
SIZES = st.sampled_from([0.0, 1e-8, 1.0, 1e12, 1e300])


@pytest.mark.parametrize("formula, options", DESIGNS)
@settings(max_examples=3, derandomize=True, deadline=None, database=None)
@given(size=SIZES, level=st.sampled_from(["unique", "A", " b", None]))
def test_one_row(formula, options, size, level):
    first, second = panel(), panel()
    second.loc[0, ["x", "z", "y", "w", "visits", "arm", "site"]] = [size, -size, -size, size, size, level, level]
    assert max(replayed(formula, first, second, **options)) <= 1 + 1e-9


@pytest.mark.parametrize("formula, options", PANELS)
@settings(max_examples=2, derandomize=True, deadline=None, database=None)
@given(size=SIZES.filter(lambda size: size >= 1), alike=st.booleans())
def test_a_person_with_ten_thousand_extreme_rows(formula, options, size, alike):
    first, many = panel(), panel(4000, 1)[:10_000].assign(id=0)
    many[["x", "z", "y", "w", "visits"]] = size * (1 if alike else many[["x", "z", "y", "w", "visits"]])
    many = many if alike else many.assign(site=[f"own {i}" for i in range(len(many))][: len(many)])
    many = many.assign(site=many.site.str[:6]) if "| id + site" in formula else many
    assert max(replayed(formula, first, pd.concat([many, first[1:]]), person="id", **options)) <= 1 + 1e-9


@pytest.mark.parametrize("model, outcome", [("linear", "y"), ("poisson", "visits")])
def test_a_persons_number_of_rows_does_not_change_how_others_are_rounded(model, outcome):
    """In an exact fit the residuals are nothing but rounding."""
    first = panel(3000).assign(y=lambda f: 0.1 * f.x + 0.7 * f.z, visits=lambda f: np.exp(0.1 * f.x))
    for extra in (1, 2, 5):
        second = pd.concat([first[:1]] * extra + [first])

        def release(frame):
            return regress(
                f"{outcome} ~ x + z", frame, term="x", model=model, person="id", epsilon=1e6, delta=1e-6, seed=0
            )

        assert max(changes(release, (first,), (second,))) <= 1 + 1e-9


@pytest.mark.parametrize("term", ["x0", "[x0 ~ z]"])
@pytest.mark.parametrize("width", [4, 5])
def test_a_person_who_lengthens_a_block_does_not_change_how_others_are_rounded(term, width):
    """Four more rows lengthen the padding, and a batched product of five or six columns then rounds otherwise."""
    generator, n = np.random.default_rng(0), people.LANES * torch.get_num_threads() - 2
    x = generator.normal(size=(n, width))
    first = pd.DataFrame(x).add_prefix("x").assign(y=x @ generator.uniform(0.1, 1, width), z=x[:, 0], id=range(n))
    formula = "y ~ " + " + ".join([*(f"x{i}" for i in range(1, width)), term])

    def release(frame):
        return regress(formula, frame, term="x0", person="id", epsilon=1e6, delta=1e-6, seed=0)

    assert max(changes(release, (first,), (pd.concat([first[:1]] * 4 + [first]),))) <= 1 + 1e-9


@pytest.mark.parametrize("level", ["secret", "A", "a."])
def test_a_level_that_one_row_holds_never_shows(level):
    first, second = panel(2000), panel(2000)
    second.loc[0, "arm"] = level
    for epsilon in (1.0, 1e9):
        tables = [regress("y ~ arm + x", f, term="arm", epsilon=epsilon, delta=1e-6, seed=1) for f in (first, second)]
        assert tables[1].notes == tables[0].notes and list(tables[1].params.index) == ["arm[T.b]"]
        assert b"secret" not in pickle.dumps(tables[1])


@pytest.mark.parametrize("most", [1, 4])
def test_a_units_own_level_passes_as_often_as_delta_allows(most):
    noise = [NoiseSource(1.0, seed=seed) for seed in range(4000)]
    passed = sum(bool(each.frequent({"own": 1.0}, 0.5, 0.1, most)) for each in noise)
    assert stats.binomtest(passed, len(noise), 0.1 / most).pvalue > 0.01 and noise[0].left == 0.5


@pytest.mark.parametrize("levels", [1, 3, MOST_VOTES, 1000])
def test_a_persons_votes_have_norm_one(levels):
    codes = torch.arange(2 * levels).double() % levels
    found = votes(codes, Batch(codes, codes, owner=torch.zeros(len(codes), dtype=torch.long)), levels)
    assert float(found.norm()) == pytest.approx(1) and found.count_nonzero() == min(levels, MOST_VOTES)


def test_rare_levels_are_pooled_with_a_warning():
    frame = panel(3000)
    frame["town"] = np.where(frame.index % 2, frame.arm, frame.index.astype(str) + "x")
    table = regress("y ~ x + town", frame, term=["town", "town[T.(other)]"], epsilon=1, delta=1e-6, seed=0)
    assert (
        list(table.params.index) == ["town[T.b]", "town[T.(other)]"]
        and "% of the rows hold levels of town" in table[0].warning
    )


def test_a_budget_admits_one_release_of_its_own_size_and_is_charged_for_the_search():
    for formula, delta in (("y ~ x", 0), ("y ~ x + arm", 2e-7)):
        regress(formula, panel(), term="x", epsilon=1, delta=1e-6, budget=(budget := Budget(1, 1e-6)))
        assert budget.spent == pytest.approx(1, abs=1e-6) and budget.costs[0].delta == pytest.approx(delta)


def test_a_ledger_records_the_unit_and_never_mixes_two(tmp_path):
    frame, given = panel(), {"term": "x", "epsilon": 1, "delta": 1e-6}
    rows, ledger = Budget(9, 1e-5), Ledger.create(tmp_path / "ledger.json", 9, 1e-5)
    regress("y ~ x", frame, budget=rows, **given)
    regress("y ~ x", frame, person="id", budget=ledger, **given)
    OneStep(SquaredLoss(), epsilon=1, delta=1e-6).release(
        frame[["x"]], frame.y, coordinate=0, person=frame.id, budget=ledger
    )
    for budget, person in ((rows, "id"), (ledger, None), (ledger, "site")):
        with pytest.raises(ValueError, match="would hold for neither"):
            regress("y ~ x", frame, person=person, budget=budget, **given)
    shown = Ledger(ledger.path).summary().splitlines()
    assert (
        len(shown) == 4
        and "person (id)" in shown[1]
        and shown[1].endswith("x in y ~ x")
        and '"version": 2' in ledger.path.read_text()
    )


def test_rows_may_come_in_any_order_unless_they_are_too_many_to_sort(tmp_path, monkeypatch):
    frame = panel()
    frame.to_csv(tmp_path / "grouped.csv")
    frame.sort_values("z").to_csv(tmp_path / "mixed.csv")

    def value(name):
        return regress("y ~ x | id", tmp_path / name, term="x", person="id", epsilon=1e9, delta=1e-6, seed=0)[0].value

    expected = value("mixed.csv")
    monkeypatch.setattr(people, "SORTED_BYTES", 1000)
    monkeypatch.setattr(people, "BATCH_ROWS", 333)
    assert value("grouped.csv") == pytest.approx(expected, abs=1e-4)
    with pytest.raises(ValueError, match="sort it by person"):
        value("mixed.csv")


def test_people_and_weights_as_tensors():
    frame, exact = panel().sample(frac=1, random_state=0), {"epsilon": 1e9, "delta": 1e-6}
    expected = regress("y ~ x", frame, term="x", person="id", weights="w", seed=0, **exact)[0]
    X, y, person, weights = (torch.tensor(frame[name].to_numpy()) for name in (["x"], "y", "id", "w"))
    for private in (OneStep(SquaredLoss(), **exact), LocalOutputPerturbation(nn.Linear(1, 1), nn.MSELoss(), **exact)):
        found = private.release(X, y, coordinate=0, person=person, weights=weights, seed=0)
        assert (found.value, found.std_error) == pytest.approx((expected.value, expected.std_error), rel=2e-3)
        assert found.unit == "person"
        for bad, cause in (({"weights": -weights}, "negative"), ({"person": person / 0}, "missing id")):
            with pytest.raises(ValueError, match=cause):
                private.release(X, y, coordinate=0, **bad)
    logistic = LocalOutputPerturbation(nn.Linear(1, 1), nn.BCEWithLogitsLoss(), Box(-9, 9), **exact)
    assert "people or weights" in repr(logistic.release(X, y > 0, coordinate=0, person=person))


def test_a_useless_instrument_gives_an_unbounded_interval():
    frame = panel(3000)
    (release,) = regress("y ~ [x ~ w]", frame, term="x", epsilon=1, delta=1e-6, seed=0)
    assert release.interval() == (-np.inf, np.inf) and release.first_stage_f < 4 and "weak" in release.warning
    (strong,) = regress("y ~ [x ~ z]", frame, term="x", epsilon=1, delta=1e-6, seed=0)
    assert strong.interval()[0] < 1 < strong.interval()[1] and strong.first_stage_f > 100
    assert [strong.ratio.statistic(end) for end in strong.interval()] == pytest.approx([1.96] * 2, abs=1e-3)


def test_clusters_that_the_noise_hides_say_so():
    table = regress(
        "y ~ x",
        panel(1500).assign(g=lambda f: f.index % 60),
        term="x",
        cluster="g",
        levels={"g": range(60)},
        epsilon=1,
        delta=1e-6,
        seed=0,
    )
    assert "errs wide" in table[0].warning and table[0].dof == 59


def test_instruments_at_the_edge_of_float64():
    first = panel(1500)
    first = first.assign(
        **{name: 1e15 + np.random.default_rng(i).normal(size=len(first)) for i, name in enumerate("abcdef")}
    )
    second = pd.concat([first[:1].assign(x=1e308, a=1.7e308, b=1.7e308)] * 6 + [first[1:]])
    formula = "y ~ [I(x) ~ I(a) + I(b) + c + d + e + f]"
    assert max(replayed(formula, first, second, term="I(x)", person="id")) <= 1 + 1e-9
