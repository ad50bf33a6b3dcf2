"""The facade that wraps a trained model."""

from typing import Any

from torch import nn

from torchlocal import checks
from torchlocal.call import Call, package
from torchlocal.glm import domains, linear, losses
from torchlocal.glm.problem import Coordinate, Targets
from torchlocal.paper import glm
from torchlocal.privacy.budget import Budget
from torchlocal.results import Release
from torchlocal.rows import Rows, as_source
from torchlocal.wrapper import route


class LocalOutputPerturbation:
    """Releases coefficients of a trained linear model, with noise fitted to their own sensitivity.

    The model is never changed. It only warm-starts an exact fit, so how well it was trained does not matter.

    Args:
        model: an nn.Linear(d, 1), alone or as the one layer of a Sequential.
        loss: LogisticLoss, RobustLoss, or another GLMLoss with finite constants.
        domain: the public set into which rows are projected.
        epsilon, delta: the total for each release, with one row replaced.
        l2, centre, penalise_bias: adds (l2/2)·‖θ − centre‖² to the mean loss, by default over the weights alone.
        fallback: "one-step" spends what the certificate left on OneStep, where that promises less error.
            None never does, and refuses when the certificate fails.
        analysis: "leverage", or "paper" for the algorithms of Asi, Duchi and Talwar, which have no fallback.
        budget: charged by every release that is not given its own.

    Example:
        >>> import torch
        >>> from torchlocal import Box, RobustLoss
        >>> X = torch.rand(50_000, 2) * 2 - 1
        >>> y = 2 * X[:, 0] + torch.randn(50_000)
        >>> private = LocalOutputPerturbation(nn.Linear(2, 1), RobustLoss(), Box(-1, 1), epsilon=1.0, delta=1e-6)
        >>> release = private.release(X, y, coordinate=0)
        >>> release.method, round(release.value, 1)
        ('certified', 2.0)
    """

    def __init__(
        self,
        model: nn.Module,
        loss: losses.GLMLoss,
        domain: domains.Domain,
        *,
        epsilon: float,
        delta: float,
        l2: float = 0.0,
        centre: Any = None,
        penalise_bias: bool = False,
        fallback: str | None = "one-step",
        analysis: str = "leverage",
        budget: Budget | None = None,
    ) -> None:
        self.epsilon, self.delta = checks.guarantee(epsilon, delta)
        if fallback not in ("one-step", None):
            raise ValueError(f"fallback must be 'one-step' or None, not {fallback!r}")
        if analysis not in ("leverage", "paper"):
            raise ValueError(f"analysis must be 'leverage' or 'paper', not {analysis!r}")
        self.model, self.fallback, self.analysis, self.budget = model, fallback, analysis, budget
        self._problem = linear.problem(model, loss, domain, l2, centre, penalise_bias)

    def release(
        self,
        X: Any,
        y: Any = None,
        *,
        coordinate: Coordinate | None = None,
        direction: Any = None,
        interval: bool = False,
        budget: Budget | None = None,
        seed: int | None = None,
        distributed: bool = False,
    ) -> Any:
        """A Release, or a ReleaseTable for a list of coordinates or a matrix of directions.

        Args:
            X, y: tensors or arrays, or as X alone a Dataset or DataLoader of (x, y) pairs.
            coordinate: a feature's index, or "bias".
            direction: u, to release u·θ. One entry a feature, and optionally a last one for the bias.
            interval: also estimate the standard error, on part of the budget.
            budget: charged with this release's cost, once the input has been checked.
            seed: repeatable noise for experiments. The release is then not private.
            distributed: every rank of torch.distributed makes this call, each with its own shard.
        """
        call, problem = self._call(budget, seed, distributed), self._problem
        with call.group.together():
            targets = Targets.parse(problem.design, coordinate, direction)
        if self.analysis == "paper" and (interval or len(targets.names) > 1):
            raise ValueError("analysis='paper' releases one direction a call, and without an interval")
        rows, start = self._read(call, X, y, targets, interval)
        if self.analysis == "paper":
            return package(targets, [glm.release_direction(call, problem, rows, start, targets)])
        fallback = self.fallback is not None
        return package(targets, route.release_directions(call, problem, rows, start, targets, fallback, interval))

    def release_vector(
        self, X: Any, y: Any = None, *, budget: Budget | None = None, seed: int | None = None, distributed: bool = False
    ) -> Release:
        """A Release whose value is a tuple: the weights, then the bias."""
        call = self._call(budget, seed, distributed)
        rows, start = self._read(call, X, y)
        if self.analysis == "paper":
            return glm.release_vector(call, self._problem, rows, start)
        return route.release_vector(call, self._problem, rows, start, self.fallback is not None)

    def release_model(
        self, X: Any, y: Any = None, *, budget: Budget | None = None, seed: int | None = None, distributed: bool = False
    ) -> nn.Module | None:
        """`release_vector` as a new module, with the Release as its `release` attribute. None if refused."""
        release = self.release_vector(X, y, budget=budget, seed=seed, distributed=distributed)
        if release.value is None:
            return None
        model: Any = linear.with_parameters(self.model, release.value)
        model.release = release
        return model

    def _call(self, budget: Budget | None, seed: int | None, distributed: bool) -> Call:
        cost = (glm if self.analysis == "paper" else route).cost(self.epsilon, self.delta)
        return Call(self.epsilon, self.delta, cost, budget or self.budget, seed, distributed)

    def _read(self, call: Call, X: Any, y: Any, *settings: Any) -> tuple[Rows, checks.Array]:
        """The checked rows, and the warm start that all ranks share."""
        with call.group.together():
            source = as_source(X, y)
        rows = call.read(source, self._problem, self.fallback, *settings)
        return rows, call.group.from_leader(lambda: linear.parameters(self.model), self._problem.design.size)
