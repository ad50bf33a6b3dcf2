"""A study's public description: the model, its outcome and its columns. Ranges and levels come from here alone."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchlocal import checks
from torchlocal.tables import entries, spec_file
from torchlocal.tables.cells import fold, fold_name
from torchlocal.tables.columns import Described, Numeric
from torchlocal.tables.entries import FileOptions

FORMAT = 1
INTERCEPT = "intercept"


@dataclass(frozen=True)
class Spec:
    model: str
    scale: float
    outcome: Described
    columns: tuple[Described, ...]
    l2: float
    file: FileOptions

    @classmethod
    def load(cls, spec: "Spec | Mapping[str, Any] | str | os.PathLike") -> "Spec":
        """From the path of a TOML file, or from a mapping of the same shape."""
        if isinstance(spec, Spec):
            return spec
        if not isinstance(spec, (Mapping, str, os.PathLike)):
            raise TypeError(f"spec must be a path or a mapping, not {type(spec).__name__}")
        where = "spec" if isinstance(spec, Mapping) else spec
        try:
            return _spec(spec if isinstance(spec, Mapping) else spec_file.load(Path(spec)))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{where}: {error}") from None
        except RecursionError:
            raise ValueError(f"{where}: its lists or tables are nested too deeply") from None
        except ArithmeticError:
            raise ValueError(f"{where}: a number in it is too large or too small to compute with") from None

    @property
    def terms(self) -> list[str]:
        return [term for column in self.columns for term in column.terms] + [INTERCEPT]

    def unranged(self) -> list[str]:
        """The numeric columns that have no range."""
        return [column.name for column in self.columns if isinstance(column, Numeric) and not column.ranged]

    def positions(self, term: str | list[str] | tuple[str, ...]) -> list[int]:
        """Of the named terms, among `terms`."""
        asked = [term] if isinstance(term, str) else term
        if not isinstance(asked, (list, tuple)) or not asked or not all(isinstance(name, str) for name in asked):
            raise ValueError("term must be the name of a term, or a list of names")
        terms = self.terms
        index = {fold_name(name): i for i, name in enumerate(terms)}
        index |= {fold_name(c.name): terms.index(c.terms[0]) for c in self.columns if isinstance(c, Numeric)}
        if unknown := [name for name in asked if fold_name(name) not in index]:
            raise ValueError(
                f"the spec has no term {unknown[0]!r}; a first level is the reference. Its terms: {', '.join(terms)}"
            )
        chosen = [index[fold_name(name)] for name in asked]
        if len(set(chosen)) < len(chosen):
            raise ValueError("a term is asked for twice")
        return chosen


def _spec(raw: Mapping[str, Any]) -> Spec:
    if isinstance(raw.get("format"), bool) or raw.get("format", FORMAT) != FORMAT:
        raise ValueError(f"format is {raw['format']!r}, but this version of torchlocal reads format {FORMAT}")
    model = fold(raw["model"]) if isinstance(raw.get("model"), str) else None
    entries.check_keys(
        "the top level",
        raw,
        {"format", "model", "outcome", "columns", "l2", "file"} | ({"scale"} if model == "robust" else set()),
    )
    if model not in ("logistic", "robust", "linear"):
        raise ValueError('model must be "logistic", "robust" or "linear"')
    file = entries.file_options(raw.get("file", {}))
    outcome = entries.outcome(raw.get("outcome"), model, file)
    scale = checks.positive("scale", raw.get("scale", 1.0))
    if not isinstance(raw.get("columns"), Mapping) or not raw["columns"]:
        raise ValueError("[columns] must describe at least one column")
    columns = tuple(entries.column(str(name), entry, file) for name, entry in raw["columns"].items())
    if any(fold_name(column.column) == fold_name(outcome.column) for column in columns):
        raise ValueError(f"{outcome.column!r} is the outcome, so it cannot be in [columns] too")
    spec = Spec(model, scale, outcome, columns, checks.positive("l2", raw.get("l2", 0.0), or_zero=True), file)
    if len({fold_name(term) for term in spec.terms}) < len(spec.terms):
        raise ValueError(
            f"two terms have the same name (one is always {INTERCEPT!r}); rename one, and give it `column`"
        )
    checks.feature_count(len(spec.terms) - 1)
    return spec
