"""Measure OneStep beside the plain fit on public regressions, at delta 1e-6."""

import hashlib
import re
import zlib
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import torchlocal
from scripts.lib import runner, studies
from torchlocal import OneStep, SquaredLoss

DELTA = 1e-6
BATCH = 50
BLUNDER = 6  # reported standard errors
SPAN = 2 * stats.norm.ppf(0.975)  # standard errors in a 95% interval


@cache
def _truth(name: str) -> float:
    study = studies.load(name)
    return study.exact(study.X, study.y)[0]


def _estimator(study: studies.Study, epsilon: float, ranges: bool) -> OneStep:
    if ranges:
        return OneStep(study.loss, study.domain, epsilon=epsilon, delta=DELTA)
    return OneStep(SquaredLoss() if study.model == "linear" else study.loss, epsilon=epsilon, delta=DELTA)


def measure(name: str, epsilon: float, ranges: bool, first: int, count: int) -> list[dict[str, Any]]:
    study, rows = studies.load(name), []
    estimator = _estimator(study, epsilon, ranges)
    for draw in range(first, first + count):
        # Every setting sees the same samples, so that comparisons between settings are paired.
        generator = np.random.default_rng([zlib.crc32(name.encode()), draw])
        chosen = generator.integers(len(study.y), size=study.n)
        X, y = study.X[chosen], study.y[chosen]
        plain, plain_error = study.exact(X, y)
        release = estimator.release(X, y, coordinate=study.coordinate, seed=int(generator.integers(2**31)))
        low, high = release.interval()
        rows.append(
            {"pair": name, "tags": "; ".join(study.tags), "epsilon": epsilon, "n": study.n, "d": X.shape[1] + 1}
            | {"truth": _truth(name), "plain": plain, "plain error": plain_error}
            | {"value": release.value, "low": low, "high": high, "warns": release.warning is not None}
        )
    return rows


def pair_table(draws: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for _, cell in draws.groupby(["epsilon", "pair"], sort=False):
        miss, width = (cell["value"] - cell["truth"]).abs(), (cell["high"] - cell["low"]) / SPAN
        covers, warns = cell["truth"].between(cell["low"], cell["high"]), cell["warns"]
        unit, plain_miss = cell["plain error"].median(), cell["plain"] - cell["truth"]
        # A release that is not a number must spoil the figures, not drop out of them.
        rows.append(
            cell.iloc[0][["pair", "tags", "epsilon", "n", "d"]].to_dict()
            | {
                "draws": len(cell),
                "error": np.linalg.norm(miss.fillna(np.inf)) / np.linalg.norm(plain_miss),
                "bias": (cell["value"] - cell["plain"]).mean(skipna=False) / unit,
                "width": width.fillna(np.inf).median() / unit,
                "covers": covers.mean(),
                "warns": warns.mean(),
                "covers or warns": (covers | warns).mean(),
                "silent blunders": (~(miss <= BLUNDER * width) & ~warns).mean(),
            }
        )
    return pd.DataFrame(rows)


def summary(pairs: pd.DataFrame) -> pd.DataFrame:
    """All the pairs together, then those of each tag. Error and width are geometric means."""
    groups = {"all": pairs} | {tag: pairs[pairs["tags"].str.contains(tag, regex=False)] for tag in studies.TAGS}
    return pd.DataFrame(
        {
            "tag": tag,
            "pairs": len(group),
            "error": stats.gmean(group["error"]),
            "worst error": group["error"].max(),
            "width": stats.gmean(group["width"]),
            "covers": f"{group['covers'].mean():.1%}",
            "worst covers": f"{group['covers'].min():.1%}",
            "worst covers or warns": f"{group['covers or warns'].min():.1%}",
            "warns": f"{group['warns'].mean():.1%}",
            "worst silent blunders": f"{group['silent blunders'].max():.1%}",
        }
        for tag, group in groups.items()
        if len(group)
    )


def _version() -> str:
    """A digest of the library and the corpus, so that a run never resumes from another estimator's cells."""
    here = Path(__file__)
    sources = sorted(Path(torchlocal.__file__).parent.rglob("*.py"))
    sources += [here, here.with_name("studies.py"), here.parents[1] / "studies.toml"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


def _stem(name: str) -> str:
    """A pair's name that any file system accepts. The checksum tells apart names that differ only in symbols."""
    return f"{re.sub(r'[^A-Za-z0-9]+', '-', name).strip('-')} {zlib.crc32(name.encode()):08x}"


def main(argv: list[str] | None = None) -> None:
    parser = runner.arguments(__doc__, "corpus")
    parser.add_argument("--part", choices=studies.PARTS, default="tune", help="choose no default on the reported part")
    parser.add_argument("--draws", type=int, default=200, help="samples for each pair and epsilon")
    parser.add_argument("--epsilon", type=float, nargs="+", default=[0.5, 1.0, 4.0])
    parser.add_argument("--no-ranges", action="store_true", help="give OneStep no domain and no range of outcomes")
    parser.add_argument("--only", default="", metavar="TEXT", help="only the pairs whose name contains this")
    options = parser.parse_args(argv)
    names = [name for name in studies.names(options.part) if options.only in name]
    if not names:
        parser.error(f"no pair in the {options.part} part has {options.only!r} in its name")
    if options.draws < 1 or not all(0 < epsilon < np.inf for epsilon in options.epsilon):
        parser.error("--draws and --epsilon must be positive and finite")
    draws, ranges, version = options.draws, not options.no_ranges, _version()
    if options.quick:
        names, draws = names[:2], min(draws, 2)
    setting = "ranges" if ranges else "no-ranges"

    tasks = {
        f"{_stem(name)} {setting} {epsilon} {DELTA} {first}+{count} {version}": partial(
            measure, name, epsilon, ranges, first, count
        )
        for name in names
        for epsilon in options.epsilon
        for first in range(0, draws, BATCH)
        for count in [min(BATCH, draws - first)]
    }
    pairs = pair_table(runner.run(tasks, options.out, options.jobs))
    pairs.to_csv(path := options.out / f"{options.part}-{setting}.csv", index=False)
    for epsilon, group in pairs.groupby("epsilon"):
        print(f"ε = {epsilon:g}, {options.part}, {setting}, {draws} draws\n\n{runner.markdown(summary(group))}\n")
    print(f"Each pair's figures are in {path}")


if __name__ == "__main__":
    main()
