"""A total (ε, δ) shared by many releases."""

import math
import threading

from torchlocal import checks
from torchlocal.privacy.calibration import boundary, gaussian_epsilon, gaussian_mu
from torchlocal.privacy.composition import Account, Cost


class BudgetExceeded(ValueError):
    """A release would cost more than the budget has left. Nothing was spent."""


class Budget:
    """A cap on the total privacy loss of all releases that are given it as `budget=`.

    Gaussian costs compose as μ² = Σμᵢ², which is tight. Other costs add their ε and δ. The first Gaussian cost
    fixes how δ is split between the two kinds, so each release may be chosen after seeing the earlier ones.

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
        account = Account(self.epsilon, self.delta, self.costs)
        if not account.admits(Cost(gaussian_mu(1e-3 * self.epsilon, self.delta))):
            return 0.0
        return boundary(lambda e: account.admits(Cost(gaussian_mu(e, self.delta))), precision=1e-9)[0]

    def check(self, cost: Cost) -> None:
        """Raise BudgetExceeded if `cost` does not fit."""
        costs = self.costs
        account = Account(self.epsilon, self.delta, costs)
        if account.admits(cost):
            return
        remedy = "lower its epsilon or delta"
        if account.split and (left := account.split.failure - Cost.total(costs).delta) < cost.delta:
            remedy = (
                f"it needs delta {cost.delta:.3g} for the chance of a wrong certificate, and {max(left, 0):.3g} is "
                "left for that. Lower its delta, or use the one-step method"
            )
        raise BudgetExceeded(f"this release would overspend {self!r}; {remedy}")

    def charge(self, cost: Cost) -> None:
        with self._lock:
            self.check(cost)
            self._costs.append(cost)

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
