"""How far one replaced row can move a fit. Pure functions of public numbers, proved in docs/certified.md."""

import math
from dataclasses import dataclass

from torchlocal.glm.losses import GLMLoss
from torchlocal.glm.precision import slack


@dataclass(frozen=True)
class Bounds:
    """The bounds for n rows of a loss with constants (g, b, c). Each takes a leverage bound L with N(L) > 1."""

    g: float
    b: float
    c: float
    n: int

    @classmethod
    def of(cls, loss: GLMLoss, n: int) -> "Bounds":
        """Bounds that hold for computed minimisers: their remaining gradient is counted into g."""
        return cls(loss.max_slope * (1 + slack(n)), loss.max_curvature, loss.concordance, n)

    def stability(self, leverage: float) -> float:
        """N = n/((2cg + b)·L), of global sensitivity 1 (bound 2)."""
        return self.n / ((2 * self.c * self.g + self.b) * leverage)

    def leverage(self, stability: float) -> float:
        """The L whose N is `stability`."""
        return self.stability(stability) if stability > 0 else math.inf

    def prediction_shift(self, leverage: float) -> float:
        """τ ≥ c·|x·Δ| on the domain (bound 1)."""
        return -math.log1p(-self._a(leverage))

    def modulus(self, leverage: float) -> float:
        """2g·m/n, so that |u·Δ| is at most this times D (bound 3)."""
        a = self._a(leverage)
        return 2 * self.g / self.n * (1 + 1 / (1 - a) + math.log1p(-a) / a)

    def ratio(self, leverage: float) -> float:
        """η ≥ |D'/D − 1| (bound 4)."""
        a, swap = self._a(leverage), self.b * leverage / self.n
        return (a / (1 - a) + 2 * swap) / (1 - a - swap) if a + swap < 1 else math.inf

    def vector_shift(self, leverage: float, radius: float) -> float:
        """A bound on ‖Δ‖₂, for L = radius²/λ with λ ≤ λmin only (bound 5)."""
        return self.prediction_shift(leverage) / (self.c * radius)

    def _a(self, leverage: float) -> float:
        return 2 * self.c * self.g * leverage / self.n
