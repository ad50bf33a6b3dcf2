"""A total (ε, δ) shared by many releases."""

import math
import threading
from collections.abc import Sequence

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
        return self._epsilon_of(self.costs)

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
        # "person" without a column's name, from tensors, goes with any one name.
        units = {each.unit for each in (*costs, cost)}
        if len(units - {"person"}) > 1 or units == {"row", "person"}:
            other = min(units - {cost.unit}, key=lambda unit: unit == "person")
            raise ValueError(
                f"this budget's releases protect one {other}, and this one would protect one {cost.unit}, so a total "
                "would hold for neither. Give every release the same person=, or use another budget"
            )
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

    def summary(self) -> str:
        """A table of what was spent on what, and what is left."""
        costs, rows = self.costs, []
        for count, (cost, time) in enumerate(zip(costs, self._times(), strict=False), 1):
            alone, together = self._epsilon_of([cost]), self._epsilon_of(costs[:count])
            label = "".join(c if c.isprintable() else " " for c in cost.label) or "(not recorded)"
            rows.append([str(count), time, cost.unit, f"{alone:.4g}", f"{together:.4g}", label])
        rows.insert(0, ["#", "time (UTC)" * any(self._times()), "unit", "epsilon alone", "total so far", "spent on"])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True) if width).rstrip()
            for row in rows
        ]
        return "\n".join([*lines * bool(costs), repr(self)])

    def _times(self) -> list[str]:
        return [""] * len(self.costs)

    def _epsilon_of(self, costs: Sequence[Cost]) -> float:
        total = Cost.total(costs)
        return total.epsilon + gaussian_epsilon(total.mu, max(self.delta - total.delta, 0.0))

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
