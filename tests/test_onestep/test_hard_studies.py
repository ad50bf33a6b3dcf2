"""Studies on which a confident wrong answer is easy to give: the interval must hold, or a warning name the cause."""

import json
import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from scipy.special import expit
from torch import nn

import torchlocal
from torchlocal import Ball, LocalOutputPerturbation, LogisticLoss, OneStep, SquaredLoss, cli

FLAG, Y = {"equals": 1}, {"column": "y"}


def releases(frame, columns, outcome=Y, model="linear", count=3):
    spec, term = {"model": model, "outcome": outcome, "columns": columns}, next(iter(columns))
    return [torchlocal.estimate(frame, spec, term=term, epsilon=1, delta=1e-6, seed=seed) for seed in range(count)]


def trial(n=20_000):
    rng = np.random.default_rng(0)
    year = rng.integers(2000, 2021, n)
    treated = (rng.random(n) < expit((year - 2010) / 5)) & (abs(year - 2010) > 3)
    y = 0.5 * treated + 0.1 * (year - 2010) + 0.01 * (year - 2010) ** 2 + rng.normal(size=n)
    extra = {
        "sex": 1 + (rng.random(n) < 0.05 + 0.2 * treated),
        "spent": rng.gamma(2, 30, n) * (rng.random(n) < 0.02 + 0.05 * treated),
    }
    frame = pd.DataFrame({"treated": treated * 1, "year": year, "square": year**2, **extra})
    return frame.assign(y=y + frame.sex + frame.spent / 50, stamp=1.7e12 + year, tiny=year * 1e-9)


def assert_good(found, plain):
    for release in found:
        assert abs(release.value - plain.params.iloc[1]) < 3 * release.std_error
        assert release.std_error < 2.5 * plain.bse.iloc[1] and release.warning is None


@pytest.mark.parametrize(
    "columns, formula",
    [
        ({"year": {}, "square": {}}, "I(year - 2010) + I((year - 2010) ** 2)"),
        ({"year": {"range": [-1e9, 1e9]}}, "I(year - 2010)"),
        ({"stamp": {}}, "I(year - 2010)"),
        ({"tiny": {}}, "I(year - 2010)"),
        ({"sex": {}, "spent": {}}, "sex + spent"),
        ({"spent": {"range": [0, 1e9]}, "sex": {"range": [0, 99]}}, "sex + spent"),
    ],
    ids=str,
)
def test_a_confounder_stays_in_the_model_whatever_its_units_or_range(columns, formula):
    frame = trial()
    assert_good(
        releases(frame, {"treated": FLAG} | columns), smf.ols(f"y ~ treated + {formula}", frame).fit(cov_type="HC0")
    )


def test_an_outcome_far_from_zero_needs_no_range():
    frame = trial()
    assert_good(releases(frame.assign(y=frame.y + 3e9), {"treated": {}}), smf.ols("y ~ treated", frame).fit())


def test_a_logarithm_without_a_range_leaves_out_the_rows_that_have_none():
    frame = trial().assign(size=lambda f: np.exp(f.y / 3) * (f.index % 5 > 0))
    plain = smf.ols("np.log(size) ~ treated", frame[frame["size"] > 0]).fit()
    assert_good(releases(frame, {"treated": FLAG}, {"column": "size", "transform": "log"}), plain)


@pytest.mark.parametrize("model", ["linear", "robust"])
def test_a_stated_range_still_clips(model):
    frame, columns = trial(), {"year": {"range": [2005, 2015]}}
    clipped = frame.assign(year=frame.year.clip(2005, 2015), y=frame.y.clip(0, 3))
    given, inside = (releases(rows, columns, Y | {"range": [0, 3]}, model, 1)[0] for rows in (frame, clipped))
    assert given.value == inside.value and inside.warning is None
    assert "outside the range of 'year' and 'y'" in given.warning


@pytest.mark.parametrize("outcome", [Y, Y | {"range": [0, 1000]}], ids=str)
@pytest.mark.parametrize("amounts", [lambda rng, n: rng.gamma(2, 30, n), lambda rng, n: 1], ids=["revenue", "event"])
def test_an_outcome_that_is_mostly_zero(outcome, amounts):
    rng, n = np.random.default_rng(0), 40_000
    offer = rng.random(n) < 0.3
    frame = pd.DataFrame({"offer": offer * 1, "y": (rng.random(n) < 0.01 + 0.02 * offer) * amounts(rng, n)})
    plain = smf.ols("y ~ offer", frame).fit(cov_type="HC0")
    errors = np.array(
        [(r.value - plain.params["offer"], r.std_error) for r in releases(frame, {"offer": FLAG}, outcome, count=8)]
    )
    assert abs(errors[:, 0].mean()) < 1.3 * plain.bse["offer"] and np.median(errors[:, 1]) < 2.5 * plain.bse["offer"]


