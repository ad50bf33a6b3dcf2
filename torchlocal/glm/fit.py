"""The minimiser of a GLM objective, to the tolerance that the stability bounds allow for. Nothing here is private."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.glm.matrices import gram, times
from torchlocal.glm.precision import prediction_limit, slack
from torchlocal.glm.problem import Problem
from torchlocal.glm.solver import Newton, Point

SAMPLE_ROWS = 20_000
SOLVER_SHARE = 0.5  # of the slack; the rounding of sums has the rest
QUICK_PASSES, STAGE_PASSES, LAST_PASSES = 20, 100, 400
NARROWING = 10


class Rows(Protocol):
    """What the fit needs of torchlocal.rows."""

    n: int

    def sum(self, function: Callable[[Tensor, Tensor], Sequence[Tensor]]) -> list[Array]: ...

    def sample(self, size: int, seed: int) -> "Rows": ...


def derivatives(problem: Problem, rows: Rows, offset: Array, width: float = 1.0) -> tuple[Array, Array]:
    """The objective's gradient and Hessian at `problem.centre + offset`, in one pass.

    A `width` above 1 gives those of the smoother loss width·h(t/width, y/width).
    """
    theta, mix = (problem.centre + offset) / width, problem.design.mix

    def block(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        x = x if mix is None else x @ x.new_tensor(mix).T
        slope, curvature = problem.loss.derivatives(times(x, theta), y if width == 1 else y / width)
        return slope @ x, gram(x * curvature[:, None], x)

    gradient, hessian = rows.sum(block)
    hessian = (hessian + hessian.T) / (2 * rows.n * width)
    return gradient / rows.n + problem.penalty @ offset, hessian + problem.penalty


def fit(problem: Problem, rows: Rows, start: Array | None = None, least_slack: float = 0.0) -> Point | None:
    """The standard parameter that minimises the objective, or None. The problem must have no precision.obstacle.

    Args:
        start: a raw warm start. One that does not soon converge is dropped, so no start can make the fit fail.
        least_slack: a larger ξ, which is accepted where rounding stops the solver short of the usual one.
    """
    # The unknown is the offset from the centre, so that a heavy penalty does not magnify the rounding of θ.
    with np.errstate(all="ignore"):
        warm = None if start is None else problem.design.to_raw.T @ start - problem.centre
    guide = None
    if rows.n > 16 * SAMPLE_ROWS:  # a subsample saves passes, by giving a start or improving the steps from one
        sample = rows.sample(SAMPLE_ROWS, 0)
        guide = partial(derivatives, problem, sample)
        if warm is None and (rough := _from_centre(problem, sample, least_slack)):
            warm = rough.offset
    newton = _newton(problem, rows.n, slack(rows.n), least_slack)
    point = newton.minimise(partial(derivatives, problem, rows), warm, QUICK_PASSES, guide)
    point = point or _from_centre(problem, rows, least_slack)
    return point and replace(point, centre=problem.centre)


def _newton(problem: Problem, n: int, aim: float, enough: float, width: float = 1.0) -> Newton:
    unit, damping = SOLVER_SHARE * problem.loss.max_slope / n, 1e-6 * problem.loss.max_curvature / (n * width)
    # Under a full penalty the Hessian is never singular, and damping beyond its curvature would only slow the steps.
    damping = (
        min(damping, max(float(problem.penalty.diagonal().min()), 1e-20 * damping))
        if problem.weights.all()
        else damping
    )
    return Newton(problem.design.moment, unit * aim, unit * max(aim, enough), damping)


def _from_centre(problem: Problem, rows: Rows, least_slack: float) -> Point | None:
    newton, exact = _newton(problem, rows.n, slack(rows.n), least_slack), partial(derivatives, problem, rows)
    offset = np.zeros(problem.design.size)
    if not problem.loss.labels:
        if point := newton.minimise(exact, offset, QUICK_PASSES):
            return point
        offset = _follow_widths(problem, rows, least_slack)
    return newton.minimise(exact, offset, LAST_PASSES)


def _follow_widths(problem: Problem, rows: Rows, least_slack: float) -> Array:
    """A start near the fit, through ever narrower losses.

    Far from a fit to real outcomes hardly any row has curvature, and Newton's method would crawl from row to row.
    """
    furthest = problem.loss.concordance * prediction_limit(problem, rows.n) * max(least_slack / slack(rows.n), 1)
    offset = change = np.zeros(problem.design.size)
    for stage, power in enumerate(range(math.ceil(math.log(min(furthest, 1e20), NARROWING)), 0, -1)):
        width = float(NARROWING**power)
        newton = _newton(problem, rows.n, 1.0, least_slack / width, width)
        point = newton.minimise(partial(derivatives, problem, rows, width=width), offset + change, STAGE_PASSES)
        if point is None:
            break
        # The fit is nearly linear in the width.
        offset, change = point.offset, (point.offset - offset) * (stage > 0) / NARROWING
    return offset + change
