"""A formula's factors as variables: numbers, factors with known levels, and columns whose levels are to be found."""

import ast
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from torchlocal.checks import Array
from torchlocal.formulas import expressions
from torchlocal.formulas.expressions import ANY, Bounds, called, column_name, literal
from torchlocal.formulas.inputs import Inputs
from torchlocal.formulas.parsing import Factor
from torchlocal.results.names import nearest
from torchlocal.tables.cells import fold, fold_name
from torchlocal.tables.columns import Unlisted
from torchlocal.tables.listing import shown
from torchlocal.tables.recipe import Function

TRUTH_LEVELS = ("False", "True")


@dataclass(frozen=True)
class Variable:
    """
    Attributes:
        name: as statsmodels prints it.
        of: its number, or its level's position. For an `unlisted` one, what the reader gave.
        levels: their names, or None for a number.
        unlisted: the position of its input, while its kind or its levels are not known.
        column: the column, if the variable is nothing but that.
        reference: the level that the formula names as its reference.
        reads: the positions of the inputs that it uses.
    """

    name: str
    of: Function
    bounds: Bounds = ANY
    levels: tuple[str, ...] | None = None
    unlisted: int | None = None
    column: str | None = None
    reference: str | None = None
    reads: frozenset[int] = frozenset()
    pooled: bool = False

    def level(self, name: str) -> int:
        """An exact spelling wins over one in another case, or with another number of decimals."""
        levels = self.levels or ()
        for same in (str, fold, _as_number):
            if len(found := [i for i, level in enumerate(levels) if same(level) == same(name)]) == 1:
                return found[0]
        raise ValueError(f"{self.name} has no level {name!r}; {nearest(name, levels, 'levels')}")

    def with_reference(self, position: int) -> "Variable":
        """With that level first."""
        levels, of = self.levels or (), self.of

        def moved(values: Array) -> Array:
            codes = of(values)
            return np.where(codes == position, 0, codes + (codes < position))

        return replace(self, of=moved, levels=(levels[position], *levels[:position], *levels[position + 1 :]))


