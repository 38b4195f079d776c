"""These L1 histories serve an order that varies, whose derivative is no fixed convolution."""

import numpy as np

from ...checks import Array
from ..memory.integrals import VariableIntegrals
from ..memory.modes import Modes
from ..memory.spectrum import ramp_integrals
from ..protocols import Beta, Discretisation, Snapshot, nest, part
from .histories import History, Increments


class VariableHistory(History):
    """It keeps the last increment, and the earlier ones as modes. Each step weighs them with its own order."""

    def __init__(self, memory: VariableIntegrals, times: Array, spatial: Discretisation, initial: Array) -> None:
        self._memory, self._times = memory, times
        self._modes = Modes(memory.spectrum, spatial, initial, float((times[1:] / np.diff(times)).max()))
        self._last = np.zeros_like(initial)

    @property
    def vectors(self) -> int:
        return 1 + self._modes.peak

    def recall(self, n: int, u: Array) -> tuple[Beta, Array]:
        t, modes = self._times.item(n), self._modes
        step = t - self._times.item(n - 1)
        memory = self._memory.at(t)
        beta = 1 / memory.moments(step, 1)[..., 0]
        if n == 1:
            return beta, u
        modes.cover(t, step, self._times.item(-1))
        sigma = modes.rates * (self._times[n - 1] - self._times[n - 2])
        modes.absorb(np.exp(-sigma), ramp_integrals(sigma, 1), self._last[None], u)
        return beta, u - beta * memory.recall(modes, step)

    def remember(self, n: int, increment: Array) -> None:
        self._last = increment

    def save(self, n: int) -> Snapshot:
        return {"last": self._last[None]} | nest("modes", self._modes.save())

    def load(self, n: int, snapshot: Snapshot) -> None:
        self._last = snapshot["last"][0]
        self._modes.load(part("modes", snapshot))


class FullVariableHistory(Increments):
    """It keeps every increment, and computes their weights anew in each step."""

    def __init__(self, memory: VariableIntegrals, times: Array, spatial: Discretisation, initial: Array) -> None:
        super().__init__(times, spatial, initial)
        self._memory, self._times = memory, times

    def recall(self, n: int, u: Array) -> tuple[Beta, Array]:
        times, memory = self._times[: n + 1], self._memory.at(self._times.item(n))
        weights = memory.means(times[n] - times[1:], np.diff(times))
        beta = 1 / memory.moments(times.item(n) - times.item(n - 1), 1)[..., 0]
        return beta, u - beta * (weights[:-1] * self._increments[: n - 1]).sum(axis=0)
