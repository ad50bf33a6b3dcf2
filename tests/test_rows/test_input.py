"""Every form of data gives the same release, and bad input a clear error that costs nothing."""

import numpy as np
import pandas as pd
import pytest
import torch
from support import logistic_rows, one_step, wrap
from torch import nn
from torch.utils import data

import baselines
from torchlocal import Ball, Box, Budget, LogisticLoss, OneHot, Product, RobustLoss, paper
from torchlocal.rows import as_source

X, Y = logistic_rows(9000)
TENSORS = torch.tensor(X), torch.tensor(Y)
DATASET = data.TensorDataset(*TENSORS)


class Stream(data.IterableDataset):
    def __iter__(self):
        return zip(X, Y, strict=True)


class OneShot(data.IterableDataset):
    def __init__(self):
        self.rows = zip(X, Y, strict=True)

    def __iter__(self):
        return self.rows


class Batches(data.IterableDataset):
    def __iter__(self):
        return zip(*(tensor.split(1000) for tensor in TENSORS), strict=True)


class OneBuffer(data.IterableDataset):
    def __iter__(self):
        buffer = torch.empty(3, dtype=torch.float64)
        return ((buffer.copy_(x), y) for x, y in zip(*TENSORS, strict=True))


class ScaledByBatch(data.TensorDataset):
    def __getitems__(self, indices):
        x, y = self[indices]
        return list(zip(x / x.abs().max(), y, strict=True))


def part(start, end):
    return data.TensorDataset(*(tensor[start:end] for tensor in TENSORS))


def squeezing(items):
    return [tensor.squeeze() for tensor in data.default_collate(items)]


def joining(items):
    return [torch.cat(parts) for parts in zip(*items, strict=True)]


def centring(items):
    x, y = data.default_collate(items)
    return x - x.mean(0), y


