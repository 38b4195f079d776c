"""Each fixed-grid scheme is a rule for the weights w(n, k) in D u_n = Σ_k w(n, k) (u_k − u_(k−1))."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ... import checks
from ...checks import Array
from ...errors import InputError
from ..grids import MOST_STEPS, uniform_step
from ..kernels import require_low_order
from ..memory.integrals import KernelIntegrals, PowerIntegrals, VariableIntegrals, split
from ..memory.spectrum import ramp_integrals
from ..protocols import Derivative, Discretisation, Scheme, Stepper
from .histories import CompressedHistory, ExponentialRule, FullHistory, History, Rule, Steps
from .second_order import SecondOrderHistory
from .stepper import FixedStepper
from .variable_order import FullVariableHistory, VariableHistory


class FixedGridScheme(Scheme):
    """Such a scheme steps through the given times and no others."""

    history: str = "compressed"
    serves_any_order = False  # a variable one, and one above 1
    most_steps = MOST_STEPS  # for which there are weights

    def __post_init__(self) -> None:
        if self.history not in ("compressed", "full"):
            raise InputError(f'history must be "compressed" or "full", not {self.history!r}')

    @abstractmethod
    def rule(self, memory: KernelIntegrals, times: Array) -> Rule:
        """Return the weights for this kernel and grid."""

    def history_of(self, memory: KernelIntegrals, times: Array, spatial: Discretisation, initial: Array) -> History:
        if isinstance(memory, VariableIntegrals):
            kind = VariableHistory if self.history == "compressed" else FullVariableHistory
            return kind(memory, times, spatial, initial)
        rule = self.rule(memory, times)
        if self.history == "compressed" and isinstance(rule, ExponentialRule):
            return CompressedHistory(rule, spatial, initial)
        return FullHistory(rule, spatial, initial)

    def _derivative_history(self, derivative: Derivative, times: Array, spatial: Discretisation) -> History:
        if not self.serves_any_order:
            require_low_order(derivative.kernel, type(self).__name__, "use L1 or Adaptive")
        initial, (low, high) = spatial.initial[derivative.entries], split(derivative)
        history = self.history_of(low, times, spatial, initial) if low else None
        if high:
            rate = np.zeros_like(initial) if spatial.initial_rate is None else spatial.initial_rate[derivative.entries]
            of_rate = self.history_of(high, times, spatial, rate)
            return SecondOrderHistory(history, of_rate, times, rate, derivative, spatial)
        assert history is not None
        return history

    def stepper(self, spatial: Discretisation, times: Array) -> Stepper:
        histories = [self._derivative_history(one, times, spatial) for one in spatial.derivatives]
        return FixedStepper(spatial, times, histories)


@dataclass(frozen=True)
class L1(FixedGridScheme):
    """It differentiates the piecewise linear interpolant, on any grid and for any kernel. Its order is 2 − α.

    For α above 1 it acts on u′, and has order 3 − α.
    """

    history: Literal["compressed", "full"] = "compressed"
    serves_any_order = True

    def rule(self, memory: KernelIntegrals, times: Array) -> Rule:
        return _L1Rule(memory, times)


@dataclass(frozen=True)
class GrunwaldLetnikov(FixedGridScheme):
    """Its weights ω are the coefficients of (1 − z)^α, on uniform grids. Its order is 1."""

    history: Literal["compressed", "full"] = "compressed"

    def rule(self, memory: KernelIntegrals, times: Array) -> Rule:
        return _GrunwaldRule(*_caputo_on_uniform(self, memory, times), times)


class Convolution(FixedGridScheme):
    """It takes D u_n = h^(−α) Σ_k ω_k (u_(n−k) − u_0) on uniform grids, with a full history.

    `weights` is the array ω_0, ω_1, …, or a function `weights(alpha, n)` that returns the first n of them.
    """

    history = "full"

    def __init__(self, weights: Callable[[float, int], ArrayLike] | ArrayLike) -> None:
        self.weights = weights if callable(weights) else self._checked(weights, 1).copy()
        self.most_steps = MOST_STEPS if callable(self.weights) else len(self.weights)

    def __repr__(self) -> str:
        if callable(self.weights):
            return f"Convolution({getattr(self.weights, '__name__', 'weights')})"
        return f"Convolution([{', '.join(f'{weight:.10g}' for weight in self.weights[:3])}, …])"

    @staticmethod
    def _checked(weights: object, needed: int) -> Array:
        omega = checks.array("weights", weights)
        if omega.ndim != 1 or omega.size < needed:
            raise InputError(f"weights must be a flat array with one entry a step: {needed}, not shape {omega.shape}")
        if omega[0] <= 0:
            raise InputError(f"weights must begin with a positive number, not {omega[0]:g}")
        return omega

    def rule(self, memory: KernelIntegrals, times: Array) -> Rule:
        caputo, step = _caputo_on_uniform(self, memory, times)
        steps = times.size - 1
        omega = self._checked(self.weights(caputo.alpha, steps) if callable(self.weights) else self.weights, steps)
        return _TableRule(np.cumsum(omega[:steps]) * step**-caputo.alpha, times, step)


def _caputo_on_uniform(scheme: Scheme, memory: KernelIntegrals, times: Array) -> tuple[PowerIntegrals, float]:
    name, step = type(scheme).__name__, uniform_step(times)
    if not isinstance(memory, PowerIntegrals):
        raise InputError(f"{name} needs a Caputo kernel; use L1 or Adaptive for kernel = {memory.kernel!r}")
    if step is None:
        raise InputError(f"{name} needs uniform times, such as uniform(t_end, step); use L1 on other grids")
    return memory, step


class _L1Rule(ExponentialRule):
    def __init__(self, memory: KernelIntegrals, times: Array) -> None:
        self.memory, self.spectrum, self.times, self.step = memory, memory.spectrum, times, uniform_step(times)
        self.gain = lambda sigma: ramp_integrals(sigma, 1)[..., 0]

    def weights(self, n: Steps, k: Steps) -> Array:
        return self.memory.means(self.gap(n, k), self.gap(k, k - 1))


class _GrunwaldRule(ExponentialRule):
    """The partial sums of ω are a Beta integral, sin(πα)/π ∫ (e^s − 1)^(α−1) e^(−sj) ds: Caputo's, reweighed."""

    def __init__(self, memory: PowerIntegrals, step: float, times: Array) -> None:
        self.alpha, self.spectrum, self.times, self.step = memory.alpha, memory.spectrum, times, step
        self._first = step**-memory.alpha
        self.reweigh = lambda s: (np.exp(s * step) * ramp_integrals(s * step, 1)[..., 0]) ** (memory.alpha - 1)

    def weights(self, n: Steps, k: Steps) -> Array:
        lags = np.arange(1, (n - k).max() + 1)
        return np.cumprod(np.append(self._first, (lags - self.alpha) / lags))[n - k]


class _TableRule(Rule):
    def __init__(self, table: Array, times: Array, step: float) -> None:
        self.table, self.times, self.step = table, times, step

    def weights(self, n: Steps, k: Steps) -> Array:
        return self.table[n - k]
