"""The fast products agree with the plain ones, for every shape that takes a path of its own."""

import pytest
import torch

from torchlocal.glm.matrices import gram, squared_norms, times


@pytest.mark.parametrize("by_column", [False, True])
@pytest.mark.parametrize("width", [1, 17, 64, 65, 130])
@pytest.mark.parametrize("rows", [0, 1, 2, 1001, 1200])
def test_products(rows, width, by_column):
    x, weights, v = (torch.randn(size, dtype=torch.float64) for size in ((rows, width), (rows, 1), (width,)))
    x = x.T.contiguous().T if by_column else x
    torch.testing.assert_close(gram(x * weights, x), (x * weights).T @ x)
    torch.testing.assert_close(times(x, v.numpy()), x @ v)
    torch.testing.assert_close(squared_norms(x), x.square().sum(1))
