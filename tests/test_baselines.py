import math

import numpy as np
import pytest
import torch
from neighbours import changes
from scipy import stats
from support import assert_holds_and_is_needed, logistic_rows, reference_fit
from torch.utils.data import TensorDataset

import baselines
from baselines import dpsgd, naive, objective, tuning
from torchlocal import Box, GLMLoss, LogisticLoss, RobustLoss, SquaredLoss
from torchlocal.glm.design import Design
from torchlocal.glm.problem import Problem
from torchlocal.privacy.calibration import gaussian_delta, gaussian_mu
from torchlocal.privacy.noise import NoiseSource

X, Y = logistic_rows(10_000)
ARGUMENTS = X, Y, LogisticLoss(), Box(-1, 1)
THETA, HESSIAN = reference_fit(LogisticLoss(), np.c_[X, np.ones(len(X))], Y)
PROBLEM = Problem(LogisticLoss(), Design(Box(-1, 1), 3, True))
METHODS = [
    baselines.dp_sgd,
    baselines.objective_perturbation,
    baselines.naive_output_perturbation,
    baselines.non_private_oracle,
]


@pytest.mark.parametrize("method", METHODS)
def test_one_calling_convention(method):
    fit, again, fresh = (method(*ARGUMENTS, epsilon=8, delta=1e-6, seed=seed) for seed in (0, 0, None))
    assert fit == again != fresh and not fit.private and fresh.private == (method is not baselines.non_private_oracle)
    target = reference_fit(LogisticLoss(), np.c_[X, np.ones(len(X))], Y, 1e-2)[0] if fit.method == "naive" else THETA
    assert fit.theta == pytest.approx(target, abs={"naive": 0.08, "DP-SGD": 0.06}.get(fit.method, 0.03))
    with pytest.raises(ValueError, match="labels"):
        method(X, Y + 1, *ARGUMENTS[2:], epsilon=1, delta=1e-6)


def test_opacus_is_calibrated_for_replacement(monkeypatch):
    assert dpsgd.replace_one_epsilon(40, 1, 100, 1e-6) == pytest.approx(2.25, abs=0.01)
    assert dpsgd.noise_multiplier(1, 1e-6, 1, 100) == pytest.approx(20 / gaussian_mu(1, 1e-6), rel=5e-3)
    stds, rates, add, sample = [], [], NoiseSource._add, dpsgd.poisson_sample
    monkeypatch.setattr(NoiseSource, "_add", lambda self, f, v, std: stds.append(std) or add(self, f, v, std))
    monkeypatch.setattr(dpsgd, "poisson_sample", lambda n, rate, draw: rates.append(rate) or sample(n, rate, draw))
    data, settings = TensorDataset(*map(torch.tensor, (X, X[:, 0]))), baselines.SgdSettings(epochs=3, batches=4)
    baselines.dp_sgd(data, None, SquaredLoss(-1, 1), Box(-1, 1), epsilon=1, delta=1e-6, settings=settings, seed=0)
    assert rates == [0.25] * 12 and 0.98 < dpsgd.replace_one_epsilon(stds[0] / 2, 4, 3, 1e-6) <= 1


def test_a_dp_sgd_step_is_a_clipped_sum_plus_the_calibrated_noise():
    x, settings = np.ones((50, 1)), baselines.SgdSettings(step=1.0, clip=0.5, epochs=1, batches=1, momentum=0.0)
    given = {"epsilon": 2, "delta": 1e-6, "intercept": False, "settings": settings}
    sums = [
        50 * baselines.dp_sgd(x, np.full(50, 9.0), SquaredLoss(-9, 9), Box(-1, 1), seed=seed, **given).theta[0]
        for seed in range(200)
    ]
    assert stats.kstest(sums, "norm", (25, 2 * 0.5 / gaussian_mu(2, 1e-6))).pvalue > 0.01


def test_unseeded_dp_sgd_takes_no_randomness_from_torch_or_numpy(monkeypatch):
    for module, name in ((torch, "Generator"), (torch, "rand"), (torch, "normal"), (np.random, "default_rng")):
        monkeypatch.setattr(module, name, None)
    assert baselines.dp_sgd(*ARGUMENTS, epsilon=8, delta=1e-6, settings=baselines.SgdSettings(epochs=1)).private


def test_poisson_batches_take_each_row_independently():
    draw = np.random.default_rng(0).bytes
    taken = np.array([np.isin(np.arange(3), dpsgd.poisson_sample(3, 0.25, draw)) for _ in range(4000)])
    patterns = np.bincount(taken @ [1, 2, 4])
    assert stats.chisquare(patterns, 4000 * np.array([27, 9, 9, 3, 9, 3, 3, 1]) / 64).pvalue > 0.01
    assert len(dpsgd.poisson_sample(100_000, 0.25, draw)) == pytest.approx(25_000, abs=500)


def test_dp_sgd_takes_a_step_on_an_empty_batch():
    settings = baselines.SgdSettings(epochs=3, batches=4)
    fit = baselines.dp_sgd(X[:4], Y[:4], *ARGUMENTS[2:], epsilon=1, delta=1e-6, settings=settings, seed=0)
    assert np.isfinite(fit.theta).all()


