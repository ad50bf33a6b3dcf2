"""A total (ε, δ) shared by many releases."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass

from torchlocal import checks
from torchlocal.privacy.calibration import boundary, gaussian_delta, gaussian_epsilon, gaussian_mu


class BudgetExceeded(ValueError):
    """A release would cost more than the budget has left. Nothing was spent."""


@dataclass(frozen=True)
class Cost:
    """What a release spends: a Gaussian part `mu`, and an `epsilon` and `delta` that add up plainly."""

    mu: float = 0.0
    epsilon: float = 0.0
    delta: float = 0.0

    @classmethod
    def total(cls, costs: Sequence["Cost"]) -> "Cost":
        mu = math.hypot(*(cost.mu for cost in costs))
        return cls(mu, math.fsum(cost.epsilon for cost in costs), math.fsum(cost.delta for cost in costs))


class Budget:
    """A cap on the total privacy loss of all releases that are given it as `budget=`.

    Gaussian costs compose as μ² = Σμᵢ², which is tight. Other costs add their ε and δ.

    Example:
        >>> Budget(2.0, 1e-6)
        Budget(epsilon=2, delta=1e-06: 0 spent on 0 releases, the next may use epsilon=2)
    """

    def __init__(self, epsilon: float, delta: float) -> None:
        self.epsilon, self.delta = checks.guarantee(epsilon, delta)
        self._costs: list[Cost] = []
        self._lock = threading.Lock()

    @property
    def costs(self) -> tuple[Cost, ...]:
        return tuple(self._costs)

    @property
    def spent(self) -> float:
        """The ε of all releases so far, together, at the budget's δ."""
        total = Cost.total(self.costs)
        return total.epsilon + gaussian_epsilon(total.mu, max(self.delta - total.delta, 0.0))

    @property
    def remaining(self) -> float:
        """The largest ε that one more OneStep release at the budget's δ can use. It exceeds `epsilon - spent`."""
        costs = self.costs
        if not self._fits([*costs, Cost(gaussian_mu(1e-3 * self.epsilon, self.delta))]):
            return 0.0
        return boundary(lambda e: self._fits([*costs, Cost(gaussian_mu(e, self.delta))]), precision=1e-9)[0]

    def check(self, cost: Cost) -> None:
        """Raise BudgetExceeded if `cost` does not fit."""
        if not self._fits([*self.costs, cost]):
            raise BudgetExceeded(f"this release would overspend {self!r}; lower its epsilon or delta")

    def charge(self, cost: Cost) -> None:
        with self._lock:
            self.check(cost)
            self._costs.append(cost)

    def _fits(self, costs: Sequence[Cost]) -> bool:
        total = Cost.total(costs)
        rounding = 1 + 1e-15  # so that three releases of 0.1 fit in 0.3
        if total.epsilon > self.epsilon * rounding:
            return False
        return total.delta + gaussian_delta(total.mu, max(self.epsilon - total.epsilon, 0.0)) <= self.delta * rounding

    def __repr__(self) -> str:
        count, left = len(self.costs), _round_down(self.remaining * (1 + 2e-9))
        return (
            f"{type(self).__name__}(epsilon={self.epsilon:g}, delta={self.delta:g}: {self.spent:.4g} spent on "
            f"{count} release{'s' * (count != 1)}, the next may use epsilon={left:g})"
        )

    def __getstate__(self) -> None:
        raise TypeError("a Budget cannot be copied or pickled, since both copies could be spent; use a Ledger")


def _round_down(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 3) if value else 1.0
    return math.floor(value / unit) * unit
