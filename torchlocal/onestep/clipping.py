"""Reading the size and the tail of a magnitude off its noisy histogram."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from torchlocal.onestep import queries
from torchlocal.onestep.queries import Answer, Query

OCTAVES = 14
SIGNIFICANT = 3.6  # standard deviations by which a bin must stand out to count as occupied
MAX_EXPONENT = 0.45  # a tail any heavier would have next to no finite variance


@dataclass(frozen=True)
class Spread:
    """
    Attributes:
        typical: a magnitude's root mean square.
        tail: the level that only a given few rows pass.
        crowd: the share of rows above 0.7 of that level, which is large if they pile up there.
        wild: whether its upper quantiles fan out more than twice as fast as a normal variable's.
    """

    typical: float
    tail: float
    crowd: float = 0.0
    wild: bool = False

    @property
    def heaviness(self) -> float:
        return self.tail / self.typical


@dataclass(frozen=True)
class Grid:
    """A geometric grid for magnitudes that are at most `bound`, which may be infinite, and perhaps about `guess`."""

    bound: float
    guess: float
    per_octave: int = 2

    @property
    def top(self) -> float:
        return min(self.bound, self.guess * 32)

    def query(self, share: float) -> Query:
        return queries.histogram(self.top, OCTAVES * self.per_octave + 1, self.per_octave, share)

    def spread(self, answer: Answer, fraction: float) -> Spread:
        """The spread whose `tail` about `fraction` of the rows pass."""
        occupied = np.flatnonzero(answer.mean > SIGNIFICANT * answer.std)
        if not len(occupied):
            tail = min(self.guess, self.bound)
            return Spread(tail / 2, tail)
        # Empty bins above the data hold only noise, so the tail is followed up only while it seems to go on.
        first = occupied[0]
        while first > 0 and answer.mean[max(first - 2, 0) : first].sum() > 1.5 * answer.std:
            first -= 1
        first = max(first - 1, 0)
        masses = np.maximum(answer.mean[first:], 0.1 * answer.std)
        edges = self.top * 2.0 ** (-np.arange(first, first + len(masses) + 1) / self.per_octave)
        above = masses[0] * (0.5 if first else 0.0025)
        log_tails = np.log(above + np.r_[0, np.cumsum(masses)])

        def quantile(tail: float) -> float:
            return float(np.interp(math.log(tail), log_tails, edges))

        resolved = min(max(fraction, 4 * answer.std), 0.3)
        near, inner = quantile(resolved), min(8 * resolved, 0.75)
        # A tail too thin to see is taken to follow a power law, since clipping a heavy tail biases the sum.
        exponent = min(math.log(near / quantile(inner)) / math.log(inner / resolved), MAX_EXPONENT)
        tail = min(near * max(resolved / fraction, 1) ** exponent, self.bound)
        crowd = math.exp(np.interp(0.7 * tail, edges[::-1], log_tails[::-1]))
        wild = near / quantile(inner) > 2 * ndtri(resolved / 2) / ndtri(inner / 2)
        return Spread(min(math.sqrt(masses @ (edges[1:] * edges[:-1])), tail), tail, crowd, bool(wild))
