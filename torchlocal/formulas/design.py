"""A study whose levels are known, as features: their coding, their names, their domain and their rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations as subsets

import numpy as np

from torchlocal import checks
from torchlocal.checks import LARGEST_BOUND
from torchlocal.formulas.study import Study
from torchlocal.formulas.variables import Variable
from torchlocal.glm import design
from torchlocal.glm.domains import Box, Domain, OneHot, Product, unbounded
from torchlocal.glm.losses import GLMLoss, SquaredLoss
from torchlocal.glm.problem import Problem
from torchlocal.rows import Batch, Source, people
from torchlocal.tables.recipe import Recipe, Use, combinations, width

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Feature:
    """`levels` has each factor's level, by variable. It is `pooled` if one of them is the pooled one."""

    name: str
    term: int
    levels: dict[int, int]
    pooled: bool


class Design:
    def __init__(self, study: Study, variables: Sequence[Variable], cluster: Variable | None) -> None:
        self.study, self.variables, self._cluster = study, variables, cluster
        coded = [(term, block) for term, block in _blocks(study.terms, variables, study.intercept) if width(block)]
        checks.feature_count(sum(width(block) for _, block in coded))
        parts = study.parts | ({"cluster": cluster.of} if cluster else {})
        self.recipe = Recipe(
            study.outcome.of, tuple(v.of for v in variables), tuple(block for _, block in coded), parts
        )
        self.features = [self._feature(term, block, levels) for term, block in coded for levels in combinations(block)]
        self.intercept = study.intercept and not study.absorbed
        self.clusters = len(cluster.levels or ()) if cluster else 0

    def problem(self, certified: bool) -> Problem:
        study, names = self.study, [*(feature.name for feature in self.features), self.study.outcome.name]
        loss: GLMLoss
        if study.absorbed:  # a range no longer holds once a person's mean is taken off
            loss, parts = SquaredLoss(), [unbounded().sized(1) for _ in self.features]
        else:
            loss, parts = study.loss, [part for block in self.recipe.blocks for part in self._domains(block)]
        made = design.Design(Product(*parts), len(self.features), self.intercept)
        problem = Problem(loss, made, by_column=not certified, names=names)
        problem.pooled = frozenset(j for j, feature in enumerate(self.features) if feature.pooled)
        problem.products = {j: lower for j, feature in enumerate(self.features) if (lower := self._lower(feature))}
        if study.absorbed:
            ends = np.cumsum([0, *map(width, self.recipe.blocks)]).tolist()
            pure = [all(levels is not None for _, levels in block) for block in self.recipe.blocks]
            problem.absorbed = [range(*ends[i : i + 2]) for i in np.flatnonzero(pure).tolist()]
        return problem

    def instruments(self) -> int:
        """The number of features that are instruments. They come last but for the endogenous variable's one."""
        terms, last = [feature.term for feature in self.features], len(self.study.terms) - 1
        count = sum(last - self.study.instruments <= term < last for term in terms)
        if self.study.instruments and (not count or terms.count(last) != 1):
            raise ValueError("the endogenous variable must be one number or indicator, with at least one instrument")
        return count

    def unranged(self) -> list[str]:
        return [v.name for v in self.variables if v.levels is None and not np.abs(v.bounds).max() < LARGEST_BOUND]

    def source(self, values: Source, cells: bool) -> Source:
        """With `cells`, each batch keeps the values that it was made from."""

        def batch(given: Batch) -> Batch:
            made = self.recipe.batch(given.x.T.numpy())._replace(owner=given.owner, cells=given.x if cells else None)
            if self.study.absorbed or self.study.instruments:  # both add up values, which must not overflow
                made = made._replace(x=made.x.clamp(-1e100, 1e100), y=made.y.clamp(-1e100, 1e100))
            if not self.study.absorbed:
                return made
            made = people.within(made._replace(cells=made.x))
            return made._replace(x=made.x.nan_to_num(0.0), y=made.y.nan_to_num(0.0))

        source = values.mapped(batch)
        source.parts |= {*self.recipe.parts, *["cells"] * (cells or self.study.absorbed)}
        source.cell_width = len(self.study.inputs.columns if cells else self.features)
        return source

    def _feature(self, term: int, block: tuple[Use, ...], chosen: tuple[int | None, ...]) -> Feature:
        names, pooled = [], False
        for (i, used), level in zip(block, chosen, strict=True):
            variable = self.variables[i]
            if used is None or level is None or variable.levels is None:
                names.append(variable.name)
            else:
                names.append(f"{variable.name}[{'T.' * used.start}{variable.levels[level]}]")
                pooled |= variable.pooled and level == len(variable.levels) - 1
        levels = {i: level for (i, _), level in zip(block, chosen, strict=True) if level is not None}
        return Feature(":".join(names), term, levels, pooled)

    def _lower(self, feature: Feature) -> list[int]:
        terms = self.study.terms
        return [
            j
            for j, other in enumerate(self.features)
            if set(terms[other.term]) < set(terms[feature.term]) and other.levels.items() <= feature.levels.items()
        ]

    def _domains(self, block: tuple[Use, ...]) -> list[Domain]:
        numbers = [self.variables[i].bounds for i, levels in block if levels is None]
        if not numbers:
            return [OneHot(width(block))]
        ends = np.array([0.0, 1.0] if len(numbers) < len(block) else [1.0])
        for bounds in numbers:
            corners = np.outer(ends, np.clip(bounds, -LARGEST_BOUND, LARGEST_BOUND))
            ends = np.clip([corners.min(), corners.max()], -LARGEST_BOUND, LARGEST_BOUND)
        return [Box(ends[:1], ends[1:]) if ends[1] - ends[0] > 1 / LARGEST_BOUND else unbounded().sized(1)] * width(
            block
        )


def _blocks(
    terms: Sequence[tuple[int, ...]], variables: Sequence[Variable], intercept: bool
) -> list[tuple[int, tuple[Use, ...]]]:
    """(a term's position, a block of its features). A factor keeps its reference level where nothing else spans it.

    This is the rule of patsy, which statsmodels uses: a term spans every subset of its factors, each without its
    reference, that no earlier term with the same numbers has spanned.
    """
    spanned = {(frozenset[int](), frozenset[int]())} if intercept else set()
    blocks = []
    for position, term in enumerate(terms):
        factors = [i for i in term if variables[i].levels is not None]
        numbers = frozenset(term) - set(factors)
        every = [frozenset(chosen) for size in range(len(factors) + 1) for chosen in subsets(factors, size)]
        pieces = [dict.fromkeys(chosen, 1) for chosen in every if (numbers, chosen) not in spanned]
        spanned |= {(numbers, chosen) for chosen in every}
        while _merge(pieces):
            pass
        for piece in pieces:
            uses = [
                (i, None if i in numbers else range(piece[i], len(variables[i].levels or ())))
                for i in term
                if i in numbers or i in piece
            ]
            blocks.append((position, tuple(uses)))
    return blocks


def _merge(pieces: list[dict[int, int]]) -> bool:
    """A piece has its factors' first levels. One that adds a factor to an earlier one absorbs it, from level 0."""
    for i, short in enumerate(pieces):
        for long in pieces[i + 1 :]:
            if len(long) == len(short) + 1 and short.items() <= long.items():
                long[next(iter(long.keys() - short.keys()))] = 0
                del pieces[i]
                return True
    return False
