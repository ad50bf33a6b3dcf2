"""The facade that wraps a trained model."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from torch import nn

from torchlocal import checks
from torchlocal.call import Call, package, unit
from torchlocal.glm import domains
from torchlocal.glm.problem import Coordinate, Targets, terms
from torchlocal.models import Features, Penalty, Trained
from torchlocal.onestep import route as onestep
from torchlocal.paper import glm
from torchlocal.privacy.budget import Budget
from torchlocal.results import Release, ReleaseTable
from torchlocal.rows import Group, regression_rows
from torchlocal.rows.forms import refuse_shared_people
from torchlocal.wrapper import route
from torchlocal.wrapper.comparison import NonPrivateComparison, non_private_comparison
from torchlocal.wrapper.setting import Setting


class LocalOutputPerturbation:
    """Releases coefficients of a trained generalised linear model, with noise fitted to their own sensitivity.

    The model is never changed. It only warm-starts an exact fit, so how well it was trained does not matter.

    Args:
        model: any module that computes a GLM, such as nn.Linear(d, 1), with or without a final sigmoid.
        loss: the one that it was trained with: torch's own, or a GLMLoss.
        domain: the public set into which rows are projected. A certificate needs one.
        epsilon, delta: the total for each release, with one row replaced.
        l2, centre, penalise_bias: adds (l2/2)·‖θ − centre‖² to the mean loss, by default over the weights alone.
        optimizer: the one that it was trained with, whose weight decay is then the penalty.
        batch_size: that of the training, for weight decay beside a summed loss. By default a DataLoader's, or all rows.
        features: a frozen module, not trained on these rows, whose output the model takes and the domain describes.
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
        loss: Any,
        domain: domains.Domain | None = None,
        *,
        epsilon: float,
        delta: float,
        l2: float = 0.0,
        centre: Any = None,
        penalise_bias: bool = False,
        optimizer: Any = None,
        batch_size: int | None = None,
        features: nn.Module | None = None,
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
        frozen = None if features is None else Features(features, model)
        self._trained = Trained(model, loss, domain)
        self._obstacle(None, None)
        penalty = Penalty.of(self._trained, l2, centre, penalise_bias, optimizer)
        self._setting = Setting(self._trained, penalty, frozen, batch_size)
        self._problem = self._setting.problem

    def release(
        self,
        X: Any,
        y: Any = None,
        *,
        coordinate: Coordinate | None = None,
        direction: Any = None,
        interval: bool = False,
        keys: Any = None,
        person: Any = None,
        weights: Any = None,
        budget: Budget | None = None,
        seed: int | None = None,
        distributed: bool = False,
    ) -> Any:
        """A Release, or a ReleaseTable for a list of coordinates or a matrix of directions.

        Args:
            X, y: tensors, arrays or a frame, where y may name a column. Or as X alone, a Dataset or DataLoader.
            coordinate: a feature's index or its column's name, or "bias".
            direction: u, to release u·θ. One entry a feature, and optionally a last one for the bias.
            interval: also estimate the standard error, on part of the budget.
            keys: (the features' key, the outcome's), for items that are dicts with unusual keys, or long tuples.
            person: each row's id. All of a person's rows are then protected together.
            weights: each row's sampling weight. With either, the one-step method is used.
            budget: charged with this release's cost, once the input has been checked.
            seed: repeatable noise for experiments. The release is then not private.
            distributed: every rank of torch.distributed makes this call, each with its own shard.
        """
        obstacle = self._obstacle(person, weights)
        call = self._call(obstacle, person, budget, seed, distributed)
        with call.group.together():
            source = self._setting.source(X, y, keys, person, weights)
            targets = Targets.parse(self._problem.design, coordinate, direction, source.names)
        if self.analysis == "paper" and (interval or len(targets.names) > 1):
            raise ValueError("analysis='paper' releases one direction a call, and without an interval")
        refuse_shared_people(person, X, call.group)
        rows = call.read(source, self._problem, self.fallback, self._setting.batch_size(X), targets, interval)
        problem, penalty = self._setting.sized(X, source, rows.n)
        if obstacle:
            releases = onestep.releases(call, problem, rows, call.charge(), targets)
        elif self.analysis == "paper":
            releases = ReleaseTable((glm.release_direction(call, problem, rows, self._start(call), targets),))
        else:
            fallback = self.fallback is not None
            releases = route.release_directions(call, problem, rows, self._start(call), targets, fallback, interval)
        return package(targets, releases, penalty=penalty, note=self._note(obstacle, releases[0]))

    def release_vector(
        self,
        X: Any,
        y: Any = None,
        *,
        keys: Any = None,
        person: Any = None,
        weights: Any = None,
        budget: Budget | None = None,
        seed: int | None = None,
        distributed: bool = False,
    ) -> Release:
        """A Release whose value is a tuple: the weights, then the bias."""
        obstacle = self._obstacle(person, weights)
        call = self._call(obstacle, person, budget, seed, distributed)
        with call.group.together():
            source = self._setting.source(X, y, keys, person, weights)
        refuse_shared_people(person, X, call.group)
        rows = call.read(source, self._problem, self.fallback, self._setting.batch_size(X))
        problem, penalty = self._setting.sized(X, source, rows.n)
        if obstacle:
            release = onestep.vector_release(call, problem, rows, call.charge())
        elif self.analysis == "paper":
            release = glm.release_vector(call, problem, rows, self._start(call))
        else:
            release = route.release_vector(call, problem, rows, self._start(call), self.fallback is not None)
        return replace(
            release, penalty=penalty, note=self._note(obstacle, release), terms=terms(problem.design, source.names)
        )

    def release_model(self, X: Any, y: Any = None, *, keep: Collection[str] = (), **options: Any) -> nn.Module | None:
        """`release_vector`, with the same options, as a new module of the model's own class. None if refused.

        It has the Release as its `release` attribute, and none of the model's hooks, gradients or stored data. Of the
        other attributes it has those that its predictions need, and those that `keep` names as public.
        """
        build = self._trained.builder(keep)
        release = self.release_vector(X, y, **options)
        if release.value is None:
            return None
        model = build(release.value)
        vars(model)["release"] = release
        return model

    def non_private_comparison(self, X: Any, y: Any = None, *, keys: Any = None) -> NonPrivateComparison:
        """NOT PRIVATE, and charged to no budget. The trained model beside the exact fit, which a release is for."""
        source = self._setting.source(X, y, keys)
        rows = regression_rows(source, self._problem, Group())
        problem, penalty = self._setting.sized(X, source, rows.n)
        names = terms(problem.design, source.names)
        return non_private_comparison(problem, rows, self._trained.coefficients(), names, penalty)

    def _obstacle(self, person: Any, weights: Any) -> str | None:
        """Why no certificate can exist, if so."""
        uneven = "people or weights let one unit outweigh any bound" * (person is not None or weights is not None)
        if (found := self._trained.obstacle or uneven) and (self.fallback is None or self.analysis == "paper"):
            raise ValueError(
                f"nothing can be certified, since {found}. Use OneStep, or leave fallback= and analysis= at their "
                "defaults for the same method"
            )
        return found or None

    def _call(
        self, obstacle: str | None, person: Any, budget: Budget | None, seed: int | None, distributed: bool
    ) -> Call:
        method = onestep if obstacle else glm if self.analysis == "paper" else route
        cost = replace(method.cost(self.epsilon, self.delta), unit=unit(person))
        return Call(self.epsilon, self.delta, cost, budget or self.budget, seed, distributed)

    def _start(self, call: Call) -> checks.Array:
        """The warm start that all ranks share."""
        return call.group.from_leader(self._trained.coefficients, self._problem.design.size)

    def _note(self, obstacle: str | None, release: Release) -> str | None:
        notes = ["the model's forward hooks were ignored"] * self._trained.hooked()
        if obstacle:
            notes.append(f"the one-step method was used: no certificate can exist, since {obstacle}")
        elif release.method == "one-step":
            notes.append("a certified release would have had more error, or none was possible")
        return "; ".join(notes) or None
