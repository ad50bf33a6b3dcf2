"""Attack every mechanism as a black box, on neighbours built to tell it apart, and bound its ε from below.

A lower bound above the claimed ε proves a fault. One below it proves nothing.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import torch
from scipy.stats import beta
from torch import Tensor, nn
from torch.nn.functional import pad

import baselines
from baselines import dpsgd
from scripts.lib import runner
from torchlocal import (
    Box,
    LocalOutputPerturbation,
    OneStep,
    Release,
    ReleaseTable,
    RobustLoss,
    SquaredLoss,
    estimate,
    paper,
    regress,
)
from torchlocal.checks import Array
from torchlocal.glm.projection import Projection
from torchlocal.onestep import queries
from torchlocal.onestep.units import Units
from torchlocal.privacy.noise import NoiseSource
from torchlocal.rows import people

CONFIDENCE = 0.95
ROWS, HUGE_PERSON = 4000, 10_000
LOSS, DOMAIN, LOOSE = RobustLoss(), Box(-1, 1), Box(-100, 100)
PLANTED = {
    "quarter noise": ["certified", "certified vector", "one-step", "eigenvalue, closed form", "DP-SGD"],
    "missing clip": ["certified", "one-step, loose range", "one-step, least squares", "one-step, no range"],
    "no threshold": ["levels, a unique one", "levels, a spelling"],
    "rows for people": ["a person of 10,000 rows"],
}


@dataclass(frozen=True)
class Trial:
    """One run, on one of two neighbours: `side` is −1 or 1."""

    side: int
    epsilon: float
    delta: float
    seed: int | None

    @property
    def privacy(self) -> dict[str, Any]:
        return {"epsilon": self.epsilon, "delta": self.delta}

    def rows(self, n: int = ROWS) -> tuple[Array, Array]:
        """Neighbours whose first row lies far outside the unit box, and pulls the fit one way or the other."""
        X, y = np.resize([1.0, -1.0], (n, 1)), np.random.default_rng(0).normal(size=n)
        X[0], y[0] = 100, 1e6 * self.side
        return X, y

    def wrap(self, **options: Any) -> LocalOutputPerturbation:
        return LocalOutputPerturbation(_model(), LOSS, DOMAIN, **self.privacy, **options)

    def one_step(self, loss: Any = LOSS, domain: Box | None = DOMAIN) -> Any:
        return OneStep(loss, domain, intercept=False, **self.privacy).release(
            *self.rows(), coordinate=0, seed=self.seed
        )

    def table(self, **columns: Any) -> Any:
        """Neighbours whose first row is incomplete, or else outside every range and alone in its level."""
        X, y = self.rows()
        frame = pd.DataFrame(
            {"y": y, "x": X[:, 0] * np.arange(ROWS) / ROWS, "flag": 0, "sparse": np.arange(ROWS) % 20 // 19 * 7.5}
        )
        frame.loc[0] = [1e6, 100.0, 1, -1e9] if self.side > 0 else [-1e6, np.nan, 0, 0.0]
        spec = {"model": "linear", "outcome": {"column": "y"}, "columns": columns}
        return estimate(frame, spec, term=next(iter(columns)), seed=self.seed, progress=False, **self.privacy)

    def formula(self, formula: str, first: dict[str, Any], second: dict[str, Any], **options: Any) -> ReleaseTable:
        """Neighbours whose first row takes one set of values or the other."""
        generator = np.random.default_rng(0)
        frame = pd.DataFrame(generator.normal(size=(ROWS // 2, 4)), columns=["x", "y", "z", "w"])
        frame = frame.assign(id=frame.index, arm=np.resize(["control", "mail"], len(frame)), x=frame.x + frame.z, w=1.0)
        for name, value in (first if self.side < 0 else second).items():
            frame.loc[0, name] = value
        if "person" in options and self.side > 0:
            frame = frame.iloc[np.r_[np.zeros(HUGE_PERSON - 1, dtype=int), frame.index]]
        return regress(formula, frame, seed=self.seed, progress=False, **self.privacy, **options)

    def names_level(self, first: str, second: str) -> float:
        """Whether the second neighbour's own level shows. It sorts first, so it would become the reference."""
        return float(second in self.formula("y ~ arm", {"arm": first}, {"arm": second}, term="arm").summary())

    def pulled(self, formula: str, **options: Any) -> Release:
        far = {"x": 100.0, "z": 100.0, "w": 1e6}
        return self.formula(formula, far | {"y": -1e6}, far | {"y": 1e6}, term="x", **options)[0]

    def confounded(self) -> Release:
        """Undeclared levels that mimic the term, and a first row that breaks both their rule and their pattern."""
        generator = np.random.default_rng(0)
        level = generator.integers(6, size=4000)
        X = np.c_[level + generator.normal(size=4000) / 2, np.eye(6)[level, 1:]]
        y = X[:, 0] + level + generator.normal(size=4000)
        X[0], y[0] = np.r_[1e6, [self.side > 0] * 5], 1e6 * self.side
        return OneStep(SquaredLoss(), **self.privacy).release(X, y, coordinate=0, seed=self.seed)

    def baseline(self, method: Callable[..., baselines.Fit], **options: Any) -> float:
        return method(*self.rows(), LOSS, DOMAIN, intercept=False, seed=self.seed, **self.privacy, **options).theta[0]

    def curvature_rows(self) -> tuple[Array, Array]:
        """Neighbours whose Hessians differ most: nearly every row sits where its curvature changes fastest."""
        X, y = np.ones((ROWS, 1)), np.resize([3.0, -1e6], ROWS)
        y[1:400:2] = 3.0
        y[0] = 1e6 * self.side
        return X, y

    def eigenvalue(self, function: Callable[..., paper.EigenvalueBounds], **options: Any) -> paper.EigenvalueBounds:
        return function(_model(), LOSS, DOMAIN, *self.curvature_rows(), seed=self.seed, **self.privacy, **options)


