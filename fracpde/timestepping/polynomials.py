"""Interpolation through the last few states, in the variable x = (t_new − t) / step."""

import numpy as np

from ..checks import Array

_EYE = np.eye(8)
_LOWER = np.tri(8)


def divided_differences(x: Array) -> Array:
    """Row k holds the weights that give the k-th divided difference from values at x_0, …, x_k."""
    n = x.size
    return _LOWER[:n, :n] / (x - x[:, None] + _EYE[:n, :n]).cumprod(axis=0)


def misfits(differences: Array) -> Array:
    """Row k gives the value at x_0 less its extrapolation of degree k from x_1, …, x_(k+1)."""
    return differences[1:] / differences[1:, :1]


def slope(x: Array, differences: Array, degree: int) -> Array:
    """Row m gives the coefficient of x^m in −P′, where P interpolates at x_0 = 0, …, x_degree."""
    basis = [[1.0] + [0.0] * (degree - 1)]  # Newton's polynomials, divided by x
    for node in x[1:degree].tolist():
        last = basis[-1]
        basis.append([-node * last[0]] + [last[m - 1] - node * last[m] for m in range(1, degree)])
    return (np.array(basis) * np.arange(-1.0, -degree - 1, -1)).T @ differences[1 : degree + 1, : degree + 1]
