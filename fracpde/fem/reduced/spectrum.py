"""The range of rates that a linear run can feel."""

import math
from typing import NamedTuple

import numpy as np

from ...backend.reductions import bounds
from ...checks import Array
from ...errors import Unsuitable
from ...timestepping.kernels import Kernel, highest_order
from .equation import LinearEquation

_POINTS_PER_DECADE = 3


class Spectrum(NamedTuple):
    lowest: float
    highest: float
    felt: Array  # values of s in (K + sM)⁻¹


def spectrum_of(equation: LinearEquation, kernel: Kernel, end: float) -> Spectrum:
    lowest, highest = _ends(equation)
    s = _felt(kernel, end, highest)
    return Spectrum(min(max(lowest, abs(s[0])), highest), highest, s)


def _ends(equation: LinearEquation) -> tuple[float, float]:
    """Rough ends of the spectrum of M⁻¹K, from its diagonal: the slowest mode is as wide as the domain."""
    masses, dim = equation.field.masses, equation.dim
    rates = equation.diagonal / masses.diagonal
    width = (
        np.abs(masses.plain_weights) + masses.plain_weights.mean() / 1e3 if rates.size else rates
    ) / equation.layout.total
    highest = (1 if masses.lumped else 2) * 2 * bounds(equation.comm, rates)[1]
    if not 0 < highest < math.inf:
        raise Unsuitable
    return bounds(equation.comm, 2 * rates * width ** (2 / dim))[0], highest


def _felt(kernel: Kernel, end: float, highest: float) -> Array:
    """s = z k̂(z) along the line on which the transform is inverted, from the run's length up to the fastest mode."""
    density = _POINTS_PER_DECADE / min(2 - highest_order(kernel), 1)
    z = (1 + 1j * np.append(0, 10 ** np.arange(0, 280 + min(math.log10(end), 0), 1 / density))) / end
    with np.errstate(all="ignore"):
        s = z * kernel.laplace(z + kernel.tempering)
    s = s[: max(int((np.abs(s) < 10 * highest).sum()), 2)]
    return s[np.unique(np.round(density * np.log10(np.abs(s))), return_index=True)[1]]
