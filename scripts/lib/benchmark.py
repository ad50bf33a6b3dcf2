"""Time, peak memory and error of both methods, beside Opacus, scikit-learn and statsmodels, at (1, 1e-6)."""

import argparse
import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
import torch
from sklearn.linear_model import LogisticRegression

import baselines
from scripts.lib import problems, runner, startup
from scripts.lib.memory import working_memory
from scripts.lib.problems import DELTA, Study
from torchlocal import Box, LocalOutputPerturbation, LogisticLoss, regress
from torchlocal.checks import Array
from torchlocal.glm import fit
from torchlocal.models import Trained
from torchlocal.privacy.calibration import gaussian_mu
from torchlocal.rows import Group, as_source, regression_rows

WRAP, ONE_STEP, OPACUS, SKLEARN, STATSMODELS = (
    "wrap a trained model",
    "OneStep",
    "Opacus",
    "scikit-learn",
    "statsmodels",
)


@dataclass(frozen=True)
class Case:
    """`features` is 16 for the census design, or else that of a synthetic logistic problem."""

    n: int
    features: int
    methods: tuple[str, ...]
    repeats: int
    device: str
    census: Path | None

    def study(self) -> Study:
        if self.features == 16 and self.census:
            return problems.census("CA", self.census)
        theta = np.r_[np.random.default_rng(0).normal(size=self.features) / self.features**0.5, 0]

        def draw(n: int, seed: int) -> tuple[Array, Array]:
            generator = np.random.default_rng([seed, n])
            X = generator.uniform(-1, 1, (n, self.features))
            return X, (X @ theta[:-1] + generator.logistic(size=n) > 0).astype(float)

        return Study(LogisticLoss(), Box(-1, 1), True, 0, draw, lambda: theta)


def train(study: Study, X: Array, y: Array) -> Array:
    """A model trained as users would: float32, to L-BFGS's default tolerance."""
    model = study.model(np.zeros(X.shape[1] + 1)).float()
    features, labels = torch.from_numpy(X).float(), torch.from_numpy(y).float()
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        value = study.loss(model(features), labels)
        value.backward()
        return value

    optimizer.step(closure)
    return torch.nn.utils.parameters_to_vector(model.parameters()).double().numpy(force=True)


def contenders(
    case: Case, X: Array, y: Array, trained: Array, settings: baselines.SgdSettings
) -> dict[str, Callable[[], float]]:
    study, (x, t) = case.study(), (torch.from_numpy(part).to(case.device) for part in (X, y))
    j, model = study.coordinate, study.model(trained).float().to(case.device)
    privacy: dict[str, Any] = {"epsilon": 1.0, "delta": DELTA}
    return {
        WRAP: lambda: (
            LocalOutputPerturbation(model, study.loss, study.domain, **privacy).release(x, t, coordinate=j).value
        ),
        ONE_STEP: lambda: study.one_step(1.0).release(x, t, coordinate=j).value,
        OPACUS: lambda: baselines.dp_sgd(x, t, study.loss, study.domain, settings=settings, **privacy).theta[j],
        SKLEARN: lambda: LogisticRegression(C=np.inf, solver="newton-cholesky").fit(X, y).coef_[0, j],
        STATSMODELS: lambda: sm.Logit(y, sm.add_constant(X, prepend=False)).fit(disp=0).params[j],
    }


def timed(work: Callable[[], Any], device: str) -> tuple[float, Any]:
    wait = torch.cuda.synchronize if device == "cuda" else lambda: None
    time.sleep(0.2)  # the previous library's threads spin for a while after their last task
    wait()
    start = time.perf_counter()
    result = work()
    wait()
    return time.perf_counter() - start, result


def memory_of(case: Case, method: str, trained: Array, settings: baselines.SgdSettings) -> int:
    X, y = case.study().draw(case.n, 0)
    contenders(case, X[:2000], y[:2000], trained, settings)[method]()  # imports, and the noise calibration
    return working_memory(
        contenders(case, X, y, trained, settings)[method], case.device if method in (WRAP, ONE_STEP, OPACUS) else "cpu"
    )


def tune(case: Case) -> baselines.SgdSettings:
    study = case.study()
    return study.best_sgd(case.n, 1.0, case.device, coordinate=study.coordinate)


