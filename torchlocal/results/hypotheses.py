"""Wald tests of linear hypotheses about released terms. They cost no privacy."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from torchlocal import checks
from torchlocal.checks import Array
from torchlocal.results import names


@dataclass(frozen=True)
class WaldTest:
    """`statistic` is χ² with `df` degrees of freedom. With clusters, the p-value is that of statistic/df as an F."""

    statistic: float
    pvalue: float
    df: int

    def __repr__(self) -> str:
        return f"Wald test: chi2({self.df}) = {self.statistic:.3f}, p = {self.pvalue:.4f}"


def restrictions(hypothesis: Any, position: Callable[[str], int], size: int) -> tuple[Array, Array]:
    """(R, r) of Rθ = r."""
    if hypothesis is None:
        return np.eye(size), np.zeros(size)
    listed = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(listed, (list, tuple)) and listed and all(isinstance(text, str) for text in listed):
        equations = [piece.lstrip(",") for text in listed for piece in names.split(text, ",")]
        rows = np.array([row for text in equations for row in _rows(text, position, size)])
        return rows[:, :-1], -rows[:, -1]
    paired = isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]) > 0
    matrix = np.atleast_2d(checks.finite_array("hypothesis", hypothesis[0] if paired else hypothesis))
    if matrix.ndim != 2 or matrix.shape[1] != size:
        raise ValueError(f"the hypothesis's matrix must have {size} columns, one for each term")
    return matrix, np.zeros(len(matrix)) + (checks.finite_array("hypothesis", hypothesis[1]) if paired else 0)


def wald(matrix: Array, target: Array, values: Array, errors: Array, correlation: Array, dof: int | None) -> WaldTest:
    used = matrix.any(axis=0)
    if not used.any() or np.linalg.matrix_rank(matrix) < len(matrix):
        raise ValueError("the hypothesis repeats itself, or says nothing about any term")
    scaled = matrix[:, used] * errors[used].clip(max=1e150)
    sizes = np.linalg.norm(scaled, axis=1)
    scaled, gaps = scaled / sizes[:, None], (matrix @ values - target) / sizes
    statistic, df = float(gaps @ np.linalg.pinv(scaled @ correlation[np.ix_(used, used)] @ scaled.T) @ gaps), len(gaps)
    return WaldTest(
        statistic, float(special.fdtrc(df, dof, statistic / df) if dof else special.chdtrc(df, statistic)), df
    )


def _rows(equation: str, position: Callable[[str], int], size: int) -> list[Array]:
    """Each is a row of R, and then −r. "a = b = 0" gives two."""
    sides = []
    for side in filter(None, (piece.lstrip("=").strip() for piece in names.split(equation.strip(), "="))):
        sides.append(row := np.zeros(size + 1))
        if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", side):
            row[-1] = float(side)
            continue
        for multiple, name in names.combination(side):
            if re.fullmatch(r"\d+\.?\d*|\.\d+", name):
                row[-1] += multiple * float(name)
            else:
                row[position(name)] += multiple
    if not sides:
        raise ValueError('a hypothesis is written as "a = 0, b = c"')
    return [first - second for first, second in zip(sides, sides[1:], strict=False)] or sides
