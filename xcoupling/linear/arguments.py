"""Checks of the numbers given to the paper's formulas."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import CouplingError


def finite(name: str, value: ArrayLike) -> NDArray[np.float64]:
    """`value` as an array of finite real numbers."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise CouplingError(f"{name} must be a regular array of numbers") from None
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise CouplingError(f"{name} must hold only finite real numbers")
    return array.astype(float)


def single(name: str, value: ArrayLike) -> float:
    """`value` as one finite real number."""
    array = finite(name, value)
    if array.ndim:
        raise CouplingError(f"{name} must be one number, not an array of shape {array.shape}")
    return float(array)


def whole(name: str, value: ArrayLike, least: int = 1) -> int:
    """`value` as one whole number."""
    number = single(name, value)
    if not number.is_integer() or number < least:
        raise CouplingError(f"{name} must be a whole number from {least} on, not {value!r}")
    return int(number)


def window(name: str, value: ArrayLike) -> tuple[float, float]:
    """`value` as the two ends of a range."""
    ends = finite(name, value)
    if ends.shape != (2,) or ends[0] >= ends[1]:
        raise CouplingError(f"{name} must be (low, high) with low < high, not {value!r}")
    return float(ends[0]), float(ends[1])


def broadcast_finite(**values: ArrayLike) -> tuple[NDArray[np.float64], ...]:
    """The values as finite arrays of one shape."""
    arrays = {name: finite(name, value) for name, value in values.items()}
    try:
        return np.broadcast_arrays(*arrays.values())
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise CouplingError(f"the shapes do not broadcast: {shapes}") from None
