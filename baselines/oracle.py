"""NOT PRIVATE: the exact fit, and the ideal that adds noise at the local sensitivity as if that were public."""

import math
from typing import Any

import numpy as np

from baselines.common import Fit, read_bounded, solved
from torchlocal import Domain, GLMLoss
from torchlocal.checks import Array
from torchlocal.glm.fit import fit
from torchlocal.paper.diagnostics import non_private_sensitivity_at
from torchlocal.privacy.calibration import gaussian_mu
from torchlocal.privacy.noise import NoiseSource


def non_private_fit(
    X: Any,
    y: Any,
    loss: GLMLoss,
    domain: Domain,
    *,
    intercept: bool = True,
    coordinate: int | None = None,
    start: Array | None = None,
) -> tuple[Array, float]:
    """(θ(Pₙ), the local sensitivity of one coordinate of it, or of all)."""
    problem, rows = read_bounded(X, y, loss, domain, intercept)
    point = solved(fit(problem, rows, start))
    u = None if coordinate is None else np.eye(problem.design.size)[coordinate]
    return problem.design.to_standard.T @ point.theta, non_private_sensitivity_at(problem, rows.n, point, u)


def non_private_oracle(
    X: Any,
    y: Any,
    loss: GLMLoss,
    domain: Domain,
    *,
    epsilon: float,
    delta: float,
    intercept: bool = True,
    seed: int | None = None,
    coordinate: int | None = None,
    start: Array | None = None,
) -> Fit:
    """Noise for Δ(P), or for one `coordinate`'s Δ(P, u), in which case the other entries are NaN."""
    noise = NoiseSource(gaussian_mu(epsilon, delta), seed=seed)
    theta, sensitivity = non_private_fit(X, y, loss, domain, intercept=intercept, coordinate=coordinate, start=start)
    if math.isinf(sensitivity):
        raise ValueError("these rows have no unique fit, so the oracle is undefined")
    released, chosen = np.full(len(theta), math.nan), slice(None) if coordinate is None else [coordinate]
    released[chosen] = noise.gaussian(theta[chosen], sensitivity, 1.0)
    return Fit(tuple(released.tolist()), "oracle (not private)", epsilon, delta, private=False)
