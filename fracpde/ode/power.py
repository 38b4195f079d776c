"""The model equation of Wang and Stynes."""

import math
from typing import Any

import numpy as np

from .. import checks
from ..checks import Array
from ..timestepping.kernels import Kernel, choose_kernel, predicted_rate
from ..timestepping.protocols import Trial
from .space import VectorSpace


class PowerDecay:
    """D^α y = −rate · y^γ with y(0) = initial > 0."""

    def __init__(
        self, *, alpha: float | None = None, gamma: float, rate: float, initial: float, kernel: Kernel | None = None
    ) -> None:
        self.kernel = choose_kernel(alpha, kernel)
        self.gamma = checks.number("gamma", gamma, above=0)
        self.rate = checks.number("rate", rate, above=0)
        self.initial = checks.number("initial", initial, above=0)

    @property
    def predicted_decay_rate(self) -> float | None:
        """q in y ~ t^(−q), or None where the decay is no power law."""
        return predicted_rate(self.kernel, self.gamma)

    def _describe(self) -> dict[str, Any]:
        return {"operator": f"PowerDecay(gamma={self.gamma}, rate={self.rate})", "kernel": repr(self.kernel)}

    def _describe_data(self) -> dict[str, Any]:
        return {"initial": self.initial}

    def _space(self, petsc_options: Any = None) -> VectorSpace:
        return _PowerSpace(self)


class _PowerSpace(VectorSpace):
    def __init__(self, problem: PowerDecay) -> None:
        super().__init__(problem.initial, [(problem.kernel, slice(None))])
        self._gamma, self._log_rate = problem.gamma, math.log(problem.rate)

    def solve(self, trial: Trial) -> Array:
        """Newton's method for x = log(y / b) in e^x + c e^(γx) = 1.

        The left side is convex and increasing, so the iteration converges from any start, and y = b e^x has the
        sign of b. Only a scheme that is not monotone can give b < 0; y^γ is then continued as an odd function.
        """
        b, gamma, guess = trial.b.item(), self._gamma, trial.guess.item()
        if b == 0:
            return np.zeros(1)
        log_b = math.log(abs(b))
        log_c = math.log(trial.beta) + self._log_rate + (gamma - 1) * log_b
        x = ceiling = min(0.0, -log_c / gamma)  # where the larger term alone is 1
        if guess * b > 0 and ceiling - 1 / max(gamma, 1) < (start := math.log(abs(guess)) - log_b) < ceiling:
            x = start
        for _ in range(200):
            linear, power = math.exp(x), math.exp(log_c + gamma * x)
            change = (linear + power - 1) / (linear + gamma * power)
            x = min(x - change, ceiling)
            self.iterations += 1
            if change * change * max(gamma, 1) < 1e-16:
                break
        return np.array([b * math.exp(x) if x > -700 else math.copysign(math.exp(x + log_b), b)])
