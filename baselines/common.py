"""What the baselines share: their result, and the way from arguments to checked rows."""

from dataclasses import dataclass
from typing import Any

from torchlocal import Domain, GLMLoss, losses
from torchlocal.checks import Array
from torchlocal.design import Design
from torchlocal.fit import fit
from torchlocal.problem import Problem
from torchlocal.rows import Group, Rows, as_source, regression_rows
from torchlocal.solver import Point


@dataclass(frozen=True)
class Fit:
    """`theta` is the weights, then the bias. `private` is False if the noise was seeded, or the method is an oracle."""

    theta: tuple[float, ...]
    method: str
    epsilon: float
    delta: float
    private: bool


def read(X: Any, y: Any, loss: GLMLoss, domain: Domain, intercept: bool) -> tuple[Problem, Rows]:
    source = as_source(X, y)
    problem = Problem(losses.checked(loss), Design(domain, source.features(), intercept))
    return problem, regression_rows(source, problem, Group())


def read_bounded(X: Any, y: Any, loss: GLMLoss, domain: Domain, intercept: bool) -> tuple[Problem, Rows]:
    if isinstance(loss, GLMLoss) and not loss.bounded:
        raise ValueError(f"this baseline needs a loss with finite constants, which {type(loss).__name__} is not")
    return read(X, y, loss, domain, intercept)


def ridge_fit(problem: Problem, rows: Rows, l2: float, start: Array | None, tilt: Array | None = None) -> Array:
    """The raw minimiser with every parameter penalised, plus tilt·θ. It exists whatever the rows are."""
    design = problem.design
    ridge = Problem(problem.loss, design, l2, penalise_bias=True)
    return (
        design.to_standard.T
        @ solved(fit(ridge, rows, start, None if tilt is None else design.to_standard @ tilt)).theta
    )


def solved(point: Point | None) -> Point:
    if point is None:
        raise ValueError("the fit is beyond the precision of float64; rescale the features or the outcome")
    return point
