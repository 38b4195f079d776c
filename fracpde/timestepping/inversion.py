"""The exact solution of k ∗ y′ + λ y = f for constant f, by inverting its Laplace transform.

The trapezoidal rule on a hyperbola around the negative axis serves a whole decade of times (Weideman and Trefethen,
2007). Poles off that axis are known for Caputo's kernel, and are taken out first.
"""

import math
from typing import NamedTuple

import numpy as np

from ..checks import Array
from .kernels import Caputo, Complex, Kernel

_WINDOW = 10.0  # the ratio of times that one contour serves
_ANGLE = 1.02  # of the hyperbola; for that ratio it gives the best error, about e^(−nodes)
_WIDTH = math.acosh(
    ((math.pi - 2 * _ANGLE) * _WINDOW + 4 * _ANGLE - math.pi) / ((4 * _ANGLE - math.pi) * math.sin(_ANGLE))
)
_NEAR_ORIGIN = 3e-3  # |pole| · t, below which the rule deals with a pole as if it were on the axis


class Responses(NamedTuple):
    """A row for each time, and a column for each λ."""

    relaxation: Complex  # from y(0) = 1, with f = 0
    rise: Complex  # from y(0) = 0, with f = 1
    kernel: Array  # k itself, in one column


def can_invert(kernel: Kernel, rates: Complex) -> bool:
    return isinstance(kernel, Caputo) or bool(((rates.imag == 0) & (rates.real >= 0)).all())


def responses(kernel: Kernel, rates: Complex, times: Array, nodes: int) -> Responses:
    """At positive times, for an order up to 1."""
    if kernel == Caputo(1):
        exponents = -times[:, None] * rates
        rise = np.where(rates == 0, times[:, None], -np.expm1(exponents) / np.where(rates == 0, 1, rates))
        return Responses(np.exp(exponents), rise, np.zeros((times.size, 1)))
    real = not np.iscomplexobj(rates)  # then the two halves of the contour are conjugate
    u = 1j * _WIDTH / nodes * np.arange(0 if real else -nodes, nodes + 1) - _ANGLE
    size = (4 * math.pi * _ANGLE - math.pi**2) / _WIDTH * nodes / _WINDOW
    path, weights = size * (1 + np.sin(u)), size * _WIDTH / nodes / (2 * math.pi) * np.cos(u)
    if real:
        weights[1:] *= 2
    poles, result = _poles(kernel, rates), np.empty((times.size, 2 * rates.size + 1), complex)
    windows = np.floor(np.log(times) / math.log(_WINDOW))
    for window in np.unique(windows).tolist():
        start, inside = _WINDOW**window, windows == window
        z, t = path[:, None] / start, times[inside, None]
        transform = kernel.laplace(z + kernel.tempering)
        resolvent = 1 / (z * transform + rates)
        integrand, exact = np.hstack((transform * resolvent, resolvent / z, transform)), 0.0
        if (taken := np.abs(poles) * start > _NEAR_ORIGIN).any():
            assert isinstance(kernel, Caputo)
            residue = taken / kernel.alpha
            residues, places = np.r_[residue, -residue / np.where(taken, rates, 1), 0], np.r_[poles, poles, 0]
            integrand, exact = integrand - residues / (z - places), residues * np.exp(t * places)
        result[inside] = (np.exp(t * z.T) * (weights / start)) @ integrand + exact
    found = result.real if real else result
    return Responses(found[:, : rates.size], found[:, rates.size : -1], found[:, -1:].real)


def _poles(kernel: Kernel, rates: Complex) -> Complex:
    """The root of z^α = −λ, or 0 where there is none."""
    if not isinstance(kernel, Caputo):
        return np.zeros(rates.size, complex)
    negated = -rates + 0j
    exists = np.abs(np.angle(negated)) < kernel.alpha * math.pi
    return np.where(exists, negated, 0) ** (1 / kernel.alpha)
