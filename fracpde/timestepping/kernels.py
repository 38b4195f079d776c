"""Memory kernels k. The fractional derivative is the convolution k ∗ u′."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..errors import InputError
from .spectrum import Spectrum


class Kernel(ABC):
    """A completely monotone kernel k(t) = e^(−tempering·t) k₀(t). A subclass gives the Laplace transform of k₀."""

    tempering: float = 0.0
    tail: tuple[float, float] | None = None
    """(α, c) if k(t) ≈ c t^(−α) / Γ(1 − α) for large t. It sets the predicted decay rate."""

    @abstractmethod
    def laplace(self, z: Any) -> Any:
        """The Laplace transform of k₀ at an array of complex z, with its cut along the negative real axis."""

    def __repr__(self) -> str:
        return type(self).__name__

    def _density(self, s: Array) -> Array:
        return -np.imag(self.laplace(-s + 0j)) / np.pi

    @cached_property
    def _spectrum(self) -> Spectrum:
        return Spectrum(self.laplace, self._density, checks.number("tempering", self.tempering, at_least=0), repr(self))

    def _moments(self, step: float, powers: int) -> Array:
        return self._spectrum.moments(step, powers)

    def _means(self, distances: Array, widths: Array) -> Array:
        return self._spectrum.means(distances, widths)

    def _order_at(self, step: float) -> float:
        """The α of the Caputo derivative that this one resembles over a time `step`."""
        first, second = self._moments(step, 2)
        return float(np.clip((first - 2 * second) / (first - second), 1e-3, 1.0))


class _PowerSum(Kernel):
    """k₀(t) = Σ weight · t^(−α) / Γ(1 − α)."""

    @property
    @abstractmethod
    def _terms(self) -> Mapping[float, float]:
        """The weight of each α."""

    def laplace(self, z: Any) -> Any:
        return sum(weight * z**alpha for alpha, weight in self._terms.items()) / z

    def _density(self, s: Array) -> Array:
        # min(α, 1 − α) keeps the sine accurate at both ends, and exactly 0 at α = 1.
        terms = (w * math.sin(math.pi * min(a, 1 - a)) / math.pi * s**a for a, w in self._terms.items())
        return sum(terms) / s


@dataclass(frozen=True)
class Caputo(_PowerSum):
    """k(t) = t^(−α) / Γ(1 − α). α = 1 is the first derivative."""

    alpha: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", checks.order("alpha", self.alpha))
        object.__setattr__(self, "tail", (self.alpha, 1.0))

    @property
    def _terms(self) -> Mapping[float, float]:
        return {self.alpha: 1.0}

    def _moments(self, step: float, powers: int) -> Array:
        rest = 1 - self.alpha
        first = step**-self.alpha / math.gamma(1 + rest)
        return np.array([first] + [first * rest / (m + rest) for m in range(1, powers)])

    def _means(self, distances: Array, widths: Array) -> Array:
        # (d + w)^(1−α) − d^(1−α), written so that nothing cancels when w ≪ d.
        rest, near = 1 - self.alpha, distances == 0
        safe = np.where(near, widths, distances)
        rise = safe**rest * np.where(near, 1.0, np.expm1(rest * np.log1p(widths / safe)))
        return rise / (widths * math.gamma(1 + rest))

    def _order_at(self, step: float) -> float:
        return self.alpha


@dataclass(frozen=True)
class MultiTerm(_PowerSum):
    """Σ weight · D^α, from `{alpha: weight}`. The smallest α sets the decay."""

    terms: Mapping[float, float]

    def __post_init__(self) -> None:
        if not isinstance(self.terms, Mapping) or not self.terms:
            raise InputError(f"terms must be a dictionary {{alpha: weight}} with an entry, not {self.terms!r}")
        terms = {checks.order("alpha", a): checks.number("weight", w, at_least=0) for a, w in self.terms.items()}
        present = sorted(term for term in terms.items() if term[1] > 0)
        if not present:
            raise InputError("at least one weight must be positive")
        object.__setattr__(self, "terms", dict(present))
        object.__setattr__(self, "tail", present[0])

    @property
    def _terms(self) -> Mapping[float, float]:
        return self.terms


@dataclass(frozen=True)
class Tempered(_PowerSum):
    """k(t) = t^(−α) e^(−rate·t) / Γ(1 − α)."""

    alpha: float
    rate: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", checks.order("alpha", self.alpha))
        object.__setattr__(self, "rate", checks.number("rate", self.rate, at_least=0))
        object.__setattr__(self, "tempering", self.rate)
        object.__setattr__(self, "tail", (self.alpha, 1.0) if self.rate == 0 or self.alpha == 1 else None)

    @property
    def _terms(self) -> Mapping[float, float]:
        return {self.alpha: 1.0}


class DistributedOrder(_PowerSum):
    """∫₀¹ weight(α) D^α dα, for a non-negative function or a constant. Its decay is never a pure power."""

    def __init__(self, weight: Callable[[float], float] | float) -> None:
        from scipy.integrate import quad_vec

        def checked(alpha: float) -> float:
            value = weight(alpha) if callable(weight) else weight
            return checks.number(f"weight({alpha:.6g})", checks.real_array("weight", value)[()], at_least=0)

        # The panels are short enough for z^α at any useful z; the adaptive rule splits those where the weight jumps.
        edges = np.linspace(0, 1, 17)[1:-1]
        total, error, info = quad_vec(checked, 0, 1, epsrel=1e-11, points=edges, limit=400, full_output=True)
        if not (total > 0 and error <= 1e-9 * total):
            raise InputError("weight must be bounded, piecewise smooth, and positive on some part of (0, 1)")
        x, w = np.polynomial.legendre.leggauss(12)
        rule = [
            (a + (b - a) * (1 + xi) / 2, (b - a) * wi / 2)
            for a, b in info.intervals
            for xi, wi in zip(x, w, strict=True)
        ]
        self.weight = weight
        self._quadrature = {alpha: share * checked(alpha) for alpha, share in rule}

    @property
    def _terms(self) -> Mapping[float, float]:
        return self._quadrature


def choose_kernel(alpha: Any, kernel: Any) -> Kernel:
    """The kernel that a problem's `alpha=` or `kernel=` names."""
    if (alpha is None) == (kernel is None):
        raise InputError("give exactly one of alpha and kernel")
    if kernel is None:
        return Caputo(alpha)
    if not isinstance(kernel, Kernel):
        raise InputError(f"kernel must be a Kernel, such as Tempered(0.5, 1.0), not {kernel!r}")
    return kernel


def predicted_rate(kernel: Kernel, gamma: float | None) -> float | None:
    """q in the decay t^(−q) of k ∗ y′ = −y^γ, or None if the decay is no power law."""
    if kernel.tail is None or gamma is None:
        return None
    alpha = kernel.tail[0]
    if alpha == 1:
        return 1 / (gamma - 1) if gamma > 1 else None
    return alpha / gamma
