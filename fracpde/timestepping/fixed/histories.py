"""A fixed-grid scheme has D u_n = Σ_k w(n, k) (u_k − u_(k−1)), and keeps that past whole or compressed.

Summing increments, not states, keeps the relative accuracy of a solution that has fallen far below u_0.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from ...checks import Array
from ...memory import FLOAT_BYTES, require_memory
from ..memory.modes import Modes
from ..memory.spectrum import Spectrum
from ..protocols import Beta, Discretisation, Snapshot, nest, part

BLOCK = 12  # steps between updates of the modes: enough for matrix products to pay, and few beside the modes

type Steps = npt.NDArray[np.integer]


class Rule(ABC):
    """A rule gives the weights of a scheme on one grid."""

    times: Array
    step: float | None  # of a uniform grid

    @abstractmethod
    def weights(self, n: Steps, k: Steps) -> Array:
        """Return w(n, k), for arrays of indices with 1 ≤ k ≤ n."""

    def gap(self, n: Steps | int, k: Steps | int) -> Array:
        """Return t_n − t_k, free of the grid's rounding when it is uniform."""
        return self.times[n] - self.times[k] if self.step is None else np.subtract(n, k) * self.step


class ExponentialRule(Rule):
    """This rule has w(n, k) = Σ_s weight(s) · reweigh(s) · gain(s·τ_k) · e^(−s (t_n − t_k)) for k < n."""

    spectrum: Spectrum
    reweigh: Callable[[Array], Array] = staticmethod(np.ones_like)
    gain: Callable[[Array], Array] = staticmethod(np.ones_like)


class History(ABC):
    """A history gives each step's β and b, and is told its increment."""

    @property
    @abstractmethod
    def vectors(self) -> int:
        """This many vectors have been held at once."""

    @abstractmethod
    def recall(self, n: int, u: Array) -> tuple[Beta, Array]:
        """Return β and b for step n, where u is the state after step n − 1."""

    @abstractmethod
    def remember(self, n: int, increment: Array) -> None:
        """Store u_n − u_(n−1)."""

    @abstractmethod
    def save(self, n: int) -> Snapshot:
        """Return the memory after step n."""

    @abstractmethod
    def load(self, n: int, snapshot: Snapshot) -> None:
        """Take over the memory that was saved after step n."""


class Increments(History):
    """It keeps every increment, which takes O(n) memory, and O(n) work in step n."""

    def __init__(self, times: Array, spatial: Discretisation, initial: Array) -> None:
        advice = 'use history="compressed" with GrunwaldLetnikov or L1, or fewer steps'
        require_memory(spatial.comm, FLOAT_BYTES * (times.size - 1) * initial.size, "a full history", advice)
        self._increments, self._count = spatial.allocate(times.size - 1, initial.size), 0

    @property
    def vectors(self) -> int:
        return self._count

    def remember(self, n: int, increment: Array) -> None:
        self._increments[n - 1], self._count = increment, n

    def save(self, n: int) -> Snapshot:
        return {"increments": self._increments[:n]}

    def load(self, n: int, snapshot: Snapshot) -> None:
        self._increments[:n], self._count = snapshot["increments"], n


class FullHistory(Increments):
    """It sums all the increments with a rule's weights."""

    def __init__(self, rule: Rule, spatial: Discretisation, initial: Array) -> None:
        super().__init__(rule.times, spatial, initial)
        self._rule, steps = rule, rule.times.size - 1
        if rule.step is not None:
            self._last_row = rule.weights(np.full(steps, steps), np.arange(1, steps + 1))

    def recall(self, n: int, u: Array) -> tuple[float, Array]:
        rule = self._rule
        weights = rule.weights(np.full(n, n), np.arange(1, n + 1)) if rule.step is None else self._last_row[-n:]
        beta = 1 / float(weights[-1])
        return beta, u - (beta * weights[:-1]) @ self._increments[: n - 1]


class _BlockMatrices(NamedTuple):
    decay: Array  # of each mode over the last block
    gains: Array  # of each mode from that block's increments
    far: Array  # from the modes to each step of the next block
    near: Array  # from that block's own increments to each of its steps
    betas: list[float]


class CompressedHistory(History):
    """It keeps exponential modes for the far past, and the increments of the current block of steps.

    The modes are read and updated once a block, by two matrix products. Row i of the block holds the far past's
    share of step i until that step is taken, and its increment afterwards.
    """

    def __init__(self, rule: ExponentialRule, spatial: Discretisation, initial: Array) -> None:
        times = rule.times
        span = float(times.size)
        if rule.step is None:
            ahead = np.minimum(np.arange(1, times.size) + BLOCK, times.size - 1)
            span = float((times[ahead] / np.diff(times)).max())
        self._rule = rule
        self._modes = Modes(rule.spectrum, spatial, initial, span, rule.reweigh)
        self._block = spatial.allocate(BLOCK, initial.size)
        self._start = self._end = 0
        self._made_for: object = None
        self._made = _BlockMatrices._make([np.zeros(0)] * 5)  # the first step opens a block, which fills these

    @property
    def vectors(self) -> int:
        return BLOCK + self._modes.peak

    def recall(self, n: int, u: Array) -> tuple[float, Array]:
        if n > self._end:
            self._open_block(n - 1, u)
        i = n - self._start
        return self._made.betas[i - 1], u - self._made.near[i - 1, :i].dot(self._block[:i])

    def _open_block(self, start: int, u: Array) -> None:
        rule, modes = self._rule, self._modes
        done, size = start - self._start, min(BLOCK, rule.times.size - 1 - start)
        self._start, self._end = start, start + size
        modes.cover(rule.times[self._end], float(rule.gap(start + 1, start)), rule.times[-1])
        place = start if rule.step is None else done, done, size  # on a uniform grid, blocks repeat
        if self._made_for != (*place, modes.window):
            self._made_for, self._made = (*place, modes.window), self._matrices(*place)
        modes.absorb(self._made.decay, self._made.gains, self._block[:done], u)
        np.matmul(self._made.far, modes.rows, out=self._block[:size])

    def _matrices(self, start: int, done: int, size: int) -> _BlockMatrices:
        """Return what absorbs the `done` steps up to `start`, and what reads the past in the next `size` steps."""
        rule, rates = self._rule, self._modes.rates[:, None]
        old, new = np.arange(start - done + 1, start + 1), np.arange(start + 1, start + size + 1)
        gains = np.exp(-rates * rule.gap(start, old)) * rule.gain(rates * rule.gap(old, old - 1))
        near = np.zeros((size, size))
        n, k = np.tril_indices(size)
        near[n, k] = rule.weights(new[n], new[k])
        betas = 1 / near.diagonal()
        near *= betas[:, None]
        far = betas[:, None] * np.exp(-rates * rule.gap(new, start)).T * self._modes.weights
        return _BlockMatrices(np.exp(-rates[:, 0] * rule.gap(start, start - done)), gains, far, near, betas.tolist())

    def remember(self, n: int, increment: Array) -> None:
        self._block[n - 1 - self._start] = increment

    def save(self, n: int) -> Snapshot:
        return {"block": self._block[: n - self._start], **nest("modes", self._modes.save())}

    def load(self, n: int, snapshot: Snapshot) -> None:
        block = snapshot["block"]
        self._block[: len(block)] = block
        self._start, self._end = n - len(block), n
        self._modes.load(part("modes", snapshot))
