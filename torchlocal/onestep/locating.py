"""The search for one column's values, by noisy histograms: over signs and sizes, and then ever more closely."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torchlocal.checks import LARGEST_BOUND, Array
from torchlocal.onestep import tuning

ZOOM_BINS = 16
RESOLUTION = 1e-13  # values that agree this closely are one value
ROUNDING = 1e-11  # relative: a search that ends on one value knows it this well
_TINY = np.finfo(float).tiny
_FAR = [-84, -60, *range(-44, -6, 2), *range(16, 46, 2), 60, 84]


def _edges(exponents: list[int]) -> Array:
    """At ± powers of 4, and around exactly 0 and exactly 1."""
    powers = 4.0 ** np.array(exponents)
    return np.unique(np.r_[-powers, powers, 0, _TINY, 1, np.nextafter(1, 2)])


FINE_EDGES, COARSE_EDGES = _edges([*_FAR, *range(-6, 14)]), _edges([*_FAR, *range(-5, 14, 2)])


@dataclass(frozen=True)
class Column:
    """A rough distribution: `values`, and the share of complete rows at each.

    Attributes:
        step: if most rows hold one value, the size of the others' departure from it. Otherwise 0.
        seen: whether any variation stood out from the noise.
        guessed: whether even its size is a guess, which neither a count nor a range supports.
        blur: the share of rows that could hold a rare value unseen.
    """

    values: Array
    shares: Array
    step: float = 0.0
    seen: bool = True
    guessed: bool = False
    blur: float = 0.0

    @classmethod
    def two_valued(cls, usual: float, other: float, share: float, blur: float, guessed: bool = False) -> "Column":
        """A column in which `share` ± `blur` of the rows hold `other`."""
        seen, least = min(share, 1 - share) > tuning.LIKELY * blur, min(blur / 10, 0.5)
        share, values = min(max(share, least), 1 - least), np.array([usual, other], dtype=float)
        return cls(values, np.array([1 - share, share]), abs(other - usual), seen, guessed, min(blur, tuning.UNCOMMON))

    @property
    def mean(self) -> float:
        return float(self.values @ self.shares)

    @property
    def variance(self) -> float:
        return float((self.values - self.mean) ** 2 @ self.shares)

    def span(self) -> tuple[float, float]:
        """The least and greatest value, with room for a tail unless there are only two."""
        room = tuning.UNSEEN_TAIL * math.sqrt(self.variance) * (len(self.values) > 2 or not self.step)
        return float(self.values.min()) - room, float(self.values.max()) + room

    def rare(self) -> list[tuple[float, float]]:
        """(value less the mean, share) for the uncommon values of a column with a `step`."""
        pairs = zip((self.values - self.mean).tolist(), self.shares.tolist(), strict=True)
        return [(gap, max(share, self.blur)) for gap, share in pairs if self.step and share < tuning.UNCOMMON]


@dataclass(frozen=True)
class Bins:
    """The bins that `edges` cut out of a column's range."""

    low: float
    high: float
    edges: Array

    @classmethod
    def within(cls, low: float, high: float, edges: Array) -> "Bins":
        inside = edges[(low < edges) & (edges <= np.nextafter(high, math.inf))]
        if len(inside) < 3:
            inside = np.unique(np.r_[inside, np.linspace(low, high, ZOOM_BINS // 2 + 1)[1:-1]])
        return cls(low, high, inside)

    def ends(self) -> tuple[Array, Array]:
        cuts = np.r_[self.low, self.edges, self.high].clip(self.low, self.high)
        return cuts[:-1], cuts[1:]

    def exact(self) -> NDArray[np.bool_]:
        lows, highs = self.ends()
        return highs - lows <= np.maximum(RESOLUTION * np.abs(lows), _TINY)

    def sizes(self) -> Array:
        return np.abs(self.ends()).max(axis=0)

    def points(self, shares: Array) -> tuple[Array, Array]:
        """(values, shares), with two values for each occupied bin that is not exact."""
        values, masses = [], []
        for low, high, exact, share in zip(*self.ends(), self.exact(), shares, strict=True):
            if share > 0:
                space = np.geomspace if min(abs(low), abs(high)) > _TINY and (low > 0) == (high > 0) else np.linspace
                values += [low] if exact else list(space(low, high, 6)[[1, 4]])
                masses += [share] if exact else [share / 2] * 2
        return np.array(values), np.array(masses)

    def column(self, shares: Array) -> Column:
        values, masses = self.points(shares / shares.sum())
        usual = int(np.argmax(masses))
        discrete = masses[usual] > 1 - tuning.UNCOMMON or self.exact()[shares > 0].all()
        step = math.sqrt((values - values[usual]) ** 2 @ masses / max(1 - masses[usual], 1e-12))
        return Column(values, masses, step if discrete else 0.0)

    def zoomed(self, first: int, last: int) -> "Bins":
        low, high = self.ends()[0][first], np.nextafter(self.ends()[1][last], math.inf)
        wide = (_TINY < low < high / ZOOM_BINS) or (low / ZOOM_BINS < high < -_TINY)
        return Bins(self.low, self.high, (np.geomspace if wide else np.linspace)(low, high, ZOOM_BINS + 1))

    def unseen(self, usual: float | None, blur: float) -> Column:
        """What can be said of a column in which no value was seen, or only the `usual` one."""
        ranged = max(-self.low, self.high) < LARGEST_BOUND
        if usual is None:
            ends = np.array([self.low, self.high] if ranged else [-1.0, 1.0])
            return Column(0.8 * ends + 0.2 * ends[::-1], np.full(2, 0.5), seen=False, guessed=not ranged)
        furthest = self.low if usual - self.low > self.high - usual else self.high
        return Column.two_valued(usual, furthest if ranged else usual + max(abs(usual), 1), blur / 2, blur, not ranged)


def split(counts: Array, edges: list[Array]) -> list[Array]:
    """Several histograms' counts, one after another, as one array each."""
    return np.split(counts, np.cumsum([len(cuts) + 1 for cuts in edges])[:-1])


def occupied(counts: Array, blur: float, sizes: Array) -> Array:
    """The counts that stand out from the noise, or adjoin one that does, and 0 for the rest.

    A false count far out would swamp the true ones, so it needs stronger evidence.
    """
    near = sizes <= 4 * sizes[np.argmax(counts)]
    clear = counts > blur * np.where(near & (counts.max() > tuning.CERTAIN * blur), tuning.SIGNIFICANT, tuning.CERTAIN)
    adjoining = np.convolve(clear, [1, 1, 1], "same").astype(bool) & (sizes <= 4 * sizes[clear].max(initial=0))
    return np.where(clear | (adjoining & (counts > blur)), counts, 0.0)


class Search:
    """For a column in which many rows are not 0.

    Attributes:
        result: the best description so far.
        usual: (value, tolerance), if most rows lie there and others may lie far from it, and are still to be found.
        atom: whether those rows all hold that very value.
    """

    def __init__(self, low: float, high: float) -> None:
        self.bins = Bins.within(low, high, FINE_EDGES)
        self.result, self.done, self.misses = self.bins.unseen(None, 0.5), False, 0
        self.usual: tuple[float, float] | None = None
        self.atom = False
        self._wider: list[tuple[Bins, Column]] = []  # each look that was zoomed into, and what it showed

    @property
    def zoomed(self) -> bool:
        return bool(self._wider)

    def read(self, counts: Array, blur: float) -> None:
        """`counts` are shares of the complete rows in `bins`, with noise `blur`."""
        (self._read_closer if self.zoomed else self._read_first)(counts, blur)

    def _read_first(self, counts: Array, blur: float) -> None:
        bins, (lows, highs), exact = self.bins, self.bins.ends(), self.bins.exact()
        shares = occupied(counts, blur, bins.sizes())
        commonest = int(np.argmax(shares))
        # One exact value that leaves many rows unexplained says nothing of the column's size.
        if (
            exact[commonest]
            and shares[commonest] > tuning.UNCOMMON
            and shares.sum() - shares[commonest] < tuning.UNCOMMON
        ):
            self.usual, self.atom, self.done = (float(lows[commonest]), 0.0), True, True
            return
        if not shares[~exact].any() and np.count_nonzero(shares) < 2:
            self.misses += 1
            self.done = self.misses > 1
            return
        self.result, self.done = bins.column(shares), True
        wide = np.flatnonzero(~exact)
        if not len(wide):  # the stated range is so narrow for its place that it counts as one value
            return
        start = int(np.argmax(np.convolve(shares[wide], [1, 1])))
        pair = wide[max(start - 1, 0) : start + 1]
        first, last = pair[shares[pair] >= min(tuning.LIKELY * blur, shares[pair].max() / 2)][[0, -1]]
        vague = highs[last] - lows[first] > ZOOM_BINS * min(abs(lows[first]), abs(highs[last]))
        if shares[pair].sum() > (tuning.UNCOMMON if vague else 1 - tuning.UNCOMMON / 2):
            self._zoom(first, last)

    def _read_closer(self, counts: Array, blur: float) -> None:
        bins, inner, escaped = self.bins, counts[1:-1], counts[0] + counts[-1]
        if escaped > 1 - tuning.UNCOMMON and not self.misses:  # the zoom followed noise
            (self.bins, self.result), self.misses, self.usual = self._wider.pop(), 1, None
            return
        # The rows that no bin shows clearly are somewhere in the window.
        shares = np.maximum(inner - blur, 0)
        shares += max(1 - max(escaped, 0) - shares.sum() - 2 * blur, blur / 10) / len(shares)
        self.result, self.done = bins.column(np.r_[0, shares, 0]), True
        if len(self._wider) > 1:
            self.usual = float(bins.edges[0] + bins.edges[-1]) / 2, float(bins.edges[-1] - bins.edges[0])
        elif escaped > tuning.LIKELY * math.sqrt(2) * blur:
            self.result = self._wider[0][1]

        pair = int(np.argmax(inner[:-1] + inner[1:])) + np.arange(1, 3)
        if counts[pair].sum() > max(1 - tuning.UNCOMMON, tuning.CERTAIN * blur):
            held = pair[counts[pair] > min(tuning.LIKELY * blur, counts[pair].max() / 2)]
            low, high = bins.ends()[0][held[0]], bins.ends()[1][held[-1]]
            if high - low > ZOOM_BINS * RESOLUTION * abs(low) + 1 / LARGEST_BOUND:
                self._zoom(held[0], held[-1])
            else:
                self.usual, self.atom = (float(low), ROUNDING * abs(float(low))), True

    def _zoom(self, first: int, last: int) -> None:
        self._wider.append((self.bins, self.result))
        self.bins, self.done = self.bins.zoomed(first, last), False
