"""Moving block after block of rows into a domain, and onto a standard scale."""

import numpy as np
import torch
from torch import Tensor

from torchlocal.checks import Array
from torchlocal.glm.region import CUT_ROOM, Region


class Projection:
    """Into a domain whose width is fixed."""

    def __init__(self, domain: Region) -> None:
        self._domain, self._bounds, self._cuts = domain, np.array(domain.bounds()), domain.cuts()

    def into(self, rows: Tensor, out: Tensor) -> Tensor:
        """Fill the float64 `out` with the projected rows."""
        torch.clamp(rows.double(), *out.new_tensor(self._bounds), out=out)
        if not self._inside(out):
            self._domain.finish_projection(rows, out)
        return out

    def scaled(self, rows: Tensor, shift: Array, scale: Array, intercept: bool) -> Tensor:
        """New rows: (the projected ones − `shift`)/`scale`, and then the intercept's 1."""
        d = len(shift)
        out = torch.empty(len(rows), d + intercept, dtype=torch.float64, device=rows.device)
        self.into(rows, out[:, :d])
        out[:, d:] = 0
        less, times = out.new_tensor(np.c_[[shift, 1 / scale], [-1, 1]][:, : d + intercept].copy())
        return out.sub_(less).mul_(times)

    def _inside(self, clamped: Tensor) -> bool:
        """Whether finishing would move no row. On a CPU that is much faster to find out than to do."""
        if self._cuts is None or not len(self._cuts) or not len(clamped):
            return self._cuts is not None
        return clamped.is_cpu and bool((clamped.new_tensor(self._cuts) @ clamped.T).amax() <= 1 + CUT_ROOM / 10)
