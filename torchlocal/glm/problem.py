"""The public half of a regression: its loss, design and penalty, and the quantities that a caller asks for."""

import copy
import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchlocal import checks
from torchlocal.checks import Array
from torchlocal.glm.conditioning import conditioned
from torchlocal.glm.design import Design
from torchlocal.glm.losses import GLMLoss

Coordinate = int | str | Sequence[int | str]


class Problem:
    """Minimise mean loss + (l2/2)·‖θ − centre‖².

    `penalty` (its Hessian) and `centre` are in the standard coordinates of `design`. Those are the given design's
    if `by_column`, and otherwise ones that suit the solver. `names` are those of the features and then of the
    outcome, for messages. `l2` may be an array, with an entry for each parameter. It goes with `factor` times the loss.
    """

    def __init__(
        self,
        loss: GLMLoss,
        design: Design,
        l2: float | Array = 0.0,
        centre: Any = None,
        penalise_bias: bool = False,
        by_column: bool = False,
        names: Sequence[str] | None = None,
        factor: float = 1.0,
    ) -> None:
        self.pooled: frozenset[int] = frozenset()  # the features that stand for rare levels together
        # If each person's mean was taken off, the features of each factor. A batch's cells are then x as it was.
        self.absorbed: list[range] | None = None
        self.products: dict[int, list[int]] = {}  # for each interaction, the features of its lower terms
        self.names = tuple(names or [*(f"x{i}" for i in range(design.features)), "y"])
        given = (
            l2 if isinstance(l2, np.ndarray) and l2.shape == (design.size,) else checks.positive("l2", l2, or_zero=True)
        )
        self.weights = np.full(design.size, given / factor)
        self.weights[design.features :] *= bool(penalise_bias)
        self.loss, self._given = loss, (design, self.weights, centre, penalise_bias)
        raw = np.zeros(design.size) if centre is None else checks.finite_array("centre", centre)
        raw = np.full(design.size, raw) if raw.ndim == 0 else _pad_bias("centre", raw.reshape(1, -1), design)[0]
        self.raw_centre = np.where(self.weights > 0, raw, 0.0)
        with np.errstate(all="ignore"):
            if by_column:
                self.design, self.penalty = design, (design.to_standard * self.weights) @ design.to_standard.T
            else:
                self.design, diagonal = conditioned(design, self.weights)
                self.penalty = np.diag(diagonal)
            # A centre means nothing where there is no penalty, and a distant one would cost the solver its precision.
            free = (self.weights == 0) & (self.design.mix is None)
            self.centre = np.where(free, 0.0, self.design.to_raw.T @ self.raw_centre)

    def by_column(self) -> "Problem":
        return Problem(self.loss, *self._given, by_column=True, names=self.names)

    def named(self, names: Sequence[str] | None) -> "Problem":
        other = copy.copy(self)
        other.names = tuple(names or self.names)
        return other

    def penalty_words(self, factor: float) -> str:
        """The penalty that goes with `factor` times the loss."""
        weights, bias = np.split(self.weights * factor, [self.design.features])
        if not self.weights.any():
            return "none"
        sizes = " to ".join(dict.fromkeys(f"{size:.4g}" for size in (weights.min(), weights.max())))
        rest = "" if not len(bias) else f" and {bias[0]:.4g} on the bias" if bias[0] else ", none on the bias"
        return f"l2 = {sizes} on the weights{rest}" + ", about a centre other than 0" * bool(self.raw_centre.any())

    def describe(self) -> str:
        """Text that differs between different problems, by which ranks confirm that they solve the same one."""
        return repr((self.loss, self.design.domain, self.weights.tolist(), self.by_column().centre.round(9).tolist()))


@dataclass(frozen=True, repr=False)
class Targets:
    """Linear functionals u·θ, one raw u to a row of `directions`. `several` is whether a list was asked for.

    `aliases` are second names by which a table finds the same terms.
    """

    names: tuple[str, ...]
    directions: Array
    several: bool
    aliases: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"Targets({self.directions.tolist()})"

    @classmethod
    def parse(
        cls, design: Design, coordinate: Coordinate | None, direction: Any, columns: Sequence[str] = ()
    ) -> "Targets":
        """`columns` are the features' names, if they have any."""
        if (coordinate is None) == (direction is None):
            raise ValueError("give exactly one of coordinate= and direction=")
        if direction is not None:
            array = checks.finite_array("direction", direction)
            rows = _pad_bias("direction", np.atleast_2d(array), design)
            if not len(rows) or not rows.any(axis=1).all():
                raise ValueError("direction must not be zero")
            names = tuple(f"direction {i}" for i in range(len(rows))) if array.ndim == 2 else ("direction",)
            return cls(names, rows, array.ndim == 2)
        listed: Any = coordinate.tolist() if isinstance(coordinate, (np.ndarray, torch.Tensor)) else coordinate
        several = isinstance(listed, (list, tuple, range))
        indices = [_index(design, item, columns) for item in (listed if several else [listed])]
        if not indices or len(set(indices)) < len(indices):
            raise ValueError("coordinate must list at least one coordinate, and none twice")
        names, aliases = (tuple(terms(design, given)[i] for i in indices) for given in (columns, ()))
        return cls(names, np.eye(design.size)[indices], several, aliases)

    def standard(self, design: Design) -> tuple[Array, Array]:
        """(unit directions in standard coordinates, the lengths by which their results are to be multiplied)."""
        largest = np.abs(self.directions).max(axis=1)
        rows = (self.directions / largest[:, None]) @ design.to_standard.T
        lengths = np.linalg.norm(rows, axis=1)
        return rows / lengths[:, None], lengths * largest


def terms(design: Design, columns: Sequence[str] = ()) -> tuple[str, ...]:
    """The names of the weights and the bias. Columns' names serve only if they tell all of these apart."""
    bias = ("bias",) * design.intercept
    named = (*(f"{name} (column)" if name in bias else name for name in columns[: design.features]), *bias)
    return named if len(set(named)) == design.size else (*(f"x{i}" for i in range(design.features)), *bias)


def _index(design: Design, coordinate: Any, columns: Sequence[str]) -> int:
    d, names = design.features, terms(design, columns)
    if isinstance(coordinate, str) and coordinate in names:
        return names.index(coordinate)
    if isinstance(coordinate, str) and columns and coordinate != "bias":
        near = difflib.get_close_matches(coordinate, names, 1)
        hint = f"did you mean {near[0]!r}?" if near else f"they are {', '.join(names)}"
        raise ValueError(f"coordinate must name a term, and none is {coordinate!r}; {hint}")
    if isinstance(coordinate, str) and coordinate == "bias":
        raise ValueError("coordinate is 'bias', but the model has no bias")
    if isinstance(coordinate, bool) or not isinstance(coordinate, (int, np.integer)) or not 0 <= coordinate < d:
        raise ValueError(f"coordinate must be 'bias' or a whole number from 0 to {d - 1}, not {coordinate!r}")
    return int(coordinate)


def _pad_bias(name: str, rows: Array, design: Design) -> Array:
    if rows.ndim != 2 or rows.shape[1] not in (design.features, design.size):
        bias = ", and may have one more for the bias" if design.intercept else ""
        raise ValueError(f"{name} must have {design.features} entries, one a feature{bias}; it has shape {rows.shape}")
    return np.pad(rows, ((0, 0), (0, design.size - rows.shape[1])))
