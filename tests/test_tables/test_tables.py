"""Specs, `estimate` and `plan`."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from encoded import batch_of
from study import SPEC, SPEC_TOML, frame, value, with_columns
from support import CENSUS, ROOT, needs_census

from torchlocal import Budget, estimate, plan
from torchlocal.privacy.noise import NoiseSource
from torchlocal.tables import compiling
from torchlocal.tables.spec import Spec

STORED = ROOT / "tests" / "stored"
FRAME = frame()
EXACT = {"epsilon": 1000, "delta": 1e-6, "seed": 0}


@pytest.mark.parametrize("method", ["one-step", "certified"])
def test_results_are_in_the_users_units_and_drop_incomplete_rows(method):
    rows = frame(40_000)
    rows.loc[::5, "age"], rows.loc[::7, "arm"] = np.nan, None
    rows.loc[1, "age"] = 1e9
    clean = rows.assign(y=(rows.voted == "yes") * 1, age=rows.age.clip(18, 100), income=rows.income.clip(100, 1e6))
    expected = smf.logit("y ~ age + np.log(income) + arm + C(region)", clean).fit(disp=0, cov_type="HC0")
    names = {"age": "age", "log(income)": "np.log(income)", "arm[mail]": "arm[T.mail]", "intercept": "Intercept"}
    table = estimate(rows, SPEC, term=["Age", "income", "arm[mail]", "intercept"], method=method, **EXACT)
    for term, theirs in names.items():
        assert table[term].method == method
        assert table[term].value == pytest.approx(expected.params[theirs], abs=0.15 * expected.bse[theirs])
        assert table[term].std_error == pytest.approx(expected.bse[theirs], rel=0.04)


def test_an_incomplete_row_still_counts_toward_n(monkeypatch):
    sensitivities, gaussian = [], NoiseSource.gaussian
    monkeypatch.setattr(
        NoiseSource,
        "gaussian",
        lambda self, v, s, share: sensitivities.append(share) or gaussian(self, v * 0, s, share),
    )
    value(FRAME)
    complete, sensitivities[:] = list(sensitivities), []
    value(FRAME.assign(age=np.where(FRAME.id < 500, np.nan, FRAME.age)))
    assert sensitivities == complete


def test_linear_and_robust_models_with_bins_and_groups():
    columns = {"age": {"bins": [30, 65]}, "arm": {"levels": {"none": "control", "any": ["mail", "téléphone"]}}}
    spec = {
        "model": "linear",
        "outcome": {"column": "income", "range": [1, 1e7], "transform": "log"},
        "columns": columns,
    }
    rows = FRAME.assign(band=np.digitize(FRAME.age, [30, 65]), treated=(FRAME.arm != "control") * 1)
    expected = smf.ols("np.log(income) ~ C(band) + treated", rows).fit().params
    table = estimate(FRAME, spec, term=["age[30 to 65]", "age[65+]", "arm[any]"], **EXACT)
    assert [r.value for r in table] == pytest.approx(expected.iloc[1:].tolist(), abs=5e-3)
    assert estimate(FRAME, spec | {"model": "robust", "scale": 50}, term="arm[any]", **EXACT).value == pytest.approx(
        expected["treated"], abs=5e-3
    )
    with pytest.raises(ValueError, match="cannot be certified"):
        estimate(FRAME, spec, term="arm[any]", method="certified", **EXACT)


def test_what_to_do_with_other_levels():
    odd = FRAME.assign(arm=np.where(FRAME.id < 90, "door", FRAME.arm))
    for other, same in (("drop", None), ("control", "control")):
        spec = with_columns(arm=SPEC["columns"]["arm"] | {"other": other})
        assert value(odd, spec) == value(odd.assign(arm=np.where(FRAME.id < 90, same, FRAME.arm)), spec)
    spec = with_columns(arm=SPEC["columns"]["arm"] | {"other": "control"})
    assert value(odd.replace("door", "NA"), spec) == value(odd.replace("door", None))


@needs_census
def test_the_census_design_as_a_spec():
    table = estimate(
        CENSUS / "acs2018_ca.csv.gz", ROOT / "scripts" / "census.toml", term=["female", "schooling"], **EXACT
    )
    assert [table[0].value, 11.5 * table[1].value] == pytest.approx([-0.5542, 2.3556], abs=3e-3)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_spec_file_of_format_1(encoding, tmp_path):
    (path := tmp_path / "study.toml").write_text("format = 1\n" + SPEC_TOML, encoding=encoding, newline="\r\n")
    assert value(FRAME, path) == value(FRAME)


@pytest.mark.parametrize(
    "spec, cause",
    [
        (SPEC | {"format": 2}, "reads format 1"),
        (SPEC | {"model": "probit"}, "model must"),
        (SPEC | {"colums": {}}, "did you mean 'columns'"),
        (SPEC | {"columns": {}}, "at least one column"),
        (SPEC | {"outcome": {"column": "voted"}}, "positive"),
        (SPEC | {"outcome": {"column": "voted", "positive": "yse"}}, "second value"),
        (SPEC | {"model": "linear", "outcome": {"column": "id", "range": [1]}}, "range"),
        (SPEC | {"file": {"encoding": "none"}}, "encoding"),
        (with_columns(age={"range": [5, 1]}), "increasing"),
        (with_columns(age={"range": ["a", 1]}), "must be a number"),
        (with_columns(age={"range": [0, 1], "transform": "log"}), "above 0"),
        (with_columns(age={"range": [0, 1], "levels": [0, 1]}), "exactly one"),
        (with_columns(age={"bins": [1], "labels": ["a"]}), "2 names"),
        (with_columns(region={"levels": [1, 1.0]}), "twice"),
        (with_columns(region={"levels": ["a", " A"]}), "twice"),
        (with_columns(region={"levels": ["2026-03-14", "14 Mar 2026"]}), "one date twice"),
        (with_columns(region={"equals": 1, "exact": "yes"}), "true or false"),
        (with_columns(age={"range": [0, "2026-03-14"]}), "all numbers or all dates"),
        (with_columns(age={"bins": ["01/02/2026"]}), "date_order"),
        (with_columns(age={"bins": ["14/03/26"]}), "two-digit"),
        (with_columns(age={"bins": ["2026-03-14 12:00"]}), "time of day"),
        (with_columns(age={"range": ["2026-01-01", "2027-01-01"], "transform": "log"}), "no transform"),
        (with_columns(age={"range": [0, 10**400]}), "too large"),
        (SPEC | {"file": {"date_order": "ydm"}}, "date_order"),
        (SPEC | {"file": {"percent": "yes"}}, "percent"),
        (with_columns(region={"levels": [1, ""]}), "not empty"),
        (with_columns(region={"levels": [1, 2], "other": "three"}), "other must"),
        (with_columns(voted={"equals": "no"}), "is the outcome"),
        (with_columns(intercept={"range": [0, 1]}), "same name"),
        (with_columns(height={"range": [0, 1]}), "'height'"),
        (with_columns(arm={"levels": ["mail", "control", "téléphone"]}), "first level is the reference"),
    ],
)
def test_bad_specs_name_their_cause_and_cost_nothing(spec, cause):
    budget = Budget(9, 1e-3)
    with pytest.raises(ValueError, match=cause):
        value(FRAME, spec, budget=budget)
    assert not budget.costs


def test_columns_of_other_types_are_refused():
    with pytest.raises(ValueError, match="column 'age' has type duration"):
        value(FRAME.assign(age=pd.Timedelta(days=1)))


def test_stored_specs_of_format_1_open_whole():
    census = Spec.load(STORED / "spec-format-1-census.toml")
    assert census.terms[:7] == [
        "working_age",
        "hours",
        "schooling",
        "white",
        "married",
        "female",
        "occupation[1000 to 2000]",
    ]
    assert census.terms[12:] == [
        "occupation[7700+]",
        "worker[nonprofit]",
        "worker[government]",
        "worker[own]",
        "intercept",
    ]
    row = {
        "PINCP_GT_50K": 1,
        "AGEP": 60,
        "WKHP": 120,
        "SCHL": 21,
        "RAC1P": 2,
        "MAR": 1,
        "SEX": 2,
        "OCCP": 3600,
        "COW": 4,
    }
    assert encoded(census, row) == ([1, 99, 21, 0, 1, 1, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0], 1)

    full = Spec.load(STORED / "spec-format-1-every-key.toml")
    assert full.terms == [
        "age",
        "log(pay)",
        "arm[mail+téléphone]",
        "region[south]",
        "band[middle]",
        "band[high]",
        "senior",
        "called",
        "intercept",
    ]
    assert (full.l2, full.file.encoding, full.file.delimiter, full.file.sheet) == (0.001, "cp1252", ";", "2026")
    row = {"voted": "By post", "age": "70", "income": "5.000", "arm": "door", "region": "3"}
    assert encoded(full, row) == (pytest.approx([70, np.log(5000), 0, 1, 1, 0, 1, 0]), 1)
    for change in ({"voted": "unsure"}, {"age": "-99"}, {"region": "Refused"}):
        assert encoded(full, row | change) is None

    robust = Spec.load(STORED / "spec-format-1-robust.toml")
    assert (robust.terms, compiling.loss(robust).scale) == (["age[30 to 65.5]", "age[65.5+]", "intercept"], 0.5)
    assert encoded(robust, {"income": 5, "age": 65}) == ([1, 0], pytest.approx(np.log(100)))


def encoded(spec, row):
    x, y, kept, *_ = batch_of(spec, {name: pa.array([cell]) for name, cell in row.items()})
    return (
        (
            compiling.problem(spec).design.domain.project(x)[0].tolist(),
            y.clamp(*compiling.loss(spec).outcome_range).item(),
        )
        if kept is None
        else None
    )


@pytest.mark.parametrize(
    "text, cause",
    [
        (f"Here is the spec:\n```toml\n{SPEC_TOML}```\n", "line 2 is a Markdown code fence"),
        (SPEC_TOML.replace("age =", "age\u00a0="), "line 4 has a no-break space"),
        (SPEC_TOML.replace("18, 100", "18,\u202f100"), "line 4 has a no-break space"),
        (SPEC_TOML.replace('"log"', "“log”"), "line 5 has curly quotes"),
        (SPEC_TOML.replace("[18", "[\u221218"), "line 4 has a typographic dash"),
        (SPEC_TOML.replace("region", "\u200bregion"), "line 7 has an invisible character, ZERO WIDTH SPACE"),
        (SPEC_TOML.replace('"log" }', '"log\u00a0" # “ok”'), "Unclosed inline table"),
    ],
)
def test_what_pasting_does_to_a_spec_is_named(text, cause, tmp_path):
    (path := tmp_path / "study.toml").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=cause):
        Spec.load(path)


def test_a_date_as_the_outcome_and_as_days(tmp_path):
    dated = FRAME.assign(day=pd.Timestamp("2026-01-01") + pd.to_timedelta(FRAME.age, "D"))
    counted = FRAME.assign(day=FRAME.age + 20454)
    dated.to_csv(table := tmp_path / "study.csv", index=False, date_format="%d/%m/%Y")
    for model, by_date, by_number in (
        ("linear", "range = [2026-01-01, 2026-04-01]", {"range": [20454, 20544]}),
        ("logistic", "above = 2026-02-20", {"above": 20504}),
        ("logistic", 'positive = 2026-02-20, other = "negative"', {"positive": 20504, "other": "negative"}),
    ):
        (path := tmp_path / "study.toml").write_text(
            f'model = "{model}"\noutcome = {{ column = "day", {by_date} }}\nfile.date_order = "dmy"\n'
            'columns.arm = { equals = "mail" }'
        )
        numeric = {"model": model, "outcome": {"column": "day"} | by_number, "columns": {"arm": {"equals": "mail"}}}
        expected = pytest.approx(value(counted, numeric, term="arm"), abs=1e-9)
        assert value(dated, path, term="arm") == expected and value(table, path, term="arm") == expected


def test_a_row_of_units_in_the_outcome_is_named():
    with pytest.raises(ValueError, match="second value.*row of units"):
        value(FRAME.assign(voted=np.where(FRAME.id == 0, "(yes/no)", FRAME.voted)))


def test_plan_foretells_the_error():
    planned = plan(SPEC, n=3000, epsilon=2, term="arm[mail]")
    real = estimate(FRAME, SPEC, term="arm[mail]", epsilon=2, delta=1e-6, seed=0)
    assert planned.terms[0].std_error == pytest.approx(real.std_error, rel=0.3) and "assumes" in repr(planned)
    huge = plan(SPEC, n=3 * 10**9, epsilon=2, term="arm[mail]").terms[0]
    assert huge.std_error == pytest.approx((4 * 6 / 3e9) ** 0.5, rel=0.05)
    assert plan(SPEC, n=60, epsilon=1, term="age").terms[0].likely_warning
