import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats
from support import CENSUS, assert_holds_and_is_needed, logistic_rows, lopsided_rows, needs_census, reference_fit, wrap
from torch import nn

from scripts.lib import problems
from torchlocal import Ball, Box, LogisticLoss, RobustLoss, paper
from torchlocal.glm.bounds import Bounds
from torchlocal.paper import accounting
from torchlocal.paper.bounds import PaperBounds
from torchlocal.paper.ladder import Ladder, Recursion
from torchlocal.paper.smooth import SmoothBounds
from torchlocal.privacy.calibration import gaussian_delta
from torchlocal.rows import Typed, as_source, general_rows

X, Y = logistic_rows(3000, 1)
THETA, HESSIAN = reference_fit(LogisticLoss(), np.c_[X, np.ones(len(X))], Y)
GLM = nn.Linear(1, 1), LogisticLoss(), Box(-1, 1), X, Y


def test_the_papers_sigma_is_valid_but_loose():
    ratios = [paper.paper_sigma(epsilon, 1e-6) * paper.gaussian_mu(epsilon, 1e-6) for epsilon in (1, 4)]
    assert ratios == pytest.approx([1.16, 1.08], abs=0.01)


def test_propose_test_release():
    def run(outcome):
        return paper.propose_test_release(
            lambda: outcome, bool, lambda: 1 / outcome, test_guarantee=(1, 1e-6), release_guarantee=(2, 1e-5)
        )

    assert (run(0).value, run(4).value, run(4).epsilon) == (None, 0.25, 3)
    assert run(0).delta == pytest.approx(1e-6 + 1e-5)


def test_propose_test_release_covers_a_test_that_leaks_and_also_passes_wrongly():
    """On bad data the test names the data with probability δ₀, and accepts it with another δ₀."""
    found = paper.propose_test_release(
        lambda: 1, bool, lambda: 0, test_guarantee=(0.01, 1e-3), release_guarantee=(1.0, 1e-9)
    )
    assert found.delta == 2e-3


def glm_recursion(n, regularisation=0.0):
    return PaperBounds(Bounds(1, 0.25, 1, n), 2, 2.0, 4, regularisation).lower_recursion()


def iterate(recursion, value):
    return next(
        k
        for k, v in enumerate(itertools.accumulate(itertools.repeat(value), lambda v, _: recursion.step(v)))
        if v <= recursion.floor
    )


RECURSIONS = [glm_recursion(300_000), glm_recursion(300_000, 0.1), SmoothBounds(1, 1, 0.5, 300_000, 0.01).recursion()]


@pytest.mark.parametrize("recursion", RECURSIONS)
def test_the_shortcut_keeps_sensitivity_one_and_errs_low(recursion):
    ladder = Ladder(recursion)
    for value in np.random.default_rng(0).uniform(recursion.floor, 0.5, 3000):
        count = ladder.count(value)
        assert ladder.count(recursion.step(value)) >= count - 1 and ladder.rung(count - 1) < value <= ladder.rung(count)
    for value in (0.011, 0.05, 0.5):
        assert 0.995 * iterate(recursion, value) - 1 <= ladder.count(value) <= iterate(recursion, value)
    lowest = ladder.rung(100) * (1 - 1e-4)
    assert ladder.count(lowest) == iterate(recursion, lowest) == 100


def test_the_ladders_work_grows_only_with_log_n():
    calls = []
    inner = glm_recursion(10**10)
    counted = Recursion(
        lambda v: calls.append(v) or inner.step(v), 0, 1, lambda a, b: calls.append(a) or inner.max_drop(a, b)
    )
    assert Ladder(counted).count(0.2) > 2e8 and len(calls) < 20_000


def test_the_upper_count_is_the_recursions():
    bounds = PaperBounds(Bounds(1, 0.25, 1, 5000), 2, 2.0, 4)
    value, steps = 0.3, 0
    while value < bounds.ceiling:
        value, steps = value * (1 + bounds.growth(0.1)) + bounds.swap, steps + 1
    assert bounds.upper_count(0.3, 0.1) == steps and bounds.upper_rung(steps, 0.1) <= 0.3 < bounds.upper_rung(
        steps - 1, 0.1
    )


def test_the_generic_lower_bound_fails_with_probability_delta():
    found = [
        paper.private_lower_bound(20.001, Recursion(lambda v: v - 1), epsilon=0.5, delta=0.2, seed=s)
        for s in range(1500)
    ]
    assert np.mean(np.array(found) > 20.001) == pytest.approx(0.2, abs=0.03)
    with pytest.raises(ValueError, match="finitely many"):
        paper.private_lower_bound(1.0, Recursion(lambda v: v / 2), epsilon=1, delta=0.1)


