"""Observed decay rates."""

import numpy as np
from numpy.typing import ArrayLike

from ... import checks
from ...errors import InputError


def decay_index(times: ArrayLike, values: ArrayLike, at: float, lags: ArrayLike = (2, 4, 6, 8, 10)) -> float:
    """q = −ln(y_n / y_(n−k)) / ln(t_n / t_(n−k)) at t_n = `at`, averaged over the lags k (section 6)."""
    t, y = checks.array("times", times), checks.array("values", values)
    if t.ndim != 1 or t.shape != y.shape or not t.size or (np.diff(t) <= 0).any():
        raise InputError(f"times must increase and have one of the values each; their shapes are {t.shape}, {y.shape}")
    steps = np.array([checks.count("lags", lag) for lag in np.ravel(lags).tolist()])
    if not steps.size:
        raise InputError("lags must list at least one number of steps")
    n = int(np.abs(t - checks.number("at", at, above=0)).argmin())
    if abs(t[n] - at) > 1e-9 * at:
        raise InputError(f"at = {at} is not among the times; the nearest is {t[n]:.12g}")
    if n < steps.max() or t[n - steps.max()] <= 0:
        raise InputError(f"lags reach back {steps.max()} steps from at = {at}, to t = 0 or beyond; use shorter lags")
    if not y[np.append(n - steps, n)].all():
        raise InputError(f"values are 0 near at = {at}, so they have no decay index")
    return float(np.mean(np.log(np.abs(y[n - steps] / y[n])) / np.log(t[n] / t[n - steps])))
