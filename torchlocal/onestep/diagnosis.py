"""Warnings, from noisy answers alone. Each names one cause, and what to do about it."""

import math

import numpy as np

from torchlocal.onestep import tuning
from torchlocal.onestep.final import Estimate, Walk
from torchlocal.onestep.pilot import Pilot
from torchlocal.onestep.screening import Screening

MOST_NAMES = 5
TOO_FEW_ROWS = (
    "there are too few rows for this epsilon and this many columns, so the interval itself is uncertain; "
    "use more rows, a larger epsilon or fewer columns"
)


def joined(warnings: list[str]) -> str | None:
    return ". Also, ".join(warnings) or None


def about_input(names: tuple[str, ...], screening: Screening, empty: list[int]) -> list[str]:
    found = []
    if screening.outside:
        where = f"the range of {_list(names, screening.moved)}" if screening.moved else "the domain"
        found.append(
            f"about {screening.outside:.0%} of the rows lie outside {where}, and were clipped; "
            "widen the range, or list any codes for unknown values as missing"
        )
    if screening.complete < 1 - tuning.INCOMPLETE:
        found.append(
            f"about {1 - screening.complete:.0%} of the rows are incomplete, and were left out; "
            "drop the columns that are mostly missing, and check what the spec lists as missing"
        )
    if empty:
        found.append(
            f"no row, or too few to see, matches {_list(names, empty)}; "
            "check the spelling, or merge the level with another"
        )
    return found


def about_pilot(pilot: Pilot) -> list[str]:
    if pilot.tied:
        return [_collinear(pilot.standard.names, pilot.tied)]
    if pilot.standard.loss.labels and not pilot.settled:
        return [_separated(pilot) if _predictable(pilot) else _few_events(pilot)]
    return [] if pilot.settled else [TOO_FEW_ROWS]


def about_estimate(walk: Walk, estimate: Estimate) -> list[str]:
    """The likeliest cause, if the estimate or its interval is in doubt."""
    pilot, influence = walk.pilot, walk.influence
    standard, names = pilot.standard, pilot.standard.names
    asked = influence.asked
    hidden = asked if influence.hidden else []
    base = np.hypot(estimate.noise_std, estimate.sampling_std)
    parts = np.abs(influence.vector[: len(standard.features)])
    overlap = np.flatnonzero(parts > parts.max() / 4).tolist()

    if unsized := [j for j in standard.unsized if j < 0 or j in asked]:
        return [
            f"too few rows differ in {_list(names, unsized)} to tell its size at this epsilon, so the interval is "
            "unbounded; state its range, or use more rows"
        ]
    if walk.unidentified() and len(overlap) > 1 and not hidden and not walk.running():
        return [_collinear(names, overlap)]
    if not walk.shape.visible:
        return [TOO_FEW_ROWS]
    if not standard.outcome.seen and standard.outcome.step:
        return [_few_events(pilot)]
    doubtful = walk.doubt > tuning.WARN_DOUBT or walk.unidentified()
    if hidden and doubtful:
        return [f"too few rows differ in {_list(names, hidden)} for this epsilon; merge rare levels, or use more rows"]
    step = max((standard.steps[j] for j in asked), default=0.0) * bool(standard.loss.labels)
    if (walk.running() and standard.loss.labels) or abs(estimate.value) * step > tuning.SEPARATING_EFFECT:
        return [_separated(pilot)]
    if standard.loss.labels and (doubtful or estimate.std_error > tuning.WARN_RANGE * walk.linear_range()):
        return [_separated(pilot) if _predictable(pilot) else _few_events(pilot)]
    fan = walk.shape.fans[0]
    wild = fan > tuning.WARN_FAN and math.isinf(standard.loss.max_slope)
    if estimate.clip_std * (1 + influence.small_group * fan + 2 * wild) > tuning.WARN_CLIP * base:
        return [
            f"a few rows with extreme values of {_heavier(walk, asked)} carry the coefficient, and were clipped; "
            "take logarithms, state a narrower range or use the robust loss"
        ]
    # An outcome with next to no residual leaves the pilot's error the largest part, however small that is.
    if doubtful or estimate.pilot_std > max(
        tuning.WARN_PILOT * base, tuning.NEGLIGIBLE * standard.outcome.variance**0.5
    ):
        return [TOO_FEW_ROWS]
    return [_collinear(names, pilot.tied)] if pilot.tied else []


def _predictable(pilot: Pilot) -> bool:
    """Whether the fit has left far less curvature than a constant would have."""
    return pilot.geometry.curvature < tuning.SEPARATED * pilot.standard.complete * pilot.objective.flat_level


def _heavier(walk: Walk, asked: list[int]) -> str:
    """The outcome, or the term's own columns, whichever has the longer tail."""
    (slopes, along), standard = walk.shape.fans, walk.pilot.standard
    return _list(standard.names, asked if asked and (standard.loss.labels or along > slopes) else [-1])


def _collinear(names: tuple[str, ...], columns: list[int]) -> str:
    return f"{_list(names, columns)} are collinear, so their effects cannot be told apart; leave one of them out"


def _separated(pilot: Pilot) -> str:
    return (
        f"the columns separate the two values of {_list(pilot.standard.names, [-1])}, or nearly, so the fit is "
        "unstable; add an l2 penalty, or leave out the column that predicts it"
    )


def _few_events(pilot: Pilot) -> str:
    return (
        f"{_list(pilot.standard.names, [-1])} has too few events for this epsilon; "
        "check how it is coded, or use more rows, a larger epsilon or fewer columns"
    )


def _list(names: tuple[str, ...], chosen: list[int]) -> str:
    shown = [repr(names[j]) for j in chosen[:MOST_NAMES]]
    shown += [f"{len(chosen) - MOST_NAMES} more"] if len(chosen) > MOST_NAMES else []
    return shown[0] if len(shown) == 1 else f"{', '.join(shown[:-1])} and {shown[-1]}"
