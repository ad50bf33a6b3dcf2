"""OneStep beside Opacus, objective perturbation and AdaSSP on reported studies of the corpus, at (1, 1e-6)."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import baselines
from baselines import dpsgd
from scripts.lib import runner, studies
from scripts.lib.problems import DELTA, TUNING_SEED
from torchlocal import OneStep
from torchlocal.checks import Array

PRIVACY: dict[str, Any] = {"epsilon": 1.0, "delta": DELTA}
EACH, MOST_ROWS, MOST_FEATURES = 7, 20_000, 20  # of least squares, and of the other models
RIDGES, TUNING_RUNS = (0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0), 16
QUICK = baselines.SgdSettings(epochs=1)
OPACUS, OPACUS_ALL = "Opacus, tuned on this answer", "Opacus, tuned on all coefficients"
STYLES = {
    "torchlocal": ("#0072B2", "o"),
    OPACUS: ("#D55E00", "v"),
    OPACUS_ALL: ("#E69F00", "^"),
    "objective perturbation": ("#CC79A7", "D"),
    "AdaSSP": ("#009E73", "s"),
}


def chosen() -> list[str]:
    """By a rule that looks at no result: the first term of the catalogue's first reported studies that are small."""
    firsts = {name.split(": ")[0]: name for name in reversed(studies.names("report"))}
    found: dict[bool, list[str]] = {True: [], False: []}
    for name in reversed(firsts.values()):
        kind = found[studies.catalogue()["study"][name.split(": ")[0]]["model"] == "linear"]
        if len(kind) < EACH and (study := studies.load(name)).n <= MOST_ROWS and study.X.shape[1] <= MOST_FEATURES:
            kind.append(name)
    return found[True] + found[False]


def _sample(study: studies.Study, draw: int) -> tuple[Array, Array]:
    rows = np.random.default_rng([zlib.crc32(study.name.encode()), draw]).integers(len(study.y), size=study.n)
    return study.X[rows], study.y[rows]


def _tuned(study: studies.Study, quick: bool) -> dict[str, tuple[Callable[..., baselines.Fit], dict[str, Any]]]:
    """Each baseline with its best settings, on separate samples. The search is shown the population's coefficients."""
    samples, j = [_sample(study, TUNING_SEED + i) for i in range(1 if quick else TUNING_RUNS)], study.coordinate
    fits = [replace(study, coordinate=k).exact(study.X, study.y) for k in range(study.X.shape[1])]
    target, errors = np.array([*fits, (0, np.inf)]).T  # the intercept does not count
    X, y = (np.concatenate(part) for part in zip(*samples, strict=True))
    search = partial(baselines.non_private_best_settings, X, y, study.loss, study.domain, target=target, **PRIVACY)
    opacus: dict[str, Any] = {}
    for method, coordinate in ((OPACUS, j), (OPACUS_ALL, None)):
        settings = QUICK if quick else search(coordinate=coordinate, scales=errors, runs=TUNING_RUNS, stacked=True)
        opacus[method] = baselines.dp_sgd, {"settings": settings}
    if study.model != "linear":
        share = baselines.non_private_best_share(*samples[0], study.loss, study.domain, coordinate=j, **PRIVACY)
        return opacus | {"objective perturbation": (baselines.objective_perturbation, {"share": share})}

    def error(ridge: float) -> float:
        runs = (
            baselines.adassp(features, outcomes, study.loss, study.domain, ridge=ridge, seed=seed, **PRIVACY)
            for seed, (features, outcomes) in enumerate(samples)
        )
        return sum((run.theta[j] - target[j]) ** 2 for run in runs)

    return opacus | {"AdaSSP": (baselines.adassp, {"ridge": min(RIDGES, key=error)})}


def measure(name: str, draws: int, quick: bool) -> list[dict[str, Any]]:
    study = studies.load(name)
    j, rivals, truth = study.coordinate, _tuned(study, quick), study.exact(study.X, study.y)[0]
    values: dict[str, list[float]] = {method: [] for method in ("plain", "torchlocal", *rivals)}
    for draw in range(draws):
        X, y = _sample(study, draw)
        values["plain"].append(study.exact(X, y)[0])
        values["torchlocal"].append(
            OneStep(study.loss, study.domain, **PRIVACY).release(X, y, coordinate=j, seed=draw).value
        )
        for method, (run, options) in rivals.items():
            values[method].append(run(X, y, study.loss, study.domain, seed=draw, **options, **PRIVACY).theta[j])
    errors = {method: np.linalg.norm(np.subtract(found, truth)) for method, found in values.items()}
    settings = {f"settings of {method}": rivals[method][1]["settings"] for method in (OPACUS, OPACUS_ALL)}
    row = {"study": name, "n": study.n} | {method: errors[method] / errors["plain"] for method in list(errors)[1:]}
    return [row | settings | {"at the grid's edge": " ".join(sum(map(dpsgd.edges, settings.values()), []))}]


def draw_plot(table: pd.DataFrame, draws: int, path: Path) -> None:
    figure = Figure(figsize=(9.5, 1.8 + 0.32 * len(table)), layout="constrained")
    axes, table = figure.subplots(), table.sort_values("torchlocal", ascending=False)
    for method, (colour, marker) in STYLES.items():
        if method in table:
            axes.plot(table[method], range(len(table)), marker, color=colour, label=method, alpha=0.85)
    axes.axvline(1, color="black", lw=1)
    axes.set_yticks(range(len(table)), table["study"], fontsize=9, parse_math=False)
    axes.set(xscale="log", xlabel="RMSE over the plain fit's (lower is better)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(lambda value, _: f"{value:g}" * (f"{value:e}"[0] in "25"))
    axes.grid(alpha=0.25)
    figure.suptitle(f"One coefficient at ε = 1, δ = 1e-6; {draws} draws; baselines tuned free of charge", fontsize=11)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def main(argv: list[str] | None = None) -> None:
    parser = runner.arguments(__doc__, "rivals")
    parser.add_argument("--draws", type=int, default=40, help="samples for each study")
    options = parser.parse_args(argv)
    if options.draws < 1:
        parser.error("--draws must be at least 1")
    names, draws = (chosen()[EACH - 1 : EACH + 1], 2) if options.quick else (chosen(), options.draws)
    tasks = {
        f"{zlib.crc32(name.encode()):08x} {draws} {options.quick}": partial(measure, name, draws, options.quick)
        for name in names
    }
    table = runner.run(tasks, options.out, options.jobs)
    table.to_csv(options.out / "rivals.csv", index=False, float_format="%.3g")
    draw_plot(table, draws, options.out / "rivals.png")
    summary = pd.DataFrame(
        {
            "method": method,
            "studies": len(both),
            "its error": stats.gmean(both[method]),
            "torchlocal's on the same studies": stats.gmean(both["torchlocal"]),
            "studies in which it wins": int((both[method] < both["torchlocal"]).sum()),
        }
        for method in list(STYLES)[1:]
        for both in [table.dropna(subset=method)]
    )
    print(f"{runner.markdown(summary)}\n\nWrote rivals.csv and rivals.png to {options.out}")


if __name__ == "__main__":
    main()
