"""Product integration of variable degree: the exact derivative of a piecewise polynomial through the states.

On each step the polynomial interpolates the new state and the last few, so that α = 1 gives the BDF formulas.
"""

from typing import Any

import numpy as np

from ..checks import Array
from . import polynomials
from .modes import Modes
from .protocols import Snapshot, Space, nest, part
from .spectrum import ramp_integrals

HIGHEST_DEGREE = 5
SHORTEST = 4e-15
"""The shortest step, as a fraction of t."""


class ProductRule:
    """β, b and a guess for a step of any length and degree, from the last states and the modes of the rest."""

    def __init__(self, space: Space) -> None:
        self._kernels = space.kernels
        self._modes = [Modes(k._spectrum, space, space.initial[index], 30 / SHORTEST) for k, index in space.kernels]
        # Row 0 is the state on trial, row 1 the last one, and so on back; all relative to the last one.
        self._offsets = space.allocate(HIGHEST_DEGREE + 2, space.initial.size)
        self._last_slope = np.zeros((1, 2))
        self.steps: list[float] = []  # newest first
        self.t, self.u = 0.0, space.initial

    @property
    def vectors(self) -> int:
        return 2 + len(self._offsets) + max(modes.peak for modes in self._modes)

    def euler(self, step: float) -> Any:
        """β for a step of degree 1."""
        beta = np.empty_like(self.u)
        for kernel, index in self._kernels:
            beta[index] = single = 1 / kernel._moments(step, 1)[0]
        return single if len(self._kernels) == 1 else beta

    def equation(self, step: float, degree: int) -> tuple[Any, Array, Array]:
        """β, b and the guess for the state at t + step."""
        self._step = step
        self.nodes = np.array([0.0, step, *self.steps]).cumsum() / step
        differences = polynomials.divided_differences(self.nodes)
        self._misfits = polynomials.misfits(differences)
        self._slope = polynomials.slope(self.nodes, differences, degree)
        betas, b = np.empty_like(self.u), np.empty_like(self.u)
        for (kernel, index), modes in zip(self._kernels, self._modes, strict=True):
            local = kernel._moments(step, degree) @ self._slope
            memory = local[2:] @ self._offsets[2 : degree + 1, index]
            if self.steps:
                self._prepare(modes, index, step)
                memory += (modes.weights * np.exp(-step * modes.rates)) @ modes.rows
            betas[index] = beta = 1 / local.item(0)
            b[index] = self.u[index] - beta * memory
        used = min(degree, len(self.steps)) + 2
        guess = self.u - self._misfits[used - 2, 2:used] @ self._offsets[2:used]
        return (beta if len(self._kernels) == 1 else betas), b, guess

    def _prepare(self, modes: Modes, index: Any, step: float) -> None:
        """Widen the window for this step. Modes that are new at its fast end have felt only the last step."""
        if new := modes.cover(self.t + step, min(step, self.steps[0])):
            gains = ramp_integrals(modes.rates[-new:] * self.steps[0], len(self._last_slope)) @ self._last_slope
            modes.rows[-new:] = gains @ self._offsets[1 : gains.shape[1] + 1, index]

    def misfits(self, u: Array, lowest: int, highest: int) -> Array:
        """u itself, then u less its extrapolation of each degree in a range."""
        np.subtract(u, self.u, out=self._offsets[0])
        rows = np.empty((highest - lowest + 2, u.size))
        rows[0] = u
        np.matmul(self._misfits[lowest : highest + 1], self._offsets[: self.nodes.size], out=rows[1:])
        return rows

    def accept(self, t: float, u: Array) -> None:
        """End the step on trial at the state u, which `misfits` has seen."""
        step, offsets = self._step, self._offsets
        degree = len(self._slope)
        for (_, index), modes in zip(self._kernels, self._modes, strict=True):
            if not self.steps:
                modes.cover(t, step)
            sigma = modes.rates * step
            gains = ramp_integrals(sigma, degree) @ self._slope
            modes.absorb(np.exp(-sigma), gains, offsets[: degree + 1, index], u[index])
        offsets[1:] = offsets[:-1] - offsets[0]
        self.steps = [step, *self.steps[: HIGHEST_DEGREE - 1]]
        self.t, self.u, self._last_slope = t, u, self._slope

    def save(self) -> Snapshot:
        snapshot = {"t": self.t, "u": self.u[None], "offsets": self._offsets, "steps": self.steps}
        snapshot["slope"] = self._last_slope.tolist()
        for i, modes in enumerate(self._modes):
            snapshot |= nest(f"modes{i}", modes.save())
        return snapshot

    def load(self, snapshot: Snapshot) -> None:
        self.t, self.u, self.steps = snapshot["t"], snapshot["u"][0], snapshot["steps"]
        self._offsets[:], self._last_slope = snapshot["offsets"], np.array(snapshot["slope"])
        for i, modes in enumerate(self._modes):
            modes.load(part(f"modes{i}", snapshot))
