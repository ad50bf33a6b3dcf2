"""The one-step method from end to end: screen, describe the columns, fit a pilot, refine, and step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchlocal.call import Call
from torchlocal.checks import Array
from torchlocal.glm.problem import Problem, Targets
from torchlocal.onestep import (
    columns,
    covariance,
    diagnosis,
    effects,
    factors,
    final,
    influence,
    screening,
    statistics,
    tuning,
)
from torchlocal.onestep.coordinates import Standard
from torchlocal.onestep.effects import Effect
from torchlocal.onestep.final import Estimate, Walk
from torchlocal.onestep.pilot import Pilot
from torchlocal.onestep.queries import Asker
from torchlocal.onestep.weighting import Weighting
from torchlocal.privacy.calibration import gaussian_mu
from torchlocal.privacy.composition import Cost
from torchlocal.privacy.noise import NoiseSource
from torchlocal.results import Certificate, Release, ReleaseTable
from torchlocal.rows import Rows

SAMPLE_NUMBERS = 2**24  # the most that a subsample may hold in memory


@dataclass(frozen=True)
class Extras:
    """What is wanted beyond the targets' own estimates.

    Attributes:
        effects: averages to estimate in place of the targets, one for each.
        clusters: the number of public groups by which to cluster, or 0.
        statistics: whether to count the complete rows, and find R².
    """

    effects: Sequence[Effect] = ()
    clusters: int = 0
    statistics: bool = False


@dataclass(frozen=True)
class Findings:
    """`correlation` is that of the estimates' sampling errors."""

    estimates: list[Estimate]
    walks: list[Walk]
    correlation: Array
    statistics: tuple[float | None, float | None] = (None, None)

    def table(self, releases: list[Release], targets: Targets) -> ReleaseTable:
        """Of `releases` whose sampling errors are those of the estimates, and whose other errors are independent."""
        parts = [e.sampling_std / (r.std_error or math.inf) for e, r in zip(self.estimates, releases, strict=True)]
        matrix = self.correlation * np.outer(parts, parts)
        np.fill_diagonal(matrix, 1)
        return ReleaseTable(tuple(releases), targets.aliases, tuple(map(tuple, matrix.tolist())), *self.statistics)


def cost(epsilon: float, delta: float) -> Cost:
    return Cost(mu=gaussian_mu(epsilon, delta))


def predicted_inflation(problem: Problem, n: int, noise: NoiseSource) -> float:
    """The method's error over that of an oracle with the same budget: a cautious envelope of the measured errors."""
    return 1.4 + 3 * problem.design.size**1.5 / (n * noise.mu * math.sqrt(noise.left))


def find(problem: Problem, rows: Rows, noise: NoiseSource, targets: Targets, extras: Extras | None = None) -> Findings:
    """Spend all that `noise` has left on a pilot, and on steps along each direction. The results are in raw units."""
    extras, count = extras or Extras(), len(targets.names)
    held = [effect.features for effect in extras.effects] or [
        np.flatnonzero(u[: problem.design.features]).tolist() for u in targets.directions
    ]
    asker, few, pilot, faults = _pilot(problem, rows, noise, sorted(set().union(*held)))
    # Effects need the finished pilot for their directions, and a large ε asks for an exact fit.
    ample = few is not asker and pilot.settled and pilot.ease(few) > tuning.AMPLE_EASE
    rough = few if ample and not extras.effects and asker.plenty == 1 else None
    part = tuning.REFINING * (pilot.ease(asker) / count**0.25) ** (-2 / 3)
    least, most = tuning.REFINING_SHARES
    least = tuning.SUBSET_REFINING if rough else least
    left = influence.polish(
        asker, pilot, count, float(np.clip(part, least * asker.plenty**1.5, most)) * noise.left, rough
    )
    averages = effects.averages(asker, pilot, extras.effects) if extras.effects else []
    directions, lengths = (effects.directions(averages), None) if averages else pilot.standard.directions(targets)
    found = influence.refine(asker, pilot, directions, held, left * (1 - tuning.REPEATS * bool(averages)), rough)
    del few, rough  # the last steps need the subset's memory
    fit = statistics.of_fit(asker, pilot, tuning.STATISTICS_SHARE * noise.left) if extras.statistics else (None, None)

    kept = (tuning.CLUSTER_SHARE if extras.clusters else tuning.CORRELATION_SHARE * (count > 1)) * noise.left
    walks = final.walk(Asker(asker.rows, noise.part(noise.left - kept)) if kept else asker, pilot, found)
    steps = [walk.estimate(asker.n) for walk in walks]
    steps = [
        replace(e, faults=faults, doubts=diagnosis.about_estimate(w, e)) for w, e in zip(walks, steps, strict=True)
    ]
    if extras.clusters:
        steps, correlation = covariance.clustered(
            asker, list(map(covariance.Terms.of, walks)), steps, extras.clusters, noise.left
        )
    else:
        correlation = covariance.of_walks(asker, walks, noise.left) if kept else np.eye(1)
    if lengths is None:
        return Findings([a.estimate(e, asker.n) for a, e in zip(averages, steps, strict=True)], walks, correlation, fit)
    shifts = targets.directions[:, -1] * pilot.standard.weighting.offset
    raw = [
        e.times(length).plus(-shift) for e, length, shift in zip(steps, lengths.tolist(), shifts.tolist(), strict=True)
    ]
    return Findings(raw, walks, correlation, fit)


