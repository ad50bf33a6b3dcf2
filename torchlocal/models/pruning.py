"""Which of a module's attributes a released copy may keep: only those without which it would predict otherwise."""

from collections.abc import Collection
from typing import Any

import numpy as np
from torch import nn

from torchlocal.models import copies
from torchlocal.models.copies import DELETED, EMPTIED, ZEROED, Path
from torchlocal.models.probing import Probe
from torchlocal.models.recognition import Form


def edits(model: nn.Module, form: Form, keep: Collection[str]) -> copies.Edits:
    """Training may have left anything in the others. Deleting one, where that works, makes a later use fail loudly."""
    found, generator = copies.attributes(model), np.random.default_rng(0)
    paths = {
        f"{at}.{path[1]}".lstrip("."): path
        for at, layer in copies.layers(model)
        for path in found
        if path[0] == id(layer)
    }
    if unknown := [name for name in keep if name not in paths]:
        raise ValueError(f"keep names {unknown[0]!r}, which is not an attribute of the model")
    if any(hasattr(found[paths[name]], "shape") for name in keep):
        raise ValueError("keep is for plain values; assign a public tensor to the released model yourself")
    theta, x = generator.normal(size=form.probe.size), generator.normal(size=(400, form.features))
    theta /= np.linalg.norm(theta) / 2
    methods = ["__call__", *(name for name in dir(type(copies.unwrapped(model))) if name.startswith("predict"))]
    runs = [
        (mode, method, shape)
        for mode in (False, True)
        for method in methods
        for shape in ((-1,), (1, -1), (-1, 1), (1, 1, -1))
    ]

    def output(made: copies.Edits, training: bool, method: str, shape: tuple[int, ...]) -> Any:
        try:
            probe = Probe(model, training, made)
            return probe(theta, x.reshape(len(x), *shape), method).tobytes(), probe.skipped
        except Exception:
            return None

    made: dict[Path, str] = {}
    expected = {run: seen for run in runs if (seen := output(made, *run)) is not None}

    def prune(path: Path, value: Any, movable: bool) -> None:
        for edit in [DELETED] * movable + [EMPTIED] + [ZEROED] * isinstance(value, (bool, int, float, str)):
            if all(output(made | {path: edit}, *run) == seen for run, seen in expected.items()):
                made[path] = edit
                return
        for key, part in copies.children(value).items() if len(path) < copies.DEEPEST else ():
            prune((*path, key), part, not isinstance(value, (list, tuple)))

    settings = {(id(layer), name) for _, layer in copies.layers(model) for name in copies.settings(layer)}
    for path, value in found.items():
        if path not in [paths[name] for name in keep]:
            prune(path, value, path not in settings)
    return made
