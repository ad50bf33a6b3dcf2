import json
import os
import shlex
from types import SimpleNamespace

import pytest
from study import SPEC_TOML, frame, panel, value

from torchlocal import Ledger, ReleaseTable, cli

RELEASE = "release study.csv --spec study.toml --term arm[mail] --epsilon 2 --delta 1e-6"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame().to_csv("study.csv", index=False)
    (tmp_path / "study.toml").write_text(SPEC_TOML, encoding="utf-8")

    def run(command):
        try:
            code = cli.main(shlex.split(command))
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


def test_json(run):
    code, out, err = run(f"{RELEASE} --json --seed 0")
    (found,) = json.loads(out)
    assert list(found) == ["term", "value", "std_error", "ci_low", "ci_high", "method", "epsilon", "delta"]
    assert (code, found["value"]) == (0, pytest.approx(value(frame()))) and "NOT PRIVATE" in err
    assert found["ci_low"] < found["value"] < found["ci_high"]


def test_table_and_refusal(run):
    code, out, err = run(f"{RELEASE} --term age")
    assert (code, err) == (0, "") and "arm[mail]" in out and "\nage " in out and "PRIVATE" not in out
    code, out, err = run(f"{RELEASE} --method certified --json --seed 0")
    assert (code, json.loads(out)[0]["method"], json.loads(out)[0]["ci_low"]) == (
        0,
        "refused",
        None,
    ) and "refused" in err


def test_the_ledger_is_charged_before_anything_is_printed(run, monkeypatch):
    assert run("ledger create budget.json --epsilon 2.5 --delta 1e-6")[0] == 0
    assert run(f"{RELEASE} --ledger budget.json --term nothing")[0] == 1 and not Ledger("budget.json").costs
    seen = []
    with monkeypatch.context() as patch:
        patch.setattr(cli, "print", lambda *_: seen.append(len(Ledger("budget.json").costs)), raising=False)
        assert run(f"{RELEASE} --ledger budget.json")[0] == 0 and seen == [1]
    code, out, err = run(f"{RELEASE} --ledger budget.json")
    assert (code, out) == (1, "") and "overspend" in err
    assert "2 spent on 1 release" in run("ledger show budget.json")[1]


def test_plan(run):
    code, out, _ = run("plan --spec study.toml --n 5e3 --epsilon 1 --term age --json")
    assert code == 0 and 0.001 < json.loads(out)["terms"][0]["std_error"] < 0.003


@pytest.mark.parametrize(
    "command, cause",
    [
        ("", "COMMAND"),
        (RELEASE.replace("study.csv", "none.csv"), "none.csv: No such file"),
        (RELEASE.replace("study.toml", "study.csv"), "study.csv: "),
        (RELEASE.replace("--epsilon 2", "--epsilon -1"), "epsilon"),
        (RELEASE.replace("--epsilon 2", "--epsilon two"), "epsilon"),
        (f"{RELEASE} --ledger none.json", "no ledger"),
        (f"{RELEASE} --term 'two\nlines'", "no term"),
        ("plan --spec study.toml --n 0 --epsilon 1", "n must"),
    ],
)
def test_errors_are_one_line(run, command, cause):
    code, out, err = run(command)
    assert code != 0 and out == "" and len(err.splitlines()) == 1 and cause in err


def test_ranks_share_out_files_and_never_one_twice(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "all").mkdir()
    for name in ("a", "b", "own-0", "own-1", "linked-0", "all/part"):
        (tmp_path / name).write_text(name)
    os.link("a", "hard")
    os.link("linked-0", "linked-1")
    os.symlink("a", "soft")
    for rank in (0, 1):
        group = SimpleNamespace(size=2, rank=rank)
        assert cli._shard(["a", "b", "own-{rank}"], group) == [f"own-{rank}", "ab"[rank]]
        assert cli._shard(["elsewhere-{rank}"], group) == [f"elsewhere-{rank}"]
        for paths in ("a hard", "a soft", "linked-{rank}", "own-{rank} own-1", "all all/part", "{rank}/../a"):
            with pytest.raises(ValueError, match="twice"):
                cli._shard(paths.split(), group)


def test_a_formula_with_its_options(run):
    panel(3000).to_csv("panel.csv")
    command = (
        'release panel.csv --formula "sick ~ x + arm" --model logistic --term arm --term x --epsilon 2 --delta 1e-6'
    )
    options = "--person id --weights w --range x=-9,9 --levels arm=b,a --missing -99 --statistics --seed 0"
    code, out, _ = run(f"{command} {options} --json --save table.json")
    first, table = json.loads(out)[0], ReleaseTable.load("table.json")
    assert (code, first["term"], first["unit"], first["value"]) == (0, "arm[T.a]", "person (id)", table[0].value)
    assert "odds ratio" in run(f"{command} --ratios")[1]
    assert "needs a new file" in run(f"{command} --save table.json")[2]
    assert "goes with --formula" in run(f"{RELEASE} --person id")[2]
    assert "--formula" in run("--help")[1].split("example:")[1]
