"""A table as HTML, LaTeX, CSV or a plot. Names come from users' files, and stay text in each."""

import csv
import html
import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchlocal.results.layout import printable

_LATEX = {character: f"\\{character}" for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line's end it would start an option, as would *
    "]": "{]}",
    "*": "{*}",
    '"': r"\texttt{\char34}",
}


def as_html(title: Sequence[str], head: list[str], rows: list[list[str]], notes: Sequence[str]) -> str:
    def text(line: str) -> str:
        # In a notebook, dollars would start mathematics unless each stands in an element of its own.
        return html.escape(printable(line)).replace("$", "<span>$</span>")

    def row(cells: list[str], tag: str) -> str:
        name, *rest = map(text, cells)
        return f'<tr><th style="text-align: left">{name}</th>{"".join(f"<{tag}>{cell}</{tag}>" for cell in rest)}</tr>'

    return "\n".join([
        '<div class="tex2jax_ignore mathjax_ignore"><table style="text-align: right">',
        f'<caption style="text-align: left; caption-side: top">{"<br>".join(map(text, title))}</caption>',
        f"<thead>{row(head, 'th')}</thead>", "<tbody>", *(row(cells, "td") for cells in rows), "</tbody></table>",
        *(f"<p>{text(note)}</p>" for note in notes), "</div>",
    ])  # fmt: skip


def as_latex(title: Sequence[str], head: list[str], rows: list[list[str]], notes: Sequence[str]) -> str:
    """It needs no package."""

    def text(line: str) -> str:
        return "".join(_LATEX.get(character, character) for character in printable(line))

    def number(cell: str) -> str:
        plain = re.sub(r"e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", cell).replace("inf", r"\infty")
        return text(cell) if cell.isalpha() and cell != "inf" else f"${plain}$"

    body = [" & ".join([text(name), *map(number, cells)]) for name, *cells in rows]
    return "\n".join([
        rf"\begin{{tabular}}{{l{'r' * (len(head) - 1)}}}", r"\hline", " & ".join(map(text, head)) + r" \\", r"\hline",
        *(line + r" \\" for line in body), r"\hline", r"\end{tabular}",
        *(rf"\par{{\footnotesize {text(line)}\par}}" for line in (*title, *notes)),
    ])  # fmt: skip


def as_csv(records: list[dict[str, Any]]) -> str:
    """A spreadsheet would run text that starts like a formula, so that gets an apostrophe before it."""

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)

    writer = csv.DictWriter(text := io.StringIO(), list(records[0]), lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writeheader()
    writer.writerows({name: cell(value) for name, value in record.items()} for record in records)
    return text.getvalue()


def plot(records: list[dict[str, Any]], label: str, null: float, ax: Any) -> Any:
    """An unbounded interval runs to the edge, and one with a warning has a hollow mark."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise ImportError("coefplot needs matplotlib; install torchlocal[plot]") from None
        ax = pyplot.subplots(figsize=(6.4, 1.4 + 0.4 * len(records)), layout="constrained")[1]
    points = np.array([[r["conf_low"], r["estimate"], r["conf_high"]] for r in records], dtype=float)
    ends = np.r_[points[np.isfinite(points)], null]
    room = 0.06 * (np.ptp(ends) or 1)
    low, high = ends.min() - room, ends.max() + room
    ax.axvline(null, color="0.6", linewidth=1, linestyle="--")
    for i, (record, (left, value, right)) in enumerate(zip(records, points.clip(low, high), strict=True)):
        ax.hlines(i, left, right, color="C0", linewidth=2)
        ax.plot(value, i, "o", color="C0", markerfacecolor="white" if record["warning"] else "C0")
    ax.set_yticks(range(len(records)), [printable(record["term"]) for record in records], parse_math=False)
    ax.set(xlim=(low, high), ylim=(len(records) - 0.5, -0.5))
    ax.set_xlabel(label + "\nA hollow mark has a warning" * any(record["warning"] for record in records))
    return ax
