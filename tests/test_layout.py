"""Imports point down the list of layers, and no two modules import each other."""

import ast
import graphlib
import json
import os
import pickle
import subprocess
import sys

import pytest
from support import ROOT

import torchlocal

LAYERS = [
    "cli",
    "arguments domains losses",
    "formulas",
    "tables",
    "wrapper",
    "certified paper onestep",
    "call",
    "models",
    "results",
    "privacy",
    "rows",
    "glm",
    "checks",
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in (ROOT / "torchlocal").rglob("*.py")
    if not path.name.startswith("__")
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))


def test_imports_point_down():
    for module, path in FILES.items():
        own = module.split(".")[1]
        used = {name.split(".")[1] for name in imports(path) if name.startswith("torchlocal.")} & DEPTH.keys()
        assert all(DEPTH[layer] > DEPTH[own] for layer in used - {own}), (module, used)


def test_no_modules_import_each_other():
    graph = {module: set(imports(path)) & FILES.keys() for module, path in FILES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(FILES)


def test_the_first_releases_pickles_find_their_classes():
    for module, name in (("domains", "Box"), ("losses", "RobustLoss"), ("results", "ReleaseTable")):
        assert pickle.loads(f"ctorchlocal.{module}\n{name}\n.".encode()) is getattr(torchlocal, name)


@pytest.mark.parametrize(
    "command", ["--help", "ledger show ledger.json", "release a.csv --spec spec.toml --term x --epsilon 1 --delta 0.1"]
)
def test_help_a_ledger_and_a_mistake_need_no_slow_import(command, tmp_path):
    torchlocal.Ledger.create(tmp_path / "ledger.json", 1, 1e-6)
    (tmp_path / "spec.toml").write_text('model = "linear"\noutcome = {column = "y"}\ncolumns = {age = {}}')
    arguments = [sys.executable, "-X", "importtime", "-m", "torchlocal", *command.split()]
    done = subprocess.run(
        arguments, cwd=tmp_path, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)}
    )
    assert done.stdout or "no term 'x'" in done.stderr
    assert not {line.split("|")[-1].strip() for line in done.stderr.splitlines()} & {"torch", "scipy", "pandas"}


def test_the_command_gives_the_librarys_release_without_torchs_compiler(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("x,y\n" + "".join(f"{i % 7},{int(i % 7 > i % 5)}\n" for i in range(2000)))
    flags = "--json --formula y~x --model logistic --term x --epsilon 1 --delta 1e-6 --seed 0"
    arguments = [sys.executable, "-W", "always", "-X", "importtime", "-m", "torchlocal", "release", path]
    arguments += flags.split()
    done = subprocess.run(arguments, cwd=ROOT, capture_output=True, text=True, check=True)
    assert "torch._dynamo" not in done.stderr and "Warning:" not in done.stderr
    (release,) = torchlocal.regress("y~x", path, model="logistic", term="x", epsilon=1, delta=1e-6, seed=0)
    assert json.loads(done.stdout)[0]["value"] == pytest.approx(release.value, rel=1e-9)


def test_every_exported_name_resolves():
    assert all(getattr(torchlocal, name).__name__ == name for name in torchlocal.__all__)
    assert torchlocal.paper.paper_sigma(1, 1e-6) > 0 and not hasattr(torchlocal, "nothing")
