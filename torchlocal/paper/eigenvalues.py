"""Private bounds on the extreme eigenvalues of a GLM's Hessian at its fit, penalty included."""

from dataclasses import dataclass
from typing import Any

from torch import nn

from torchlocal import checks
from torchlocal.call import Call
from torchlocal.glm.domains import Domain
from torchlocal.glm.fit import fit
from torchlocal.glm.losses import GLMLoss
from torchlocal.glm.precision import obstacle
from torchlocal.glm.problem import Problem
from torchlocal.glm.solver import Point
from torchlocal.glm.stability import stability
from torchlocal.models import Trained
from torchlocal.paper import ladder
from torchlocal.paper.bounds import PaperBounds
from torchlocal.paper.glm import Spectrum
from torchlocal.privacy.budget import Budget
from torchlocal.privacy.composition import Cost
from torchlocal.privacy.noise import NoiseSource
from torchlocal.rows import as_source


@dataclass(frozen=True)
class EigenvalueBounds:
    """`lower` ≤ λmin and, if asked for, λmax ≤ `upper`, except with probability `delta`. (epsilon, delta)-DP."""

    lower: float
    upper: float | None
    epsilon: float
    delta: float
    private: bool


def private_min_eigenvalue(
    model: nn.Module,
    loss: GLMLoss,
    domain: Domain,
    X: Any,
    y: Any = None,
    *,
    epsilon: float,
    delta: float,
    method: str = "recursion",
    l2: float = 0.0,
    centre: Any = None,
    penalise_bias: bool = False,
    budget: Budget | None = None,
    seed: int | None = None,
) -> EigenvalueBounds:
    """An ε-DP lower bound on λmin. `method` is the paper's "recursion", or the sharper "closed-form".

    The other arguments are those of LocalOutputPerturbation.
    """
    if method not in ("recursion", "closed-form"):
        raise ValueError(f"method must be 'recursion' or 'closed-form', not {method!r}")
    epsilon, delta = checks.guarantee(epsilon, delta)
    trained, problem = _problem(model, loss, domain, l2, centre, penalise_bias)
    noise, bounds, point = _open(trained, problem, X, y, Cost(epsilon=epsilon), budget, seed)
    if method == "recursion":
        lower = Spectrum(problem, bounds, point).certify_min(noise, epsilon, delta)[0] + bounds.regularisation
    else:
        exact = max(stability(problem, bounds.base.n, point, whole=True), 1.0)
        steps = noise.laplace(exact, 1.0, epsilon) - ladder.margin(epsilon, delta)
        lower = max(bounds.r**2 / bounds.base.leverage(steps if steps > 1 else 0.0), bounds.regularisation)
    return EigenvalueBounds(lower, None, epsilon, delta, noise.private)


def private_eigenvalues(
    model: nn.Module,
    loss: GLMLoss,
    domain: Domain,
    X: Any,
    y: Any = None,
    *,
    epsilon: float,
    delta: float,
    l2: float = 0.0,
    centre: Any = None,
    penalise_bias: bool = False,
    budget: Budget | None = None,
    seed: int | None = None,
) -> EigenvalueBounds:
    """Bounds on λmin and λmax, each on half of ε and δ. The upper is the public one where the lower fails (C1)."""
    epsilon, delta = checks.guarantee(epsilon, delta)
    trained, problem = _problem(model, loss, domain, l2, centre, penalise_bias)
    noise, bounds, point = _open(trained, problem, X, y, Cost(epsilon=epsilon, delta=delta), budget, seed)
    spectrum = Spectrum(problem, bounds, point)
    lower, steps = spectrum.certify_min(noise, epsilon / 2, delta / 2)
    upper = (
        bounds.ceiling
        if spectrum.objection(lower, steps)
        else spectrum.certify_max(noise, lower, epsilon / 2, delta / 2)
    )
    return EigenvalueBounds(lower + bounds.regularisation, upper + bounds.regularisation, epsilon, delta, noise.private)


def _problem(model: nn.Module, loss: GLMLoss, domain: Domain, *penalty: Any) -> tuple[Trained, Problem]:
    trained = Trained(model, loss, domain)
    if trained.criterion.factor != 1:
        raise ValueError("eigenvalues are on the loss's own scale, so its largest class weight must be 1")
    return trained, trained.certifiable(*penalty)


def _open(
    trained: Trained, problem: Problem, X: Any, y: Any, cost: Cost, budget: Budget | None, seed: int | None
) -> tuple[NoiseSource, PaperBounds, Point | None]:
    call = Call(cost.epsilon, cost.delta, cost, budget, seed, distributed=False)
    rows = call.read(as_source(X, y), problem)
    if found := obstacle(problem, rows.n):
        raise ValueError(found)
    return call.charge(0.0, cost.epsilon), PaperBounds.of(problem, rows.n), fit(problem, rows, trained.coefficients())
