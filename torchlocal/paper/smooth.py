"""The paper's whole-vector release for any smooth convex loss."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, hessian, vmap

from torchlocal import checks
from torchlocal.call import Call
from torchlocal.checks import Array
from torchlocal.glm import domains, precision
from torchlocal.glm.fit import QUICK_PASSES
from torchlocal.glm.solver import Newton, Point
from torchlocal.paper import accounting, ladder
from torchlocal.privacy.budget import Budget
from torchlocal.privacy.composition import Cost
from torchlocal.results import Certificate, Release
from torchlocal.rows import Rows, Typed, as_source, general_rows

ADVICE = "the certified smallest eigenvalue fails condition (C2). Use more rows, a larger epsilon or an l2 penalty"
IMPRECISE = (
    "nothing certifies that the parameters are small enough for float64. Use a larger l2, or rescale the outcome"
)
SOLVER_SHARE = 0.1  # of the slack
MAX_PASSES = 5000


@dataclass(frozen=True)
class SmoothBounds:
    """Bounds for n rows of a loss with Lipschitz constants G₀, G₁, G₂. Eigenvalues include λreg."""

    g0: float
    g1: float
    g2: float
    n: int
    regularisation: float

    def stable(self, eigenvalue: float) -> bool:
        """Condition (C2)."""
        return eigenvalue >= max(3 * self.g1 / self.n, math.sqrt(12 * self.g0 * self.g2 / self.n))

    def parameter_change(self, eigenvalue: float) -> float:
        """W ≥ ‖θ' − θ‖₂, written so that G₂ = 0 is allowed."""
        return 4 * self.g0 / self.n / (eigenvalue + math.sqrt(eigenvalue**2 - 8 * self.g0 * self.g2 / self.n))

    def drop(self, eigenvalue: float) -> float:
        """A bound on how far λmin can fall. It does not grow with λ."""
        return self.g2 * self.parameter_change(eigenvalue) + self.g1 / self.n if self.stable(eigenvalue) else math.inf

    @property
    def largest_norm(self) -> float:
        """The largest ‖θ‖ at which float64 can bring the gradient within the solver's tolerance."""
        return precision.largest_size(SOLVER_SHARE * self.g0, self.g1, self.n)

    def count(self, point: Point | None) -> int:
        """The steps from λmin to λreg, capped for a fit that nears float64's limit. It has sensitivity 1."""
        if point is None or precision.hides_rows(self.regularisation, self.g1, self.n):
            return 0
        cap = precision.cap(float(np.linalg.norm(point.theta)), self.largest_norm, 6 * self.g0 / self.g1)
        return int(min(ladder.Ladder(self.recursion()).count(float(np.linalg.eigvalsh(point.hessian)[0])), cap))

    def recursion(self) -> ladder.Recursion:
        floor = self.regularisation
        return ladder.Recursion(
            lambda v: max(v - self.drop(v), floor), floor, self.g1 + floor, lambda low, _: self.drop(low)
        )


