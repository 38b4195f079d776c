"""A level other than 0 is held only to rounding. Where it is unstable, that rounding grows as a true seed would."""

import math

import numpy as np

from ...backend.cells import fill
from ...backend.reductions import anywhere, bounds, largest
from ...checks import EPS, Array
from ..assembly.equation import operator_at
from ..assembly.field import Field
from ..assembly.system import System

# In e-foldings of the fastest mode. By the last look, rounding has grown as large as the level, and the count restarts.
_FIRST_LOOK, _BETWEEN_LOOKS, _LAST_LOOK = 17.0, 2.0, 35.0
_SEEDS = 1e-3, 1e2  # in units of rounding: what the solves can leave on a level
_HARMLESS, _RESTING = 1e-5, 0.1  # of the field's range: the least noise that counts, and the most movement
_LEAST_RANGE = 1e-3  # of the field's size
_NUDGE = 1e-6  # of that size, to find the local rate of growth
_COMPARABLE = 0.5  # of the fastest rate


class UnstableLevels:
    """It warns where a part that began on a level has never moved more than its rounding would, and is unstable."""

    def __init__(self, system: System, initial: list[Array]) -> None:
        self._system, self._initial = system, initial
        self._farthest = [np.zeros_like(u) for u in initial]  # that each value has been from its initial one
        self._t, self._foldings, self._next_look = 0.0, 0.0, _FIRST_LOOK

    def inspect(self, t: float, values: list[Array], rate: float, order: float) -> None:
        """Look at an accepted state, whose fastest mode has D^order u = rate · u."""
        span, self._t = t - self._t, t
        self._foldings += min(rate * span**order, _LAST_LOOK**order) ** (1 / order)
        if not self._foldings:
            return
        for farthest, u, start in zip(self._farthest, values, self._initial, strict=True):
            np.maximum(farthest, np.abs(u - start), out=farthest)
        if self._foldings >= self._next_look:
            self._look(t, values, rate, EPS * math.exp(min(self._foldings, _LAST_LOOK)))
            self._foldings *= self._foldings < _LAST_LOOK
            self._next_look = max(self._foldings + _BETWEEN_LOOKS, _FIRST_LOOK)

    def _look(self, t: float, values: list[Array], rate: float, grown: float) -> None:
        """Rounding has `grown` to this share of a level. Only the fields that rest on one in a cell can seed it."""
        system = self._system
        levels = np.transpose([self._levels(field, values[field.number], grown) for field in system.fields])
        is_resting = ~np.isnan(levels)
        if not anywhere(system.comm, is_resting.any()):
            return
        slopes = np.nan_to_num(self._local_slopes(t, values), posinf=0, neginf=0)
        slopes = np.where(is_resting[:, :, None] & is_resting[:, None, :], slopes, 0.0)
        own = slopes.diagonal(axis1=1, axis2=2).max(axis=1)  # of an activator, which diffusion can set free
        is_unstable = np.maximum(own, np.linalg.eigvals(slopes).real.max(axis=1)) > _COMPARABLE * rate
        for field, level in zip(system.fields, np.where(is_unstable[:, None], levels, np.nan).T, strict=True):
            low, high = bounds(system.comm, level[~np.isnan(level)])
            if low <= high:
                self._warn(field, t, max(low, high, key=abs))

    def _levels(self, field: Field, u: Array, grown: float) -> Array:
        """Return the level of each cell that began on one and has left it by about that share, and else NaN."""
        start, farthest = self._initial[field.number], self._farthest[field.number]
        low, high = bounds(field.comm, np.append(start, u))
        noise, span = grown * np.abs(start), max(high - low, _LEAST_RANGE * max(-low, high))
        is_alike = (noise > _HARMLESS * span) & (_SEEDS[0] * noise < farthest) & (farthest < _SEEDS[1] * noise)
        is_alike &= farthest < _RESTING * span
        levels = _by_cell(field, np.where(is_alike, start, np.nan))
        return np.where(np.ptp(levels, axis=1) == 0, levels[:, 0], np.nan)

    @np.errstate(all="ignore")
    def _local_slopes(self, t: float, values: list[Array]) -> Array:
        """Return a matrix for each cell: how the rate of each field there answers a shift of each whole field."""
        system = self._system
        sizes = [largest(system.comm, u) or 1.0 for u in values]

        def rates(shifts: Array) -> Array:
            equation = operator_at(system, t, list(map(np.add, values, shifts)), sizes)
            return np.array([_mean_rate(part.field, part.operator(part.field.terms)) for part in equation.parts])

        unshifted, shifts = rates(np.zeros(len(values))), np.diag(_NUDGE * np.array(sizes))
        return np.transpose([(rates(row) - unshifted) / row.sum() for row in shifts])

    def _warn(self, field: Field, t: float, level: float) -> None:
        name = (self._system.names or ["u"])[field.number]
        self._system.notices.add(
            f"a part of {name} has rested on the unstable level {level:.6g} until t = {t:.6g}, for so long that its "
            f"rounding has grown into the solution; measure {name} from that level, since 0 has no rounding",
            topic=f"unstable level of {name}",
        )


def _by_cell(field: Field, values: Array) -> Array:
    return fill(field.problem.initial.copy(), values).x.array[field.problem.function_space.dofmap.list]


def _mean_rate(field: Field, integrals: Array) -> Array:
    """Return −N[u] over the capacity around each cell, from the integrals of N[u] v."""
    return -_by_cell(field, integrals).sum(axis=1) / _by_cell(field, field.mass.unit * field.mass.weights).sum(axis=1)
