"""A spec as a problem, its targets and its recipe. They need torch, which checking a spec does not."""

from operator import itemgetter

import numpy as np

from torchlocal.glm.design import Design
from torchlocal.glm.domains import Box, Domain, OneHot, Product
from torchlocal.glm.losses import LARGEST_OUTCOME, GLMLoss, LogisticLoss, RobustLoss, SquaredLoss
from torchlocal.glm.problem import Problem, Targets
from torchlocal.tables.columns import Described, Numeric
from torchlocal.tables.recipe import Recipe
from torchlocal.tables.spec import Spec


def loss(spec: Spec) -> GLMLoss:
    if not isinstance(spec.outcome, Numeric):
        return LogisticLoss()
    low, high = spec.outcome.limits if spec.outcome.ranged else (-LARGEST_OUTCOME, LARGEST_OUTCOME)
    found = SquaredLoss(low, high) if spec.model == "linear" else RobustLoss(spec.scale)
    found.outcome_range = max(low, -LARGEST_OUTCOME), min(high, LARGEST_OUTCOME)
    return found


def domain(column: Described) -> Domain:
    return Box(*([limit] for limit in column.limits)) if isinstance(column, Numeric) else OneHot(len(column.terms))


def problem(spec: Spec) -> Problem:
    whole, names = Product(*map(domain, spec.columns)), [*spec.terms[:-1], spec.outcome.name]
    return Problem(loss(spec), Design(whole, whole.columns, intercept=True), spec.l2, names=names)


def targets(spec: Spec, term: str | list[str] | tuple[str, ...]) -> Targets:
    terms, chosen = spec.terms, spec.positions(term)
    return Targets(tuple(terms[i] for i in chosen), np.eye(len(terms))[chosen], not isinstance(term, str))


def recipe(spec: Spec) -> Recipe:
    """For the values of the outcome and then of the columns."""
    outcome, *variables = (itemgetter(i) for i in range(len(spec.columns) + 1))
    levels = [None if isinstance(c, Numeric) else range(1, len(c.terms) + 1) for c in spec.columns]
    return Recipe(outcome, tuple(variables), tuple((use,) for use in enumerate(levels)))
