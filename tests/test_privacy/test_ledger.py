import multiprocessing
import os
import shutil
import signal
from functools import partial

import pytest
from support import ROOT, logistic_rows, one_step, wrap

from torchlocal import BudgetExceeded, Ledger
from torchlocal.privacy import ledger
from torchlocal.privacy.composition import Cost

VERSION_1 = """{"format": "torchlocal-ledger", "version": 1, "epsilon": 3.0, "delta": 1e-06,
"charges": [{"mu": 0.25, "epsilon": 0.0, "delta": 2e-07, "time": "2026-12-21T12:00:00+00:00"}],
"sha256": "0032225929ae190b0b3920f21976bdf06deacd0a04a32dff9f86dfb37fedc16c"}"""
FORK = multiprocessing.get_context("fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


@pytest.fixture
def path(tmp_path):
    return Ledger.create(tmp_path / "budget.json", 1.0, 1e-6).path


def test_version_1_opens_whole(tmp_path):
    (path := tmp_path / "old.json").write_text(VERSION_1)
    Ledger(path).charge(Cost(epsilon=0.5))
    assert (Ledger(path).epsilon, Ledger(path).costs) == (3, (Cost(0.25, 0, 2e-7), Cost(epsilon=0.5)))
    assert "2026-12-21T12:00:00" in path.read_text()


@pytest.mark.parametrize("name, epsilon, charges", [("gaussian", 3, 2), ("mixed", 4, 3)])
@pytest.mark.parametrize("make", [one_step, wrap, partial(wrap, analysis="paper")])
def test_ledgers_of_the_first_release_open_whole_and_take_charges(name, epsilon, charges, make, tmp_path):
    path = shutil.copy(ROOT / "tests" / "stored" / f"ledger-v1-{name}.json", tmp_path)
    before = Ledger(path).costs
    make(epsilon=1).release(*logistic_rows(100), coordinate=0, budget=Ledger(path), seed=0)
    assert (Ledger(path).epsilon, Ledger(path).delta, len(before)) == (epsilon, 1e-5, charges)
    assert Ledger(path).costs[:-1] == before


def spend(path, granted):
    for _ in range(10):
        try:
            Ledger(path).charge(Cost(epsilon=0.0625))
        except BudgetExceeded:
            continue
        granted.release()


def test_processes_at_once_cannot_overspend(path):
    (link := path.with_name("link")).symlink_to(path)
    granted = FORK.Semaphore(0)
    workers = [FORK.Process(target=spend, args=(name, granted)) for name in (path, link, path, link)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join(60)
    assert granted.get_value() == len(Ledger(path).costs) == 16 and link.is_symlink()


def die_during(path, step):
    calls = []

    def watch(function):
        def watched(*given):
            calls.append(function)
            return os.kill(os.getpid(), signal.SIGKILL) if len(calls) == step else function(*given)

        return watched

    ledger.os.fsync, ledger.os.replace = watch(os.fsync), watch(os.replace)
    Ledger(path).charge(Cost(epsilon=0.25))


@pytest.mark.parametrize("step, charges", [(1, 1), (2, 1), (3, 2)])
def test_a_kill_while_writing_loses_no_charge(path, step, charges):
    Ledger(path).charge(Cost(epsilon=0.25))
    (worker := FORK.Process(target=die_during, args=(path, step))).start()
    worker.join(60)
    assert worker.exitcode == -signal.SIGKILL and len(Ledger(path).costs) == charges
    Ledger(path).charge(Cost(epsilon=0.25))
    assert len(Ledger(path).costs) == charges + 1


@pytest.mark.parametrize(
    "damage, cause",
    [
        (lambda text: "", "damaged"),
        (lambda text: text[:-30], "damaged"),
        (lambda text: "[]", "damaged"),
        (lambda text: text.replace("0.25", "0.15"), "damaged"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "version 3"),
    ],
)
def test_a_damaged_ledger_is_refused_and_left_alone(path, damage, cause):
    opened = Ledger(path)
    opened.charge(Cost(epsilon=0.25))
    path.write_text(damaged := damage(path.read_text()))
    for action in (lambda: Ledger(path), lambda: opened.charge(Cost(epsilon=0.1))):
        with pytest.raises(ValueError, match=cause):
            action()
    with pytest.raises(ValueError, match="never reset"):
        Ledger.create(path, 1, 1e-6)
    assert path.read_text() == damaged


def test_a_missing_ledger_is_not_a_fresh_budget(tmp_path):
    with pytest.raises(ValueError, match="no ledger"):
        Ledger(tmp_path / "typo.json")
