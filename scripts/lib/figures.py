"""Drawing the experiments. Under each panel a strip counts the trials that were refused."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

COORDINATE = "mean |error| of the coordinate"
FIGURES = {
    "eigenvalue": (
        "Private lower bound on the smallest eigenvalue, ε = 1 (refused: the bound is 0)",
        "n / d",
        "mean relative error",
    ),
    "coordinate-n-norm1": ("Robust regression, ‖θ‖ = 1, ε = 4", "n", COORDINATE),
    "coordinate-n-norm5": ("Robust regression, ‖θ‖ = 5, ε = 4", "n", COORDINATE),
    "coordinate-epsilon": ("Robust regression, d = 10, one coordinate", "ε", COORDINATE),
    "vector-epsilon": ("Robust regression, d = 10, the whole vector", "ε", "mean ‖error‖"),
    "california": ("California, sex", "n", COORDINATE),
    "michigan": ("Michigan, schooling", "n", COORDINATE),
}
STYLES = {  # label, colour, marker and line
    "one-step": ("torchlocal one-step", "#0072B2", "o-"),
    "certified": ("torchlocal certified", "#009E73", "s-"),
    "paper": ("paper's method", "#E69F00", "^-"),
    "paper's fallback": ("paper's fallback (objective perturbation)", "#B8860B", "<-."),
    "DP-SGD": ("DP-SGD (Opacus, tuned)", "#D55E00", "v--"),
    "objective (tight)": ("objective perturbation, tuned", "#CC79A7", "D--"),
    "objective (paper)": ("objective perturbation, paper's", "#7B5CA8", "d--"),
    "naive": ("naive output perturbation", "#999999", "x--"),
    "oracle": ("oracle (not private)", "#000000", ".:"),
    "recursion": ("paper's recursion", "#E69F00", "^-"),
    "closed-form": ("closed form", "#009E73", "s-"),
}


def summarise(trials: pd.DataFrame) -> pd.DataFrame:
    """The mean error of the trials that gave a value, its standard error, and the count of refusals.

    The oracle's rows also have the exact coefficient and the Hessian's condition number, and the paper's the share of
    trials in which its bound on the least eigenvalue was 0.
    """
    groups = trials.groupby(["figure", "panel", "x", "method"], sort=False)
    return groups.agg(
        error=("error", "mean"),
        std_error=("error", "sem"),
        refused=("refused", "sum"),
        trials=("trial", "count"),
        settings=("settings", "first"),
        edges=("edges", "first"),
        **{name: (name, "mean") for name in ("coefficient", "condition", "zero_bound")},
    ).reset_index()


def draw_all(summary: pd.DataFrame, folder: Path) -> None:
    for name, points in summary.groupby("figure", sort=False):
        _draw(points, *FIGURES[str(name)]).savefig(folder / f"{name}.png", dpi=110)


def _draw(points: pd.DataFrame, title: str, x_label: str, y_label: str) -> Figure:
    panels, trials = points["panel"].unique(), int(points["trials"].max())
    figure = Figure(figsize=(11, 5.4), layout="constrained")
    axes = figure.subplots(2, len(panels), sharex="col", sharey="row", height_ratios=[6, 1], squeeze=False)
    for (top, strip), panel in zip(axes.T, panels, strict=True):
        for method, (label, colour, style) in STYLES.items():
            line = points[(points["panel"] == panel) & (points["method"] == method)].sort_values("x")
            if line.empty:
                continue
            top.errorbar(
                line["x"],
                line["error"],
                2 * line["std_error"].fillna(0),
                fmt=style,
                color=colour,
                label=label,
                ms=4,
                capsize=2,
                lw=1.3,
            )
            if method in ("certified", "paper", "recursion", "closed-form"):
                strip.plot(line["x"], line["refused"], style, color=colour, ms=4, lw=1, alpha=0.8)
        top.set(title=panel, xscale="log", yscale="log")
        top.grid(alpha=0.25)
        strip.set(xlabel=x_label, ylim=(-0.2 * trials, 1.2 * trials), yticks=[0, trials])
        if x_label == "ε":
            ticks = sorted(points["x"].unique())
            strip.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            strip.set_xticks([], minor=True)
    axes[0, 0].set_ylabel(y_label)
    axes[1, 0].set_ylabel("refused")
    figure.suptitle(f"{title}\n{trials} trials, ±2 standard errors, δ = 1e-6", fontsize=11)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure
