"""A block of rows as the queries see it: in units, each of which is a row or a person."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.glm.matrices import squared_norms, times
from torchlocal.rows import Batch

TINY = 1e-100  # a norm below this may have underflowed on the way, so it is not trusted

Result = TypeVar("Result")
Memory = dict[Callable, tuple[tuple, Any]]


def finite(values: Tensor) -> Tensor:
    return torch.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)


class Vectors:
    """One finite vector a row, and its norm."""

    def __init__(self, z: Tensor, *, own: bool = False) -> None:
        """`z` is changed in place if it is this object's `own`."""
        self.z = z if own else z.clone()
        squares = squared_norms(self.z)
        if not (z.is_cpu and squares.sum().isfinite()):
            squares = squared_norms(self.z.nan_to_num_(0.0, 0.0, 0.0))
        self.norms = squares.sqrt_().clamp_(min=TINY)

    @classmethod
    def product(cls, x: Tensor, matrix: Array) -> "Vectors":
        """x·matrix, which for a narrow x is twice as fast if it is laid out by column."""
        return cls((x.new_tensor(matrix).T @ x.T).T, own=True)


@dataclass(frozen=True)
class Units:
    """A block of whole units. `owner` numbers each row's unit from 0; without it, each row is a unit.

    `weight` is 0 for an incomplete row. The other fields are those of a Batch.
    """

    x: Tensor
    y: Tensor
    owner: Tensor | None = None
    weight: Tensor | float = 1.0
    offset: Tensor = field(default_factory=lambda: torch.zeros((), dtype=torch.float64, device="cpu"))
    complete: Tensor | None = None
    cluster: Tensor | None = None
    cells: Tensor | None = None
    _known: dict[Callable, Any] = field(default_factory=dict)
    _lasting: Memory = field(default_factory=dict)

    @classmethod
    def of(cls, x: Tensor, y: Tensor, rest: Batch, memory: Memory) -> "Units":
        weight = 1.0 if rest.weight is None else rest.weight
        weight = weight if rest.complete is None else rest.complete.double() * weight
        offset = y.new_zeros(()) if rest.offset is None else rest.offset
        return cls(x, y, rest.owner, weight, offset, rest.complete, rest.cluster, rest.cells, {}, memory)

    def once(self, function: Callable[["Units"], Result]) -> Result:
        """`function` of this block, computed once however many queries of a pass use it."""
        if function not in self._known:
            self._known[function] = function(self)
        return self._known[function]

    def lasting(self, function: Callable[["Units"], Result], *state: object) -> Result:
        """`function` of this block. If the rows are held, later passes reuse it until an object in `state` is replaced.

        `state` is all else that the function depends on, and must not be changed in place.
        """
        if function not in self._lasting or any(map(operator.is_not, self._lasting[function][0], state)):
            self._lasting.pop(function, None)  # its memory serves the new value
            self._lasting[function] = state, function(self)
        return self._lasting[function][1]

    def dot(self, vector: Array) -> Tensor:
        """x·vector. The faster product rounds by the block's length, which a person's number of rows would change."""
        return times(self.x, vector) if self.owner is None else self.x @ self.x.new_tensor(vector)

    def total(self, values: Tensor) -> Tensor:
        """Each unit's sum of its rows' values, as a new tensor. What is not finite counts as 0."""
        if self.owner is None:
            return finite(values)
        sums = values.new_zeros(len(self.once(_first_rows)), *values.shape[1:])
        return finite(sums.index_add_(0, self.owner, finite(values)))

    def each(self, values: Tensor) -> Tensor:
        """Each unit's value, for every one of its rows."""
        return values if self.owner is None else values[self.owner]

    def first(self, values: Tensor) -> Tensor:
        """The values of each unit's first row."""
        return values if self.owner is None else values[self.once(_first_rows)]

    def spread(self, values: Tensor) -> Tensor:
        """Rows whose `total` is each unit's value."""
        if self.owner is None:
            return values
        return values.new_zeros(len(self.owner), *values.shape[1:]).index_copy_(0, self.once(_first_rows), values)

    def vectors(self, weights: Tensor, vectors: Vectors) -> tuple[Tensor, Vectors]:
        """Each unit's sum of weight·vector, again as a weight and a vector."""
        if self.owner is None:
            return finite(weights), vectors
        sums = Vectors(self.total(weights[:, None] * vectors.z))
        return torch.ones_like(sums.norms), sums

    def norms(self, weights: Tensor, vectors: Vectors) -> Tensor:
        """The norm of each unit's sum of weight·vector, `spread` over its rows."""
        weights, sums = self.vectors(weights, vectors)
        return self.spread(weights.abs() * sums.norms)


def _first_rows(units: Units) -> Tensor:
    assert units.owner is not None
    counts = torch.bincount(units.owner)
    return units.owner.argsort(stable=True)[counts.cumsum(0) - counts]
