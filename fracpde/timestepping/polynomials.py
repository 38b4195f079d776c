"""Polynomials through the last few states are taken in the variable x = (t_new − t) / step."""

import numpy as np

from ..checks import Array

_EYE, _LOWER = ([make(n) for n in range(9)] for make in (np.eye, np.tri))  # by size


def divided_differences(x: Array) -> Array:
    """Row k holds the weights that give the k-th divided difference from values at x_0, …, x_k."""
    n = x.size
    return _LOWER[n] / np.multiply.accumulate(x - x[:, None] + _EYE[n])


def misfits(differences: Array) -> Array:
    """Row k gives the value at x_0 less its extrapolation of degree k from x_1, …, x_(k+1)."""
    return differences[1:] / differences[1:, :1]


def slope(x: list[float], differences: Array, degree: int) -> Array:
    """Row m gives the coefficient of x^m in −P′, where P interpolates at x_0 = 0, …, x_degree."""
    _, a, b, c, d = [*x[:5], 0.0, 0.0, 0.0][:5]
    # Newton's polynomials x, x (x − a), x (x − a)(x − b), …, written out through their symmetric functions.
    s1, s2 = a + b, a * b
    t1, t2, t3 = s1 + c, s2 + s1 * c, s2 * c
    derivatives = (
        *(-1.0, a, -s2, t3, -t3 * d),
        *(0.0, -2.0, 2 * s1, -2 * t2, 2 * (t3 + t2 * d)),
        *(0.0, 0.0, -3.0, 3 * t1, -3 * (t2 + t1 * d)),
        *(0.0, 0.0, 0.0, -4.0, 4 * (t1 + d)),
        *(0.0, 0.0, 0.0, 0.0, -5.0),
    )
    return np.array(derivatives).reshape(5, 5)[:degree, :degree].dot(differences[1 : degree + 1, : degree + 1])
