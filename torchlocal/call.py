"""The opening that every release shares: check the budget, check the rows, and only then charge."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torchlocal import checks
from torchlocal.glm.problem import Problem, Targets
from torchlocal.privacy.budget import Budget
from torchlocal.privacy.composition import Cost
from torchlocal.privacy.noise import NoiseSource
from torchlocal.results import Certificate, Release, ReleaseTable
from torchlocal.rows import Group, Rows, Source, regression_rows


class Call:
    """One call of a mechanism, from before it reads a row until its results are labelled."""

    def __init__(
        self, epsilon: float, delta: float, cost: Cost, budget: Budget | None, seed: int | None, distributed: bool
    ) -> None:
        self.epsilon, self.delta, self.cost = epsilon, delta, cost
        self.group = Group(distributed)
        self._budget, self._seed = budget, seed
        with self.group.together():
            self._check_arguments()

    def _check_arguments(self) -> None:
        if self._seed is not None:
            checks.whole_number("seed", self._seed, least=0)
        if self._budget is not None and not isinstance(self._budget, Budget):
            raise TypeError(f"budget must be a Budget, not {type(self._budget).__name__}")
        self._on_leader(lambda budget: budget.check(self.cost))

    def _on_leader(self, action: Callable[[Budget], None]) -> None:
        if self._budget is not None and self.group.rank == 0:
            action(self._budget)

    def read(self, source: Source, problem: Problem, *settings: Any) -> Rows:
        """The checked rows. `settings` are whatever else the ranks must agree on."""
        if self.group.size > 1:
            self.confirm(problem.describe(), sorted(source.parts), settings)
        names = next((each.names for each in settings if isinstance(each, Targets)), ["all coefficients"])
        self.cost = replace(self.cost, label=f"{', '.join(names)}, for {problem.names[-1]}")
        return regression_rows(source, problem, self.group)

    def confirm(self, *settings: Any) -> None:
        """Raise unless all ranks make this call with the same settings."""
        self.group.confirm_same(repr((self.epsilon, self.delta, self.cost, self._seed, settings)))

    def revise(self, cost: Cost) -> None:
        """Change the amounts to be charged, for a reason that is public."""
        self.cost = replace(cost, unit=self.cost.unit, label=self.cost.label)

    def charge(self, mu: float | None = None, epsilon: float = 0.0) -> NoiseSource:
        """Charge the whole cost, and return the noise source. Its allowance is the cost's μ unless one is given."""
        noise = NoiseSource(self.cost.mu if mu is None else mu, epsilon, self._seed, self.group)
        with self.group.together():
            self._on_leader(lambda budget: budget.charge(self.cost))
        return noise

    def release(self, term: str, value: Any, method: str, **details: Any) -> Release:
        return Release(
            term, value, method, self.epsilon, self.delta, private=self._seed is None, unit=self.cost.unit, **details
        )

    def decline(self, term: str, obstacle: str) -> Release:
        """A refusal that public numbers decide, and that is not charged."""
        advice, nothing = f"{obstacle}. No budget was spent", Certificate(0.0, math.inf, 0.0)
        return Release(term, None, "refused", 0.0, 0.0, certificate=nothing, advice=advice, private=self._seed is None)


def unit(person: Any) -> str:
    """What a release protects, given its `person=`: ids, the name of their column, or None."""
    return "row" if person is None else f"person ({person})" if isinstance(person, str) else "person"


def package(targets: Targets, found: ReleaseTable, **details: Any) -> Any:
    """A table if a list was asked for, or else the one release. Each release is given the `details`."""
    releases = tuple(replace(release, **details) for release in found)
    return replace(found, releases=releases, aliases=targets.aliases) if targets.several else releases[0]