@pytest.mark.parametrize("method", ["recursion", "closed-form", "both"])
def test_eigenvalue_bounds_fail_no_more_often_than_delta(method):
    low, high = np.linalg.eigvalsh(HESSIAN)
    function, options = (
        (paper.private_eigenvalues, {}) if method == "both" else (paper.private_min_eigenvalue, {"method": method})
    )
    found = [function(*GLM, epsilon=0.5, delta=0.3, seed=seed, **options) for seed in range(150)]
    failures = sum(f.lower > low or (f.upper or high) < high for f in found)
    assert failures > 15 and stats.binomtest(failures, 150, 0.3, "greater").pvalue > 0.01
    assert np.median([f.lower for f in found]) > 0.85 * low and np.median([f.upper or high for f in found]) < 1.2 * high


def test_inverse_sensitivity_has_its_exact_distribution():
    increments, edges = [0.5, 1.0, 2.0], [-4, -3.5, -1.5, -0.5, 0.5, 1.5, 2]
    draws = [paper.inverse_sensitivity(0.0, increments, -4, 2, epsilon=1.5, seed=seed) for seed in range(3000)]
    weights = np.diff(edges) * np.exp(-0.75 * np.array([4, 3, 2, 1, 2, 3]))
    assert (
        stats.kstest(draws, lambda t: np.interp(t, edges, np.r_[0, np.cumsum(weights)] / weights.sum())).pvalue > 0.01
    )
    steps = paper.recursion_increments(5.0, Recursion(lambda v: v - 0.01))
    assert paper.inverse_sensitivity(5.0, steps, 0, 10, epsilon=4) == pytest.approx(5, abs=0.2)
    assert 0 <= paper.inverse_sensitivity(99.0, [1.0], 0, 1, epsilon=1) <= 1


@pytest.mark.parametrize("directional", [False, True])
@pytest.mark.parametrize("epsilon", [0.1, 1.0, 8.0])
def test_loss_distributions_beat_basic_composition_and_cover_a_simulated_worst_case(epsilon, directional):
    stage, basic = (choose(epsilon, 1e-2, directional) for choose in (accounting.stage, accounting.basic_stage))
    assert basic.epsilon < stage.epsilon and accounting.composed_delta(basic, epsilon, directional) <= 1e-2
    rng, counts = np.random.default_rng(0), 1 + directional
    draws = rng.laplace(scale=1 / stage.epsilon, size=(counts, 400_000))
    count_loss, z = stage.epsilon * (np.abs(draws - 1) - np.abs(draws)).sum(axis=0), rng.normal(size=400_000)
    deltas = []
    for s in (stage.max_ratio, 1, 1 / stage.max_ratio) if directional else (1,):
        loss = count_loss + np.log(s) - z**2 / 2 + (z + 1 / stage.sigma) ** 2 / (2 * s**2)
        deltas.append(np.maximum(-np.expm1(epsilon - loss), 0).mean())
    assert 0.5 < max(deltas) / (1e-2 - counts * stage.delta) <= 1.05


def test_composition_matches_the_gaussian_formula_when_counts_cost_nothing(monkeypatch):
    monkeypatch.setattr(accounting.Stage, "sigma", 4.0)
    assert accounting.composed_delta(accounting.Stage(1e-4, 0.0), 1.0, False) == pytest.approx(
        gaussian_delta(0.25, 1.0), rel=0.05
    )


@pytest.mark.parametrize("domain", [Box(-1, 1), Ball(10**0.5)], ids=["p = inf", "p = 2"])
def test_releases_on_the_synthetic_problem(domain):
    study = problems.synthetic(10, 1)
    rows = study.draw(400_000, 0)
    theta, sensitivity = study.exact(*rows)
    private = wrap(model=study.model(theta), loss=study.loss, domain=domain, analysis="paper")
    release = private.release(*rows, coordinate=0, seed=0)
    assert (release.method, release.noise_std, release.epsilon) == ("certified", None, 4)
    assert 0 < abs(release.value - theta[0]) < 50 * sensitivity
    low, *_, high = np.linalg.eigvalsh(study.hessian(*rows, theta))
    assert (
        0.9 * low < release.certificate.min_eigenvalue <= low
        and high <= release.certificate.max_eigenvalue < 1.1 * high
    )
    assert private.release_vector(*rows, seed=0).value == pytest.approx(theta, abs=2e-3)


def test_the_ratio_test_refuses_where_c1_alone_would_release():
    private = wrap(1, analysis="paper", epsilon=2)
    release, bounds = private.release(X, Y, coordinate=0, seed=0), PaperBounds.of(private._problem, len(Y), math.inf)
    low, high = release.certificate.min_eigenvalue, release.certificate.max_eigenvalue
    assert bounds.stable(low) and bounds.ratio(low, high) > accounting.stage(2.0, 1e-6, True).max_ratio
    assert release.method == "refused" and "ratio test" in release.advice


