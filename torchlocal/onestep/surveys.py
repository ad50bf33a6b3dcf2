"""Noisy histograms of sizes, and the tails that they suggest."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from torchlocal.checks import Array
from torchlocal.onestep import queries, tuning
from torchlocal.onestep.queries import Answer, Asker, Scalars
from torchlocal.onestep.tails import CELLS, LADDER, PER_OCTAVE, Tail, root_mean_square

MAX_LOOKS = 12
SMALLEST, LARGEST = 1e-70, 1e110  # of a grid's lowest edge, so that squares and products stay floats


@dataclass(frozen=True)
class Grid:
    """Bins with edges at `octaves` from `scale`, on the positive side or on both.

    If it `sinks`, it may be moved down to values that all lie below it.
    """

    scale: float
    octaves: tuple[float, ...]
    signed: bool = False
    sinks: bool = True

    @property
    def start(self) -> float:
        return min(max(self.scale * 2 ** self.octaves[0], SMALLEST), LARGEST)

    @property
    def cells(self) -> NDArray[np.int_]:
        """The first cell of each bin."""
        return np.rint((np.array(self.octaves) - self.octaves[0]) * PER_OCTAVE).astype(int)

    def query(self, of: Scalars, share: float) -> queries.Query:
        # The innermost bin holds exact zeros, which incomplete rows give.
        edges = np.r_[SMALLEST / 2, self.start * LADDER[self.cells]]
        return queries.histogram(of, np.r_[-edges[::-1], edges] if self.signed else edges, share)

    def counts(self, answer: Answer) -> list[Array]:
        """For each side, the share of units under the first edge and then in each bin."""
        size = len(self.octaves) + 1
        return [answer.mean[size - 1 :: -1], answer.mean[-size:]] if self.signed else [answer.mean[1:]]

    def better(self, answer: Answer) -> "Grid | None":
        """Another grid, if the values clearly lie beyond either end of this one."""
        counts = np.array(self.counts(answer)) / answer.std
        if counts[:, -1].max() > tuning.CERTAIN and self.start < LARGEST:
            return replace(self, scale=self.scale * 2 ** (self.octaves[-1] - 1), sinks=False)
        if counts[:, 0].max() > tuning.SIGNIFICANT > counts[:, 1:].max() and self.sinks and self.start > SMALLEST:
            return replace(self, scale=self.scale * 2 ** (self.octaves[0] - 2))
        return None


class Sighting:
    """A noisy histogram. `tails` has its negative side, if the grid has one, and its positive side."""

    def __init__(self, grid: Grid, answer: Answer, n: int) -> None:
        self.grid, self.answer, self._n = grid, answer, n
        self.tails = [self._whole(_smooth(side[1:], answer.std, grid.cells, n)) for side in grid.counts(answer)]

    def size(self) -> float:
        """The root mean square, without a tail that is too thin to see."""
        return root_mean_square([tail.without_top(self.answer.std / 2) for tail in self.tails])

    def symmetric(self) -> bool:
        """Whether noise and chance explain all the differences between a signed grid's two sides."""
        below, above = self.grid.counts(self.answer)
        variances = 2 * self.answer.std**2 + (below + above).clip(0) / self._n
        return float(((above - below) ** 2 / variances).mean()) < 1 + tuning.SIGNIFICANT * math.sqrt(2 / len(above))

    def expecting(self, side: int, expected: Tail) -> Tail:
        """One side's tail, with what the counts cannot exclude of a tail that other answers lead us to expect.

        That is the posterior mean over stretched, halved and doubled copies of the expected tail.
        """
        own, cells = self.tails[side], self.grid.cells
        octaves = np.arange(-2 * PER_OCTAVE, 2 * PER_OCTAVE + 1) / PER_OCTAVE
        wide = np.convolve(expected.on(own.start / 4, CELLS + 4 * PER_OCTAVE).masses, [0.25, 0.5, 0.25], "same")
        amounts = np.array([0.5, 1, 2])[:, None, None]
        copies = amounts * np.lib.stride_tricks.sliding_window_view(wide, CELLS)[::-1]
        # Counted from the top, only the units beyond those already seen are new.
        beyond = np.maximum.accumulate(np.cumsum((copies - own.masses)[..., ::-1], axis=-1).clip(0), axis=-1)
        extras = np.diff(beyond, prepend=0)[..., ::-1]
        unexplained = self.grid.counts(self.answer)[side][1:] - np.add.reduceat(own.masses, cells)
        binned = np.add.reduceat(extras, cells, axis=-1)
        variance = self.answer.std**2 + (tuning.EXPECTED_MISFIT * binned) ** 2
        score = -((binned - unexplained) ** 2 / variance + np.log(variance)).sum(axis=-1) / 2
        score -= (octaves / tuning.EXPECTED_DOUBT) ** 2 / 2 + np.log2(amounts[:, 0]) ** 2
        weights = np.exp(score - score.max())
        return self._whole(own.masses + np.tensordot(weights / weights.sum(), extras, 2))

    def piled(self, side: int, tail: Tail, bound: float) -> Tail:
        """`tail`, with any units that seem to lie at a stated bound, where weak evidence is enough."""
        at = int(np.searchsorted(self.grid.start * LADDER[self.grid.cells], bound))
        if not at > 0 or bound > tuning.NEAR_BOUND * self.grid.scale:
            return tail
        unexplained = self.grid.counts(self.answer)[side][at] - tail.masses[self.grid.cells[at - 1] :].sum()
        z = min(max(unexplained / self.answer.std, 0), 10)
        pile = max(unexplained, 0) / (1 + math.exp((tuning.LIKELY**2 - z**2) / 2))
        return Tail(tail.start, tail.masses + Tail.of([(bound, pile)], tail.start).masses)

    def _whole(self, masses: Array) -> Tail:
        """No tail goes on past its last unit."""
        return Tail(self.grid.start, masses).without_top(tuning.LAST_UNIT / self._n)


