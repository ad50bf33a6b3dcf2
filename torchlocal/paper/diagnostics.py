"""The paper's local sensitivities. They are exact functions of the rows: never publish them."""

import math
from typing import Any

from torch import nn

from torchlocal.checks import Array
from torchlocal.glm.domains import Domain
from torchlocal.glm.fit import fit
from torchlocal.glm.losses import GLMLoss
from torchlocal.glm.matrices import invert
from torchlocal.glm.precision import obstacle
from torchlocal.glm.problem import Problem, Targets
from torchlocal.glm.solver import Point
from torchlocal.models import Trained
from torchlocal.rows import Group, as_source, regression_rows


def non_private_sensitivity(
    model: nn.Module,
    loss: GLMLoss,
    domain: Domain,
    X: Any,
    y: Any = None,
    *,
    coordinate: int | str | None = None,
    direction: Any = None,
    l2: float = 0.0,
    centre: Any = None,
    penalise_bias: bool = False,
) -> float:
    """NOT PRIVATE. Δ(P, u) for a coordinate or direction, or Δ(P) given neither. Infinite without a unique fit.

    Δ(P, u) = (2g/n)·sup|uᵀH⁻¹x| is exact. Δ(P) = (2g/n)·sup‖H⁻¹x‖₂ is exact for an ℓ2 ball without a bias and
    for a domain whose vertices can be listed, and otherwise an upper bound.
    """
    trained = Trained(model, loss, domain)
    problem = trained.certifiable(l2, centre, penalise_bias)
    u = None
    if coordinate is not None or direction is not None:
        directions = Targets.parse(problem.design, coordinate, direction).directions
        if len(directions) > 1:
            raise ValueError("give one coordinate or direction")
        u = directions[0]
    rows = regression_rows(as_source(X, y), problem, Group())
    if found := obstacle(problem, rows.n):
        raise ValueError(found)
    return non_private_sensitivity_at(problem, rows.n, fit(problem, rows, trained.coefficients()), u)


def non_private_sensitivity_at(problem: Problem, n: int, point: Point | None, u: Array | None) -> float:
    """NOT PRIVATE. The same for a fit already made, and a raw direction or None."""
    design = problem.design
    inverse = invert(point.hessian) if point else None
    # The solver stops on a flat slope too, where the curvature left is that of rounding.
    if inverse is None or design.quick_quadratic_bound(inverse) * problem.loss.max_curvature > 100 * n * design.size:
        return math.inf
    columns = inverse @ design.to_standard
    reach = math.sqrt(design.quadratic_bound(columns @ columns.T)) if u is None else design.reach(columns @ u)
    return 2 * problem.loss.max_slope * reach / n
