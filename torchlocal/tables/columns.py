"""The kinds of column that a spec can describe, and the features that each one makes."""

import math
from dataclasses import dataclass

import numpy as np

from torchlocal.checks import LARGEST_BOUND, Array
from torchlocal.tables.listing import Listed


@dataclass(frozen=True)
class Numeric:
    """A number or its logarithm, which the domain clips to a range. If `dated`, the spec gave the range as dates."""

    name: str
    column: str
    low: float = -LARGEST_BOUND
    high: float = LARGEST_BOUND
    log: bool = False
    dated: bool = False

    @property
    def ranged(self) -> bool:
        return (self.low, self.high) != (-LARGEST_BOUND, LARGEST_BOUND)

    @property
    def bounds(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def terms(self) -> list[str]:
        return [f"log({self.name})" if self.log else self.name]

    @property
    def limits(self) -> tuple[float, float]:
        return (math.log(self.low), math.log(self.high)) if self.log and self.ranged else (self.low, self.high)

    def values(self, numbers: Array) -> Array:
        """A number that has no logarithm lies below any range. Without a range, its row is incomplete."""
        if not self.log:
            return numbers
        logs = np.log(np.maximum(numbers, math.ulp(0.0)))
        return np.where(numbers > 0, logs, -LARGEST_BOUND if self.ranged else math.nan)


@dataclass(frozen=True)
class Categories:
    """A column that puts each row in one group. The first group is the reference, and each other is a feature.

    An indicator has no labels: it has two groups, and its one term is its name.
    """

    name: str
    column: str
    labels: tuple[str, ...]

    @property
    def terms(self) -> list[str]:
        return [f"{self.name}[{label}]" for label in self.labels[1:]] or [self.name]


@dataclass(frozen=True)
class Levels(Categories):
    """Groups of listed values.

    Attributes:
        listed: the values, each with its group.
        other: the group of any other value, DROP, or None for an error.
        one_other: whether only one distinct other value is allowed, as for the negative class of an outcome.
        exact: whether text matches only as it is spelt. If None, spellings that differ in zeros must not meet.
    """

    listed: tuple[Listed, ...]
    other: int | None = None
    one_other: bool = False
    exact: bool | None = None


@dataclass(frozen=True)
class Bins(Categories):
    """Groups of numbers. A number equal to a cut belongs above it.

    Attributes:
        groups: the group of each interval.
        dated: whether the spec gave the cuts as dates.
    """

    cuts: tuple[float, ...]
    groups: tuple[int, ...]
    dated: bool = False

    @property
    def bounds(self) -> tuple[float, float]:
        return self.cuts[0], self.cuts[-1]

    def codes_of(self, numbers: Array) -> Array:
        return np.array(self.groups, dtype=float)[np.searchsorted(self.cuts, numbers, side="right")]


@dataclass(frozen=True)
class Unlisted:
    """A column without listed levels. With `guess`, it may hold numbers. `by_code` is for ids."""

    name: str
    column: str
    guess: bool = False
    by_code: bool = False


Described = Numeric | Levels | Bins  # what a spec can say
Column = Described | Unlisted
