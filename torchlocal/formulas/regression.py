"""What `regress` is asked for, and every check of it that comes before the charge."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torchlocal.formulas import margins, requests
from torchlocal.formulas.design import Design
from torchlocal.formulas.study import Study
from torchlocal.formulas.variables import Variable

ONE_STEP = "or use the method one-step"


class Regression:
    """Constructing it checks all that can be checked without rows."""

    def __init__(self, study: Study, term: Any, marginal: bool, statistics: bool, method: str) -> None:
        self.study, self.texts, self.marginal, self.statistics = study, requests.listed(term), marginal, statistics
        if method not in ("one-step", "certified"):
            raise ValueError(f"method must be 'one-step' or 'certified', not {method!r}")
        self.certified = method == "certified"
        if marginal and (study.instruments or study.absorbed):
            raise ValueError("marginal=True does not go with instruments or a person's fixed effects")
        if statistics and study.instruments:
            raise ValueError("statistics=True does not go with instruments; the release gives the first stage's F")
        if self.certified and not study.loss.bounded:
            raise ValueError("only a logistic or robust model can be certified; use the method one-step")
        extras = vars(study.roles) | {"marginal": marginal, "statistics": statistics}
        if self.certified and (used := [name for name, given in extras.items() if given]):
            raise ValueError(f"{used[0]}= needs the method one-step")
        self.named_levels(study.variables)

    def requested(self, variables: Sequence[Variable]) -> list[requests.Request]:
        return [requests.request(text, self.study, variables) for text in self.texts]

    def marginal_effects(self, variables: Sequence[Variable]) -> dict[str, list[margins.Margin]]:
        return {text: margins.margins(text, self.study, variables) for text in self.texts}

    def named_levels(self, variables: Sequence[Variable]) -> list[list[str]]:
        """For each variable, the levels that the terms name. Raises if a term is not in the formula."""
        positions, last = range(len(variables)), len(self.study.terms) - 1
        if self.marginal:
            parts = [margin for each in self.marginal_effects(variables).values() for margin in each]
            return [[m.level for m in parts if m.variable == i and m.level is not None] for i in positions]
        first, *others = asked = self.requested(variables)
        if self.study.instruments and (others or not first.plain or first.references[0].term != last):
            name = ":".join(variables[i].name for i in self.study.terms[last])
            raise ValueError(f"with instruments, only the endogenous variable can be released; give term={name!r}")
        return [requests.named_levels(asked, i) for i in positions]

    def rehearse(self, variables: Sequence[Variable]) -> None:
        """Raise what can be known once the columns' kinds are. Each unlisted factor gets two made-up levels."""
        study, unknown = self.study, {i for i, v in enumerate(variables) if v.unlisted is not None}
        design = Design(
            study, [replace(v, levels=("a", "b")) if i in unknown else v for i, v in enumerate(variables)], None
        )
        if self.certified and unknown:
            raise ValueError(f"a certificate needs every factor's levels; list them in levels=, {ONE_STEP}")
        if self.certified and (unranged := design.unranged()):
            raise ValueError(f"a certificate needs bounds on {', '.join(unranged)}; give ranges=, {ONE_STEP}")
        self.named_levels(variables)
        design.instruments()

        def known(request: requests.Request) -> bool:
            return all(part.term is None or unknown.isdisjoint(study.terms[part.term]) for part in request.references)

        if not self.marginal and (asked := list(filter(known, self.requested(variables)))):
            requests.targets(asked, design)
