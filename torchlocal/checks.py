"""Checks on public arguments. Each error names the argument and what it must be."""

import math
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

MAX_FEATURES = 512
LARGEST_BOUND = 1e50  # of a column; it also stands for a bound that nobody stated


def number(name: str, value: Any) -> float:
    """`value` as a float that is not NaN."""
    try:
        if isinstance(value, (bool, str, bytes)):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}") from None
    if math.isnan(result):
        raise ValueError(f"{name} must be a number, not NaN")
    return result


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    result = number(name, value)
    if math.isinf(result) or result < 0 or (result == 0 and not or_zero):
        raise ValueError(f"{name} must be finite and {'at least' if or_zero else 'greater than'} 0, not {result:g}")
    return result


def probability(name: str, value: Any) -> float:
    result = number(name, value)
    if not 0 < result < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {result:g}")
    return result


def whole_number(name: str, value: Any, *, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, np.integer)) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def guarantee(epsilon: Any, delta: Any) -> tuple[float, float]:
    return positive("epsilon", epsilon), probability("delta", delta)


def finite_array(name: str, value: Any) -> Array:
    """A float64 copy, on the CPU, of a number, sequence, array or tensor."""
    if "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor):
        value = value.detach().cpu().double().numpy()
    try:
        result = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or an array of numbers") from None
    if not np.isfinite(result).all():
        raise ValueError(f"{name} must be finite, but holds NaN or an infinity")
    return result


def feature_count(count: int) -> int:
    if not 1 <= count <= MAX_FEATURES:
        raise ValueError(f"the model has {count} features, but the limit is 1 to {MAX_FEATURES}")
    return count
