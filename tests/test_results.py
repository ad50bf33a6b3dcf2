"""A table's views, its exports, and its way to a file and back."""

import csv
import io
import json
import math

import matplotlib
import numpy as np
import pytest
from scipy import stats
from support import ROOT

from torchlocal import Certificate, Release, ReleaseTable
from torchlocal.results import Ratio

HOSTILE = "=g[T.<script>$x$ & 5%_\\input{a}\n]"
TABLE = ReleaseTable(
    (
        Release("a", 0.5, "one-step", 1.0, 1e-6, 0.1, 0.2),
        Release(HOSTILE, -1e-5, "one-step", 1.0, 1e-6, 0.1, 0.4, warning="<b>"),
    ),
    correlation=((1.0, 0.5), (0.5, 1.0)),
    model="logistic",
    formula="y ~ a + g",
)


def test_the_usual_attributes():
    assert (
        TABLE.params["a"] == 0.5
        and TABLE.bse["a"] == 0.2
        and TABLE.pvalues["a"] == pytest.approx(2 * stats.norm.sf(2.5))
    )
    assert TABLE.conf_int(0.1).loc["a"].tolist() == pytest.approx(stats.norm.interval(0.9, 0.5, 0.2))
    assert TABLE.cov_params().to_numpy() == pytest.approx(np.array([[0.04, 0.04], [0.04, 0.16]]))
    odds = TABLE.tidy(exponentiate=True).iloc[0]
    assert (odds.estimate, odds.conf_low) == pytest.approx(np.exp([0.5, TABLE[0].interval()[0]]))
    assert "odds ratio" in TABLE.summary(exponentiate=True)


def test_wald_tests():
    joint = TABLE.params @ np.linalg.solve(TABLE.cov_params(), TABLE.params)
    assert TABLE.wald_test().statistic == TABLE.wald_test(np.eye(2)).statistic == pytest.approx(joint)
    assert TABLE.wald_test(["a"]).pvalue == pytest.approx(TABLE[0].p_value)
    assert TABLE.wald_test("2*a = 0.6").statistic == TABLE.wald_test(([2, 0], 0.6)).statistic == pytest.approx(1)
    for hypothesis, cause in (("a = 0, 2*a = 0", "repeats"), ("b = 0", "no term 'b'"), ([1, 2, 3], "2 columns")):
        with pytest.raises(ValueError, match=cause):
            TABLE.wald_test(hypothesis)


def test_names_stay_text():
    assert "<script>" not in TABLE._repr_html_() and "&lt;b&gt;" in TABLE.to_html()
    assert r"\textless{}script\textgreater{}\$x\$ \& 5\%\_\textbackslash{}input\{a\}" in TABLE.to_latex()
    assert r"$-1.000\times 10^{-5}$" in TABLE.to_latex()
    assert list(csv.reader(io.StringIO(TABLE.to_csv())))[2][:2] == ["'" + HOSTILE.replace("\n", "\\n"), "-1e-05"]
    assert len(TABLE.summary().splitlines()) == 9


def test_a_plot_shows_each_interval():
    matplotlib.use("Agg")
    ax = TABLE.coefplot()
    ax.figure.canvas.draw()
    assert ax.collections[0].get_segments()[0][:, 0] == pytest.approx(TABLE[0].interval())


def test_a_table_loads_as_it_was_saved(tmp_path):
    weak = Release("d", 1.0, "one-step", 1.0, 1e-6, 1.0, math.inf, unit="person", dof=9, ratio=Ratio(0, 1, 1, 1, 1, 0))
    refused = Release("d", None, "refused", 1.0, 1e-6, certificate=Certificate(0.0, math.inf, 0.0), advice="more rows")
    for table in (TABLE, ReleaseTable((weak,), nobs=9.0), ReleaseTable((refused,))):
        table.save(path := tmp_path / "table.json")
        json.loads(path.read_text(), parse_constant=pytest.fail)
        assert ReleaseTable.load(path) == table and repr(ReleaseTable.load(path)) == repr(table)


def test_a_stored_table_still_opens():
    table = ReleaseTable.load(ROOT / "tests" / "stored" / "table-v1.json")
    assert table["union"].std_error > 0 and table.cov_params().shape == (2, 2)


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("{", "", "not JSON"),
        ('"version": 1', '"version": 2', "version 2"),
        ("0.5", '"x"', "'value'"),
        ("nobs", "n", "nobs"),
    ],
)
def test_a_damaged_table_names_the_cause(old, new, cause):
    with pytest.raises(ValueError, match=cause):
        ReleaseTable.from_json(TABLE.to_json().replace(old, new, 1))