@needs_census
def test_refuses_california():
    study = problems.census("CA", CENSUS)
    release = study.wrap(study.truth(), 4, analysis="paper").release(
        *study.draw(400_000, 0), coordinate=study.coordinate, seed=0
    )
    assert release.method == "refused"


class Multinomial(nn.Module):
    """Three classes, the first of which is the reference: two indices, so not a GLM in this package's sense."""

    def __init__(self):
        super().__init__()
        self.scores = nn.Linear(2, 2, bias=False)

    def forward(self, x):
        return nn.functional.pad(self.scores(x), (1, 0))


def multinomial(n, **options):
    rng, weights = np.random.default_rng(0), np.array([[0, 0], [1, -0.5], [-0.5, 1]])
    x = rng.normal(size=(n, 2))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    private = paper.SmoothOutputPerturbation(
        Multinomial(),
        nn.functional.cross_entropy,
        G0=2**0.5,
        G1=0.5,
        G2=0.5**0.5,
        domain=Ball(1),
        epsilon=4,
        delta=1e-6,
        **options,
    )
    return private, x, np.argmax(x @ weights.T + rng.gumbel(size=(n, 3)), axis=1), weights[1:]


def test_a_smooth_loss_that_is_not_a_glm():
    private, x, y, weights = multinomial(40_000)
    model = private.release_model(x, y, seed=0)
    np.testing.assert_allclose(model.scores.weight.detach(), weights, atol=0.07)
    assert model.release.noise_std < 0.01 and not torch.equal(model.scores.weight, private.model.scores.weight)
    assert private.release_vector(x[:500], y[:500], seed=0).method == "refused"


def test_smooth_bounds_on_worst_case_neighbours():
    robust = paper.SmoothOutputPerturbation(
        nn.Linear(1, 1, bias=False), RobustLoss(), G0=1, G1=0.5, G2=0.193, epsilon=1, delta=1e-6
    )
    cases = [(*multinomial(600, l2=0.2)[:3], range(3)), (robust, *lopsided_rows(1000, 0.36), (-1e3, 0, 1e3))]
    shifts, drops, counts = [], [], set()
    for private, x, y, outcomes in cases:
        bounds, here = private.bounds(len(y)), private._fit(general_rows(as_source(x, y), None))
        ladder, low = Ladder(bounds.recursion()), np.linalg.eigvalsh(here.hessian)[0]
        assert bounds.stable(low)
        for row, sign, outcome in itertools.product(range(-2, 3), (1, -1), outcomes):
            x2, y2 = x.copy(), y.copy()
            x2[row], y2[row] = sign * x[row], outcome
            there = private._fit(general_rows(as_source(x2, y2), None))
            new = np.linalg.eigvalsh(there.hessian)[0]
            shifts.append(np.linalg.norm(there.theta - here.theta) / bounds.parameter_change(low))
            drops.append(abs(low - new) / bounds.drop(low))
            counts.add(abs(ladder.count(low) - ladder.count(new)))
    assert_holds_and_is_needed(shifts, 0.9)
    assert_holds_and_is_needed(drops, 0.4)
    assert counts == {0, 1}


def test_non_private_sensitivities():
    inverse, corners = np.linalg.inv(HESSIAN), np.array([[1, 1], [-1, 1]])
    assert paper.non_private_sensitivity(*GLM, coordinate=0) == pytest.approx(
        2 / 3000 * np.abs(corners @ inverse[0]).max()
    )
    assert paper.non_private_sensitivity(*GLM) == pytest.approx(
        2 / 3000 * np.linalg.norm(corners @ inverse, axis=1).max()
    )
    assert paper.non_private_sensitivity(*GLM[:4], X[:, 0] > 0) == math.inf


@pytest.mark.parametrize("batch_size", [None, 8])
@pytest.mark.parametrize("odd", [torch.tensor([0.5]), torch.tensor([1])])
def test_one_rows_type_cannot_convert_the_others(odd, batch_size):
    items = [(x, torch.tensor(1.0)) for x in [*torch.ones(20, 1, dtype=torch.uint8), odd]]
    with pytest.raises(ValueError, match="X must have one type"):
        general_rows(as_source(torch.utils.data.DataLoader(items, batch_size), None, typed=Typed.KIND), None)


def test_one_rows_shape_is_not_imposed_on_the_others():
    items = [(torch.ones(1), torch.ones(shape)) for shape in [(2, 1), (2,), (2,), (3,)]]
    rows = general_rows(as_source(torch.utils.data.DataLoader(items, None), None, typed=Typed.KIND), None)
    assert rows.sum(lambda x, y: [torch.tensor([len(y) * (y.ndim == 2), y.numel()])])[0].tolist() == [3, 9]
