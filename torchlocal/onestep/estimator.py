"""The facade of the one-step method."""

from dataclasses import replace
from typing import Any

from torch import nn

from torchlocal import checks
from torchlocal.call import Call, package, unit
from torchlocal.glm import domains
from torchlocal.glm.criteria import criterion
from torchlocal.glm.design import Design
from torchlocal.glm.problem import Coordinate, Problem, Targets
from torchlocal.onestep import route
from torchlocal.privacy.budget import Budget
from torchlocal.rows import as_source
from torchlocal.rows.forms import refuse_shared_people


class OneStep:
    """Private coefficients with confidence intervals, from rows alone. It needs no trained model and never refuses.

    Args:
        loss: LogisticLoss, SquaredLoss or any other GLMLoss, or one of torch's such as MSELoss.
        domain: a public set into which rows are projected. Without one, the columns' sizes come from noisy answers.
        epsilon, delta: the total for each call of `release`, with one row replaced.
        intercept: whether the model has a bias.
        l2, centre, penalise_bias: adds (l2/2)·‖θ − centre‖² to the mean loss, by default over the weights alone.
        budget: charged by every release that is not given its own.

    Example:
        >>> import numpy as np
        >>> from torchlocal import SquaredLoss
        >>> X = np.random.default_rng(0).uniform(-1, 1, (20_000, 2))
        >>> estimator = OneStep(SquaredLoss(), epsilon=1.0, delta=1e-6)
        >>> round(estimator.release(X, X @ [2.0, 0.5], coordinate=0).value, 1)
        2.0
    """

    def __init__(
        self,
        loss: nn.Module,
        domain: domains.Domain | None = None,
        *,
        epsilon: float,
        delta: float,
        intercept: bool = True,
        l2: float = 0.0,
        centre: Any = None,
        penalise_bias: bool = False,
        budget: Budget | None = None,
    ) -> None:
        self.epsilon, self.delta = checks.guarantee(epsilon, delta)
        found = criterion(loss)
        self.loss, self._factor, self.intercept = found.loss, found.factor, intercept
        self.domain = None if domain is None else domains.checked(domain)
        self.budget = budget
        self._penalty = checks.positive("l2", l2, or_zero=True), centre, penalise_bias

    def release(
        self,
        X: Any,
        y: Any = None,
        *,
        coordinate: Coordinate | None = None,
        direction: Any = None,
        keys: Any = None,
        person: Any = None,
        weights: Any = None,
        budget: Budget | None = None,
        seed: int | None = None,
        distributed: bool = False,
    ) -> Any:
        """A Release, or a ReleaseTable for a list of coordinates or a matrix of directions, which share one pilot.

        The arguments are those of `LocalOutputPerturbation.release`.
        """
        cost = replace(route.cost(self.epsilon, self.delta), unit=unit(person))
        call = Call(self.epsilon, self.delta, cost, budget or self.budget, seed, distributed)
        with call.group.together():
            source = as_source(X, y, keys=keys, person=person, weights=weights)
            features = source.features()
        refuse_shared_people(person, X, call.group)
        features = max(call.group.gather(features))
        if features == 0:
            raise ValueError("the data has no rows, or no features")
        with call.group.together():
            design = Design(self.domain or domains.unbounded(), features, self.intercept)
            problem = Problem(
                self.loss, design, *self._penalty, by_column=True, names=source.names, factor=self._factor
            )
            targets = Targets.parse(design, coordinate, direction, source.names)
        rows = call.read(source, problem, targets)
        penalty = problem.penalty_words(self._factor) if problem.weights.any() else None
        return package(targets, route.releases(call, problem, rows, call.charge(), targets), penalty=penalty)
