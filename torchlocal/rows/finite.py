"""The check that values are finite."""

import torch
from torch import Tensor


def unfinite(values: Tensor) -> Tensor:
    """(whether any is NaN, whether any is infinite), as numbers on the values' device."""
    # On a CPU a finite sum settles it cheaply. An infinite one may be mere overflow.
    if not values.is_floating_point() or (values.is_cpu and values.sum().isfinite()):
        return values.new_zeros(2, dtype=torch.long)
    return torch.stack([values.isnan().any(), values.isinf().any()]).long()


def refuse_unfinite(name: str, nan: int, infinite: int) -> None:
    if nan or infinite:
        raise ValueError(f"{name} holds {'NaN' if nan else 'an infinity'}; every value must be finite")


def require_finite(name: str, values: Tensor) -> None:
    refuse_unfinite(name, *unfinite(values).tolist())
