"""Odd powers of nodal values."""

import numpy as np

from ..checks import Array


def signed_power(w: Array, exponent: float, smoothing: float = 0.0) -> Array:
    """|w|^(exponent−1) w, or a version that is linear below `smoothing`."""
    if exponent == 1:
        return w
    if smoothing:
        return w * (w * w + smoothing**2) ** ((exponent - 1) / 2)
    return np.copysign(np.abs(w) ** exponent, w)


def power_slope(w: Array, exponent: float, smoothing: float = 0.0) -> Array:
    """The derivative of `signed_power`, for an exponent of 1 or more."""
    if smoothing:
        return (exponent * w * w + smoothing**2) * (w * w + smoothing**2) ** ((exponent - 3) / 2)
    return exponent * np.abs(w) ** (exponent - 1)
