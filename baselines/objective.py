"""Objective perturbation (Chaudhuri, Monteleoni and Sarwate): minimise mean loss + (λ/2)‖θ‖² + w·θ for a random w."""

import math
from typing import Any

import numpy as np

from baselines.common import Fit, ridge_fit, solved, standardised
from torchlocal import Domain, GLMLoss, checks
from torchlocal.checks import Array
from torchlocal.glm import precision
from torchlocal.glm.fit import fit
from torchlocal.glm.problem import Problem
from torchlocal.privacy.calibration import gaussian_mu
from torchlocal.privacy.noise import NoiseSource

SHARES = np.geomspace(0.02, 0.8, 25)


def calibrate(
    problem: Problem, n: int, epsilon: float, delta: float, setting: str, share: float
) -> tuple[float, float]:
    """(λ, μ), where w has standard deviation 2gr/(nμ)."""
    row_curvature = problem.loss.max_curvature * problem.design.radius() ** 2 / n
    if setting == "paper":
        log_term = 2 * math.log(4 / delta)
        return 4 * row_curvature / epsilon, epsilon / (math.sqrt(log_term) + math.sqrt(2 * epsilon + log_term))
    if setting != "tight":
        raise ValueError(f"setting must be 'tight' or 'paper', not {setting!r}")
    jacobian = min(checks.probability("share", share) * epsilon, 10.0)  # beyond this the penalty is nil anyway
    rest = epsilon - jacobian
    return row_curvature / math.expm1(jacobian), min(gaussian_mu(rest, delta / 4), math.sqrt(2 * rest))


def objective_perturbation(
    X: Any,
    y: Any,
    loss: GLMLoss,
    domain: Domain,
    *,
    epsilon: float,
    delta: float,
    intercept: bool = True,
    seed: int | None = None,
    setting: str = "tight",
    share: float = 0.2,
    start: Array | None = None,
) -> Fit:
    """`setting` is "paper", or the near-tight "tight", which spends `share` of ε on the penalty.

    The columns are standardised by the domain. `start` only speeds up the solver.
    """
    epsilon, delta = checks.guarantee(epsilon, delta)
    data = standardised(X, y, loss, domain, intercept)
    problem, rows = data.problem, data.rows
    l2, mu = calibrate(problem, rows.n, epsilon, delta, setting, share)
    # A larger penalty is more private still. This one keeps float64's rounding below one row's gradient.
    row_curvature = problem.loss.max_curvature * problem.design.radius() ** 2
    l2 = max(l2, precision.HEADROOM * precision.EPSILON * rows.n * row_curvature)
    noise = NoiseSource(mu, seed=seed)
    tilt = noise.gaussian(np.zeros(problem.design.size), _gradient_sensitivity(problem, rows.n), 1.0)
    theta = ridge_fit(problem, rows, l2, data.start(start), centre=-tilt / l2)
    return Fit(data.raw(theta), f"objective ({setting})", epsilon, delta, noise.private)


def non_private_best_share(
    X: Any,
    y: Any,
    loss: GLMLoss,
    domain: Domain,
    *,
    epsilon: float,
    delta: float,
    intercept: bool = True,
    coordinate: int | None = None,
) -> float:
    """NOT PRIVATE. The share with the least squared error for a coordinate, or for the whole vector, to first order."""
    data = standardised(X, y, loss, domain, intercept)
    problem, rows = data.problem, data.rows
    design, point = problem.design, solved(fit(problem, rows))
    hessian, theta = design.to_raw @ point.hessian @ design.to_raw.T, design.to_standard.T @ point.theta

    def squared_error(share: float) -> float:
        l2, mu = calibrate(problem, rows.n, epsilon, delta, "tight", share)
        inverse = data.design.to_standard.T @ np.linalg.inv(hessian + l2 * np.eye(design.size))
        each = (l2 * inverse @ theta) ** 2 + (inverse**2).sum(axis=1) * (
            _gradient_sensitivity(problem, rows.n) / mu
        ) ** 2
        return float(each.sum() if coordinate is None else each[coordinate])

    return float(min(SHARES, key=squared_error))


def _gradient_sensitivity(problem: Problem, n: int) -> float:
    return 2 * problem.loss.max_slope * problem.design.radius() / n
