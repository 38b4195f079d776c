"""Product integration takes the exact derivative of a piecewise polynomial through the states.

On each step the polynomial interpolates the new state and the last few, so that α = 1 gives the BDF formulas.
An order above 1 is an order below 1 acting on v = u′. The rule then appends v to the state, and takes it from u by the
BDF formula.
"""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np

from ...checks import Array
from .. import polynomials
from ..kernels import highest_order
from ..memory.integrals import KernelIntegrals, add_derivatives, split
from ..memory.modes import Modes
from ..memory.spectrum import ramp_integrals
from ..protocols import ROUGH_SOLVE, Beta, Discretisation, Index, Snapshot, Trial, nest, part
from ..schedule import SHORTEST
from ..short_steps import new_rate
from ..transformation import TimeTransform

HIGHEST_DEGREE = 5
_LOOK_OUT = 1e4  # times t
_LONGEST_SPAN = 30 / SHORTEST  # of t / step, with room for a step that grows tenfold and is then refused


class _MemoryIntegral:
    """This is k ∗ y′ for the entries `at` of the extended state y, which hold u′ if `extra_order` is 1, and else u."""

    def __init__(self, memory: KernelIntegrals, at: Index, extra_order: int, spatial: Discretisation, y: Array) -> None:
        self.memory, self.entries, self.extra_order = memory, at, extra_order
        self.modes = None if memory.instant else Modes(memory.spectrum, spatial, y[at], _LONGEST_SPAN)


class Stencil(NamedTuple):
    """These weights belong to one step, and follow from its length, its degree and the steps before it."""

    step: float
    distances: list[float]  # back from its end to each earlier state
    nodes: list[float]  # the same in the transformed time, in units of the step, with 0 in front
    misfits: Array  # row k gives the new state less its extrapolation of degree k
    slope: Array  # row m gives the coefficient of x^m in the derivative of the step's polynomial
    order: float  # the highest among the derivatives, as they act over this step
    rate: tuple[float, Array] | None  # β and b such that u′ = (u − b) / β, for an order above 1


