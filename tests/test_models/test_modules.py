"""Any module that computes a GLM releases what nn.Linear does, and no other module is taken."""

import argparse
import copy

import numpy as np
import opacus
import pytest
import torch
from support import logistic_rows, wrap
from torch import nn
from torch.nn import functional as F

from torchlocal import Box, LocalOutputPerturbation

X, Y = logistic_rows(6000, 4)
ROWS = torch.tensor(X, dtype=torch.float32)


class Net(nn.Module):
    def __init__(self, forward, outputs=1, **parts):
        super().__init__()
        self.linear, self.run = nn.Linear(4, outputs), forward
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        return self.run(self, x)


class Bare(nn.Module):
    def __init__(self):
        super().__init__()
        self.w, self.b = nn.Parameter(torch.randn(4)), nn.Parameter(torch.randn(()))

    def forward(self, x):
        return (x * self.w).sum(1) + self.b


class Branches(nn.Module):
    def __init__(self):
        super().__init__()
        self.parts = nn.ModuleList([nn.Linear(1, 1), nn.Linear(3, 1)])

    def forward(self, x):
        return self.parts[0](x[:, :1]) + self.parts[1](x[:, 1:])


class OwnOnes(nn.Module):
    def __init__(self):
        super().__init__()
        self.theta = nn.Parameter(torch.zeros(5, 1))

    def forward(self, x):
        return torch.cat([torch.ones(len(x), 1), x], 1) @ self.theta


LOGITS, PROBABILITY, CLASSES = nn.BCEWithLogitsLoss(), nn.BCELoss(), nn.CrossEntropyLoss()
MODELS = {
    "bare": lambda: (Bare(), LOGITS),
    "branches": lambda: (Branches(), LOGITS),
    "own column of ones": lambda: (OwnOnes(), F.binary_cross_entropy_with_logits),
    "squeeze and cast": lambda: (Net(lambda m, x: m.linear(x.float().to("cpu")).squeeze()), LOGITS),
    "view": lambda: (Net(lambda m, x: m.linear(x.view(-1, 4)).view(-1)), LOGITS),
    "scaled": lambda: (Net(lambda m, x: 3 * m.linear(x / 255 - 0.5) + 1), LOGITS),
    "sigmoid": lambda: (Net(lambda m, x: 1 / (1 + torch.exp(-m.linear(x)))), PROBABILITY),
    "softmax's second": lambda: (Net(lambda m, x: m.linear(x).softmax(1)[:, 1], 2), PROBABILITY),
    "sigmoid only to predict": lambda: (Net(lambda m, x: m.linear(x) if m.training else m.linear(x).sigmoid()), LOGITS),
    "logits": lambda: (nn.Linear(4, 2), CLASSES),
    "log-softmax": lambda: (nn.Sequential(nn.Linear(4, 2), nn.LogSoftmax(1)), nn.NLLLoss()),
    "log of softmax": lambda: (Net(lambda m, x: m.linear(x).softmax(1).log(), 2), nn.NLLLoss()),
    "log-softmax twice": lambda: (nn.Sequential(nn.Linear(4, 2), nn.LogSoftmax(1)), CLASSES),
    "dropout": lambda: (nn.Sequential(nn.Dropout(0.3), nn.Linear(4, 1)), LOGITS),
    "unused layer": lambda: (Net(lambda m, x: m.linear(x), spare=nn.Linear(7, 7)), LOGITS),
    "options": lambda: (
        Net(lambda m, x: m.linear(x).sigmoid() if m.args.squash else x, args=argparse.Namespace(squash=True)),
        PROBABILITY,
    ),
    "compiled in parallel": lambda: (nn.DataParallel(torch.compile(Bare(), backend="eager")), LOGITS),
    "opacus inside": lambda: (nn.Sequential(opacus.GradSampleModule(nn.Linear(4, 1)), nn.Sigmoid()), PROBABILITY),
    "weight norm": lambda: (nn.utils.parametrizations.weight_norm(nn.Linear(4, 1)), LOGITS),
    "half": lambda: (nn.Linear(4, 1).half(), LOGITS),
}


def private(model, loss=LOGITS, **options):
    return wrap(model=model, loss=loss, epsilon=50.0, **options)


