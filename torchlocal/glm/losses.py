"""GLM losses h(x·θ, y), as modules that carry the constants on which privacy rests."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import grad, grad_and_value, vmap
from torch.nn.functional import softplus

from torchlocal import checks
from torchlocal.glm.elementwise import value_and_slope

# Any slope has saturated long before this, and its square is still a float.
LARGEST_OUTCOME = 1e100


class GLMLoss(nn.Module):
    """Base class of losses. Define `forward(prediction, target)` and state three constants.

    Args:
        max_slope: g, with |h'| ≤ g.
        max_curvature: b, with 0 ≤ h'' ≤ b.
        concordance: c, with |h'''| ≤ c·h''.
        labels: for a binary loss, the (negative, positive) targets that `forward` expects. None for real outcomes.

    A constant may be `math.inf`; only `OneStep` then takes the loss. `forward` is differentiated one row at a
    time, so it may return a mean, a sum or one value a row.

    Example:
        >>> class PseudoHuber(GLMLoss):
        ...     def __init__(self):
        ...         super().__init__(max_slope=1.0, max_curvature=1.0, concordance=1.5)
        ...     def forward(self, prediction, target):
        ...         return torch.sqrt(1 + (target - prediction) ** 2).mean()
        >>> PseudoHuber().check()
    """

    least_outcome = -math.inf  # a lower one is an input error
    takes_zero = True  # as the negative label

    def __init__(
        self,
        max_slope: float,
        max_curvature: float,
        concordance: float,
        *,
        labels: tuple[float, float] | None = None,
    ) -> None:
        super().__init__()
        self.max_slope = checks.number("max_slope", max_slope)
        self.max_curvature = checks.number("max_curvature", max_curvature)
        self.concordance = checks.number("concordance", concordance)
        if min(self.max_slope, self.max_curvature) <= 0 or self.concordance < 0:
            raise ValueError("max_slope and max_curvature must be greater than 0, and concordance at least 0")
        self.labels = labels
        self.outcome_range = (-LARGEST_OUTCOME, LARGEST_OUTCOME)

    @property
    def bounded(self) -> bool:
        """Whether all three constants are finite, as a certificate needs."""
        return math.isfinite(self.max_slope + self.max_curvature + self.concordance) and self.concordance > 0

    def slope_bound(self, low: float, high: float) -> float:
        """A bound on |h'| for predictions between `low` and `high`."""
        return self.max_slope

    def values(self, prediction: Tensor, target: Tensor) -> Tensor:
        """h for each row."""
        return self._each_row(self._one_row)(prediction, target) if len(target) else prediction

    def slope(self, prediction: Tensor, target: Tensor) -> Tensor:
        """h' for each row."""
        return self._each_row(grad(self._one_row))(prediction, target) if len(target) else prediction

    def derivatives(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """(h', h'') for each row."""
        if not len(target):
            return prediction, prediction
        curvature, slope = self._each_row(grad_and_value(grad(self._one_row)))(prediction, target)
        return slope, curvature

    def _one_row(self, prediction: Tensor, target: Tensor) -> Tensor:
        return self.forward(prediction[None], target[None]).reshape(())

    @staticmethod
    def _each_row(function: Callable) -> Callable:
        # vmap keeps rows apart whatever `forward` does. torch.func cannot differentiate in inference mode.
        def apply(prediction: Tensor, target: Tensor) -> Tensor:
            with torch.inference_mode(False), torch.no_grad():
                return vmap(function)(prediction, target)

        return apply

    def check(self) -> None:
        """Raise ValueError if a grid of predictions and targets contradicts the constants."""
        g, b, c = self.max_slope, self.max_curvature, self.concordance
        unit = 1 / c if 0 < c < math.inf else 1.0
        reach = np.r_[np.geomspace(1e-5, 100, 150), np.linspace(0.04, 12, 300) * min(unit, 8)]
        if math.isfinite(g):
            reach = np.r_[reach, 800, unit * np.geomspace(1e-2, 1e6, 150)]
        offsets = np.unique(np.r_[-reach, 0, reach])
        targets = self.labels or np.clip([-30, -1, 0, 0.5, 1, 7, 1e3], *self.outcome_range)
        if not self.bounded and not self.labels:
            targets = np.abs(targets) % 100  # unbounded losses, such as Poisson's, may need outcomes of at least 0
        t = np.add.outer(np.multiply(targets, not self.labels), offsets)
        y = np.repeat(np.asarray(targets, dtype=float), len(offsets))
        if self.bounded and not self.labels:
            far = np.clip([-LARGEST_OUTCOME, -1e30, 1e30, LARGEST_OUTCOME], *self.outcome_range)
            t, y = np.r_[t, [offsets] * 4], np.r_[y, np.repeat(far, len(offsets))]
        found = self.derivatives(torch.from_numpy(t.ravel()), torch.from_numpy(y))
        slope, curvature = (part.numpy(force=True).reshape(t.shape) for part in found)

        def refuse_if(broken: np.ndarray, claim: str) -> None:
            if broken.any():
                i, j = np.argwhere(broken)[0]
                raise ValueError(
                    f"{type(self).__name__}: {claim} at prediction {t[i, j]:.6g}, target {y[i * t.shape[1]]:.6g}. "
                    "Correct the loss or its constants; a binary loss must state `labels`"
                )

        refuse_if(~np.isfinite(slope + curvature), "a derivative is not finite")
        slack, noise = 1 + 1e-9, 1e-9 * (b if math.isfinite(b) else 1)
        refuse_if(np.abs(slope) > g * slack, f"|h'| exceeds max_slope={g:g}")
        refuse_if(curvature > b * slack, f"h'' exceeds max_curvature={b:g}")
        # Differences between grid points also catch kinks and jumps, which autograd does not see.
        gap, rise, rounding = np.diff(t), np.diff(slope), 1e-9 * (np.abs(slope[:, 1:]) + min(g, 1))
        refuse_if((curvature[:, 1:] < -noise) | (rise < -rounding), "the loss is not convex")
        refuse_if(rise > b * np.maximum(gap, 1e-12) * slack + rounding, f"h' rises faster than max_curvature={b:g}")
        if math.isfinite(c):
            pair = np.sort([curvature[:, :-1], curvature[:, 1:]], axis=0)
            refuse_if(pair[1] * np.exp(-c * gap) > pair[0] * slack + noise, f"|h'''|/h'' exceeds concordance={c:g}")