class ProductRule:
    """It gives β, b and a guess for a step of any length and degree, from the last states and the modes of the rest."""

    def __init__(self, spatial: Discretisation, end: float) -> None:
        initial, self._spatial, self._end = spatial.initial, spatial, end
        self._size = size = initial.size
        memories = [split(one) for one in spatial.derivatives]
        self.transform = self._first_transform = TimeTransform.at_start(one.kernel for one in spatial.derivatives)
        self.has_rate = any(high for _, high in memories)
        self.has_low_order = any(highest_order(one.kernel) < 1 for one in spatial.derivatives)
        self._keeps_transform = self.has_rate or spatial.accumulates
        self._entries = [one.entries for one in spatial.derivatives]
        self.derivative_parts = [f"modes{number}" for number in range(len(memories))]
        self._state = initial
        if self.has_rate:
            self._entries = [np.arange(size)[entries] for entries in self._entries]
            pairs = zip(self._entries, memories, strict=True)
            self._rated = np.concatenate([np.arange(size)[entries] for entries, (_, high) in pairs if high])
            self._state = np.concatenate((initial, np.zeros(size)))
            if spatial.initial_rate is not None:
                self._state[size + self._rated] = spatial.initial_rate[self._rated]
        rated = zip(self._entries, spatial.derivatives, memories, strict=True) if spatial.time_dependence else ()
        self._lifts = [(size + np.asarray(at), one.lift) for at, one, (_, high) in rated if high and one.lift]
        self._integrals: list[list[_MemoryIntegral]] = []  # for each derivative: its part on u, then its part on u′
        for entries, (low, high) in zip(self._entries, memories, strict=True):
            parts = (low, entries, 0), (high, size + np.arange(size)[entries], 1)
            self._integrals.append([_MemoryIntegral(one, at, k, spatial, self._state) for one, at, k in parts if one])
        # Row 0 is room for a new state, row 1 is the last one, and so on back; all are relative to the last one.
        self._offsets = spatial.allocate(HIGHEST_DEGREE + 2, self._state.size)
        self._last_slope = np.zeros((1, 2))
        self.steps: list[float] = []  # newest first
        self.t, self.u = 0.0, initial

    @property
    def vectors(self) -> int:
        peaks = [sum(one.modes.peak for one in integrals if one.modes) for integrals in self._integrals]
        return (2 + len(self._offsets)) * (1 + self.has_rate) + max(peaks)

    @property
    def rate(self) -> Array:
        """This is u′ at the last state, if some order is above 1."""
        return self._state[self._size :]

    @property
    def span(self) -> float:
        """A step that is very short beside this time keeps the rate, at the price of the force during that step.

        Only a jump, a close time or a low order asks for such steps. Those at t = 0 are short beside the run alone.
        """
        return self._end if self.has_low_order else min(self._end, _LOOK_OUT * self.t)

    @property
    def _from_zero(self) -> bool:
        """This is true while the oldest state that is held is the initial one."""
        return self.t - sum(self.steps) <= SHORTEST * self.t

    def rough_trial(self, t: float, step: float) -> Trial:
        """Return a step of degree 1 that ignores the past, with its data taken at time t."""
        betas: list[Beta] = []
        for parts in self._integrals:
            betas.append(1 / sum(one.memory.at(t).moments(step, 1)[..., 0] / step**one.extra_order for one in parts))
        b = self.u + step * self.rate if self.has_rate else self.u
        return Trial(t, betas, b, self.u, ROUGH_SOLVE, may_fail=True, looks_ahead=True)

    def where_rated(self, values: Array) -> Array:
        """Return the values of the entries whose order is above 1, and 0 for the others."""
        kept = np.zeros(self._size)
        kept[self._rated] = values[self._rated]
        return kept

    def jump_to(self, u: Array) -> None:
        """Move the whole past along with the state, so that no derivative sees the jump."""
        state = np.concatenate((u, self.rate))
        for one in itertools.chain(*self._integrals):
            if one.modes:
                one.modes.restart_from(state[one.entries])
        self.u, self._state = u, state

    def equation(self, t: float, step: float, degree: int) -> tuple[Stencil, list[Beta], Array, Array]:
        """Return the stencil, β, b and the guess for the next step, with variable orders taken at time t."""
        distances = list(itertools.accumulate(self.steps, initial=step))
        if self._from_zero:  # rounding must not move that node, since t^α is steep there
            distances[-1] = self.t + step
        nodes = self.transform.nodes(self.t + step, distances)
        differences = polynomials.divided_differences(np.array(nodes))
        misfits = polynomials.misfits(differences)
        slope = self.transform.slope_in_time(polynomials.slope(nodes, differences, degree), self.t + step, step)
        rate = None
        if self.has_rate:
            past = slope[0, 2:] @ self._offsets[2 : degree + 1, : self._size]
            rate = step / slope.item(0, 0), self.u - past / slope.item(0, 0)
        betas, b, order = [], np.zeros(self._size), 0.0
        for entries, integrals in zip(self._entries, self._integrals, strict=True):
            equation = None
            for one in integrals:
                memory = one.memory.at(t)
                beta, past = self._convolve(one, memory, step, slope)
                if rate and one.extra_order:
                    beta, past = rate[0] * beta, rate[1][entries] + rate[0] * past
                equation = add_derivatives((beta, past), equation)
                order = max(order, one.extra_order + memory.order_at(step))
            assert equation is not None
            betas.append(equation[0])
            b[entries] = equation[1]
        used = min(degree, len(self.steps)) + 2
        guess = self.u - misfits[used - 2, 2:used].dot(self._offsets[2:used, : self._size])
        return Stencil(step, distances, nodes, misfits, slope, order, rate), betas, b, guess

    def _convolve(self, one: _MemoryIntegral, memory: KernelIntegrals, step: float, slope: Array) -> tuple[Beta, Array]:
        """Return β and b such that k ∗ y′ = (y − b) / β at the end of the step."""
        offsets, local = self._offsets[2 : slope.shape[1], one.entries], memory.moments(step, len(slope)).dot(slope)
        beta: Beta
        if local.ndim == 1:
            beta, past = 1 / local.item(0), local[2:].dot(offsets)
        else:
            beta, past = 1 / local[:, 0], (local[:, 2:].T * offsets).sum(axis=0)
        if self.steps and (modes := one.modes):
            if new := modes.cover(self.t + step, min(step, self.steps[0])):  # new fast modes have felt only one step
                gains = ramp_integrals(modes.rates[-new:] * self.steps[0], len(self._last_slope)) @ self._last_slope
                modes.rows[-new:] = gains @ self._offsets[1 : gains.shape[1] + 1, one.entries]
            past += memory.recall(modes, step)
        return beta, self._state[one.entries] - beta * past

    def _extend(self, stencil: Stencil, u: Array) -> Array:
        """Return the extended state for the step's solution u, and put its change into row 0 of the offsets."""
        state = u
        if stencil.rate:
            state = np.concatenate((u, np.zeros(self._size)))
            (beta, b), sizes = stencil.rate, partial(self._spatial.sizes, u)
            rate = new_rate(self.rate, u - b, beta, sizes, self.span)
            state[self._size + self._rated] = rate[self._rated]
        np.subtract(state, self._state, out=self._offsets[0])
        return state

    def misfits(self, stencil: Stencil, u: Array, lowest: int, highest: int) -> Array:
        """Return as rows the extended state for u, its change, and that state less its extrapolation of each degree."""
        rows = np.empty((highest - lowest + 3, self._state.size))
        rows[0], rows[1] = self._extend(stencil, u), self._offsets[0]
        stencil.misfits[lowest : highest + 1].dot(self._offsets[: len(stencil.nodes)], out=rows[2:])
        if self.has_rate and not self.steps:  # the first change in u is step · v, and v is judged itself
            rows[1:, self._rated] = 0
        for entries, lift in self._lifts:  # no equation feels the rate of prescribed values, nor its error
            for row in rows[2:]:
                row[entries] = lift(row[entries], np.zeros(entries.size))
        return rows

    @property
    def other_transform(self) -> TimeTransform | None:
        """The next step could take this time transformation in place of the present one."""
        if self._keeps_transform or self._from_zero:
            return None
        return self._first_transform.logarithm() if self.transform == self._first_transform else self._first_transform

    def rival_misfits(self, stencil: Stencil, u: Array, other: TimeTransform, degree: int) -> Array:
        """Return u less its extrapolation: a row for the present time transformation, and one for the other."""
        self._extend(stencil, u)
        nodes = np.array(other.nodes(self.t + stencil.step, stencil.distances))
        weights = stencil.misfits[degree], polynomials.misfits(polynomials.divided_differences(nodes))[degree]
        return np.array(weights).dot(self._offsets[: nodes.size])

    def accept(self, stencil: Stencil, t: float, u: Array, is_joined: bool = False) -> None:
        """End the step at time t and the state u.

        A slight step that `is_joined` to the one before takes u′ from the past, and its state replaces the last.
        """
        state, offsets, (powers, states) = self._extend(stencil, u), self._offsets, stencil.slope.shape
        if is_joined:
            unforeseen = stencil.misfits[min(powers, len(self.steps))].dot(offsets[: len(stencil.nodes), self._size :])
            state[self._size :] -= unforeseen
            offsets[0, self._size :] -= unforeseen
        for one in itertools.chain(*self._integrals):
            if modes := one.modes:
                if not self.steps:
                    modes.cover(t, stencil.step)
                sigma = modes.rates * stencil.step
                gains = ramp_integrals(sigma, powers).dot(stencil.slope)
                modes.absorb(np.exp(-sigma), gains, offsets[:states, one.entries], state[one.entries])
        self.t, self.u, self._state = t, u, state
        if is_joined:
            offsets[2:] -= offsets[0]
            self.steps = [stencil.step + self.steps[0], *self.steps[1:]]
        else:
            offsets[1:] = offsets[:-1] - offsets[0]
            self.steps, self._last_slope = [stencil.step, *self.steps[: HIGHEST_DEGREE - 1]], stencil.slope

    def save(self) -> Snapshot:
        """Every array has the width of a state or of one derivative, so that other ranks can share it out."""
        layers = 1 + self.has_rate
        snapshot = {"t": self.t, "steps": self.steps, "slope": self._last_slope.tolist()}
        snapshot["in_logarithm"] = self.transform != self._first_transform
        snapshot["u"] = self._state.reshape(layers, self._size)
        snapshot["offsets"] = self._offsets.reshape(layers * len(self._offsets), self._size)
        for name, modes in self._named_modes():
            snapshot |= nest(name, modes.save())
        return snapshot

    def load(self, snapshot: Snapshot) -> None:
        self.t, self.steps, self._state = snapshot["t"], snapshot["steps"], snapshot["u"].ravel()
        self.u, self._last_slope = self._state[: self._size], np.array(snapshot["slope"])
        self.transform = self._first_transform.logarithm() if snapshot.get("in_logarithm") else self._first_transform
        self._offsets[:] = snapshot["offsets"].reshape(self._offsets.shape)
        for name, modes in self._named_modes():
            modes.load(part(name, snapshot))
        if self.has_rate:  # the run may have jumped before it was saved
            self.jump_to(self.u)

    def _named_modes(self) -> list[tuple[str, Modes]]:
        parts = zip(self.derivative_parts, self._integrals, strict=True)
        return [(name + ".rate" * one.extra_order, one.modes) for name, some in parts for one in some if one.modes]
