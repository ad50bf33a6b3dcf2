"""Expressions of one row, from a short list of operations. A syntax tree is walked, and no Python is ever run."""

import ast
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from torchlocal.checks import Array
from torchlocal.results.names import nearest
from torchlocal.tables.recipe import Function

Bounds = tuple[float, float]
ANY: Bounds = (-math.inf, math.inf)
MODULES = ("np", "numpy", "pd", "math")

_RISING: dict[str, Any] = {
    name: getattr(np, name)
    for name in (
        "log",
        "log2",
        "log10",
        "log1p",
        "exp",
        "expm1",
        "sqrt",
        "cbrt",
        "arcsinh",
        "tanh",
        "floor",
        "ceil",
        "sign",
    )
} | {"asinh": np.arcsinh, "ln": np.log, "round": np.rint, "int": np.trunc, "float": np.positive}
_COMPARISONS = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_OTHERS = ("I", "C", "Q", "cut", "abs", "square", "power", "sin", "cos", "minimum", "maximum", "clip", "where")
_SHIFT = "subtract and divide by public numbers, as in I((age - 40) / 10)"
_SPLINE = "write pieces at stated points, as in age + I(maximum(age - 40, 0)), or cut(age, [0, 40, 120])"
_LEARNERS = {
    **dict.fromkeys(("scale", "center", "standardize", "mean", "median", "std", "var", "sum", "min", "max"), _SHIFT),
    **dict.fromkeys(("bs", "cr", "cc", "cs", "ns", "te", "qcut", "quantile", "percentile", "rank"), _SPLINE),
    **dict.fromkeys(
        ("lag", "shift", "diff", "cumsum"), "make it a column from the person's own rows, and give person="
    ),
    "poly": "write the powers out, as in age + I(age**2)",
}


@dataclass(frozen=True)
class Expression:
    """`bounds` hold it wherever the columns keep to their ranges. `constant` is its value, if it has just one."""

    of: Function
    bounds: Bounds = ANY
    truth: bool = False
    constant: float | None = None


class Columns(Protocol):
    def number(self, name: str, dated: bool = False) -> Expression: ...

    def among(self, name: str, values: list[Any]) -> Expression: ...


