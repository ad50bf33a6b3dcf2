"""Redraw the paper's figures, with both of this project's routes and all the baselines."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import baselines
from scripts.lib import figures, problems, runner
from scripts.lib.problems import DELTA, TUNING_SEED, Study
from torchlocal import Release
from torchlocal.checks import Array
from torchlocal.paper import accounting, private_min_eigenvalue

START = baselines.SgdSettings(step=3.0, clip=0.5, epochs=10, batches=1, momentum=0.0)  # for well-conditioned problems
FELL_BACK = "paper's fallback"
STATES = {"california": "CA", "michigan": "MI"}


@dataclass(frozen=True)
class Cell:
    """One point on the horizontal axis of one panel. `vector` adds the whole vector's error to the coordinate's."""

    figure: str
    panel: str
    x: float
    study: Callable[[], Study]
    n: int
    epsilon: float
    vector: bool = False
    sgd: bool = True


def eigenvalue_trials(cell: Cell, trials: int, quick: bool) -> list[dict[str, Any]]:
    study, rows = cell.study(), []
    for trial in range(trials):
        X, y = study.draw(cell.n, trial)
        theta = study.exact(X, y)[0]
        exact = np.linalg.eigvalsh(study.hessian(X, y, theta))[0]
        for method in ("recursion", "closed-form"):
            found = private_min_eigenvalue(
                study.model(theta),
                study.loss,
                study.domain,
                X,
                y,
                epsilon=cell.epsilon,
                delta=DELTA,
                method=method,
                seed=_seed(cell, trial),
            )
            rows.append(
                _row(cell, cell.figure, trial, method, abs(found.lower - exact) / exact, refused=found.lower == 0)
            )
    return rows


def release_trials(cell: Cell, trials: int, quick: bool) -> list[dict[str, Any]]:
    study, rows = cell.study(), []
    j, given = study.coordinate, {"epsilon": cell.epsilon, "delta": DELTA, "intercept": study.intercept}

    def baseline(method: Callable[..., Any], X: Array, y: Array, **options: Any) -> Any:
        return method(X, y, study.loss, study.domain, **(given | options))

    # The baselines are tuned, free of charge, on separate draws whose exact fits they are shown.
    X, y = study.draw(cell.n, TUNING_SEED)
    share, vector_share = (baseline(baselines.non_private_best_share, X, y, coordinate=each) for each in (j, None))

    def best(coordinate: int | None) -> Any:
        starts: dict[str, Any] = {} if cell.figure in STATES else {"starts": [START]}
        return cell.sgd and (START if quick else study.best_sgd(cell.n, cell.epsilon, coordinate=coordinate, **starts))

    settings, vector_settings = best(j), cell.vector and best(None)

    for trial in range(trials):
        X, y = study.draw(cell.n, trial)
        theta, seed = study.exact(X, y)[0], _seed(cell, trial)
        run = partial(baseline, X=X, y=y, seed=seed)
        fits = {
            "objective (tight)": run(baselines.objective_perturbation, share=share, start=theta).theta,
            "objective (paper)": run(baselines.objective_perturbation, setting="paper", start=theta).theta,
            "naive": run(baselines.naive_output_perturbation, start=theta).theta,
        } | ({"DP-SGD": run(baselines.dp_sgd, settings=settings).theta} if settings else {})
        certified = study.wrap(theta, cell.epsilon, fallback=None)
        # Where the paper falls back, each branch gets half of δ.
        falls_back = cell.figure in STATES
        paper = study.wrap(theta, cell.epsilon, DELTA / (1 + falls_back), analysis="paper")
        from_paper = paper.release(X, y, coordinate=j, seed=seed)
        values = {name: fit[j] for name, fit in fits.items()} | {
            "oracle": run(baselines.non_private_oracle, coordinate=j, start=theta).theta[j],
            "certified": certified.release(X, y, coordinate=j, seed=seed).value,
            "one-step": study.one_step(cell.epsilon).release(X, y, coordinate=j, seed=seed).value,
            "paper": from_paper.value,
        }
        refused = {name: value is None for name, value in values.items()}
        if falls_back and refused["paper"]:
            left = _unspent(from_paper)
            refused[FELL_BACK] = False
            values[FELL_BACK] = run(
                baselines.objective_perturbation,
                setting="paper",
                epsilon=left,
                delta=DELTA / 2,
                start=theta,
                seed=seed + 1,
            ).theta[j]
        errors = {name: np.nan if value is None else abs(value - theta[j]) for name, value in values.items()}
        facts = {
            "oracle": {"coefficient": theta[j], "condition": np.linalg.cond(study.hessian(X, y, theta))},
            "paper": {"zero_bound": float(not (from_paper.certificate and from_paper.certificate.min_eigenvalue))},
        }
        rows += [
            _row(cell, cell.figure, trial, name, error, refused[name], settings) | facts.get(name, {})
            for name, error in errors.items()
        ]
        if cell.vector:
            fits["oracle"] = run(baselines.non_private_oracle, start=theta).theta
            fits["DP-SGD"] = run(baselines.dp_sgd, settings=vector_settings).theta
            fits["objective (tight)"] = run(baselines.objective_perturbation, share=vector_share, start=theta).theta
            fits["certified"] = certified.release_vector(X, y, seed=seed).value
            fits["paper"] = paper.release_vector(X, y, seed=seed).value
            fits["one-step"] = [
                r.value for r in study.one_step(cell.epsilon).release(X, y, coordinate=range(len(theta)), seed=seed)
            ]
            errors = {name: np.nan if fit is None else float(np.linalg.norm(fit - theta)) for name, fit in fits.items()}
            rows += [
                _row(cell, "vector-epsilon", trial, name, error, np.isnan(error), vector_settings)
                for name, error in errors.items()
            ]
    return rows


def _unspent(refusal: Release) -> float:
    """The ε that the paper's analysis leaves when it refuses, after one eigenvalue or after both."""
    stages = 1 + bool(refusal.certificate and refusal.certificate.max_eigenvalue is not None)
    return refusal.epsilon - stages * accounting.stage(refusal.epsilon, refusal.delta, True).epsilon


