"""A failure to converge where a stable fit exists would break bound 2."""

import numpy as np
import pytest
from support import logistic_rows, reference_fit, rows_of

from torchlocal import Box, LogisticLoss, RobustLoss
from torchlocal.glm.design import Design
from torchlocal.glm.fit import derivatives, fit
from torchlocal.glm.precision import MAX_STABILITY
from torchlocal.glm.problem import Problem
from torchlocal.glm.stability import stability


def solve(loss, domain, X, y, start=None, **penalty):
    problem = Problem(loss, Design(domain, X.shape[1], True), **penalty)
    point = fit(problem, rows_of(problem, X, y), start)
    return problem.design.to_standard.T @ point.theta, stability(problem, len(y), point, False)


@pytest.mark.parametrize("start", [0.0, 3.0, -800.0, 1e9, 1e30, np.inf, np.nan])
def test_any_start_gives_the_same_fit(start):
    X, y = logistic_rows(2000)
    exact = reference_fit(LogisticLoss(), np.c_[X, np.ones(2000)], y)[0]
    np.testing.assert_allclose(solve(LogisticLoss(), Box(-1, 1), X, y, np.full(4, start))[0], exact, atol=2e-6)


@pytest.mark.parametrize("seed", range(40))
def test_far_outcomes_and_steep_slopes_converge(seed):
    rng = np.random.default_rng(seed)
    d, n = rng.integers(1, 8), int(rng.choice([300, 3000]))
    X = rng.choice([-1.0, 1.0], (n, d)) if seed % 2 else rng.uniform(-1, 1, (n, d))
    truth = rng.normal(size=d + 1) * 10 ** rng.uniform(0, 5)
    y = X @ truth[:-1] + truth[-1] + rng.laplace(size=n) * rng.choice([0.01, 1, 10])
    y[: n // 10] = rng.choice([-1e30, 1e300, 0.0], n // 10)
    exact = reference_fit(RobustLoss(), np.c_[X, np.ones(n)], y - X @ truth[:-1] - truth[-1])[0] + truth
    np.testing.assert_allclose(solve(RobustLoss(), Box(-1, 1), X, y)[0], exact, atol=1e-3)


def test_raw_units_do_not_change_the_fit():
    X, y = logistic_rows(3000)
    scale, shift = np.array([1e-6, 1e7, 15]), np.array([0, 1.7e9, 2005])
    plain, plain_stability = solve(LogisticLoss(), Box(-1, 1), X, y)
    raw, raw_stability = solve(LogisticLoss(), Box(shift - scale, shift + scale), X * scale + shift, y)
    np.testing.assert_allclose(raw[:3] * scale, plain[:3], atol=1e-6)
    assert raw_stability == pytest.approx(plain_stability, rel=1e-6)


def test_a_heavy_penalty_holds_the_fit_at_its_centre():
    theta, found = solve(
        LogisticLoss(), Box(-1, 1), *logistic_rows(2000), l2=1e12, centre=[1, 2, 3, 4], penalise_bias=True
    )
    np.testing.assert_allclose(theta, [1, 2, 3, 4], atol=1e-9)
    assert found == pytest.approx(MAX_STABILITY)


@pytest.mark.parametrize("seed", range(30))
def test_stable_fits_need_a_small_part_of_the_passes_allowed(seed, monkeypatch):
    rng, passes = np.random.default_rng(seed), []
    d = int(rng.choice([2, 6, 12]))
    X = rng.integers(-1, 2, (3000, d)) * 1.0 if seed % 2 else rng.uniform(-1, 1, (3000, d))
    y = X @ (rng.normal(size=d) * 10 ** rng.uniform(0, 6.5, d)) + 10 ** rng.uniform(0, 7) + rng.laplace(size=3000)
    y[:300] = rng.choice([-1e30, 1e30, 0.0], 300)
    monkeypatch.setattr("torchlocal.glm.fit.derivatives", lambda *a, **k: passes.append(1) or derivatives(*a, **k))
    assert solve(RobustLoss(), Box(-1, 1), X, y)[1] > 1 and len(passes) <= 150
