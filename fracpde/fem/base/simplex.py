"""∫ |u|^s is known exactly over straight simplices on which u is linear.

By the Hermite-Genocchi formula, the mean of G^(d)(u) over a d-simplex is d! times the divided difference of G at the
values of u at its vertices. Here G^(d)(u) = |u|^s, which holds across a change of sign too.
"""

import itertools
import math

import numpy as np

from ...checks import Array

_CLOSE = 0.02  # of |u| / (s + d): nearer values take Taylor's series, good to 1e-7; farther ones lose under 1e-8


def mean_power(values: list[Array], s: float) -> Array:
    """Return the mean of |u|^s on each simplex, from an array of values for each vertex."""
    dim, x = len(values) - 1, _sorted(values)

    def derivative(u: Array, order: int) -> Array:
        """Return G^(order)(u), times (s + 1) ⋯ (s + dim)."""
        rest = dim - order
        size = np.abs(u) ** (s + rest) * math.prod(s + k for k in range(rest + 1, dim + 1))
        return np.copysign(size, u) if rest % 2 else size

    differences = [derivative(u, 0) for u in x]
    with np.errstate(all="ignore"):
        for order in range(1, dim + 1):
            for i in range(dim + 1 - order):
                low, high = x[i], x[i + order]
                differences[i] = (differences[i + 1] - differences[i]) / (high - low)
                close = np.flatnonzero(high - low <= _CLOSE / (s + dim) * np.maximum(high, -low))
                near = [u[close] for u in x[i : i + order + 1]]
                middle = sum(near, np.zeros(close.size)) / (order + 1)
                power, spread = s + dim - order, np.nan_to_num(sum((u / middle - 1) ** 2 for u in near))
                curvature = power * (power - 1) * spread / (2 * (order + 1) * (order + 2))
                differences[i][close] = derivative(middle, order) / math.factorial(order) * (1 + curvature)
    return differences[0] * math.prod(k / (s + k) for k in range(1, dim + 1))


def weighted_mean_power(values: list[Array], radii: list[Array], power: int, s: float) -> Array:
    """Return the mean of r^power |u|^s, with r linear too. A factor λ_j is the same as taking vertex j twice."""
    dim, result = len(values) - 1, np.zeros_like(values[0])
    for chosen in itertools.combinations_with_replacement(range(dim + 1), power):
        factor = math.prod((radii[j] for j in chosen), start=1.0)
        result += factor * mean_power([*values, *(values[j] for j in chosen)], s)
    return result / math.comb(dim + power, power)


def _sorted(values: list[Array]) -> list[Array]:
    x = list(values)
    for last in range(len(x) - 1, 0, -1):
        for i in range(last):
            x[i], x[i + 1] = np.minimum(x[i], x[i + 1]), np.maximum(x[i], x[i + 1])
    return x
