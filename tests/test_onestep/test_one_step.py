import itertools
import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from support import CENSUS, PseudoHuber, logistic_rows, needs_census, one_step, reference_fit, rows_of

from scripts.lib import accuracy
from torchlocal import Box, GLMLoss, LogisticLoss, OneHot, Product, RobustLoss, SquaredLoss
from torchlocal.glm.design import Design
from torchlocal.glm.problem import Problem
from torchlocal.onestep import queries
from torchlocal.privacy.noise import NoiseSource

X, Y = logistic_rows()
WILD = [0.0, 1e-320, 0.3, -1.0, 2.0, 1e200, -1e200, math.inf, math.nan]


def largest_change(query, inputs):
    """Over all pairs of single rows, in units of the stated sensitivity."""
    terms = torch.stack(
        [query.terms(*(torch.as_tensor(part)[None].double() for part in row)).double().ravel() for row in inputs]
    )
    return torch.cdist(terms, terms, compute_mode="donot_use_mm_for_euclid_dist").max().item() / query.sensitivity


@pytest.mark.parametrize(
    "query", [queries.scalar_sum(1.5, 1), queries.positive_sum(1.5, 1), queries.histogram(4, 9, 2, 1)]
)
def test_scalar_queries_attain_their_sensitivity_and_no_more(query):
    assert largest_change(query, [(torch.tensor(v, dtype=torch.float64),) for v in WILD]) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("query", [queries.vector_sum(1.5, 1), queries.outer_sum(1.5, 1)])
def test_vector_queries_attain_their_sensitivity_and_no_more(query):
    points = torch.tensor(
        [[1.0, 0], [0, 1], [-1, 0], [0, 0], [3e100, 4e100], [1e-170, 0], [0, 1e-200], [1e-162, 0]], dtype=torch.float64
    )
    rows = [
        (torch.tensor(w, dtype=torch.float64), z, z.square().sum().sqrt()) for w, z in itertools.product(WILD, points)
    ]
    assert largest_change(query, rows) == pytest.approx(1, abs=1e-12)


def test_the_cube_query_attains_its_sensitivity_between_a_corner_and_a_dropped_row():
    rows = [(torch.tensor(point), kept) for point in itertools.product([0.0, 1.0], repeat=3) for kept in (0.0, 1.0)]
    assert largest_change(queries.cube_sum(3**0.5, 1), rows) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("loss", [LogisticLoss(), RobustLoss(), SquaredLoss(-1e3, 1e3)], ids=repr)
def test_every_query_of_a_whole_run_respects_its_sensitivity(loss, monkeypatch):
    """Each query is also put to neighbouring rows, in the same public state."""
    rng, domain = np.random.default_rng(0), Product(Box([-50, 0], [50, 1]), OneHot(2))
    x = np.c_[rng.normal(size=3000), rng.random(3000) < 0.02, np.eye(3)[rng.integers(3, size=3000), 1:]]
    y = (x[:, 0] + rng.logistic(size=3000) > 1).astype(float)
    x[0], y[0] = [-1e9, 0, 1, 0], 1 if loss.labels else 1e300
    problem, others = Problem(loss, Design(domain, 4, True)), []
    for row, outcome in itertools.product(
        [x[0], [1e9, 9, 0, 1], [0.1, 0.5, 5, 5]], [0, 1] if loss.labels else [-1e300, 0]
    ):
        others.append(rows_of(problem, np.r_[[row], x[1:]], np.r_[outcome, y[1:]]))
    ratios, ask = [], queries.Asker.ask

    def compared(self, asked, inputs):
        def sums(rows):
            return rows.sum(lambda x, y: [q.terms(*given) for q, given in zip(asked, inputs(x, y), strict=True)])

        for other in others:
            ratios.extend(
                np.linalg.norm(a - b) / q.sensitivity
                for q, a, b in zip(asked, sums(self.rows), sums(other), strict=True)
            )
        return ask(self, asked, inputs)

    monkeypatch.setattr(queries.Asker, "ask", compared)
    one_step(loss, domain, epsilon=3).release(x, y, coordinate=[0, 1], seed=0)
    assert len(ratios) > 100 and max(ratios) == pytest.approx(1, abs=1e-9)


def test_the_release_depends_on_the_rows_only_through_the_noise_source(monkeypatch):
    answers, add = [], NoiseSource._add
    monkeypatch.setattr(NoiseSource, "_add", lambda self, *a: answers.append(add(self, *a)) or answers[-1].copy())
    first = one_step(RobustLoss()).release(X, 50 + 9 * X[:, 0] + Y, coordinate=[0, 1], seed=0)
    replay = iter(answers)
    monkeypatch.setattr(NoiseSource, "_add", lambda self, *a: next(replay))
    assert one_step(RobustLoss()).release(0 * X, -Y, coordinate=[0, 1], seed=0) == first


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
    assert raw.value * 1e6 == pytest.approx(one_step().release(X, Y, coordinate=1, seed=0).value, rel=1e-6)


def test_many_rows_start_on_a_subsample():
    x, y = logistic_rows(150_000)
    release = one_step().release(x[np.argsort(x[:, 0])], y[np.argsort(x[:, 0])], coordinate=0, seed=0)
    assert (
        abs(release.value - reference_fit(LogisticLoss(), np.c_[x, np.ones(len(x))], y)[0][0]) < 4 * release.noise_std
    )


@pytest.mark.parametrize("name", ["synthetic 5", "census2000", pytest.param("California", marks=needs_census)])
def test_error_and_coverage_in_brief(name):
    draws = pd.DataFrame(accuracy.one_step_draws(name, CENSUS, 20_000, accuracy.COMPARED, 30))
    assert draws["covers"].mean() >= 0.85 and not draws["warns"].any() and 1 < draws["width"].median() < 1.25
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
    release = one_step(loss, Box(-width, width), **options).release(x, y, coordinate=0, seed=seed)
    assert np.isfinite(release.value) and 0 < release.std_error < np.inf


def test_the_table_reads_like_statsmodels():
    table = one_step().release(X, Y, coordinate=[0, "bias"], seed=0)
    lines = str(table).splitlines()
    assert lines[2].split() == ["coef", "std", "err", "z", "P>|z|", "[0.025", "0.975]"] and "NOT PRIVATE" in lines[-1]
    low, high = table["x0"].interval()
    assert lines[4].split()[:2] + lines[4].split()[-2:] == ["x0", f"{table[0].value:.4f}", f"{low:.4f}", f"{high:.4f}"]
    assert high - low == pytest.approx(2 * 1.959964 * table[0].std_error)
