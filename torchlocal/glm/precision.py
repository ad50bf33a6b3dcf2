"""What float64 can resolve, from public numbers. No release may depend on whether a solver happened to converge."""

import math
import sys

from torchlocal.glm.conditioning import distortion
from torchlocal.glm.problem import Problem

EPSILON = sys.float_info.epsilon
MAX_STABILITY = 1e8  # beyond this, the rounding of N and of log D would no longer be small beside their sensitivities
MAX_DISTORTION = 2e-5  # a fiftieth of the least slack
MAX_PENALTY = 1e100  # over the loss's curvature; the inverse Hessian would underflow not far beyond
MAX_CONSTANT = 1e30  # of a loss, or its inverse; beyond it a stable Hessian could pass for singular
HEADROOM = 80  # a gradient is resolved to this many roundings of the largest prediction, times the curvature


def slack(n: int) -> float:
    """ξ: the computed point's gradient is at most ξ·g/n."""
    return max(1e-3, 1e-11 * n)


def largest_size(slope: float, curvature: float, n: int) -> float:
    """The largest prediction, or parameter, at which a gradient can still be brought within the slack."""
    return slack(n) * slope / (HEADROOM * n * EPSILON * curvature)


def cap(size: float, limit: float, softness: float) -> float:
    """A cap on a count, which falls below 1 as `size` passes `limit`, by a factor of e for each `softness`."""
    return math.exp(min((limit - size) / softness, math.log(MAX_STABILITY)))


def hides_rows(penalty: float, row_curvature: float, n: int) -> bool:
    """Whether the rounding of a penalised eigenvalue is more than a small part of the slack on one row's curvature."""
    return HEADROOM * EPSILON * penalty > slack(n) * row_curvature / n


def prediction_limit(problem: Problem, n: int) -> float:
    loss = problem.loss
    return largest_size(min(loss.max_slope, 4 * loss.max_curvature / loss.concordance), loss.max_curvature, n)


def prediction_cap(problem: Problem, n: int, largest_prediction: float, softness: float = 1.0) -> float:
    """A cap on a count, for fits that near float64's limit. Its logarithm moves by at most τ/softness."""
    return cap(largest_prediction, prediction_limit(problem, n), softness / problem.loss.concordance)


def coordinate_obstacle(problem: Problem) -> str | None:
    """Why float64 cannot hold this problem's rows or penalty, or None."""
    loss = problem.loss
    if not all(1 / MAX_CONSTANT <= value <= MAX_CONSTANT for value in (loss.max_slope, loss.max_curvature)):
        return "the loss's scale is too far from 1 for float64. Rescale the outcome"
    if distortion(problem.design) > MAX_DISTORTION:
        return (
            "the columns lie too far from zero, beside their ranges, for float64 to fit them without a free bias. "
            "Subtract a public constant from each, or give the model a bias that is not penalised"
        )
    if not problem.penalty.max() <= MAX_PENALTY * problem.loss.max_curvature:
        return "l2 is too large for float64 at the columns' scale. Lower it, or rescale the columns"
    return None


def obstacle(problem: Problem, n: int) -> str | None:
    """Why no fit to n rows could be certified in float64, whatever they are, or None."""
    if found := coordinate_obstacle(problem):
        return found
    if not abs(problem.centre).max() < 1e150 or problem.design.reach(problem.centre) > prediction_limit(problem, n):
        return (
            "the predictions at the penalty's centre are too large for float64 to fit. "
            "Subtract them from the outcome, and leave the centre at 0"
        )
    return None
