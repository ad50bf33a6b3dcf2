"""A study's public description: the model, its outcome and its columns. Ranges and levels come from here alone."""

import codecs
import difflib
import math
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchlocal import checks
from torchlocal.design import Design
from torchlocal.domains import Product
from torchlocal.losses import LARGEST_OUTCOME, GLMLoss, LogisticLoss, RobustLoss, SquaredLoss
from torchlocal.problem import Problem, Targets
from torchlocal.tables.cells import fold, fold_name, spec_key
from torchlocal.tables.columns import DROP, Bins, Column, Levels, Numeric

FORMAT = 1
INTERCEPT = "intercept"


@dataclass(frozen=True)
class FileOptions:
    """What a spec says about its data file. Anything left as None is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    missing: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Spec:
    loss: GLMLoss
    outcome: Column
    columns: tuple[Column, ...]
    l2: float
    file: FileOptions

    @classmethod
    def load(cls, spec: "Spec | Mapping[str, Any] | str | os.PathLike") -> "Spec":
        """From the path of a TOML file, or from a mapping of the same shape."""
        if isinstance(spec, Spec):
            return spec
        if not isinstance(spec, (Mapping, str, os.PathLike)):
            raise TypeError(f"spec must be a path or a mapping, not {type(spec).__name__}")
        try:
            return _spec(spec if isinstance(spec, Mapping) else tomllib.loads(_text(Path(spec))))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{'spec' if isinstance(spec, Mapping) else spec}: {error}") from None

    @property
    def terms(self) -> list[str]:
        return [term for column in self.columns for term in column.terms] + [INTERCEPT]

    def problem(self) -> Problem:
        domain = Product(*(column.domain for column in self.columns))
        return Problem(self.loss, Design(domain, domain.columns, intercept=True), self.l2)

    def targets(self, term: str | list[str] | tuple[str, ...]) -> Targets:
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
        return Targets(tuple(terms[i] for i in chosen), np.eye(len(terms))[chosen], not isinstance(term, str))


def _text(path: Path) -> str:
    raw = path.read_bytes()
    try:
        text = raw.decode("utf-16" if raw[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError:
        raise ValueError("the file is not UTF-8 text; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _spec(raw: Mapping[str, Any]) -> Spec:
    if isinstance(raw.get("format"), bool) or raw.get("format", FORMAT) != FORMAT:
        raise ValueError(f"format is {raw['format']!r}, but this version of torchlocal reads format {FORMAT}")
    model = fold(raw["model"]) if isinstance(raw.get("model"), str) else None
    _table(
        "the top level",
        raw,
        {"format", "model", "outcome", "columns", "l2", "file"} | ({"scale"} if model == "robust" else set()),
    )
    if model not in ("logistic", "robust", "linear"):
        raise ValueError('model must be "logistic", "robust" or "linear"')
    outcome = _outcome(raw.get("outcome"), model)
    loss: GLMLoss = RobustLoss(raw.get("scale", 1.0)) if model == "robust" else LogisticLoss()
    if model == "linear" and isinstance(outcome, Numeric):
        loss = SquaredLoss(*outcome.limits)
    if not isinstance(raw.get("columns"), Mapping) or not raw["columns"]:
        raise ValueError("[columns] must describe at least one column")
    columns = tuple(_column(str(name), entry) for name, entry in raw["columns"].items())
    if any(fold_name(column.column) == fold_name(outcome.column) for column in columns):
        raise ValueError(f"{outcome.column!r} is the outcome, so it cannot be in [columns] too")
    spec = Spec(
        loss, outcome, columns, checks.positive("l2", raw.get("l2", 0.0), or_zero=True), _file(raw.get("file", {}))
    )
    if len({fold_name(term) for term in spec.terms}) < len(spec.terms):
        raise ValueError(
            f"two terms have the same name (one is always {INTERCEPT!r}); rename one, and give it `column`"
        )
    checks.feature_count(len(spec.terms) - 1)
    return spec


def _outcome(entry: Any, model: str) -> Column:
    keys = {"positive", "negative", "other", "above"} if model == "logistic" else {"range", "transform"}
    _table(f"the outcome of a {model} model", entry, {"column"} | keys)
    column = _name("outcome.column", entry.get("column"))
    if model == "robust" and "range" not in entry and "transform" not in entry:
        return Numeric(column, column, -LARGEST_OUTCOME, LARGEST_OUTCOME)
    if model != "logistic":
        return _numeric(column, column, entry, "outcome")
    if "above" in entry and len(entry) == 2:
        return Bins(
            column, column, (), (math.nextafter(_numbers("outcome.above", [entry["above"]])[0], math.inf),), (0, 1)
        )
    if "positive" not in entry or "above" in entry:
        raise ValueError("a logistic outcome needs either `positive`, the value that counts as 1, or `above` alone")
    codes = _codes("outcome", [entry.get("negative"), entry["positive"]])
    if "negative" not in entry and "other" not in entry:
        return Levels(column, column, (), codes, 0, one_other=True)
    if "negative" not in entry and entry["other"] != "negative":
        raise ValueError('outcome needs `negative`, unless other = "negative"')
    return Levels(column, column, (), codes, _other("outcome", entry, ["negative", "positive"]))


def _column(name: str, entry: Any) -> Column:
    where = f"columns.{name}"
    extras = {"range": {"transform"}, "levels": {"other"}, "bins": {"labels"}, "equals": set(), "between": set()}
    _table(where, entry, {"column", *extras, "transform", "other", "labels"})
    kinds = [kind for kind in extras if kind in entry]
    if len(kinds) != 1:
        raise ValueError(f"{where} needs exactly one of {', '.join(extras)}")
    kind, column = kinds[0], _name(f"{where}.column", entry.get("column", name))
    _table(f"{where}, which has {kind},", entry, {"column", kind, *extras[kind]})
    if kind == "range":
        return _numeric(name, column, entry, where)
    if kind == "equals":
        return Levels(name, column, (), _codes(where, [None, entry["equals"]]), 0)
    if kind == "between":
        low, high = _numbers(f"{where}.between", entry["between"], 2)
        return Bins(name, column, (), (low, math.nextafter(high, math.inf)), (0, 1, 0))
    if kind == "bins":
        cuts = _numbers(f"{where}.bins", entry["bins"])
        shown = [f"{cut:.15g}" for cut in cuts]
        default = [f"<{shown[0]}", *(f"{a} to {b}" for a, b in zip(shown, shown[1:], strict=False)), f"{shown[-1]}+"]
        labels = entry.get("labels", default)
        if not isinstance(labels, (list, tuple)) or len(labels) != len(default):
            raise ValueError(f"{where}.labels must list {len(default)} names, one more than there are cuts")
        return Bins(name, column, tuple(map(str, labels)), tuple(cuts), tuple(range(len(labels))))
    levels = entry["levels"]
    if not isinstance(levels, (list, tuple, Mapping)) or len(levels) < 2:
        raise ValueError(f"{where}.levels must list at least two levels")
    labels = ["+".join(map(str, level)) if isinstance(level, (list, tuple)) else str(level) for level in levels]
    groups = list(levels.values() if isinstance(levels, Mapping) else levels)
    return Levels(name, column, tuple(labels), _codes(where, groups), _other(where, entry, labels))


def _numeric(name: str, column: str, entry: Mapping[str, Any], where: str) -> Numeric:
    low, high = _numbers(f"{where}.range", entry.get("range"), 2)
    if entry.get("transform", "log") != "log":
        raise ValueError(f'{where}.transform must be "log"')
    if "transform" in entry and low <= 0:
        raise ValueError(f"{where}.range must start above 0 for a log transform")
    return Numeric(name, column, low, high, "transform" in entry)


def _codes(where: str, groups: list[Any]) -> dict[str, int]:
    codes: dict[str, int] = {}
    for code, group in enumerate(groups):
        for value in group if isinstance(group, (list, tuple)) else [] if group is None else [group]:
            if not isinstance(value, (str, int, float, np.number)) or value != value or not spec_key(value):
                raise ValueError(f"{where}: a level must be a number or text that is not empty, not {value!r}")
            if spec_key(value) in codes:
                raise ValueError(f"{where} lists {value!r} twice (case, spaces and leading zeros are ignored)")
            codes[spec_key(value)] = code
    if not codes:
        raise ValueError(f"{where} lists no value")
    return codes


def _other(where: str, entry: Mapping[str, Any], labels: list[str]) -> int | None:
    choices = {"error": None, "drop": DROP} | {spec_key(label): code for code, label in enumerate(labels)}
    if (choice := spec_key(entry.get("other", "error"))) not in choices:
        raise ValueError(f'{where}.other must be "error", "drop" or one of: {", ".join(labels)}')
    return choices[choice] if "other" in entry else None


def _file(entry: Any) -> FileOptions:
    _table("[file]", entry, {"encoding", "delimiter", "decimal", "sheet", "missing"})
    texts = {key: value for key, value in entry.items() if key != "missing"}
    if not all(isinstance(value, str) for value in texts.values()) or not isinstance(
        entry.get("missing", []), (list, tuple)
    ):
        raise ValueError("in [file], missing must be a list, and every other value text")
    options = FileOptions(**texts, missing=frozenset(map(spec_key, entry.get("missing", []))))
    if options.decimal not in (None, ".", ","):
        raise ValueError('file.decimal must be "." or ","')
    if options.delimiter is not None and (len(options.delimiter.encode()) != 1 or options.delimiter in '"\r\n'):
        raise ValueError("file.delimiter must be one ASCII character")
    try:
        "".encode(options.encoding or "utf-8")
    except LookupError:
        raise ValueError(f"file.encoding {options.encoding!r} is not a known encoding") from None
    return options


def _table(where: str, entry: Any, allowed: set[str]) -> None:
    if not isinstance(entry, Mapping):
        raise ValueError(f"{where} must be a table with keys from: {', '.join(sorted(allowed))}")
    for key in entry:
        if key not in allowed:
            near = difflib.get_close_matches(str(key).lower(), allowed, 1)
            raise ValueError(
                f"{where} takes no key {key!r}; "
                + (f"did you mean {near[0]!r}?" if near else f"it takes: {', '.join(sorted(allowed))}")
            )


def _name(where: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"{where} must be the name of a column")
    return value


def _numbers(where: str, values: Any, count: int | None = None) -> list[float]:
    if not isinstance(values, (list, tuple)) or not values or len(values) != (count or len(values)):
        raise ValueError(f"{where} must be {'[low, high]' if count else 'a list of cuts'}")
    numbers = checks.finite_array(where, [checks.number(f"each entry of {where}", value) for value in values])
    if (np.diff(numbers) <= 0).any():
        raise ValueError(f"{where} must be in increasing order")
    return numbers.tolist()
