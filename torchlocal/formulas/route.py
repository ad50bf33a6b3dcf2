"""A formula's release from end to end: check, read, charge, find the levels, and estimate."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchlocal.call import Call, package
from torchlocal.checks import LARGEST_BOUND
from torchlocal.formulas import levels, margins, requests
from torchlocal.formulas.design import Design
from torchlocal.formulas.reading import Reading
from torchlocal.formulas.regression import Regression
from torchlocal.formulas.study import Study
from torchlocal.formulas.variables import TRUTH_LEVELS, Variable
from torchlocal.glm import design as glm_design
from torchlocal.glm.domains import Box
from torchlocal.glm.losses import SquaredLoss
from torchlocal.glm.problem import Problem
from torchlocal.onestep import diagnosis, instrument, screening
from torchlocal.onestep import route as onestep
from torchlocal.onestep.queries import Asker
from torchlocal.privacy.noise import NoiseSource
from torchlocal.results import ReleaseTable, names
from torchlocal.rows import Batch, regression_rows
from torchlocal.tables.columns import Numeric
from torchlocal.tables.progress import Progress
from torchlocal.tables.recipe import Recipe
from torchlocal.wrapper import route as certified

SPENT = "Levels are found privately, so the budget is spent. To check names for free, list the levels in levels="


def release(regression: Regression, call: Call, data: Any, progress: Progress) -> ReleaseTable:
    study = regression.study
    if call.group.size > 1:
        described = (study.text, study.model, study.loss, study.roles, study.inputs.columns, study.inputs.file)
        call.confirm(described, regression.texts, regression.marginal, regression.statistics)
    reading = Reading(study, data, progress, call.group)
    variables, cluster = reading.variables, study.cluster
    regression.rehearse(variables)
    if regression.certified:
        design = Design(study, variables, None)
        problem, targets = design.problem(True), requests.targets(regression.requested(variables), design)
        rows = regression_rows(design.source(reading.rows.source, False), problem, call.group)
        found = certified.release_directions(call, problem, rows, None, targets, fallback=False, interval=True)
        return _labelled(package(targets, found), design, False, [])

    unlisted = sum(v is not None and v.unlisted is not None for v in (*variables, cluster))
    call.revise((certified if unlisted else onestep).cost(call.epsilon, call.delta))
    noise = call.charge()
    warnings = _outside(study, reading, noise)
    try:
        if unlisted:
            variables, cluster, pooled = _search(regression, reading, noise, call.cost.delta, unlisted)
            warnings += pooled
        design = Design(study, variables, cluster)
        table = _estimate(regression, call, reading, design, noise)
    except ValueError as error:
        raise ValueError(f"{error}. {SPENT}".replace("?.", "?") if unlisted else str(error)) from None
    return _labelled(table, design, regression.marginal, warnings)


def _search(
    regression: Regression, reading: Reading, noise: NoiseSource, delta: float, count: int
) -> tuple[list[Variable], Variable | None, list[str]]:
    """(the variables and the clusters with their levels, the warnings)."""
    study, variables, warnings = regression.study, list(reading.variables), []
    cluster, asked = study.cluster, regression.named_levels(variables)
    present = Recipe(study.outcome.of, tuple(v.of for v in (*variables, cluster) if v), (), study.parts)
    search = levels.Search(reading, present.complete, noise, delta, count)
    for i, variable in enumerate(variables):
        if variable.unlisted is not None:
            variables[i], found = search.factor(variable, asked[i])
            if found.pooled > levels.MUCH or not found.counts:
                warnings.append(
                    f"about {min(found.pooled or 1, 1):.0%} of the rows hold levels of {variable.name} that are too "
                    f"rare to find (under about {found.threshold:.0f}), and were pooled; list them in levels="
                )
    return variables, search.clusters(cluster) if cluster and cluster.unlisted is not None else cluster, warnings


def _outside(study: Study, reading: Reading, noise: NoiseSource) -> list[str]:
    """Ranges clip the columns before the terms are made, so rows outside them are counted here."""
    ranged = {i: c for i, c in enumerate(study.inputs.columns) if isinstance(c, Numeric) and c.ranged}
    if not ranged:
        return []
    box = Box(*np.clip([column.bounds for column in ranged.values()], -LARGEST_BOUND, LARGEST_BOUND).T)
    labels = [*(column.column for column in ranged.values()), ""]
    problem = Problem(SquaredLoss(), glm_design.Design(box, len(ranged), False), by_column=True, names=labels)

    def chosen(batch: Batch) -> Batch:
        x = batch.x[:, list(ranged)]
        return batch._replace(x=x.where(~x.isnan(), x.new_tensor(box.low)), y=x.new_zeros(len(x)))

    rows = regression_rows(reading.rows.source.mapped(chosen), problem, reading.rows.group)
    rows = rows.representatives(noise.public_seed()) if rows.people else rows
    return diagnosis.about_input(problem.names, screening.screen(Asker(rows, noise), problem, False), [])


def _estimate(regression: Regression, call: Call, reading: Reading, design: Design, noise: NoiseSource) -> ReleaseTable:
    problem, extras, notes = (
        design.problem(False),
        onestep.Extras((), design.clusters, regression.statistics),
        list[str](),
    )
    if regression.marginal:
        asked = regression.marginal_effects(design.variables)
        targets, effects, notes = margins.effects(asked, design, Asker(reading.rows, noise))
        extras = replace(extras, effects=effects)
    else:
        targets = requests.targets(regression.requested(design.variables), design)
    rows = regression_rows(design.source(reading.rows.source, regression.marginal), problem, call.group)
    if count := design.instruments():
        table = ReleaseTable(
            (instrument.release(call, instrument.Stages(problem, rows, count), noise, design.clusters),)
        )
    else:
        table = onestep.releases(call, problem, rows, noise, targets, extras=extras)
    return replace(package(targets, table), notes=tuple(notes))


def _labelled(table: ReleaseTable, design: Design, marginal: bool, warnings: list[str]) -> ReleaseTable:
    study, terms = design.study, [release.term for release in table]
    used = {text for term in terms for _, name in names.combination(term) for text, _ in names.parts(name)}
    notes = [
        f"Reference level of {v.name}: {v.levels[0]}"
        for v in design.variables
        if v.levels and v.levels != TRUTH_LEVELS and names.variable(v.name) in used
        if any(f"{v.name}[T." in term for term in terms)
    ]
    notes += table.notes
    if design.clusters:
        notes.append(f"Standard errors are clustered by {study.roles.cluster}, in {design.clusters} groups")
    elif study.roles.person:
        notes.append(f"Standard errors are clustered by {study.roles.person}")
    releases = tuple(replace(r, warning=diagnosis.joined([*warnings, *filter(None, [r.warning])])) for r in table)
    model = study.model + ", marginal effects" * marginal
    return replace(table, releases=releases, model=model, formula=study.text, notes=tuple(notes))