def survey(asker: Asker, asked: Sequence[tuple[Scalars, Grid, float]]) -> list[Sighting]:
    """Histograms of (values, grid, share), in one pass. One that misses its values is asked again on another grid."""
    grids = {i: grid for i, (_, grid, _) in enumerate(asked)}
    found: dict[int, Sighting] = {}
    reserve = (1 - tuning.REPEATS) * (asker.noise.left - sum(share for *_, share in asked))
    for _ in range(MAX_LOOKS):
        answers = asker.ask([grid.query(asked[i][0], asked[i][2]) for i, grid in grids.items()])
        found |= {i: Sighting(grids[i], answer, asker.n) for i, answer in zip(grids, answers, strict=True)}
        grids = {i: better for i in grids if (better := grids[i].better(found[i].answer))}
        if not grids or asker.noise.left - sum(asked[i][2] for i in grids) < reserve:
            break
    return [found[i] for i in range(len(asked))]


def rough_share(asker: Asker, share: float) -> float:
    """For a histogram that serves queries of the given share. It must at least show the bulk of the rows."""
    return max(tuning.SURVEY_PART * share, min(asker.share_for(math.sqrt(2), tuning.COUNT_NOISE), share / 3))


def vector_clip(asker: Asker, norms: Tail, guess: float, least: float, size: int, share: float) -> tuple[float, float]:
    """(the clip at which a vector's noise and its bias weigh least together, the norm of that bias)."""
    if not norms.masses.any():
        return max(guess, least), 0.0
    clips = norms.levels[: CELLS // 2]
    risk = np.hypot(2 * clips * math.sqrt(size / share) / asker.power, tuning.VECTOR_BIAS * norms.excess(clips))
    clip = max(float(clips[np.argmin(risk)]), norms.passed_by(norms.masses.sum() / 2), least) * asker.plenty**0.5
    return clip, tuning.COHERENCE * float(norms.excess(np.array(clip)))


@cache
def _pareto_tails() -> tuple[Array, Array]:
    """(the masses in the cells above a threshold, the log prior) of a family of generalised Pareto tails."""
    (shapes, weights), widths = np.array(tuning.TAIL_SHAPES).T, np.geomspace(0.02, 4, 24)
    shape, width = (a.reshape(-1, 1) for a in np.meshgrid(shapes + 1e-9, widths, indexing="ij"))
    with np.errstate(all="ignore"):
        above = np.maximum(1 + shape * (LADDER[: CELLS + 1] - 1) / width, 0) ** (-1 / shape)
    return -np.diff(above), np.repeat(np.log(weights), len(widths))


def _clear(counts: Array, std: float, near: int) -> NDArray[np.bool_]:
    """The bins that stand out from the noise, alone or with a neighbour. Those from `near` up need more evidence."""
    needed = std * np.where(np.arange(len(counts)) < near, tuning.SIGNIFICANT, tuning.CERTAIN)
    pairs = (counts[1:] + counts[:-1] > needed[1:] * math.sqrt(2)) & (np.minimum(counts[1:], counts[:-1]) > std)
    clear = counts > needed
    clear[1:] |= pairs
    clear[:-1] |= pairs
    return clear


def _smooth(counts: Array, std: float, cells: NDArray[np.int_], n: int) -> Array:
    """Masses by cell: the bins that stand out from the noise, and above them the mean of the tails that fit."""
    certain = np.flatnonzero(_clear(counts, std, 0))
    clear = _clear(counts, std, certain[-1] + 4 if len(certain) else len(counts) // 2)
    masses = np.zeros(CELLS)
    if not clear.any():
        return masses
    seen = np.where(clear | ((np.convolve(clear, [1, 1, 1], "same") > 0) & (counts > tuning.LIKELY * std)), counts, 0.0)
    widths = np.diff(cells, append=cells[-1] + PER_OCTAVE)
    masses[: widths.sum()] = np.repeat(seen / widths, widths)

    first = int(np.flatnonzero(np.cumsum(seen[::-1])[::-1] >= min(tuning.TAIL_ROWS * std, 0.99 * seen.sum()))[-1])
    shapes, log_prior = _pareto_tails()
    shapes, offsets, observed = shapes[:, : CELLS - cells[first]], cells[first:] - cells[first], counts[first:]
    binned = np.add.reduceat(shapes, offsets, axis=1)
    precision = 1 / (std**2 + seen[first:] / n + (tuning.TAIL_MISFIT * seen[first:]) ** 2)
    amounts = np.maximum(binned @ (precision * observed) / (binned**2 @ precision), 0)
    score = log_prior - (amounts[:, None] * binned - observed) ** 2 @ precision / 2
    weights = np.exp(score - score.max())
    masses[cells[first] :] = (weights * amounts / weights.sum()) @ shapes

    # A lump that no smooth tail explains stays where it was seen.
    unexplained = observed - np.add.reduceat(masses[cells[first] :], offsets)
    lumps = np.where(_clear(unexplained, std, len(observed)) & clear[first:], unexplained, 0.0)
    masses[cells[first] : widths.sum()] += np.repeat(lumps / widths[first:], widths[first:])
    return masses