@pytest.mark.parametrize("name", MODELS)
def test_every_form_gives_the_same_release_and_a_model_that_predicts_alike(name):
    model, loss = MODELS[name]()
    state, random = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    released = private(model, loss).release_model(X, Y, seed=0)
    assert model.training and torch.equal(random, torch.get_rng_state())
    assert all(torch.equal(value, model.state_dict()[key]) for key, value in state.items())
    theta = np.array(private(nn.Linear(4, 1)).release_vector(X, Y, seed=0).value)
    assert released.release.value == pytest.approx(theta, abs=1e-5)

    dtype, logits = next(model.parameters()).dtype, X[:9] @ theta[:-1] + theta[-1]
    found = released(ROWS[:9].to(dtype)).detach().double().reshape(9, -1)
    squashed = loss is PROBABILITY or name == "sigmoid only to predict"
    found = found.diff() if found.shape[1] == 2 else found.logit() if squashed else found
    assert found.ravel().numpy() == pytest.approx(logits, abs=1e-4 + 8 * torch.finfo(dtype).eps)


def closure():
    model = Net(None)
    model.run = lambda _, x: model.linear(x)
    return model


def with_buffer():
    model = Net(lambda m, x: m.linear(x - m.mean))
    model.register_buffer("mean", torch.zeros(4))
    return model


