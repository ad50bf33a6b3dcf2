"""A release is for the minimiser of the user's own loss and weight decay, as torch's L-BFGS finds it."""

import numpy as np
import pytest
import torch
from support import assert_holds_and_is_needed, wrap
from torch import nn, optim

from torchlocal import Box, LocalOutputPerturbation, OneStep, PoissonLoss, ProbitLoss
from torchlocal.glm.criteria import criterion

GENERATOR = np.random.default_rng(0)
X = torch.tensor(GENERATOR.uniform(0, 2, (4000, 2)))
SIGNAL = X[:, 0] - 0.6 * X[:, 1] ** 2  # no model is right, so that look-alike losses have other minimisers
LABELS = (SIGNAL + torch.tensor(GENERATOR.logistic(size=len(X))) > 0).double()[:, None]
NUMBERS = (SIGNAL + torch.tensor(GENERATOR.exponential(size=len(X))) * X[:, 0])[:, None]
COUNTS = torch.tensor(GENERATOR.poisson(SIGNAL.exp())).double()[:, None]
CLASSES, WEIGHTS = LABELS[:, 0].long(), torch.tensor([0.4, 3.0]).double()


class Then(nn.Linear):
    def __init__(self, finish, outputs=1):
        super().__init__(2, outputs, dtype=torch.float64)
        self.finish = finish

    def forward(self, x):
        return self.finish(super().forward(x))


def plain(outputs=1):
    return Then(lambda t: t, outputs)


def train(model, loss, y, decays=None):
    """Returns the coefficients."""
    solver = optim.LBFGS(model.parameters(), max_iter=500, tolerance_change=1e-14, line_search_fn="strong_wolfe")

    def closure():
        solver.zero_grad()
        value = loss(model(X), y) + sum(
            d * p.square().sum() / 2 for p, d in zip(model.parameters(), decays or (0, 0), strict=True)
        )
        value.backward()
        return value

    solver.step(closure)
    theta = torch.cat([model.weight, model.bias[:, None]], 1).detach()
    return (theta[0] if len(theta) == 1 else theta[1] - theta[0]).numpy()


def exact(model, loss, **options):
    return LocalOutputPerturbation(model, loss, Box(0, 2), epsilon=1e6, delta=1e-6, **options)


CERTIFIED = {
    "logits": (plain, nn.BCEWithLogitsLoss(), LABELS),
    "pos_weight": (plain, nn.BCEWithLogitsLoss(pos_weight=torch.tensor([6.0])), LABELS),
    "probabilities": (lambda: Then(torch.sigmoid), nn.BCELoss(), LABELS),
    "soft margin": (plain, nn.SoftMarginLoss(), 2 * LABELS - 1),
    "classes": (lambda: plain(2), nn.CrossEntropyLoss(), CLASSES),
    "smoothed classes": (lambda: plain(2), nn.CrossEntropyLoss(WEIGHTS, label_smoothing=0.2), CLASSES),
    "weighted NLL": (lambda: Then(nn.LogSoftmax(1), 2), nn.NLLLoss(WEIGHTS), CLASSES),
}
ONE_STEP = {
    "squares": (plain, nn.MSELoss(), NUMBERS),
    "Huber": (plain, nn.HuberLoss(delta=0.5), NUMBERS),
    "smooth L1": (plain, nn.SmoothL1Loss(beta=0.2), NUMBERS),
    "Poisson": (plain, nn.PoissonNLLLoss(), COUNTS),
    "Poisson rate": (lambda: Then(torch.exp), nn.PoissonNLLLoss(log_input=False, full=True), COUNTS),
    "PoissonLoss": (plain, PoissonLoss(), COUNTS),
    "ProbitLoss": (plain, ProbitLoss(), LABELS),
    "normal probabilities": (lambda: Then(torch.special.ndtr), nn.BCELoss(), LABELS),
}


@pytest.mark.parametrize("name", CERTIFIED | ONE_STEP)
def test_each_loss_matches_lbfgs(name):
    make, loss, y = (CERTIFIED | ONE_STEP)[name]
    expected = train(model := make(), loss, y)
    table = exact(model, loss).release(X, y, coordinate=[0, 1, "bias"], seed=0)
    assert [release.value for release in table] == pytest.approx(expected, abs=2e-3)
    assert ("no certificate can exist" in repr(table)) == (name in ONE_STEP) == (table[0].method == "one-step")
    compared = exact(model, loss).non_private_comparison(X, y)
    assert compared.fit == pytest.approx(expected, abs=1e-4) and compared.distance < 1e-3 and compared.converged


