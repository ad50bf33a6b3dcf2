"""An instrumental estimate, with the Anderson–Rubin test and its confidence set."""

import math
from dataclasses import dataclass

from scipy import special


@dataclass(frozen=True)
class Ratio:
    """β = centre + numerator/denominator.

    Attributes:
        numerator, denominator: the instrument's noisy coefficients for y − centre·d, and for d.
        covariance: that of their errors.
        instruments: how many were combined into one by a first stage on the same rows.
    """

    centre: float
    numerator: float
    denominator: float
    numerator_std: float
    denominator_std: float
    covariance: float
    instruments: int = 1

    @property
    def value(self) -> float:
        return self.centre + self.numerator / (self.denominator or 1e-300)

    @property
    def std_error(self) -> float:
        """The usual one, which holds only for a strong instrument."""
        return self._spread(self.value - self.centre) / abs(self.denominator or 1e-300)

    @property
    def strength(self) -> float:
        """The first stage's F statistic, with the privacy noise counted as error."""
        return self._t**2 / self.instruments

    def interval(self, critical: float) -> tuple[float, float]:
        """The least interval that holds every β whose test statistic is within ± `critical`."""
        k = self.instruments
        if k > 1:  # the combination leans toward the errors, by this much at most, and never past all k directions
            widest = math.sqrt(special.chdtri(k, 2 * special.ndtr(-critical)))
            critical = min(critical + self._lean, widest)
        if not self._t > critical or math.isinf(self.numerator_std):
            return -math.inf, math.inf
        # With both in units of their errors, the ends solve (a − b·s)² = critical²·(1 − 2ρs + s²).
        a, b, rho = self.numerator / self.numerator_std, self.denominator / self.denominator_std, self._correlation
        square, middle = b * b - critical**2, a * b - rho * critical**2
        half = math.sqrt(max(middle**2 - square * (a * a - critical**2), 0))
        unit = self.numerator_std / self.denominator_std / square
        return self.centre + (middle - half) * unit, self.centre + (middle + half) * unit

    def statistic(self, beta: float) -> float:
        """The size of the test's statistic for `beta`, as a standard normal's."""
        size = abs(self.numerator - (gap := beta - self.centre) * self.denominator) / self._spread(gap)
        if self.instruments == 1:
            return size
        return max(size - self._lean, -float(special.ndtri(special.chdtrc(self.instruments, size**2) / 2)), 0.0)

    @property
    def _t(self) -> float:
        return abs(self.denominator) / self.denominator_std

    @property
    def _lean(self) -> float:
        return (self.instruments - 1) / max(self._t, 1e-9)

    @property
    def _correlation(self) -> float:
        return self.covariance / self.numerator_std / self.denominator_std

    def _spread(self, gap: float) -> float:
        if math.isinf(self.numerator_std + self.denominator_std):
            return math.inf
        rho, other = self._correlation, gap * self.denominator_std
        return math.hypot(self.numerator_std - rho * other, other * math.sqrt(max(1 - rho**2, 0)))
