"""Terms as people type them: with any spacing or quotes, in either order of an interaction, and in sums."""

import difflib
import re
from collections.abc import Iterable

from torchlocal.results.layout import printable

_INTERVAL = re.compile(r"Interval\(([^,]+), ?([^,]+), ?closed='(right|left)'\)")
_MULTIPLE = re.compile(r"(\d+\.?\d*(?:e-?\d+)?|\.\d+)\s*\*\s*(.+)", re.S)


def split(text: str, marks: str) -> list[str]:
    """The pieces between `marks` outside brackets and quotes. Each but the first starts with its mark."""
    cuts, depth, quote = [0], 0, ""
    for i, character in enumerate(text):
        if quote:
            quote = "" if character == quote else quote
        elif character == "`" or (character in "'\"" and text[max(i - 1, 0)] in "( ,=[<>"):
            quote = character
        elif character in "([{)]}":
            depth += 1 if character in "([{" else -1
        elif character in marks and depth == 0:
            cuts.append(i)
    return [text[start:end] for start, end in zip(cuts, [*cuts[1:], None], strict=True)]


def parts(name: str) -> list[tuple[str, str | None]]:
    """(the variable, its level or None) for each part of an interaction."""
    found: list[tuple[str, str | None]] = []
    for piece in split(name, ":"):
        piece = piece.removeprefix(":").strip()
        start = next((i for i, c in enumerate(piece) if c == "[" and len(split(piece[:i] + ":", ":")) > 1), 0)
        level = piece[start + 1 : -1].removeprefix("T.") if start and piece.endswith("]") else None
        found.append((variable(piece if level is None else piece[:start]), level and _level(level)))
    return found


def variable(text: str) -> str:
    text = re.sub(r"\s+|`|\b(np|numpy|pd)\.", "", text).replace('"', "'")
    return re.sub(r"Q\('([^']*)'\)", r"\1", text)


def key(name: str) -> frozenset:
    """What two spellings of one term have in common."""
    return frozenset((re.sub(r"^C\(([^,]*).*\)$", r"\1", text), level) for text, level in parts(name))


def combination(text: str) -> list[tuple[float, str]]:
    """(multiple, name) for each term of a sum such as "2*a - b"."""
    found = []
    for piece in filter(str.strip, split(text, "+-")):
        sign, rest = -1.0 if piece.startswith("-") else 1.0, piece.lstrip("+-").strip()
        multiple = _MULTIPLE.fullmatch(rest)
        found.append((sign * float(multiple[1]), multiple[2]) if multiple else (sign, rest))
    return found


def nearest(name: str, options: Iterable[str], kind: str = "terms") -> str:
    listed = list(options)
    near = difflib.get_close_matches(name, listed, 1)
    more = f" and {len(listed) - 20} more" * (len(listed) > 20)
    return (
        f"did you mean {near[0]!r}?" if near else f"the {kind} are {printable(', '.join(listed[:20])) or 'none'}{more}"
    )


def _level(text: str) -> str:
    if found := _INTERVAL.fullmatch(text):
        text = ("({}, {}]" if found[3] == "right" else "[{}, {})").format(found[1], found[2])
    return re.sub(r"(?<![\w.])(\d+)\.0(?![\w.])", r"\1", text.strip()) if text[:1] in "([" else text.strip()
