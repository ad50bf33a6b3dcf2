"""One release. Every field is public or has passed through the noise source."""

from dataclasses import dataclass, fields
from typing import Any

from scipy.special import ndtr, ndtri

from torchlocal import checks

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
        return _show(self)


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

    def __repr__(self) -> str:
        return _show(self) if self.private else _show(self).replace("private=False", f"private=False ({NOT_PRIVATE})")


def _show(result: Any) -> str:
    pairs = [(field.name, getattr(result, field.name)) for field in fields(result)]
    shown = [
        f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value!r}"
        for name, value in pairs
        if name == "value" or not (value is None or value is True)
    ]
    return f"{type(result).__name__}({', '.join(shown)})"
