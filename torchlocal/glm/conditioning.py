"""Coordinates in which float64 can fit a model whose columns lie far from zero. Everything here is public.

A free bias absorbs the columns' distance from zero. Without one, that distance is squared into the Hessian or the
penalty, unless the columns are combined so that M is the identity and the penalty is diagonal.
"""

import math
import sys

import numpy as np
from scipy.linalg import lapack, solve_triangular

from torchlocal.checks import Array
from torchlocal.glm.design import Design


def conditioned(design: Design, weights: Array) -> tuple[Design, Array]:
    """(a design fit for the solver, its penalty's diagonal), for the raw penalty Σ weights·θ²/2."""
    with np.errstate(all="ignore"):  # `distortion` reports what overflows
        if design.centred or (design.intercept and weights[-1] == 0):
            return design, weights * np.diag(design.to_standard) ** 2
        root = design.moment_root
        if not np.diag(root).all():
            return design.mixed(root * math.nan, design.to_standard, design.to_raw), weights
        mix = solve_triangular(root, np.eye(design.size), lower=True)
        to_standard, to_raw = mix @ design.to_standard, design.to_raw @ root
        if not weights.any():
            return design.mixed(mix, to_standard, to_raw), weights
        roots = np.sqrt(weights / weights.max())
        if not weights.all():
            left, values, _ = np.linalg.svd(np.nan_to_num(to_standard * roots))
            return design.mixed(left.T @ mix, left.T @ to_standard, to_raw @ left), weights.max() * values**2
        left, values, right = _singular(to_standard * roots)
        mixed = design.mixed(left.T @ mix, values[:, None] * right.T / roots, roots[:, None] * right / values)
        return mixed, weights.max() * values**2


def distortion(design: Design) -> float:
    """How far rounding can move a row, relative to the domain, in standard or in raw coordinates."""
    if design.mix is None:
        return 0.0
    extent, origin = np.abs(design.near.bounds()).max(axis=0), np.r_[design.origin, 1][: design.size]
    raw = np.c_[np.eye(design.size, design.features) * extent, origin]
    standard = np.c_[design.linear * extent, design.constant]
    with np.errstate(all="ignore"):
        rounding = sys.float_info.epsilon * np.abs(design.mix).sum(axis=1)
        forward = np.abs(design.to_standard @ raw - standard).sum(axis=1) + rounding
        back = np.abs(design.to_raw @ standard - raw).sum(axis=1) + np.abs(design.to_raw) @ rounding
        found = float(np.linalg.norm(forward) + np.linalg.norm(back) / design.radius())
    return found if math.isfinite(found) else math.inf


def _singular(matrix: Array) -> tuple[Array, Array, Array]:
    """(U, s, V) with matrix = U·diag(s)·Vᵀ. Jacobi's method keeps the small values exact when units differ."""
    values, left, right, work, _, _ = lapack.dgejsv(matrix, joba=2, jobr=0)
    return left, values * work[0] / work[1], right
