"""The past is compressed into modes z(s) = ∫ e^(−s(t − τ)) u′(τ) dτ, on a sliding window of rates s.

Modes too fast to outlast the next step are dropped. Modes too slow to have decayed yet are nearly a polynomial
in s, so ten Chebyshev points stand for all of them, and new modes are interpolated from those as time grows.
The window therefore needs no end time, and its width depends only on t / step.
"""

import math
from functools import cache

import numpy as np

from ...checks import Array
from ..protocols import Discretisation, Snapshot
from .spectrum import FADED, NEGLIGIBLE, OfRates, Spectrum

SLOW = 10
_POINTS = (1 - np.cos(np.linspace(0, np.pi, SLOW))) / 2
_OTHERS = np.array([np.delete(_POINTS, i) for i in range(SLOW)])
_ONE = np.array(1.0)
_COLUMNS = 2048  # of a piece of the history that stays in cache


def _lagrange(x: Array) -> Array:
    """Return the Lagrange basis of the slow points, a row for each x in [0, 1]."""
    return ((x[:, None, None] - _OTHERS) / (_POINTS[:, None] - _OTHERS)).prod(axis=2)


SLOW_MONOMIALS = np.array([np.poly(_OTHERS[i])[::-1] / (_POINTS[i] - _OTHERS[i]).prod() for i in range(SLOW)])
"""Row i holds the coefficients of x^m in the Lagrange polynomial of slow point i."""


@cache
def _shift_matrix(spacing: float, shift: int) -> Array:
    """Interpolate from the slow points to those of a window `shift` nodes lower, and to the nodes in between."""
    return _lagrange(np.append(_POINTS * math.exp(-spacing * shift), np.exp(spacing * np.arange(-shift, 0))))


@cache
def _gather_matrix(spacing: float, nodes: int) -> Array:
    """Gather the rate 0 and the last `nodes` nodes below the window onto the slow points."""
    return _lagrange(np.append(0.0, np.exp(spacing * np.arange(-nodes, 0))))


def _unweighted(rates: Array) -> Array:
    return _ONE


class Modes:
    """Σ weights · rows is the memory term ∫ k(t − τ) u′(τ) dτ over the absorbed past.

    `span` bounds t / step. `reweigh(rates)` multiplies the kernel's weights.
    """

    def __init__(
        self, spectrum: Spectrum, spatial: Discretisation, initial: Array, span: float, reweigh: OfRates = _unweighted
    ) -> None:
        self._spectrum, self._spatial, self._initial, self._reweigh = spectrum, spatial, initial, reweigh
        self._margin = round(1.0 / spectrum.spacing)
        capacity = SLOW + math.ceil(math.log(FADED * span) / spectrum.spacing) + self._margin + 2
        self._store = spatial.allocate(capacity, initial.size)
        self.window: tuple[int, int] | None = None
        self.peak, self.rows = 0, self._store[:0]
        self.rates = self.weights = self._slow_weights = np.zeros(0)

    def cover(self, t: float, step: float, t_end: float = 1e300) -> int:
        """Make the sum valid up to time t, at distances of `step` or more. Return how many fast rows are new.

        The window slides a little further than t asks, to slide less often, but not for times past `t_end`.
        """
        index = self._spectrum.index
        needed, high = index(1 / t) - 1, index(FADED / step)
        if self.window is not None and self.window[0] <= needed:
            low = self.window[0]
        else:
            low = min(needed, max(needed - self._margin, index(1 / t_end) - 1))
        if (low, high) == self.window:
            return 0
        kept = SLOW + high - low if self.window is None else self._slide(low, high)
        self._set_window(low, high)
        self.rows[kept:] = 0
        return len(self.rows) - kept

    def _slide(self, low: int, high: int) -> int:
        """Move the rows to their places in the new window, and return how many of them hold data."""
        assert self.window is not None
        old_low, old_high = self.window
        born = min(old_low, high) - low
        moved = max(min(old_high, high) - old_low, 0)
        if low < old_low:
            basis = _shift_matrix(self._spectrum.spacing, old_low - low)[: SLOW + born]
            for start in range(0, self._initial.size, _COLUMNS):
                piece = self._store[:, start : start + _COLUMNS]
                piece[SLOW + born : SLOW + born + moved] = piece[SLOW : SLOW + moved]
                piece[: SLOW + born] = basis @ piece[:SLOW]
        return SLOW + born + moved

    def _set_window(self, low: int, high: int) -> None:
        spectrum = self._spectrum
        if self.window is None or low != self.window[0]:
            first = spectrum.index(NEGLIGIBLE * spectrum.rates[low])
            slow = np.append(0.0, spectrum.rates[first:low])
            masses = np.append(spectrum.slower[first], spectrum.weights[first:low]) * self._reweigh(slow)
            self._slow_weights = masses @ _gather_matrix(spectrum.spacing, low - first)
        fast = spectrum.rates[low:high]
        self.window = (low, high)
        self.rates = np.concatenate((_POINTS * spectrum.rates[low], fast)) + spectrum.tempering
        self.weights = np.concatenate((self._slow_weights, spectrum.weights[low:high] * self._reweigh(fast)))
        self.rows = self._store[: self.rates.size]
        self.peak = max(self.peak, self.rates.size)

    def absorb(self, decay: Array, gains: Array, vectors: Array, u: Array) -> None:
        """Set rows to decay · rows + gains @ vectors, which carries the modes to the time of the state u."""
        for start in range(0, u.size, _COLUMNS):
            piece = self.rows[:, start : start + _COLUMNS]
            piece *= decay[:, None]
            piece += gains @ vectors[:, start : start + _COLUMNS]
        if not self._spectrum.tempering:
            # Known exactly. Rounding left here would never fade, and would swamp the tail of a pulse.
            np.subtract(u, self._initial, out=self.rows[0])

    def restart_from(self, u: Array) -> None:
        """Take u as the present state, and move the whole past along with it."""
        self._initial = u - self.rows[0] if len(self.rows) else u

    def save(self) -> Snapshot:
        return {} if self.window is None else {"window": list(self.window), "rows": self.rows}

    def load(self, snapshot: Snapshot) -> None:
        if snapshot:
            rows = snapshot["rows"]
            if len(rows) > len(self._store):
                self._store = self._spatial.allocate(*rows.shape)
            self._set_window(*snapshot["window"])
            self.rows[:] = rows
