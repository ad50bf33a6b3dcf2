"""A domain with its intercept, in the standard coordinates in which all sums are taken.

Raw units (years, dollars) would square into a Hessian that float64 cannot invert. A standard row is z = A·x, with
x the raw row followed by the intercept's 1. A standard parameter φ stands for the raw θ = Aᵀφ.
"""

import math
from functools import cached_property

import numpy as np
from torch import Tensor

from torchlocal import checks
from torchlocal.checks import Array
from torchlocal.glm.matrices import invert
from torchlocal.glm.projection import Projection
from torchlocal.glm.region import Region, norm

MAX_VERTICES = 2**22


class Design:
    """Each column is shifted and scaled by itself. A design from `mixed` then combines the columns.

    Attributes:
        to_standard, to_raw: A and A⁻¹.
        mix: the matrix that combines the columns, if any.
        linear, constant: z = linear·(x − origin) + constant, for an origin within the domain.
    """

    def __init__(self, domain: Region, features: int, intercept: bool) -> None:
        self.features = checks.feature_count(features)
        self.domain = domain.sized(features)
        self.intercept = bool(intercept)
        self.size = features + self.intercept

        self.origin, self.near = self.domain.recentred()
        mean, covariance = self.near.moments()
        self.centred = not (self.origin + mean).any()
        self.shift = (self.origin + mean) * self.intercept
        self.scale = np.hypot(np.sqrt(np.diag(covariance)), self.origin - self.shift + mean)

        self.mix: Array | None = None
        self.linear = np.eye(self.size, features) / self.scale
        self.constant = np.r_[(self.origin - self.shift) / self.scale, 1][: self.size]
        self.to_standard = np.eye(self.size)
        self.to_standard[:features, :features] /= self.scale
        self.to_standard[:features, features:] = -(self.shift / self.scale)[:, None]
        self.to_raw = np.eye(self.size)
        self.to_raw[:features, :features] *= self.scale
        self.to_raw[:features, features:] = self.shift[:, None]

    def mixed(self, mix: Array, to_standard: Array, to_raw: Array) -> "Design":
        """This design with `mix`·z for its rows."""
        other = Design(self.domain, self.features, self.intercept)
        other.mix, other.linear, other.constant = mix, mix @ self.linear, mix @ self.constant
        other.to_standard, other.to_raw = to_standard, to_raw
        return other

    @cached_property
    def moment_root(self) -> Array:
        """A triangular root of M. It is found without forming M, which would square its condition number."""
        mean, covariance = self.near.moments()
        factor = np.c_[self.linear @ mean + self.constant, self.linear @ np.linalg.cholesky(covariance)]
        return np.linalg.qr(factor.T).R.T

    @cached_property
    def moment(self) -> Array:
        """M = E[zzᵀ] over the domain's public distribution."""
        return self.moment_root @ self.moment_root.T

    def radius(self, p: float = 2) -> float:
        """The largest ℓp norm of a raw row, the intercept's 1 included."""
        return norm(np.array([self.domain.radius(p), self.intercept], dtype=float), p)

    def standardise(self, rows: Tensor) -> Tensor:
        """Float64 standard rows, before any `mix`, for raw ones, which are first projected into the domain."""
        return self.projection.scaled(rows, self.shift, self.scale, self.intercept)

    @cached_property
    def projection(self) -> Projection:
        return Projection(self.domain)

    def prediction_range(self, v: Array) -> tuple[float, float]:
        """The exact least and greatest v·z."""
        raw, constant = v @ self.linear, float(v @ self.constant)
        return constant - self.near.support(-raw), constant + self.near.support(raw)

    def reach(self, v: Array) -> float:
        """D: the exact supremum of |v·z|."""
        low, high = self.prediction_range(v)
        return max(-low, high)

    def min_eigenvalue(self, hessian: Array) -> float:
        """λmin, in raw coordinates, of a standard Hessian. It is read off the inverse, where it is well resolved."""
        inverse = invert(hessian)
        return 0.0 if inverse is None else 1 / _top_eigenvalue(self.to_standard.T @ inverse @ self.to_standard)

    def max_eigenvalue(self, hessian: Array) -> float:
        """λmax, in raw coordinates, of a standard Hessian."""
        return _top_eigenvalue(self.to_raw @ hessian @ self.to_raw.T)

    def leverage(self, hessian: Array) -> float:
        """L(H) ≥ sup zᵀH⁻¹z, with L(H') ≤ L(H)/k whenever H' ⪰ kH. Infinite for a singular H."""
        inverse = invert(hessian)
        return math.inf if inverse is None else self.quadratic_bound(inverse)

    def quadratic_bound(self, form: Array) -> float:
        """The supremum of zᵀ·form·z if the vertices are few enough to list, or else an upper bound."""
        if self._vertex_halves is None:
            return self.quick_quadratic_bound(form)
        # Every vertex is a + b for one a and one b, so all cross terms are a single matrix product.
        a, b = self._vertex_halves
        a_form = a @ form
        values = (2 * a_form) @ b.T
        values += ((b @ form) * b).sum(axis=1)
        return float((values.max(axis=1) + (a_form * a).sum(axis=1)).max())

    def quick_quadratic_bound(self, form: Array) -> float:
        """The better of the bounds from the ball and from the ellipsoid around the domain."""
        ball = self.radius() ** 2 * _top_eigenvalue(self.to_standard.T @ form @ self.to_standard)
        ellipsoid = self.features + (self.intercept or not self.centred)  # bounds zᵀM⁻¹z
        return min(ball, ellipsoid * _top_eigenvalue(self.moment_root.T @ form @ self.moment_root))

    @cached_property
    def _vertex_halves(self) -> tuple[Array, Array] | None:
        factors = self.near.vertex_factors()
        if factors is None or math.prod(map(len, factors)) > MAX_VERTICES:
            return None
        halves, start = [self.constant[None], np.zeros((1, self.size))], 0
        for factor in factors:
            points = factor @ self.linear[:, start : (start := start + factor.shape[1])].T
            halves.sort(key=len)
            halves[0] = (halves[0][:, None] + points).reshape(-1, self.size)
        return halves[0], halves[1]


def _top_eigenvalue(matrix: Array) -> float:
    return float(np.linalg.eigvalsh(matrix)[-1])
