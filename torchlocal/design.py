"""A domain with its intercept, in the standard coordinates in which all sums are taken.

Raw units (years, dollars) would square into a Hessian that float64 cannot invert. A standard row is z = A·x, with
x the raw row followed by the intercept's 1. A standard parameter φ stands for the raw θ = Aᵀφ.
"""

import math
from functools import cached_property

import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve
from torch import Tensor

from torchlocal import checks, domains
from torchlocal.checks import Array

MAX_VERTICES = 2**22


class Design:
    def __init__(self, domain: domains.Domain, features: int, intercept: bool) -> None:
        self.features = checks.feature_count(features)
        self.domain = domains.checked(domain).sized(features)
        self.intercept = bool(intercept)
        self.size = features + self.intercept

        mean, covariance = self.domain.moments()
        self.shift = mean * self.intercept
        offset = mean - self.shift
        moment = covariance + np.outer(offset, offset)
        self.scale = np.sqrt(np.diag(moment))

        self.to_standard = np.eye(self.size)  # A
        self.to_standard[:features, :features] /= self.scale
        self.to_standard[:features, features:] = -(self.shift / self.scale)[:, None]
        self.to_raw = np.eye(self.size)  # A⁻¹
        self.to_raw[:features, :features] *= self.scale
        self.to_raw[:features, features:] = self.shift[:, None]

        self.moment = np.eye(self.size)  # M = E[zzᵀ] over the domain's public distribution
        self.moment[:features, :features] = moment / np.outer(self.scale, self.scale)
        self.moment_root = np.linalg.cholesky(self.moment)
        self._ellipsoid = features + (self.intercept or bool(mean.any()))  # bounds zᵀM⁻¹z

    def radius(self, p: float = 2) -> float:
        """The largest ℓp norm of a raw row, the intercept's 1 included."""
        return domains.norm(np.array([self.domain.radius(p), self.intercept], dtype=float), p)

    def standardise(self, rows: Tensor) -> Tensor:
        """Float64 standard rows for raw ones, which are first projected into the domain."""
        # Clamping nearly always suffices, and finding that out is much faster than finishing the projection.
        if self._cuts is not None:
            out, (weights, limits) = self._clamp_and_scale(rows, finish=False), self._cuts
            if (
                not len(rows)
                or not len(limits)
                or ((out.new_tensor(weights) @ out.T).amax(1) <= out.new_tensor(limits)).all()
            ):
                return out
        return self._clamp_and_scale(rows, finish=True)

    def _clamp_and_scale(self, rows: Tensor, finish: bool) -> Tensor:
        d = self.features
        out = torch.empty(len(rows), self.size, dtype=torch.float64, device=rows.device)
        low, high, offset, factor = out.new_tensor(self._row_constants)
        torch.clamp(rows.double(), low[:d], high[:d], out=out[:, :d])
        out[:, d:] = 0
        if finish:
            self.domain.finish_projection(rows, out[:, :d])
        return torch.addcmul(offset, out, factor, out=out)

    @cached_property
    def _cuts(self) -> tuple[Array, Array] | None:
        """The domain's cuts for standard rows, with room for rounding."""
        cuts = self.domain.cuts()
        if cuts is None:
            return None
        return np.pad(cuts * self.scale, ((0, 0), (0, int(self.intercept)))), 1 + 1e-13 - cuts @ self.shift

    @cached_property
    def _row_constants(self) -> Array:
        features = np.array([*self.domain.bounds(), -self.shift / self.scale, 1 / self.scale])
        return np.c_[features, [1, 1, 1, 1]][:, : self.size].copy()

    def prediction_range(self, v: Array) -> tuple[float, float]:
        """The exact least and greatest v·z."""
        raw = v[: self.features] / self.scale
        constant = float(v[self.features :].sum() - raw @ self.shift)
        return constant - self.domain.support(-raw), constant + self.domain.support(raw)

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
        return min(ball, self._ellipsoid * _top_eigenvalue(self.moment_root.T @ form @ self.moment_root))

    @cached_property
    def _vertex_halves(self) -> tuple[Array, Array] | None:
        factors = self.domain.vertex_factors()
        if factors is None or math.prod(map(len, factors)) > MAX_VERTICES:
            return None
        halves = [np.zeros((1, self.size)), np.zeros((1, self.size))]
        halves[0][:, self.features :] = 1
        start = 0
        for factor in factors:
            columns = slice(start, start := start + factor.shape[1])
            points = np.zeros((len(factor), self.size))
            points[:, columns] = (factor - self.shift[columns]) / self.scale[columns]
            halves.sort(key=len)
            halves[0] = (halves[0][:, None] + points).reshape(-1, self.size)
        return halves[0], halves[1]


def invert(matrix: Array) -> Array | None:
    """The inverse of a positive definite matrix. None if it is not one, or so nearly singular as to overflow."""
    try:
        inverse = cho_solve(cho_factor(matrix), np.eye(len(matrix)))
    except (np.linalg.LinAlgError, ValueError):
        return None
    return inverse if np.abs(inverse).max() < 1e150 else None


def _top_eigenvalue(matrix: Array) -> float:
    return float(np.linalg.eigvalsh(matrix)[-1])