def releases(
    call: Call,
    problem: Problem,
    rows: Rows,
    noise: NoiseSource,
    targets: Targets,
    certificate: Certificate | None = None,
    extras: Extras | None = None,
) -> ReleaseTable:
    found = find(problem, rows, noise, targets, extras)
    made = [
        call.release(
            name,
            estimate.value,
            "one-step",
            noise_std=estimate.noise_std,
            std_error=estimate.std_error,
            warning=diagnosis.joined(estimate.faults + estimate.doubts),
            certificate=certificate,
            dof=extras.clusters - 1 if extras and extras.clusters else None,
        )
        for name, estimate in zip(targets.names, found.estimates, strict=True)
    ]
    return found.table(made, targets)


def vector(problem: Problem, rows: Rows, noise: NoiseSource) -> tuple[Array, list[str]]:
    """(the raw θ of a pilot that has nearly all that is left, its warnings)."""
    asker, _, pilot, faults = _pilot(problem, rows, noise, [])
    pilot.polish(asker, 0.7 * noise.left)
    return pilot.standard.to_standard.T @ pilot.theta, faults + diagnosis.about_pilot(pilot)


def vector_release(
    call: Call, problem: Problem, rows: Rows, noise: NoiseSource, certificate: Certificate | None = None
) -> Release:
    theta, warnings = vector(problem, rows, noise)
    return call.release(
        "all", tuple(theta.tolist()), "one-step", certificate=certificate, warning=diagnosis.joined(warnings)
    )


def _pilot(problem: Problem, rows: Rows, noise: NoiseSource, asked: list[int]) -> tuple[Asker, Asker, Pilot, list[str]]:
    """(an asker on the standard rows, one on the early rounds' subset, the pilot, the warnings about the input)."""
    few = _subsample(rows, noise, problem.design.size)
    # The columns are described by one row of each person.
    sampled = few.representatives(noise.public_seed()) if rows.people else few
    screened = screening.screen(Asker(sampled, noise), problem, rows.gaps)
    projected = columns.projected_rows(sampled, problem)
    described = columns.describe(Asker(projected, noise), problem, screened.complete, asked)
    everyone = projected if sampled is rows else columns.projected_rows(rows, problem)
    empty = screening.empty_levels(Asker(everyone, noise), problem, described, screened.complete)
    weighting = Weighting.of(Asker(everyone, noise), screened.complete, problem.design.intercept)
    grouped = factors.find(Asker(projected, noise), problem, described, screened.complete)
    standard = Standard(problem, described, screened.complete, asked, weighting, grouped)
    asker = Asker(standard.rows(rows), noise)
    early = asker if few is rows else Asker(standard.rows(few), noise)
    return asker, early, Pilot(early, standard), diagnosis.about_input(problem.names, screened, empty)


def _subsample(rows: Rows, noise: NoiseSource, size: int) -> Rows:
    """Early rounds need only a rough answer, which a random subset gives sooner when rows are plenty."""
    needed = tuning.SAMPLE_EASE * size**1.5 / (noise.mu * math.sqrt(noise.left))
    enough = min(max(tuning.SAMPLE_ROWS, int(needed), rows.n // 50), SAMPLE_NUMBERS // size)
    return rows if rows.n < 2 * enough or enough < needed - 1 else rows.sample(enough, noise.public_seed())