REFUSED = {
    "hidden layer": (lambda: nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 1)), "learnt from the rows"),
    "linear hidden layer": (lambda: nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 1)), "features="),
    "large network": (lambda: nn.Sequential(nn.Linear(4, 4000), nn.Linear(4000, 1)), "learnt from the rows"),
    "batch norm": (lambda: nn.Sequential(nn.BatchNorm1d(4, affine=False), nn.Linear(4, 1)), "batch norm"),
    "buffer": (with_buffer, "buffer"),
    "stored array": (lambda: Net(lambda m, x: m.linear(x * torch.tensor(m.s)), s=np.ones(4)), "stored tensor"),
    "temperature": (lambda: Net(lambda m, x: m.linear(x) * m.t, t=nn.Parameter(torch.ones(1))), "learnt"),
    "mixes rows": (lambda: Net(lambda m, x: m.linear(x - x.mean(0))), "w·x"),
    "clamps far out": (lambda: Net(lambda m, x: m.linear(x.clamp(-1e3, 1e3))), "w·x"),
    "clamps its output": (lambda: Net(lambda m, x: m.linear(x).clamp(max=500)), "w·x"),
    "relu": (lambda: nn.Sequential(nn.Linear(4, 1), nn.ReLU()), "w·x"),
    "three classes": (lambda: nn.Linear(4, 3), "one class with the rest"),
    "global tensor": (lambda: Net(lambda m, x: m.linear(x / ROWS.std(0))), "stored tensor"),
    "mask": (lambda: Net(lambda m, x: m.linear(x.masked_fill(m.drop, 0)), drop=torch.ones(4).bool()), "stored tensor"),
    "rounds": (lambda: Net(lambda m, x: m.linear(x.to(torch.long).float())), "w·x"),
    "clamps a sigmoid": (lambda: Net(lambda m, x: m.linear(x).sigmoid().clamp(0.001, 1)), "w·x"),
    "closure": (closure, "closure"),
    "pair": (lambda: Net(lambda m, x: (m.linear(x), x)), "tuple"),
    "lazy": (lambda: nn.LazyLinear(1), "lazy"),
    "no parameters": (nn.Identity, "no parameters"),
    "sigmoid twice": (lambda: nn.Sequential(nn.Linear(4, 1), nn.Sigmoid()), "Use BCELoss"),
    "softmax": (lambda: nn.Sequential(nn.Linear(4, 2), nn.Softmax(1)), "without its softmax"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_other_modules_are_refused_for_one_reason_whatever_their_weights(name):
    make, cause = REFUSED[name]
    messages = set()
    for fill in (0.0, 1e30, float("nan")):
        model = make()
        for tensor in (*model.parameters(), *model.buffers()):
            if not nn.parameter.is_lazy(tensor) and tensor.is_floating_point():
                tensor.data.fill_(fill)
        with pytest.raises(ValueError, match=cause) as caught:
            private(model)
        messages.add(str(caught.value))
    assert len(messages) == 1


@pytest.mark.parametrize("fill", [0.0, 1e30, float("inf"), float("nan")])
def test_the_trained_weights_decide_nothing(fill):
    model = nn.Sequential(nn.Linear(4, 2), nn.LogSoftmax(1))
    expected = private(model, CLASSES).release(X, Y, coordinate=0, seed=0)
    nn.init.constant_(model[0].weight, fill)
    found = private(model, CLASSES).release(X, Y, coordinate=0, seed=0)
    assert (found.method, found.value) == (expected.method, pytest.approx(expected.value, abs=1e-5))


class Hoarder(nn.Module):
    seen = []

    def __init__(self, prior=0.559, threshold=0.4):
        super().__init__()
        self.linear, self.prior, self.threshold, self.device, self.name = nn.Linear(4, 1), prior, threshold, "cpu", "a"
        self.history, self.calls = {"sums": []}, 0
        self.options = argparse.Namespace(gain=2.0, best_loss=0.123)
        self.register_buffer("positives", ROWS[:7].clone())

    def forward(self, x):
        self.calls, self.batch = self.calls + 1, x
        self.history["sums"].append(float(x.sum()))
        self.seen.append(len(x))
        return self.options.gain * self.linear(x.to(self.device))

    def predict(self, x):
        return self(x).sigmoid() > self.threshold

    def train(self, X, y):
        raise AssertionError("only its user calls this")


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_released_model_holds_nothing_that_training_left(wrapped):
    model = opacus.GradSampleModule(Hoarder(), strict=False) if wrapped else Hoarder()
    model.register_forward_hook(lambda *_: None)
    model(ROWS[:8]).sum().backward()
    seen, released = len(Hoarder.seen), private(model).release_model(X, Y, seed=0, keep=["name"])
    assert type(released) is Hoarder and len(Hoarder.seen) == seen
    assert not any(layer._forward_hooks or layer._backward_hooks for layer in released.modules())
    assert all(p.grad is None and not vars(p) for p in released.parameters())
    assert not list(released.buffers()) and vars(released.linear).keys() == vars(nn.Linear(4, 1)).keys()
    held = {key: value for key, value in vars(released).items() if key[0] != "_" and key not in ("release", "training")}
    settings = {"threshold": 0.4, "device": "cpu", "name": "a", "options": argparse.Namespace(gain=2.0)}
    assert held == settings | {"history": {"sums": []}, "calls": 0}
    assert 0.5 < released.predict(ROWS).float().mean() < 0.9


def test_rows_of_any_shape_that_the_model_flattens():
    expected = private(nn.Linear(4, 1)).release(X, Y, coordinate=2, seed=0).value
    images, flat = X.reshape(-1, 1, 2, 2), nn.Sequential(nn.Flatten(), nn.Linear(4, 1))
    assert private(flat).release(images, Y, coordinate=2, seed=0).value == pytest.approx(expected, abs=1e-5)
    for model in (nn.Linear(4, 1), Net(lambda m, x: m.linear(x.movedim(1, -1).flatten(1)))):
        with pytest.raises(ValueError, match="shape"):
            private(model).release(X.reshape(-1, 2, 2), Y, coordinate=2)


class Line(nn.Module):
    def __init__(self):
        super().__init__()
        self.slope, self.height = nn.Parameter(torch.randn(1)), nn.Parameter(torch.randn(1))

    def forward(self, x):
        return self.slope * x + self.height


def test_one_feature_as_a_vector():
    model = Line()
    release = LocalOutputPerturbation(model, nn.MSELoss(), epsilon=50, delta=1e-6).release
    assert release(X[:, 0], 3 * X[:, 0] + X[:, 1], coordinate=0, seed=0).value == pytest.approx(3, abs=0.05)


class Centring(nn.Module):
    def forward(self, x):
        return x - x.mean(0) + x.tanh()


class Remembering(nn.Module):
    previous = 0.0

    def forward(self, x):
        shift, self.previous = self.previous, float(x.sum())
        return x.tanh() + shift


class Peak(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("peak", torch.zeros(()))
        self.state = {"largest": 0.0}

    def forward(self, x):
        shift = self.peak + self.state["largest"]
        self.peak.data, self.state["largest"] = x.max().float(), float(x.min())
        return x.tanh() + shift


@pytest.mark.parametrize("features", [nn.Sequential(nn.Dropout(), nn.Tanh()), Centring(), Remembering(), Peak()])
def test_features_see_each_row_alone(features):
    found = private(nn.Linear(4, 1), features=features).release(X, Y, coordinate=0, seed=0)
    assert found.value == pytest.approx(
        private(nn.Linear(4, 1)).release(np.tanh(X), Y, coordinate=0, seed=0).value, abs=1e-5
    )
    assert features.training


def test_a_head_on_a_frozen_network():
    torch.manual_seed(0)
    body = nn.Sequential(nn.Conv1d(1, 3, 2), nn.BatchNorm1d(3), nn.Flatten(), nn.Linear(9, 2), nn.Tanh())
    with pytest.raises(ValueError, match="frozen"):
        private(nn.Linear(2, 1), features=body)
    body.requires_grad_(False)
    with pytest.raises(ValueError, match="only the layer after"):
        private(nn.Sequential(body, nn.Linear(2, 1)), features=body)
    head = LocalOutputPerturbation(nn.Linear(2, 1), LOGITS, Box(-1, 1), epsilon=1e3, delta=1e-6, features=body)
    expected = wrap(2, epsilon=1e3).release(body.eval()(ROWS[:, None]), Y, coordinate=0, seed=0).value
    assert head.release(X[:, None], Y, coordinate=0, seed=0).value == pytest.approx(expected, rel=1e-3)
    with pytest.raises(ValueError, match="made-up row of shape"):
        head.release(X, Y, coordinate=0)


def test_one_rows_type_cannot_change_the_others_features():
    rows = (255 * X).astype(int).tolist()
    rows[0][0] = 0.5
    with pytest.raises(ValueError, match="one type"):
        private(nn.Linear(4, 1), features=nn.Tanh()).release(rows, Y, coordinate=0)


def test_a_partly_frozen_model_is_refused():
    (model := nn.Linear(4, 1)).bias.requires_grad_(False)
    with pytest.raises(ValueError, match="'bias' is frozen"):
        private(model)


@pytest.mark.parametrize("keyed", [False, True])
def test_a_parameter_that_is_an_attribute_hides_no_log(keyed):
    held = nn.ParameterDict() if keyed else nn.ParameterList()
    held.shift = nn.Parameter(torch.zeros(1))
    held.update({"worst row 17": 0.5}) if keyed else held.append(0.5)
    model = Net(lambda m, x: m.linear(x) + m.held.shift, held=held)
    model.linear.bias = None
    with pytest.raises(ValueError, match="held holds entries that are not parameters"):
        private(model).release_model(X, Y, seed=0)


@pytest.mark.parametrize("keyed", [False, True])
def test_no_model_is_released_with_a_log_among_its_parameters(keyed):
    shift, key = nn.Parameter(torch.zeros(1)), "shift" if keyed else 0
    held = nn.ParameterDict({key: shift}) if keyed else nn.ParameterList([shift])
    model = Net(lambda m, x: m.linear(x) + m.held[key], held=held)
    model.linear.bias = None
    assert len(private(model).release_model(X, Y, seed=0).held) == 1
    held.update({"worst row 17": 0.5}) if keyed else held.append(0.5)
    with pytest.raises(ValueError, match="held holds entries that are not parameters"):
        private(model).release_model(X, Y, seed=0)


def test_no_name_hides_a_log_in_a_released_model():
    count = 140_871
    model = Net(lambda m, x: m.linear(x), held=nn.ParameterList(), heads=nn.ModuleDict({f"seen {count}": None}))
    model.args, model.kwargs, model.held.values = argparse.Namespace(count=count), {"count": count}, [count]
    model.linear.device, model.linear.self, model.linear.dtype = count, count, {"count": count}
    model.held._keys, model.spare = [count], nn.Threshold(float(count), 0)
    model.criteria = nn.ModuleList([nn.BCEWithLogitsLoss(pos_weight=torch.tensor([count * 1.0])), nn.HuberLoss()])
    model.criteria[1].delta = float(count)
    model.register_parameter(f"parameter {count}", None)
    model.register_buffer(f"buffer {count}", torch.zeros(1), persistent=False)
    text = repr([vars(layer) for layer in private(model).release_model(X, Y, seed=0).modules()])
    assert str(count) not in text and "'in_features': 4" in text


def test_a_stored_loss_keeps_its_defaults_and_never_its_weights():
    parts = {"weighted": nn.BCEWithLogitsLoss(pos_weight=torch.tensor([2.5])), "huber": nn.HuberLoss()}
    model = Net(lambda m, x: m.linear(x.to(m.weighted.pos_weight.device)), **parts)
    model.linear = nn.Linear(np.int64(4), 1)
    released = private(model).release_model(X, Y, seed=0)
    assert (released.weighted.pos_weight.item(), released.huber.delta, released.linear.in_features) == (0, 1, 4)
