"""What a design needs to know of the set in which rows lie."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchlocal import checks
from torchlocal.checks import Array

CUT_ROOM = 1e-11  # a row this near a cut is left as it is, so that rounding does not decide whether it moves


class Region(ABC):
    """A bounded, full-dimensional set of rows.

    `width` is the number of columns, or None until `sized` fixes it. Methods other than `project` and
    `support` need it fixed.
    """

    width: int | None

    def project(self, rows: Any) -> Tensor:
        """A copy of `rows`, each moved into the domain. Rows that are inside do not move."""
        x = rows if isinstance(rows, Tensor) else torch.from_numpy(np.array(rows))
        x = x if x.is_floating_point() else x.double()
        domain = self.sized(x.shape[-1])
        inside = torch.clamp(x, *(x.new_tensor(bound) for bound in domain.bounds()))
        domain.finish_projection(x, inside)
        return inside

    def support(self, direction: Any) -> float:
        """The exact supremum of direction·x over the domain."""
        v = checks.finite_array("direction", direction).ravel()
        return self.sized(len(v))._support(v)

    def sized(self, width: int) -> Self:
        """This domain with exactly `width` columns."""
        if self.width is None:
            return self._with_width(width)
        if self.width != width:
            raise ValueError(f"the domain has {self.width} columns, but there are {width} features")
        return self

    def _with_width(self, width: int) -> Self:
        domain = copy.copy(self)
        domain.width = width
        return domain

    @property
    def columns(self) -> int:
        if self.width is None:
            raise ValueError(f"{self!r} has no fixed number of columns; call sized(width) first")
        return self.width

    def finish_projection(self, x: Tensor, clamped: Tensor) -> None:  # noqa: B027
        """Move `clamped`, which is `x` clamped to the bounds, into the domain, in place."""

    def recentred(self) -> tuple[Array, Self]:
        """(a point, this domain less that point), so that arithmetic on a distant domain does not cancel."""
        return np.zeros(self.columns), self

    def factors(self) -> list[range]:
        """The groups of columns that are declared to be the levels of one factor."""
        return []

    def cuts(self) -> Array | None:
        """Rows a such that the domain is its `bounds` with each a·x ≤ 1. None for a curved domain."""
        return np.zeros((0, self.columns))

    @abstractmethod
    def bounds(self) -> tuple[Array, Array]:
        """The smallest box around the domain."""

    @abstractmethod
    def moments(self) -> tuple[Array, Array]:
        """Mean m and covariance S of a distribution on the domain, with (x − m)ᵀS⁻¹(x − m) ≤ width throughout."""

    @abstractmethod
    def radius(self, p: float = 2) -> float:
        """The largest ℓp norm of a row, for p ≥ 2."""

    @abstractmethod
    def relative_diameter(self) -> float:
        """The largest distance between two rows, once `bounds` is scaled to the unit cube."""

    @abstractmethod
    def vertex_factors(self) -> list[Array] | None:
        """Sets of vertices, of consecutive columns, whose product is the domain's. None for a curved domain."""

    @abstractmethod
    def _support(self, v: Array) -> float: ...


def norm(v: Array, p: float) -> float:
    """‖v‖_p, without overflow for large p."""
    largest = float(np.abs(v).max())
    return largest and largest * float(np.linalg.norm(v / largest, p))
