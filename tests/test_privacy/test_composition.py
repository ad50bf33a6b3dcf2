"""A budget holds against an analyst who chooses each release from the privacy loss of those before."""

import numpy as np
import pytest
from scipy import stats

from torchlocal import Budget, BudgetExceeded
from torchlocal.privacy.calibration import boundary, gaussian_mu
from torchlocal.privacy.composition import Account, Cost


def curve(cost, epsilon):
    """δ(ε), for any real ε, of the worst mechanism with this cost."""

    def gaussian(e):
        mu = max(cost.mu, 1e-12)
        return stats.norm.cdf(mu / 2 - e / mu) - np.exp(e) * stats.norm.cdf(-mu / 2 - e / mu)

    likely = 1 / (1 + np.exp(-cost.epsilon))
    pure = likely * gaussian(epsilon - cost.epsilon) + (1 - likely) * gaussian(epsilon + cost.epsilon)
    return cost.delta + (1 - cost.delta) * pure


def best_attack(admits, first, epsilon, delta):
    """δ when, after a Gaussian release, the rest is spent in whichever admitted way its privacy loss favours."""
    z = np.linspace(-9, 9, 3601)
    left, curves = epsilon - (first.mu**2 / 2 + first.mu * z), []
    for plain in np.linspace(0, epsilon, 33)[:-1]:
        for failure in np.linspace(0, delta, 21):
            if admits(Cost(0, plain, failure)):
                mu = boundary(lambda m, e=plain, d=failure: admits(Cost(m, e, d)), precision=1e-4)[0]
                curves.append(curve(Cost(mu, plain, failure), left))
    return first.delta + np.max(curves, axis=0) @ stats.norm.pdf(z) * (z[1] - z[0])


@pytest.mark.parametrize("part, failure", [(0.2, 0), (0.6, 0), (0.85, 0), (0.7, 0.2)])
def test_choosing_the_split_from_results_cannot_overspend(part, failure):
    first = Cost(part * gaussian_mu(1, 1e-3), 0, failure * 1e-3)
    assert 0.7e-3 < best_attack(Account(1, 1e-3, [first]).admits, first, 1, 1e-3) <= 1e-3


def test_the_same_attack_breaks_plain_adding_up():
    first = Cost(0.7 * gaussian_mu(1, 1e-3))
    assert best_attack(lambda cost: Cost.total([first, cost]).delta_at(1) <= 1e-3, first, 1, 1e-3) > 1.4e-3


ONE_STEP, PAPER = Cost(gaussian_mu(1, 1e-6)), Cost(0, 1, 1e-6)
CERTIFIED = Cost(gaussian_mu(1, 0.8e-6), 0, 0.2e-6)


@pytest.mark.parametrize(
    "epsilon, delta, costs",
    [
        (2.13, 1e-6, [ONE_STEP] * 4),
        (2.4, 1e-6, [CERTIFIED] * 4),
        (3, 3e-6, [PAPER] * 3),
        (2, 2e-6, [PAPER, CERTIFIED]),
        (2.2, 1e-6, [ONE_STEP, CERTIFIED, ONE_STEP]),
        (4, 1e-5, [ONE_STEP, PAPER, CERTIFIED, ONE_STEP]),
    ],
)
def test_ordinary_sequences_are_admitted(epsilon, delta, costs):
    budget = Budget(epsilon, delta)
    for cost in costs:
        budget.charge(cost)
    assert budget.costs == tuple(costs) and budget.spent <= epsilon


def test_a_refusal_for_the_split_says_what_is_short():
    budget = Budget(10, 1e-6)
    for cost in (ONE_STEP, CERTIFIED, CERTIFIED):
        budget.charge(cost)
    with pytest.raises(BudgetExceeded, match="needs delta 2e-07 .* and 1e-07 is left"):
        budget.charge(CERTIFIED)


def test_stored_charges_beyond_the_split_still_leave_what_is_unspent():
    account = Account(10, 1e-6, [ONE_STEP, *[CERTIFIED] * 4])
    assert account.admits(ONE_STEP) and not account.admits(CERTIFIED)
