"""One release. Every field is public or has passed through the noise source."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from scipy import special

from torchlocal import checks
from torchlocal.results.layout import number, text_table
from torchlocal.results.ratio import Ratio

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
        unit: what the guarantee protects: "row", or "person" and the name of the ids' column.
        dof: the degrees of freedom of the t distribution that the interval uses, or None for the normal.
        ratio: for an instrumented term, what its interval and its first stage's strength are made from.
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
    unit: str = "row"
    dof: int | None = None
    ratio: Ratio | None = None

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval for the population coefficient. It costs no further privacy."""
        tail, error = (1 - checks.probability("level", level)) / 2, self._require_std_error()
        critical = -float(special.stdtrit(self.dof, tail) if self.dof else special.ndtri(tail))
        if self.ratio:
            return self.ratio.interval(critical)
        return self.value - critical * error, self.value + critical * error

    @property
    def statistic(self) -> float:
        """z, or with clusters t, for a coefficient of 0. For an instrumented term it is Anderson and Rubin's."""
        if self.std_error is None:
            return math.nan
        return math.copysign(self.ratio.statistic(0.0), self.value) if self.ratio else self.value / self.std_error

    @property
    def p_value(self) -> float | None:
        """The two-sided p-value for a coefficient of 0, or None without a standard error."""
        return None if self.std_error is None else self.two_sided(self.statistic)

    @property
    def first_stage_f(self) -> float | None:
        """The instruments' F statistic, with the privacy noise counted as error."""
        return self.ratio.strength if self.ratio else None

    def two_sided(self, statistic: float) -> float:
        return 2 * float(special.stdtr(self.dof, -abs(statistic)) if self.dof else special.ndtr(-abs(statistic)))

    def _require_std_error(self) -> float:
        if self.value is None:
            raise ValueError("this release was refused, so it has no interval")
        if self.std_error is None:
            raise ValueError("this release has no standard error; ask for one with release(..., interval=True)")
        return self.std_error

    def summary(self, level: float = 0.95) -> str:
        """As a row of a table of coefficients."""
        head, rows = cells([self], level)
        return text_table([title([self], len(rows))], head, rows, notes([self]))

    def __repr__(self) -> str:
        return self.summary()


def title(releases: Sequence[Release], rows: int) -> str:
    first = releases[0]
    unit, total = f"    unit: {first.unit}" * (first.unit != "row"), "    (total for the table)" * (rows > 1)
    return f"Method: {first.method}    epsilon: {first.epsilon:g}    delta: {first.delta:g}{unit}{total}"


def cells(releases: Sequence[Release], level: float, exponentiate: bool = False) -> tuple[list[str], list[list[str]]]:
    """(the heads of the columns, a row for each term)."""
    tail, first = (1 - checks.probability("level", level)) / 2, releases[0]
    if first.value is None:
        return ["", "coef"], [[release.term, "refused"] for release in releases]
    if first.std_error is not None:
        z = "t" if first.dof else "z"
        head = ["", "coef", "std err", z, f"P>|{z}|", f"[{tail:g}", f"{1 - tail:g}]"]
        return head, [_row(release, level, exponentiate) for release in releases]
    if exponentiate:
        return ["", "coef"], [[release.term, number(exponential(release.value))] for release in releases]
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
    if first.ratio:
        found.append(f"First-stage F: {first.ratio.strength:.1f}. The test and interval are Anderson and Rubin's.")
    warnings = {release.warning for release in releases}
    if len(releases) > 1 and len(warnings) == 1 and first.warning:
        return [*found, f"Warning (all terms): {first.warning}", *[NOT_PRIVATE] * (not first.private)]
    found += [f"Warning ({release.term}): {release.warning}" for release in releases if release.warning]
    found += dict.fromkeys(f"Refused: {release.advice}" for release in releases if release.advice)
    return found + [NOT_PRIVATE] * (not first.private)


def exponential(value: float) -> float:
    return math.inf if value > 700 else math.exp(value)


def _row(release: Release, level: float, exponentiate: bool) -> list[str]:
    assert release.std_error
    value, low, high = (exponential(x) if exponentiate else x for x in (release.value, *release.interval(level)))
    error, tests = release.std_error * (value if exponentiate else 1), (release.statistic, release.p_value)
    return [release.term, number(value), number(error), *(f"{x:.3f}" for x in tests), number(low), number(high)]