@pytest.mark.parametrize("exhaustive", [False, True])
def test_grid_search(exhaustive):
    def error(s):
        return (
            abs(math.log(s.step / 3)) + s.clip + 1 / s.epochs + abs(s.batches - 4) + s.momentum
            if s.step < 10
            else math.nan
        )

    grid = {name: values[4:10] if name == "step" else values[:3] for name, values in dpsgd.GRID.items()}
    found = baselines.non_private_grid_search(error, grid, exhaustive=exhaustive)
    assert found == baselines.SgdSettings(3.0, 2**-10, 5, 4, 0.0) and dpsgd.edges(found, grid) == ["clip", "epochs"]


def test_the_search_follows_a_valley_in_which_the_step_trades_against_the_epochs():
    def error(s):
        return 5 * abs(math.log(s.step * s.epochs)) + abs(math.log(s.epochs / 100))

    grid = {"step": (0.001, 0.01, 0.1, 1.0), "epochs": (1, 10, 100, 1000)}
    assert baselines.non_private_grid_search(error, grid, starts=[baselines.SgdSettings()]).epochs == 100


def test_a_walk_may_be_long():
    assert baselines.non_private_grid_search(lambda s: abs(s.epochs - 1200), {"epochs": range(1, 1301)}).epochs == 1200


def test_tuning_finds_a_clip_between_two_of_the_grids(monkeypatch):
    def runs(x, y, loss, settings, mu, runs):
        return np.full((runs, x.shape[2]), 1 + abs(math.log(settings.clip / 0.7)))

    monkeypatch.setattr(tuning, "modelled_runs", runs)
    best = baselines.non_private_best_settings(*ARGUMENTS, target=0 * THETA, epsilon=1, delta=1e-6)
    assert best.clip == pytest.approx(0.5**0.5)


def test_the_search_walks_from_a_start_that_looks_worse():
    errors = {1: 2.0, 2: 3.0, 5: 4.0, 10: 3.0, 20: 1.0}
    starts = [baselines.SgdSettings(epochs=epochs) for epochs in (1, 10)]
    assert (
        baselines.non_private_grid_search(lambda s: errors[s.epochs], {"epochs": [*errors]}, starts=starts).epochs == 20
    )


@pytest.mark.parametrize("batches", [1, 4])
def test_the_model_that_tunes_dp_sgd_has_its_mean_and_spread(batches):
    settings, x, y = baselines.SgdSettings(1.0, 0.25, 3, batches, 0.5), X[:2000], Y[:2000]
    given = {"epsilon": 1, "delta": 1e-6, "settings": settings}
    real = np.array([baselines.dp_sgd(x, y, *ARGUMENTS[2:], seed=seed, **given).theta for seed in range(40)])
    rows = torch.tensor(np.c_[x, np.ones(2000)])[None], torch.tensor(y).double()[None]
    model = tuning.modelled_runs(*rows, LogisticLoss(), settings, gaussian_mu(1, 1e-6), 400)
    assert np.abs(model.mean(0) - real.mean(0)).max() < real.std(0).mean() / 2
    assert model.std(0).mean() == pytest.approx(real.std(0).mean(), rel=0.2)


@pytest.mark.parametrize("method", [*METHODS[:3], baselines.adassp])
def test_a_columns_units_change_nothing(method):
    loss, given = SquaredLoss(0, 1) if method is baselines.adassp else LogisticLoss(), {"epsilon": 1, "delta": 1e-6}
    plain = method(X[:2000], Y[:2000], loss, Box(-1, 1), seed=0, **given).theta
    moved = method(
        X[:2000] * [5e4, 1, 40] + [5e4, 0, 60], Y[:2000], loss, Box([0, -1, 20], [1e5, 1, 100]), seed=0, **given
    )
    assert np.multiply(moved.theta[:3], [5e4, 1, 40]) == pytest.approx(plain[:3], rel=1e-4)


def test_adassp_nears_least_squares_and_names_what_it_needs():
    fit = baselines.adassp(X, 5 + Y, SquaredLoss(5, 6), Box(-1, 1), epsilon=50, delta=1e-6, seed=0)
    assert fit.theta == pytest.approx(np.linalg.lstsq(np.c_[X, np.ones(len(X))], 5 + Y, rcond=None)[0], abs=2e-3)
    for loss in (SquaredLoss(), LogisticLoss()):
        with pytest.raises(ValueError, match="least squares with a range"):
            baselines.adassp(X, Y, loss, Box(-1, 1), epsilon=1, delta=1e-6)


def test_adassp_attains_its_three_sensitivities_and_no_more():
    def release(row, outcome):
        x = np.r_[[row], [[1.0, 1.0]] * 5]
        given = {"epsilon": 1, "delta": 1e-6, "intercept": False, "seed": 0}
        return baselines.adassp(x, np.r_[outcome, np.zeros(5)], SquaredLoss(-3, 2), Box(-1, 1), **given)

    others = [([-9.0, 9], -9), ([9.0, 9], -9), ([9.0, -9], 9), ([0.0, 0], 0)]
    ratios = [changes(release, ([9.0, -9], -9), other) for other in others]
    assert np.max(ratios, axis=0) == pytest.approx([1, 1, 1])


