"""A formula's terms, as text. formulaic parses them, and nothing is evaluated."""

import re
from dataclasses import dataclass

from torchlocal.results.names import split

LONGEST, MOST_CROSSINGS = 10_000, 9
EXAMPLE = 'as in "log(wage) ~ union + educ"'


@dataclass(frozen=True)
class Factor:
    """`text` is a column's name if it is `bare`, and otherwise an expression."""

    text: str
    bare: bool


Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    """outcome ~ terms + [endogenous ~ instruments] | effects."""

    outcome: Factor
    terms: tuple[Term, ...]
    intercept: bool
    endogenous: Term | None
    instruments: tuple[Term, ...]
    effects: tuple[Term, ...]


def parse(text: str) -> Formula:
    if not isinstance(text, str):
        raise TypeError(f"formula must be text, {EXAMPLE}")
    if len(text) > LONGEST:
        raise ValueError(f"the formula is longer than {LONGEST:,} characters")
    if found := re.search(
        "[\u2018\u2019\u201c\u201d\u2212\u2013\u223c\u02dc]", re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", text)
    ):
        raise ValueError(f"the formula has the typographic character {found[0]!r}; type a plain one")
    sides = split(" ".join(text.splitlines()), "~")
    if len(sides) != 2 or not sides[0].strip():
        raise ValueError(f"a formula needs an outcome and one ~, with its brackets and quotes closed, {EXAMPLE}")
    right, *effects = (piece.lstrip("|") for piece in split(sides[1][1:], "|"))
    if len(effects) > 1:
        raise ValueError("a formula takes one |, for fixed effects; write an instrument as + [d ~ z]")
    pieces = split(right, "+-")
    stages = [piece for piece in pieces if piece.lstrip("+ \t").startswith("[")]
    endogenous, instruments = _stage(stages) if stages else (None, ())
    terms, intercept = _terms("".join(piece for piece in pieces if piece not in stages).strip().lstrip("+") or "1")
    outcome = _terms(sides[0])[0]
    if len(outcome) != 1 or len(outcome[0]) != 1 or len(split(sides[0].strip(), "+-*/")) > 1:
        raise ValueError("the outcome must be one column or expression; put arithmetic inside I(), as in I(a - b)")
    return Formula(outcome[0][0], terms, intercept, endogenous, instruments, _terms(effects[0])[0] if effects else ())


def _stage(stages: list[str]) -> tuple[Term, tuple[Term, ...]]:
    text = stages[0].lstrip("+ \t").strip()
    sides = split(text[1:-1], "~")
    if len(stages) > 1 or not text.endswith("]") or len(sides) != 2:
        raise ValueError("a formula takes one bracket of instruments, as in + [d ~ z1 + z2]")
    endogenous, instruments = _terms(sides[0])[0], _terms(sides[1][1:])[0]
    if len(endogenous) != 1 or not instruments:
        raise ValueError("the bracket needs one endogenous variable, and at least one instrument")
    return endogenous[0], instruments


def _terms(text: str) -> tuple[tuple[Term, ...], bool]:
    """(the terms, lowest order first; whether there is an intercept)."""
    from formulaic.errors import FormulaicError  # slow to import
    from formulaic.parser import DefaultFormulaParser

    _refuse_traps(text)
    try:
        parsed = list(DefaultFormulaParser().get_terms(text).root)
    except (FormulaicError, SyntaxError, AttributeError, RecursionError, MemoryError, ValueError) as error:
        cause = re.sub(r"\x1b\[[\d;]*m|⧛|⧚", "", str(error)).strip().splitlines() or [type(error).__name__]
        raise ValueError(f"the formula cannot be parsed at {text.strip()!r}: {cause[0]}") from None
    terms = []
    for term in parsed:
        if str(term) != "1" and any(factor.eval_method.value == "literal" for factor in term.factors):
            raise ValueError(f"the term {term} holds a constant; put arithmetic inside I()")
        if str(term) != "1":
            terms.append(tuple(Factor(factor.expr, factor.eval_method.value == "lookup") for factor in term.factors))
    return tuple(sorted(terms, key=len)), len(terms) < len(parsed)


def _refuse_traps(text: str) -> None:
    """Operators that would silently mean something else, or make more terms than any model can hold."""
    outer = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "x", text)
    for _ in range(20):  # the arguments of calls, innermost first
        outer = re.sub(r"([\w.]+)\([^()]*\)|\{[^{}]*\}", r"\1_", outer)
        outer = re.sub(r"(\w\([^()]*)\([^()]*\)", r"\1x", outer)
    if found := re.search(r"([\w.]+)\s*(\*\*|\^)\s*(\d+)", outer):
        name = found[1].rstrip("_") or "x"
        raise ValueError(f"outside I(), {found[2]} crosses terms and is no power; write I({name}**{found[3]})")
    if re.search(r"[<>=!]", outer):
        raise ValueError('put a comparison inside I(), as in I(voted == "yes")')
    if re.search(r"(?<![\w.])\.(?![\w.])", outer):
        raise ValueError("name each column; . is not expanded")
    for piece in split(outer, "+-"):
        size = len(re.findall(r"[\w.]+", piece))
        powers = [int(power[:3]) for power in re.findall(r"(?:\*\*|\^)\s*(\d+)", piece)]
        crossed = len(re.findall(r"[*:]\s*\(|(?<!\*)\*(?!\*)", piece))
        if crossed > MOST_CROSSINGS or len(powers) > 1 or size ** max([1, *powers]) * 2**crossed > 1e5:
            raise ValueError("the formula crosses too many terms")
