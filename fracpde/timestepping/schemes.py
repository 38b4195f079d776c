"""The fixed-grid schemes. Each is a rule for the weights w(n, k) in D u_n = Σ_k w(n, k) (u_k − u_(k−1))."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .. import checks
from ..checks import Array
from ..errors import InputError
from .fixed import FixedStepper
from .grids import MOST_STEPS, uniform_step
from .histories import CompressedHistory, ExponentialRule, FullHistory, History, Rule
from .kernels import Caputo, Kernel
from .protocols import Scheme, Space, Stepper
from .spectrum import ramp_integrals


class FixedGridScheme(Scheme):
    """A scheme that steps through the given times and no others."""

    history: str
    _most_steps = MOST_STEPS  # for which there are weights

    def __post_init__(self) -> None:
        if self.history not in ("compressed", "full"):
            raise InputError(f'history must be "compressed" or "full", not {self.history!r}')

    @abstractmethod
    def _rule(self, kernel: Kernel, times: Array) -> Rule:
        """The weights for this kernel and grid."""

    def _history(self, kernel: Kernel, times: Array, space: Space, initial: Array) -> History:
        rule = self._rule(kernel, times)
        if self.history == "compressed" and isinstance(rule, ExponentialRule):
            return CompressedHistory(rule, space, initial)
        return FullHistory(rule, space, initial)

    def _start(self, space: Space, times: Array) -> Stepper:
        histories = [(self._history(k, times, space, space.initial[index]), index) for k, index in space.kernels]
        return FixedStepper(space, times, histories)


@dataclass(frozen=True)
class L1(FixedGridScheme):
    """The derivative of the piecewise linear interpolant, on any grid and for any kernel. Order 2 − α."""

    history: Literal["compressed", "full"] = "compressed"

    def _rule(self, kernel: Kernel, times: Array) -> Rule:
        return _L1Rule(kernel, times)


@dataclass(frozen=True)
class GrunwaldLetnikov(FixedGridScheme):
    """The convolution whose weights ω are the coefficients of (1 − z)^α, on uniform grids. Order 1."""

    history: Literal["compressed", "full"] = "compressed"

    def _rule(self, kernel: Kernel, times: Array) -> Rule:
        return _GrunwaldRule(*_caputo_on_uniform(self, kernel, times), times)


class Convolution(FixedGridScheme):
    """D u_n = h^(−α) Σ_k ω_k (u_(n−k) − u_0) on uniform grids, with a full history.

    `weights` is the array ω_0, ω_1, …, or a function `weights(alpha, n)` that returns the first n of them.
    """

    history = "full"

    def __init__(self, weights: Callable[[float, int], Any] | Any) -> None:
        self.weights = weights if callable(weights) else self._checked(weights, 1).copy()
        self._most_steps = MOST_STEPS if callable(weights) else len(weights)

    def __repr__(self) -> str:
        if callable(self.weights):
            return f"Convolution({getattr(self.weights, '__name__', 'weights')})"
        return f"Convolution([{', '.join(f'{weight:.10g}' for weight in self.weights[:3])}, …])"

    @staticmethod
    def _checked(weights: Any, needed: int) -> Array:
        omega = checks.array("weights", weights)
        if omega.ndim != 1 or omega.size < needed:
            raise InputError(f"weights must be a flat array with one entry a step: {needed}, not shape {omega.shape}")
        if omega[0] <= 0:
            raise InputError(f"weights must begin with a positive number, not {omega[0]:g}")
        return omega

    def _rule(self, kernel: Kernel, times: Array) -> Rule:
        caputo, step = _caputo_on_uniform(self, kernel, times)
        steps = times.size - 1
        omega = self._checked(self.weights(caputo.alpha, steps) if callable(self.weights) else self.weights, steps)
        return _TableRule(np.cumsum(omega[:steps]) * step**-caputo.alpha, times, step)


def _caputo_on_uniform(scheme: Scheme, kernel: Kernel, times: Array) -> tuple[Caputo, float]:
    name, step = type(scheme).__name__, uniform_step(times)
    if not isinstance(kernel, Caputo):
        raise InputError(f"{name} needs a Caputo kernel; use L1 or Adaptive for kernel = {kernel!r}")
    if step is None:
        raise InputError(f"{name} needs uniform times, such as uniform(t_end, step); use L1 on other grids")
    return kernel, step


class _L1Rule(ExponentialRule):
    def __init__(self, kernel: Kernel, times: Array) -> None:
        self.kernel, self.spectrum, self.times, self.step = kernel, kernel._spectrum, times, uniform_step(times)
        self.gain = lambda sigma: ramp_integrals(sigma, 1)[..., 0]

    def weights(self, n: Array, k: Array) -> Array:
        return self.kernel._means(self.gap(n, k), self.gap(k, k - 1))


class _GrunwaldRule(ExponentialRule):
    """The partial sums of ω are a Beta integral, sin(πα)/π ∫ (e^s − 1)^(α−1) e^(−sj) ds: Caputo's, reweighed."""

    def __init__(self, kernel: Caputo, step: float, times: Array) -> None:
        self.alpha, self.spectrum, self.times, self.step = kernel.alpha, kernel._spectrum, times, step
        self._first = step**-kernel.alpha
        self.reweigh = lambda s: (np.exp(s * step) * ramp_integrals(s * step, 1)[..., 0]) ** (kernel.alpha - 1)

    def weights(self, n: Array, k: Array) -> Array:
        lags = np.arange(1, (n - k).max() + 1)
        return np.cumprod(np.append(self._first, (lags - self.alpha) / lags))[(n - k).astype(int)]


class _TableRule(Rule):
    def __init__(self, table: Array, times: Array, step: float) -> None:
        self.table, self.times, self.step = table, times, step

    def weights(self, n: Array, k: Array) -> Array:
        return self.table[(n - k).astype(int)]
