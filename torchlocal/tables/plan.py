"""The error to expect from a study, found by running the estimator on made-up rows."""

import math
import statistics
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from torchlocal import checks
from torchlocal.glm.losses import LARGEST_OUTCOME, RobustLoss
from torchlocal.onestep import route as onestep
from torchlocal.privacy.noise import NoiseSource
from torchlocal.rows import Group, as_source, regression_rows
from torchlocal.tables import compiling
from torchlocal.tables.columns import Numeric
from torchlocal.tables.spec import Spec

SIMULATED_NUMBERS = 2_000_000
RUNS = 7
OTHER_ERRORS = 3.0  # with many rows, all the errors that privacy adds are within this many times the last noise


@dataclass(frozen=True)
class PlannedTerm:
    """Standard errors in the term's own units: without privacy, and with it."""

    term: str
    sampling_error: float
    std_error: float
    likely_warning: bool


@dataclass(frozen=True)
class Plan:
    terms: tuple[PlannedTerm, ...]
    assumptions: tuple[str, ...]

    def __repr__(self) -> str:
        width = max(len(row.term) for row in self.terms)
        lines = [f"{'':{width}}{'std err':>12}{'95% ±':>12}{'of which sampling':>22}"]
        for row in self.terms:
            note = "   too few rows: expect a warning" if row.likely_warning else ""
            lines.append(
                f"{row.term:{width}}{row.std_error:12.2g}{1.96 * row.std_error:12.2g}{row.sampling_error:22.2g}{note}"
            )
        return "\n".join(
            [*lines, "", "A rough guide from made-up rows. It assumes:", *(f"- {text}" for text in self.assumptions)]
        )


def plan(
    spec: Any,
    *,
    n: int,
    epsilon: float,
    delta: float = 1e-6,
    term: str | list[str] | None = None,
    rate: float = 0.5,
    residual_sd: float | None = None,
) -> Plan:
    """Roughly what `estimate` would give on n complete rows. It reads no data and costs no privacy.

    Args:
        term: the terms to be released together. By default, each term as if it were released alone.
        rate: for a logistic model, the share of positive outcomes.
        residual_sd: for the others, the outcome's spread. By default the robust scale, a sixth of its range, or 1.
    """
    study, n = Spec.load(spec), checks.whole_number("n", n, least=1)
    problem, mu = compiling.problem(study), onestep.cost(epsilon, delta).mu
    size = min(n, max(SIMULATED_NUMBERS // max(problem.design.size, 20), 100 * problem.design.size))
    generator = np.random.default_rng(0)
    y, outcome = _outcomes(study, size, generator, rate, residual_sd)
    rows = regression_rows(as_source(_features(study, size, generator), y), problem, Group())

    planned = []
    for targets in (
        [compiling.targets(study, name) for name in study.terms[:-1]]
        if term is None
        else [compiling.targets(study, term)]
    ):
        # Fewer rows at a larger μ have the same privacy noise, and a sampling error that scales by √n.
        runs = [
            onestep.find(problem, rows, NoiseSource(mu * n / size, seed=run), targets).estimates for run in range(RUNS)
        ]
        for name, found in zip(targets.names, zip(*runs, strict=True), strict=True):
            privacy = statistics.median(math.sqrt(e.std_error**2 - e.sampling_std**2) for e in found)
            if size < n:  # the pilot of fewer rows stops sooner than that of all would
                privacy = min(privacy, OTHER_ERRORS * statistics.median(e.noise_std for e in found))
            sampling = statistics.median(e.sampling_std for e in found) * math.sqrt(size / n)
            planned.append(
                PlannedTerm(
                    name, sampling, math.hypot(privacy, sampling), 2 * sum(bool(e.doubts) for e in found) > RUNS
                )
            )
    together = "each term is released alone" if term is None else "these terms are released in one call"
    return Plan(
        tuple(planned),
        (
            f"{n:,} complete rows, and {together}, by the one-step method at epsilon {epsilon:g} and delta {delta:g}",
            "independent columns: numbers spread evenly over their ranges, and all levels equally common",
            *(
                f"{name} has no range, so it is normal and its unit is one standard deviation"
                for name in study.unranged()
            ),
            f"no column has an effect, and {outcome}",
            "real errors are larger with correlated columns, rare levels, long tails, or less spread than this",
        ),
    )


def _features(study: Spec, size: int, generator: np.random.Generator) -> np.ndarray:
    parts = []
    for column in study.columns:
        width = len(column.terms)
        if isinstance(column, Numeric):
            draw = partial(generator.uniform, *column.limits) if column.ranged else generator.standard_normal
            parts.append(draw((size, 1)))
        else:
            parts.append(np.eye(width + 1)[generator.integers(width + 1, size=size), 1:])
    return np.hstack(parts)


def _outcomes(
    study: Spec, size: int, generator: np.random.Generator, rate: float, spread: float | None
) -> tuple[np.ndarray, str]:
    loss = compiling.loss(study)
    if loss.labels:
        return generator.random(size) < checks.probability("rate", rate), f"a share {rate:g} of outcomes is positive"
    low, high = loss.outcome_range
    default = (high - low) / 6 if high < LARGEST_OUTCOME else 1.0
    default = loss.scale if isinstance(loss, RobustLoss) else default
    spread = checks.positive("residual_sd", default if spread is None else spread)
    return generator.normal((low + high) / 2, spread, size), f"the outcome is normal with standard deviation {spread:g}"
