"""Average marginal effects, as changes to a row's values that go through every term that holds the variable."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.formulas import requests
from torchlocal.formulas.design import Design
from torchlocal.formulas.study import Study
from torchlocal.formulas.variables import Variable
from torchlocal.glm.problem import Targets
from torchlocal.onestep import queries, tuning
from torchlocal.onestep.effects import Effect, Piece
from torchlocal.onestep.queries import Asker
from torchlocal.onestep.units import Units
from torchlocal.results import names
from torchlocal.tables.unlisted import CODE

STEP = 1e-5  # relative, of a central difference, which is exact up to squares
OTHER_VALUES = 0.004  # the noise on the share of rows that hold neither 0 nor 1


@dataclass(frozen=True)
class Margin:
    """`multiple` times the effect of the number at the positions `inputs`, or else of a variable or its `level`."""

    multiple: float
    name: str
    inputs: tuple[int, ...] = ()
    variable: int = -1
    level: str | None = None


def margins(text: str, study: Study, variables: Sequence[Variable]) -> list[Margin]:
    """More than one make a contrast."""
    found = requests.summed(text, lambda multiple, name: _margin(multiple, name, study, variables))
    for margin in found if variables is not study.variables else ():  # once each column's kind is known
        own = margin.inputs or variables[margin.variable].reads
        unmoved = {i for at in own for i in study.inputs.reading(study.inputs.columns[at].column)} - set(margin.inputs)
        if others := [v for i, v in enumerate(variables) if i != margin.variable and v.reads & unmoved]:
            raise ValueError(
                f"{others[0].name} also depends on {margin.name}, and would not change with it; "
                "write the column in one way throughout the formula"
            )
    return found


def _margin(multiple: float, name: str, study: Study, variables: Sequence[Variable]) -> Margin:
    (text, level), *others = names.parts(name)
    if others:
        raise ValueError(f"a marginal effect is of one variable, through all of its terms, and {name!r} has several")
    found = requests.matching(text, variables)
    if found and (
        level is not None or variables[found[0]].levels is not None or variables[found[0]].unlisted is not None
    ):
        requests.check_level(variables[found[0]], level)
        return Margin(multiple, variables[found[0]].name, variable=found[0], level=level)
    columns = {c.column: study.inputs.numeric(c.column) for c in study.inputs.columns}
    columns = {c: at for c, at in columns.items() if any(v.reads.intersection(at) for v in variables)}
    for column, inputs in columns.items():
        if names.variable(column).casefold() == text.casefold():
            holding = [v for v in variables if v.reads.intersection(inputs)]
            if all(v.levels is not None for v in holding):
                raise ValueError(f"{column} is only cut or compared, so it has no slope; ask for {holding[0].name}")
            return Margin(multiple, column, tuple(inputs))
    if found:
        return Margin(multiple, variables[found[0]].name, variable=found[0])
    options = dict.fromkeys([*columns, *(v.name for v in variables)])
    raise ValueError(
        f"the formula has no variable {name.strip()!r}; {names.nearest(name.strip(), options, 'variables')}"
    )


def effects(asked: dict[str, list[Margin]], design: Design, asker: Asker) -> tuple[Targets, list[Effect], list[str]]:
    """(their names, the effects, a note on each kind). `asker` is on the values that were read."""
    numbers = dict.fromkeys(m.inputs for parts in asked.values() for m in parts if m.inputs)
    flags = {inputs for inputs in numbers if _is_indicator(asker, inputs[0], len(numbers))}
    made, kinds = [], dict[str, list[str]]()
    for text, parts in asked.items():
        options = [_options(margin, design, margin.inputs in flags) for margin in parts]
        if len(parts) > 1 and any(len(each) != 1 for each in options):
            raise ValueError(f"in {text!r}, name one level of each factor")
        for chosen in [[each[0] for each in options]] if len(parts) > 1 else [[each] for each in options[0]]:
            name = text.strip() if len(parts) > 1 else chosen[0][0]
            made.append((name, text if len(options[0]) == 1 else name, _sum([effect for _, _, effect in chosen])))
            for own, kind, _ in chosen:
                kinds.setdefault(kind, []).append(own)
    terms, aliases, found = zip(*made, strict=True)
    if len(set(terms)) < len(terms):
        raise ValueError("a term is asked for twice")
    notes = [f"{kind}: {', '.join(dict.fromkeys(own))}" for kind, own in kinds.items()]
    return (
        Targets(terms, np.zeros((len(terms), len(design.features) + design.intercept)), True, aliases),
        list(found),
        notes,
    )


def _is_indicator(asker: Asker, at: int, count: int) -> bool:
    def other(units: Units) -> Tensor:
        values = units.x[:, at]
        return ((values.abs() < CODE) & (values != 0) & (values != 1)).double()

    share = min(asker.share_for(1, OTHER_VALUES), tuning.COUNT_SHARE, 0.1 / count)
    (found,) = asker.ask([queries.positive_sum(other, 1, share * asker.noise.left)])
    return float(found.mean) < max(tuning.CERTAIN * found.std, 0.5 / asker.n)


def _options(margin: Margin, design: Design, indicator: bool) -> list[tuple[str, str, Effect]]:
    """(name, kind, effect), for each level of a factor that was named without one."""
    moved = [i for i, v in enumerate(design.variables) if i == margin.variable or v.reads.intersection(margin.inputs)]
    features = [j for j, feature in enumerate(design.features) if set(design.study.terms[feature.term]) & set(moved)]
    variable = None if margin.inputs else design.variables[margin.variable]
    if variable is None or variable.levels is None:
        of = partial(_change, design, margin, 1) if indicator else partial(_slope, design, margin)
        return [
            (margin.name, "Effect of a change from 0 to 1" if indicator else "Effect per unit", Effect(of, features))
        ]
    levels = (
        range(1, len(variable.levels) - variable.pooled) if margin.level is None else [variable.level(margin.level)]
    )
    if not levels or (margin.level is not None and levels == [0] and margin.multiple == 1):
        raise ValueError(f"{variable.name} has no level to compare with its reference level")
    return [
        (
            f"{variable.name}[T.{variable.levels[level]}]",
            "Effect of a change from the reference level",
            Effect(
                partial(_change, design, margin, level),
                [j for j in features if design.features[j].levels.get(margin.variable) == level],
            ),
        )
        for level in levels
    ]


def _sum(parts: list[Effect]) -> Effect:
    features = sorted({j for part in parts for j in part.features})
    return Effect(lambda cells: [piece for part in parts for piece in part.of(cells)], features)


def _variables(design: Design, margin: Margin, cells: Tensor, change: Callable[[Array], Array]) -> list[Array]:
    """With `change` applied to the margin's number or variable."""
    values = np.array(cells.T.numpy())
    with np.errstate(all="ignore"):
        values[list(margin.inputs)] = change(values[list(margin.inputs)])
        found = design.recipe.evaluate(values)
        if not margin.inputs:
            found[margin.variable] = change(found[margin.variable])
    return found


def _change(design: Design, margin: Margin, level: int, cells: Tensor) -> list[Piece]:
    def rows(value: int) -> Tensor:
        return torch.from_numpy(design.recipe.features(_variables(design, margin, cells, lambda x: 0 * x + value))).T

    return [(margin.multiple, rows(level), None), (-margin.multiple, rows(0), None)]


def _slope(design: Design, margin: Margin, cells: Tensor) -> list[Piece]:
    """Factors that are cut from the number stay as they are."""

    def step(x: Array) -> Array:
        return STEP * np.where(x == 0, 1e-3, np.abs(x))

    here = _variables(design, margin, cells, lambda x: x)
    ends = [_variables(design, margin, cells, change) for change in (lambda x: x - step(x), lambda x: x + step(x))]
    held = [v.levels is not None for v in design.variables]
    low, high = (
        design.recipe.features([a if kept else b for a, b, kept in zip(here, end, held, strict=True)]) for end in ends
    )
    with np.errstate(all="ignore"):
        change = (high - low) / (
            2 * step(cells[:, margin.inputs[0]].numpy() if margin.inputs else here[margin.variable])
        )
    return [(margin.multiple, torch.from_numpy(design.recipe.features(here)).T, torch.from_numpy(change).T)]
