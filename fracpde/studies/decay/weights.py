"""Whether a scheme preserves complete monotonicity (section 2)."""

import math
from dataclasses import dataclass

import numpy as np

from ... import checks
from ...checks import Array
from ...errors import InputError
from ...timestepping.fixed.schemes import FixedGridScheme
from ...timestepping.kernels import Caputo, require_low_order
from ...timestepping.memory.integrals import memory_of
from ...timestepping.protocols import Scheme

_SAME_WEIGHT = 1e-14  # of the first weight: a smaller difference is round-off


@dataclass(frozen=True)
class WeightsReport:
    """True if the scheme is CM-preserving. `c3` and `c4` bound both n^(1+α) |ω_n| and n^α |δ_n|, for all n ≥ 1."""

    cm_preserving: bool
    reason: str  # the first condition that fails, or an empty string
    c3: float
    c4: float

    def __bool__(self) -> bool:
        return self.cm_preserving


def check_weights(scheme: Scheme, alpha: float, terms: int = 1000) -> WeightsReport:
    """Test the first `terms` weights ω of a scheme on a uniform grid.

    The scheme is CM-preserving if it is consistent and the convolution inverse a of ω is completely monotone:
    every difference (−Δ)^j a is non-negative. Differences are taken until rounding hides them, near order 45.
    """
    if not isinstance(scheme, FixedGridScheme):
        raise InputError(f"scheme must be GrunwaldLetnikov(), L1() or a Convolution; {scheme!r} has no fixed weights")
    kernel = Caputo(alpha)
    require_low_order(kernel, "check_weights", "the theory of monotone schemes ends there")
    terms = min(checks.count("terms", terms, 2), scheme.most_steps)
    n = np.arange(1, terms + 1)
    delta = scheme.rule(memory_of(kernel), np.arange(terms + 1.0)).weights(np.full(terms, terms), n)[::-1]
    omega = np.diff(delta, prepend=0.0)
    limit = 1 / math.gamma(1 - alpha) if alpha < 1 else 0.0
    scaled = np.abs([*(n[:-1] ** (1.0 + alpha) * omega[1:]), *(n**alpha * delta), alpha * limit, limit])
    reason = _failure(omega, alpha)
    return WeightsReport(not reason, reason, float(scaled.min()), float(scaled.max()))


def _failure(omega: Array, alpha: float) -> str:
    round_off = _SAME_WEIGHT * omega[0]
    if (wrong := np.flatnonzero(omega[1:] > round_off) + 1).size:
        return f"the weights after the first must be negative, but ω_{wrong[0]} = {omega[wrong[0]]:.3g}"
    if (wrong := np.flatnonzero(np.diff(omega[1:]) < -round_off) + 1).size:
        return f"the weights after the first must increase, but ω_{wrong[0] + 1} < ω_{wrong[0]}"
    inverse = np.full(omega.size, 1 / omega[0])
    with np.errstate(all="ignore"):
        for n in range(1, omega.size):
            inverse[n] = -(omega[n:0:-1] @ inverse[:n]) / omega[0]
    ratio = inverse[-1] * math.gamma(alpha) * omega.size ** (1 - alpha)
    if not abs(ratio - 1) < 0.02 + 2 / omega.size:
        return f"the weights are not consistent with alpha = {alpha}: a_n is {ratio:.3g} times n^(α−1) / Γ(α)"
    for order in range(1, min(omega.size, 50)):
        inverse = -np.diff(inverse)
        if (inverse < -(2.0**order) * _SAME_WEIGHT / omega[0]).any():
            return f"the inverse weights are not completely monotone: a difference of order {order} has the wrong sign"
    return ""


def require_monotone(scheme: Scheme, alpha: float, steps: int) -> WeightsReport:
    """The report on a scheme that the theorems cover."""
    report = check_weights(scheme, alpha, min(max(steps, 2), 20_000))
    if not report:
        raise InputError(f"scheme must be CM-preserving, as GrunwaldLetnikov and L1 are; {report.reason}")
    return report
