"""The paper's stability bounds for quasi-self-concordant GLMs, corrected. Pure functions of public numbers."""

import math
from dataclasses import dataclass

import numpy as np

from torchlocal.checks import Array
from torchlocal.glm.bounds import Bounds
from torchlocal.glm.design import Design
from torchlocal.glm.domains import Ball, Box
from torchlocal.glm.precision import slack
from torchlocal.glm.problem import Problem
from torchlocal.glm.region import norm
from torchlocal.paper.ladder import Recursion

ALPHA = 1.234  # eᵗ − 1 ≤ α·t up to α·t = 1/2


@dataclass(frozen=True)
class PaperBounds:
    """For rows in the ℓp ball of radius `size` in `dimension` columns.

    Eigenvalue arguments leave out λreg, the least eigenvalue of the penalty. `extra` is the rest of the penalty's
    largest eigenvalue, which is not 0 when the bias is unpenalised.
    """

    base: Bounds
    p: float
    size: float
    dimension: int
    regularisation: float = 0.0
    extra: float = 0.0

    @classmethod
    def of(cls, problem: Problem, n: int, p: float = 2) -> "PaperBounds":
        least, design = float(problem.weights.min()), problem.design
        return cls(
            Bounds.of(problem.loss, n), p, design.radius(p), design.size, least, float(problem.weights.max()) - least
        )

    @property
    def root_dp(self) -> float:
        return self.dimension ** (1 / 2 - 1 / self.p)

    @property
    def r(self) -> float:
        return self.root_dp * self.size

    @property
    def swap(self) -> float:
        """G₁/n, with slack for the rounding of eigenvalues."""
        return self.base.b * (1 + slack(self.base.n)) * self.r**2 / self.base.n

    @property
    def ceiling(self) -> float:
        return self.base.b * self.r**2 + self.extra

    @property
    def _pull(self) -> float:
        """α·r·G₀/n."""
        return ALPHA * self.base.c * self.base.g * self.r**2 / self.base.n

    def stable(self, eigenvalue: float) -> bool:
        """Condition (C1), with ρ = 1/2."""
        return eigenvalue + 2 * self.regularisation >= 16 * self._pull + 2 * self.swap

    def gamma(self, eigenvalue: float) -> float:
        """γ = α·r·t(λ + λreg). Infinite where t is undefined."""
        total = eigenvalue + self.regularisation
        if total < 8 * self._pull:
            return math.inf
        return 4 * self._pull / total / (1 + math.sqrt(1 - 8 * self._pull / total))

    def parameter_change(self, eigenvalue: float) -> float:
        """t(λ + λreg) ≥ ‖θ' − θ‖₂."""
        return self.gamma(eigenvalue) / (ALPHA * self.base.c * self.r)

    def growth(self, eigenvalue: float) -> float:
        """φ(r·t(λ + λreg)): the relative change of any eigenvalue, apart from the swapped rows."""
        return math.expm1(self.gamma(eigenvalue) / ALPHA)

    def lower_step(self, eigenvalue: float) -> float:
        """R(λ) ≤ λmin(P')."""
        return max(eigenvalue * (1 - self.growth(eigenvalue)) - self.swap, 0.0) if self.stable(eigenvalue) else 0.0

    def lower_recursion(self) -> Recursion:
        def max_drop(low: float, high: float) -> float:
            return high * self.growth(low) + self.swap if self.stable(low) else math.inf

        return Recursion(self.lower_step, 0.0, self.ceiling, max_drop)

    def upper_count(self, largest: float, smallest: float) -> int:
        """How many steps of λ ↦ λ(1 + φ) + G₁/n take `largest` to the ceiling. The map is affine."""
        growth = self.growth(smallest)
        return max(
            math.ceil(math.log1p((self.ceiling - largest) / (largest + self.swap / growth)) / math.log1p(growth)), 0
        )

    def upper_rung(self, steps: int, smallest: float) -> float:
        """The least λ that `steps` steps take to the ceiling."""
        growth = self.growth(smallest)
        return max(self.ceiling + (self.ceiling + self.swap / growth) * math.expm1(-steps * math.log1p(growth)), 0.0)

    def modulus(self, influence: Array, eigenvalue: float) -> float:
        """ω ≥ |u·(θ' − θ)|, for a unit u with H⁻¹u = `influence`."""
        gamma, scale = self.gamma(eigenvalue), 2 * self.base.g / self.base.n
        first = self.size * norm(influence, 1 / (1 - 1 / self.p))
        return scale * (first + self.r / (eigenvalue + self.regularisation) * gamma / (1 - gamma))

    def ratio(self, smallest: float, largest: float) -> float:
        """A bound on ω'/ω and ω/ω', given bounds on λmin and λmax. Infinite where the paper's bound means nothing."""
        following = self.lower_step(smallest)
        gamma, next_gamma = self.gamma(smallest), self.gamma(following)
        if not self.stable(smallest) or next_gamma >= 1:
            return math.inf
        low, high = smallest + self.regularisation, max(largest, smallest) + self.regularisation
        kappa, beta = high / low, self.swap / (low * (1 - gamma))
        if beta >= 1:
            return math.inf
        s1, s2_term = gamma / (1 - gamma), beta / ((1 - beta) * (1 - gamma))  # the second is s₂·r²/λ₀
        change = self.root_dp * kappa * s1 + (kappa if self.p == 2 else 2) * s2_term
        change = max(change, self.base.ratio(self.r**2 / low))  # bound 4, so that the proof stands on its own
        if change >= 1:
            return math.inf
        down = (1 + self.root_dp * kappa * s1) / (1 - change)
        return max(
            down, 1 + change + self.root_dp * high / (following + self.regularisation) * next_gamma / (1 - next_gamma)
        )


def exponent(design: Design) -> float:
    """The p of the ℓp ball that stands for the domain: a Ball's own, ∞ for a cube, and otherwise 2."""
    if isinstance(design.domain, Ball):
        return design.domain.p
    widths = np.r_[np.abs(design.domain.bounds()).max(axis=0), np.ones(int(design.intercept))]
    return math.inf if isinstance(design.domain, Box) and np.ptp(widths) == 0 else 2.0
