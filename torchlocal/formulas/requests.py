"""What `term=` asks for: checked against the formula before any budget is spent, and matched to features afterwards."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from torchlocal.checks import Array
from torchlocal.formulas.design import INTERCEPT, Design
from torchlocal.formulas.study import Study
from torchlocal.formulas.variables import Variable
from torchlocal.glm.problem import Targets
from torchlocal.results import names

Part = TypeVar("Part")


@dataclass(frozen=True)
class Reference:
    """`multiple` times a term, or the intercept if `term` is None, at the named `levels` of its variables.

    `without` are factors of the term that this feature lacks, as when a:b comes without a.
    """

    multiple: float
    term: int | None
    levels: dict[int, str]
    without: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Request:
    text: str
    references: tuple[Reference, ...]

    @property
    def plain(self) -> bool:
        return len(self.references) == 1 and self.references[0].multiple == 1


def listed(term: Any) -> list[str]:
    asked = (
        [term]
        if isinstance(term, str)
        else list(term)
        if isinstance(term, (list, tuple)) or hasattr(term, "tolist")
        else []
    )
    if not asked or not all(isinstance(text, str) and text.strip() for text in asked):
        raise ValueError("term must be the name of a term, or a list of names")
    return [str(text) for text in asked]


def request(text: str, study: Study, variables: Sequence[Variable]) -> Request:
    return Request(text, tuple(summed(text, lambda multiple, name: _reference(multiple, name, study, variables))))


def summed(text: str, find: Callable[[float, str], Part]) -> list[Part]:
    """`find` for each part of a sum. A column's own name may hold + or − too."""
    try:
        return [find(multiple, name) for multiple, name in names.combination(text) or [(1.0, text)]]
    except ValueError:
        if "[" not in text:
            with suppress(ValueError):
                return [find(1.0, text)]
        raise


def named_levels(requests: Sequence[Request], variable: int) -> list[str]:
    return [part.levels[variable] for each in requests for part in each.references if variable in part.levels]


def matching(text: str, variables: Sequence[Variable]) -> list[int]:
    """The variables that a name stands for: by their own name, or else by their column's."""
    for wanted in (str, str.casefold):
        if found := [i for i, v in enumerate(variables) if wanted(names.variable(v.name)) == wanted(text)]:
            return found
    return [i for i, v in enumerate(variables) if v.column and names.key(v.column) == names.key(text)]


def check_level(variable: Variable, level: str | None) -> None:
    if level is not None and variable.unlisted is None:
        if variable.levels is None:
            raise ValueError(
                f"{variable.name} is a number, so it has no level {level!r}; write C({variable.name}) for a factor"
            )
        variable.level(level)


def targets(requests: Sequence[Request], design: Design) -> Targets:
    size, found = len(design.features) + design.intercept, list[tuple[str, str, Array]]()
    every = [*(feature.name for feature in design.features), INTERCEPT]
    for each in requests:
        columns = [_columns(part, design, each.plain) for part in each.references]
        if each.plain:
            found += [(every[j], each.text if len(columns[0]) == 1 else every[j], np.eye(size)[j]) for j in columns[0]]
            continue
        direction = np.zeros(size)
        for part, chosen in zip(each.references, columns, strict=True):
            if len(chosen) > 1:
                raise ValueError(f"in {each.text!r}, name one level of each factor, as in {every[chosen[0]]}")
            direction[chosen] += part.multiple
        if not direction.any() or not np.isfinite(direction).all():
            raise ValueError(f"{each.text!r} is 0 whatever the coefficients are")
        found.append((each.text.strip(), each.text, direction))
    terms, aliases, directions = zip(*found, strict=True)
    if len(set(terms)) < len(terms):
        raise ValueError("a term is asked for twice")
    return Targets(terms, np.array(directions), True, aliases)


def _reference(multiple: float, name: str, study: Study, variables: Sequence[Variable]) -> Reference:
    parts = names.parts(name)
    options = [matching(text, variables) for text, _ in parts]
    for position, term in sorted(enumerate(study.terms), key=lambda entry: len(entry[1])):
        chosen = [next((i for i in each if i in term), -1) for each in options]
        levels = {i: level for i, (_, level) in zip(chosen, parts, strict=True) if level is not None}
        without = frozenset(term) - set(chosen)
        factors = all(variables[i].levels is not None or variables[i].unlisted is not None for i in without)
        if -1 not in chosen and len(set(chosen)) == len(chosen) and (not without or (levels and factors)):
            for i, level in levels.items():
                check_level(variables[i], level)
            return Reference(multiple, position, levels, without)
    intercept = [INTERCEPT] * (study.intercept and not study.absorbed)
    if intercept and name.strip().lower() == INTERCEPT.lower():
        return Reference(multiple, None, {})
    known = [":".join(variables[i].name for i in term) for term in study.terms] + intercept
    raise ValueError(f"the formula has no term {name.strip()!r}; {names.nearest(name.strip(), known)}")


def _columns(part: Reference, design: Design, alone: bool) -> list[int]:
    """In a contrast, a reference level has the coefficient 0."""
    if part.term is None:
        return [len(design.features)]
    wanted = {i: design.variables[i].level(level) for i, level in part.levels.items()}
    own = [
        (j, feature)
        for j, feature in enumerate(design.features)
        if feature.term == part.term and not part.without & feature.levels.keys()
    ]
    found = [j for j, feature in own if wanted.items() <= feature.levels.items()]
    named = [j for j in found if not design.features[j].pooled or design.features[j].levels == wanted]
    first = [design.variables[i] for i, level in wanted.items() if level == 0]
    if named or (first and not alone):
        return named
    if first and first[0].levels:
        raise ValueError(f"{first[0].levels[0]!r} is the reference level of {first[0].name}, so it has no coefficient")
    name = ":".join(design.variables[i].name for i in design.study.terms[part.term])
    raise ValueError(
        f"{name} has no feature to release: fewer than two levels are common enough, or other terms span it"
    )
