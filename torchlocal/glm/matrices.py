"""Small pieces of linear algebra."""

import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve
from torch import Tensor

from torchlocal.checks import Array

PANEL = 64  # columns


def invert(matrix: Array) -> Array | None:
    """The inverse of a positive definite matrix. None if it is not one, or so nearly singular as to overflow."""
    try:
        inverse = cho_solve(cho_factor(matrix), np.eye(len(matrix)))
    except (np.linalg.LinAlgError, ValueError):
        return None
    return inverse if np.abs(inverse).max() < 1e150 else None


def times(x: Tensor, vector: Array) -> Tensor:
    """x·vector. On a CPU, torch gives a plain product one thread, and a batch of them several."""
    v = x.new_tensor(vector)
    if not x.is_cpu or len(x) % 2:
        return x @ v
    return torch.bmm(v.expand(2, 1, -1), x.unflatten(0, (2, len(x) // 2)).mT).view(-1)


def squared_norms(x: Tensor) -> Tensor:
    """Of the rows. A few contiguous columns are added up one by one, which spares the cache a copy of them all."""
    if not (x.is_cpu and x.stride(0) == 1 and 0 < x.shape[1] <= PANEL // 2):
        return (x * x).sum(1)
    first, *others = x.unbind(1)
    total = first * first
    for column in others:
        total.addcmul_(column, column)
    return total


def gram(left: Tensor, right: Tensor) -> Tensor:
    """leftᵀ·right, for tall matrices whose product is symmetric.

    On a CPU, narrow ones are faster as a batch of short products, and wide ones by leaving out the lower triangle.
    """
    height, width = 500, left.shape[1]
    whole = len(left) // height * height
    if not whole or not left.is_cpu:
        return left.T @ right
    if width > PANEL:
        upper = left.new_zeros(width, width)
        for start in range(0, width, PANEL):
            upper[start : start + PANEL, start:] = left[:, start : start + PANEL].T @ right[:, start:]
        return upper.triu() + upper.triu(1).T
    a, b = (matrix[:whole].unflatten(0, (-1, height)) for matrix in (left, right))
    return torch.bmm(a.mT, b).sum(0) + left[whole:].T @ right[whole:]
