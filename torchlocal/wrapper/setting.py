"""A user's training set-up and data, as a problem and its rows."""

from functools import cache
from typing import Any

from torch.utils.data import DataLoader

from torchlocal import checks
from torchlocal.glm.problem import Problem
from torchlocal.models import Features, Penalty, Trained
from torchlocal.rows import Batch, Source, Typed, as_source
from torchlocal.rows.sources import STREAM_CACHE_BYTES


class Setting:
    """`problem` serves to read the rows. Weight decay beside a summed loss gets its strength only from their number."""

    def __init__(self, trained: Trained, penalty: Penalty, features: Features | None, batch_size: int | None) -> None:
        self.trained, self._penalty, self._features = trained, penalty, features
        self._batch_size = None if batch_size is None else checks.whole_number("batch_size", batch_size, least=1)
        self.problem = trained.problem(penalty.weights, penalty.centre)

    def source(self, X: Any, y: Any, keys: Any, person: Any = None, weights: Any = None) -> Source:
        """Rows as the model's linear part takes them: after the features, and flattened if the model does that."""
        form, features = self.trained.form, self._features
        if person is not None and self._penalty.summed and self._batch_size is None:
            raise ValueError(
                "weight decay beside a summed loss needs batch_size= here, since the number of rows is private"
            )
        typed, flattens = Typed.EXACTLY if features else Typed.NO, cache(form.holds)
        source = as_source(X, y, keys=keys, typed=typed, person=person, weights=weights)

        def prepare(batch: Batch) -> Batch:
            x = batch.x if features is None or not len(batch.y) else features(batch.x)
            if x.ndim != 2 and x.shape[1:].numel() == form.features and flattens(tuple(x.shape[1:])):
                x = x.reshape(len(x), form.features)
            return batch._replace(x=x, y=batch.y.to(x.device))

        mapped = source.mapped(prepare, STREAM_CACHE_BYTES if features else 0)
        mapped.names = source.names if features is None and len(source.names) == form.features + 1 else ()
        return mapped

    def batch_size(self, X: Any) -> int | None:
        """That of the batches over which the loss was summed, if it matters and is known."""
        sampler = X.batch_sampler if isinstance(X, DataLoader) else None
        return (self._batch_size or getattr(sampler, "batch_size", None)) if self._penalty.summed else None

    def sized(self, X: Any, source: Source, n: int) -> tuple[Problem, str]:
        """(the problem for n rows, its penalty in words)."""
        penalty = self._penalty.per_row((self.batch_size(X) or n) if "owner" in source.parts else n, self.batch_size(X))
        problem = self.trained.problem(penalty.weights, penalty.centre) if self._penalty.summed else self.problem
        words = problem.penalty_words(self.trained.criterion.factor)
        return problem.named(source.names), f"{words}, from {penalty.origin}" if penalty.origin else words
