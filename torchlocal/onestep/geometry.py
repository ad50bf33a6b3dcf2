"""The public estimate of the Hessian, and the whitened coordinates in which rows are clipped."""

import math

import numpy as np

from torchlocal.checks import Array
from torchlocal.onestep import tuning
from torchlocal.onestep.coordinates import Standard
from torchlocal.onestep.queries import Answer
from torchlocal.onestep.units import Units, Vectors

CONDITION = 1e-14  # the smallest eigenvalue, over the largest, that float64 resolves


class Geometry:
    """
    Attributes:
        hessian: of the mean loss, without the penalty.
        curvature: the mean of h''.
        frame: W, which whitens the sum of the Hessian, the penalty and a floor. The floor keeps the rows of a rare
            level from becoming so long that they are clipped away.
        error: the standard deviation of each off-diagonal entry of the whitened Hessian.
    """

    hessian: Array

    def __init__(self, standard: Standard, moment: Array, curvature: float, floor: Array) -> None:
        self._standard, self._floor, self.size = standard, floor, len(moment)
        self.curvature, self.error = curvature, math.inf
        self._set(curvature * moment)

    @property
    def whitened(self) -> Array:
        return self.frame @ self.hessian @ self.frame

    @property
    def penalty(self) -> Array:
        return self.frame @ self._standard.penalty @ self.frame

    def whiten(self, units: Units) -> Vectors:
        return units.lasting(self._whiten, self.frame)

    def _whiten(self, units: Units) -> Vectors:
        return Vectors.product(units.x, self.frame)

    def typical_norm(self) -> float:
        """The root mean square of a whitened row's norm, with rows weighted by their curvature."""
        return math.sqrt(max(np.trace(self.whitened), 1e-200) / self.curvature)

    def longest_norm(self) -> float:
        """A bound on a whitened row's norm over the domain."""
        return min(float(np.linalg.norm(self.frame, 2)) * self._standard.radius, 1e150)

    def typical_shift(self, step: Array) -> float:
        """The root mean square of z·step, likewise."""
        return math.sqrt(max(float(step @ self.hessian @ step), 0) / self.curvature)

    def rescale(self, factor: float) -> None:
        if factor != 1:
            self.curvature *= factor
            self._set(self.hessian * factor)

    def learn(self, answer: Answer, drift: float) -> float:
        """Pool a noisy whitened Hessian with the current one, which may have drifted by the fraction `drift`.

        Returns the largest factor by which any direction's curvature has changed.
        """
        before, prior = self.inverse_frame, self.whitened
        estimate, error = pooled(prior, answer, math.hypot(self.error, drift / math.sqrt(self.size)))
        hessian = before @ lifted(estimate, error) @ before
        if self._standard.intercept:
            self.curvature = float(hessian[-1, -1])
        else:
            self.curvature *= max(float(np.trace(estimate) / np.trace(prior)), 0.1)
        self._set(hessian)
        changes = np.linalg.svd(self.frame @ before, compute_uv=False) ** 2
        self.error = error * float(changes.mean())
        changes /= np.median(changes)
        return float(max(changes[0], 1 / changes[-1]))

    def stiffen(self, step: Array, slope: float) -> None:
        """Make the curvature along a step at least that at which the slope rises by `slope`. The frame stays."""
        pull = (self.hessian + self._standard.penalty) @ step
        if 0 < (expected := float(step @ pull)) < slope:
            self.hessian = self.hessian + np.outer(pull / expected, pull) * (slope / expected - 1)

    def _set(self, hessian: Array) -> None:
        self.hessian = (hessian + hessian.T) / 2
        self.frame, self.inverse_frame = roots(self.hessian + self._standard.penalty + self.curvature * self._floor)


def roots(matrix: Array) -> tuple[Array, Array]:
    """(M^-1/2, M^1/2). Symmetric roots do not depend on the signs of eigenvectors, so seeded runs agree everywhere."""
    values, vectors = np.linalg.eigh(matrix)
    roots = np.sqrt(np.maximum(values, max(CONDITION * values[-1], 1e-200)))
    return (vectors / roots) @ vectors.T, (vectors * roots) @ vectors.T


def pooled(prior: Array, answer: Answer, doubt: float) -> tuple[Array, float]:
    """(the estimate of a symmetric matrix, its error off the diagonal), given a prior with error `doubt`."""
    p, size, noise = len(prior), float(np.linalg.norm(prior)) + 1e-200, answer.std / math.sqrt(2)
    # The overall scale is one number, and so is far better resolved than the shape.
    change, blur = float((answer.mean * (prior / size)).sum()) / size - 1, answer.std / size
    scale = max(1 + change * change**2 / (change**2 + blur**2), min(blur, 1.0), 1e-6)
    surprise = answer.mean - scale * prior
    squares = (surprise / noise) ** 2 / (1 + np.eye(p))
    # Most entries share one spread. A few, such as that of age with its square, stand out and are believed.
    seen = float(np.minimum(squares, tuning.SIGNIFICANT**2).mean()) - 1
    common = max(seen, (min(doubt, tuning.CORRELATION / math.sqrt(p)) * scale / noise) ** 2)
    spreads = common + np.maximum(squares - 2 * math.log(p * p), 0)
    gains = spreads / (spreads + 1)
    # So does a direction, such as that of the levels' common error, whose entries are each too small to see.
    values, vectors = np.linalg.eigh((1 - gains) * surprise)
    edge = 2.2 * noise * math.sqrt(p) * float((1 - gains).mean())
    spikes = (vectors * np.sign(values) * np.sqrt(np.maximum(values**2 - edge**2, 0))) @ vectors.T
    return scale * prior + gains * surprise + spikes * (p > 10), noise * math.sqrt(float(gains.mean()))


def lifted(matrix: Array, error: float) -> Array:
    """An eigenvalue that the noise has lowered would send a step too far, so small ones are raised."""
    values, vectors = np.linalg.eigh(matrix)
    values = (values + np.hypot(values, tuning.LIFT * error * math.sqrt(len(values)))) / 2
    return (vectors * np.maximum(values, 1e-9 * values[-1])) @ vectors.T
