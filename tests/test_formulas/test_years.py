"""Two-way fixed effects, with a term that the years explain almost wholly."""

import numpy as np
import pandas as pd
import pytest
from neighbours import changes

from torchlocal import regress
from torchlocal.onestep import patterns

YEARS = 10
RISING, WAVING = np.arange(YEARS) / 3, np.array([0, 0.3, 1.5, 0.6, -0.9, 1.8, 2.7, 0.6, 3.3, 0.9])


def staff(pattern, spread, seed=0, people=4000):
    """The effect of x is 0.3, and that of the years follows the same pattern as x."""
    generator, (person, year) = np.random.default_rng(seed), np.divmod(np.arange(people * YEARS), YEARS)
    x = pattern[year] + spread * generator.normal(size=len(year))
    y = 0.3 * x + pattern[year] + generator.normal(size=people)[person] + 0.7 * generator.normal(size=len(year))
    return pd.DataFrame({"id": person, "year": year, "x": x, "y": y})


def release(frame, seed=0, **options):
    given = {"epsilon": 1, "delta": 1e-6, "levels": {"year": list(range(YEARS))}} | options
    return regress("y ~ x | id + year", frame, term="x", person="id", seed=seed, **given)


@pytest.mark.parametrize("pattern", [RISING, WAVING])
def test_the_years_effect_is_not_given_to_the_term(pattern):
    found = [release(staff(pattern, 0.2, seed), seed)[0] for seed in range(3)]
    plain_error = 0.7 / 0.2 / np.sqrt(4000 * (YEARS - 1))
    assert np.mean([abs(each.value - 0.3) for each in found]) < 4 * plain_error
    assert all(abs(each.value - 0.3) < 3 * each.std_error for each in found)


@pytest.mark.parametrize("others, term", [("age", "x"), ("a + b + c", ["x", "a", "b", "c"])])
def test_nor_beside_a_tied_control_or_among_many_terms(others, term):
    frame = staff(WAVING, 0.2, people=3000).assign(age=lambda frame: frame.year + frame.id % 40)
    frame[["a", "b", "c"]] = np.random.default_rng(1).normal(size=(len(frame), 3))
    given = {"epsilon": 3, "delta": 1e-6, "levels": {"year": list(range(YEARS))}}
    found = regress(f"y ~ x + {others} | id + year", frame, term=term, person="id", seed=0, **given)
    assert found["x"].value == pytest.approx(0.3, abs=0.12)


def test_age_beside_the_years_is_called_collinear():
    (found,) = release(staff(RISING, 0.0))
    assert "'x', 'year[" in found.warning and "collinear" in found.warning and found.std_error > 10


@pytest.mark.parametrize("size", [3.0, 1e12, 1e300])
def test_a_pattern_is_learnt_within_its_sensitivity(size, monkeypatch):
    widths, extended = [], patterns.extended
    monkeypatch.setattr(patterns, "extended", lambda *given: widths.append(given[3].shape[1]) or extended(*given))
    first = staff(WAVING, 0.2, people=1500)
    one = first[:YEARS].assign(x=size * (WAVING - 1))
    many = pd.concat([one] * 1000).assign(x=lambda frame: -frame.x)
    pair = [(pd.concat([person, first[YEARS:]]),) for person in (one, many)]
    assert max(changes(lambda frame: release(frame, epsilon=3), *pair)) <= 1 + 1e-9
    assert max(widths) > 1
