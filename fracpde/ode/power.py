"""The space half of the model equation D^α y = −rate · y^γ."""

import math

import numpy as np

from ..checks import Array
from ..timestepping.protocols import Block, Trial
from .problem import PowerDecay
from .space import VectorSpace


class PowerSpace(VectorSpace):
    def __init__(self, problem: PowerDecay) -> None:
        super().__init__(np.array(problem.initial), [Block(problem.kernel)])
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
        log_c = math.log(trial.betas[0]) + self._log_rate + (gamma - 1) * log_b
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