class SmoothOutputPerturbation:
    """Releases all parameters of any module under a convex loss with stated smoothness.

    Args:
        model: the warm start, which is never changed. It may not have buffers, which could hold trained values.
        loss: `loss(model(x), y)`. It is applied to one row at a time, as a batch of one.
        G0, G1, G2: bounds, over all parameters and all possible rows, on the norm of a row's gradient, the norm of
            its Hessian, and that Hessian's Lipschitz constant. Privacy rests on these and on convexity, unchecked.
        epsilon, delta: the total for each release, with one row replaced.
        domain: if given, rows of X are projected into it, so that the constants need hold only there.
        l2: adds (l2/2)·‖θ‖² over all parameters.
    """

    def __init__(
        self,
        model: nn.Module,
        loss: Callable[[Tensor, Tensor], Tensor],
        *,
        G0: float,
        G1: float,
        G2: float,
        epsilon: float,
        delta: float,
        domain: domains.Domain | None = None,
        l2: float = 0.0,
    ) -> None:
        if not isinstance(model, nn.Module) or next(model.buffers(), None) is not None:
            raise TypeError("model must be an nn.Module without buffers")
        self._size = sum(parameter.numel() for parameter in model.parameters())
        if not 1 <= self._size <= checks.MAX_FEATURES:
            raise ValueError(f"the model has {self._size} parameters, but the limit is 1 to {checks.MAX_FEATURES}")
        self.model, self.loss, self.domain = model, loss, domain and domains.checked(domain)
        self.epsilon, self.delta = checks.guarantee(epsilon, delta)
        self._constants = checks.positive("G0", G0), checks.positive("G1", G1), checks.positive("G2", G2, or_zero=True)
        self._l2 = checks.positive("l2", l2, or_zero=True)

    def bounds(self, n: int) -> SmoothBounds:
        """The public bounds, with slack in G₀ for the computed minimiser's gradient, and in G₁ for rounding."""
        (g0, g1, g2), room = self._constants, 1 + precision.slack(n)
        return SmoothBounds(g0 * room, g1 * room, g2, n, self._l2)

    def release_vector(
        self, X: Any, y: Any = None, *, budget: Budget | None = None, seed: int | None = None
    ) -> Release:
        """A Release whose value is the flat tuple of all parameters, in the order of `model.parameters()`."""
        call = Call(self.epsilon, self.delta, Cost(epsilon=self.epsilon, delta=self.delta), budget, seed, False)
        rows = general_rows(as_source(X, y, typed=Typed.KIND), self.domain)
        # Fitting comes before the charge, so that a model which does not suit the rows' shapes costs nothing.
        point, bounds = self._fit(rows), self.bounds(rows.n)
        each = accounting.stage(self.epsilon, self.delta, False)
        noise = call.charge(1 / each.sigma, each.epsilon)

        steps = ladder.safe_steps(noise, bounds.count(point), each.epsilon, each.delta)
        smallest = min(ladder.Ladder(bounds.recursion()).rung(steps), bounds.recursion().ceiling)
        certificate = Certificate(smallest, math.inf, float(steps))
        if not bounds.stable(smallest):
            return call.release("all", None, "refused", certificate=certificate, advice=ADVICE)
        if steps == 0 and bounds.g0 / self._l2 > bounds.largest_norm:  # (C2) rests on the penalty alone
            return call.release("all", None, "refused", certificate=certificate, advice=IMPRECISE)
        shift = bounds.parameter_change(smallest)
        theta = noise.gaussian(point.theta if point else np.zeros(self._size), shift, 1.0)
        return call.release(
            "all", tuple(theta.tolist()), "certified", noise_std=noise.std(shift, 1.0), certificate=certificate
        )

    def release_model(
        self, X: Any, y: Any = None, *, budget: Budget | None = None, seed: int | None = None
    ) -> nn.Module | None:
        """`release_vector` as a copy of the model, with the Release as its `release` attribute. None if refused.

        The copy has new parameters and no gradients. Any other attribute of the model is copied as it is.
        """
        release = self.release_vector(X, y, budget=budget, seed=seed)
        if release.value is None:
            return None
        values = self._unflatten(torch.tensor(release.value, dtype=torch.float64, device="cpu"))
        fresh = {id(old): nn.Parameter(values[name].to(old).clone()) for name, old in self.model.named_parameters()}
        model: Any = copy.deepcopy(self.model, fresh)
        model.release = release
        return model

    def _unflatten(self, theta: Tensor) -> dict[str, Tensor]:
        named = dict(self.model.named_parameters())
        parts = theta.split([parameter.numel() for parameter in named.values()])
        return {name: part.view(named[name].shape) for name, part in zip(named, parts, strict=True)}

    def _fit(self, rows: Rows) -> Point | None:
        model, identity = copy.deepcopy(self.model).eval(), np.eye(self._size)

        def total(theta: Tensor, x: Tensor, y: Tensor) -> Tensor:
            named = self._unflatten(theta)
            return vmap(lambda row, target: self.loss(functional_call(model, named, (row[None],)), target[None]).sum())(
                x, y
            ).sum()

        def derivatives(theta: Array) -> tuple[Array, Array]:
            def block(x: Tensor, y: Tensor) -> list[Tensor]:
                at = torch.from_numpy(theta).to(x.device)
                height = max(2**19 // self._size, 1)  # a Hessian holds one tangent a parameter for every row
                pieces = list(zip(x.split(height), y.split(height), strict=True))
                with torch.device(x.device):
                    return [
                        torch.stack([order(total)(at, *piece) for piece in pieces]).sum(0) for order in (grad, hessian)
                    ]

            first, second = rows.sum(block)
            return first / rows.n + self._l2 * theta, (second + second.T) / (2 * rows.n) + self._l2 * identity

        warm = np.concatenate([p.detach().cpu().double().numpy().ravel() for p in self.model.parameters()])
        g0, g1, _ = self._constants
        with np.errstate(all="ignore"):  # a warning would depend on the rows
            if not all(np.isfinite(part).all() for part in derivatives(np.zeros(self._size))):
                raise ValueError("the loss's derivatives are not finite on some row, so G0 and G1 cannot hold")
        tolerance = SOLVER_SHARE * precision.slack(rows.n) * g0 / rows.n
        newton = Newton(identity, tolerance, tolerance, 1e-6 * g1 / rows.n)
        return newton.minimise(derivatives, warm, QUICK_PASSES) or newton.minimise(
            derivatives, np.zeros(self._size), MAX_PASSES
        )
