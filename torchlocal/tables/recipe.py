"""How the values that are read from a row become its features. Specs and formulas both compile to this."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import torch

from torchlocal.checks import Array
from torchlocal.rows import Batch

# Takes the values that were read, a column to each row of the table. Gives each one number, or NaN if it has none.
Function = Callable[[Array], Array]
# (a variable's position, and for a factor the levels that get a feature)
Use = tuple[int, range | None]


@dataclass(frozen=True)
class Recipe:
    """
    Attributes:
        variables: each gives a number, or the position of a factor's level.
        blocks: products of variables, in which the first factor's levels change fastest.
        parts: the functions that give other fields of a Batch, by name.
    """

    outcome: Function
    variables: tuple[Function, ...]
    blocks: tuple[tuple[Use, ...], ...]
    parts: Mapping[str, Function] = field(default_factory=dict)

    def evaluate(self, values: Array) -> list[Array]:
        with np.errstate(all="ignore"):  # a warning would depend on the rows
            return [variable(values) for variable in self.variables]

    def features(self, variables: list[Array]) -> Array:
        """A row for each feature."""
        x, row = np.empty((sum(map(width, self.blocks)), len(variables[0]))), 0
        with np.errstate(all="ignore"):
            for block in self.blocks:
                for levels in combinations(block):
                    first, *rest = (
                        variables[i] if j is None else variables[i] == j
                        for (i, _), j in zip(block, levels, strict=True)
                    )
                    x[row] = first
                    for factor in rest:
                        x[row] *= factor
                    row += 1
        return x

    def complete(self, values: Array) -> Array:
        """Whether each row has its outcome, variables and other parts."""
        with np.errstate(all="ignore"):
            return _finite([of(values) for of in (self.outcome, *self.variables, *self.parts.values())])

    def batch(self, values: Array) -> Batch:
        """A row for which anything is not finite is incomplete."""
        variables = self.evaluate(values)
        with np.errstate(all="ignore"):
            x, y = self.features(variables), self.outcome(values)
            parts = {name: function(values) for name, function in self.parts.items()}
        products = x if any(len(block) > 1 for block in self.blocks) else ()
        complete = _finite([y, *variables, *parts.values(), *products])
        if not (whole := complete.all()):
            x[:, ~complete] = 0
        outcome, *others = (torch.from_numpy(np.where(complete, part, 0.0)) for part in (y, *parts.values()))
        given = {name: part.long() if name == "cluster" else part for name, part in zip(parts, others, strict=True)}
        return Batch(torch.from_numpy(x).T, outcome, None if whole else torch.from_numpy(complete), **given)


def _finite(parts: list[Array]) -> np.ndarray:
    return np.logical_and.reduce([np.isfinite(part) for part in parts])


def width(block: tuple[Use, ...]) -> int:
    return math.prod(len(levels) for _, levels in block if levels is not None)


def combinations(block: tuple[Use, ...]) -> list[tuple[int | None, ...]]:
    """For each of the block's features, each variable's level, or None for a number."""
    options = [[None] if levels is None else list(levels) for _, levels in reversed(block)]
    return [chosen[::-1] for chosen in itertools.product(*options)]
