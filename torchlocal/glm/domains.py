"""Public sets in which feature rows lie. Their bounds come from the user, never from the data."""

import copy
import math
from typing import Any, Self

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from torchlocal import checks
from torchlocal.checks import LARGEST_BOUND, Array
from torchlocal.glm.design import Design
from torchlocal.glm.region import CUT_ROOM, Region, norm


class Domain(Region):
    """A public set in which feature rows lie."""

    def leverage(self, hessian: Any, *, intercept: bool = False) -> float:
        """An upper bound on xᵀH⁻¹x over the domain. With `intercept`, H's last row and column are the bias's."""
        matrix = checks.finite_array("hessian", hessian)
        design = Design(self, len(matrix) - intercept, intercept)
        return design.leverage(design.to_standard @ matrix @ design.to_standard.T)


class Box(Domain):
    """low ≤ x ≤ high, with scalars or one bound a feature.

    Example:
        >>> Box([18, 0], [100, 1]).support([1, -1])
        100.0
    """

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = checks.finite_array("low", low), checks.finite_array("high", high)
        widths = {len(bound) for bound in (self.low, self.high) if bound.ndim}
        if max(self.low.ndim, self.high.ndim) > 1 or len(widths) > 1 or 0 in widths:
            raise ValueError(f"low and high must be scalars or of one length, not {self.low.shape}, {self.high.shape}")
        if (self.low >= self.high).any():
            column = int(np.argmax(self.low >= self.high))
            raise ValueError(f"low must be below high, but is not in column {column}; leave out a constant column")
        if np.abs(np.r_[self.low, self.high]).max() > LARGEST_BOUND or np.min(self.high - self.low) < 1 / LARGEST_BOUND:
            raise ValueError(f"low and high must be within ±{LARGEST_BOUND:g}, and {1 / LARGEST_BOUND:g} apart")
        self.width = widths.pop() if widths else None

    def bounds(self) -> tuple[Array, Array]:
        return self.low + np.zeros(self.columns), self.high + np.zeros(self.columns)

    def recentred(self) -> tuple[Array, Self]:
        low, high = self.bounds()
        middle = (low + high) / 2
        moved = copy.copy(self)
        moved.low, moved.high = low - middle, high - middle
        return middle, moved

    def moments(self) -> tuple[Array, Array]:
        low, high = self.bounds()
        return (low + high) / 2, np.diag(((high - low) / 2) ** 2)

    def radius(self, p: float = 2) -> float:
        return norm(np.abs(self.bounds()).max(axis=0), p)

    def relative_diameter(self) -> float:
        return math.sqrt(self.columns)

    def vertex_factors(self) -> list[Array]:
        return list(np.stack(self.bounds(), axis=1)[:, :, None])

    def _support(self, v: Array) -> float:
        return float(np.maximum(v * self.low, v * self.high).sum())

    def __repr__(self) -> str:
        return f"Box({self.low.tolist()}, {self.high.tolist()})"


class Ball(Domain):
    """‖x‖_p ≤ radius, for 2 ≤ p ≤ ∞. A row outside is scaled toward 0 (clamped, for p = ∞)."""

    def __init__(self, radius: float, p: float = 2, *, width: int | None = None) -> None:
        self.size, self.p = checks.positive("radius", radius), checks.number("p", p)
        if self.p < 2:
            raise ValueError(f"p must be between 2 and infinity, not {self.p:g}")
        if not 1 / LARGEST_BOUND <= self.size <= LARGEST_BOUND:
            raise ValueError(f"radius must be between {1 / LARGEST_BOUND:g} and {LARGEST_BOUND:g}")
        self.width = None if width is None else checks.whole_number("width", width, least=1)

    def finish_projection(self, x: Tensor, clamped: Tensor) -> None:
        if self.p < math.inf:
            x = x.to(clamped.dtype)
            # Dividing by the largest entry first keeps the norm of a huge row finite.
            largest = x.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(x.dtype).tiny)
            shape = x / largest
            limit = self.size / torch.linalg.vector_norm(shape, self.p, dim=-1, keepdim=True)
            clamped.copy_(torch.where(largest > limit, shape * limit, x))

    def cuts(self) -> Array | None:
        return super().cuts() if self.p == math.inf else None

    def bounds(self) -> tuple[Array, Array]:
        return np.full(self.columns, -self.size), np.full(self.columns, self.size)

    def moments(self) -> tuple[Array, Array]:
        corner = self.size * self.columns ** (-1 / self.p)  # of the inscribed cube
        return np.zeros(self.columns), corner**2 * np.eye(self.columns)

    def radius(self, p: float = 2) -> float:
        return self.size * self.columns ** max(1 / p - 1 / self.p, 0)

    def relative_diameter(self) -> float:
        return self.radius() / self.size

    def vertex_factors(self) -> list[Array] | None:
        return Box(*self.bounds()).vertex_factors() if self.p == math.inf or self.columns == 1 else None

    def _support(self, v: Array) -> float:
        return self.size * norm(v, 1 / (1 - 1 / self.p))

    def __repr__(self) -> str:
        return f"Ball({self.size}, p={self.p}, width={self.width})"


