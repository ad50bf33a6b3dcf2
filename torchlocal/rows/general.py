"""Rows of any shape, for models that are not GLMs."""

import torch
from torch import Tensor

from torchlocal.glm.domains import Domain
from torchlocal.glm.losses import LARGEST_OUTCOME
from torchlocal.rows.arrays import require_one_kind
from torchlocal.rows.core import Block, Rows
from torchlocal.rows.finite import require_finite
from torchlocal.rows.group import Group
from torchlocal.rows.sources import Batch, Source, matrix_width


def general_rows(source: Source, domain: Domain | None) -> Rows:
    """Floats become float64, small enough to square. Whole numbers stay so, since they may be classes or indices."""

    seen: dict[str, set[torch.dtype]] = {"X": set(), "y": set()}

    def check(batch: Batch) -> None:
        for (name, types), values in zip(seen.items(), (batch.x, batch.y), strict=True):
            types.add(values.dtype)
            require_one_kind(name, types)
            require_finite(name, values)
        if domain is not None:
            domain.sized(matrix_width(batch.x))

    def widen(values: Tensor) -> Tensor:
        if not values.is_floating_point():
            return values.clone()
        return values.double().clamp(-LARGEST_OUTCOME, LARGEST_OUTCOME)

    def prepare(batch: Batch) -> Block:
        return widen(batch.x) if domain is None else domain.project(batch.x.double()), widen(batch.y)

    return Rows(source, check, prepare, Group())
