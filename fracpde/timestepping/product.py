"""Product integration of variable degree: the exact derivative of a piecewise polynomial through the states.

On each step the polynomial interpolates the new state and the last few, so that α = 1 gives the BDF formulas.
An order above 1 is an order below 1 acting on v = u′. The rule then appends v to the state, and takes it from u by the
BDF formula.
"""

import itertools

import numpy as np

from ..checks import Array
from . import polynomials
from .clock import Clock
from .memory import Memory, add_derivatives, split
from .modes import Modes
from .protocols import Beta, Index, Snapshot, Space, nest, part
from .spectrum import ramp_integrals

HIGHEST_DEGREE = 5
SHORTEST = 4e-15
"""The shortest step, as a fraction of t: a few units of rounding."""
_LONGEST_SPAN = 30 / SHORTEST  # of t / step, with room for a step that grows tenfold and is then refused


class _Convolution:
    """k ∗ y′, where y is some entries of the extended state."""

    def __init__(self, memory: Memory, entries: Index, space: Space, initial: Array) -> None:
        self.memory, self.entries = memory, entries
        self.modes = None if memory.instant else Modes(memory.spectrum, space, initial[entries], _LONGEST_SPAN)


class ProductRule:
    """β, b and a guess for a step of any length and degree, from the last states and the modes of the rest."""

    def __init__(self, space: Space, initial: Array) -> None:
        self._size = size = initial.size
        memories = [split(block) for block in space.blocks]
        self.clock = self._first_clock = Clock.at_start(block.kernel for block in space.blocks)
        self.has_rate = any(high for _, high in memories)
        self._keeps_clock = self.has_rate or space.fills
        self._entries = [block.entries for block in space.blocks]
        self._state = initial
        if self.has_rate:
            self._entries = [np.arange(size)[entries] for entries in self._entries]
            pairs = zip(self._entries, memories, strict=True)
            self._rated = np.concatenate([np.arange(size)[entries] for entries, (_, high) in pairs if high])
            self._state = np.concatenate((initial, np.zeros(size)))
            if space.initial_rate is not None:
                self._state[size + self._rated] = space.initial_rate[self._rated]
        self._parts = [
            (
                _Convolution(low, entries, space, self._state) if low else None,
                _Convolution(high, size + np.arange(size)[entries], space, self._state) if high else None,
            )
            for entries, (low, high) in zip(self._entries, memories, strict=True)
        ]
        self._convolutions = [one for pair in self._parts for one in pair if one]
        # Row 0 is the state on trial, row 1 the last one, and so on back; all relative to the last one.
        self._offsets = space.allocate(HIGHEST_DEGREE + 2, self._state.size)
        self._last_slope = np.zeros((1, 2))
        self.steps: list[float] = []  # newest first
        self.t, self.u = 0.0, initial

    @property
    def vectors(self) -> int:
        peaks = [sum(one.modes.peak for one in pair if one and one.modes) for pair in self._parts]
        return (2 + len(self._offsets)) * (1 + self.has_rate) + max(peaks)

    @property
    def _from_zero(self) -> bool:
        """Whether the oldest state that is held is the initial one."""
        return self.t - sum(self.steps) <= SHORTEST * self.t

    def move_to(self, t: float) -> None:
        """Take variable orders at the time of the step's data."""
        for one in self._convolutions:
            one.memory.move_to(t)

    def order_at(self, step: float) -> float:
        """The highest order among the derivatives, as they act over a time `step`."""
        return max(1 + high.memory.order_at(step) if high else low.memory.order_at(step) for low, high in self._parts)  # type: ignore[union-attr]

    def euler(self, step: float) -> tuple[list[Beta], Array]:
        """β and b for a step of degree 1 that ignores the past."""
        betas: list[Beta] = []
        for pair in self._parts:
            weights = [one.memory.moments(step, 1)[..., 0] / step**i for i, one in enumerate(pair) if one]
            betas.append(1 / sum(weights))
        return betas, self.u + step * self._state[self._size :] if self.has_rate else self.u

    def equation(self, step: float, degree: int) -> tuple[list[Beta], Array, Array]:
        """β, b and the guess for the state at t + step."""
        self._step = step
        distances = list(itertools.accumulate(self.steps, initial=step))
        if self._from_zero:  # rounding must not move that node, since t^α is steep there
            distances[-1] = self.t + step
        self._distances = distances
        self.nodes = self.clock.nodes(self.t + step, distances)
        differences = polynomials.divided_differences(np.array(self.nodes))
        self._misfits = polynomials.misfits(differences)
        self._slope = self.clock.slope_in_time(polynomials.slope(self.nodes, differences, degree), self.t + step, step)
        if self.has_rate:  # v = (u − b) / β
            self._rate_beta = step / self._slope.item(0, 0)
            past = self._slope[0, 2:] @ self._offsets[2 : degree + 1, : self._size]
            self._rate_b = self.u - past / self._slope.item(0, 0)
        betas, b = [], np.zeros(self._size)
        for entries, (low, high) in zip(self._entries, self._parts, strict=True):
            equation = self._convolve(low, degree) if low else None
            if high:
                beta, rate = self._convolve(high, degree)
                composed = self._rate_beta * beta, self._rate_b[entries] + self._rate_beta * rate
                equation = add_derivatives(composed, equation)
            assert equation is not None
            betas.append(equation[0])
            b[entries] = equation[1]
        used = min(degree, len(self.steps)) + 2
        return betas, b, self.u - self._misfits[used - 2, 2:used].dot(self._offsets[2:used, : self._size])

    def _convolve(self, one: _Convolution, degree: int) -> tuple[Beta, Array]:
        """β and b such that k ∗ y′ = (y − b) / β at the end of the step."""
        step, offsets = self._step, self._offsets[2 : degree + 1, one.entries]
        local = one.memory.moments(step, len(self._slope)).dot(self._slope)
        beta: Beta
        if local.ndim == 1:
            beta, past = 1 / local.item(0), local[2:].dot(offsets)
        else:
            beta, past = 1 / local[:, 0], (local[:, 2:].T * offsets).sum(axis=0)
        if self.steps and one.modes:
            self._widen(one.modes, one.entries)
            past += one.memory.recall(one.modes, step)
        return beta, self._state[one.entries] - beta * past

    def _widen(self, modes: Modes, entries: Index) -> None:
        """Make the window cover this step. Modes that are new at its fast end have felt only the last step."""
        if new := modes.cover(self.t + self._step, min(self._step, self.steps[0])):
            gains = ramp_integrals(modes.rates[-new:] * self.steps[0], len(self._last_slope)) @ self._last_slope
            modes.rows[-new:] = gains @ self._offsets[1 : gains.shape[1] + 1, entries]

    def misfits(self, u: Array, lowest: int, highest: int) -> Array:
        """The extended state for u, its change, and then that state less its extrapolation of each degree."""
        self._on_trial = state = u
        if self.has_rate:
            self._on_trial = state = np.concatenate((u, np.zeros(self._size)))
            state[self._size + self._rated] = (u - self._rate_b)[self._rated] / self._rate_beta
        np.subtract(state, self._state, out=self._offsets[0])
        rows = np.empty((highest - lowest + 3, state.size))
        rows[0], rows[1] = state, self._offsets[0]
        self._misfits[lowest : highest + 1].dot(self._offsets[: len(self.nodes)], out=rows[2:])
        if self.has_rate and not self.steps:  # the first change in u is step · v, and v is judged itself
            rows[1:, self._rated] = 0
        return rows

    @property
    def other_clock(self) -> Clock | None:
        """The one that the next step could take instead."""
        if self._keeps_clock or self._from_zero:
            return None
        return self._first_clock.logarithm() if self.clock == self._first_clock else self._first_clock

    def rival_misfits(self, other: Clock, degree: int) -> Array:
        """Of the state that `misfits` has seen: a row for this clock, and one for the other."""
        nodes = np.array(other.nodes(self.t + self._step, self._distances))
        weights = self._misfits[degree], polynomials.misfits(polynomials.divided_differences(nodes))[degree]
        return np.array(weights).dot(self._offsets[: nodes.size])

    def accept(self, t: float, u: Array) -> None:
        """End the step on trial at the state u, which `misfits` has seen."""
        step, offsets, (powers, states) = self._step, self._offsets, self._slope.shape
        for one in self._convolutions:
            if modes := one.modes:
                if not self.steps:
                    modes.cover(t, step)
                sigma = modes.rates * step
                gains = ramp_integrals(sigma, powers).dot(self._slope)
                modes.absorb(np.exp(-sigma), gains, offsets[:states, one.entries], self._on_trial[one.entries])
        offsets[1:] = offsets[:-1] - offsets[0]
        self.steps = [step, *self.steps[: HIGHEST_DEGREE - 1]]
        self.t, self.u, self._state, self._last_slope = t, u, self._on_trial, self._slope

    def save(self) -> Snapshot:
        """Every array has the width of a state or of a block, so that it can be shared out among other ranks."""
        layers = 1 + self.has_rate
        snapshot = {"t": self.t, "steps": self.steps, "slope": self._last_slope.tolist()}
        snapshot["in_logarithm"] = self.clock != self._first_clock
        snapshot["u"] = self._state.reshape(layers, self._size)
        snapshot["offsets"] = self._offsets.reshape(layers * len(self._offsets), self._size)
        for name, modes in self._named_modes():
            snapshot |= nest(name, modes.save())
        return snapshot

    def load(self, snapshot: Snapshot) -> None:
        self.t, self.steps, self._state = snapshot["t"], snapshot["steps"], snapshot["u"].ravel()
        self.u, self._last_slope = self._state[: self._size], np.array(snapshot["slope"])
        self.clock = self._first_clock.logarithm() if snapshot.get("in_logarithm") else self._first_clock
        self._offsets[:] = snapshot["offsets"].reshape(self._offsets.shape)
        for name, modes in self._named_modes():
            modes.load(part(name, snapshot))

    def _named_modes(self) -> list[tuple[str, Modes]]:
        return [
            (f"modes{block}{suffix}", one.modes)
            for block, pair in enumerate(self._parts)
            for suffix, one in zip(("", ".rate"), pair, strict=True)
            if one and one.modes
        ]
