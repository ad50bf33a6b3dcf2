"""Bounds 1 to 5, the paper's bounds and the step counts, against exact refits on worst-case neighbours."""

from functools import partial

import numpy as np
import pytest
from support import assert_holds_and_is_needed, neighbourhoods

from torchlocal import Box, RobustLoss
from torchlocal.glm.bounds import Bounds
from torchlocal.glm.design import Design
from torchlocal.glm.precision import prediction_cap
from torchlocal.glm.problem import Problem
from torchlocal.glm.stability import stability
from torchlocal.paper.bounds import PaperBounds, exponent
from torchlocal.paper.glm import Spectrum


def certifiable():
    for case in neighbourhoods():
        design, bounds = case.problem.design, Bounds.of(case.problem.loss, case.n)
        for here, there in case.pairs():
            if here.hessian is not None:
                leverage = design.domain.leverage(here.hessian, intercept=design.intercept)
                if bounds.stability(leverage) > 1:
                    assert there.theta is not None, "a neighbour of a stable sample has no minimiser"
                    yield case, bounds, leverage, here, there


def reach(case, v):
    design = case.problem.design
    return design.reach(design.to_raw.T @ v)


def directions(case):
    return [*np.eye(case.problem.design.size), np.ones(case.problem.design.size)]


def test_bound_1_shift():
    ratios = [
        b.c * reach(c, there.theta - here.theta) / b.prediction_shift(L) for c, b, L, here, there in certifiable()
    ]
    assert_holds_and_is_needed(ratios, 0.9)


@pytest.mark.parametrize("whole", [False, True])
def test_bound_2_stability_has_sensitivity_one(whole):
    changes = [
        abs(np.diff([max(stability(case.problem, case.n, side.point, whole), 1) for side in pair])[0])
        for case in neighbourhoods()
        for pair in case.pairs()
    ]
    assert_holds_and_is_needed(changes, 0.7)


def test_bound_3_modulus():
    ratios = [
        abs(u @ (there.theta - here.theta)) / (b.modulus(L) * reach(c, np.linalg.solve(here.hessian, u)))
        for c, b, L, here, there in certifiable()
        for u in directions(c)
    ]
    assert_holds_and_is_needed(ratios, 0.9)


def test_bound_4_ratio():
    ratios = [
        abs(reach(c, np.linalg.solve(there.hessian, u)) / reach(c, np.linalg.solve(here.hessian, u)) - 1) / b.ratio(L)
        for c, b, L, here, there in certifiable()
        for u in directions(c)
    ]
    assert_holds_and_is_needed(ratios, 0.5)


def test_bound_5_whole_vector():
    ratios = []
    for case, bounds, _, here, there in certifiable():
        radius = case.problem.design.radius()
        leverage = radius**2 / np.linalg.eigvalsh(here.hessian)[0]
        if bounds.stability(leverage) > 1:
            ratios.append(np.linalg.norm(there.theta - here.theta) / bounds.vector_shift(leverage, radius))
    assert_holds_and_is_needed(ratios, 0.9)


def test_computed_points_are_within_the_slack_of_exact_ones():
    for case, bounds, leverage, here, _ in certifiable():
        error = case.problem.design.to_standard.T @ here.point.theta - here.theta
        assert bounds.c * reach(case, error) < 1e-3 * bounds.prediction_shift(leverage)


def test_the_precision_cap_keeps_sensitivity_one():
    bounds = Bounds.of(RobustLoss(), 10**5)
    cap = partial(prediction_cap, Problem(RobustLoss(), Design(Box(-1, 1), 1, True)), 10**5)
    limit = next(p for p in np.arange(0, 1e7, 50.0) if cap(p) < 1e7) - 50
    for prediction in limit + np.linspace(0, 80, 81):
        for uncapped in (2.0, 30.0, 1e4):
            shift = bounds.prediction_shift(bounds.leverage(uncapped))
            assert max(min(uncapped - 1, cap(prediction + shift)), 1) >= min(uncapped, cap(prediction)) - 1
    assert cap(limit + 80) < 1


def under_c1():
    for case in neighbourhoods():
        for p in {2.0, exponent(case.problem.design)}:
            bounds = PaperBounds.of(case.problem, case.n, p)
            for here, there in case.pairs():
                if here.hessian is not None and there.hessian is not None:
                    old, new = (np.linalg.eigvalsh(side.hessian) - bounds.regularisation for side in (here, there))
                    if bounds.stable(old[0]):
                        yield case, bounds, here, there, old, new


def test_paper_parameter_change():
    ratios = [
        np.linalg.norm(there.theta - here.theta) / b.parameter_change(old[0])
        for _, b, here, there, old, _ in under_c1()
    ]
    assert_holds_and_is_needed(ratios, 0.9)


def test_paper_eigenvalue_recursions():
    down = [(old[0] - new[0]) / (old[0] - b.lower_step(old[0])) for _, b, _, _, old, new in under_c1()]
    up = [(new[-1] - old[-1]) / (old[-1] * b.growth(old[0]) + b.swap) for _, b, _, _, old, new in under_c1()]
    assert_holds_and_is_needed(down, 0.7)
    assert_holds_and_is_needed(up, 0.7)


def test_paper_modulus_and_ratio():
    shifts, ratios = [], []
    for case, bounds, here, there, old, new in under_c1():
        for u in np.eye(case.problem.design.size):
            modulus = bounds.modulus(np.linalg.solve(here.hessian, u), old[0])
            shifts.append(abs(u @ (there.theta - here.theta)) / modulus)
            if (limit := bounds.ratio(old[0], old[-1])) < np.inf:
                ratios.append(
                    abs(np.log(bounds.modulus(np.linalg.solve(there.hessian, u), new[0]) / modulus)) / np.log(limit)
                )
    assert_holds_and_is_needed(shifts, 0.9)
    assert_holds_and_is_needed(ratios, 0.2)


def test_paper_step_counts_move_by_at_most_one():
    lower, upper = set(), set()
    for case in neighbourhoods():
        bounds = PaperBounds.of(case.problem, case.n)
        centre = Spectrum(case.problem, bounds, case.centre.point)
        for neighbour in case.neighbours[::2]:
            other = Spectrum(case.problem, bounds, neighbour.point)
            lower.add(abs(centre.lower_count() - other.lower_count()))
            for certified in (centre.smallest, other.smallest):
                if bounds.stable(certified):
                    upper.add(
                        abs(
                            bounds.upper_count(centre.largest, certified) - bounds.upper_count(other.largest, certified)
                        )
                    )
    assert lower == upper == {0, 1}
