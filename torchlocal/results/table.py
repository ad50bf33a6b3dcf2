"""The releases of one call, as a table."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchlocal.results import export, hypotheses, names, storage
from torchlocal.results.hypotheses import WaldTest
from torchlocal.results.layout import text_table
from torchlocal.results.release import Release, cells, exponential, notes, title

RATIOS = {"logistic": "odds ratio", "poisson": "rate ratio"}


@dataclass(frozen=True)
class ReleaseTable(Sequence[Release]):
    """The releases of one call, by position or by term. Together they cost (epsilon, delta), and all else is free.

    Attributes:
        aliases: a second name for each term.
        correlation: that of the estimates' whole errors.
        nobs, rsquared: the noisy number of complete rows and R², if they were asked for.
        model, formula, notes: what `regress` fitted.
    """

    releases: tuple[Release, ...]
    aliases: tuple[str, ...] = field(default=(), compare=False)
    correlation: tuple[tuple[float, ...], ...] | None = None
    nobs: float | None = None
    rsquared: float | None = None
    model: str | None = None
    formula: str | None = None
    notes: tuple[str, ...] = ()

    @property
    def epsilon(self) -> float:
        return self.releases[0].epsilon

    @property
    def delta(self) -> float:
        return self.releases[0].delta

    @property
    def unit(self) -> str:
        return self.releases[0].unit

    def __getitem__(self, key: Any) -> Any:
        return self.releases[self._position(key) if isinstance(key, str) else key]

    def __iter__(self) -> Iterator[Release]:
        return iter(self.releases)

    def __len__(self) -> int:
        return len(self.releases)

    @property
    def params(self) -> Any:
        """The estimates, as a pandas Series. What was refused is NaN, here and below."""
        return self._series([release.value for release in self])

    @property
    def bse(self) -> Any:
        """The standard errors, privacy noise included."""
        return self._series([release.std_error for release in self])

    @property
    def pvalues(self) -> Any:
        return self._series([release.p_value for release in self])

    def conf_int(self, alpha: float = 0.05) -> Any:
        """A frame whose columns 0 and 1 hold the intervals' ends."""
        return (
            self.tidy(1 - alpha).set_index("term")[["conf_low", "conf_high"]].set_axis([0, 1], axis=1).rename_axis(None)
        )

    def cov_params(self) -> Any:
        """The covariance of the estimates, privacy noise included, as a frame."""
        import pandas as pd  # slow to import

        errors, correlation = self.bse, self._correlation()
        products = np.where(correlation == 0, 0, np.outer(errors, errors))
        return pd.DataFrame(correlation * products, errors.index, errors.index)

    def wald_test(self, hypothesis: Any = None) -> WaldTest:
        """A joint test: of text such as "a = 0, b = c", a list of terms, R, (R, r), or by default that all are 0."""
        matrix, target = hypotheses.restrictions(hypothesis, self._known_position, len(self))
        if (ratio := (first := self.releases[0]).ratio) and matrix.shape == (1, 1) and matrix.any():
            size = ratio.statistic(target[0] / matrix[0, 0])
            return WaldTest(size**2, first.two_sided(size), 1)
        values, errors = self.params.to_numpy(), self.bse.to_numpy()
        return hypotheses.wald(matrix, target, values, errors, self._correlation(), first.dof)

    def tidy(self, level: float = 0.95, *, exponentiate: bool = False) -> Any:
        """A frame with a row for each term. `exponentiate` gives odds or rate ratios, and their intervals."""
        import pandas as pd

        return pd.DataFrame(self._records(level, exponentiate))

    def summary(self, level: float = 0.95, *, exponentiate: bool = False) -> str:
        """The table of coefficients, laid out as statsmodels does."""
        return text_table(*self._parts(level, exponentiate))

    def to_html(self, level: float = 0.95, *, exponentiate: bool = False) -> str:
        return export.as_html(*self._parts(level, exponentiate))

    def to_latex(self, level: float = 0.95, *, exponentiate: bool = False) -> str:
        return export.as_latex(*self._parts(level, exponentiate))

    def to_csv(self, path: str | os.PathLike | None = None, level: float = 0.95, *, exponentiate: bool = False) -> str:
        """`tidy` as text, which is also written to `path` if there is one."""
        return _written(export.as_csv(self._records(level, exponentiate)), path)

    def to_json(self, path: str | os.PathLike | None = None) -> str:
        """All that the table holds, likewise. `from_json` and `load` give it back."""
        return _written(storage.dumps(self), path)

    def save(self, path: str | os.PathLike) -> None:
        """Keep the table, since it cannot be released again for free."""
        self.to_json(path)

    @classmethod
    def from_json(cls, text: str | bytes) -> "ReleaseTable":
        return cls(**storage.fields(text))

    @classmethod
    def load(cls, path: str | os.PathLike) -> "ReleaseTable":
        try:
            return cls.from_json(Path(path).read_bytes())
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    def coefplot(self, level: float = 0.95, *, exponentiate: bool = False, ax: Any = None) -> Any:
        """Draw the estimates with their intervals, and return matplotlib's axes."""
        privacy = f"ε = {self.epsilon:g}, δ = {self.delta:g}" if self.releases[0].private else "NOT PRIVATE"
        measure = {"coef": "coefficient"}.get(name := self._measure(exponentiate), name).capitalize()
        label = f"{measure} and {level * 100:g}% interval ({privacy})"
        return export.plot(self._records(level, exponentiate), label, float(exponentiate), ax)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.to_html()

    def _position(self, name: str) -> int:
        terms = [release.term for release in self]
        for options, wanted in ((terms, name), (self.aliases, name), (list(map(names.key, terms)), names.key(name))):
            if wanted in options:
                return options.index(wanted)  # type: ignore[arg-type]
        raise KeyError(f"the table has no term {name!r}; {names.nearest(name, terms)}")

    def _known_position(self, name: str) -> int:
        try:
            return self._position(name)
        except KeyError as error:
            raise ValueError(error.args[0]) from None

    def _series(self, values: list[float | None]) -> Any:
        import pandas as pd

        return pd.Series(values, [release.term for release in self], dtype=float)

    def _correlation(self) -> np.ndarray:
        if self.releases[0].std_error is None or (self.correlation is None and len(self) > 1):
            raise ValueError("this table has no covariance: it was refused, or released without interval=True")
        return np.array(self.correlation or [[1.0]])

    def _measure(self, exponentiate: bool) -> str:
        marginal = (self.model or "").endswith("marginal effects")
        if exponentiate and (marginal or self.model not in (None, *RATIOS, "linear", "robust")):
            raise ValueError("only coefficients have ratios, and not a probit's or marginal effects")
        return RATIOS.get(self.model or "", "exp(coef)") if exponentiate else "effect" if marginal else "coef"

    def _records(self, level: float, exponentiate: bool) -> list[dict[str, Any]]:
        self._measure(exponentiate)
        records = []
        for r in self:
            ends = (math.nan, math.nan) if r.std_error is None else r.interval(level)
            given = (r.value, r.std_error, r.p_value)
            value, error, p_value = (math.nan if number is None else number for number in given)
            shown, low, high = (exponential(number) if exponentiate else number for number in (value, *ends))
            records.append(
                {"term": r.term, "estimate": shown, "std_error": error * shown if exponentiate else error}
                | {"statistic": r.statistic, "p_value": p_value, "conf_low": low, "conf_high": high}
                | {"warning": r.warning or r.advice or ""}
            )
        return records

    def _parts(self, level: float, exponentiate: bool) -> tuple[list[str], list[str], list[list[str]], list[str]]:
        head, rows = cells(self.releases, level, exponentiate)
        fit = [
            f"{name}: {value:{form}}"
            for name, value, form in (
                ("Complete rows (noisy)", self.nobs, ",.0f"),
                ("R-squared (noisy)", self.rsquared, ".3f"),
            )
            if value is not None
        ]
        top = [f"{self.formula}    ({self.model})"] * bool(self.formula) + [title(self.releases, len(rows))]
        return top, [head[0], self._measure(exponentiate), *head[2:]], rows, [*fit, *self.notes, *notes(self.releases)]


def _written(text: str, path: str | os.PathLike | None) -> str:
    if path is not None:
        Path(path).write_text(text, encoding="utf-8", newline="")
    return text
