"""Fits near the limits of float64: they are made in good coordinates, capped, or refused from public numbers."""

import numpy as np
import pytest
from support import logistic_rows, reference_fit, rows_of, wrap
from torch import nn

import baselines
from torchlocal import Box, Budget, LogisticLoss, RobustLoss, paper
from torchlocal.glm import fit, precision, solver
from torchlocal.glm.design import Design
from torchlocal.glm.problem import Problem

X, Y = logistic_rows(20_000, 2)
DAY = 20260102.0


def test_dates_without_a_bias_give_the_exact_fit():
    # The same model, in columns that plain Newton can handle.
    change = np.array([[1 / DAY, -1], [0, 1]])
    exact = change @ reference_fit(LogisticLoss(), (DAY + X) @ change, Y)[0]
    private = wrap(model=nn.Linear(2, 1, bias=False), domain=Box(DAY - 1, DAY + 1), epsilon=1000, fallback=None)
    assert [r.value for r in private.release(DAY + X, Y, coordinate=[0, 1], seed=0)] == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize(
    "shift, scale", [([DAY, DAY], [1, 1]), ([2005, 1e12], [1e-8 * 2005, 1e12]), ([0.5, 0], [1e-3, 1e6])]
)
def test_a_penalised_bias_gives_the_exact_fit(shift, scale):
    shift, scale = np.array(shift), np.array(scale)
    problem = Problem(LogisticLoss(), Design(Box(shift - scale, shift + scale), 2, True), 0.01, penalise_bias=True)
    raw = np.c_[shift + scale * X, np.ones(len(X))]
    theta = problem.design.to_standard.T @ fit.fit(problem, rows_of(problem, raw[:, :2], Y)).theta
    slope = 1 / (1 + np.exp(-raw @ theta)) - Y
    centred = np.c_[np.eye(2), -shift] / scale[:, None]
    assert np.abs(X.T @ slope / len(Y) + 0.01 * centred @ theta).max() < 1e-6


@pytest.mark.parametrize("analysis", ["leverage", "paper"])
@pytest.mark.parametrize(
    "offset, options, cause",
    [
        (1e13, {}, "far from zero"),
        (0, {"l2": 1, "centre": 1e12}, "centre"),
        (0, {"l2": 1e300}, "l2 is too large"),
        (0, {"loss": RobustLoss(1e149)}, "scale"),
    ],
)
def test_what_public_numbers_rule_out_is_refused_for_free(analysis, offset, options, cause):
    budget, model = Budget(10, 1e-3), nn.Linear(2, 1, bias=False)
    private = wrap(
        model=model, domain=Box(offset - 1, offset + 1), fallback=None, analysis=analysis, budget=budget, **options
    )
    for release in (private.release(offset + X, Y, coordinate=0), private.release_vector(offset + X, Y)):
        assert (release.method, release.epsilon, budget.costs) == ("refused", 0, ()) and cause in release.advice


def distant(part):
    """Rows whose robust fit, easily found, predicts `part` of the limit."""
    limit = precision.prediction_limit(Problem(RobustLoss(), Design(Box(-1, 1), 2, True)), len(X))
    return X, part * limit + X[:, 0] + np.random.default_rng(0).logistic(size=len(X))


@pytest.mark.parametrize("analysis", ["leverage", "paper"])
def test_a_fit_beyond_the_prediction_limit_is_not_certified(analysis):
    private = wrap(2, RobustLoss(), fallback=None, analysis=analysis)
    near, far = (private.release_vector(*distant(part), seed=0) for part in (0.99, 1.01))
    assert near.method == "certified" and (far.method, far.certificate.stability) == ("refused", 0)


@pytest.mark.parametrize("analysis", ["leverage", "paper"])
def test_a_penalty_alone_certifies_only_if_it_keeps_predictions_within_the_limit(analysis):
    n, model = 20_000, nn.Linear(1, 1, bias=False)
    limit = precision.prediction_limit(Problem(RobustLoss(), Design(Box(-1, 1), 1, False)), n)
    found = [
        wrap(model=model, loss=RobustLoss(), l2=0.01, centre=limit - gap, fallback=None, analysis=analysis)
        .release_vector(np.ones((n, 1)), np.full(n, 1e30), seed=0)
        .method
        for gap in (200, 50)  # the rows move the prediction by g·r²/l2 = 100
    ]
    assert found == ["certified", "refused"]


def test_smooth_losses_are_capped_too():
    constants = {"G0": 1, "G1": 0.5, "G2": 0.2, "epsilon": 8, "delta": 1e-6}
    private = paper.SmoothOutputPerturbation(nn.Linear(1, 1, bias=False), RobustLoss(), **constants)
    x, noise = np.ones((2000, 1)), np.random.default_rng(0).logistic(size=2000)
    found = [private.release_vector(x, k * private.bounds(2000).largest_norm + noise, seed=0) for k in (0.99, 1.01)]
    assert [release.method for release in found] == ["certified", "refused"]


@pytest.mark.parametrize("method", [baselines.objective_perturbation, baselines.naive_output_perturbation])
@pytest.mark.parametrize(
    "offset, scale, slope", [(DAY, 1, 1), (0, 1e12, 1), (0, 1, 1e12), (0, 1e6, 1e12), (1e9, 1e3, 1e9)]
)
def test_the_baselines_always_find_their_minimiser(method, offset, scale, slope):
    domain, y = Box(offset - scale, offset + scale), slope * X[:3000, 0] + Y[:3000]
    for outcome in (-1e30, 1e30):
        rows = offset + scale * X[:3000], np.r_[outcome, y[1:]]
        assert np.isfinite(method(*rows, RobustLoss(), domain, epsilon=30, delta=1e-6, seed=0).theta).all()


def test_the_solvers_work_is_bounded():
    rng, calls = np.random.default_rng(0), []

    def erratic(theta):
        calls.append(theta)
        return theta + rng.normal(size=2), np.eye(2)

    assert solver.Newton(np.eye(2), 1e-30, 1e-30, 1e-9).minimise(erratic, np.ones(2), 50) is None
    assert len(calls) == 50


def test_a_point_within_the_wider_tolerance_is_kept_when_the_passes_run_out():
    point = solver.Newton(np.eye(1), 1e-30, 0.6, 1e-9).minimise(lambda t: (t, 2 * np.eye(1)), np.ones(1), 2)
    assert point.gradient == pytest.approx([0.5])
