"""Calibration, the noise source and budgets."""

import copy
import math
from concurrent.futures import ThreadPoolExecutor

import mpmath
import numpy as np
import pytest
from dp_accounting import get_sigma_gaussian
from scipy import special, stats
from support import logistic_rows, one_step, wrap
from torch.utils.data import IterableDataset

from torchlocal import Box, Budget, BudgetExceeded, RobustLoss, SquaredLoss
from torchlocal.call import Call
from torchlocal.paper import accounting
from torchlocal.privacy.calibration import gaussian_delta, gaussian_epsilon, gaussian_mu, log_normal
from torchlocal.privacy.composition import Cost
from torchlocal.privacy.noise import NoiseSource

X, Y = logistic_rows(6000)


@pytest.mark.parametrize("epsilon", [0.01, 1, 30, 1000])
@pytest.mark.parametrize("delta", [1e-12, 1e-6, 0.3])
def test_calibration_matches_dp_accounting(epsilon, delta):
    mu = gaussian_mu(epsilon, delta)
    assert 1 / mu == pytest.approx(get_sigma_gaussian(epsilon, delta), rel=1e-6)
    assert gaussian_delta(mu, epsilon) <= delta and gaussian_epsilon(mu, delta) == pytest.approx(epsilon, rel=1e-5)


@pytest.mark.parametrize("seed", [None, 0])
def test_samplers_have_the_stated_distributions(seed):
    noise = NoiseSource(0.5, 1e9, seed)
    assert stats.kstest(noise.gaussian(np.full(4000, 7.0), 3.0, 0.25), "norm", (7, 12)).pvalue > 1e-6
    assert stats.kstest([noise.laplace(1.0, 2.0, 0.5) for _ in range(1500)], "laplace", (1, 4)).pvalue > 1e-6
    matrix = noise.symmetric(np.zeros((90, 90)), 1.0, 0.25)
    assert (matrix == matrix.T).all() and matrix[np.triu_indices(90, 1)].std() == pytest.approx(4 / 2**0.5, rel=0.06)
    picks = [noise.exponential(np.array([0.0, 1, 3]), [1, 2, 4], 2.0)[0] for _ in range(3000)]
    weights = np.array([1, 2 / math.e, 4 / math.e**3])
    assert stats.chisquare(np.bincount(picks), 3000 * weights / weights.sum()).pvalue > 1e-6


def test_the_noise_source_refuses_to_overspend():
    noise = NoiseSource(1.0, 1.0)
    noise.gaussian(0.0, 1.0, 0.6)
    noise.laplace(0.0, 1.0, 0.6)
    for draw in (noise.gaussian, noise.laplace):
        with pytest.raises(RuntimeError, match="more than"):
            draw(0.0, 1.0, 0.41)


PATHS = {
    "certified": lambda **o: wrap(epsilon=8).release(X, Y, coordinate=0, **o),
    "several": lambda **o: wrap(epsilon=20).release(X, Y, coordinate=[0, 1, 2], interval=True, **o)[0],
    "refused": lambda **o: wrap(fallback=None).release(X[:50], Y[:50], coordinate=0, **o),
    "fallback": lambda **o: wrap().release(X[:500], Y[:500], coordinate=[0, 1], **o)[0],
    "vector": lambda **o: wrap(epsilon=8).release_vector(X, Y, **o),
    "vector fallback": lambda **o: wrap().release_vector(X[:100], Y[:100], **o),
    "one-step": lambda **o: one_step().release(X, Y, coordinate=0, **o),
    "one row": lambda **o: one_step().release(X[:1], Y[:1], coordinate=0, **o),
    "separated": lambda **o: one_step(epsilon=100).release(X, X[:, 0] > 0, coordinate=0, **o),
    "far outcomes": lambda **o: one_step(RobustLoss()).release(X, 1e9 * (1 + X[:, 0]), coordinate=[0, "bias"], **o)[0],
    "least squares": lambda **o: one_step(SquaredLoss(-9, 9), Box(-1e4, 1e4)).release(X, X[:, 0], coordinate=0, **o),
}


