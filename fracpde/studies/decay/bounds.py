"""Sub- and supersolutions of D^α y = −λ y^γ."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ...checks import Array
from ...errors import InputError
from ...ode.problem import PowerDecay
from ...timestepping.fixed.schemes import L1, FixedGridScheme
from ...timestepping.grids import as_times, uniform_step
from ...timestepping.kernels import Caputo
from ...timestepping.memory.integrals import memory_of
from ...timestepping.protocols import Scheme
from .weights import require_monotone


def decay_bounds(problem: PowerDecay, times: ArrayLike, scheme: Scheme) -> tuple[Array, Array]:
    """(lower, upper) at each time from 0, between which the theorems place the scheme's solution.

    They are those of section 3 on a uniform grid, and those of section 4 for L1 where section 3 does not apply.
    """
    if not isinstance(problem, PowerDecay):
        raise InputError("problem must be a PowerDecay; for a PDE, use energy_estimate")
    if not isinstance(problem.kernel, Caputo) or problem.kernel.alpha == 1:
        raise InputError(f"the bounds need a Caputo kernel with alpha < 1, not {problem.kernel!r}")
    if not isinstance(scheme, FixedGridScheme):
        raise InputError(f"the theorems cover GrunwaldLetnikov, L1 and CM-preserving Convolution, not {scheme!r}")
    grid, alpha, gamma = as_times(times), problem.kernel.alpha, problem.gamma
    scheme.rule(memory_of(problem.kernel), grid)  # refuses a grid that does not suit the scheme
    step, failures = uniform_step(grid), []
    with np.errstate(all="ignore"):
        # With y in units of y0 and t^α in units of y0^(1−γ) / λ, the equation is D^α y = −y^γ, y(0) = 1.
        unit = np.float64(problem.initial) ** (1 - gamma) / problem.rate
        clock = grid**alpha / unit
        if step is not None:
            report = require_monotone(scheme, alpha, grid.size - 1)
            h0 = 0.5 * (report.c3 * unit / 2) ** (1 / alpha)
            if step <= h0:
                corner = (np.floor(2 * h0 / step) * step) ** alpha / unit
                early = clock <= corner * (1 + 1e-12)
                lower = np.where(early, 1 - clock / report.c3, (corner / clock) ** (1 / gamma) / 2)
                level = 2**alpha * report.c4 * (1 + alpha * np.exp2(alpha / gamma) / (gamma * (1 - alpha)))
                return problem.initial * lower, problem.initial * _supersolution(clock, level, gamma)
            failures.append(f"section 3 needs a step h ≤ h0 = {h0:.6g}, but h = {step:.6g}; use a step of at most h0")
        if isinstance(scheme, L1):
            slope = max(1 / math.gamma(1 + alpha), 2 * 0.75**gamma * math.gamma(1 - alpha))
            inside = clock[(clock * slope >= 0.25) & (clock * slope <= 0.5)]
            if inside.size or clock[-1] * slope < 0.25:  # a grid that ends earlier can be continued to such a point
                corner = inside[-1] if inside.size else clock[-1]
                lower = (1 - slope * np.minimum(clock, corner)) * np.minimum(corner / clock, 1) ** (1 / gamma)
                upper = _supersolution(clock, _l1_level(np.diff(grid), alpha, gamma), gamma)
                return problem.initial * lower, problem.initial * upper
            low, high = (np.array([0.25, 0.5]) * unit / slope) ** (1 / alpha)
            failures.append(f"section 4 needs a grid point in [{low:.6g}, {high:.6g}], and there is none; add one")
    raise InputError(f"times do not meet the hypotheses of the bounds: {'. Or: '.join(failures)}")


def _supersolution(clock: Array, level: float, gamma: float) -> Array:
    """1 up to the first grid point whose clock has reached `level`, and a power of t from there."""
    first = clock[min(int(np.searchsorted(clock, level)), clock.size - 1)]
    return np.minimum(first / clock, 1) ** (1 / gamma)


def _l1_level(steps: Array, alpha: float, gamma: float) -> float:
    ratios = steps[1:] / steps[:-1]
    k = np.maximum(ratios, 1 / ratios).max(initial=1.0)
    late = alpha * (k + 1) ** (1 - alpha) * (k + 2) ** (alpha / gamma) / (gamma * (1 - alpha))
    return (k + 2) ** alpha / math.gamma(1 - alpha) * (1 + late)  # the larger of the two terms in the definition of t_N