def measure(case: Case, settings: baselines.SgdSettings, with_memory: bool) -> list[dict[str, Any]]:
    study = case.study()
    X, y = study.draw(case.n, 0)
    trained, (theta, sensitivity) = train(study, X, y), study.exact(X, y)
    methods = contenders(case, X, y, trained, settings)
    # Methods take turns, so that a change in the machine's speed falls on all alike. The first turn is a warm-up.
    turns = [{name: timed(methods[name], case.device) for name in case.methods} for _ in range(case.repeats + 1)][1:]
    rows = []
    for name in case.methods:
        times, values = zip(*(turn[name] for turn in turns), strict=True)
        error = float(np.sqrt(np.mean((np.array(values) - theta[study.coordinate]) ** 2)))
        memory = np.nan
        if with_memory:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                memory = fresh.submit(memory_of, case, name, trained, settings).result() / 1e6
        rows.append(
            {
                "d": case.features + 1,
                "n": f"{case.n:,}",
                "method": name,
                "device": "cpu" if name in (SKLEARN, STATSMODELS) else case.device,
                "runs": case.repeats,
                "seconds": statistics.median(times),
                "over scikit-learn": statistics.median(times) / statistics.median(turn[SKLEARN][0] for turn in turns),
                "working MB": memory,
                "data MB": (X.nbytes + y.nbytes) / 1e6,
                "RMSE / oracle": error * gaussian_mu(1.0, DELTA) / sensitivity,
            }
        )
    return rows


def one_pass(case: Case) -> str:
    study = case.study()
    X, y = study.draw(case.n, 0)
    problem = Trained(study.model(np.zeros(case.features + 1)), study.loss, study.domain).problem(0.0, None)
    rows = regression_rows(as_source(*(torch.from_numpy(part).to(case.device) for part in (X, y))), problem, Group())
    full = np.c_[X, np.ones(len(X))]
    works = partial(fit.derivatives, problem, rows, np.full(case.features + 1, 0.1)), lambda: full.T @ full
    ours, plain = np.median([[timed(work, case.device)[0] for work in works] for _ in range(7)], axis=0)
    where = f"n = {case.n:,}, d = {case.features + 1}"
    return f"One gradient-and-Hessian pass at {where}: {ours:.3f} s, {ours / plain:.1f} times NumPy's X.T @ X"


def formula_call(n: int) -> str:
    generator, formula = np.random.default_rng(0), "y ~ x + age + C(arm) + C(region)"
    levels = {"arm": ["control", "mail", "phone"], "region": [f"region {i}" for i in range(10)]}
    frame = pd.DataFrame({name: generator.choice(each, n) for name, each in levels.items()})
    frame = frame.assign(x=generator.normal(size=n), age=generator.integers(18, 90, n))
    frame["y"] = frame["x"] + (frame["arm"] == "mail") + generator.normal(size=n)
    works = (
        lambda: regress(formula, frame, term="x", epsilon=1.0, delta=DELTA, progress=False),
        lambda: sm.OLS.from_formula(formula, frame).fit(cov_type="HC1"),
    )
    ours, plain = np.median([[timed(work, "cpu")[0] for work in works] for _ in range(3 if n > 10**5 else 1)], axis=0)
    return f"`regress` on {n:,} rows with two factors: {ours:.2f} s, {ours / plain:.2f} times statsmodels' formula call"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument("--census", type=Path, help="folder with acs2018_ca.csv.gz; without it the rows are synthetic")
    parser.add_argument("--out", type=Path, default=Path("results/benchmark"))
    parser.add_argument("--quick", action="store_true", help="a tiny run, only to check that everything works")
    parser.add_argument(
        "--opacus",
        nargs=5,
        type=float,
        metavar=("STEP", "CLIP", "EPOCHS", "BATCHES", "MOMENTUM"),
        help="skip the grid search",
    )
    options = parser.parse_args(argv)
    if options.device == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda was asked for, but torch finds no GPU")
    case = partial(Case, device=options.device, census=options.census)
    ours = (WRAP, ONE_STEP, SKLEARN, *[OPACUS] * (options.device == "cuda"))  # on a CPU, Opacus would take hours
    cases = [
        case(100_000, 16, (*ours[:3], STATSMODELS, OPACUS), 20),
        case(1_000_000, 16, (*ours, STATSMODELS), 9),
        case(10_000_000, 16, ours, 3),
        case(100_000, 199, ours, 5),
    ]
    if options.quick:
        cases = [case(3000, 16, cases[0].methods, 1)]
    given = options.opacus or (options.quick and (0.1, 1.0, 2, 1, 0.9))
    fixed = given and baselines.SgdSettings(given[0], given[1], int(given[2]), int(given[3]), given[4])
    settings = {each: (fixed or tune(each)) if OPACUS in each.methods else baselines.SgdSettings() for each in cases}
    table = pd.DataFrame([row for each in cases for row in measure(each, settings[each], not options.quick)])

    notes = [f"{runner.hardware()}; {'California census' if options.census else 'synthetic'} rows"]
    notes += [f"Opacus at n = {each.n:,}: {settings[each]}" for each in cases if OPACUS in each.methods]
    notes += [one_pass(each) for each in cases if each.n == 1_000_000 or each.features > 16 or options.quick]
    notes.append(formula_call(3000 if options.quick else 1_000_000))
    notes += [] if options.quick else [runner.markdown(startup.measure())]
    report = "\n\n".join([runner.markdown(table, 3), *notes])
    options.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(options.out / "benchmark.csv", index=False)
    (options.out / "benchmark.md").write_text(report + "\n", encoding="utf-8")
    print(report)


if __name__ == "__main__":
    main()