@pytest.mark.parametrize("path", PATHS)
def test_noise_actually_added_stays_within_the_calls_budget(path, monkeypatch):
    """Each query's μ is recomputed from its sensitivity and the scale that reached the sampler."""
    asked, scales, gaussian, add = [], [], NoiseSource.gaussian, NoiseSource._add
    monkeypatch.setattr(
        NoiseSource, "gaussian", lambda self, v, s, share: asked.append(s) or gaussian(self, v, s, share)
    )
    monkeypatch.setattr(NoiseSource, "_add", lambda self, f, v, scale: scales.append(scale) or add(self, f, v, scale))
    for seed in range(4):
        asked.clear(), scales.clear()
        budget = Budget(1000, 0.1)
        release = PATHS[path](seed=seed, budget=budget)
        (cost,) = budget.costs
        mu = np.linalg.norm(np.divide(asked, scales))
        assert 0 < mu <= cost.mu * (1 + 1e-11)
        assert gaussian_delta(mu, release.epsilon) + cost.delta <= release.delta
        assert path in ("refused", "vector fallback") or mu == pytest.approx(cost.mu)


def test_the_papers_path_spends_only_its_stages(monkeypatch):
    sources, charge = [], Call.charge
    monkeypatch.setattr(Call, "charge", lambda self, *a: sources.append(charge(self, *a)) or sources[-1])
    assert wrap(1, epsilon=30, analysis="paper").release(X[:, :1], Y, coordinate=0, seed=0).method == "certified"
    stage, (noise,) = accounting.stage(30.0, 1e-6, True), sources
    assert (noise.epsilons, noise.shares, noise.mu) == ([stage.epsilon] * 2, [1.0], 1 / stage.sigma)


def test_gaussian_costs_compose_tightly():
    budget = Budget(2.26, 1e-6)
    for _ in range(4):
        one_step(budget=budget).release(X[:100], Y[:100], coordinate=0, seed=0)
    assert budget.spent == pytest.approx(gaussian_epsilon(2 / 4.2247, 1e-6), rel=1e-4)
    left = budget.remaining
    with pytest.raises(BudgetExceeded):
        budget.check(Cost(gaussian_mu(1.01 * left, 1e-6)))
    budget.charge(Cost(gaussian_mu(left, 1e-6)))
    assert budget.remaining == 0 and 0.97 * 2.26 < budget.spent <= 2.26 and "5 releases" in repr(budget)


@pytest.mark.parametrize("make", [one_step, wrap, lambda **o: wrap(analysis="paper", **o)])
def test_a_budget_admits_one_call_of_its_size_and_then_reads_no_row(make):
    class Untouchable(IterableDataset):
        def __iter__(self):
            raise AssertionError("a row was read")

    budget = Budget(1, 1e-6)
    make(epsilon=1).release(X, Y, coordinate=0, budget=budget, seed=0)
    with pytest.raises(BudgetExceeded, match="overspend"):
        make(epsilon=0.01).release(Untouchable(), coordinate=0, budget=budget)
    assert len(budget.costs) == 1


def test_other_costs_add_up():
    budget = Budget(2, 2e-6)
    budget.charge(Cost(epsilon=1, delta=1e-6))
    budget.charge(Cost(mu=gaussian_mu(1, 1e-6)))
    assert budget.spent == pytest.approx(2)
    for cost in (Cost(epsilon=1e-3), Cost(delta=1e-8), Cost(mu=1e-2)):
        with pytest.raises(BudgetExceeded):
            budget.charge(cost)


def test_a_budget_cannot_be_spent_twice():
    budget = Budget(0.3, 1e-6)
    with ThreadPoolExecutor(8) as pool:
        results = [pool.submit(budget.charge, Cost(epsilon=0.1)) for _ in range(8)]
    assert sum(result.exception() is None for result in results) == 3
    with pytest.raises(TypeError, match="copied"):
        copy.deepcopy(budget)


def test_the_normal_tail_matches_scipys():
    points = np.r_[-np.geomspace(1e-3, 1e150, 2000), np.linspace(-40, 30, 2001)]
    assert [log_normal(x) for x in points.tolist()] == pytest.approx(special.log_ndtr(points), rel=1e-12, abs=0)


@pytest.mark.parametrize(("epsilon", "delta"), [(1e-6, 1e-15), (1e-12, 1e-15), (1e-15, 1e-20), (1.0, 1e-6)])
def test_rounding_never_understates_delta(epsilon, delta):
    with mpmath.workdps(80):
        mu = mpmath.mpf(gaussian_mu(epsilon, delta))
        exact = mpmath.ncdf(mu / 2 - epsilon / mu) - mpmath.exp(epsilon) * mpmath.ncdf(-mu / 2 - epsilon / mu)
    assert 0 < exact <= delta