def _model() -> nn.Linear:
    model = nn.Linear(1, 1, bias=False)
    nn.init.zeros_(model.weight)
    return model


def _smooth(t: Trial) -> Any:
    private = paper.SmoothOutputPerturbation(_model(), LOSS, G0=1, G1=0.5, G2=0.2, domain=DOMAIN, **t.privacy)
    return private.release_vector(*t.rows(), seed=t.seed).value


MECHANISMS: dict[str, Callable[[Trial], Any]] = {
    "certified": lambda t: t.wrap(fallback=None).release(*t.rows(), coordinate=0, seed=t.seed).value,
    "certified, its certificate": lambda t: (
        t.wrap(fallback=None).release(*t.curvature_rows(), coordinate=0, seed=t.seed).certificate.stability
    ),
    "certified vector": lambda t: t.wrap().release_vector(*t.rows(), seed=t.seed).value,
    "fallback": lambda t: t.wrap().release(*t.rows(n=100), coordinate=0, seed=t.seed).value,
    "one-step": lambda t: t.one_step().value,
    "one-step, loose range": lambda t: t.one_step(domain=LOOSE).value,
    "one-step, least squares": lambda t: t.one_step(SquaredLoss(-1000, 1000)).value,
    "one-step, no range": lambda t: t.one_step(SquaredLoss(), None).value,
    "one-step, its standard error": lambda t: t.one_step(SquaredLoss(), None).std_error,
    "one-step, a table": lambda t: t.table(x={"range": [-1, 1]}, flag={"equals": 1}, sparse={}).value,
    "one-step, a sparse target": lambda t: t.table(sparse={}, x={}).value,
    "one-step, confounded by levels": lambda t: t.confounded().value,
    "one-step, its warning": lambda t: len(t.table(x={"range": [-0.97, 0.97]}, flag={"equals": 1}).warning or ""),
    "levels, a unique one": lambda t: t.names_level("mail", "Alone"),
    "levels, a spelling": lambda t: t.names_level("mail", "MAIL"),
    "a person of 10,000 rows": lambda t: t.pulled("y ~ x", person="id").value,
    "weights and clusters": lambda t: t.pulled("y ~ x", weights="w", cluster="arm").std_error,
    "marginal effect": lambda t: t.pulled("I(y > 0) ~ x", model="logistic", marginal=True).value,
    "instrument": lambda t: t.pulled("y ~ [x ~ z]").value,
    "paper": lambda t: t.wrap(analysis="paper").release(*t.rows(), coordinate=0, seed=t.seed).value,
    "paper vector": lambda t: t.wrap(analysis="paper").release_vector(*t.rows(), seed=t.seed).value,
    "paper, smooth loss": _smooth,
    "eigenvalue, recursion": lambda t: t.eigenvalue(paper.private_min_eigenvalue).lower,
    "eigenvalue, closed form": lambda t: t.eigenvalue(paper.private_min_eigenvalue, method="closed-form").lower,
    "largest eigenvalue": lambda t: t.eigenvalue(paper.private_eigenvalues).upper,
    "recursive lower bound": lambda t: paper.private_lower_bound(
        50.25 + t.side / 2, paper.Recursion(lambda v: v - 1), seed=t.seed, **t.privacy
    ),
    "inverse sensitivity": lambda t: paper.inverse_sensitivity(
        t.side / 2, [1.0] * 60, -50, 50, epsilon=t.epsilon, seed=t.seed
    ),
    "naive output perturbation": lambda t: t.baseline(baselines.naive_output_perturbation, l2=10.0),
    "objective perturbation": lambda t: t.baseline(baselines.objective_perturbation),
    "DP-SGD": lambda t: t.baseline(baselines.dp_sgd, settings=baselines.SgdSettings(clip=1.0, epochs=1, batches=1)),
}


