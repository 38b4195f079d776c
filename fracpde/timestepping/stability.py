"""This module finds the growing modes of D^α y = J y."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..checks import Array

_DIFFERENCE_ERROR = 1e-6  # relative, of an entry of a Jacobian from differences, with room to spare
_NEUTRAL = 1e-6  # the angle from the edge of stability within which a mode is taken to oscillate, not to grow


class Growth(NamedTuple):
    """It holds |λ| of the fastest growing mode, and of the fastest that does not oscillate, or 0 for none."""

    fastest: float = 0.0
    real: float = 0.0


def deciding_order(orders: Sequence[float]) -> float:
    """Return the order for `growth_of`. One above 1 counts only if all are, or decay would pass for growth."""
    return min(max(orders), max(min(orders), 1.0))


def growth_of(jacobian: Array, alpha: float) -> Growth:
    """A mode grows if |arg λ| < απ/2 (Matignon's criterion)."""
    edge = alpha * math.pi / 2 - _NEUTRAL
    if not any(value and abs(math.atan2(value.imag, value.real)) < edge for value in _eigenvalues(jacobian)):
        return Growth()
    values, right = np.linalg.eig(jacobian)
    # A conserved quantity has the eigenvalue 0, which the errors in the entries move by up to this much.
    doubt = _DIFFERENCE_ERROR * (np.abs(np.linalg.pinv(right)) @ np.abs(jacobian) * np.abs(right).T).sum(axis=1)
    growing = values[(np.abs(np.angle(values)) < edge) & (np.abs(values) > doubt)]
    return Growth(float(np.abs(growing).max(initial=0)), float(growing.real[growing.imag == 0].max(initial=0)))


def _eigenvalues(matrix: Array) -> list[complex]:
    from scipy.linalg.lapack import dgeev  # a quarter of NumPy's time, for a small matrix

    real, imaginary, *_ = dgeev(matrix, compute_vl=0, compute_vr=0)
    return list(map(complex, real.tolist(), imaginary.tolist()))
