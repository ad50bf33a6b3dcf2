"""Rows as a GLM needs them: checked, projected into the domain, and in standard coordinates."""

import numpy as np
import torch

from torchlocal.checks import Array
from torchlocal.glm.losses import GLMLoss
from torchlocal.glm.problem import Problem
from torchlocal.rows.core import Block, Rows
from torchlocal.rows.finite import refuse_unfinite, unfinite
from torchlocal.rows.group import Group
from torchlocal.rows.sources import Batch, Source, matrix_width

LABELS = "labels must be {0, 1}, {-1, 1} or bool"


def targets(batch: Batch, loss: GLMLoss) -> torch.Tensor:
    """The outcomes as the loss takes them: its own labels, or numbers within its range."""
    y = batch.y.reshape(-1).double()
    if loss.labels:
        negative, positive = y.new_tensor(loss.labels)
        return torch.lerp(negative, positive, y.clamp(min=0))  # exact at both ends
    return y.clamp(*loss.outcome_range)


def _flat(batch: Batch) -> Batch:
    return batch._replace(y=batch.y[:, 0]) if batch.y.shape[1:] == (1,) else batch


class _Faults:
    """Counts of malformed values. They stay on the rows' device until the pass ends, unless that is the CPU."""

    def __init__(self, problem: Problem) -> None:
        self._features, self._loss = problem.design.features, problem.loss
        self._counts = torch.zeros(8, dtype=torch.long, device="cpu")

    def add(self, batch: Batch) -> None:
        x, y, loss = batch.x, batch.y, self._loss
        if matrix_width(x) != self._features:
            raise ValueError(f"X has {x.shape[1]} columns, but the model has {self._features} features")
        if y.shape != (len(x),):
            raise ValueError(
                f"y must have shape (rows,) or (rows, 1), but each row of it has shape {tuple(y.shape[1:])}"
            )
        y, none = y.double(), y.new_zeros((), dtype=torch.long)
        low = (y < loss.least_outcome).count_nonzero() if loss.least_outcome > -np.inf else none
        zero, minus, one = ((y == label).count_nonzero() if loss.labels else none for label in (0, -1, 1))
        other = len(y) - zero - minus - one if loss.labels else none
        counts = torch.cat([unfinite(x), unfinite(y), torch.stack([low, other, zero, minus])])
        self._counts = counts + self._counts.to(counts.device)
        if counts.is_cpu:
            self.refuse()

    def refuse(self) -> None:
        *flags, low, other, zero, _ = self._counts.tolist()
        refuse_unfinite("X", *flags[:2])
        refuse_unfinite("y", *flags[2:])
        loss = self._loss
        if low:
            raise ValueError(
                f"{type(loss).__name__} needs outcomes of at least {loss.least_outcome:g}, but some are lower"
            )
        if other:
            raise ValueError(f"{LABELS}, but y holds other values")
        if zero and not loss.takes_zero:
            raise ValueError(
                "SoftMarginLoss ignores rows with the label 0; use labels of -1 and 1, or BCEWithLogitsLoss"
            )

    def negatives(self) -> Array:
        """Of the labels 0 and -1."""
        return np.array(self._counts[-2:].tolist(), dtype=float)


def regression_rows(source: Source, problem: Problem, group: Group) -> Rows:
    design, loss, faults = problem.design, problem.loss, _Faults(problem)

    def prepare(batch: Batch) -> Block:
        x = design.standardise(batch.x)
        if batch.complete is not None:
            x *= batch.complete[:, None]
        return x, targets(batch, loss)

    nothing = torch.empty(0, design.size, dtype=torch.float64, device="cpu")
    rows = Rows(source.mapped(_flat), faults.add, prepare, group, empty=(nothing, nothing[:, 0]))
    with group.together():
        faults.refuse()
    if group.add(faults.negatives()).all():
        raise ValueError(f"{LABELS}, but y holds both 0 and -1")
    return rows
