"""The scripts in their quick modes, and a short audit."""

import re

import numpy as np
import pandas as pd
import pytest

from scripts.lib import accuracy, audit, benchmark, demo, designs, experiments, problems, rivals, streaming


def survey(n=4000):
    """Made-up person records with the survey's columns."""
    rng = np.random.default_rng(0)
    limits = {
        "AGEP": (10, 80),
        "WKHP": (1, 100),
        "SCHL": (1, 25),
        "RAC1P": (1, 3),
        "OCCP": (10, 9000),
        "MAR": (1, 3),
        "SEX": (1, 3),
        "COW": (1, 9),
    }
    people = pd.DataFrame({name: rng.integers(*limit, n) for name, limit in limits.items()})
    return people.assign(PINCP=rng.choice([50, 30_000, 40_000, 45_000, 90_000], n), PWGTP=1)


def test_demo(capsys):
    demo.main()
    out = capsys.readouterr().out
    private, exact = (float(number) for number in re.findall(r": +(0\.\d+)\n", out))
    assert exact == 0.1183 and abs(private - exact) < 0.015 and "NOT PRIVATE" in out and "Certificate" in out


def test_experiments_through_folktables_and_resuming(tmp_path, monkeypatch):
    (cache := tmp_path / "2018" / "1-Year").mkdir(parents=True)
    for code in ("06", "26"):
        survey().to_csv(cache / f"psam_p{code}.csv", index=False)
    people = problems.census_records("CA", tmp_path, folktables=True)
    assert people.AGEP.min() == 17 and people.groupby("PINCP").label.mean().to_dict() == {
        30_000: 0,
        40_000: 0,
        45_000: 1,
        90_000: 1,
    }

    command = ["--quick", "--jobs", "1", "--folktables", str(tmp_path), "--out", str(out := tmp_path / "out")]
    experiments.main(command)
    summary = pd.read_csv(out / "summary.csv")
    assert {path.stem for path in out.glob("*.png")} == set(experiments.figures.FIGURES) and (summary.trials == 2).all()
    census = summary[summary.figure == "california"].set_index("method")
    assert (
        census.refused.paper == census.refused.certified == 2
        and census.error["paper's fallback"] > 0
        and census.error[["paper", "certified"]].isna().all()
    )
    assert census.zero_bound.paper == 1 and census.condition.oracle > 1 and census.error["DP-SGD"] > 0

    next((out / "cells").glob("eigenvalue*")).unlink()
    monkeypatch.setattr(experiments, "release_trials", lambda *_: pytest.fail("a finished cell was run again"))
    experiments.main(command)
    pd.testing.assert_frame_equal(pd.read_csv(out / "summary.csv"), summary)


def test_accuracy_and_benchmark(tmp_path):
    accuracy.main(["--quick", "--jobs", "1", "--out", str(tmp_path)])
    assert pd.read_csv(tmp_path / "certified.csv")["certified"].tolist() == ["3 of 3"]
    benchmark.main(["--quick", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "benchmark.csv").set_index("method")
    assert len(table) == 5 and table["RMSE / oracle"]["statsmodels"] < 1e-3 and set(table.device) == {"cpu"}


def test_the_streaming_script_writes_what_the_census_spec_reads(tmp_path):
    people = survey().assign(PINCP_GT_50K=lambda p: (p.PINCP > 50_000) * 1)
    streaming.write(people, tmp_path / "census.csv", 5000)
    assert streaming.release(tmp_path / "census.csv", "one-step")["method"] == "one-step"


def test_the_rivals_script(tmp_path):
    rivals.main(["--quick", "--jobs", "1", "--out", str(tmp_path)])
    ran = pd.read_csv(tmp_path / "rivals.csv")[list(rivals.STYLES)].notna()
    assert ran.to_numpy().tolist() == [[True, True, True, False, True], [True, True, True, True, False]]
    assert (tmp_path / "rivals.png").stat().st_size > 10_000


ATTACKED = sorted({name for names in audit.PLANTED.values() for name in names})


@pytest.mark.parametrize("name", ATTACKED)
def test_the_audit_finds_no_fault_where_none_is_planted(name):
    (found,) = audit.audit(name, "none", 32, 1.0, 0.05, seed=0)
    assert found["ε is at least"] <= 1 and found["refused"] == 0


@pytest.mark.parametrize("name", sorted(audit.MECHANISMS.keys() - ATTACKED))
def test_the_audits_other_cases_give_values(name):
    assert audit.audit(name, "none", 2, 1.0, 0.05, seed=0)[0]["refused"] == 0


@pytest.mark.parametrize("fault, name", [(fault, name) for fault, names in audit.PLANTED.items() for name in names])
def test_the_audit_catches_planted_faults(fault, name):
    assert audit.audit(name, fault, 160 if fault == "quarter noise" else 40, 1.0, 0.05, seed=0)[0]["ε is at least"] > 1


def test_the_designs_script(tmp_path):
    designs.main(["--quick", "--jobs", "1", "--only", "instrument", "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "designs.csv").set_index("design")
    assert len(table) == 3 and table["error"]["instrument"] < 5 and table["warns"]["one useless instrument"] == "100.0%"