FORMS = {
    "one-shot stream": lambda: (OneShot(),),
    "tensors": lambda: (TENSORS[0].clone().requires_grad_(), TENSORS[1][:, None]),
    "signs": lambda: (np.asfortranarray(X), (2 * Y - 1).astype(np.int8)),
    "bool, reversed": lambda: (X[::-1], Y[::-1] > 0),
    "pandas": lambda: (pd.DataFrame(X), pd.Series(Y)),
    "lists": lambda: (X.tolist(), Y.tolist()),
    "dataset": lambda: (DATASET,),
    "subset": lambda: (data.Subset(DATASET, range(len(X))),),
    "shuffled loader": lambda: (data.DataLoader(DATASET, 64, shuffle=True),),
    "two halves": lambda: (data.ConcatDataset([part(0, 4000), part(4000, None)]),),
    "reversed subset": lambda: (data.Subset(DATASET, np.arange(len(X))[::-1]),),
    "joined chunks": lambda: (data.DataLoader(list(Batches()), 2, collate_fn=joining),),
    "random split": lambda: (data.ConcatDataset(data.random_split(DATASET, [0.5, 0.5])),),
    "rows as lists": lambda: (data.DataLoader(list(zip(X.tolist(), Y.tolist(), strict=True)), 3),),
    "own collate": lambda: (data.DataLoader(DATASET, 64, collate_fn=squeezing),),
    "own collate of a stream": lambda: (data.DataLoader(Stream(), 64, collate_fn=squeezing),),
    "stream of batches": lambda: (data.DataLoader(Batches(), None),),
    "stream with one buffer": lambda: (OneBuffer(),),
    "loader with workers": lambda: (data.DataLoader(DATASET, 100, num_workers=1),),
    "stream with workers": lambda: (data.DataLoader(Stream(), 100, num_workers=1),),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("make", [wrap, one_step])
def test_forms_of_data_agree(make, form):
    expected = make().release(X, Y, coordinate=1, seed=0).value
    assert make().release(*FORMS[form](), coordinate=1, seed=0).value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("make", [wrap, one_step])
def test_rows_are_projected_and_never_changed(make):
    wild = X * np.array([3, 1e300, 1])
    kept = wild.copy()
    found = make().release(wild, Y, coordinate=0, seed=0)
    assert found.value == pytest.approx(make().release(wild.clip(-1, 1), Y, coordinate=0, seed=0).value, abs=1e-6)
    assert (wild == kept).all()


def test_mixing_that_the_first_rows_do_not_show_still_cannot_happen():
    def scale_if_large(items):
        x, y = data.default_collate(items)
        return x / x.abs().max().clamp(min=1), y

    wild = TENSORS[0].clone()
    wild[100] *= 1e3
    loader = data.DataLoader(data.TensorDataset(wild, TENSORS[1]), 64, collate_fn=scale_if_large)
    found = torch.cat([batch.x for batch in as_source(loader, None).batches()])
    assert (found != TENSORS[0]).any(1).nonzero().tolist() == [[100]]


def test_one_rows_type_does_not_round_the_others():
    rows = [([1, 2], 1), *(([0.1, 2**24 + 1], 0.1) for _ in range(3)), (torch.ones(2), torch.tensor(1))]
    (batch,) = as_source(data.DataLoader(rows, 5), None).batches()
    assert batch.x[1].tolist() == [0.1, 2**24 + 1] and batch.y[1].item() == 0.1


def test_people_of_one_level_may_share_its_features():
    table = [[0.0], [1.0]]
    (batch,) = as_source(data.StackDataset([table[0], table[1], table[0]], [1, 0, 0]), None).batches()
    assert batch.x.tolist() == [[0], [1], [0]]


def changed(array, value):
    copy = array.copy()
    copy[-1] = value
    return copy


BAD_ROWS = [
    ((changed(X, np.nan), Y), "X holds NaN"),
    ((changed(X, np.inf), Y), "X holds an infinity"),
    ((X, changed(Y, np.nan)), "y holds NaN"),
    ((X, Y + 1), "labels must be"),
    ((X, changed(Y, -1)), "both 0 and -1"),
    ((X, Y[:-1]), "same number of rows"),
    ((X[:, 0], Y), "shape"),
    ((X[:, :2], Y), "columns"),
    ((X, np.c_[Y, Y]), "y must have shape"),
    ((X[:0], Y[:0]), "no rows"),
    ((X,), "y is missing"),
    ((X.astype(str), Y), "real numbers"),
    ((np.ma.masked_greater(X, 0.9), Y), "masked"),
    ((DATASET, Y), "left out"),
    ((data.TensorDataset(TENSORS[0]),), "pairs"),
    ((data.DataLoader(DATASET, 64, drop_last=True),), "repeats or drops"),
    ((data.DataLoader(DATASET, sampler=data.WeightedRandomSampler([1.0] * len(X), len(X))),), "repeats or drops"),
    ((data.DataLoader(DATASET, batch_sampler=[[0, 1], [1, 2]]),), "repeats or drops"),
    ((data.Subset(DATASET, [0, 1, 1]),), "repeats rows"),
    ((DATASET + DATASET,), "overlap"),
    ((part(0, 5000) + part(4999, None),), "overlap"),
    ((data.Subset(DATASET, range(10)) + data.Subset(part(9, 20) + part(30, 40), [0, 15]),), "overlap"),
    ((type("Own", (data.TensorDataset,), {})(*TENSORS) + part(5, 6),), "overlap"),
    ((data.StackDataset(*TENSORS) + part(5, 6),), "overlap"),
    ((data.DataLoader(list(zip(X, Y, strict=True)) * 2, 64),), "repeats rows"),
    ((data.ChainDataset([Stream()] * 2),), "one stream twice"),
    ((data.DataLoader(DATASET, 64, collate_fn=centring),), "mixes rows"),
    ((data.DataLoader(Stream(), 64, collate_fn=centring),), "mixes rows"),
    ((ScaledByBatch(*TENSORS),), "mixes rows"),
    ((data.DataLoader(DATASET, 64, collate_fn=lambda items: data.default_collate(items * 2)),), "one row for one"),
    ((data.DataLoader(Batches(), None, collate_fn=lambda pair: (pair[0] - pair[0].mean(), pair[1])),), "one row for"),
]
BAD_OPTIONS = [
    ({"coordinate": 3}, "coordinate must"),
    ({"coordinate": [0, 0]}, "none twice"),
    ({"coordinate": True}, "coordinate must"),
    ({}, "exactly one"),
    ({"direction": [0, 0, 0]}, "not be zero"),
    ({"direction": [1, 2]}, "3 entries"),
    ({"direction": [1, np.nan, 0]}, "finite"),
    ({"coordinate": 0, "seed": -1}, "seed"),
    ({"coordinate": 0, "distributed": True}, "init_process_group"),
]


@pytest.mark.parametrize(
    "rows, options, cause",
    [(rows, {"coordinate": 0}, cause) for rows, cause in BAD_ROWS] + [((X, Y), *case) for case in BAD_OPTIONS],
)
@pytest.mark.parametrize("make", [wrap, one_step])
def test_bad_input_names_its_cause_and_costs_nothing(make, rows, options, cause):
    budget = Budget(10, 1e-3)
    with pytest.raises(ValueError, match=cause):
        make(domain=Box([-1] * 3, 1)).release(*rows, budget=budget, **options)
    assert budget.spent == 0


class Squared(nn.Linear):
    def forward(self, x):
        return super().forward(x) ** 2


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"epsilon": 0}, "epsilon"),
        ({"epsilon": float("inf")}, "epsilon"),
        ({"epsilon": "1"}, "epsilon"),
        ({"delta": 0}, "delta"),
        ({"delta": 1}, "delta"),
        ({"l2": -1}, "l2"),
        ({"l2": 1, "centre": [1, 2]}, "centre"),
        ({"fallback": "other"}, "fallback"),
        ({"analysis": "other"}, "analysis"),
        ({"loss": nn.KLDivLoss()}, "GLMLoss"),
        ({"domain": (-1, 1)}, "domain"),
        ({"model": nn.Sequential(nn.Linear(3, 1), nn.Sigmoid())}, "linear"),
        ({"model": Squared(3, 1)}, "linear"),
        ({"model": nn.Linear(3, 2)}, "two logits"),
        ({"d": 100_000}, "limit"),
    ],
)
def test_bad_settings(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        wrap(**options)


def test_a_stream_that_changes_between_passes_is_refused(monkeypatch):
    class Shrinking(data.IterableDataset):
        left = 50

        def __iter__(self):
            self.left -= 1
            return zip(X[: self.left], Y, strict=False)

    monkeypatch.setattr("torchlocal.rows.forms.STREAM_CACHE_BYTES", 0)
    with pytest.raises(ValueError, match="changed between passes"):
        wrap().release(Shrinking(), coordinate=0)


def everything(x, y, model):
    domain = Product(Ball(2, width=2), OneHot(1))
    given = {"epsilon": 4, "delta": 1e-6, "seed": 0}
    smooth = paper.SmoothOutputPerturbation(
        model, RobustLoss(), G0=3, G1=3, G2=3, epsilon=4, delta=1e-6, domain=domain, l2=0.5
    )
    return [
        wrap(model=model, domain=domain, fallback=None).release(x, y, coordinate=0, seed=0).value,
        wrap(model=model, domain=domain)
        .release(data.DataLoader(data.TensorDataset(x, y), 999), coordinate=0, seed=0)
        .value,
        wrap(model=model, domain=domain).release_model(x, y, seed=0).bias.item(),
        wrap(model=model, analysis="paper").release_vector(x, y, seed=0).value[0],
        one_step(RobustLoss(), domain).release(x, y, coordinate=0, seed=0).value,
        smooth.release_model(x, y, seed=0).bias.item(),
        baselines.objective_perturbation(x, y, LogisticLoss(), domain, **given).theta[0],
    ]


def test_no_tensor_is_made_on_the_default_device():
    model = nn.Linear(3, 1)
    expected = everything(*TENSORS, model)
    with torch.device("meta"):
        assert everything(*TENSORS, model) == expected


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_releases_work_with_autograd_off(mode):
    expected = [make().release(X, Y, coordinate=0, seed=0).value for make in (wrap, one_step)]
    with mode():
        assert [make().release(X, Y, coordinate=0, seed=0).value for make in (wrap, one_step)] == pytest.approx(
            expected, abs=1e-6
        )


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
def test_cuda_agrees_with_the_cpu():
    model = nn.Linear(3, 1)
    expected = everything(*TENSORS, model)
    assert everything(*(part.cuda() for part in TENSORS), model.cuda()) == pytest.approx(expected, abs=1e-5)
