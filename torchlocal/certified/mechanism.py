"""The three noisy steps of the certified method: the certificate, the noise scale, and the value."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from torchlocal.checks import Array
from torchlocal.glm.bounds import Bounds
from torchlocal.glm.matrices import invert
from torchlocal.glm.precision import prediction_cap
from torchlocal.glm.problem import Problem
from torchlocal.glm.solver import Point
from torchlocal.glm.stability import leverage_of, stability
from torchlocal.privacy.noise import NoiseSource
from torchlocal.results import Certificate

CERTIFICATE_SHARE = 0.1


@dataclass(frozen=True)
class ScalePlan:
    """How one direction's share is split, and the expected noise over that of an oracle with the same share."""

    scale_fraction: float
    inflation: float


class CertifiedFit:
    """A fit with its noisy certificate. Constructing it spends CERTIFICATE_SHARE.

    Args:
        point: the computed minimiser, or None if there is none.
        delta: the δ that covers noisy bounds on the wrong side.
        directions: how many directions will be released, or 0 for the whole vector.
    """

    def __init__(
        self, problem: Problem, n: int, point: Point | None, noise: NoiseSource, delta: float, directions: int
    ) -> None:
        self._problem, self._point, self._noise = problem, point, noise
        self._bounds = Bounds.of(problem.loss, n)
        self._whole = directions == 0
        self._z = -float(ndtri(delta / (1 + directions)))

        exact = max(stability(problem, n, point, self._whole), 1.0)
        self.margin = self._z * noise.std(1.0, CERTIFICATE_SHARE)
        noisy = float(noise.gaussian(exact, 1.0, CERTIFICATE_SHARE)) - self.margin
        certified = max(noisy, self._public_floor())
        leverage = self._bounds.leverage(certified if certified > 1 else 0.0)
        design = problem.design
        spread = design.radius() ** 2 if self._whole else design.min_eigenvalue(design.moment)
        self.certificate = Certificate(
            max(spread / leverage, float(problem.weights.min())), leverage, max(certified, 0.0)
        )

    def _public_floor(self) -> float:
        """The N that the penalty alone guarantees."""
        problem = self._problem
        if problem.weights.min() == 0:
            return 0.0
        leverage = leverage_of(problem, problem.penalty, self._whole)
        if math.isinf(leverage):
            return 0.0
        furthest = problem.design.reach(problem.centre) + self._bounds.g * leverage
        return min(self._bounds.stability(leverage), prediction_cap(problem, self._bounds.n, furthest))

    def plan(self, share: float) -> ScalePlan:
        """The split of `share` between steps 2 and 3 that minimises the expected noise."""
        return _plan(self._bounds, self.certificate.leverage, self._noise.mu * math.sqrt(share), self._z)

    def advice(self, share: float) -> str:
        """Why the certificate does not suffice for a direction with `share`, from noisy and public numbers."""
        needed, mu = 2.0, self._noise.mu * math.sqrt(share)
        while not self._whole and _plan(self._bounds, self._bounds.leverage(needed), mu, self._z).inflation > 2:
            needed *= 1.1
        return (
            f"the certified stability is {self.certificate.stability:.0f}, and a useful release needs about "
            f"{needed:.0f}. It grows in proportion to the rows. Use OneStep, more rows, a larger epsilon, a tighter "
            "domain or an l2 penalty, and look for rare levels, collinear columns or separation"
        )

    def release_direction(self, u: Array, share: float) -> tuple[float, float]:
        """(u·θ with noise, the noise's standard deviation). Needs a finite `plan(share).inflation`."""
        leverage, noise, design = self.certificate.leverage, self._noise, self._problem.design
        scale_share = share * self.plan(share).scale_fraction
        # A certificate passes wrongly with a probability that δ covers. There may then be no fit; any numbers will do.
        inverse = invert(self._point.hessian) if self._point else None
        reach = 1.0 if inverse is None else design.reach(inverse @ u)

        sensitivity = -math.log1p(-self._bounds.ratio(leverage))
        log_reach = noise.gaussian(math.log(reach), sensitivity, scale_share) + self._z * noise.std(
            sensitivity, scale_share
        )
        shift = math.exp(log_reach) * self._bounds.modulus(leverage)
        value = noise.gaussian(u @ self._offset(), shift, share - scale_share) + u @ self._problem.centre
        return float(value), noise.std(shift, share - scale_share)

    def release_vector(self, share: float) -> tuple[Array, float]:
        """(the raw θ with noise, the noise's standard deviation). Needs a finite leverage."""
        design = self._problem.design
        shift = self._bounds.vector_shift(self.certificate.leverage, design.radius())
        offset = self._noise.gaussian(design.to_standard.T @ self._offset(), shift, share)
        return offset + design.to_standard.T @ self._problem.centre, self._noise.std(shift, share)

    def _offset(self) -> Array:
        return self._point.offset if self._point else np.zeros(self._problem.design.size)


def _plan(bounds: Bounds, leverage: float, mu: float, z: float) -> ScalePlan:
    ratio = bounds.ratio(leverage)
    if not ratio < 1:
        return ScalePlan(0.5, math.inf)
    fractions = np.geomspace(1e-4, 0.95, 200)
    spread = -math.log1p(-ratio) / (mu * np.sqrt(fractions))  # of log D̂
    log_inflation = z * spread + spread**2 - np.log1p(-fractions) / 2
    best = int(np.argmin(log_inflation))
    modulus = bounds.modulus(leverage) * bounds.n / (2 * bounds.g)
    return ScalePlan(float(fractions[best]), modulus * math.exp(min(log_inflation[best], 700)))
