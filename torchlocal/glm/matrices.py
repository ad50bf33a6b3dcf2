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
    """leftᵀ·right for tall matrices.

    On a CPU, narrow ones are several times faster as a batch of short products, and fastest in NumPy's small kernels.
    """
    height, width = 256, left.shape[1]
    if width > 64 or left.stride(1) != 1 or not left.is_cpu:
        return left.T @ right
    whole = len(left) // height * height
    a, b = (matrix[:whole].numpy().reshape(-1, height, width) for matrix in (left, right))
    with np.errstate(all="ignore"):  # a warning would depend on the rows
        return torch.from_numpy((a.swapaxes(1, 2) @ b).sum(axis=0)) + left[whole:].T @ right[whole:]
