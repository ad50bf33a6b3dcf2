"""A formula's release from end to end: check, read, charge, find the levels, and estimate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchlocal.call import Call, package
from torchlocal.checks import LARGEST_BOUND
from torchlocal.formulas import levels, margins, requests
from torchlocal.formulas.design import Design
from torchlocal.formulas.reading import Reading
from torchlocal.formulas.study import Study
from torchlocal.formulas.variables import Variable
from torchlocal.glm import design as glm_design
from torchlocal.glm.domains import Box
from torchlocal.glm.losses import SquaredLoss
from torchlocal.glm.problem import Problem
from torchlocal.onestep import diagnosis, instrument, screening
from torchlocal.onestep import route as onestep
from torchlocal.onestep.queries import Asker
from torchlocal.privacy.noise import NoiseSource
from torchlocal.results import ReleaseTable
from torchlocal.rows import Batch, regression_rows
from torchlocal.tables.columns import Numeric
from torchlocal.tables.recipe import Recipe
from torchlocal.wrapper import route as certified

SPENT = "Levels are found privately, so the budget is spent. To check names for free, list the levels in levels="


class Regression:
    """Constructing it checks all that can be checked without rows."""

    def __init__(self, study: Study, term: Any, marginal: bool, statistics: bool, method: str) -> None:
        self.study, self.texts, self._marginal, self._statistics = study, requests.listed(term), marginal, statistics
        if method not in ("one-step", "certified"):
            raise ValueError(f"method must be 'one-step' or 'certified', not {method!r}")
        self.certified = method == "certified"
        if marginal and (study.instruments or study.absorbed):
            raise ValueError(
                "marginal=True does not go with instruments or a person's fixed effects; ask for coefficients"
            )
        if statistics and study.instruments:
            raise ValueError("statistics=True does not go with instruments; the release gives the first stage's F")
        if self.certified:
            self._check_certifiable()
        self._asked(study.variables)

    def release(self, call: Call, data: Any, progress: bool) -> ReleaseTable:
        study = self.study
        if call.group.size > 1:
            settings = (study.text, study.model, study.loss, study.roles, study.inputs.columns, study.inputs.file)
            call.confirm(settings, self.texts, self._marginal, self._statistics)
        reading = Reading(study, data, progress and call.group.rank == 0, call.group)
        variables, cluster = reading.variables, study.cluster
        unlisted = [v for v in (*variables, cluster) if v and v.unlisted is not None]
        # With two made-up levels for each unlisted factor, whatever else is wrong shows before the charge.
        self._rehearse(
            [replace(v, levels=("a", "b"), unlisted=None) if v in unlisted else v for v in variables], bool(unlisted)
        )
        if self.certified:
            design = Design(study, variables, None)
            problem, targets = design.problem(True), requests.targets(self._requests(variables), design)
            rows = regression_rows(design.source(reading.rows.source, False), problem, call.group)
            found = certified.release_directions(call, problem, rows, None, targets, fallback=False, interval=True)
            return self._labelled(package(targets, found), design, [], [])

        call.revise((certified if unlisted else onestep).cost(call.epsilon, call.delta))
        noise = call.charge()
        warnings = self._outside(reading, noise)
        try:
            if unlisted:
                variables, cluster, pooled = self._search(reading, noise, call.cost.delta, len(unlisted))
                warnings += pooled
            design = Design(study, variables, cluster)
            table, notes = self._estimate(call, reading, design, noise)
        except ValueError as error:
            raise ValueError(f"{error}. {SPENT}".replace("?.", "?") if unlisted else error) from None
        return self._labelled(table, design, notes, warnings)

    def _asked(self, variables: Sequence[Variable]) -> dict[int, list[str]]:
        """The levels that the terms name, by variable."""
        if self._marginal:
            parts = [margin for each in self._margins(variables).values() for margin in each]
            return {
                i: [m.level for m in parts if m.variable == i and m.level is not None] for i in range(len(variables))
            }
        asked = self._requests(variables)
        if self.study.instruments and not (
            len(asked) == 1 and asked[0].plain and asked[0].references[0].term == len(self.study.terms) - 1
        ):
            name = ":".join(variables[i].name for i in self.study.terms[-1])
            raise ValueError(f"with instruments, only the endogenous variable can be released; give term={name!r}")
        return {i: requests.named_levels(asked, i) for i in range(len(variables))}

    def _requests(self, variables: Sequence[Variable]) -> list[requests.Request]:
        return [requests.request(text, self.study, variables) for text in self.texts]

    def _margins(self, variables: Sequence[Variable]) -> dict[str, list[margins.Margin]]:
        return {text: margins.margins(text, self.study, variables) for text in self.texts}

    def _rehearse(self, variables: Sequence[Variable], made_up: bool) -> None:
        design = Design(self.study, variables, None)
        if self.certified and made_up:
            raise ValueError(
                "a certificate needs every factor's levels; list them in levels=, or use the method one-step"
            )
        if self.certified and (unranged := design.unranged()):
            raise ValueError(
                f"a certificate needs bounds on {', '.join(unranged)}; give ranges=, or use the method one-step"
            )
        known = [v if v.levels != ("a", "b") or not made_up else replace(v, unlisted=0) for v in variables]
        self._asked(known)
        if self.study.instruments and sum(f.term == len(self.study.terms) - 1 for f in design.features) != 1:
            raise ValueError("the endogenous variable must be one number or indicator")
        if not self._marginal:
            unknown = {i for i, v in enumerate(known) if v.unlisted is not None}
            sure = [
                r
                for r in self._requests(known)
                if not any(p.term is not None and unknown & set(self.study.terms[p.term]) for p in r.references)
            ]
            if sure:
                requests.targets(sure, design)

    def _check_certifiable(self) -> None:
        study = self.study
        if not study.loss.bounded:
            raise ValueError("only a logistic or robust model can be certified; use the method one-step")
        others = {"person": study.roles.person, "weights": study.roles.weights, "cluster": study.roles.cluster}
        if used := [
            name
            for name, given in (others | {"marginal": self._marginal, "statistics": self._statistics}).items()
            if given
        ]:
            raise ValueError(f"{used[0]}= needs the method one-step")

    def _search(
        self, reading: Reading, noise: NoiseSource, delta: float, count: int
    ) -> tuple[list[Variable], Variable | None, list[str]]:
        """(the variables and the clusters with their levels, the warnings)."""
        study, variables, warnings = self.study, list(reading.variables), []
        parts = study.parts | ({"cluster": study.cluster.of} if study.cluster else {})
        present = Recipe(study.outcome.of, tuple(v.of for v in variables), (), parts)
        search, asked = levels.Search(reading, present.complete, noise, delta, count), self._asked(variables)
        for i, variable in enumerate(variables):
            if variable.unlisted is not None:
                variables[i], found = search.factor(variable, asked[i])
                if found.pooled > levels.MUCH or not found.counts:
                    warnings.append(
                        f"about {min(found.pooled or 1, 1):.0%} of the rows hold levels of {variable.name} that are "
                        f"too rare to find (under about {found.threshold:.0f}), and were pooled; list them in levels="
                    )
        cluster = study.cluster
        return variables, search.clusters(cluster) if cluster and cluster.unlisted is not None else cluster, warnings

    def _outside(self, reading: Reading, noise: NoiseSource) -> list[str]:
        """Ranges clip the columns before the terms are made, so rows outside them are counted here."""
        if not (ranged := self.study.ranged()):
            return []
        columns = [column for i in ranged if isinstance(column := self.study.inputs.columns[i], Numeric)]
        box = Box(*np.clip([column.bounds for column in columns], -LARGEST_BOUND, LARGEST_BOUND).T)
        names = [*(column.column for column in columns), ""]
        problem = Problem(SquaredLoss(), glm_design.Design(box, len(ranged), False), by_column=True, names=names)

        def chosen(batch: Batch) -> Batch:
            x = batch.x[:, ranged]
            return batch._replace(x=x.where(~x.isnan(), x.new_tensor(box.low)), y=batch.y.nan_to_num(0.0).clamp(-1, 1))

        rows = regression_rows(reading.rows.source.mapped(chosen), problem, reading.rows.group)
        rows = rows.representatives(noise.public_seed()) if rows.people else rows
        return diagnosis.about_input(problem.names, screening.screen(Asker(rows, noise), problem, False), [])

    def _estimate(
        self, call: Call, reading: Reading, design: Design, noise: NoiseSource
    ) -> tuple[ReleaseTable, list[str]]:
        study, problem, notes = self.study, design.problem(False), list[str]()
        extras = onestep.Extras((), design.clusters, self._statistics)
        if self._marginal:
            targets, effects, notes = margins.effects(
                self._margins(design.variables), design, Asker(reading.rows, noise)
            )
            extras = replace(extras, effects=effects)
        else:
            targets = requests.targets(self._requests(design.variables), design)
        rows = regression_rows(design.source(reading.rows.source, self._marginal), problem, call.group)
        if not study.instruments:
            return package(targets, onestep.releases(call, problem, rows, noise, targets, extras=extras)), notes
        last = len(study.terms) - 1
        count = sum(last - study.instruments <= feature.term < last for feature in design.features)
        if not count or sum(feature.term == last for feature in design.features) != 1:
            raise ValueError("the endogenous variable must be one number or indicator, with at least one instrument")
        release = instrument.release(call, instrument.Stages(problem, rows, count), noise, design.clusters)
        return package(targets, ReleaseTable((release,))), notes

    def _labelled(self, table: ReleaseTable, design: Design, notes: list[str], warnings: list[str]) -> ReleaseTable:
        study = self.study
        asked = {
            text
            for release in table
            for _, name in requests.names.combination(release.term)
            for text, _ in requests.names.parts(name)
        }
        shown = [
            v
            for v in design.variables
            if v.levels and v.levels != ("False", "True") and requests.names.variable(v.name) in asked
        ]
        coded = [v for v in shown if any(f"{v.name}[T." in release.term for release in table)]
        notes = [f"Reference level of {v.name}: {v.levels[0]}" for v in coded if v.levels] + notes
        if design.clusters:
            notes.append(f"Standard errors are clustered by {study.roles.cluster}, in {design.clusters} groups")
        elif study.roles.person:
            notes.append(f"Standard errors are clustered by {study.roles.person}")
        releases = tuple(replace(r, warning=diagnosis.joined(warnings + [r.warning] * bool(r.warning))) for r in table)  # type: ignore[list-item]
        model = study.model + ", marginal effects" * self._marginal
        return replace(table, releases=releases, model=model, formula=study.text, notes=tuple(notes))
