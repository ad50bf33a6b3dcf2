"""One replaced row moves every statistic by at most its sensitivity, at any offset and scale, and nothing else."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from neighbours import changes
from support import PseudoHuber, one_step, wrap
from torch import nn

from torchlocal import Ball, Box, LogisticLoss, OneHot, Product, RobustLoss, SquaredLoss, paper
from torchlocal.paper import accounting

EPSILON = 20.0
MAGNITUDES = st.sampled_from([1.0, 1e-8, 1e-3, 30.0, 1e4, 2e7, 1e10, 1e12])
OFFSETS = st.one_of(st.just(0.0), MAGNITUDES, MAGNITUDES.map(lambda m: -m))
PENALTIES = st.fixed_dictionaries(
    {
        "l2": st.sampled_from([0.0, 1e-8, 0.01, 1.0, 1e6, 1e12]),
        "centre": st.one_of(st.none(), OFFSETS),
        "penalise_bias": st.booleans(),
    }
)
BOUNDED = st.sampled_from([LogisticLoss(), RobustLoss(), RobustLoss(1e-8), RobustLoss(1e6), PseudoHuber()])


@st.composite
def studies(draw, losses=BOUNDED):
    """(loss, domain, rows, the same rows with one replaced)."""
    rng, loss, n = np.random.default_rng(draw(st.integers(0, 99))), draw(losses), draw(st.sampled_from([3000, 200]))
    offset, scale = (np.array(draw(st.lists(s, min_size=2, max_size=2))) for s in (OFFSETS, MAGNITUDES))
    offset, scale = (offset[[0, 0]], scale[[0, 0]]) if draw(st.booleans()) else (offset, scale)
    scale, kind = np.maximum(scale, 1e-15 * np.abs(offset)), draw(st.sampled_from(["box", "levels", "ball"]))
    unit = rng.uniform(-1, 1, (n, 2)) if draw(st.booleans()) else rng.integers(-1, 2, (n, 2)) * 1.0
    domain, X = Box(offset - scale, offset + scale), offset + scale * unit
    if kind == "levels":
        domain, X = Product(domain, OneHot(2)), np.c_[X, np.eye(3)[rng.integers(3, size=n), 1:]]
    if kind == "ball":
        domain, X = Ball(scale[0], width=2), scale[0] * unit
    signal = unit[:, 0] * draw(st.sampled_from([0.5, 0.0, 5.0, 1e4, 1e12])) + rng.logistic(size=n)
    y = (signal > 0) * 1.0 if loss.labels else draw(OFFSETS) + signal * getattr(loss, "scale", 1)
    X2, y2 = X.copy(), y.copy()
    if draw(st.booleans()):
        X2[0] = rng.choice([-1e300, 0, 1e300], X.shape[1])
    y2[0] = 1 - y[0] if loss.labels else draw(st.sampled_from([-1e300, 0.0, 1e12, 1e300]))
    return loss, domain, (X, y), (X2, y2)


def assert_within_sensitivity(release, rows, other, last_ratio=1.0):
    assert max(changes(release, rows, other, last_ratio), default=0) <= 1 + 1e-9


@pytest.mark.parametrize("analysis", ["leverage", "paper"])
@pytest.mark.parametrize("target", ["coordinate", "direction", "vector"])
@settings(max_examples=15)
@given(studies(), PENALTIES, st.booleans(), st.sampled_from([None, "one-step"]), st.booleans())
def test_the_wrapper(analysis, target, study, penalty, bias, fallback, interval):
    loss, domain, rows, other = study
    model = nn.Linear(rows[0].shape[1], 1, bias=bias)
    private = wrap(
        model=model, loss=loss, domain=domain, epsilon=EPSILON, fallback=fallback, analysis=analysis, **penalty
    )
    asked = {"coordinate": 0} if target == "coordinate" else {"direction": np.ones(rows[0].shape[1] + bias)}
    release = partial(private.release, interval=interval and analysis != "paper", **asked)
    ratio = accounting.stage(EPSILON, 1e-6, True).max_ratio if analysis == "paper" and target != "vector" else 1
    assert_within_sensitivity(
        partial(private.release_vector if target == "vector" else release, seed=0), rows, other, ratio
    )


@settings(max_examples=40)
@given(studies(st.one_of(BOUNDED, st.just(SquaredLoss(-1e13, 1e13)))), PENALTIES, st.booleans())
def test_one_step(study, penalty, intercept):
    loss, domain, rows, other = study
    private = one_step(loss, domain, intercept=intercept, **penalty)
    assert_within_sensitivity(partial(private.release, coordinate=[0, 1], seed=0), rows, other)


@pytest.mark.parametrize(
    "function", [paper.private_eigenvalues, partial(paper.private_min_eigenvalue, method="closed-form")]
)
@settings(max_examples=20)
@given(studies(), PENALTIES, st.booleans())
def test_the_eigenvalue_bounds(function, study, penalty, bias):
    loss, domain, rows, other = study
    model = nn.Linear(rows[0].shape[1], 1, bias=bias)

    def release(X, y):
        try:
            return function(model, loss, domain, X, y, epsilon=EPSILON, delta=1e-6, seed=0, **penalty)
        except ValueError as error:
            return str(error)

    assert_within_sensitivity(release, rows, other)


@settings(max_examples=12)
@given(MAGNITUDES, OFFSETS, st.sampled_from([0.0, 0.1, 1e12]), st.sampled_from([-1e300, 0.0, 1e300]))
def test_smooth_losses(r, slope, l2, outcome):
    rng = np.random.default_rng(0)
    X = r * rng.choice([-1.0, 1.0], (600, 1))
    y = slope * X[:, 0] / r + rng.logistic(size=600)
    constants = {"G0": r, "G1": 0.5 * r**2, "G2": 0.2 * r**3, "epsilon": EPSILON, "delta": 1e-6}
    private = paper.SmoothOutputPerturbation(nn.Linear(1, 1, bias=False), RobustLoss(), l2=l2, **constants)
    assert_within_sensitivity(partial(private.release_vector, seed=0), (X, y), (X, np.r_[outcome, y[1:]]))