@pytest.mark.parametrize("name", ONE_STEP)
def test_without_a_fallback_an_uncertifiable_loss_is_an_error(name):
    make, loss, _ = ONE_STEP[name]
    with pytest.raises(ValueError, match="nothing can be certified"):
        exact(make(), loss, fallback=None)


@pytest.mark.parametrize("decays", [(0.1, 0.1), (0.1, 0.0), (0.03, 0.2), (0.0, 0.2)])
@pytest.mark.parametrize("name", ["pos_weight", "classes", "squares", "smooth L1"])
def test_weight_decay_becomes_the_penalty(name, decays):
    make, loss, y = (CERTIFIED | ONE_STEP)[name]
    expected = train(model := make(), loss, y, decays)
    groups = [{"params": [p], "weight_decay": decay} for p, decay in zip(model.parameters(), decays, strict=True)]
    table = exact(model, loss, optimizer=optim.Adam(groups)).release(X, y, coordinate=[0, "bias"], seed=0)
    assert [release.value for release in table] == pytest.approx(expected[[0, 2]], abs=2e-3)
    assert "from the optimizer's weight decay" in repr(table)
    assert "check optimizer=" in repr(exact(model, loss).non_private_comparison(X, y))


def test_a_summed_loss_shares_the_decay_among_a_batch():
    model, loss = plain(), nn.BCEWithLogitsLoss(reduction="sum")
    private = exact(model, loss, optimizer=optim.SGD(model.parameters(), weight_decay=10))
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(X, LABELS), 100)
    for data, decay in (((X, LABELS), 10), ((loader,), 400)):
        release = private.release(*data, coordinate=0, seed=0)
        assert release.value == pytest.approx(train(plain(), loss, LABELS, (decay, decay))[0], abs=1e-3)
        assert f"l2 = {decay / len(X):g} on the weights" in repr(release)


@pytest.mark.parametrize(
    "loss, options, cause",
    [
        (nn.MSELoss(), lambda m: {"optimizer": optim.AdamW(m.parameters())}, "no fixed penalty"),
        (nn.MSELoss(), lambda m: {"optimizer": optim.SGD(plain().parameters())}, "does not hold"),
        (nn.MSELoss(), lambda m: {"optimizer": optim.SGD(m.parameters(), weight_decay=1), "l2": 1}, "leave out l2"),
        (nn.MSELoss(reduction="none"), lambda m: {"optimizer": optim.SGD(m.parameters(), weight_decay=1)}, "none"),
        (nn.L1Loss(), dict, "HuberLoss"),
        (nn.SmoothL1Loss(beta=0), dict, "HuberLoss"),
        (nn.BCELoss(), dict, "BCEWithLogitsLoss"),
        (nn.BCEWithLogitsLoss(weight=torch.ones(64)), dict, "the same for all rows"),
    ],
)
def test_what_defines_no_fit_says_so(loss, options, cause):
    model = plain()
    with pytest.raises(ValueError, match=cause):
        exact(model, loss, **({} if options is dict else options(model)))


def test_class_weights_leave_weight_decay_undefined():
    model = plain(2)
    with pytest.raises(ValueError, match="depends on the labels"):
        exact(model, nn.CrossEntropyLoss(WEIGHTS), optimizer=optim.SGD(model.parameters(), weight_decay=1))


def test_negative_counts_are_an_error():
    with pytest.raises(ValueError, match="at least 0"):
        OneStep(nn.PoissonNLLLoss(), epsilon=1, delta=1e-6).release(X, COUNTS - 1, coordinate=0)


def test_the_weighted_losses_constants_hold_and_are_attained():
    ratios, t = [], torch.linspace(-30, 30, 601, dtype=torch.float64).repeat(2)
    for weight in np.geomspace(0.01, 100, 10):
        for smoothing in (0, 0.1, 0.9):
            loss = criterion(nn.CrossEntropyLoss(torch.tensor([1, weight]), label_smoothing=smoothing)).loss
            slope, curvature = loss.derivatives(t, torch.tensor([-1.0, 1.0]).double().repeat_interleave(601))
            ratios += [float(slope.abs().max()) / loss.max_slope, float(curvature.max()) / loss.max_curvature]
            loss.check()
    assert min(ratios) > 0.999
    assert_holds_and_is_needed(np.array(ratios) - 1e-12, 0.999)


def test_the_probit_loss_far_out():
    t = torch.tensor([-1e6, -40, -17.0, -16.9, -5, 0, 5, 1e6], dtype=torch.float64)
    assert ProbitLoss(reduction="none")(t, t * 0 + 1) == pytest.approx(-torch.special.log_ndtr(t), rel=1e-9, abs=1e-12)
    assert wrap(2, ProbitLoss()).release(X, LABELS, coordinate=0).method == "one-step"
