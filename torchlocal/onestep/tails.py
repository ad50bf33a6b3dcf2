"""Public distributions of sizes, on a fine geometric grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchlocal.checks import Array
from torchlocal.onestep import tuning

PER_OCTAVE = 8
CELLS = 24 * PER_OCTAVE
LADDER = 2 ** (np.arange(2 * CELLS + 1) / PER_OCTAVE)


@dataclass(frozen=True)
class Tail:
    """The share of units in each cell of a geometric grid that rises from `start`."""

    start: float
    masses: Array

    @cached_property
    def levels(self) -> Array:
        return self.start * LADDER[: len(self.masses)] * 2 ** (0.5 / PER_OCTAVE)

    @property
    def square(self) -> float:
        return float(self.masses @ self.levels**2)

    @cached_property
    def _from_top(self) -> list[Array]:
        """The share of units from each cell up, and their total size."""
        return [np.append(np.cumsum(part[::-1])[::-1], 0) for part in (self.masses, self.masses * self.levels)]

    def excess(self, clips: Array) -> Array:
        """The mean of what each clip cuts off."""
        (above, moment), first = self._from_top, np.searchsorted(self.levels, clips)
        return np.maximum(moment[first] - clips * above[first], 0)

    def passed_by(self, share: float) -> float:
        """The least level that at most `share` of the units pass."""
        passed = self._from_top[0][:-1] > share
        return float(self.start * LADDER[np.count_nonzero(passed)])

    def without_top(self, share: float) -> "Tail":
        """With the top `share` of the units moved down to the level of the rest."""
        return self.below(self.passed_by(min(share, self.masses.sum() / 2)) / LADDER[1])

    def above(self, clip: float) -> float:
        return float(self.masses[self.levels > clip].sum())

    def counted(self, clip: float, share: float, std: float) -> "Tail":
        """This tail, once a noisy count has found `share` of the units above `clip`."""
        past, expected = self.levels > clip, self.above(clip)
        if not past.any():
            return self
        prior = max(expected, std / 10)
        options = np.geomspace(min(prior / 30, std), max(30 * prior, 2 * share), 200)
        score = -(((options - share) / std) ** 2) / 2 - 2 * np.log1p(
            (np.log(options / prior) / tuning.COUNT_DOUBT) ** 2 / 3
        )
        weights = np.exp(score - score.max())
        found = float(weights @ options / weights.sum()) - (prior - expected)
        kept = min(max(found, 0.0), 2 * expected)
        # Rows that nothing foresaw are taken to follow a power law.
        law = past * (self.levels / clip).clip(1) ** -tuning.UNFORESEEN_POWER
        masses = self.masses * np.where(past, kept / (expected + 1e-300), 1)
        return Tail(self.start, masses + max(found - kept, 0) * law / (law.sum() + 1e-300))

    def times(self, other: "Tail") -> "Tail":
        """The product of independent factors."""
        return Tail(self.start * other.start * 2 ** (0.5 / PER_OCTAVE), np.convolve(self.masses, other.masses))

    def on(self, start: float, cells: int) -> "Tail":
        """On the grid that rises from `start`."""
        edges = np.log(self.start * LADDER[: len(self.masses) + 1])
        above = np.interp(np.log(start * LADDER[:cells]), edges, self._from_top[0])
        return Tail(start, -np.diff(above, append=0))

    def below(self, bound: float) -> "Tail":
        """With what lies past a known bound moved down to the first level that reaches it."""
        last = min(int(np.searchsorted(self.levels, bound)), len(self.masses) - 1)
        masses = np.where(np.arange(len(self.masses)) < last, self.masses, 0.0)
        masses[last] = self.masses[last:].sum() * (bound > 0)
        return Tail(self.start, masses)

    @classmethod
    def of(cls, lumps: Sequence[tuple[float, float]], start: float) -> "Tail":
        """From (level, share of units)."""
        masses = np.zeros(CELLS)
        for level, share in lumps:
            masses[min(int(np.searchsorted(start * LADDER[1:], level)), CELLS - 1)] += share
        return cls(start, masses)


def root_mean_square(tails: Sequence[Tail]) -> float:
    return math.sqrt(sum(tail.square for tail in tails))
