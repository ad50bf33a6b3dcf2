"""The minimiser of a GLM objective, to the tolerance that the stability bounds allow for. Nothing here is private."""

from functools import partial

import numpy as np
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.problem import Problem
from torchlocal.rows import Rows, gram
from torchlocal.solver import Derivatives, Point, minimise

SAMPLE_ROWS = 20_000
SOLVER_SHARE = 0.5  # of the slack; the rounding of sums has the rest


def slack(n: int) -> float:
    """ξ: the computed point's gradient is at most ξ·g/n."""
    return max(1e-3, 1e-11 * n)


def derivatives(problem: Problem, rows: Rows, offset: Array) -> tuple[Array, Array]:
    """The objective's gradient and Hessian at `problem.centre + offset`, in one pass."""
    theta = problem.centre + offset

    def block(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        slope, curvature = problem.loss.derivatives(x @ x.new_tensor(theta), y)
        return slope @ x, gram(x * curvature[:, None], x)

    gradient, hessian = rows.sum(block)
    return gradient / rows.n + problem.penalty @ offset, (hessian + hessian.T) / (2 * rows.n) + problem.penalty


def fit(problem: Problem, rows: Rows, start: Array | None = None, tilt: Array | None = None) -> Point | None:
    """The standard parameter that minimises the objective (plus tilt·θ), or None. `start` is a raw warm start."""
    design, loss = problem.design, problem.loss
    # The unknown is the offset from the centre, so that a heavy penalty does not magnify the rounding of θ.
    with np.errstate(all="ignore"):
        warm = None if start is None else design.to_raw.T @ start - problem.centre

    def evaluate(data: Rows, offset: Array) -> tuple[Array, Array]:
        gradient, hessian = derivatives(problem, data, offset)
        return gradient if tilt is None else gradient + tilt, hessian

    def solve(data: Rows, warm: Array | None, guide: Derivatives | None = None) -> Point | None:
        tolerance = SOLVER_SHARE * slack(data.n) * loss.max_slope / data.n
        return minimise(
            partial(evaluate, data), warm, design.moment, tolerance, 1e-6 * loss.max_curvature / data.n, guide
        )

    guide = None
    if rows.n > 16 * SAMPLE_ROWS:  # a subsample saves passes, by giving a start or improving the steps from one
        sample = rows.sample(SAMPLE_ROWS, 0)
        guide = partial(evaluate, sample)
        if warm is None and (rough := solve(sample, None)):
            warm = rough.theta
    point = solve(rows, warm, guide)
    return point and Point(problem.centre + point.theta, point.gradient, point.hessian)