@pytest.mark.parametrize("setting", ["paper", "tight"])
@pytest.mark.parametrize("epsilon", [0.01, 1, 8, 1000])
def test_objective_perturbation_meets_its_bound(setting, epsilon):
    l2, mu = objective.calibrate(PROBLEM, 5000, epsilon, 1e-6, setting, 0.2)
    rest = epsilon - math.log1p(0.25 * 4 / (5000 * l2))
    assert rest >= mu**2 / 2 and 4 * gaussian_delta(mu, rest) <= 1e-6
    assert setting == "paper" or 4 * gaussian_delta(mu, rest) > 0.999e-6


def test_the_best_share_predicts_the_real_error():
    given = {"epsilon": 0.3, "delta": 1e-6}

    def error(share):
        fits = [
            baselines.objective_perturbation(*ARGUMENTS, share=share, seed=s, start=THETA, **given) for s in range(30)
        ]
        return np.mean((np.array([fit.theta for fit in fits]) - THETA) ** 2)

    best = baselines.non_private_best_share(*ARGUMENTS, **given)
    assert error(best) < min(error(best / 8), error(0.7))


def test_the_ridge_fits_sensitivity_on_worst_case_neighbours():
    problem, ratios, rng = Problem(RobustLoss(), Design(Box(-1, 1), 2, False)), [], np.random.default_rng(0)
    for _ in range(50):
        x, y = rng.choice([-1.0, 1.0], (30, 2)), rng.normal(size=30) * rng.choice([1, 1e3])
        fits = [reference_fit(RobustLoss(), x, np.r_[outcome, y[1:]], 0.1)[0] for outcome in (-1e4, 1e4)]
        ratios.append(np.linalg.norm(fits[0] - fits[1]) / naive.sensitivity(problem, 30, 0.1))
    assert_holds_and_is_needed(ratios, 0.99)


def test_the_oracles_noise():
    draws = [
        baselines.non_private_oracle(*ARGUMENTS, epsilon=1, delta=1e-6, coordinate=1, seed=s, start=THETA).theta[1]
        for s in range(100)
    ]
    assert np.std(draws) == pytest.approx(2 * np.abs(np.linalg.inv(HESSIAN)[1]).sum() / len(X) * 4.2247, rel=0.2)


def test_one_huge_outcome_does_not_overflow_dp_sgd():
    y, settings = np.r_[1e39, Y[1:]], baselines.SgdSettings(epochs=2, batches=1)
    fit = baselines.dp_sgd(X, y, SquaredLoss(0, 1e40), Box(-1, 1), epsilon=1, delta=1e-6, settings=settings, seed=0)
    assert np.abs(fit.theta).max() < 1


class Relabelled(GLMLoss):
    def forward(self, prediction, target):
        return LogisticLoss()(prediction, target == self.labels[1])


@pytest.mark.parametrize(
    "loss", [Relabelled(1, 0.25, 1, labels=labels) for labels in [(2.0, 1.0), (0.2, 0.9)]] + [torch.nn.SoftMarginLoss()]
)
@pytest.mark.parametrize("method", METHODS)
def test_a_loss_with_labels_of_its_own_gets_exactly_those(method, loss):
    given = {"epsilon": 8, "delta": 1e-6, "seed": 0}
    expected = method(*ARGUMENTS, **given).theta
    assert method(X, 2 * Y - 1, loss, Box(-1, 1), **given).theta == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("stacked", [False, True])
def test_tuning_improves_on_a_poor_start(stacked):
    poor, given = baselines.SgdSettings(0.03, 0.5, 1, 1, 0.0), {"epsilon": 4, "delta": 1e-6}
    best = baselines.non_private_best_settings(
        *ARGUMENTS, target=THETA, runs=4, stacked=stacked, starts=[poor], **given
    )
    before, after = (
        baselines.dp_sgd(*ARGUMENTS, settings=each, seed=0, **given).theta - THETA for each in (poor, best)
    )
    assert np.linalg.norm(after) < np.linalg.norm(before) / 5


def test_tuning_holds_each_sample_to_its_own_target():
    poor, given = baselines.SgdSettings(0.03, 0.5, 1, 1, 0.0), {"epsilon": 4, "delta": 1e-6}
    opposites = np.r_[X, X], np.r_[Y, 1 - Y], *ARGUMENTS[2:]  # mixed together, they have no effect to find
    best = baselines.non_private_best_settings(
        *opposites, target=np.array([THETA, -THETA]), runs=2, stacked=True, starts=[poor], **given
    )
    found = baselines.dp_sgd(*ARGUMENTS, settings=best, seed=0, **given).theta
    assert np.linalg.norm(found - THETA) < np.linalg.norm(THETA) / 20


@pytest.mark.parametrize("method", METHODS[1:])
def test_torchs_unbounded_losses_are_refused_too(method):
    with pytest.raises(ValueError, match="finite constants, which MSELoss is not"):
        method(X, Y, torch.nn.MSELoss(), Box(-1, 1), epsilon=1, delta=1e-6)
