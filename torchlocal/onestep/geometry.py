"""The pilot's public estimate of the Hessian, and the whitened coordinates that it defines."""

import math

import numpy as np
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.glm.problem import Problem
from torchlocal.onestep.queries import Answer


class Geometry:
    """
    Attributes:
        hessian: of the mean loss, without the penalty.
        frame: W, with Wᵀ·(hessian + penalty)·W = I. Rows are clipped in these whitened coordinates.
        curvature: the mean of h''.
        error: the standard deviation of each off-diagonal entry of the whitened Hessian.
    """

    def __init__(self, problem: Problem, moment: Array, curvature: float) -> None:
        self._problem, self.size = problem, len(moment)
        self.curvature, self.error = curvature, math.inf
        self._set(curvature * moment)

    def whiten(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(Wᵀz for each row, its norm). The product is twice as fast with its result stored by column."""
        z = x.new_tensor(self.frame) @ x.T
        return z.T, z.square().sum(0).sqrt_()

    def typical_norm(self) -> float:
        """The root mean square of ‖Wᵀz‖."""
        return math.sqrt(np.trace(self.frame @ self.hessian @ self.frame) / self.curvature)

    def norm_bound(self) -> float:
        """A bound on ‖Wᵀz‖ over the domain."""
        return math.sqrt(self._problem.design.quick_quadratic_bound(self.frame @ self.frame))

    def typical_shift(self, step: Array) -> float:
        """The root mean square of z·step."""
        return math.sqrt(max(float(step @ self.hessian @ step), 0) / self.curvature)

    def rescale(self, factor: float) -> None:
        self.curvature *= factor
        self._set(self.hessian * factor)

    def learn(self, answer: Answer, least: Array, curvature_varies: bool) -> Array:
        """Pool a noisy whitened Hessian with the current one, and keep the result at or above `least`.

        Returns the matrix that takes a gradient from the old whitened coordinates to the new.
        """
        p, unwhiten = self.size, np.linalg.inv(self.frame)
        prior = self.frame @ self.hessian @ self.frame
        size = float(np.linalg.norm(prior))

        # The overall scale is one number, and so is far better resolved than the shape.
        change, blur = float((answer.mean * prior).sum()) / size**2 - 1, answer.std / size
        scale = 1 + change * max(1 - (blur / (abs(change) + 1e-12)) ** 2, 0.3 / (1 + 10 * blur**2))
        scale = max(scale, min(blur, 1.0), 1e-6)
        self.curvature *= math.sqrt(scale) if curvature_varies else 1.0

        surprise, noise = answer.mean - scale * prior, answer.std / math.sqrt(2)
        seen = (surprise**2).sum() / max(p * (p + 1) - 2, 1) - noise**2
        doubt = max(seen, min(self.error**2, 0.25 / p) * scale**2)
        gain = doubt / (doubt + noise**2)
        error = math.sqrt(gain) * noise

        # An eigenvalue that the noise has lowered would send a step too far, so small ones are lifted.
        penalty = np.eye(p) - prior
        values, vectors = np.linalg.eigh(scale * prior + gain * surprise + penalty)
        values = (values + np.hypot(values, 1.5 * error * math.sqrt(p))) / 2
        values, vectors = np.linalg.eigh((vectors * values) @ vectors.T - penalty)
        vectors = unwhiten @ vectors
        self._set((vectors * np.maximum(values, 1e-6 * scale * size / p)) @ vectors.T)

        values, vectors = np.linalg.eigh(self.frame @ least @ self.frame)
        vectors = np.linalg.solve(self.frame, vectors)
        self._set(self.hessian + (vectors * np.maximum(values - 1, 0)) @ vectors.T)

        transition = self.frame @ unwhiten
        self.error = error * float((transition**2).sum()) / p
        return transition

    def _set(self, hessian: Array) -> None:
        self.hessian = hessian
        # The symmetric root does not depend on the signs of eigenvectors, so seeded runs agree across machines.
        values, vectors = np.linalg.eigh(hessian + self._problem.penalty)
        self.frame = (vectors / np.sqrt(np.maximum(values, 1e-14 * values[-1]))) @ vectors.T
