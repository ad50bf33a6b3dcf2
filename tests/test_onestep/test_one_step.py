import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from support import CENSUS, PseudoHuber, logistic_rows, needs_census, one_step, reference_fit

from scripts.lib import accuracy
from torchlocal import Box, GLMLoss, LocalOutputPerturbation, LogisticLoss, OneStep, RobustLoss, SquaredLoss

X, Y = logistic_rows()


class Poisson(GLMLoss):
    def __init__(self):
        super().__init__(math.inf, math.inf, 1.0)

    def forward(self, prediction, target):
        return (prediction.exp() - target * prediction).mean()


@pytest.mark.parametrize("family", ["logistic", "linear", "poisson"])
def test_matches_statsmodels_sandwich_at_a_large_epsilon(family):
    rng, x = np.random.default_rng(1), sm.add_constant(X, prepend=False)
    loss, y, model = {
        "logistic": (LogisticLoss(), (np.sin(3 * X[:, 0]) + rng.logistic(size=len(X)) > 0) * 1.0, sm.Logit),
        "linear": (SquaredLoss(-20, 20), X[:, 0] ** 3 + rng.normal(size=len(X)) * (1 + X[:, 0]), sm.OLS),
        "poisson": (Poisson(), rng.poisson(np.exp(1 + 0.5 * X[:, 0])) * 1.0, sm.Poisson),
    }[family]
    expected = model(y, x).fit(cov_type="HC0", **({} if family == "linear" else {"disp": 0}))
    table = one_step(loss, epsilon=200).release(X, y, coordinate=[0, 1, 2, "bias"], seed=0)
    assert (np.abs([r.value for r in table] - expected.params) < 0.15 * expected.bse).all()
    np.testing.assert_allclose([r.std_error for r in table], expected.bse, rtol=0.03)
    assert table[1].p_value == pytest.approx(expected.pvalues[1], abs=0.1) and not any(r.warning for r in table)


@pytest.mark.parametrize("offset, slope, spread", [(0, 1, 1), (5e4, 1, 1), (0, 300, 1), (700, 50, 400)])
@pytest.mark.parametrize("loss", [RobustLoss(), PseudoHuber()], ids=repr)
def test_outcomes_far_from_the_losss_scale(loss, offset, slope, spread):
    y = offset + slope * X[:, 0] + spread * np.random.default_rng(0).laplace(size=len(X))
    release = one_step(loss).release(X, y, coordinate=0, seed=0)
    assert abs(release.value - slope) < 4 * release.std_error or release.warning
    assert not isinstance(loss, RobustLoss) or (release.std_error < 0.04 * spread and not release.warning)


def test_penalty_direction_and_no_intercept():
    exact = reference_fit(LogisticLoss(), X, Y, 0.2)[0]
    release = one_step(epsilon=20, intercept=False, l2=0.2).release(X, Y, direction=[1, 0, -2], seed=0)
    assert release.value == pytest.approx(exact @ [1, 0, -2], abs=2e-3)


def test_units_do_not_matter():
    scale, shift = np.array([1e-4, 1e6, 15]), np.array([0, 1e6, 2005])
    raw = one_step(domain=Box(shift - scale, shift + scale)).release(X * scale + shift, Y, coordinate=1, seed=0)
    plain = one_step().release(X, Y, coordinate=1, seed=0)
    assert raw.value * 1e6 == pytest.approx(plain.value, abs=5 * plain.noise_std)
    assert raw.std_error * 1e6 == pytest.approx(plain.std_error, rel=0.1)


def test_many_rows_start_on_a_subsample():
    x, y = logistic_rows(150_000)
    release = one_step().release(x[np.argsort(x[:, 0])], y[np.argsort(x[:, 0])], coordinate=0, seed=0)
    assert (
        abs(release.value - reference_fit(LogisticLoss(), np.c_[x, np.ones(len(x))], y)[0][0]) < 4 * release.noise_std
    )


@pytest.mark.parametrize("name", ["synthetic 5", "census2000", pytest.param("California", marks=needs_census)])
def test_error_and_coverage_in_brief(name):
    draws = pd.DataFrame(accuracy.one_step_draws(name, CENSUS, 20_000, accuracy.COMPARED, 30))
    assert draws["covers"].mean() >= 0.8 and draws["warns"].mean() <= 0.1 and 1 < draws["width"].median() < 1.25
    assert name == "census2000" or np.sqrt((draws["error"] ** 2).mean()) < 1.5 * draws["oracle"].median()


@pytest.mark.parametrize("rows", [(X[:60], Y[:60]), (X, X[:, 0] > 0), (np.c_[X[:, 0], X[:, :2]], Y), (0 * X, Y)])
def test_an_unidentified_coefficient_carries_a_warning(rows):
    releases = [one_step().release(*rows, coordinate=0, seed=seed) for seed in range(5)]
    assert all(r.warning and np.isfinite(r.value + r.std_error) for r in releases)


@pytest.mark.parametrize("seed", range(40))
def test_no_valid_input_raises(seed):
    rng = np.random.default_rng(seed)
    n, d, width = int(rng.choice([1, 2, 30, 3000])), int(rng.integers(1, 6)), 10 ** rng.uniform(-3, 6)
    x = rng.choice([0.0, 1.0], (n, d), p=[0.9, 0.1]) if seed % 2 else rng.standard_cauchy((n, d))
    loss = [LogisticLoss(), RobustLoss(10 ** rng.uniform(-3, 3)), SquaredLoss(0, 1e6), PseudoHuber(), Poisson()][
        seed % 5
    ]
    y = x[:, 0] > 0 if loss.labels else np.abs(x[:, 0] * rng.choice([0, 1, 1e40]))
    options = {"epsilon": 10 ** rng.uniform(-2, 3), "intercept": seed % 3 > 0, "l2": rng.choice([0, 0, 1e-3, 1e6])}
    for domain in Box(-width, width), None:
        release = OneStep(loss, domain, delta=1e-6, **options).release(x, y, coordinate=0, seed=seed)
        assert np.isfinite(release.value) and release.std_error > 0
        assert release.std_error < np.inf or "unbounded" in release.warning


def test_the_table_reads_like_statsmodels():
    table = one_step().release(X, Y, coordinate=[0, "bias"], seed=0)
    lines = str(table).splitlines()
    assert lines[2].split() == ["coef", "std", "err", "z", "P>|z|", "[0.025", "0.975]"] and "NOT PRIVATE" in lines[-1]
    low, high = table["x0"].interval()
    assert lines[4].split()[:2] + lines[4].split()[-2:] == ["x0", f"{table[0].value:.4f}", f"{low:.4f}", f"{high:.4f}"]
    assert high - low == pytest.approx(2 * 1.959964 * table[0].std_error)


@pytest.mark.parametrize("seed", range(8))
def test_repeated_surveys_leave_the_whole_vector_its_last_round(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (300, 2))
    loss, y = RobustLoss(1e60), 1e60 * (x[:, 0] ** 9 + (rng.random(300) < 0.1) * rng.standard_cauchy(300))
    wrapper = LocalOutputPerturbation(torch.nn.Linear(2, 1), loss, Box(-1e6, 1e6), epsilon=1, delta=1e-6)
    assert np.isfinite(wrapper.release_vector(x, y, seed=seed).value).all()


@pytest.mark.parametrize("l2", [1e60, 1e250, 1.7e308])
def test_an_absurd_penalty_pins_the_coefficient_to_its_centre(l2):
    release = one_step(l2=l2, centre=0.25, intercept=False).release(X[:300], Y[:300], coordinate=0, seed=0)
    assert release.value == pytest.approx(0.25)