class OneHot(Domain):
    """At most one of `width` columns is 1. Other rows are clamped to [0, 1] and scaled to a sum of at most 1."""

    def __init__(self, width: int) -> None:
        self.width = checks.whole_number("width", width, least=1)

    def finish_projection(self, x: Tensor, clamped: Tensor) -> None:
        total = clamped.sum(-1, keepdim=True)
        clamped /= torch.where(total > 1 + CUT_ROOM, total, 1)

    def cuts(self) -> Array:
        return np.ones((int(self.columns > 1), self.columns))

    def bounds(self) -> tuple[Array, Array]:
        return np.zeros(self.columns), np.ones(self.columns)

    def moments(self) -> tuple[Array, Array]:
        mean = np.full(self.columns, 1 / (self.columns + 1))
        return mean, np.diag(mean) - np.outer(mean, mean)

    def radius(self, p: float = 2) -> float:
        return 1.0

    def relative_diameter(self) -> float:
        return math.sqrt(min(self.columns, 2))

    def factors(self) -> list[range]:
        return [range(self.columns)]

    def vertex_factors(self) -> list[Array]:
        return [np.eye(self.columns + 1, self.columns)]

    def _support(self, v: Array) -> float:
        return max(float(v.max()), 0.0)

    def __repr__(self) -> str:
        return f"OneHot({self.width})"


class Product(Domain):
    """Domains side by side, in the order of the columns.

    One part of open width (a Box of scalars, a Ball) takes the columns that the others leave. Several take one each.

    Example:
        >>> Product(Box(18, 100), OneHot(2)).project([[120.0, 1.0, 1.0]]).tolist()
        [[100.0, 0.5, 0.5]]
    """

    def __init__(self, *domains: Domain) -> None:
        if not domains or not all(isinstance(part, Domain) for part in domains):
            raise TypeError("Product takes one or more domains, as in Product(Box(0, 1), OneHot(3))")
        self.parts: list[Domain] = [p for d in domains for p in (d.parts if isinstance(d, Product) else [d])]
        is_open = any(part.width is None for part in self.parts)
        self.width = None if is_open else sum(part.columns for part in self.parts)

    def _with_width(self, width: int) -> Self:
        open_parts = sum(part.width is None for part in self.parts)
        left = width - sum(part.width or 0 for part in self.parts)
        if left < open_parts or (open_parts > 1 and left != open_parts):
            raise ValueError(
                f"cannot share {width} features among the columns of {self!r}; "
                "give each Box one bound a feature, and each Ball a width"
            )
        return type(self)(*(part if part.width else part.sized(left // open_parts) for part in self.parts))

    def _slices(self) -> list[tuple[Domain, slice]]:
        ends = np.cumsum([part.columns for part in self.parts]).tolist()
        return [(part, slice(end - part.columns, end)) for part, end in zip(self.parts, ends, strict=True)]

    def finish_projection(self, x: Tensor, clamped: Tensor) -> None:
        for part, columns in self._slices():
            part.finish_projection(x[..., columns], clamped[..., columns])

    def recentred(self) -> tuple[Array, Self]:
        points, parts = zip(*(part.recentred() for part in self.parts), strict=True)
        return np.concatenate(points), type(self)(*parts)

    def cuts(self) -> Array | None:
        each = [part.cuts() for part in self.parts]
        return None if any(cuts is None for cuts in each) else block_diag(*each)

    def bounds(self) -> tuple[Array, Array]:
        lows, highs = zip(*(part.bounds() for part in self.parts), strict=True)
        return np.concatenate(lows), np.concatenate(highs)

    def moments(self) -> tuple[Array, Array]:
        means, covariances = zip(*(part.moments() for part in self.parts), strict=True)
        return np.concatenate(means), block_diag(*covariances)

    def radius(self, p: float = 2) -> float:
        return norm(np.array([part.radius(p) for part in self.parts]), p)

    def relative_diameter(self) -> float:
        return math.hypot(*(part.relative_diameter() for part in self.parts))

    def factors(self) -> list[range]:
        return [range(at.start, at.stop) for part, at in self._slices() if part.factors()]

    def vertex_factors(self) -> list[Array] | None:
        factors: list[Array] = []
        for part in self.parts:
            if (more := part.vertex_factors()) is None:
                return None
            factors += more
        return factors

    def _support(self, v: Array) -> float:
        return sum(part._support(v[columns]) for part, columns in self._slices())

    def __repr__(self) -> str:
        return f"Product({', '.join(map(repr, self.parts))})"


def checked(domain: Domain) -> Domain:
    if not isinstance(domain, Domain):
        raise TypeError(f"domain must be a Box, Ball, OneHot or Product, not {type(domain).__name__}")
    return domain


def unbounded() -> Domain:
    """The domain of columns that have no range."""
    return Box(-LARGEST_BOUND, LARGEST_BOUND)
