"""Rows as a GLM needs them: checked, projected into the domain, and in standard coordinates."""

import numpy as np
import torch

from torchlocal.glm.losses import GLMLoss
from torchlocal.glm.problem import Problem
from torchlocal.rows.core import Block, Rows, require_finite
from torchlocal.rows.group import Group
from torchlocal.rows.sources import Batch, Source, matrix_width

LABELS = "labels must be {0, 1}, {-1, 1} or bool"


def targets(batch: Batch, loss: GLMLoss) -> torch.Tensor:
    """The outcomes as the loss takes them: its own labels, or numbers within its range."""
    y = batch.y.reshape(-1).double()
    if loss.labels:
        return y.clamp(min=0).mul_(loss.labels[1] - loss.labels[0]).add_(loss.labels[0])
    return y.clamp(*loss.outcome_range)


def _flat(batch: Batch) -> Batch:
    return batch._replace(y=batch.y[:, 0]) if batch.y.shape[1:] == (1,) else batch


def regression_rows(source: Source, problem: Problem, group: Group) -> Rows:
    design, loss = problem.design, problem.loss
    negatives_seen = np.zeros(2)  # of the labels 0 and -1

    def check(batch: Batch) -> None:
        x, y = batch.x, batch.y
        if matrix_width(x) != design.features:
            raise ValueError(f"X has {x.shape[1]} columns, but the model has {design.features} features")
        if y.shape != (len(x),):
            raise ValueError(
                f"y must have shape (rows,) or (rows, 1), but each row of it has shape {tuple(y.shape[1:])}"
            )
        require_finite("X", x)
        require_finite("y", y)
        if loss.least_outcome > -np.inf and (y.double() < loss.least_outcome).any():
            raise ValueError(
                f"{type(loss).__name__} needs outcomes of at least {loss.least_outcome:g}, but some are lower"
            )
        if loss.labels:
            zero, minus, one = (int((y.double() == label).count_nonzero()) for label in (0, -1, 1))
            if zero + minus + one < len(y):
                raise ValueError(f"{LABELS}, but y holds other values")
            if zero and not loss.takes_zero:
                raise ValueError(
                    "SoftMarginLoss ignores rows with the label 0; use labels of -1 and 1, or BCEWithLogitsLoss"
                )
            negatives_seen[:] += zero, minus

    def prepare(batch: Batch) -> Block:
        x = design.standardise(batch.x)
        if batch.complete is not None:
            x *= batch.complete[:, None]
        return x, targets(batch, loss)

    nothing = torch.empty(0, design.size, dtype=torch.float64, device="cpu")
    rows = Rows(source.mapped(_flat), check, prepare, group, empty=(nothing, nothing[:, 0]))
    if group.add(negatives_seen).all():
        raise ValueError(f"{LABELS}, but y holds both 0 and -1")
    return rows