@pytest.mark.parametrize(
    "change, columns, words",
    [
        ({"year": lambda f: f.year.where(f.index % 10 > 0, -99)}, {"year": {"range": [2000, 2020]}}, "range of 'year'"),
        ({"year": lambda f: f.year.where(f.index < 3000)}, {"year": {}}, "are incomplete"),
        ({"period": "late"}, {"period": {"equals": "later"}}, "matches 'period'"),
        ({"control": lambda f: 1 - f.treated}, {"control": FLAG}, "'treated' and 'control' are collinear"),
        ({"age": lambda f: 2 * f.year - 7}, {"year": {}, "age": {}}, "'year' and 'age' are collinear"),
        ({"y": lambda f: np.exp(2 * f.y)}, {}, "extreme values of 'y'"),
    ],
)
def test_a_warning_names_its_cause(change, columns, words):
    found = releases(trial().assign(**change), {"treated": FLAG} | columns, count=4)
    assert sum(words in (release.warning or "") for release in found) >= 3


@pytest.mark.parametrize(
    "label, words",
    [(lambda f: f.year > 2010, "separate the two values of 'y'"), (lambda f: f.index < 8, "too few events")],
)
def test_labels_that_say_too_little(label, words):
    for release in releases(trial().assign(y=label), {"year": {}}, Y | {"positive": True}, "logistic"):
        assert words in release.warning


def test_a_term_that_the_rows_cannot_identify_has_a_wide_interval():
    frame = trial().assign(control=lambda f: 1 - f.treated)
    assert all(release.std_error > 5 * frame.y.std() for release in releases(frame, {"treated": FLAG, "control": FLAG}))


def test_an_outcome_of_unknown_size_has_an_unbounded_interval(tmp_path, capsys):
    trial(2000).assign(y=0).to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "spec.toml").write_text('model = "linear"\noutcome = {column = "y"}\n[columns]\ntreated = {}\n')
    given = {"term": "treated", "epsilon": 1, "delta": 1e-6, "seed": 0}
    release = torchlocal.estimate(tmp_path / "rows.csv", tmp_path / "spec.toml", **given)
    assert release.interval() == (-math.inf, math.inf) and release.p_value == 1 and "state its range" in release.warning
    flags = [f"--{name}={value}" for name, value in given.items()]
    cli.main(["release", str(tmp_path / "rows.csv"), "--spec", str(tmp_path / "spec.toml"), "--json", *flags])
    (printed,) = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert (printed["std_error"], printed["ci_low"], printed["warning"]) == (None, None, release.warning)


def test_a_certificate_needs_ranges():
    spec = {"model": "robust", "outcome": Y, "columns": {"year": {}, "treated": FLAG}}
    with pytest.raises(ValueError, match="needs a range for year"):
        torchlocal.estimate(trial(100), spec, term="year", epsilon=1, delta=1e-6, method="certified")


@pytest.mark.parametrize("radius, warns", [(1, True), (9, False)])
def test_rows_outside_the_domain_are_reported_by_both_methods(radius, warns):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60_000, 2))
    y, given = rng.random(len(x)) < expit(0.2 * x[:, 0]), {"epsilon": 8, "delta": 1e-6}
    wrapper = LocalOutputPerturbation(nn.Linear(2, 1), LogisticLoss(), Ball(radius), fallback=None, **given)
    certified = wrapper.release(x, y, coordinate=0, interval=True, seed=0)
    for release in certified, OneStep(LogisticLoss(), Ball(radius), **given).release(x, y, coordinate=0, seed=0):
        assert "of the rows lie outside" in release.warning if warns else release.warning is None
    assert certified.method == "certified"


def test_least_squares_without_a_range_trains_in_float32():
    assert SquaredLoss()(torch.zeros(1), torch.full((1,), 2.0)).item() == 2


def test_the_plan_matches_a_release_on_rows_like_its_own():
    rng, spec = np.random.default_rng(1), {"model": "linear", "outcome": Y, "columns": {"age": {}, "arm": FLAG}}
    frame = pd.DataFrame({"age": rng.normal(size=5000), "arm": rng.integers(2, size=5000), "y": rng.normal(0, 3, 5000)})
    (planned,) = torchlocal.plan(spec, n=5000, epsilon=1, term="age", residual_sd=3).terms
    found = np.median([release.std_error for release in releases(frame, spec["columns"], count=7)])
    assert planned.std_error == pytest.approx(found, rel=0.2) and planned.std_error > 1.2 * planned.sampling_error
