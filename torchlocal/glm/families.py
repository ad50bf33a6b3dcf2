"""Further losses: Poisson's, the probit, Huber's, and the logistic loss with class weights."""

import math

import torch
from torch import Tensor

from torchlocal import checks
from torchlocal.glm.losses import BuiltInLoss, log1p_exp

LARGEST_LOG_RATE = 200.0  # beyond it the exponential goes on as a parabola, so that no sum overflows


class PoissonLoss(BuiltInLoss):
    """exp(t) − y·t, for counts or other outcomes of at least 0. Its slope is unbounded, so it has no certificate."""

    def __init__(self, *, reduction: str = "mean") -> None:
        super().__init__(math.inf, math.inf, 1.0, reduction)
        self.least_outcome = 0.0

    def _values(self, prediction: Tensor, target: Tensor) -> Tensor:
        capped = prediction.clamp(max=LARGEST_LOG_RATE)
        excess = prediction - capped
        return capped.exp() * (1 + excess + excess.square() / 2) - target * prediction


class ProbitLoss(BuiltInLoss):
    """−log Φ(y·t) for labels in {0, 1}, {−1, 1} or bool. Its slope is unbounded, so it has no certificate."""

    def __init__(self, *, reduction: str = "mean") -> None:
        super().__init__(math.inf, 1.0, math.inf, reduction, labels=(-1.0, 1.0))

    def slope_bound(self, low: float, high: float) -> float:
        return max(-low, high) + 1

    def _values(self, prediction: Tensor, target: Tensor) -> Tensor:
        u = (1 - 2 * target.clamp(min=0)) * prediction / math.sqrt(2)
        # Each branch gets only arguments at which its derivatives are finite. Far out, log erfc is its asymptote.
        far = u > 12
        near, distant = torch.where(far, 0.0, u), torch.where(far, u, 12.0)
        x = 0.5 / distant.square()
        series = torch.log1p(-x * (1 - 3 * x * (1 - 5 * x * (1 - 7 * x * (1 - 9 * x)))))
        tail = distant.square() + torch.log(distant * math.sqrt(math.pi)) - series
        return math.log(2) + torch.where(far, tail, -torch.erfc(near.double()).log().to(u.dtype))


class HuberLoss(BuiltInLoss):
    """(y − t)²/2 within `delta`, and linear beyond. Its curvature jumps, so it has no certificate."""

    def __init__(self, delta: float) -> None:
        super().__init__(checks.positive("delta", delta), 1.0, math.inf, "mean")

    def _values(self, prediction: Tensor, target: Tensor) -> Tensor:
        residual, delta = prediction - target, self.max_slope
        within = residual.abs() < delta
        return torch.where(
            within, torch.where(within, residual, 0.0).square() / 2, delta * (residual.abs() - delta / 2)
        )

    def extra_repr(self) -> str:
        return f"delta={self.max_slope!r}"


class WeightedLogisticLoss(BuiltInLoss):
    """Two-class cross-entropy, with a weight for each class and torch's label smoothing.

    A row's loss is p·log(1 + e⁻ᵗ) + q·log(1 + eᵗ), with p, q ≥ 0 set by its label. So −p < h' < q, and h'' is p + q
    times the logistic loss's, which leaves the concordance at 1.
    """

    def __init__(self, negative: float, positive: float, smoothing: float = 0.0) -> None:
        if not 0 <= smoothing < 1:
            raise ValueError(f"label_smoothing must be at least 0 and below 1, not {smoothing:g}")
        self.weights, self.smoothing = (negative, positive), smoothing
        parts = [self._parts(label) for label in (0.0, 1.0)]
        super().__init__(max(map(max, parts)), max(map(sum, parts)) / 4, 1.0, "mean", labels=(-1.0, 1.0))

    def _parts(self, label: float | Tensor) -> tuple:
        """(p, q) for a label of 0 or 1."""
        soft = label * (1 - self.smoothing) + self.smoothing / 2
        return self.weights[1] * soft, self.weights[0] * (1 - soft)

    def _values(self, prediction: Tensor, target: Tensor) -> Tensor:
        p, q = self._parts(target.clamp(min=0))
        return p * log1p_exp(-prediction) + q * log1p_exp(prediction)

    def extra_repr(self) -> str:
        return f"weights={self.weights}, smoothing={self.smoothing!r}"
