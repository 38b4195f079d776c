"""A completely monotone kernel is a sum of exponentials with positive weights.

Such a kernel is k(t) = ∫ ρ(s) e^(−st) ds, where πρ(s) is the jump of its Laplace transform across the negative
axis. The trapezoidal rule in log s turns this into a sum whose *relative* error is the same at every t.
"""

import math
from collections.abc import Callable

import numpy as np

from ...checks import Array
from ...errors import InputError

SPACING = 0.35  # of the lattice in log s; the error is near 20 exp(−π² / spacing), or 1e-11
FADED = 27.0  # a mode with s·t above this has left no trace after a time t
NEGLIGIBLE = 1e-14  # a mode with s·t below this has not begun to decay
type OfRates = Callable[[Array], Array]
_REACH = 650.0  # of log s; e^709 overflows

_GAUSS_REACH = 70.0  # the σ up to which 24 Gauss points integrate x^m e^(−σx) to 1e-13
_X, _W = np.polynomial.legendre.leggauss(24)
_MINUS_X = -(_X + 1) / 2
_MONOMIALS = (_W / 2)[:, None] * np.vander(-_MINUS_X, 6, increasing=True)


def ramp_integrals(sigma: Array, powers: int) -> Array:
    """Return ∫₀¹ x^m e^(−σx) dx for m < powers, along a new last axis."""
    if powers > 1 and sigma.item(sigma.argmax()) <= _GAUSS_REACH:
        return np.exp(sigma[..., None] * _MINUS_X).dot(_MONOMIALS)[..., :powers]
    sigma = np.maximum(sigma, 1e-17)[..., None]
    if powers == 1:
        return -np.expm1(-sigma) / sigma
    from scipy.special import gammainc

    m = np.arange(1.0, powers + 1)
    return gammainc(m, sigma) * (1 / sigma) ** m * [math.factorial(i) for i in range(powers)]


def lattice(spacing: float) -> Array:
    """Return rates in constant ratio, over the floating-point range, with 1 in the middle."""
    half = round(_REACH / spacing)
    return np.exp(spacing * np.arange(-half, half + 1))


class Spectrum:
    """k(t) ≈ e^(−tempering·t) Σ weights · e^(−rates·t), on a lattice that spans the floating-point range.

    The modes slower than node j add up to the constant `slower[j]`, and node j with the faster ones acts as
    `faster[j]` times a delta function. The first derivative (α = 1) is that delta function alone.
    The sum is tested against the transform, unless the kernel is Caputo's, which has no `name` here.
    """

    def __init__(self, laplace: OfRates, density: OfRates, tempering: float, name: str | None) -> None:
        self.tempering = tempering
        for self.spacing in SPACING / 2.0 ** np.arange(4):
            self.rates = lattice(self.spacing)
            self.origin = self.rates.size // 2
            with np.errstate(all="ignore"):
                self.weights = self.spacing * self.rates * density(self.rates)
                if tails := self._tails(laplace, checked=name is not None):
                    self.slower = tails[0] + np.append(0.0, np.cumsum(self.weights))
                    self.faster = tails[1] + np.append(np.cumsum((self.weights / self.rates)[::-1])[::-1], 0.0)
                    return
        raise InputError(
            f"kernel {name} is not completely monotone with a smooth spectrum: laplace(z) must be analytic off the "
            "negative real axis, with no pole or branch point on it but 0, and accurate for |z| from 1e-282 to 1e282. "
            "Give a factor e^(−rate·t) as `tempering`."
        )

    def _tails(self, laplace: OfRates, checked: bool) -> tuple[float, float] | None:
        """Return the constant and the delta function beyond the lattice, or None if the sum misses the transform."""

        def remainder(z: Array) -> tuple[Array, Array]:
            exact = np.real(laplace(z + 0j))
            return exact, exact - (1 / (z[:, None] + self.rates)) @ self.weights

        if not (np.isfinite(self.weights).all() and (self.weights >= 0).all()):
            return None
        ends = np.exp([30 - _REACH, _REACH - 30])
        exact, left = remainder(ends)
        delta = left[1] if left[1] > 1e-13 * exact[1] else 0.0
        constant = (left[0] - delta) * ends[0] if left[0] - delta > 1e-13 * exact[0] else 0.0
        if not checked:
            return constant, delta
        z = np.logspace(-30, 30, 41)
        exact, left = remainder(z)
        fits = (exact > 0).all() and (np.abs(left - constant / z - delta) <= 1e-11 * exact).all()
        return (constant, delta) if fits else None

    def index(self, rate: float) -> int:
        """Return the first node at or above `rate`."""
        return min(max(math.ceil(math.log(rate) / self.spacing) + self.origin, 0), self.rates.size - 1)

    def _between(self, longest: float, shortest: float) -> tuple[Array, Array, float]:
        """Return rates, weights and delta function that describe the kernel between two time scales."""
        low = self.index(NEGLIGIBLE / longest)
        high = self.index(max(1 / shortest, self.tempering) / NEGLIGIBLE)
        rates = np.append(0.0, self.rates[low:high]) + self.tempering
        return rates, np.append(self.slower[low], self.weights[low:high]), self.faster[high]

    def moments(self, step: float, powers: int) -> Array:
        """Return ∫₀¹ k(step·x) x^m dx for m < powers."""
        rates, weights, delta = self._between(step, step)
        sigma = rates * step
        smooth = int(sigma.searchsorted(_GAUSS_REACH))
        m = np.arange(powers)  # for the faster modes, the integral may as well run to infinity
        result = weights[smooth:] @ (1 / sigma[smooth:, None]) ** (m + 1) * np.maximum(m, 1).cumprod()
        if smooth:
            result += weights[:smooth] @ ramp_integrals(sigma[:smooth], powers)
        result[0] += delta / step
        return result

    def means(self, distances: Array, widths: Array) -> Array:
        """Return the mean of k over each [distance, distance + width]."""
        rates, weights, delta = self._between((distances + widths).max(), widths.min())
        modes = np.exp(-distances[:, None] * rates) * ramp_integrals(widths[:, None] * rates, 1)[..., 0]
        return modes @ weights + (distances == 0) * delta / widths
