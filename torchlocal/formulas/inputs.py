"""The columns that a formula reads, and how each is read."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchlocal.formulas.expressions import ANY, Expression
from torchlocal.results.names import nearest
from torchlocal.tables import entries
from torchlocal.tables.cells import fold_name
from torchlocal.tables.columns import Column, Levels, Numeric, Unlisted
from torchlocal.tables.entries import FileOptions


class Inputs:
    """Collects columns as expressions ask for them. A column's position is its row in the values that are read."""

    def __init__(self, ranges: Any, levels: Any, file: FileOptions) -> None:
        self.file, self.columns, self.latest = file, list[Column](), -1  # the position that was last asked for
        self.ranges, self.levels = _mapping("ranges", ranges), _mapping("levels", levels)
        if both := self.ranges.keys() & self.levels.keys():
            raise ValueError(f"{min(both)!r} is given both a range and levels")

    def add(self, column: Column) -> int:
        if column not in self.columns:
            self.columns.append(column)
        self.latest = self.columns.index(column)
        return self.latest

    def number(self, name: str, dated: bool = False) -> Expression:
        """Clipped to its range, if it has one."""
        given = self.ranges.get(fold_name(name))
        column = Numeric(name, name, dated=dated) if given is None else self._entry("ranges", name, {"range": given})
        assert isinstance(column, Numeric)
        at, bounds = self.add(column), ANY if given is None else column.bounds
        return Expression(
            (lambda values: values[at]) if given is None else lambda values: values[at].clip(*bounds), bounds
        )

    def among(self, name: str, values: list[Any]) -> Expression:
        at = self.add(self._entry("the formula", name, {"equals": values}))
        return Expression(lambda values: values[at], (0.0, 1.0), truth=True)

    def listed(self, name: str, levels: Any = None) -> Levels | None:
        """The column with the given levels, or else with those of `levels=`, if any."""
        levels = self.levels.get(fold_name(name)) if levels is None else levels
        column = None if levels is None else self._entry("levels", name, {"levels": levels})
        assert column is None or isinstance(column, Levels)
        return column

    def declared(self, name: str) -> bool:
        return fold_name(name) in self.ranges

    def numeric(self, name: str) -> list[int]:
        """The positions at which a column may be read as a number."""
        kinds = [isinstance(c, Numeric) or (isinstance(c, Unlisted) and c.guess) for c in self.columns]
        return [i for i, c in enumerate(self.columns) if kinds[i] and fold_name(c.column) == fold_name(name)]

    def reading(self, name: str) -> list[int]:
        """All the positions at which a column is read."""
        return [i for i, column in enumerate(self.columns) if fold_name(column.column) == fold_name(name)]

    def check_all_used(self) -> None:
        used = {fold_name(column.column): column.column for column in self.columns}
        for argument, given in (("ranges", self.ranges), ("levels", self.levels)):
            if unused := sorted(given.keys() - used.keys()):
                hint = nearest(unused[0], used.values(), "formula's columns")
                raise ValueError(f"{argument} names {unused[0]!r}, which is not a column of the formula; {hint}")

    def _entry(self, argument: str, name: str, entry: dict[str, Any]) -> Column:
        plain = {
            key: list(v) if isinstance(v, (np.ndarray, range)) or hasattr(v, "to_list") else v
            for key, v in entry.items()
        }
        if "range" in plain and isinstance(plain["range"], (list, tuple)):
            plain["range"] = [math.copysign(1e50, end) if end in ANY else end for end in plain["range"]]
        try:
            return entries.column(name, plain, self.file)
        except (TypeError, ValueError) as error:
            where = f"{argument}[{name!r}]" if argument != "the formula" else f"the comparison of {name!r}"
            raise ValueError(
                str(error).replace(f"columns.{name}.{next(iter(entry))}", where).replace(f"columns.{name}", where)
            ) from None


def _mapping(argument: str, given: Any) -> dict[str, Any]:
    if given is not None and not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
        raise TypeError(f"{argument} must map columns' names to lists")
    return {fold_name(name): value for name, value in (given or {}).items()}
