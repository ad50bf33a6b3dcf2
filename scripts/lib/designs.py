"""Measure `regress` on research designs, real and simulated, with nothing declared, at delta 1e-6."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from scripts.lib import runner, studies
from torchlocal import Release, regress

DELTA, EXACT, BATCH = 1e-6, 1e9, 50
WOMEN, RAND = "sampleSelection/nlswork", "sampleSelection/RandHIE"
DESIGNS: dict[str, tuple[str, str, str, dict[str, Any]]] = {
    "factor": ("Ecdat/Star", "tmathssk ~ classk + totexpk + sex", "classk[T.small.class]", {}),
    "interaction": ("wooldridge/labsup", "hours ~ morekids*educ + age + black", "morekids:educ", {}),
    "counts": (RAND, "mdvis ~ logc + disea + female + xage", "logc", {"model": "poisson"}),
    "probit": ("AER/SmokeBan", "I(smoker == 'yes') ~ ban + age + education", "ban", {"model": "probit"}),
    "marginal effect": (
        "AER/HealthInsurance",
        "I(insurance == 'yes') ~ age + I(age**2) + married",
        "age",
        {"model": "logistic", "marginal": True},
    ),
    "weights": ("DAAG/nassCDS", "deploy ~ frontal + ageOFocc", "frontal", {"weights": "weight"}),
    "instrument": ("wooldridge/401ksubs", "pira ~ inc + age + [p401k ~ e401k]", "p401k", {}),
    "panel": (RAND, "lnmeddol ~ logc + disea + female + xage", "logc", {"person": "zper"}),
    "fixed effects": (WOMEN, "hours ~ msp + tenure | idcode + year", "msp", {"person": "idcode"}),
    "experience beside years": (WOMEN, "hours ~ ttl_exp + msp | idcode + year", "ttl_exp", {"person": "idcode"}),
}


def _interval(release: Release, truth: float) -> dict[str, Any]:
    low, high = release.interval()
    return {
        "miss": release.value - truth,
        "span": high - low,
        "holds": low <= truth <= high,
        "warns": bool(release.warning),
    }


@cache
def _population(name: str) -> tuple[pd.DataFrame, Release]:
    """The file, and its plain fit, which a release at a huge ε is."""
    file, formula, term, options = DESIGNS[name]
    frame = studies.read(file)
    frame = frame[[column for column in frame if column in formula or column in options.values()]]
    return frame, regress(formula, frame, term=term, epsilon=EXACT, delta=DELTA, seed=0, **options)[0]


def resampled(name: str, generator: np.random.Generator, **privacy: Any) -> dict[str, Any]:
    (frame, plain), (_, formula, term, options) = _population(name), DESIGNS[name]
    if person := options.get("person"):
        people = list(frame.groupby(person).indices.values())
        drawn = [people[i] for i in generator.integers(len(people), size=len(people))]
        ids = np.repeat(np.arange(len(drawn)), [len(rows) for rows in drawn])
        sample, units = frame.iloc[np.concatenate(drawn)].assign(**{person: ids}), len(people)
    else:
        sample, units = frame.iloc[generator.integers(len(frame), size=len(frame))], len(frame)
    found = _interval(regress(formula, sample, term=term, **options, **privacy)[0], plain.value)
    return found | {"units": units, "plain": plain.std_error}


def three_nulls(generator: np.random.Generator, **privacy: Any) -> dict[str, Any]:
    """Four arms without an effect, and errors whose spread differs by arm."""
    arm, age = generator.integers(4, size=10_000), generator.uniform(18, 90, 10_000)
    frame = pd.DataFrame({"arm": arm, "age": age, "y": age / 30 + (1 + arm / 4) * generator.normal(size=len(arm))})
    table = regress("y ~ C(arm) + age", frame, term="C(arm)", **privacy)
    return {"units": len(arm), "holds": table.wald_test().pvalue > 0.05, "warns": any(r.warning for r in table)}


def useless(count: int, generator: np.random.Generator, **privacy: Any) -> dict[str, Any]:
    """Instruments of pure noise, for a variable whose correlation with the error is 0.8."""
    frame = pd.DataFrame(generator.normal(size=(10_000, count + 3)), columns=["x", "u", "e", *"abc"[:count]])
    frame["d"] = 0.8 * frame.u + 0.6 * frame.e + frame.x
    frame["y"] = frame.d + frame.x + frame.u
    (release,) = regress(f"y ~ x + [d ~ {' + '.join('abc'[:count])}]", frame, term="d", **privacy)
    return _interval(release, 1.0) | {"units": len(frame)}


def clusters(spread: float, generator: np.random.Generator, **privacy: Any) -> dict[str, Any]:
    """Half of 40 schools are treated, and each school has an effect of its own."""
    school, x = generator.integers(40, size=100_000), generator.normal(size=100_000)
    y = 0.2 * (school % 2) + x + spread * generator.normal(size=40)[school] + generator.normal(size=len(x))
    frame = pd.DataFrame({"school": school, "treated": school % 2, "x": x, "y": y})
    (release,) = regress("y ~ treated + x", frame, term="treated", cluster="school", **privacy)
    return _interval(release, 0.2) | {"units": len(x), "plain": 2 * np.sqrt(spread**2 / 40 + 1 / len(x))}


def confounded(by_factor: bool, n: int, generator: np.random.Generator, **privacy: Any) -> dict[str, Any]:
    """A term that 20 sites, or 15 numbers, explain to about 85%. They drive the outcome too."""
    frame = pd.DataFrame(generator.normal(size=(n, 15))).add_prefix("z")
    controls, site = " + ".join(frame), generator.integers(20, size=n)
    shared = 2**0.5 * np.cos(site) if by_factor else frame.sum(axis=1) / 15**0.5
    x = shared + 0.4 * generator.normal(size=n)
    frame = frame.assign(site=site, x=x, y=0.3 * x + shared + 0.7 * generator.normal(size=n))
    (release,) = regress(f"y ~ x + {'C(site)' if by_factor else controls}", frame, term="x", **privacy)
    return _interval(release, 0.3) | {"units": n, "plain": 0.7 / 0.4 / n**0.5}


CASES: dict[str, Callable[..., dict[str, Any]]] = {
    **{name: partial(resampled, name) for name in DESIGNS},
    "joint test of three nulls": three_nulls,
    "one useless instrument": partial(useless, 1),
    "three useless instruments": partial(useless, 3),
    "40 clusters, strong": partial(clusters, 0.3),
    "40 clusters, weak": partial(clusters, 0.03),
    "confounded by 20 sites": partial(confounded, True, 10_000),
    "confounded by 15 numbers": partial(confounded, False, 5000),
}


def measure(name: str, epsilon: float, draws: range) -> list[dict[str, Any]]:
    return [
        {"design": name} | CASES[name](np.random.default_rng([1, draw]), epsilon=epsilon, delta=DELTA, seed=draw)
        for draw in draws
    ]


def summary(draws: pd.DataFrame) -> pd.DataFrame:
    draws = draws.reindex(columns=["design", "units", "miss", "span", "plain", "holds", "warns"])
    return pd.DataFrame(
        {
            "design": name,
            "units": f"{cell['units'].iloc[0]:,}",
            "error": np.sqrt(((cell["miss"] / cell["plain"]) ** 2).mean()),
            "width": cell["span"].quantile(0.5, "lower") / 3.92 / cell["plain"].iloc[0],
            "covers": f"{cell['holds'].mean():.1%}",
            "warns": f"{cell['warns'].mean():.1%}",
        }
        for name, cell in draws.groupby("design", sort=False)
    )


def main(argv: list[str] | None = None) -> None:
    parser = runner.arguments(__doc__, "designs")
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--epsilon", type=float, default=1.0)
    parser.add_argument("--only", default="", metavar="TEXT", help="only the designs whose name contains this")
    options = parser.parse_args(argv)
    draws = range(1 if options.quick else options.draws)
    tasks = {
        f"{name} {first}": partial(measure, name, options.epsilon, draws[first : first + BATCH])
        for name in CASES
        if options.only in name
        for first in draws[::BATCH]
    }
    if not tasks:
        parser.error(f"there is nothing to run; the designs are {', '.join(CASES)}")
    table = summary(runner.run(tasks, options.out, options.jobs, resume=False))
    table.to_csv(options.out / "designs.csv", index=False)
    print(runner.markdown(table))


if __name__ == "__main__":
    main()
