"""Dates as Stata, SPSS and SAS store them: as numbers, which a column's display format marks as counts of time."""

import re
from dataclasses import dataclass

import numpy as np

DAY = 86_400_000  # in milliseconds, like every length of time here
LIMITS = np.datetime64("0001-01-01", "ms"), np.datetime64("9999-12-31T23:59:59", "ms")
# The months at whose start a leap second had just been added. Stata's %tC counts them.
LEAP_SECONDS = np.array(
    re.findall(
        r"\S+",
        """1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 1983-07 1985-07
        1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 2006-01 2009-01 2012-07 2015-07
        2017-01""",
    ),
    "M8[ms]",
)
SPSS_DATES = re.compile(r"([AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS)[\d.]*")
SAS_DATES = re.compile(
    r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|JULIAN|(WEEK|WORD)DAT[EX]|[BE]8601DA|IS8601DA"
    r"|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX)|MINGUO|NENGO|YEAR|QTRR?|MONTH|MONNAME|DAY|DOWNAME|WEEKDAY|WEEK[UVW]"
    r"|(?P<time>DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|([BE]|IS)8601D[NTXZ]|NLDATM[A-Z]*|EURDFDT))"
    r"[\d.]*"
)


@dataclass(frozen=True)
class Calendar:
    """Numbers as counts of `step` since `origin`. The unit of a step is "ms", "M" (months) or "week"."""

    origin: str
    step: int
    unit: str = "ms"
    whole: bool = False  # whether a fraction of a step is dropped
    leap_seconds: bool = False

    def moments(self, numbers: np.ndarray) -> np.ndarray:
        """The moment of each number, or NaT if it is missing or outside the years 1 to 9999."""
        known = np.abs(numbers) * self.step < (1e16 if self.unit == "ms" else 1e6)
        numbers = np.where(known, numbers, 0.0)
        steps = np.rint((np.floor(numbers) if self.whole else numbers) * self.step).astype(np.int64)
        if self.unit == "week":  # Stata's year has 52, and the first starts on 1 January
            found = (np.datetime64(self.origin, "Y") + steps // 52).astype("M8[ms]") + steps % 52 * 7 * DAY
        else:
            found = (np.array(self.origin, f"M8[{self.unit}]") + steps).astype("M8[ms]")
        if self.leap_seconds:
            found -= 1000 * np.searchsorted(LEAP_SECONDS + 1000 * np.arange(len(LEAP_SECONDS)), found, side="right")
        return np.where(known & (found >= LIMITS[0]) & (found <= LIMITS[1]), found, np.datetime64("NaT", "ms"))


STATA = {
    "c": Calendar("1960", 1),
    "C": Calendar("1960", 1, leap_seconds=True),
    "d": Calendar("1960", DAY, whole=True),
    "w": Calendar("1960", 1, "week", whole=True),
    "m": Calendar("1960", 1, "M", whole=True),
    "q": Calendar("1960", 3, "M", whole=True),
    "h": Calendar("1960", 6, "M", whole=True),
    "y": Calendar("0000", 12, "M", whole=True),
}


def stata(display: str) -> Calendar | None:
    found = re.match(r"%-?(?:t([cCdwmqhy])|d)", display)
    return STATA[found[1] or "d"] if found else None


def spss(display: str) -> Calendar | None:
    return Calendar("1582-10-14", 1000) if SPSS_DATES.fullmatch(display.upper()) else None


def sas(display: str) -> Calendar | None:
    if not (found := SAS_DATES.fullmatch(display.upper())):
        return None
    return Calendar("1960", 1000) if found["time"] else Calendar("1960", DAY, whole=True)
