"""The memory of a fixed-grid scheme, D u_n = Σ_k w(n, k) (u_k − u_(k−1)), whole or compressed.

Summing increments, not states, keeps the relative accuracy of a solution that has fallen far below u_0.
"""

import platform
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import numpy.typing as npt

from ..checks import Array
from ..errors import InputError
from ..machine import available_memory
from .modes import Modes
from .protocols import Beta, Snapshot, Space, nest, part
from .spectrum import Spectrum

BLOCK = 12
"""Steps between two updates of the modes: enough for matrix products to pay, and few beside the modes."""

type Steps = npt.NDArray[np.integer]


class Rule(ABC):
    """The weights of a scheme on one grid."""

    times: Array
    step: float | None  # of a uniform grid

    @abstractmethod
    def weights(self, n: Steps, k: Steps) -> Array:
        """w(n, k), for arrays of indices with 1 ≤ k ≤ n."""

    def gap(self, n: Steps | int, k: Steps | int) -> Array:
        """t_n − t_k, free of the grid's rounding when it is uniform."""
        return self.times[n] - self.times[k] if self.step is None else np.subtract(n, k) * self.step


class ExponentialRule(Rule):
    """A rule with w(n, k) = Σ_s weight(s) · reweigh(s) · gain(s·τ_k) · e^(−s (t_n − t_k)) for k < n."""

    spectrum: Spectrum
    reweigh: Callable[[Array], Array] = staticmethod(np.ones_like)
    gain: Callable[[Array], Array] = staticmethod(np.ones_like)


class History(ABC):
    """Gives each step's β and memory term, and is told its increment."""

    @property
    @abstractmethod
    def vectors(self) -> int:
        """The most vectors held at once."""

    @abstractmethod
    def recall(self, n: int, u: Array) -> tuple[Beta, Array]:
        """β and b for step n, where u is the state after step n − 1."""

    @abstractmethod
    def remember(self, n: int, increment: Array) -> None:
        """Store u_n − u_(n−1)."""

    @abstractmethod
    def save(self, n: int) -> Snapshot:
        """The memory after step n."""

    @abstractmethod
    def load(self, n: int, snapshot: Snapshot) -> None:
        """The inverse of `save`."""


class Increments(History):
    """Every increment: O(n) memory, and O(n) work in step n."""

    def __init__(self, times: Array, space: Space, initial: Array) -> None:
        _require_memory(space, 8 * (times.size - 1) * initial.size)
        self._increments, self._count = space.allocate(times.size - 1, initial.size), 0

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
    """Sums all the increments with a rule's weights."""

    def __init__(self, rule: Rule, space: Space, initial: Array) -> None:
        super().__init__(rule.times, space, initial)
        self._rule, steps = rule, rule.times.size - 1
        if rule.step is not None:
            self._last_row = rule.weights(np.full(steps, steps), np.arange(1, steps + 1))

    def recall(self, n: int, u: Array) -> tuple[float, Array]:
        rule = self._rule
        weights = rule.weights(np.full(n, n), np.arange(1, n + 1)) if rule.step is None else self._last_row[-n:]
        beta = 1 / float(weights[-1])
        return beta, u - (beta * weights[:-1]) @ self._increments[: n - 1]


class CompressedHistory(History):
    """Exponential modes for the far past, and the increments of the current block of steps.

    The modes are read and updated once a block, by two matrix products. Row i of the block holds the far past's
    share of step i until that step is taken, and its increment afterwards.
    """

    def __init__(self, rule: ExponentialRule, space: Space, initial: Array) -> None:
        times = rule.times
        span = float(times.size)
        if rule.step is None:
            ahead = np.minimum(np.arange(1, times.size) + BLOCK, times.size - 1)
            span = float((times[ahead] / np.diff(times)).max())
        self._rule = rule
        self._modes = Modes(rule.spectrum, space, initial, span, rule.reweigh)
        self._block = space.allocate(BLOCK, initial.size)
        self._start = self._end = 0
        self._made_for: object = None

    @property
    def vectors(self) -> int:
        return BLOCK + self._modes.peak

    def recall(self, n: int, u: Array) -> tuple[float, Array]:
        if n > self._end:
            self._open_block(n - 1, u)
        i = n - self._start
        return self._betas[i - 1], u - self._near[i - 1, :i] @ self._block[:i]

    def _open_block(self, start: int, u: Array) -> None:
        rule, modes = self._rule, self._modes
        done, size = start - self._start, min(BLOCK, rule.times.size - 1 - start)
        self._start, self._end = start, start + size
        modes.cover(rule.times[self._end], float(rule.gap(start + 1, start)), rule.times[-1])
        place = start if rule.step is None else done, done, size  # on a uniform grid, blocks repeat
        if self._made_for != (place, modes.window):
            self._made_for, self._made = (place, modes.window), self._matrices(*place)
        decay, gains, far, self._near, self._betas = self._made
        modes.absorb(decay, gains, self._block[:done], u)
        np.matmul(far, modes.rows, out=self._block[:size])

    def _matrices(self, start: int, done: int, size: int) -> tuple[Array, Array, Array, Array, list[float]]:
        """What absorbs the `done` steps up to `start`, and what reads the past in the `size` steps after it."""
        rule, rates = self._rule, self._modes.rates[:, None]
        old, new = np.arange(start - done + 1, start + 1), np.arange(start + 1, start + size + 1)
        gains = np.exp(-rates * rule.gap(start, old)) * rule.gain(rates * rule.gap(old, old - 1))
        near = np.zeros((size, size))
        n, k = np.tril_indices(size)
        near[n, k] = rule.weights(new[n], new[k])
        betas = 1 / near.diagonal()
        near *= betas[:, None]
        far = betas[:, None] * np.exp(-rates * rule.gap(new, start)).T * self._modes.weights
        return np.exp(-rates[:, 0] * rule.gap(start, start - done)), gains, far, near, betas.tolist()

    def remember(self, n: int, increment: Array) -> None:
        self._block[n - 1 - self._start] = increment

    def save(self, n: int) -> Snapshot:
        return {"block": self._block[: n - self._start], **nest("modes", self._modes.save())}

    def load(self, n: int, snapshot: Snapshot) -> None:
        block = snapshot["block"]
        self._block[: len(block)] = block
        self._start, self._end = n - len(block), n
        self._modes.load(part("modes", snapshot))


def _require_memory(space: Space, size: int) -> None:
    """Refuse `size` bytes on each rank if a machine, or its share for this job, cannot hold them."""
    needs: dict[str, int] = {}
    for host, need, free in space.comm.allgather((platform.node(), size, available_memory())):
        needs[host] = needs.get(host, 0) + need
        if needs[host] > free:
            raise InputError(
                f"a full history needs at least {needs[host] / 1e9:.3g} GB of memory, and {free / 1e9:.3g} GB are "
                'free; use history="compressed" with GrunwaldLetnikov or L1, or fewer steps'
            )
