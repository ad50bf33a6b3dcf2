"""A term that the other columns explain almost wholly, where they drive the outcome too."""

import numpy as np
import pandas as pd
import pytest
from neighbours import changes

from torchlocal import Box, OneHot, OneStep, Product, SquaredLoss, regress
from torchlocal.onestep import factors

EFFECTS = np.array([0, 0.3, 1.5, 0.6, -0.9, 1.8, 2.7, 0.6, 3.3, 0.9] * 2) + np.arange(20) / 20
GIVEN = {"epsilon": 1, "delta": 1e-6}


def sites(seed, n=10_000, spread=0.5):
    """The first column has the effect 0.3. The reference site's own is far from the others' mean."""
    generator = np.random.default_rng(seed)
    site = generator.integers(20, size=n)
    x = EFFECTS[site] + spread * generator.normal(size=n)
    return np.c_[x, np.eye(20)[site, 1:]], 0.3 * x + EFFECTS[site] + 0.7 * generator.normal(size=n)


@pytest.mark.parametrize("domain", [None, Product(Box([-10], [10]), OneHot(19))])
def test_a_factors_effect_is_not_given_to_the_term(domain):
    found = [OneStep(SquaredLoss(), domain, **GIVEN).release(*sites(s), coordinate=0, seed=s) for s in range(6)]
    plain_error = 0.7 / 0.5 / 100
    assert np.mean([abs(each.value - 0.3) for each in found]) < 3 * plain_error
    assert np.median([each.std_error for each in found]) < 4 * plain_error


def test_confounding_that_cannot_be_undone_shows_in_the_interval():
    for seed in range(4):
        generator = np.random.default_rng(seed)
        controls = generator.normal(size=(5000, 15))
        shared = controls.sum(1) / 15**0.5
        x = shared + 0.4 * generator.normal(size=5000)
        y = 0.3 * x + shared + 0.7 * generator.normal(size=5000)
        found = OneStep(SquaredLoss(), **GIVEN).release(np.c_[x, controls], y, coordinate=0, seed=seed)
        assert abs(found.value - 0.3) < 2.5 * found.std_error


def test_undeclared_factors_are_told_from_each_other_and_from_flags(monkeypatch):
    seen, find, generator = [], factors.find, np.random.default_rng(0)
    monkeypatch.setattr(factors, "find", lambda *given: seen.append(find(*given)) or seen[-1])
    levels = [np.eye(count)[generator.integers(count, size=20_000), 1:] for count in (6, 9)]
    X = np.c_[generator.normal(size=20_000), generator.random((20_000, 3)) < 0.4, *levels]
    OneStep(SquaredLoss(), **GIVEN).release(X, X[:, 0] + generator.normal(size=20_000), coordinate=0, seed=0)
    assert seen == [[range(4, 9), range(9, 17)]]


@pytest.mark.parametrize("value", [1.0, -1e12, 1e300])
def test_factors_and_patterns_are_learnt_within_their_sensitivities(value):
    X, y = sites(0)
    other = X.copy()
    other[0] = value
    estimator = OneStep(SquaredLoss(), **GIVEN)
    assert max(changes(lambda rows: estimator.release(rows, y, coordinate=0, seed=0), (X,), (other,))) <= 1 + 1e-9


def test_patterns_may_outnumber_the_levels():
    generator = np.random.default_rng(0)
    controls, level = generator.normal(size=(20_000, 24)), np.eye(3)[generator.integers(3, size=20_000), 1:]
    terms = controls.reshape(-1, 4, 6).sum(2) / 6**0.5 + 0.5 * generator.normal(size=(20_000, 4))
    X, y = np.c_[terms, controls, level], terms.sum(1) + generator.normal(size=20_000)
    estimator = OneStep(SquaredLoss(), Product(Box([-9] * 28, [9] * 28), OneHot(2)), **GIVEN)
    for seed in range(2):
        assert [each.value for each in estimator.release(X, y, coordinate=range(4), seed=seed)] == pytest.approx(
            [1] * 4, abs=0.3
        )


def test_levels_that_are_whitened_as_numbers_are_not_called_collinear():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"g": generator.choice(list("abcde"), 50_000), "x": generator.normal(size=50_000)})
    frame["y"] = frame.x + generator.normal(size=len(frame))
    assert not any("collinear" in str(each.warning) for each in regress("y ~ g*x", frame, term="g", seed=0, **GIVEN))
