"""The releases of one call, as a table."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from torchlocal import checks
from torchlocal.results.release import NOT_PRIVATE, Release


@dataclass(frozen=True)
class ReleaseTable(Sequence[Release]):
    """The releases of one call, by position or by term. Together they cost (epsilon, delta)."""

    releases: tuple[Release, ...]

    @property
    def epsilon(self) -> float:
        return self.releases[0].epsilon

    @property
    def delta(self) -> float:
        return self.releases[0].delta

    def __getitem__(self, key: Any) -> Any:
        return {release.term: release for release in self}[key] if isinstance(key, str) else self.releases[key]

    def __iter__(self) -> Iterator[Release]:
        return iter(self.releases)

    def __len__(self) -> int:
        return len(self.releases)

    def summary(self, level: float = 0.95) -> str:
        """The table of coefficients, laid out as statsmodels does."""
        tail = (1 - checks.probability("level", level)) / 2
        width = max(len(release.term) for release in self)

        def line(term: str, cells: list[str]) -> str:
            return (term.ljust(width) + "".join(cell.rjust(11) for cell in cells)).rstrip()

        head = line("", ["coef", "std err", "z", "P>|z|", f"[{tail:g}", f"{1 - tail:g}]"])
        first = self.releases[0]
        notes = [f"Warning ({r.term}): {r.warning}" for r in self if r.warning]
        notes += dict.fromkeys(f"Refused: {r.advice}" for r in self if r.advice)
        return "\n".join([
            f"Method: {first.method}    epsilon: {first.epsilon:g}    delta: {first.delta:g}    (total for the table)",
            "=" * len(head), head, "-" * len(head),
            *(line(release.term, _cells(release, level)) for release in self),
            "=" * len(head), *notes, *([] if first.private else [NOT_PRIVATE]),
        ])  # fmt: skip

    def __repr__(self) -> str:
        return self.summary()


def _cells(release: Release, level: float) -> list[str]:
    if release.std_error is None:
        return ["refused" if release.value is None else _number(release.value)]
    z = [f"{release.value / release.std_error:.3f}", f"{release.p_value:.3f}"]
    return [_number(release.value), _number(release.std_error), *z, *map(_number, release.interval(level))]


def _number(value: float) -> str:
    return f"{value:.4f}" if 1e-3 <= abs(value) < 1e4 or not math.isfinite(value) else f"{value:.3e}"
