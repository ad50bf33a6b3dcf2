import math

import numpy as np
import pytest
import torch
from support import PseudoHuber, logistic_rows, one_step, rows_of, wrap
from torch import nn
from torch.func import functional_call, grad, hessian

from torchlocal import Box, GLMLoss, LogisticLoss, RobustLoss, SquaredLoss
from torchlocal.glm.design import Design
from torchlocal.glm.fit import derivatives
from torchlocal.glm.problem import Problem

LOSSES = [LogisticLoss(), RobustLoss(), RobustLoss(0.1), SquaredLoss(-2, 2), PseudoHuber()]


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_sums_match_torch_func_on_the_whole_model(loss):
    X, y = (torch.tensor(part) for part in logistic_rows(700))
    model, theta = nn.Linear(3, 1), torch.tensor([0.5, -1.0, 2.0, 0.3], dtype=torch.float64)

    def objective(t):
        return (
            loss(functional_call(model, {"weight": t[None, :3], "bias": t[3:]}, X)[:, 0], y)
            + 0.1 * (t[:3] - 1).square().sum()
        )

    design = Design(Box([-1, -2, -1], [3, 1, 1]), 3, True)
    problem = Problem(loss, design, 0.2, [1, 1, 1])
    first, second = derivatives(problem, rows_of(problem, X, y), design.to_raw.T @ theta.numpy() - problem.centre)
    np.testing.assert_allclose(design.to_raw @ first, grad(objective)(theta), atol=1e-12)
    np.testing.assert_allclose(design.to_raw @ second @ design.to_raw.T, hessian(objective)(theta), atol=1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("loss, slopes", [(LogisticLoss(), [-1, 0]), (RobustLoss(), [-1, 1])])
def test_derivatives_saturate_at_800(loss, slopes, dtype):
    t, y = torch.tensor([-800.0, 800.0], dtype=dtype), torch.ones(2, dtype=dtype)
    slope, curvature = loss.derivatives(t, y)
    assert slope.tolist() == slopes and curvature.tolist() == [0, 0] and loss(t, y).isfinite()


def test_losses_serve_for_training():
    t, y = torch.tensor([[0.3], [-2.0], [1.0]]), torch.tensor([1.0, 0.0, 0.0])
    expected = nn.functional.binary_cross_entropy_with_logits(t[:, 0], y)
    for labels in (y, 2 * y - 1, y.bool(), y.long()[:, None]):
        torch.testing.assert_close(LogisticLoss()(t, labels), expected)
    assert RobustLoss(2.0, reduction="none")(t, t).tolist() == [[pytest.approx(4 * math.log(2))]] * 3
    with pytest.raises(ValueError, match="shapes differ"):
        RobustLoss()(t, y[:2])


@pytest.mark.parametrize(
    "constants, named",
    [((0.99, 1, 1.5), "max_slope"), ((1, 0.99, 1.5), "max_curvature"), ((1, 1, 1.45), "concordance")],
)
def test_contradicted_constants_are_refused(constants, named):
    with pytest.raises(ValueError, match=named):
        wrap(loss=PseudoHuber(*constants))


@pytest.mark.parametrize(
    "forward, cause",
    [
        (nn.functional.huber_loss, "concordance"),
        (nn.functional.l1_loss, "rises faster"),
        (lambda t, y: torch.log(torch.cosh(t - y)), "not finite"),
        (lambda t, y: torch.log1p((t - y) ** 2) / 2, "not convex"),
    ],
)
def test_unsuitable_losses_are_refused(forward, cause):
    with pytest.raises(ValueError, match=cause):
        one_step(type("Custom", (GLMLoss,), {"forward": staticmethod(forward)})(1, 1, 2))


def test_a_binary_user_loss_gets_its_own_labels():
    class Margin(GLMLoss):
        def forward(self, prediction, target):
            return nn.functional.binary_cross_entropy_with_logits(prediction, target, reduction="sum")

    X, y = logistic_rows()
    custom = wrap(loss=Margin(1, 0.25, 1, labels=(0, 1))).release(X, 2 * y - 1, coordinate=0, seed=1)
    assert custom.value == pytest.approx(wrap().release(X, y, coordinate=0, seed=1).value, abs=1e-6)


@pytest.mark.parametrize("loss", [LogisticLoss(), RobustLoss(0.3), SquaredLoss(-0.5, 3)], ids=repr)
@pytest.mark.parametrize("forward_mode", [False, True])
@pytest.mark.filterwarnings("ignore:`torch.jit.script`")
def test_a_written_slope_is_the_derivative_of_the_loss(loss, forward_mode, monkeypatch):
    monkeypatch.setattr("torchlocal.glm.elementwise._forward_mode", forward_mode)
    t = torch.linspace(-50, 50, 401, dtype=torch.float64)
    y = torch.tensor([-1.0, 0, 1], dtype=torch.float64).repeat(134)[:401]
    torch.testing.assert_close(loss.derivatives(t, y), GLMLoss.derivatives(loss, t, y), rtol=1e-12, atol=1e-15)


@pytest.mark.filterwarnings("ignore:`torch.jit.script`")
def test_derivatives_leave_forward_mode_to_the_user():
    with torch.autograd.forward_ad.dual_level():
        assert LogisticLoss().derivatives(torch.zeros(1), torch.ones(1))[1] == 0.25


def test_a_subclass_that_changes_the_loss_is_differentiated_afresh():
    class Halved(LogisticLoss):
        def forward(self, prediction, target):
            return super().forward(prediction, target) / 2

    found = Halved().derivatives(torch.zeros(1), torch.ones(1))
    assert [part.item() for part in found] == [-0.25, 0.125] and Halved().slope(torch.zeros(1), torch.ones(1)) == -0.25
