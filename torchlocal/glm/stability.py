"""How many rows must be replaced before a fit can break down. Nothing here is private."""

import math

import numpy as np

from torchlocal.checks import Array
from torchlocal.glm.bounds import Bounds
from torchlocal.glm.precision import prediction_cap
from torchlocal.glm.problem import Problem
from torchlocal.glm.solver import Point


def stability(problem: Problem, n: int, point: Point | None, whole: bool) -> float:
    """N for a computed minimiser, 0 without one. max(N, 1) has sensitivity 1. Not private."""
    if point is None:
        return 0.0
    bounds = Bounds.of(problem.loss, n)
    cap = prediction_cap(problem, n, problem.design.reach(point.theta))
    return min(bounds.stability(leverage_of(problem, point.hessian, whole)), cap)


def leverage_of(problem: Problem, hessian: Array, whole: bool) -> float:
    design = problem.design
    with np.errstate(all="ignore"):  # a warning would depend on the rows
        if not whole:
            return design.leverage(hessian)
        eigenvalue = design.min_eigenvalue(hessian)
    return design.radius() ** 2 / eigenvalue if eigenvalue > 0 else math.inf
