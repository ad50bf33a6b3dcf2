"""One release. Every field is public or has passed through the noise source."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from scipy.special import ndtr, ndtri

from torchlocal import checks
from torchlocal.results.layout import grid, number, printable

NOT_PRIVATE = "NOT PRIVATE: the noise was seeded"


@dataclass(frozen=True)
class Certificate:
    """Noisy bounds on the Hessian H at the fit, which hold except with a probability that δ covers.

    Attributes:
        min_eigenvalue: a lower bound on λmin(H), penalty included. 0 if nothing was certified.
        leverage: an upper bound on xᵀH⁻¹x over the domain. Infinite if nothing was certified.
        stability: a lower bound on how many rows must be replaced before the fit can break down.
        max_eigenvalue: an upper bound on λmax(H), from the paper's analysis only.
    """

    min_eigenvalue: float
    leverage: float
    stability: float
    max_eigenvalue: float | None = None

    def __repr__(self) -> str:
        shown = [f"{name}={value:.6g}" for name, value in vars(self).items() if value is not None]
        return f"Certificate({', '.join(shown)})"


@dataclass(frozen=True)
class Release:
    """One private estimate.

    Attributes:
        value: the estimate: a float, a tuple for the whole vector, or None if refused.
        method: "certified", "one-step" or "refused".
        epsilon, delta: the total of the call that made it, spent even if it refused.
        noise_std: the standard deviation of the noise last added, where that is public.
        std_error: for the population coefficient: sampling error, privacy noise and the pilot's error.
        warning: why the estimate or its interval should not be trusted, or None.
        advice: after a refusal, what may help.
        private: False if the noise was seeded.
        penalty: that of the fit, in words, where the method has such a setting.
        note: why this method was used, if it was not the one asked for.
        terms: for the whole vector, the names of its entries.
    """

    term: str
    value: Any
    method: str
    epsilon: float
    delta: float
    noise_std: float | None = None
    std_error: float | None = None
    certificate: Certificate | None = None
    warning: str | None = None
    advice: str | None = None
    private: bool = True
    penalty: str | None = None
    note: str | None = None
    terms: tuple[str, ...] | None = None

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval for the population coefficient. It costs no further privacy."""
        half = -float(ndtri((1 - checks.probability("level", level)) / 2)) * self._require_std_error()
        return self.value - half, self.value + half

    @property
    def p_value(self) -> float | None:
        """The two-sided p-value for a coefficient of 0, or None without a standard error."""
        return None if self.std_error is None else 2 * float(ndtr(-abs(self.value) / self.std_error))

    def _require_std_error(self) -> float:
        if self.value is None:
            raise ValueError("this release was refused, so it has no interval")
        if self.std_error is None:
            raise ValueError("this release has no standard error; ask for one with release(..., interval=True)")
        return self.std_error

    def summary(self, level: float = 0.95) -> str:
        """As a row of a table of coefficients."""
        return summary([self], level)

    def __repr__(self) -> str:
        return self.summary()


def summary(releases: Sequence[Release], level: float) -> str:
    """The releases of one call, laid out as statsmodels does, with only the columns that they have."""
    head, rows = cells(releases, level)
    first = releases[0]
    total = "    (total for the table)" * (len(rows) > 1)
    title = f"Method: {first.method}    epsilon: {first.epsilon:g}    delta: {first.delta:g}{total}"
    return "\n".join([title, *grid(head, rows), *map(printable, notes(releases))])


def cells(releases: Sequence[Release], level: float) -> tuple[list[str], list[list[str]]]:
    """(the heads of the columns, a row for each term)."""
    tail, first = (1 - checks.probability("level", level)) / 2, releases[0]
    if first.value is None:
        return ["", "coef"], [[release.term, "refused"] for release in releases]
    if first.std_error is not None:
        return ["", "coef", "std err", "z", "P>|z|", f"[{tail:g}", f"{1 - tail:g}]"], [_row(r, level) for r in releases]
    entries = [(release.term, release.value, release.noise_std) for release in releases]
    if isinstance(first.value, tuple):
        names = first.terms or [str(i) for i in range(len(first.value))]
        entries = [(name, value, first.noise_std) for name, value in zip(names, first.value, strict=True)]
    head = ["", "coef", *["noise std"] * (first.noise_std is not None)]
    return head, [[name, *(number(part) for part in parts if part is not None)] for name, *parts in entries]


def notes(releases: Sequence[Release]) -> list[str]:
    first = releases[0]
    found = [f"{name}: {text}" for name, text in (("Penalty", first.penalty), ("Note", first.note)) if text]
    if first.std_error is None and first.noise_std is not None and not isinstance(first.value, tuple):
        found.append("For a standard error and an interval, release with interval=True.")
    found += [f"Warning ({release.term}): {release.warning}" for release in releases if release.warning]
    found += dict.fromkeys(f"Refused: {release.advice}" for release in releases if release.advice)
    return found + [NOT_PRIVATE] * (not first.private)


def _row(release: Release, level: float) -> list[str]:
    assert release.std_error
    tests = [f"{release.value / release.std_error:.3f}", f"{release.p_value:.3f}"]
    return [
        release.term,
        *map(number, (release.value, release.std_error)),
        *tests,
        *map(number, release.interval(level)),
    ]