class Recorder:
    """Passes an expression's requests on to the inputs, and notes which it made."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self.reads = inputs, set[int]()

    def number(self, name: str, dated: bool = False) -> expressions.Expression:
        found = self._inputs.number(name, dated)
        self.reads.add(self._inputs.latest)
        return found

    def among(self, name: str, values: list[Any]) -> expressions.Expression:
        found = self._inputs.among(name, values)
        self.reads.add(self._inputs.latest)
        return found


def number(factor: Factor, inputs: Inputs, formula: str) -> Variable:
    """The factor as a number, in which True is 1."""
    recorder = Recorder(inputs)
    found = (
        recorder.number(factor.text) if factor.bare else expressions.expression(expressions.tree(factor.text), recorder)
    )
    if found.constant is not None:
        raise ValueError(f"{factor.text} is a constant")
    column = factor.text if factor.bare else column_name(expressions.tree(factor.text))
    levels = TRUTH_LEVELS if found.truth else None
    return Variable(
        _name(factor, formula), found.of, found.bounds, levels, column=column, reads=frozenset(recorder.reads)
    )


def variable(
    factor: Factor, inputs: Inputs, formula: str, categorical: Sequence[str] = (), forced: bool = False
) -> Variable:
    """`categorical` columns are factors whatever they hold, and so is this one if it is `forced`."""
    node, name = None if factor.bare else expressions.tree(factor.text), _name(factor, formula)
    column = factor.text if node is None else column_name(node)
    if column is not None and (forced or not inputs.declared(column)):
        return _column(name, column, inputs, guess=not forced and fold_name(column) not in map(fold_name, categorical))
    if isinstance(node, ast.Call) and called(node) == "cut":
        return _cut(name, node, inputs)
    if isinstance(node, ast.Call) and called(node) == "C":
        return _categories(name, node, inputs, formula)
    found = number(factor, inputs, formula)
    if forced and found.levels is None:
        raise ValueError(f"{name} is a number; make it a column of its own, or use cut()")
    return found


def _column(name: str, column: str, inputs: Inputs, guess: bool, levels: Any = None) -> Variable:
    listed = inputs.listed(column, levels)
    at = inputs.add(listed or Unlisted(column, column, guess))
    given = {"levels": listed.labels} if listed else {"unlisted": at}
    return Variable(name, lambda values: values[at], column=column, reads=frozenset({at}), **given)  # type: ignore[arg-type]


def _categories(name: str, node: ast.Call, inputs: Inputs, formula: str) -> Variable:
    given = _arguments(node, ("data", "contrast", "levels"))
    levels = literal(given["levels"]) if "levels" in given else None
    if (column := column_name(given["data"])) is not None:
        found = _column(name, column, inputs, False, levels)
    elif levels is None:
        found = replace(variable(Factor(ast.unparse(given["data"]), False), inputs, formula, forced=True), name=name)
    else:
        raise ValueError(f"in {name}, levels can be listed only for a column")
    reference = _reference(given["contrast"]) if "contrast" in given else None
    if reference is not None and found.levels is not None:
        found = found.with_reference(found.level(reference))
    return replace(found, reference=reference)


def _reference(node: ast.expr) -> str | None:
    if ast.unparse(node.func if isinstance(node, ast.Call) else node) not in ("Treatment", "contr.treatment"):
        raise ValueError(
            'C() takes only a reference level, as in C(arm, Treatment("control")); ask for contrasts in term='
        )
    given = [*node.args, *(keyword.value for keyword in node.keywords)] if isinstance(node, ast.Call) else []
    return shown(literal(given[0])) if given else None


def _cut(name: str, node: ast.Call, inputs: Inputs) -> Variable:
    """As pandas cuts: a value outside the edges is missing."""
    given = _arguments(node, ("x", "bins", "right", "labels", "include_lowest"))
    recorder = Recorder(inputs)
    inner = expressions.expression(given.pop("x"), recorder)
    options = {key: literal(value) for key, value in given.items()}
    edges, right = options.get("bins"), bool(options.get("right", True))
    numbers = isinstance(edges, list) and all(isinstance(edge, (int, float)) for edge in edges)
    if not isinstance(edges, list) or not numbers or len(edges) < 3 or any(a >= b for a, b in pairwise(edges)):
        raise ValueError(f"{name} needs three or more rising edges, the outer ones too, as in cut(age, [0, 40, inf])")
    labels = options.get(
        "labels", [("({:.15g}, {:.15g}]" if right else "[{:.15g}, {:.15g})").format(*ends) for ends in pairwise(edges)]
    )
    if not isinstance(labels, list) or len(set(map(str, labels))) != len(edges) - 1:
        raise ValueError(f"{name} needs {len(edges) - 1} different labels")

    def of(values: Array) -> Array:
        x = inner.of(values)
        codes = np.searchsorted(edges, x, "left" if right else "right") - 1.0
        codes[(x == edges[0]) & bool(options.get("include_lowest"))] = 0
        return np.where((codes >= 0) & (codes < len(labels)), codes, math.nan)

    return Variable(name, of, levels=tuple(map(str, labels)), reads=frozenset(recorder.reads))


def _arguments(node: ast.Call, names: tuple[str, ...]) -> dict[str, ast.expr]:
    given = dict(zip(names, node.args, strict=False)) | {str(keyword.arg): keyword.value for keyword in node.keywords}
    if len(node.args) > len(names) or names[0] not in given or given.keys() - set(names):
        raise ValueError(f"{called(node)}() takes the arguments {', '.join(names)}")
    return given


def _name(factor: Factor, formula: str) -> str:
    """Parsing turns double quotes into single ones, and statsmodels keeps those that were typed."""
    typed = not factor.bare and '"' in formula and "'" not in formula
    return factor.text.replace("'", '"') if typed else factor.text


def _as_number(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
