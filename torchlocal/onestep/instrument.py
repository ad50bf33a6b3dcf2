"""Two-stage least squares, as the ratio of an instrument's coefficients in two regressions on one design."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import torch
from torch import Tensor

from torchlocal.call import Call
from torchlocal.checks import Array
from torchlocal.glm.design import Design
from torchlocal.glm.domains import Product, unbounded
from torchlocal.glm.losses import SquaredLoss
from torchlocal.glm.problem import Problem, Targets
from torchlocal.onestep import covariance, diagnosis, route, tuning
from torchlocal.onestep.final import Walk
from torchlocal.onestep.queries import Asker
from torchlocal.onestep.units import Units
from torchlocal.privacy.noise import NoiseSource
from torchlocal.results import Ratio, Release
from torchlocal.rows import Batch, Rows, regression_rows

WEAK = (
    "the instrument is weak, or the noise hides its strength, so trust the interval, which may be unbounded, "
    "and not the value or its standard error"
)


@dataclass(frozen=True)
class Stages:
    """`rows` hold the controls, then the `instruments`, then the endogenous variable, as `problem` describes."""

    problem: Problem
    rows: Rows
    instruments: int

    @property
    def controls(self) -> int:
        return self.problem.design.features - self.instruments - 1

    def regression(
        self, combine: Array, outcome: Callable[[Batch], Tensor], name: str, endogenous: bool = False
    ) -> tuple[Problem, Rows]:
        """On the controls, the instruments times `combine`, and perhaps the endogenous variable."""
        design, p, k = self.problem.design, self.controls, self.instruments
        assert isinstance(design.domain, Product)
        starts = np.cumsum([0, *(part.columns for part in design.domain.parts)])
        kept, same = p + k * (combine.shape[1] == k), combine.shape[1] == k
        parts = [part for part, start in zip(design.domain.parts, starts, strict=False) if start < kept]
        parts += [unbounded().sized(1)] * (not same) + design.domain.parts[-1:] * endogenous
        names = self.problem.names
        names = (*names[:kept], *["the instruments"] * (not same), *names[-2:-1] * endogenous, name)

        def columns(x: Tensor) -> Tensor:
            z = x[:, p : p + k] if same else _combined(x[:, p : p + k], combine)
            return torch.cat([x[:, :p], z, x[:, p + k : p + k + endogenous]], 1)

        def arranged(batch: Batch) -> Batch:
            cells = batch.cells if batch.cells is None else columns(batch.cells)
            return batch._replace(x=columns(batch.x), y=outcome(batch), cells=cells)

        domain = Product(*parts)
        problem = Problem(SquaredLoss(), Design(domain, domain.columns, design.intercept), by_column=True, names=names)
        problem.pooled = frozenset(j for j in self.problem.pooled if j < kept)
        if self.problem.absorbed is not None:
            problem.absorbed = [factor for factor in self.problem.absorbed if factor.stop <= kept]
        return problem, regression_rows(self.rows.source.mapped(arranged), problem, self.rows.group)


def release(call: Call, stages: Stages, noise: NoiseSource, clusters: int) -> Release:
    """The Anderson–Rubin set is valid for any centre and combination, so rough pilots may choose both."""
    p, k, (name, outcome) = stages.controls, stages.instruments, stages.problem.names[-2:]
    combine = np.eye(k)
    if k > 1:
        first = stages.regression(combine, _endogenous, name)
        weights = route.vector(*first, noise.part(tuning.COMBINING_SHARE * noise.left))[0][p : p + k]
        combine = (weights / (np.abs(weights).max() or 1))[:, None]
    whole = noise.left
    centring, strength, contrast = (part * whole for part in tuning.INSTRUMENT_SHARES[bool(clusters)])
    # The least-squares coefficient leaves the smallest residuals, and so the tightest clip.
    plain = stages.regression(combine, lambda batch: batch.y, outcome, endogenous=True)
    centre = float(np.clip(route.vector(*plain, noise.part(centring))[0][p + 1], -1e50, 1e50))

    def residual(batch: Batch) -> Tensor:
        return batch.y - centre * _endogenous(batch)

    both, found = (stages.regression(combine, residual, outcome), stages.regression(combine, _endogenous, name)), []
    for (problem, rows), share in zip(both, (contrast, strength), strict=True):
        found.append(
            route.find(problem, rows, noise.part(share), Targets(("",), np.eye(problem.design.size)[[p]], False))
        )
    walks, estimates = [each.walks[0] for each in found], [each.estimates[0] for each in found]
    asker = Asker(_terms(stages, combine, centre, walks), noise)
    columns = [
        covariance.Terms.of(walk, partial(_column, j), float(walk.pilot.standard.to_standard[p, p]))
        for j, walk in enumerate(walks)
    ]
    if clusters:
        estimates, correlation = covariance.clustered(asker, columns, estimates, clusters, noise.left)
    else:
        correlation = covariance.correlation(asker, columns, np.eye(2), noise.left)

    top, bottom = estimates
    shared = float(correlation[0, 1]) * top.sampling_std * bottom.sampling_std
    ratio = Ratio(centre, top.value, bottom.value, top.std_error, bottom.std_error, shared, k)
    warnings = list(dict.fromkeys(top.faults + top.doubts + bottom.doubts)) + [WEAK] * (ratio.strength < tuning.WEAK_F)
    noise_std = replace(ratio, numerator_std=top.noise_std, denominator_std=bottom.noise_std, covariance=0.0).std_error
    details = {"noise_std": noise_std, "std_error": ratio.std_error, "dof": clusters - 1 if clusters else None}
    return call.release(name, ratio.value, "one-step", warning=diagnosis.joined(warnings), ratio=ratio, **details)


def _combined(z: Tensor, combine: Array) -> Tensor:
    """Column by column, since a matrix product rounds a row by its place, which another person's rows can move."""
    return reduce(torch.add, (z[:, j : j + 1] * weight for j, weight in enumerate(combine[:, 0].tolist())))


def _column(j: int, units: Units) -> Tensor:
    return units.x[:, j] * units.weight


def _endogenous(batch: Batch) -> Tensor:
    return batch.x[:, -1]


def _terms(stages: Stages, combine: Array, centre: float, walks: list[Walk]) -> Rows:
    """Rows whose x holds their unweighted terms in the two regressions."""
    p, k = stages.controls, stages.instruments

    def prepare(batch: Batch) -> tuple[Tensor, Tensor]:
        x, d = batch.x, _endogenous(batch)
        design = torch.cat([x[:, :p], _combined(x[:, p : p + k], combine)], dim=1)
        columns = []
        for walk, y in zip(walks, (batch.y - centre * d, d), strict=True):
            standard = walk.pilot.standard
            columns.append(walk.terms(Units(standard.transform(design), y, batch.owner)))
        return torch.stack(columns, dim=1), batch.y

    return stages.rows.view(prepare, 2)
