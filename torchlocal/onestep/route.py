"""The one-step method from end to end: screen, describe the columns, fit a pilot, refine, and step."""

import math
from dataclasses import replace

import numpy as np

from torchlocal.call import Call
from torchlocal.glm.problem import Problem, Targets
from torchlocal.onestep import columns, diagnosis, final, influence, screening, tuning
from torchlocal.onestep.coordinates import Standard
from torchlocal.onestep.final import Estimate
from torchlocal.onestep.pilot import Pilot
from torchlocal.onestep.queries import Asker
from torchlocal.privacy.calibration import gaussian_mu
from torchlocal.privacy.composition import Cost
from torchlocal.privacy.noise import NoiseSource
from torchlocal.results import Certificate, Release
from torchlocal.rows import Rows

SAMPLE_NUMBERS = 2**24  # the most that a subsample may hold in memory


def cost(epsilon: float, delta: float) -> Cost:
    return Cost(mu=gaussian_mu(epsilon, delta))


def predicted_inflation(problem: Problem, n: int, noise: NoiseSource) -> float:
    """The method's error over that of an oracle with the same budget: a cautious envelope of the measured errors."""
    return 1.4 + 3 * problem.design.size**1.5 / (n * noise.mu * math.sqrt(noise.left))


def estimates(problem: Problem, rows: Rows, noise: NoiseSource, targets: Targets) -> list[Estimate]:
    """Spend all that `noise` has left on a pilot, and on steps along each direction. The results are in raw units."""
    asked = np.flatnonzero(targets.directions[:, : problem.design.features].any(axis=0)).tolist()
    asker, pilot, faults = _pilot(problem, rows, noise, asked)
    directions, lengths = pilot.standard.directions(targets)
    part = tuning.REFINING * (pilot.ease(asker) / len(directions) ** 0.25) ** (-2 / 3)
    found = influence.refine(asker, pilot, directions, float(np.clip(part, *tuning.REFINING_SHARES)) * noise.left)
    results = []
    for walk, length in zip(final.walk(asker, pilot, found), lengths.tolist(), strict=True):
        estimate = walk.estimate(asker.n)
        results.append(replace(estimate.times(length), faults=faults, doubts=diagnosis.about_estimate(walk, estimate)))
    return results


def releases(
    call: Call,
    problem: Problem,
    rows: Rows,
    noise: NoiseSource,
    targets: Targets,
    certificate: Certificate | None = None,
) -> list[Release]:
    return [
        call.release(
            name,
            estimate.value,
            "one-step",
            noise_std=estimate.noise_std,
            std_error=estimate.std_error,
            warning=diagnosis.joined(estimate.faults + estimate.doubts),
            certificate=certificate,
        )
        for name, estimate in zip(targets.names, estimates(problem, rows, noise, targets), strict=True)
    ]


def vector_release(
    call: Call, problem: Problem, rows: Rows, noise: NoiseSource, certificate: Certificate | None = None
) -> Release:
    """The raw θ of a pilot that has nearly all that is left."""
    asker, pilot, faults = _pilot(problem, rows, noise, [])
    pilot.polish(asker, 0.7 * noise.left)
    theta, warning = pilot.standard.to_standard.T @ pilot.theta, diagnosis.joined(faults + diagnosis.about_pilot(pilot))
    return call.release("all", tuple(theta.tolist()), "one-step", certificate=certificate, warning=warning)


def _pilot(problem: Problem, rows: Rows, noise: NoiseSource, asked: list[int]) -> tuple[Asker, Pilot, list[str]]:
    """(an asker on the standard rows, the pilot, the warnings about the input)."""
    few = _subsample(rows, noise, problem.design.size)
    screened = screening.screen(Asker(few, noise), problem, rows.gaps)
    projected = columns.projected_rows(few, problem)
    described = columns.describe(Asker(projected, noise), problem, screened.complete, asked)
    everyone = projected if few is rows else columns.projected_rows(rows, problem)
    empty = screening.empty_levels(Asker(everyone, noise), problem, described, screened.complete)
    standard = Standard(problem, described, screened.complete, asked)
    asker = Asker(standard.rows(rows), noise)
    pilot = Pilot(asker if few is rows else Asker(standard.rows(few), noise), standard)
    return asker, pilot, diagnosis.about_input(problem.names, screened, empty)


def _subsample(rows: Rows, noise: NoiseSource, size: int) -> Rows:
    """Early rounds need only a rough answer, which a random subset gives sooner when rows are plenty."""
    needed = tuning.SAMPLE_EASE * size**1.5 / (noise.mu * math.sqrt(noise.left))
    enough = min(max(tuning.SAMPLE_ROWS, int(needed), rows.n // 50), SAMPLE_NUMBERS // size)
    return rows if rows.n < 2 * enough or enough < needed - 1 else rows.sample(enough, noise.public_seed())
