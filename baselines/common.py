"""What the baselines share: their result, and the way from arguments to checked rows."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchlocal import Ball, Domain, GLMLoss
from torchlocal.checks import Array
from torchlocal.glm import domains, precision
from torchlocal.glm.criteria import criterion
from torchlocal.glm.design import Design
from torchlocal.glm.fit import fit
from torchlocal.glm.problem import Problem
from torchlocal.glm.solver import Point
from torchlocal.rows import Group, Rows, as_source, regression_rows


@dataclass(frozen=True)
class Fit:
    """`theta` is the weights, then the bias. `private` is False if the noise was seeded, or the method is an oracle."""

    theta: tuple[float, ...]
    method: str
    epsilon: float
    delta: float
    private: bool


def read(X: Any, y: Any, loss: GLMLoss, domain: Domain, intercept: bool) -> tuple[Problem, Rows]:
    source = as_source(X, y)
    problem = Problem(criterion(loss).loss, Design(domains.checked(domain), source.features(), intercept))
    return problem, regression_rows(source, problem, Group())


def read_bounded(X: Any, y: Any, loss: GLMLoss, domain: Domain, intercept: bool) -> tuple[Problem, Rows]:
    _require_bounded(loss)
    problem, rows = read(X, y, loss, domain, intercept)
    return _within_float64(problem), rows


@dataclass(frozen=True)
class Standardised:
    """Rows whose columns the domain has centred and scaled, as a problem of their own. Its θ is `design`'s φ."""

    problem: Problem
    rows: Rows
    design: Design

    def raw(self, theta: Array) -> tuple[float, ...]:
        return tuple((self.design.to_standard.T @ theta).tolist())

    def start(self, raw: Array | None) -> Array | None:
        return None if raw is None else self.design.to_raw.T @ raw


def standardised(X: Any, y: Any, loss: GLMLoss, domain: Domain, intercept: bool, bounded: bool = True) -> Standardised:
    """The intercept is one of the new columns. They lie in the least ball around the domain, which is enforced."""
    if bounded:
        _require_bounded(loss)
    given, rows = read(X, y, loss, domain, intercept)
    design = given.by_column().design
    ball = Ball(math.sqrt(design.quadratic_bound(np.eye(design.size))))
    x, targets = rows.gather()
    outcomes = 2 * (targets == given.loss.labels[1]) - 1 if given.loss.labels else targets
    return Standardised(*read(x, outcomes, given.loss, ball, False), design)


def _require_bounded(loss: GLMLoss) -> None:
    if not criterion(loss).loss.bounded:
        name = getattr(loss, "__name__", type(loss).__name__)
        raise ValueError(f"this baseline needs a loss with finite constants, which {name} is not")


def ridge_slack(problem: Problem, n: int, l2: float, centre: float = 0.0) -> float:
    """A ξ that float64 can reach for any n rows, under a ridge whose centre has the given norm."""
    radius = problem.design.radius()
    furthest = radius * (centre + problem.loss.max_slope * radius / l2)
    return precision.slack(n) * max(furthest / precision.prediction_limit(problem, n), 1.0)


def ridge_fit(problem: Problem, rows: Rows, l2: float, start: Array | None, centre: Array | None = None) -> Array:
    """The raw minimiser with every parameter penalised. It exists, and is found, whatever the rows are."""
    design = problem.by_column().design
    ridge = _within_float64(Problem(problem.loss, design, l2, centre, penalise_bias=True))
    slack = ridge_slack(problem, rows.n, l2, 0.0 if centre is None else float(np.linalg.norm(centre)))
    return ridge.design.to_standard.T @ solved(fit(ridge, rows, start, slack)).theta


def _within_float64(problem: Problem) -> Problem:
    if found := precision.coordinate_obstacle(problem):
        raise ValueError(found)
    return problem


def solved(point: Point | None) -> Point:
    if point is None:
        raise ValueError("the fit is beyond the precision of float64; rescale the features or the outcome")
    return point
