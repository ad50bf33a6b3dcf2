"""NOT PRIVATE. How far a trained model is from the fit that a release is for."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.glm.matrices import gram
from torchlocal.glm.problem import Problem
from torchlocal.results.layout import grid, number
from torchlocal.rows import Batch, Rows
from torchlocal.rows.regression import targets

CLOSE = 0.02  # of the spread of the fit's own predictions


@dataclass(frozen=True)
class NonPrivateComparison:
    """NOT PRIVATE: for the data's holder alone.

    Attributes:
        trained, fit: the model's coefficients, and the exact minimiser's.
        distance: the root mean square difference of their linear predictions, over the spread of the fit's.
        converged: whether a minimiser was found.
    """

    terms: tuple[str, ...]
    trained: tuple[float, ...]
    fit: tuple[float, ...]
    distance: float
    converged: bool
    penalty: str

    def __repr__(self) -> str:
        rows = [
            [term, *map(number, (a, b, a - b))] for term, a, b in zip(self.terms, self.trained, self.fit, strict=True)
        ]
        verdict = f"The model's predictions differ from the fit's by {self.distance:.1%} of their spread."
        if not self.converged:
            verdict = "No minimiser was found: look for separation or collinear columns."
        elif not self.distance < CLOSE:
            verdict += " A release is for the fit: check optimizer= or l2=, the domain, and that training converged."
        table = grid(["", "trained", "exact fit", "difference"], rows)
        return "\n".join(["NOT PRIVATE: do not publish", *table, f"Penalty: {self.penalty}", verdict])


def non_private_comparison(
    problem: Problem, rows: Rows, trained: Array, terms: tuple[str, ...], penalty: str
) -> NonPrivateComparison:
    from scipy import optimize  # slow to import

    design, loss = problem.design, problem.loss

    def prepare(batch: Batch) -> tuple[Tensor, Tensor]:
        x = design.domain.project(batch.x.double())
        return torch.nn.functional.pad(x, (0, int(design.intercept)), value=1.0), targets(batch, loss)

    raw = rows.view(prepare, design.size)
    mean = raw.sum(lambda x, _: [x.sum(0)])[0] / rows.n
    shift = np.r_[mean[:-1], 0] if design.intercept else 0 * mean
    scale = np.sqrt(raw.sum(lambda x, _: [(x - x.new_tensor(shift)).square().sum(0)])[0] / rows.n)
    to_raw = np.diag(1 / np.where(scale > 0, scale, 1))  # θ = to_raw·φ, and φ multiplies columns of size 1
    to_raw[-1] -= shift @ to_raw

    def objective(phi: Array) -> tuple[float, Array, Array]:
        def block(x: Tensor, y: Tensor) -> list[Tensor]:
            z = x @ x.new_tensor(to_raw)
            slope, curvature = loss.derivatives(t := z @ z.new_tensor(phi), y)
            return [loss.values(t, y).sum(), slope @ z, gram(z * curvature[:, None], z)]

        value, gradient, hessian = (total / rows.n for total in raw.sum(block))
        pull = problem.weights * (gap := to_raw @ phi - problem.raw_centre)
        return (
            float(value + pull @ gap / 2),
            gradient + to_raw.T @ pull,
            hessian + (to_raw.T * problem.weights) @ to_raw,
        )

    with np.errstate(all="ignore"):
        options = {"gtol": 1e-10, "max_trust_radius": 1e100, "maxiter": 300}
        phi = optimize.minimize(
            lambda at: objective(at)[:2],
            0 * mean,
            method="trust-exact",
            jac=True,
            hess=lambda at: objective(at)[2],
            options=options,
        ).x
        _, gradient, hessian = objective(phi)
        converged = np.linalg.cond(hessian) < 1e12 and np.abs(np.linalg.solve(hessian, gradient)).max() < 1e-4 * (
            1 + np.abs(phi).max()
        )
        fit = to_raw @ phi
        # With a bias, the last entry of φ is the mean prediction.
        directions = np.c_[trained - fit, to_raw @ np.r_[phi[: design.features], 0][: design.size]]
        gap, spread = raw.sum(lambda x, _: [(x @ x.new_tensor(directions)).square().sum(0)])[0]
        distance = float(np.sqrt(gap / spread))
    return NonPrivateComparison(terms, tuple(trained.tolist()), tuple(fit.tolist()), distance, bool(converged), penalty)
