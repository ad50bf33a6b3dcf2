"""Output perturbation at the global sensitivity of a ridge fit."""

from typing import Any

from baselines.common import Fit, ridge_fit, ridge_slack, standardised
from torchlocal import Domain, GLMLoss, checks
from torchlocal.checks import Array
from torchlocal.glm.problem import Problem
from torchlocal.privacy.calibration import gaussian_mu
from torchlocal.privacy.noise import NoiseSource


def sensitivity(problem: Problem, n: int, l2: float) -> float:
    """2gr/(nλ), which strong convexity gives, with the solver's slack counted into g."""
    return 2 * problem.loss.max_slope * (1 + ridge_slack(problem, n, l2)) * problem.design.radius() / (n * l2)


def naive_output_perturbation(
    X: Any,
    y: Any,
    loss: GLMLoss,
    domain: Domain,
    *,
    epsilon: float,
    delta: float,
    intercept: bool = True,
    seed: int | None = None,
    l2: float = 1e-2,
    start: Array | None = None,
) -> Fit:
    """The ridge fit on standardised columns, plus calibrated Gaussian noise. `start` only speeds up the solver."""
    noise, l2 = NoiseSource(gaussian_mu(epsilon, delta), seed=seed), checks.positive("l2", l2)
    data = standardised(X, y, loss, domain, intercept)
    exact = ridge_fit(data.problem, data.rows, l2, data.start(start))
    theta = noise.gaussian(exact, sensitivity(data.problem, data.rows.n, l2), 1.0)
    return Fit(data.raw(theta), "naive", epsilon, delta, noise.private)
