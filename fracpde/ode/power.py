"""The steps of the model equation D^α y = −rate · y^γ have a solver of their own, which cannot fail."""

import math

import numpy as np

from ..timestepping.protocols import Derivative, Solved, Trial
from .discretisation import ODEDiscretisation
from .problem import PowerDecay


class PowerDiscretisation(ODEDiscretisation):
    def __init__(self, problem: PowerDecay) -> None:
        super().__init__(np.array(problem.initial), [Derivative(problem.kernel)])
        self._gamma, self._log_rate = problem.gamma, math.log(problem.rate)

    def solve(self, trial: Trial) -> Solved:
        """Apply Newton's method to x = log(y / b) in e^x + c e^(γx) = 1.

        The left side is convex and increasing, so the iteration converges from any start, and y = b e^x has the
        sign of b. Only a scheme that is not monotone can give b < 0; y^γ is then continued as an odd function.
        """
        b, gamma, guess = trial.b.item(), self._gamma, trial.guess.item()
        if b == 0:
            return Solved(np.zeros(1), trial, "inspection")
        log_b = math.log(abs(b))
        log_c = math.log(trial.betas[0]) + self._log_rate + (gamma - 1) * log_b
        x = ceiling = min(0.0, -log_c / gamma)  # where the larger term alone is 1
        if guess * b > 0 and ceiling - 1 / max(gamma, 1) < (start := math.log(abs(guess)) - log_b) < ceiling:
            x = start
        for iterations in range(1, 201):  # noqa: B007
            linear, power = math.exp(x), math.exp(log_c + gamma * x)
            change = (linear + power - 1) / (linear + gamma * power)
            x = min(x - change, ceiling)
            if change * change * max(gamma, 1) < 1e-16:
                break
        y = b * math.exp(x) if x > -700 else math.copysign(math.exp(x + log_b), b)
        return Solved(np.array([y]), trial, "Newton's method", iterations)
