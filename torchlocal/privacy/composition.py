"""Which sequences of costs stay within a total (ε, δ), when each is chosen from earlier results.

Adding up μ², ε and δ is valid for any caps on the three sums that were fixed beforehand, but not for caps chosen from
results. So the first Gaussian cost fixes how δ is split. docs/guarantee.md has the proof.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from torchlocal.privacy.calibration import gaussian_delta

ROUNDING = 1 + 1e-15  # so that three releases of 0.1 fit in 0.3
STEPS = 16  # after the first Gaussian cost, plain ε is counted in this many steps
REPEATS = 8  # how many costs like the first Gaussian one the split keeps room for, if they fit at all
MOST_FAILURE = 0.9  # of δ, that those repeats may take for plain δ
SPARE_FAILURE, SPARE_MIXED = 0.5, 0.05  # of the δ that those leave; the Gaussian part has the rest


@dataclass(frozen=True)
class Cost:
    """What a release spends: a Gaussian part `mu`, and an `epsilon` and `delta` that add up plainly.

    `unit` is what it protects, and `label` what it was spent on.
    """

    mu: float = 0.0
    epsilon: float = 0.0
    delta: float = 0.0
    unit: str = "row"
    label: str = field(default="", compare=False)

    @classmethod
    def total(cls, costs: Sequence["Cost"]) -> "Cost":
        mu = math.hypot(*(cost.mu for cost in costs))
        return cls(mu, math.fsum(cost.epsilon for cost in costs), math.fsum(cost.delta for cost in costs))

    def delta_at(self, epsilon: float) -> float:
        """The δ of this total at `epsilon`, had its three parts been fixed in advance."""
        if self.epsilon > epsilon * ROUNDING:
            return math.inf
        return self.delta + gaussian_delta(self.mu, max(epsilon - self.epsilon, 0.0))


@dataclass(frozen=True)
class Split:
    """A budget's δ in three parts.

    Attributes:
        epsilon: the budget's. `used` is the plain ε that was spent when the split was fixed.
        failure: for the sum of the plain δ.
        gaussian: for the Gaussian costs, if no more plain ε is spent.
        mixed: for the Gaussian costs otherwise, shared equally among the steps that the plain ε may end in.
    """

    epsilon: float
    used: float
    failure: float
    gaussian: float
    mixed: float

    @classmethod
    def fixed_by(cls, costs: Sequence[Cost], epsilon: float, delta: float) -> "Split":
        """The split that the last of `costs` fixes."""
        kept = Cost.total(costs)
        for more in range(1, 1 if costs[-1].epsilon else REPEATS):
            total = Cost.total([*costs, *[costs[-1]] * more])
            if total.delta_at(epsilon) <= delta and total.delta <= MOST_FAILURE * delta:
                kept = total
        gaussian = gaussian_delta(kept.mu, max(epsilon - kept.epsilon, 0.0))
        spare = max(delta - kept.delta - gaussian, 0.0)
        failure, mixed = SPARE_FAILURE * spare, SPARE_MIXED * spare
        return cls(epsilon, kept.epsilon, kept.delta + failure, gaussian + (spare - failure - mixed), mixed)

    def admits(self, total: Cost) -> bool:
        if total.delta > self.failure * ROUNDING or total.epsilon > self.epsilon:
            return False
        room = self.epsilon - self.used
        if total.epsilon <= self.used:
            return gaussian_delta(total.mu, room) <= self.gaussian * ROUNDING
        steps = math.ceil(STEPS * (total.epsilon - self.used) / room)
        return gaussian_delta(total.mu, room * (1 - steps / STEPS)) <= self.mixed / STEPS


class Account:
    """The costs so far against a total (ε, δ), and the split that they have fixed, if any."""

    def __init__(self, epsilon: float, delta: float, costs: Sequence[Cost]) -> None:
        self._epsilon, self._delta, self._costs = epsilon, delta, costs
        self.split: Split | None = None
        for count, cost in enumerate(costs, 1):
            # A stored ledger may hold charges that went past the split. Its split is fixed afresh from there.
            broken = self.split is not None and not self.split.admits(Cost.total(costs[:count]))
            if broken or (cost.mu and not self.split):
                self.split = Split.fixed_by(costs[:count], epsilon, delta)

    def admits(self, cost: Cost) -> bool:
        total = Cost.total([*self._costs, cost])
        within = total.delta_at(self._epsilon) <= self._delta * ROUNDING
        return within and (self.split is None or self.split.admits(total))
