"""Two gloo processes on loopback."""

import json
import os
import socket
import subprocess
import sys

import pytest
import ranks
from study import SPEC_TOML, frame, value
from support import ROOT

LOOPBACK = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "PYTHONPATH": str(ROOT)}


def test_two_ranks(tmp_path):
    commands = [[sys.executable, ranks.__file__, str(rank), tmp_path / "store"] for rank in (0, 1)]
    workers = [subprocess.Popen(command, stdout=subprocess.PIPE, env=LOOPBACK) for command in commands]
    try:
        first, second = (json.loads(worker.communicate(timeout=90)[0].splitlines()[-1]) for worker in workers)
    finally:
        for worker in workers:
            worker.kill()
    alone = ranks.releases(ranks.X, ranks.Y, seed=0)
    for shards in ("uneven", "empty first", "empty last"):
        assert first[shards] == second[shards] == pytest.approx(alone, abs=1e-7)
    for shards in ("people", "no people"):
        assert first[shards] == second[shards] == pytest.approx(ranks.regressions(ranks.PANEL), abs=1e-3)
    assert "more than one rank" in first["split person"] and first["split person"] == second["split person"]
    assert first["unseeded"] == second["unseeded"] != first["uneven"]
    for fault, leader, other in [
        ("bad input", "RankFailure: rank 1", "X holds NaN"),
        ("mixed labels", "both 0 and -1", "both 0 and -1"),
        ("different calls", "different settings", "different settings"),
        ("bad argument", "RankFailure: rank 1", "coordinate must"),
        ("overspend", "BudgetExceeded", "RankFailure: rank 0"),
    ]:
        assert all(leader in error for error in first[fault]) and all(other in error for error in second[fault])
    assert "lost contact" in first["death"]


def test_the_command_under_torchrun(tmp_path):
    rows = frame()
    rows[:1000].to_csv(tmp_path / "shard-0.csv", index=False)
    rows[1000:].to_csv(tmp_path / "shard-1.csv", index=False)
    (tmp_path / "study.toml").write_text(SPEC_TOML, encoding="utf-8")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = (
        f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port} -m torchlocal "
        "release shard-{rank}.csv --spec study.toml --term arm[mail] --epsilon 2 --delta 1e-6 --seed 0 --json"
    )
    done = subprocess.run(
        [sys.executable, *command.split()], cwd=tmp_path, env=LOOPBACK, capture_output=True, timeout=120
    )
    assert done.returncode == 0, done.stderr.decode()
    assert json.loads(done.stdout)[0]["value"] == pytest.approx(value(rows), abs=1e-7)
