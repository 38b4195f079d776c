"""The schemes need these integrals of a kernel."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ... import checks
from ...checks import Array
from ..kernels import Caputo, Kernel, MultiTerm, PowerSum, VariableOrder, highest_order
from ..protocols import Beta, Derivative, Orders
from .modes import SLOW, SLOW_MONOMIALS, Modes
from .spectrum import Spectrum

_PHASE_ROUNDING = 16 * checks.EPS  # a transform whose phase is within this of 0 or π is real
_LOWEST_ORDER = 1e-3  # that a kernel is said to resemble; step lengths are raised to the power 1/α


class KernelIntegrals:
    """It integrates a completely monotone kernel through its spectrum."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        self.instant = isinstance(kernel, PowerSum) and set(kernel.powers) == {1}  # a first derivative has no memory

    @cached_property
    def spectrum(self) -> Spectrum:
        tempering = checks.number("tempering", self.kernel.tempering, at_least=0)
        name = None if isinstance(self.kernel, Caputo) else repr(self.kernel)
        return Spectrum(self.kernel.laplace, self._density, tempering, name)

    def _density(self, s: Array) -> Array:
        if not isinstance(self.kernel, PowerSum):
            values = np.asarray(self.kernel.laplace(-s + 0j))
            return np.where(np.abs(values.imag) < _PHASE_ROUNDING * np.abs(values), 0, -values.imag) / np.pi
        return np.sum([weight * _sine(alpha) * s**alpha for alpha, weight in self.kernel.powers.items()], axis=0) / s

    def at(self, t: float) -> "KernelIntegrals":
        """Return the kernel as it is at time t."""
        return self

    def moments(self, step: float, powers: int) -> Array:
        """Return ∫₀¹ k(step·x) x^m dx for m < powers, along the last axis."""
        return self.spectrum.moments(step, powers)

    def means(self, distances: Array, widths: Array) -> Array:
        """Return the mean of k over each [distance, distance + width]."""
        return self.spectrum.means(distances, widths)

    def order_at(self, step: float) -> float:
        """Return the α of the Caputo derivative that this one resembles over a time `step`."""
        first, second = self.moments(step, 2).tolist()
        return min(max((first - 2 * second) / (first - second), _LOWEST_ORDER), 1.0)

    def recall(self, modes: Modes, step: float) -> Array:
        """Return the memory term from the absorbed past, a time `step` after its end."""
        return (modes.weights * np.exp(-step * modes.rates)).dot(modes.rows)


class PowerIntegrals(KernelIntegrals):
    """This is caputo's kernel, whose integrals have closed forms."""

    def __init__(self, kernel: Caputo) -> None:
        super().__init__(kernel)
        self.alpha = kernel.alpha
        self._unit_moments = _unit_moments(np.array(self.alpha)) / math.gamma(2 - self.alpha)

    def moments(self, step: float, powers: int) -> Array:
        return step**-self.alpha * self._unit_moments[:powers]

    def means(self, distances: Array, widths: Array) -> Array:
        return _rise(1 - self.alpha, distances, widths) / math.gamma(2 - self.alpha)

    def order_at(self, step: float) -> float:
        return self.alpha


class VariableIntegrals(KernelIntegrals):
    """This is Caputo's kernel with an order that changes. Its modes do not depend on α; only their weights do."""

    def __init__(self, orders: Callable[[float], Orders]) -> None:
        super().__init__(Caputo(0.5))  # lends its lattice of rates
        self._orders = orders

    def at(self, t: float) -> KernelIntegrals:
        return _FrozenOrder(self._orders(t), self.spectrum)


class _FrozenOrder(KernelIntegrals):
    """This is Caputo's kernel with the order that each unknown has at one time."""

    def __init__(self, orders: Orders, spectrum: Spectrum) -> None:
        from scipy.special import gamma

        self._alpha, self._highest, self.spectrum = np.asarray(orders.values), orders.highest, spectrum
        self._gamma = gamma(2 - self._alpha)

    def moments(self, step: float, powers: int) -> Array:
        return (step**-self._alpha / self._gamma)[..., None] * _unit_moments(self._alpha)[..., :powers]

    def means(self, distances: Array, widths: Array) -> Array:
        """Return a row for each interval, with one column or one for each unknown."""
        return _rise(1 - self._alpha, distances[:, None], widths[:, None]) / self._gamma

    def order_at(self, step: float) -> float:
        return self._highest

    def recall(self, modes: Modes, step: float) -> Array:
        assert modes.window is not None
        alpha, spacing = self._alpha, self.spectrum.spacing
        decay, ratio = np.exp(-step * modes.rates), np.exp(spacing * alpha)
        # A node's weight is in proportion to s^α, so the fast modes sum by Horner's rule, and the slow ones are a
        # geometric series for each power of s.
        total = np.zeros(modes.rows.shape[1])
        for fade, row in zip(decay[: SLOW - 1 : -1], modes.rows[: SLOW - 1 : -1], strict=True):
            total *= ratio
            total += fade * row
        series = 1 / np.expm1(spacing * (np.arange(SLOW)[:, None] + alpha))
        total += ((decay[:SLOW, None] * SLOW_MONOMIALS) @ series * modes.rows[:SLOW]).sum(axis=0)
        return total * (spacing * _sine(alpha) * self.spectrum.rates[modes.window[0]] ** alpha)


def _sine(alpha: float | Array) -> Array:
    """Return sin(πα) / π, accurate at both ends and exactly 0 at α = 1."""
    return np.sin(np.pi * np.minimum(alpha, 1 - alpha)) / np.pi


def _unit_moments(alpha: Array) -> Array:
    """Return (1 − α) ∫₀¹ x^(m−α) dx for m up to 5."""
    rest = 1 - alpha[..., None]
    return np.concatenate((np.ones_like(rest), rest / (np.arange(1, 6) + rest)), axis=-1)


def _rise(rest: float | Array, distances: Array, widths: Array) -> Array:
    """Return ((d + w)^rest − d^rest) / w, written so that nothing cancels when w ≪ d."""
    near = distances == 0
    safe = np.where(near, widths, distances)
    return safe**rest * np.where(near, 1.0, np.expm1(rest * np.log1p(widths / safe))) / widths


def memory_of(kernel: Kernel) -> KernelIntegrals:
    return PowerIntegrals(kernel) if isinstance(kernel, Caputo) else KernelIntegrals(kernel)


def split(derivative: Derivative) -> tuple[KernelIntegrals | None, KernelIntegrals | None]:
    """Split a derivative into k₁ ∗ u′ + k₂ ∗ u″, and return the two kernels. Either may be absent."""
    kernel = derivative.kernel
    if isinstance(kernel, VariableOrder):
        assert derivative.orders is not None
        return VariableIntegrals(derivative.orders), None
    if not isinstance(kernel, PowerSum) or highest_order(kernel) <= 1:
        return memory_of(kernel), None
    if isinstance(kernel, Caputo):
        return None, PowerIntegrals(Caputo(kernel.alpha - 1))
    low = {alpha: weight for alpha, weight in kernel.powers.items() if alpha <= 1}
    high = {alpha - 1: weight for alpha, weight in kernel.powers.items() if alpha > 1}
    return (KernelIntegrals(MultiTerm(low)) if low else None), KernelIntegrals(MultiTerm(high))


def add_derivatives(first: tuple[Beta, Array], second: tuple[Beta, Array] | None) -> tuple[Beta, Array]:
    """Return β and b for the sum of two derivatives, each of the form (u − b) / β."""
    if second is None:
        return first
    share = first[0] / (first[0] + second[0])
    return share * second[0], first[1] + share * (second[1] - first[1])
