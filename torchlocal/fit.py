"""The minimiser of a GLM objective, to the tolerance that the stability bounds allow for. Nothing here is private."""

import numpy as np
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.problem import Problem
from torchlocal.rows import Rows, gram
from torchlocal.solver import Point, minimise

WARM_UP_ROWS = 50_000


def slack(n: int) -> float:
    """ξ: the computed point's gradient is at most ξ·g/n. The solver uses a tenth, and rounding has the rest."""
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

    def solve(data: Rows, warm: Array | None) -> Point | None:
        def tilted(offset: Array) -> tuple[Array, Array]:
            gradient, hessian = derivatives(problem, data, offset)
            return gradient if tilt is None else gradient + tilt, hessian

        tolerance = 0.1 * slack(data.n) * loss.max_slope / data.n
        return minimise(tilted, warm, design.moment, tolerance, 1e-6 * loss.max_curvature / data.n)

    if warm is None and rows.n > 8 * WARM_UP_ROWS and (rough := solve(rows.sample(WARM_UP_ROWS, 0), None)):
        warm = rough.theta
    point = solve(rows, warm)
    return point and Point(problem.centre + point.theta, point.gradient, point.hessian)