def tree(text: str) -> ast.expr:
    """Names in backticks become Q("name")."""
    quoted = re.sub(r"""("[^"]*"|'[^']*')|`([^`]*)`""", lambda found: found[1] or f"Q({found[2]!r})", text)
    try:
        return ast.parse(quoted.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ValueError(f"{text!r} is not an expression") from None


def called(node: ast.expr) -> str | None:
    """The name of the function that `node` calls, without its module."""
    if not isinstance(node, ast.Call):
        return None
    return node.func.id if isinstance(node.func, ast.Name) else getattr(node.func, "attr", None)


def column_name(node: ast.expr) -> str | None:
    if isinstance(node, ast.Call) and called(node) == "Q" and len(node.args) == 1:
        return name if isinstance(name := literal(node.args[0]), str) else None
    text = ast.unparse(node)
    return (
        text
        if re.fullmatch(r"[^\W\d][\w.]*", text) and not isinstance(node, ast.Constant) and _named_constant(text) is None
        else None
    )


def literal(node: ast.expr) -> Any:
    """A number, text, truth value or list of these."""
    if isinstance(node, (ast.List, ast.Tuple, ast.Set)):
        return [literal(part) for part in node.elts]
    if isinstance(node, ast.Constant) and isinstance(node.value, (str, int, float)):
        return node.value
    if (
        isinstance(node, ast.UnaryOp)
        and isinstance(node.op, ast.USub)
        and isinstance(inner := literal(node.operand), (int, float))
    ):
        return -inner
    if (value := _named_constant(ast.unparse(node))) is None:
        raise ValueError(
            f"{ast.unparse(node)} must be written out as a number, as text in quotes, or as a list of these"
        )
    return value


def expression(node: ast.expr, columns: Columns) -> Expression:
    def inner(part: ast.expr) -> Expression:
        return expression(part, columns)

    if (name := column_name(node)) is not None:
        return columns.number(name)
    match node:
        case ast.Constant() | ast.Attribute() | ast.Name():
            return _constant(literal(node))
        case ast.UnaryOp(op=ast.Not() | ast.Invert()):
            return _combined(lambda a: a == 0, [inner(node.operand)], truth=True)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
            return _combined(np.negative if isinstance(node.op, ast.USub) else np.positive, [inner(node.operand)])
        case ast.BinOp():
            return _binary(node.op, inner(node.left), inner(node.right))
        case ast.BoolOp():
            return _logical(isinstance(node.op, ast.And), list(map(inner, node.values)))
        case ast.Compare():
            sides = [node.left, *node.comparators]
            if any(isinstance(getattr(side, "op", None), (ast.BitAnd, ast.BitOr)) for side in sides):
                raise ValueError(
                    "& and | bind more tightly than comparisons; add brackets, as in I((a == 1) | (b == 1))"
                )
            return _logical(True, [_compared(*each, columns) for each in zip(sides, node.ops, sides[1:], strict=False)])
        case ast.Call():
            return _call(node, columns)
    raise ValueError(f"{ast.unparse(node)} is not allowed in a formula, which is never run as Python")


def _named_constant(text: str) -> float | None:
    module, _, name = text.rpartition(".")
    known = module in MODULES or text == "inf"
    return {"inf": math.inf, "pi": math.pi, "e": math.e}.get(name) if known else None


def _constant(value: Any) -> Expression:
    if isinstance(value, str):
        raise ValueError(f'text such as {value!r} can only be compared with a column, as in I(arm == "mail")')
    number = float(max(min(value, math.inf), -math.inf)) if abs(value) < 1e308 else math.inf if value > 0 else -math.inf
    return Expression(lambda values: np.full(values.shape[1], number), (number, number), constant=number)


def _combined(
    function: Callable, parts: list[Expression], truth: bool = False, bounds: Bounds | None = None
) -> Expression:
    """Without `bounds`, the function must be monotone in each argument while the others are held."""

    def of(values: Array) -> Array:
        given = [part.of(values) for part in parts]
        return np.where(np.logical_or.reduce([np.isnan(each) for each in given]), math.nan, function(*given))

    with np.errstate(all="ignore"):
        if all(part.constant is not None for part in parts):
            return _constant(float(of(np.zeros((0, 1)))[0]))
        if bounds is None and not truth:
            corners = function(*np.meshgrid(*(np.array(part.bounds) for part in parts)))
            bounds = ANY if np.isnan(corners).any() else (float(corners.min()), float(corners.max()))
    return Expression(of, bounds or (0.0, 1.0), truth)


def _binary(operator: ast.operator, a: Expression, b: Expression) -> Expression:
    match operator:
        case ast.Add() | ast.Sub() | ast.Mult():
            return _combined({ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply}[type(operator)], [a, b])  # type: ignore[index]
        case ast.Div() | ast.FloorDiv():
            function = np.divide if isinstance(operator, ast.Div) else np.floor_divide
            return _combined(function, [a, b], bounds=ANY if b.bounds[0] <= 0 <= b.bounds[1] else None)
        case ast.Mod():
            return _combined(np.mod, [a, b], bounds=(min(b.bounds[0], 0), max(b.bounds[1], 0)))
        case ast.Pow():
            a = _absolute(a) if b.constant is not None and b.constant % 2 == 0 else a
            monotone = a.bounds[0] >= 0 or (b.constant or 0) > 0
            return _combined(np.power, [a, b], bounds=None if monotone else ANY)
        case ast.BitAnd() | ast.BitOr():
            return _logical(isinstance(operator, ast.BitAnd), [a, b])
    raise ValueError("write a power with **; the other operators are + - * / // % & | and ~")


def _absolute(a: Expression) -> Expression:
    return _combined(np.abs, [a], bounds=(max(a.bounds[0], -a.bounds[1], 0), max(map(abs, a.bounds))))


def _logical(both: bool, parts: list[Expression]) -> Expression:
    reduce = np.logical_and.reduce if both else np.logical_or.reduce
    return parts[0] if len(parts) == 1 else _combined(lambda *given: reduce(given), parts, truth=True)


def _compared(left: ast.expr, operator: ast.cmpop, right: ast.expr, columns: Columns) -> Expression:
    texts = [isinstance(side, ast.Constant) and isinstance(side.value, str) for side in (left, right)]
    listed = isinstance(operator, (ast.In, ast.NotIn))
    if listed or (any(texts) and isinstance(operator, (ast.Eq, ast.NotEq))):
        left, right = (right, left) if texts[0] else (left, right)
        found = _among(left, literal(right), columns)
        return (
            _combined(lambda a: a == 0, [found], truth=True) if isinstance(operator, (ast.NotIn, ast.NotEq)) else found
        )
    if type(operator) not in _COMPARISONS:
        raise ValueError("compare with == != < <= > >= or in")
    if not any(texts):
        return _combined(
            _COMPARISONS[type(operator)], [expression(left, columns), expression(right, columns)], truth=True
        )
    day, name = _day(literal(left if texts[0] else right)), column_name(right if texts[0] else left)
    if name is None:
        raise ValueError("only a column can be compared with a date")
    sides = [day, columns.number(name, dated=True)][:: 1 if texts[0] else -1]
    return _combined(_COMPARISONS[type(operator)], sides, truth=True)


def _among(node: ast.expr, values: Any, columns: Columns) -> Expression:
    if (name := column_name(node)) is None:
        raise ValueError(f"only a column can be compared with text or a list, and not {ast.unparse(node)}")
    return columns.among(name, values if isinstance(values, list) else [values])


def _day(text: str) -> Expression:
    try:
        return _constant(int(np.datetime64(text, "D").astype(int)) if re.fullmatch(r"\d{4}-\d\d-\d\d", text) else text)
    except ValueError:
        raise ValueError(f"text has no order, unless it is a date such as '2026-03-14'; {text!r} is not") from None


def _call(node: ast.Call, columns: Columns) -> Expression:
    name, owner = called(node) or "", getattr(node.func, "value", None)
    method = owner is not None and ast.unparse(owner) not in MODULES
    if name in _LEARNERS:
        raise ValueError(
            f"{name}() learns from all the rows, so one person would change every other; {_LEARNERS[name]}"
        )
    if owner is not None and method and len(node.args) == 1 and name == "isin":
        return _among(owner, literal(node.args[0]), columns)
    if (
        owner is not None
        and method
        and name == "astype"
        and [ast.unparse(a).strip("'") for a in node.args] in (["int"], ["float"])
    ):
        return _combined(_RISING[ast.unparse(node.args[0]).strip("'")], [expression(owner, columns)])
    if method or name not in (*_RISING, *_OTHERS):
        hint = nearest(name, (*_OTHERS, *_RISING), "functions")
        raise ValueError(
            f"{ast.unparse(node.func)}() is not allowed in a formula, which is never run as Python; {hint}"
        )
    if name in ("C", "cut", "Q"):
        raise ValueError(f"{name}() makes a term or names a column, and cannot be used like this")
    if node.keywords:
        raise ValueError(f"give the arguments of {name}() without their names")
    match name, [expression(part, columns) for part in node.args]:
        case "I", [a]:
            return a
        case _, [a] if name in _RISING:
            lowest = {"log1p": -1.0}.get(name, 0.0 if name.startswith(("l", "sqrt")) else -math.inf)
            return _combined(
                _RISING[name], [Expression(a.of, (max(a.bounds[0], lowest), a.bounds[1]), constant=a.constant)]
            )
        case "abs", [a]:
            return _absolute(a)
        case "sin" | "cos", [a]:
            return _combined(getattr(np, name), [a], bounds=(-1.0, 1.0))
        case "square", [a]:
            return _binary(ast.Pow(), a, _constant(2))
        case "power", [a, b]:
            return _binary(ast.Pow(), a, b)
        case ("minimum" | "maximum", [_, _] as parts) | ("clip", [_, _, _] as parts):
            return _combined(getattr(np, name), parts)
        case "where", [test, a, b]:

            def chosen(values: Array) -> Array:
                which = test.of(values)
                return np.where(np.isnan(which), math.nan, np.where(which != 0, a.of(values), b.of(values)))

            return Expression(chosen, (min(a.bounds[0], b.bounds[0]), max(a.bounds[1], b.bounds[1])))
    raise ValueError(f"{name}() has the wrong number of arguments")
