"""All that is public about a regression before any row is read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchlocal.checks import Array
from torchlocal.formulas import expressions, parsing, variables
from torchlocal.formulas.inputs import Inputs
from torchlocal.formulas.parsing import Factor, Term
from torchlocal.formulas.variables import Variable
from torchlocal.glm.families import PoissonLoss, ProbitLoss
from torchlocal.glm.losses import LARGEST_OUTCOME, GLMLoss, LogisticLoss, RobustLoss, SquaredLoss
from torchlocal.results.names import nearest
from torchlocal.tables.cells import fold_name
from torchlocal.tables.columns import Unlisted
from torchlocal.tables.recipe import Function

MODELS = ("linear", "logistic", "probit", "poisson", "robust")
_SYNONYMS = {"ols": "linear", "logit": "logistic"}


@dataclass(frozen=True)
class Roles:
    """The columns that are not terms, by name."""

    person: str | None = None
    weights: str | None = None
    cluster: str | None = None
    offset: str | None = None
    exposure: str | None = None


class Study:
    """
    Attributes:
        terms: the positions of each term's variables: the controls and fixed effects, instruments, endogenous variable.
        instruments: how many of them are instruments.
        effects: the variables that are fixed effects, and `absorbed` whether the person's own are.
        person: the position of the ids among the inputs.
    """

    def __init__(
        self, text: str, model: str, scale: Any, roles: Roles, inputs: Inputs, categorical: Sequence[str]
    ) -> None:
        formula = parsing.parse(text)
        self.text, self.inputs, self.roles, self._categorical = " ".join(text.split()), inputs, roles, categorical
        for role, name in vars(roles).items():
            if name is not None and not (isinstance(name, str) and name):
                raise TypeError(f"{role} must be the name of a column")
        self.model = _SYNONYMS.get(str(model).lower(), str(model).lower())
        self.outcome = variables.number(formula.outcome, inputs, text)
        self.loss = self._loss(scale)
        self.variables, self._factors = list[Variable](), list[tuple[Factor, bool]]()

        offsets = [term for term in formula.terms if _is_offset(term)]
        own = [term for term in formula.effects if _is_column(term, roles.person)]
        controls = [self._term(term) for term in formula.terms if term not in offsets]
        effects = [self._term(term, True) for term in formula.effects if term not in own]
        stage = [*formula.instruments, formula.endogenous] if formula.endogenous else []
        self.terms = [*controls, *effects, *map(self._term, stage)]
        self.instruments = len(formula.instruments)
        self.effects, self.absorbed = sorted({i for term in effects for i in term}), bool(own)
        self.intercept = formula.intercept or bool(formula.effects)

        self.parts = self._parts(offsets)
        self.person = None if roles.person is None else inputs.add(Unlisted(roles.person, roles.person, by_code=True))
        clustered = roles.cluster is not None and fold_name(roles.cluster) != fold_name(roles.person or "")
        self.cluster = (
            variables.variable(Factor(str(roles.cluster), True), inputs, text, forced=True) if clustered else None
        )
        self._check(formula)

    def check_rows(self, values: Array) -> None:
        """Raise on an outcome or a weight that the model cannot take."""
        with np.errstate(all="ignore"):
            y = self.outcome.of(values)
        y, name = y[np.isfinite(y)], self.outcome.name
        if self.loss.labels and not np.isin(y, (0, 1)).all():
            raise ValueError(
                f"a {self.model} outcome must be 0 or 1, and {name} is not; write a comparison, as in I({name} == 2)"
            )
        if (y < self.loss.least_outcome).any():
            raise ValueError(
                f"a {self.model} outcome cannot be negative, but some of {name} are; list any codes in missing="
            )
        for role in ("weights", "exposure"):
            column = getattr(self.roles, role)
            if column is not None and (values[self.inputs.numeric(column)[0]] < 0).any():
                raise ValueError(f"{role} cannot be negative, but some of {column!r} are")

    def _loss(self, scale: Any) -> GLMLoss:
        if self.model not in MODELS:
            raise ValueError(f"there is no model {self.model!r}; {nearest(self.model, MODELS, 'models')}")
        if scale is not None and self.model != "robust":
            raise ValueError("scale is for the robust model")
        if self.model == "robust":
            loss: GLMLoss = RobustLoss(1.0 if scale is None else scale)
        else:
            loss = {"linear": SquaredLoss, "logistic": LogisticLoss, "probit": ProbitLoss, "poisson": PoissonLoss}[
                self.model
            ]()
        low, high = np.clip(self.outcome.bounds, -LARGEST_OUTCOME, LARGEST_OUTCOME).tolist()
        loss.outcome_range = (low, high) if low < high and not loss.labels else loss.outcome_range
        return loss

    def _term(self, term: Term, forced: bool = False) -> tuple[int, ...]:
        for factor in term:
            if (factor, forced) not in self._factors:
                self._factors.append((factor, forced))
                self.variables.append(variables.variable(factor, self.inputs, self.text, self._categorical, forced))
        return tuple(self._factors.index((factor, forced)) for factor in term)

    def _parts(self, offsets: list[Term]) -> dict[str, Function]:
        roles, inputs = self.roles, self.inputs
        added = [
            variables.number(Factor(term[0].text[len("offset") :], False), inputs, self.text).of for term in offsets
        ]
        added += [inputs.number(roles.offset).of] if roles.offset else []
        if roles.exposure:
            exposure = inputs.number(roles.exposure).of
            added.append(lambda values: np.log(exposure(values)))
        if added and self.model != "poisson":
            raise ValueError("an offset or exposure is for the poisson model; for a linear one, write I(y - offset)")
        parts: dict[str, Function] = {"weight": inputs.number(roles.weights).of} if roles.weights else {}
        return parts | ({"offset": lambda values: np.sum([of(values) for of in added], axis=0)} if added else {})

    def _check(self, formula: parsing.Formula) -> None:
        if not self.terms:
            raise ValueError("the formula has no term to the right of ~")
        if len({frozenset(term) for term in self.terms}) < len(self.terms):
            raise ValueError("a control, an instrument and the endogenous variable must be different terms")
        if formula.outcome in [factor for factor, _ in self._factors]:
            raise ValueError(f"{self.outcome.name} is the outcome, so it cannot be a term too")
        if self.model != "linear" and (self.absorbed or self.instruments):
            asked = "instruments are" if self.instruments else "a person's own fixed effects are"
            raise ValueError(f"{asked} for the linear model only")
        ids = fold_name(self.roles.person or "")
        if any(fold_name(v.column or "") == ids for v in self.variables if ids):
            raise ValueError(f"for each person's own effect, write it after a bar, as in y ~ x | {self.roles.person}")
        self.inputs.check_all_used()


def _is_offset(term: Term) -> bool:
    return len(term) == 1 and not term[0].bare and term[0].text.startswith("offset(")


def _is_column(term: Term, name: str | None) -> bool:
    if name is None or len(term) > 1:
        return False
    text = term[0].text if term[0].bare else term[0].text.removeprefix("C")
    return fold_name(text if term[0].bare else expressions.column_name(expressions.tree(text)) or "") == fold_name(name)