class BuiltInLoss(GLMLoss):
    """A loss with torch's usual `reduction`, which pairs shapes (n,) and (n, 1) row by row."""

    def __init__(self, g: float, b: float, c: float, reduction: str, labels: tuple[float, float] | None = None):
        super().__init__(g, b, c, labels=labels)
        if reduction not in ("mean", "sum", "none"):
            raise ValueError(f"reduction must be 'mean', 'sum' or 'none', not {reduction!r}")
        self.reduction = reduction

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        if prediction.numel() != target.numel():
            raise ValueError(f"shapes differ: prediction {tuple(prediction.shape)}, target {tuple(target.shape)}")
        values = self._values(prediction, target.reshape(prediction.shape).to(prediction.dtype))
        return values if self.reduction == "none" else getattr(values, self.reduction)()

    def _values(self, prediction: Tensor, target: Tensor) -> Tensor:
        raise NotImplementedError


class ExplicitLoss(BuiltInLoss):
    """A loss whose slope is written out, so that only its innermost function is left to differentiate.

    That holds only for the class that wrote it, since a subclass or an instance may have changed the loss.
    """

    def slope(self, prediction: Tensor, target: Tensor) -> Tensor:
        if not self._explicit():
            return super().slope(prediction, target)
        return self._slopes(prediction, target.reshape(prediction.shape).to(prediction.dtype))

    def derivatives(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        if not self._explicit():
            return super().derivatives(prediction, target)
        return self._derivatives(prediction, target.reshape(prediction.shape).to(prediction.dtype))

    def _explicit(self) -> bool:
        written = {"_slopes", "_derivatives"} <= vars(type(self)).keys()
        return written and not {"forward", "_values"} & vars(self).keys()

    def _slopes(self, prediction: Tensor, target: Tensor) -> Tensor:
        raise NotImplementedError

    def _derivatives(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError


def log1p_exp(t: Tensor) -> Tensor:
    # At torch's default threshold of 20 the slope jumps by 2e-9; at 40 the jump is below float64's rounding.
    return softplus(t, threshold=40)


class LogisticLoss(ExplicitLoss):
    """log(1 + exp(−y·t)) for labels in {0, 1}, {−1, 1} or bool."""

    def __init__(self, *, reduction: str = "mean") -> None:
        super().__init__(1.0, 0.25, 1.0, reduction, labels=(-1.0, 1.0))

    def _values(self, prediction: Tensor, target: Tensor) -> Tensor:
        return log1p_exp((1 - 2 * target.clamp(min=0)) * prediction)

    def _slopes(self, prediction: Tensor, target: Tensor) -> Tensor:
        sign = 1 - 2 * target.clamp(min=0)
        return sign * torch.sigmoid(sign * prediction)

    def _derivatives(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        sign = 1 - 2 * target.clamp(min=0)
        value, slope = value_and_slope(torch.sigmoid, sign * prediction)
        return sign * value, slope


class RobustLoss(ExplicitLoss):
    """s·φ((y − t)/s) with φ(r) = log(1 + eʳ) + log(1 + e⁻ʳ): quadratic within about `scale`, linear beyond."""

    def __init__(self, scale: float = 1.0, *, reduction: str = "mean") -> None:
        scale = checks.positive("scale", scale)
        super().__init__(1.0, 0.5 / scale, 1 / scale, reduction)
        self.scale = scale

    def _values(self, prediction: Tensor, target: Tensor) -> Tensor:
        residual = target - prediction
        return 2 * self.scale * log1p_exp(residual / self.scale) - residual

    def _slopes(self, prediction: Tensor, target: Tensor) -> Tensor:
        return 1 - 2 * torch.sigmoid((target - prediction) / self.scale)

    def _derivatives(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        value, slope = value_and_slope(torch.sigmoid, (target - prediction) / self.scale)
        return 1 - 2 * value, 2 * slope / self.scale

    def extra_repr(self) -> str:
        return f"scale={self.scale:g}"


class SquaredLoss(ExplicitLoss):
    """(y − t)²/2, with outcomes clipped to a public range, if one is given. Its slope is unbounded: use `OneStep`."""

    def __init__(self, low: float = -LARGEST_OUTCOME, high: float = LARGEST_OUTCOME, *, reduction: str = "mean"):
        super().__init__(math.inf, 1.0, 0.0, reduction)
        self.outcome_range = (checks.number("low", low), checks.number("high", high))
        if not -LARGEST_OUTCOME <= low < high <= LARGEST_OUTCOME:
            raise ValueError(f"low must be below high, and both finite, but low={low:g} and high={high:g}")

    def slope_bound(self, low: float, high: float) -> float:
        return max(high - self.outcome_range[0], self.outcome_range[1] - low)

    def _values(self, prediction: Tensor, target: Tensor) -> Tensor:
        return self._slopes(prediction, target).square() / 2

    def _slopes(self, prediction: Tensor, target: Tensor) -> Tensor:
        largest = torch.finfo(target.dtype).max
        low, high = (min(max(bound, -largest), largest) for bound in self.outcome_range)
        return prediction - target.clamp(low, high)

    def _derivatives(self, prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        return value_and_slope(torch.clone, self._slopes(prediction, target))

    def extra_repr(self) -> str:
        stated = zip(("low", "high"), self.outcome_range, strict=True)
        return ", ".join(f"{name}={bound:g}" for name, bound in stated if abs(bound) < LARGEST_OUTCOME)