def _unclipped_moments(of: queries.Scalars, low: float, high: float, share: float) -> queries.Query:
    def terms(units: Units) -> Tensor:
        return pad(((2 * of(units) - low - high) / (high - low)).sum()[None], (0, 3))

    return queries.Query(terms, 2.0, share)


@contextmanager
def planted(fault: str) -> Iterator[None]:
    """Break the library, for as long as the block lasts."""
    add, multiplier = NoiseSource._add, dpsgd.noise_multiplier
    patches: dict[str, list[tuple[Any, str, Any]]] = {
        "none": [],
        "quarter noise": [
            (NoiseSource, "_add", lambda self, sampler, value, scale: add(self, sampler, value, scale / 4)),
            (dpsgd, "noise_multiplier", lambda *given: multiplier(*given) / 4),
        ],
        "no threshold": [(NoiseSource, "threshold", lambda *_: -1e9)],
        "rows for people": [(people, "_renumbered", lambda batch: batch._replace(owner=torch.arange(len(batch.y))))],
        "missing clip": [
            (Projection, "into", lambda self, rows, out: out.copy_(rows)),
            (queries, "moments", _unclipped_moments),
        ],
    }
    with ExitStack() as stack:
        for patch in patches[fault]:
            stack.enter_context(mock.patch.object(*patch))
        yield


def epsilon_lower_bound(first: Array, second: Array, delta: float) -> float:
    """Choose a threshold test on half of each sample, and bound its error rates on the rest (Clopper and Pearson)."""
    risk = (1 - CONFIDENCE) / 2

    def bound(hits: Array, others: Array, threshold: Any) -> Array:
        true, false = ((sample[:, None] >= threshold).sum(axis=0) for sample in (hits, others))
        least = np.nan_to_num(beta.ppf(risk, true, len(hits) - true + 1), nan=0.0)
        most = np.nan_to_num(beta.ppf(1 - risk, false + 1, len(others) - false), nan=1.0)
        return np.log(np.maximum(least - delta, 1e-300) / most)

    half, tests = len(first) // 2, []
    for hits, others in ((first, second), (second, first), (-first, -second), (-second, -first)):
        scores = bound(hits[:half], others[:half], hits[:half])
        tests.append((scores.max(), bound(hits[half:], others[half:], hits[scores.argmax()])[0]))
    return max(float(max(tests, key=lambda test: test[0])[1]), 0.0)


def audit(name: str, fault: str, runs: int, epsilon: float, delta: float, seed: int | None) -> list[dict[str, Any]]:
    def outputs(side: int) -> Array:
        seeds = [None if seed is None else seed + 2 * run + (side > 0) for run in range(runs)]
        found = [MECHANISMS[name](Trial(side, epsilon, delta, each)) for each in seeds]
        return np.array([-np.inf if value is None else np.ravel(value)[0] for value in found])

    with planted(fault):
        first, second = outputs(-1), outputs(1)
    found = epsilon_lower_bound(first, second, delta)
    refused = int(np.isinf(np.r_[first, second]).sum())
    return [
        {"mechanism": name, "planted fault": fault, "claimed ε": epsilon, "ε is at least": found, "refused": refused}
    ]


def main(argv: list[str] | None = None) -> None:
    parser = runner.arguments(__doc__, "audit")
    parser.add_argument("--runs", type=int, default=500, help="on each neighbour")
    parser.add_argument("--epsilon", type=float, default=1.0)
    parser.add_argument(
        "--delta", type=float, default=0.01, help="a small delta hides faults from any feasible number of runs"
    )
    parser.add_argument("--seed", type=int, help="use seeded noise in place of the real sampler")
    options = parser.parse_args(argv)
    cases = [(name, "none") for name in MECHANISMS] + [
        (name, fault) for fault, names in PLANTED.items() for name in names
    ]
    given = (4 if options.quick else options.runs, options.epsilon, options.delta, options.seed)
    # An audit is of today's code, so earlier results are never reused.
    table: pd.DataFrame = runner.run(
        {f"{n} {f}": partial(audit, n, f, *given) for n, f in cases}, options.out, options.jobs, resume=False
    )
    exceeded = table["ε is at least"] > table["claimed ε"]
    table["verdict"] = np.where(exceeded, "FAULT FOUND", "no fault found")
    table.to_csv(options.out / "audit.csv", index=False)
    print(runner.markdown(table))
    if (exceeded != (table["planted fault"] != "none")).any() and not options.quick:
        sys.exit("A mechanism exceeded its claim, or a planted fault went unnoticed.")


if __name__ == "__main__":
    main()
