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
_ANGLE, _ANGLE_BESIDE_SECTOR = 0.325, 0.3  # of the hyperbola, over the room that it has; these need the fewest nodes
_NEAR_ORIGIN = 3e-3  # |pole| · t, below which the rule deals with a pole as if it were on the axis


class Contour(NamedTuple):
    """For times from 1 to `_WINDOW`: f(t) is the sum of weights · e^(path · t) · F(path)."""

    path: Complex
    weights: Complex


def hyperbola(digits: float, sector: float = 0.0, half: bool = True) -> Contour:
    """Around the sector of this half-angle about the negative axis. With `half`, the real part of the sum is f(t)."""
    room = math.pi - 2 * sector
    angle = (_ANGLE if sector == 0 else _ANGLE_BESIDE_SECTOR) * room
    near, far = room - 2 * angle, 4 * angle - room
    width = math.acosh((near * _WINDOW + far) / (far * math.sin(angle)))
    nodes = math.ceil(digits * math.log(10) * width / (math.pi * near))
    u = 1j * width / nodes * np.arange(0 if half else -nodes, nodes + 1) - angle
    size = math.pi * far / width * nodes / _WINDOW
    weights = size * width / nodes / (2 * math.pi) * np.cos(u)
    weights[1:] *= 1 + half
    return Contour(size * (1 + np.sin(u)), weights)


def windows(times: Array) -> list[tuple[float, slice]]:
    """For positive times in increasing order: the start of each window that holds some, and which those are."""
    starts, firsts = np.unique(_WINDOW ** np.floor(np.log(times) / math.log(_WINDOW)), return_index=True)
    return list(zip(starts.tolist(), map(slice, firsts, [*firsts[1:], None]), strict=True))


class Responses(NamedTuple):
    """A row for each time, and a column for each λ."""

    relaxation: Complex  # from y(0) = 1, with f = 0
    rise: Complex  # from y(0) = 0, with f = 1
    kernel: Array  # k itself, in one column


class _Window(NamedTuple):
    terms: Complex  # of the rule, for each node and each column of the responses
    residues: Complex | None  # at the poles that are taken out


def can_invert(kernel: Kernel, rates: Complex) -> bool:
    return isinstance(kernel, Caputo) or bool(((rates.imag == 0) & (rates.real >= 0)).all())


class Inversion:
    """For one kernel of order up to 1 and some λ, to so many `digits`."""

    def __init__(self, kernel: Kernel, rates: Complex, digits: float) -> None:
        self._kernel, self._rates, self._poles = kernel, rates, _poles(kernel, rates)
        self._real = not np.iscomplexobj(rates)  # then the two halves of the contour are conjugate
        self._path, self._weights = hyperbola(digits, half=self._real)
        self._windows: dict[float, _Window] = {}

    def __call__(self, times: Array) -> Responses:
        """At positive times, in increasing order."""
        rates = self._rates
        if self._kernel == Caputo(1):
            exponents = -times[:, None] * rates
            rise = np.where(rates == 0, times[:, None], -np.expm1(exponents) / np.where(rates == 0, 1, rates))
            return Responses(np.exp(exponents), rise, np.zeros((times.size, 1)))
        spans, result = windows(times), np.empty((times.size, 2 * rates.size + 1), rates.dtype)
        self._prepare([start for start, _ in spans if start not in self._windows])
        for start, rows in spans:
            (terms, residues), growth = self._windows[start], np.exp(times[rows, None] / start * self._path)
            part = growth.view(float) @ terms if self._real else growth @ terms
            if residues is not None:
                exact = residues * np.exp(times[rows, None] * np.r_[self._poles, self._poles, 0] * (residues != 0))
                part += exact.real if self._real else exact
            result[rows] = part
        return Responses(result[:, : rates.size], result[:, rates.size : -1], result[:, -1:].real)

    def _prepare(self, starts: list[float]) -> None:
        kernel, rates, poles, scale = self._kernel, self._rates, self._poles, np.array(starts)[:, None, None]
        z, weights = self._path[:, None] / scale, self._weights[:, None] / scale
        transform = kernel.laplace(z + kernel.tempering)
        resolvent = weights / (z * transform + rates)
        terms = np.concatenate((transform * resolvent, resolvent * (1 / z), transform * weights), axis=2)
        for start, points, factors, table in zip(starts, z, weights, terms, strict=True):
            residues = None
            if isinstance(kernel, Caputo) and (taken := np.abs(poles) * start > _NEAR_ORIGIN).any():
                residue = taken / kernel.alpha
                residues = np.r_[residue, -residue / np.where(taken, rates, 1), 0]
                table -= factors * residues / (points - np.r_[poles, poles, 0])
            # The real part of a product with complex numbers, as a product with their pairs of reals.
            real = np.stack((table.real, -table.imag), axis=1).reshape(-1, table.shape[1]) if self._real else table
            self._windows[start] = _Window(real, residues)


def _poles(kernel: Kernel, rates: Complex) -> Complex:
    """The root of z^α = −λ, or 0 where there is none."""
    if not isinstance(kernel, Caputo):
        return np.zeros(rates.size, complex)
    negated = -rates + 0j
    exists = np.abs(np.angle(negated)) < kernel.alpha * math.pi
    return np.where(exists, negated, 0) ** (1 / kernel.alpha)
