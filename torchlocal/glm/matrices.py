"""Small pieces of linear algebra."""

import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve
from torch import Tensor

from torchlocal.checks import Array


def invert(matrix: Array) -> Array | None:
    """The inverse of a positive definite matrix. None if it is not one, or so nearly singular as to overflow."""
    try:
        inverse = cho_solve(cho_factor(matrix), np.eye(len(matrix)))
    except (np.linalg.LinAlgError, ValueError):
        return None
    return inverse if np.abs(inverse).max() < 1e150 else None


def gram(left: Tensor, right: Tensor) -> Tensor:
    """leftᵀ·right for tall matrices. On a CPU, narrow ones are faster as a batch of short products."""
    height, width = 500, left.shape[1]
    whole = len(left) // height * height
    if width > 64 or not whole or not left.is_cpu:
        return left.T @ right
    a, b = (matrix[:whole].unflatten(0, (-1, height)) for matrix in (left, right))
    return torch.bmm(a.mT, b).sum(0) + left[whole:].T @ right[whole:]