def _seed(cell: Cell, trial: int) -> int:
    return 2 * int(
        np.random.default_rng([trial, cell.n, int(100 * cell.epsilon), *(cell.figure + cell.panel).encode()]).integers(
            2**32
        )
    )


def _row(
    cell: Cell, figure: str, trial: int, method: str, error: float, refused: bool, settings: Any = None
) -> dict[str, Any]:
    where = {"figure": figure, "panel": cell.panel, "x": cell.x, "n": cell.n, "epsilon": cell.epsilon}
    return where | {
        "trial": trial,
        "method": method,
        "error": error,
        "refused": refused,
        "settings": settings if method == "DP-SGD" else None,
        "edges": " ".join(baselines.dpsgd.edges(settings)) if method == "DP-SGD" else None,
    }


def cells(census: Path | None, folktables: bool, quick: bool) -> list[Cell]:
    def axis(values: list[Any]) -> list[Any]:
        return values[:1] if quick else values

    found = []
    for d in axis([5, 10, 20]):
        study = partial(problems.synthetic, d, 1)
        found += [
            Cell("eigenvalue", f"d = {d}", r, study, r * d, 1.0)
            for r in axis([80, 160, 320, 640, 1280, 2560, 5120, 10240])
        ]
        for norm in (1, 5):
            study = partial(problems.synthetic, d, norm)
            sizes = axis([1000, 10_000, 30_000, 100_000] + [400_000] * (d == 20))
            found += [Cell(f"coordinate-n-norm{norm}", f"d = {d}", n, study, n, 4.0) for n in sizes]
    for norm in axis([1, 6]):
        study, n = partial(problems.synthetic, 10, norm), 5000 if quick else 100_000
        found += [
            Cell("coordinate-epsilon", f"‖θ‖ = {norm}", e, study, n, e, vector=True) for e in axis([1.0, 2.0, 4.0, 8.0])
        ]
    for figure, state in STATES.items() if census else ():
        study = partial(problems.census, state, census, folktables)
        sizes = axis([10_000, 30_000, 100_000, 400_000])
        # The paper leaves DP-SGD out here. Its search is slow, so it runs only where it tests the paper's reason.
        found += [
            Cell(figure, f"ε = {e:g}", n, study, n, e, sgd=e == 2 and n <= 100_000)
            for e in axis([2.0, 4.0, 8.0])
            for n in sizes
        ]
    return found


def main(argv: list[str] | None = None) -> None:
    parser = runner.arguments(__doc__, "experiments")
    parser.add_argument("--trials", type=int, default=25)
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--census", type=Path, help="folder with acs2018_ca.csv.gz and acs2018_mi.csv.gz")
    source.add_argument("--folktables", type=Path, help="folder into which folktables downloads the 2018 survey")
    options = parser.parse_args(argv)
    if options.trials < 2:
        parser.error("--trials must be at least 2")
    if not (options.census or options.folktables):
        print("Neither --census nor --folktables was given, so the census figures are left out.")
    trials = 2 if options.quick else options.trials

    tasks = {}
    for cell in cells(options.census or options.folktables, bool(options.folktables), options.quick):
        origin = "folktables" if options.folktables and cell.figure in STATES else "quick" if options.quick else "full"
        name = (
            f"{cell.figure} {cell.panel.encode('ascii', 'ignore').decode()} {cell.n} {cell.epsilon} {trials} {origin}"
        )
        tasks[name] = partial(
            eigenvalue_trials if cell.figure == "eigenvalue" else release_trials, cell, trials, options.quick
        )
    results = runner.run(tasks, options.out, options.jobs)
    results.to_csv(options.out / "trials.csv", index=False)
    summary = figures.summarise(results)
    summary.to_csv(options.out / "summary.csv", index=False, float_format="%.6g")
    figures.draw_all(summary, options.out)
    print(f"Wrote trials.csv, summary.csv and the figures to {options.out}")


if __name__ == "__main__":
    main()
