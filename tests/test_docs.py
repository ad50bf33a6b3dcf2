"""The examples in docstrings, the README and the tutorials run as pasted, and print what is shown."""

import doctest
import importlib
import os
import pkgutil
import re
import subprocess
import sys

import matplotlib
import pytest
import torch
from support import ROOT

import torchlocal
from torchlocal.privacy import noise
from torchlocal.privacy.samplers import SeededSampler

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs" / "tutorials").glob("*.md"))]


def test_docstring_examples():
    names = [
        module.name
        for module in pkgutil.walk_packages(torchlocal.__path__, "torchlocal.")
        if "__main__" not in module.name
    ]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 15 and not any(result.failed for result in results)


def shape(text):
    """Fresh noise changes the numbers, and now and then adds a warning."""
    lines = [re.sub(r"-?\d[\d,.]*(e[-+]\d+)?|-?inf\b", "#", line).split() for line in text.splitlines()]
    return [line for line in lines if line and not re.match(r"Warning|===|---", line[0])]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_python_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(noise, "ExactSampler", lambda: SeededSampler(0))
    matplotlib.use("Agg")
    torch.manual_seed(0)
    examples, names = re.findall(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", page.read_text("utf-8"), re.S), {}
    assert examples
    for code, shown in examples:
        exec(code, names)
        assert shape(capsys.readouterr().out) == shape(shown)


def test_the_readmes_command(tmp_path):
    blocks = re.findall(r"```sh\n(.*?)```", PAGES[0].read_text("utf-8"), re.S)
    (shell,) = (block for block in blocks if "torchlocal release" in block)
    environment = os.environ | {"PATH": os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]}
    done = subprocess.run(["bash", "-ec", shell], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert "std err" in done.stdout, done.stderr


def test_links_between_pages():
    for page in (PAGES[0], *(ROOT / "docs").rglob("*.md")):
        for target, anchor in re.findall(r"\]\((?!http)([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            heads = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M) if anchor else []
            assert not anchor or anchor in [re.sub(r"[^\w -]", "", head.lower()).replace(" ", "-") for head in heads]
