"""AdaSSP (Wang, 2018): least squares from a noisy XᵀX and Xᵀy, with a ridge that a noisy λmin sets."""

import math
from typing import Any

import numpy as np

from baselines.common import Fit, standardised
from torchlocal import Domain, GLMLoss, SquaredLoss, checks
from torchlocal.glm.losses import LARGEST_OUTCOME
from torchlocal.privacy.calibration import gaussian_mu
from torchlocal.privacy.noise import NoiseSource

FAILURE = 0.05  # Wang's ρ: the chance that the noise outweighs the ridge


def adassp(
    X: Any,
    y: Any,
    loss: GLMLoss,
    domain: Domain,
    *,
    epsilon: float,
    delta: float,
    intercept: bool = True,
    seed: int | None = None,
    ridge: float = 1.0,
) -> Fit:
    """On columns standardised by the domain. `loss` is a SquaredLoss with a range, and `ridge` scales Wang's own."""
    if type(loss) is not SquaredLoss or max(map(abs, loss.outcome_range)) >= LARGEST_OUTCOME:
        raise ValueError("AdaSSP is for least squares with a range of outcomes, as in SquaredLoss(0, 100)")
    (epsilon, delta), ridge = checks.guarantee(epsilon, delta), checks.positive("ridge", ridge, or_zero=True)
    noise, data = (
        NoiseSource(gaussian_mu(epsilon, delta), seed=seed),
        standardised(X, y, loss, domain, intercept, False),
    )
    (low, high), radius, size = loss.outcome_range, data.problem.design.radius(), data.design.size
    middle, scale = (low + high) / 2 * bool(intercept), data.problem.by_column().design.scale

    def sums(x: Any, outcomes: Any) -> list[Any]:
        z = x * x.new_tensor(scale)  # the rows as they lie in the ball
        return [z.T @ z, (outcomes - middle) @ z]

    gram, moments = data.rows.sum(sums)
    least = float(noise.gaussian(np.linalg.eigvalsh(gram)[0], radius**2, 1 / 3))
    gram = noise.symmetric(gram, math.sqrt(2) * radius**2, 1 / 3)
    moments = noise.gaussian(moments, 2 * radius * max(high - middle, middle - low), 1 / 3)

    entry = noise.std(radius**2, 1 / 3)  # the noise on λmin, and on an entry off the diagonal
    least = max(least - entry * math.sqrt(math.log(6 / delta)), 0)
    penalty = max(ridge * entry * math.sqrt(size * math.log(2 * size**2 / FAILURE)) - least, 0)
    theta = np.linalg.lstsq(gram + penalty * np.eye(size), moments, rcond=None)[0].astype(float)
    theta[-1] += middle
    return Fit(data.raw(theta), "AdaSSP", epsilon, delta, noise.private)
