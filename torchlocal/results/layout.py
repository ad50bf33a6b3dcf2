"""Tables of numbers as text."""

import math


def number(value: float) -> str:
    return f"{value:.4f}" if 1e-3 <= abs(value) < 1e4 or not math.isfinite(value) or not value else f"{value:.3e}"


def printable(text: str) -> str:
    """A name from a file cannot start a line of its own, or send a terminal a command."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def grid(head: list[str], rows: list[list[str]]) -> list[str]:
    """The lines of a ruled table, whose first column holds names."""
    rows = [[printable(name), *cells] for name, *cells in (head, *rows)]
    width = max(len(row[0]) for row in rows)
    top, *lines = (name.ljust(width) + "".join(f" {cell:>10}" for cell in cells) for name, *cells in rows)
    return ["=" * len(top), top, "-" * len(top), *lines, "=" * len(top)]


def text_table(title: list[str], head: list[str], rows: list[list[str]], notes: list[str]) -> str:
    return "\n".join([*map(printable, title), *grid(head, rows), *map(printable, notes)])
