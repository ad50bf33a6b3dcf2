"""Measure both methods at delta 1e-6: error over the oracle's, coverage and width of intervals, and certified noise."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from baselines import non_private_best_share, objective_perturbation
from scripts.lib import problems, runner
from scripts.lib.problems import DELTA
from torchlocal.privacy.calibration import gaussian_mu

MAIN = ["California", "Michigan", "synthetic 1", "synthetic 5", "census2000"]
HARD = ["labsup", "catholic", "RAND any visit", "RAND rare level", "RAND visits", "401k income", "401k assets"]
CERTIFIED = [("synthetic 1", 100_000, 1.0), ("census2000 robust", 29_501, 2.0), ("California", 400_000, 4.0)]
BATCH = 100
FIRST_SEED = 2_000_000  # the defaults were chosen on other draws
COMPARED = 200  # draws on which objective perturbation runs too


def one_step_draws(name: str, folder: Path, n: int, first: int, count: int) -> list[dict[str, Any]]:
    study, rows = problems.named(name, folder), []
    j, estimator = study.coordinate, study.one_step(1.0)
    for draw in range(first, first + count):
        seed = FIRST_SEED + draw
        X, y = study.draw(n, seed)
        release = estimator.release(X, y, coordinate=j, seed=seed + n)
        low, high = release.interval()
        row = {"study": name, "n": n, "covers": low <= study.truth()[j] <= high, "warns": release.warning is not None}
        if n >= 5000:  # smaller samples often have no exact fit
            theta, sensitivity = study.exact(X, y)
            row |= {"error": release.value - theta[j], "oracle": sensitivity / gaussian_mu(1.0, DELTA)}
            row |= {"width": release.std_error / study.sandwich_error(X, y, theta)}
            if study.loss.bounded and draw < COMPARED and name in MAIN:
                given: dict[str, Any] = {"epsilon": 1.0, "delta": DELTA, "intercept": study.intercept}
                share = non_private_best_share(X, y, study.loss, study.domain, coordinate=j, **given)
                rival = objective_perturbation(
                    X, y, study.loss, study.domain, share=share, seed=seed, start=theta, **given
                )
                row["objective"] = rival.theta[j] - theta[j]
        rows.append(row)
    return rows


def certified_draws(name: str, folder: Path, n: int, epsilon: float, count: int) -> list[dict[str, Any]]:
    study = problems.named(name, folder)
    X, y = study.draw(n, FIRST_SEED)
    (theta, sensitivity), j = study.exact(X, y), study.coordinate
    private, oracle = study.wrap(theta, epsilon), sensitivity / gaussian_mu(epsilon, DELTA)
    releases = [private.release(X, y, coordinate=j) for _ in range(count)]
    return [
        {
            "study": name,
            "n": n,
            "epsilon": epsilon,
            "method": r.method,
            "ratio": r.noise_std / oracle,
            "z": (r.value - theta[j]) / r.noise_std,
        }
        for r in releases
    ]


def _rms(values: pd.Series) -> float:
    return float(np.sqrt((values.astype(float) ** 2).mean()))


def one_step_table(draws: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for (name, n), cell in draws.groupby(["study", "n"], sort=False):
        oracle = cell["oracle"].median()
        rows.append(
            {
                "problem": name,
                "n": f"{n:,}",
                "draws": len(cell),
                "RMSE / oracle": _rms(cell["error"]) / oracle,
                "objective perturbation": _rms(cell["objective"]) / oracle,
                "width": cell["width"].median(),
                "covers": f"{cell['covers'].mean():.1%}",
                "warns": f"{cell['warns'].mean():.1%}",
                "either": f"{(cell['covers'] | cell['warns']).mean():.1%}",
            }
        )
    return pd.DataFrame(rows)


def certified_table(draws: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for (name, n, epsilon), cell in draws.groupby(["study", "n", "epsilon"], sort=False):
        rows.append(
            {
                "problem": name,
                "n": f"{n:,}",
                "ε": f"{epsilon:g}",
                "certified": f"{(cell['method'] == 'certified').sum()} of {len(cell)}",
                "mean noise / oracle": cell["ratio"].mean(),
                "largest": cell["ratio"].max(),
                "mean z": cell["z"].mean(),
                "sd z": cell["z"].std(),
                "KS p": stats.kstest(cell["z"], "norm").pvalue,
            }
        )
    return pd.DataFrame(rows)


def main(argv: list[str] | None = None) -> None:
    parser = runner.arguments(__doc__, "accuracy")
    parser.add_argument(
        "--census", type=Path, help="folder with acs2018_ca.csv.gz and acs2018_mi.csv.gz; without it they are left out"
    )
    parser.add_argument("--draws", type=int, default=1000, help="the most for any row of the one-step table")
    options = parser.parse_args(argv)
    cells = [(name, n, 1000 if n == 20_000 else 500) for name in MAIN for n in (500, 2000, 5000, 20_000)] + [
        (name, 100_000, 200) for name in MAIN[:4]
    ]
    cells = sorted(cells, key=lambda cell: MAIN.index(cell[0])) + [
        (name, n, 200) for name in HARD for n in (2000, 20_000)
    ]
    cells = [(name, n, min(count, options.draws)) for name, n, count in cells]
    certified = [(*cell, 200) for cell in CERTIFIED]
    if options.quick:
        cells, certified = [("synthetic 1", 5000, 3)], [("census2000 robust", 29_501, 2.0, 3)]
    absent = [] if options.census else ["California", "Michigan"]

    tasks = {
        f"{name} {n} {first} of {count}": partial(
            one_step_draws, name, options.census, n, first, min(BATCH, count - first)
        )
        for name, n, count in cells
        for first in range(0, count, BATCH)
        if name not in absent
    }
    tables = [one_step_table(runner.run(tasks, options.out, options.jobs))]
    tasks = {
        f"certified {name} {count}": partial(certified_draws, name, options.census, n, epsilon, count)
        for name, n, epsilon, count in certified
        if name not in absent
    }
    tables.append(certified_table(runner.run(tasks, options.out, options.jobs)))
    for name, table in zip(("one-step", "certified"), tables, strict=True):
        table.to_csv(options.out / f"{name}.csv", index=False)
        print(runner.markdown(table), end="\n\n")


if __name__ == "__main__":
    main()
