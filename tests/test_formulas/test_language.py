"""What a formula may say, and the errors for what it may not. None of them costs any budget."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchlocal import Budget, regress

GENERATOR, N = np.random.default_rng(0), 3000
FRAME = pd.DataFrame(
    {
        "arm": GENERATOR.choice(["Call", "control", "mail"], N),
        "age": GENERATOR.integers(18, 90, N),
        "my income": GENERATOR.lognormal(10, 0.5, N),
        "flag": GENERATOR.random(N) < 0.4,
        "zone": GENERATOR.choice([2, 10, 33], N),
        "day": pd.Timestamp("2026-01-01") + pd.to_timedelta(GENERATOR.integers(0, 100, N), "D"),
        "id": np.arange(N) // 3,
    }
)
FRAME["score"] = (FRAME.arm == "mail") + FRAME.age / 30 + FRAME.flag + GENERATOR.normal(size=N)
FRAME["voted"] = np.where(FRAME.score > 2.5, "yes", "no")


def fit(formula, term, data=FRAME, epsilon=50.0, **options):
    return regress(formula, data, term=term, epsilon=epsilon, delta=1e-6, seed=0, **options)


@pytest.mark.parametrize(
    "formula, term, names",
    [
        ("score ~ arm + age", "arm", ["arm[T.control]", "arm[T.mail]"]),
        ("score ~ arm + age", "arm[call]", ["arm[T.Call]"]),
        ("score ~ C(zone) + flag", ["zone", "flag"], ["C(zone)[T.10]", "C(zone)[T.33]", "flag[T.True]"]),
        ("score ~ C(zone, Treatment(reference=10))", "C(zone)[T.2.0]", ["C(zone, Treatment(reference=10))[T.2]"]),
        ("score ~ log(`my income`) + `my income`", "my income", ["my income"]),
        ("score ~ age*flag + I(age**2)", ["flag:age", "I(age**2)"], ["age:flag[T.True]", "I(age ** 2)"]),
        ("score ~ cut(age, [0, 40, inf])", "cut(age, [0,40,inf])", ["cut(age, [0, 40, inf])[T.(40, inf]]"]),
        ('score ~ I(day >= "2026-02-01") + day', 'I(day >= "2026-02-01")', ['I(day >= "2026-02-01")[T.True]']),
        (
            "score ~ I(arm in ['mail', 'call']) - 1",
            "I(arm in ['mail','call'])[True]",
            ["I(arm in ['mail', 'call'])[True]"],
        ),
    ],
)
def test_names(formula, term, names):
    assert list(fit(formula, term).params.index) == names


def test_a_binary_outcome_in_any_form():
    frame = FRAME.assign(truth=FRAME.voted == "yes", number=1 * (FRAME.voted == "yes"))
    outcomes = ("truth", "number", 'I(voted == "yes")', "I(voted != 'no')", "I(score > 2.5)")
    assert len({fit(f"{y} ~ age", "age", frame, model="logistic")[0].value for y in outcomes}) == 1


def test_every_form_of_data_gives_one_release(tmp_path):
    frame = FRAME.assign(age=FRAME.age.where(FRAME.index % 50 > 0), flag=FRAME.flag.where(FRAME.index % 70 > 0))
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_parquet(tmp_path / "a.parquet")
    frame.fillna({"age": -99}).to_csv(tmp_path / "b.csv", index=False, sep=";", decimal=",")
    forms = [frame, frame.astype({"arm": "category"}), pl.from_pandas(frame), [frame[:999].copy(), frame[999:].copy()]]
    forms += [tmp_path / name for name in ("a.csv", "a.parquet", "b.csv")]
    tables = [fit("score ~ arm + age + flag + C(zone)", ["arm", "flag", "zone"], data, missing=[-99]) for data in forms]
    for table in tables:
        pd.testing.assert_series_equal(table.params, tables[0].params, rtol=1e-6)


def test_a_categorical_of_numbers_is_a_factor_and_its_unused_levels_do_not_show():
    frame = FRAME.assign(zone=pd.Categorical(FRAME.zone, [1, 2, 10, 33]))
    assert list(fit("score ~ Zone", "zone", frame).params.index) == ["Zone[T.10]", "Zone[T.33]"]


def test_a_stata_files_labels_and_dates_read_as_the_frames_do(tmp_path):
    frame = FRAME[["score", "arm", "day"]].astype({"arm": "category"})
    frame.to_stata(tmp_path / "a.dta", convert_dates={"day": "td"})
    formula, terms = "score ~ arm + day + I(day >= '2026-02-01')", ["arm", "day", "I(day >= '2026-02-01')"]
    pd.testing.assert_series_equal(fit(formula, terms, tmp_path / "a.dta").params, fit(formula, terms, frame).params)


def test_an_id_spelt_in_two_ways_is_an_error():
    with pytest.raises(ValueError, match="7 and 007"):
        fit(
            "score ~ age", "age", [FRAME[:9].copy(), FRAME[9:].assign(id="0" + (FRAME.id % 9).astype(str))], person="id"
        )
    assert fit("score ~ age", "age", person="id", missing=[99])[0].unit == "person (id)"


def test_ranges_and_levels_allow_a_certificate():
    frame, formula = pd.concat([FRAME] * 10, ignore_index=True), "I(voted == 'yes') ~ arm + log(age):flag"
    public = {"ranges": {"age": (18, 90)}, "levels": {"arm": ["control", "call", "mail"]}, "model": "logistic"}
    table = fit(formula, "arm", frame, method="certified", **public)
    assert table[0].method == "certified" and list(table.params.index) == ["arm[T.call]", "arm[T.mail]"]
    assert table.params.to_numpy() == pytest.approx(fit(formula, "arm", frame, **public).params, abs=0.02)
    assert table.wald_test().pvalue < 1e-9


def test_a_range_clips_before_the_terms_are_made_and_warns():
    found = fit("score ~ I(age**2)", "I(age**2)", ranges={"age": (18, 60)})[0]
    assert found.value == pytest.approx(
        fit("score ~ I(minimum(age, 60)**2)", "I(minimum(age,60)**2)")[0].value, rel=0.02
    )
    assert "outside the range of 'age'" in found.warning


BAD = [
    ("score ~ agee + arm", {"term": "agee"}, "did you mean 'age'"),
    ("score ~ age", {"term": "aeg"}, "did you mean 'age'"),
    ("score ~ age", {"term": "age[T.3]"}, "is a number"),
    ("score ~ age", {"term": ["age", "age"]}, "twice"),
    ("score ~ age + arm", {"term": "age - age"}, "is 0"),
    ("score ~ arm", {"term": "arm[T.mial]", "levels": {"arm": ["control", "call", "mail"]}}, "did you mean 'mail'"),
    ("score ~ arm", {"term": "arm[T.control]", "levels": {"arm": ["control", "call", "mail"]}}, "reference"),
    ("score ~ age + arm", {"levels": {"arm": ["control", "mail"]}}, "not a level"),
    ("score ~ age", {"ranges": {"aeg": (0, 1)}}, "did you mean 'age'"),
    ("score ~ age", {"ranges": {"age": (9, 1)}}, r"ranges\['age'\] must be in increasing order"),
    ("score ~ age", {"model": "logistc"}, "did you mean 'logistic'"),
    ("score ~ age", {"model": "logistic"}, "0 or 1"),
    ("voted ~ age", {"model": "logistic"}, 'I\\(voted == "yes"\\)'),
    ("score ~ age", {"model": "poisson"}, "negative"),
    ("score ~ age", {"exposure": "zone"}, "poisson"),
    ("score ~ age", {"weights": "score"}, "negative"),
    ("score ~ age", {"mising": [1]}, "did you mean 'missing'"),
    ("score ~ age", {"method": "certified"}, "logistic or robust"),
    ("score ~ age", {"method": "certified", "model": "robust"}, "bounds on age"),
    ("score ~ age + arm", {"method": "certified", "model": "robust"}, "levels="),
    ("score ~ age + mixed", {}, r"C\(mixed\).*missing="),
    ("score ~ age + lonely", {}, "fewer than two"),
    ("score ~ age + scale(zone)", {}, r"\(age - 40\) / 10"),
    ("score ~ age + poly(zone, 2)", {}, "write the powers out"),
    ("score ~ age + bs(zone, df=4)", {}, "stated points"),
    ("score ~ age + I(zone - zone.mean())", {}, "learns from all the rows"),
    ("score ~ age + cut(zone, 3)", {}, "edges"),
    ("score ~ age + zone**2", {}, r"I\(zone\*\*2\)"),
    ("score ~ age + I(zone^2)", {}, r"power with \*\*"),
    ("score ~ age + I(zone == 2 | age == 30)", {}, "add brackets"),
    ("score ~ zone + C(zone):age", {"term": "zone", "marginal": True}, "one way"),
    ("score ~ flag + I(flag*age)", {"term": "flag", "marginal": True}, "one way"),
    ("score ~ arm + I(arm == 'mail'):age", {"term": "arm", "marginal": True}, "one way"),
    ("score ~ age + zone > 3", {}, "inside I"),
    ("score ~ .", {}, "name each column"),
    ("score ~ " + "*".join(f"a{i}" for i in range(40)), {}, "too many"),
    ("score ~ age + I(__import__('os').getpid())", {}, "never run"),
    ("score ~ age + I([x for x in zone])", {}, "never run"),
    ("score ~ age + (zone", {}, "parsed"),
    ("score + zone ~ age", {}, "one column"),
    ("age", {}, "one ~"),
    ("score ~ age + score", {}, "outcome"),
    ("score ~ age | id", {}, 'more than 400 levels.*person="id"'),
    ("flag ~ age | id", {"person": "id", "model": "logistic"}, "linear model only"),
    ("score ~ age", {"person": "lonely"}, "missing id"),
    ("score ~ age + [flag ~ zone]", {}, "only the endogenous"),
    ("score ~ [age + flag ~ zone]", {}, "one endogenous"),
    (
        "score ~ age + [arm ~ zone]",
        {"term": "arm", "levels": {"arm": ["control", "call", "mail"]}},
        "one number or indicator",
    ),
    ("score ~ age*flag", {"term": "age:flag", "marginal": True}, "one variable"),
    ("score ~ cut(age, [0, 40, 99])", {"marginal": True}, "no slope"),
]


@pytest.mark.parametrize("formula, options, cause", BAD)
def test_bad_input_names_its_cause_and_costs_nothing(formula, options, cause):
    frame = FRAME.assign(
        mixed=FRAME.zone.astype(object).where(FRAME.index > 0, "refused"), lonely=[1.0] + [None] * (N - 1)
    )
    budget = Budget(100, 1e-3)
    with pytest.raises(ValueError, match=cause):
        fit(formula, **{"term": "age", "data": frame, "budget": budget} | options)
    assert budget.spent == 0


def test_a_level_that_is_not_found_says_what_was():
    with pytest.raises(ValueError, match="did you mean 'mail'.*budget is spent"):
        fit("score ~ arm", "arm[T.mial]")


PIECES = [
    "age",
    "arm",
    "I(",
    "C(",
    "log(",
    "cut(",
    "Q(",
    "np.",
    "'a'",
    "`",
    "1",
    "0",
    "9e999",
    "lambda",
    " in ",
    *"+-*/:^~|()[]{},.=<>&%",
]


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(PIECES), max_size=9).map("".join), st.sampled_from(["{}", "I({})", "C({})"]))
def test_any_formula_gives_a_value_error_at_worst(text, form):
    with pytest.raises(ValueError):
        fit(f"score ~ absent + {form.format(text)}", "absent", FRAME[:5])


def test_a_level_times_a_number_far_from_zero_is_resolved():
    frame = FRAME.assign(year=FRAME.age + 1950.0)
    (release,) = fit("score ~ flag*year + arm", "flag:year", pd.concat([frame] * 5, ignore_index=True), epsilon=1.0)
    assert release.warning is None and release.std_error < 2e-3 and abs(release.value) < 8e-3
