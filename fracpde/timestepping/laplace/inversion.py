"""For constant f, k ∗ y′ + λ y = f is solved exactly by inverting its Laplace transform.

The trapezoidal rule on a hyperbola around the negative axis serves a whole decade of times (Weideman and Trefethen,
2007). Poles off that axis are known for Caputo's kernel, and are taken out first.
"""

import math
from typing import NamedTuple

import numpy as np

from ...checks import Array
from ...errors import Unsuitable
from ..kernels import Caputo, Complex, Kernel

ALL_DIGITS = 14.5  # the most that an inversion can give
_WINDOW = 10.0  # the ratio of times that one contour serves
_ANGLE, _ANGLE_BESIDE_SECTOR = 0.325, 0.3  # of the hyperbola, over the room that it has; these need the fewest nodes
_NEAR_ORIGIN = 3e-3  # |pole| · t, below which the rule deals with a pole as if it were on the axis


class Contour(NamedTuple):
    """For times from 1 to `_WINDOW`, f(t) is the sum of weights · e^(path · t) · F(path)."""

    path: Complex
    weights: Complex


def hyperbola(digits: float, sector: float = 0.0, half: bool = True) -> Contour:
    """Return the contour around a sector of this half-angle about the negative axis. With `half`, sum real parts."""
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
    """Return the start of each window that holds some of these increasing positive times, and which those are."""
    starts, firsts = np.unique(_WINDOW ** np.floor(np.log(times) / math.log(_WINDOW)), return_index=True)
    return list(zip(starts.tolist(), map(slice, firsts, [*firsts[1:], None]), strict=True))


class Inversion:
    """It inverts the responses of one kernel of order up to 1 and of some λ, to so many `digits`.

    Times are positive and increasing. A response has a row for each time, and a column for each λ.
    """

    def __init__(self, kernel: Kernel, rates: Complex, digits: float) -> None:
        if not (isinstance(kernel, Caputo) or ((rates.imag == 0) & (rates.real >= 0)).all()):
            raise Unsuitable("the poles of this kernel are not known for these eigenvalues")
        self._kernel, self._rates, self._poles = kernel, rates, _poles(kernel, rates)
        self._real = not np.iscomplexobj(rates)  # then the two halves of the contour are conjugate
        self._path, self._weights = hyperbola(digits, half=self._real)
        self._resolvents: dict[float, Complex] = {}  # by the start of a window
        self._transforms: dict[float, Complex] = {}

    def responses(self, times: Array, forced: bool) -> Complex:
        """Return the relaxation from y(0) = 1 with f = 0 and, if `forced`, the rise from y(0) = 0 with f = 1."""
        rates, count = self._rates, 1 + forced
        if self._kernel == Caputo(1):
            exponents, nonzero = -times[:, None] * rates, np.where(rates == 0, 1, rates)
            rise = [np.where(rates == 0, times[:, None], -np.expm1(exponents) / nonzero)] if forced else []
            return np.array([np.exp(exponents), *rise])
        spans, starts, terms, transforms = self._rule(times)
        factors = np.array([terms * transforms, *([terms * (starts / self._path)] if forced else [])])
        factors = factors.view(float) if self._real else factors
        result = np.empty((count, times.size, rates.size), rates.dtype)
        for start, rows in spans:
            np.matmul(factors[:, rows], self._resolvents[start], out=result[:, rows])
        for start, rows in spans if self._poles.any() else ():
            result[:, rows] += self._at_poles(times[rows], start, terms[rows])[:count]
        return result

    def kernel(self, times: Array) -> Array:
        """Return the kernel k itself at these times."""
        if self._kernel == Caputo(1):
            return np.zeros(times.size)
        _, _, terms, transforms = self._rule(times)
        return (terms * transforms).real.sum(axis=1)

    def _rule(self, times: Array) -> tuple[list[tuple[float, slice]], Array, Complex, Complex]:
        """Return the windows, and for each time its window's start, the factor on a transform at each node, and k̂."""
        spans = windows(times)
        if new := [start for start, _ in spans if start not in self._resolvents]:
            self._prepare(new)
        counts = [times[rows].size for _, rows in spans]
        starts = np.repeat([start for start, _ in spans], counts)[:, None]
        terms = np.exp(times[:, None] / starts * self._path) * self._weights * (1 / starts)
        return spans, starts, terms, np.repeat([self._transforms[start] for start, _ in spans], counts, axis=0)

    def _prepare(self, starts: list[float]) -> None:
        """Store 1 / (z k̂ + λ) for each node and λ. For real λ, a node has two rows: the parts of its conjugate."""
        z = self._path / np.array(starts)[:, None]
        transforms = self._kernel.laplace(z + self._kernel.tempering)
        conjugates = (z * transforms).conj()[:, None] + self._rates.conj()[:, None]
        np.reciprocal(conjugates, out=conjugates)
        resolvents = conjugates.view(float) if self._real else conjugates.conj()
        self._transforms.update(zip(starts, transforms, strict=True))
        self._resolvents.update(zip(starts, resolvents.transpose(0, 2, 1), strict=True))

    def _at_poles(self, times: Array, start: float, terms: Complex) -> Complex:
        """Return what the rule gets wrong of each pole's part in the two responses."""
        assert isinstance(self._kernel, Caputo)
        taken = np.abs(self._poles) * start > _NEAR_ORIGIN
        poles = self._poles * taken
        error = np.exp(times[:, None] * poles) - terms @ (1 / (self._path[:, None] / start - poles))
        error = (error.real if self._real else error) * (taken / self._kernel.alpha)
        return np.array([error, -error / np.where(taken, self._rates, 1)])


def _poles(kernel: Kernel, rates: Complex) -> Complex:
    """Return the root of z^α = −λ, or 0 where there is none."""
    if not isinstance(kernel, Caputo):
        return np.zeros(rates.size, complex)
    negated = -rates + 0j
    exists = np.abs(np.angle(negated)) < kernel.alpha * math.pi
    return np.where(exists, negated, 0) ** (1 / kernel.alpha)
