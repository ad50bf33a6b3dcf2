"""What can be shown without a GPU: every pass also runs on meta tensors, which hold no values to read back."""

import copy

import pytest
import torch
from support import logistic_rows
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchlocal import (
    Ball,
    Box,
    LocalOutputPerturbation,
    LogisticLoss,
    OneHot,
    OneStep,
    Product,
    RobustLoss,
    SquaredLoss,
)
from torchlocal.glm.design import Design
from torchlocal.glm.families import PoissonLoss, ProbitLoss
from torchlocal.glm.problem import Problem
from torchlocal.onestep import tuning
from torchlocal.rows import Batch, Group, Rows, Source, regression_rows

X, Y = logistic_rows(3000)
GIVEN = {"epsilon": 4, "delta": 1e-6}
LEVELS = Product(Box(-1, 1), OneHot(2))


class OneDevice(TorchDispatchMode):
    """Meta tensors let some mixtures pass that a GPU would not."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        tensors = [leaf for leaf in tree_leaves((arguments, options)) if isinstance(leaf, torch.Tensor)]
        assert len({tensor.device for tensor in tensors if tensor.ndim}) < 2, f"{function} mixes devices"
        return function(*arguments, **options or {})


def on_meta(rows):
    twin = copy.copy(rows)
    twin._prepared, twin.held = [], False
    twin._source = rows._source.mapped(
        lambda batch: Batch._make(part if part is None else part.to("meta") for part in batch)
    )
    twin._parent = rows._parent and (on_meta(rows._parent[0]), rows._parent[1])
    return twin


@pytest.fixture
def passes(monkeypatch):
    """The devices of each pass's sums, when it is repeated on meta tensors."""
    devices, own_sum = [], Rows.own_sum

    def twice(rows, function):
        with torch.no_grad(), OneDevice():
            sums = [part for block, rest in on_meta(rows)._blocks() for part in function(*block, rest)]
        devices.append({part.device.type for part in sums})
        return own_sum(rows, function)

    monkeypatch.setattr(Rows, "own_sum", twice)
    return devices


@pytest.mark.parametrize(
    "loss, domain, weights",
    [
        (LogisticLoss(), LEVELS, None),
        (SquaredLoss(-5, 5), Ball(2), 1 + Y),
        (RobustLoss(), None, None),
        (PoissonLoss(), None, None),
        (ProbitLoss(), Box(-1, 1), None),
    ],
)
def test_one_step_stays_on_the_device(passes, loss, domain, weights):
    OneStep(loss, domain, **GIVEN).release(X, Y, coordinate=[0, 1], weights=weights, seed=0)
    assert len(passes) > 10 and all(devices == {"meta"} for devices in passes)


def test_rounds_on_a_subset_stay_on_the_device(passes, monkeypatch):
    monkeypatch.setattr(tuning, "SAMPLE_ROWS", 1000)
    OneStep(LogisticLoss(), **GIVEN).release(X, Y, coordinate=0, seed=0)
    assert len(passes) > 10 and all(devices == {"meta"} for devices in passes)


def test_the_exact_fit_stays_on_the_device(passes):
    LocalOutputPerturbation(nn.Linear(3, 1), LogisticLoss(), LEVELS, fallback=None, **GIVEN).release(X, Y, coordinate=0)
    assert len(passes) > 1 and all(devices == {"meta"} for devices in passes)


def test_the_first_pass_reads_its_checks_back_only_at_its_end():
    read = []

    def batches():
        for _ in range(3):
            yield Batch(torch.empty(5, 3, device="meta"), torch.empty(5, device="meta"))
        read.append("all")

    with OneDevice(), pytest.raises(NotImplementedError, match="meta tensor"):
        regression_rows(Source(batches, 0), Problem(LogisticLoss(), Design(LEVELS, 3, True)), Group())
    assert read == ["all"]


@pytest.mark.parametrize("fault", [lambda x: x * float(x.sum()), lambda x: x.index_select(0, torch.arange(2))])
def test_a_value_read_back_or_a_second_device_would_be_noticed(passes, fault):
    rows = Rows(Source(lambda: iter([Batch(torch.ones(5, 3), torch.ones(5))]), 0), id, lambda batch: batch[:2], Group())
    with pytest.raises((RuntimeError, AssertionError), match=r"meta tensor|mixes devices"):
        rows.sum(lambda x, y: [fault(x)])
