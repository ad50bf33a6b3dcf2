"""Data, and a reference solver that shares no code with the package."""

import itertools
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.special import expit
from torch import nn

from torchlocal import Ball, Box, GLMLoss, LocalOutputPerturbation, LogisticLoss, OneHot, OneStep, Product, RobustLoss
from torchlocal.glm.design import Design
from torchlocal.glm.fit import fit
from torchlocal.glm.problem import Problem
from torchlocal.rows import Group, as_source, regression_rows

ROOT = Path(__file__).parent.parent
CENSUS = ROOT.parent / "shared" / "data"
needs_census = pytest.mark.skipif(not (CENSUS / "acs2018_ca.csv.gz").exists(), reason="the census files are absent")


class PseudoHuber(GLMLoss):
    def __init__(self, g=1.0, b=1.0, c=1.5):
        super().__init__(g, b, c)

    def forward(self, prediction, target):
        return torch.sqrt(1 + (target - prediction) ** 2).mean()


def logistic_rows(n=20_000, d=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, d))
    return X, (X @ np.linspace(1, -0.5, d) + 0.3 + rng.logistic(size=n) > 0).astype(float)


def wrap(d=3, loss=None, domain=None, *, model=None, epsilon=4.0, delta=1e-6, **options):
    model = nn.Linear(d, 1) if model is None else model
    return LocalOutputPerturbation(
        model, loss or LogisticLoss(), domain or Box(-1, 1), epsilon=epsilon, delta=delta, **options
    )


def one_step(loss=None, domain=None, *, epsilon=1.0, delta=1e-6, **options):
    return OneStep(loss or LogisticLoss(), domain or Box(-1, 1), epsilon=epsilon, delta=delta, **options)


def rows_of(problem, X, y):
    return regression_rows(as_source(X, y), problem, Group())


def reference_fit(loss, x, y, penalty=0.0, start=None):
    """(θ, H) by plain Newton with closed-form derivatives. `x` includes any intercept."""
    penalty = np.diag(penalty + np.zeros(x.shape[1]))
    theta = np.zeros(x.shape[1]) if start is None else start
    for _ in range(300):
        t = x @ theta
        if isinstance(loss, LogisticLoss):
            slope, curvature = expit(t) - y, expit(t) * expit(-t)
        else:
            slope = np.tanh((t - y) / (2 * loss.scale))
            curvature = (1 - slope**2) / (2 * loss.scale)
        hessian = (x.T * curvature) @ x / len(y) + penalty
        step = np.linalg.solve(hessian, slope @ x / len(y) + penalty @ theta)
        if np.abs(x @ step).max() < 1e-12:
            return theta, hessian
        theta = theta - step / max(1, loss.concordance * np.abs(x @ step).max())
    raise AssertionError("the reference solver did not converge")


@dataclass
class Fitted:
    """An exact fit in raw coordinates, and the package's own computed one."""

    theta: np.ndarray
    hessian: np.ndarray
    point: object


@dataclass
class Neighbourhood:
    problem: Problem
    n: int
    centre: Fitted
    neighbours: list

    def pairs(self):
        for other in self.neighbours:
            yield self.centre, other
            yield other, self.centre


def extreme_points(domain, rng):
    factors = domain.vertex_factors()
    if factors is not None:
        return np.array([np.concatenate(parts) for parts in itertools.product(*factors)])
    points = np.r_[np.eye(domain.width), -np.eye(domain.width), rng.normal(size=(40, domain.width))]
    return domain.size * points / np.linalg.norm(points, domain.p, axis=1, keepdims=True)


DOMAINS = [
    Box([-1], [1]),
    Box([-1, 0], [1, 5]),
    Product(Box([0], [1]), OneHot(2)),
    Ball(2, width=2),
    Ball(1, 3, width=2),
]


def random_samples():
    """Seeded samples, small and ill-conditioned ones among them, with and without penalties."""
    for seed, (domain, loss, n) in enumerate(
        itertools.product(DOMAINS, (LogisticLoss(), RobustLoss(0.5)), (40, 150, 1500))
    ):
        rng = np.random.default_rng(seed)
        corners = extreme_points(domain, rng)
        X = corners[rng.choice(len(corners), n, p=rng.dirichlet(np.full(len(corners), 3.0)))]
        if seed % 3 == 0:
            X[: n // 2] = 0.2 * X[: n // 2] + 0.8 * X[n // 2 :]
        signal = 0.4 * (X @ rng.normal(size=domain.width) + rng.normal())
        y = (signal + rng.logistic(size=n) > 0) * 1.0 if loss.labels else signal + 0.5 * rng.laplace(size=n)
        y[:4] = y[:4] if loss.labels else [-1e3, 1e3, -1e3, 1e3]
        design = Design(domain, domain.width, intercept=seed % 4 != 0)
        yield Problem(loss, design, (0, 0, 0.05, 0, 0.3)[seed % 5], None, seed % 2 == 0), X, y


def lopsided_rows(n, share=0.47):
    """Outliers hold the fit to one side of all the other rows, so that their curvatures all change the same way."""
    return np.ones((n, 1)), np.where(np.arange(n) < share * n, 1e3, 0.0)


def lopsided_samples():
    line = Design(Box(-1, 1), 1, False)
    for n in (400, 4000):
        yield Problem(RobustLoss(), line), *lopsided_rows(n)
        yield Problem(LogisticLoss(), line), np.ones((n, 1)), (np.arange(n) < n / 30) * 1.0


def neighbourhood(problem, X, y):
    """A sample, refitted with its most telling rows replaced by the domain's furthest vertices and extreme outcomes."""
    loss, design = problem.loss, problem.design

    def extend(rows):
        return np.c_[rows, np.ones((len(rows), int(design.intercept)))]

    def fitted(X, y, start=None):
        try:
            theta, hessian = reference_fit(loss, extend(X), y, problem.weights, start)
        except (AssertionError, np.linalg.LinAlgError):
            theta = hessian = None
        return Fitted(theta, hessian, fit(problem, rows_of(problem, X, y), None if theta is None else theta + 1e-3))

    centre, corners = fitted(X, y), extreme_points(design.domain, np.random.default_rng(0))

    def leverages(rows):
        return np.einsum("ij,jk,ik->i", extend(rows), np.linalg.inv(centre.hessian), extend(rows))

    slope, curvature = (d.numpy() for d in loss.derivatives(torch.tensor(extend(X) @ centre.theta), torch.tensor(y)))
    neighbours = []
    for row in {int(np.argmax(leverages(X) * slope**2)), int(np.argmax(leverages(X) * curvature)), 0}:
        replacements = [X[row], *corners[np.argsort(-leverages(corners))[:3]]]
        for features, outcome in itertools.product(replacements, (0.0, 1.0) if loss.labels else (-1e3, 1e3)):
            X2, y2 = X.copy(), y.copy()
            X2[row], y2[row] = features, outcome
            neighbours.append(fitted(X2, y2, centre.theta))
    return Neighbourhood(problem, len(y), centre, neighbours)


@cache
def neighbourhoods():
    return [neighbourhood(*sample) for sample in (*random_samples(), *lopsided_samples())]


def assert_holds_and_is_needed(ratios, tightness):
    """No breach of a bound, and a breach if it were shrunk to `tightness` of itself."""
    assert len(ratios) >= 50
    assert tightness < max(ratios) <= 1
