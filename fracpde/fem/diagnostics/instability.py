"""A level other than 0 is held only to rounding. Where it is unstable, that rounding grows as a true seed would."""

import math

import numpy as np

from ...backend.cells import fill
from ...backend.reductions import anywhere, bounds, largest
from ...checks import EPS, Array
from ...timestepping.kernels import VariableOrder, highest_order, step_factor
from ...timestepping.stability import deciding_order
from ..assembly.equation import operator_at
from ..assembly.field import Field
from ..assembly.system import System

# In e-foldings of the fastest mode. By the last look, rounding has grown as large as the level, and the count restarts.
_FIRST_LOOK, _BETWEEN_LOOKS, _LAST_LOOK = 17.0, 2.0, 35.0
_SEEDS = 1e-3, 1e2  # in units of rounding: what the solves can leave on a level
_HEAD_START = 15.0  # e-foldings for each unit of order above 1, where the first short steps leave rounding in u′
_HARMLESS, _RESTING = 1e-5, 0.1  # of the field's range: the least noise that counts, and the most movement
_LEAST_RANGE = 1e-3  # of the field's size
_NUDGE = 1e-6  # of that size, to find the local rate of growth
_COMPARABLE = 0.5  # of the fastest rate, now and on average


class UnstableLevels:
    """It warns where a part that began on a level has never moved more than its rounding would, and is unstable."""

    def __init__(self, system: System, initial: list[Array]) -> None:
        self._system, self._initial = system, initial
        self._farthest = [np.zeros_like(u) for u in initial]  # that each value has been from its initial one
        self._t, self._foldings, self._next_look = 0.0, 0.0, _FIRST_LOOK
        self._kernels = [part.kernel for field in system.fields for part in field.mass.parts]
        self._order = deciding_order(list(map(highest_order, self._kernels)))

    def inspect(self, t: float, values: list[Array], rate: float) -> None:
        """Look at an accepted state, whose fastest mode has D u = rate · u."""
        span, self._t = t - self._t, t
        if rate > 0 and span > 0:  # a kernel is taken for one power, near the e-folding time that would matter by now
            growth = rate * self._step_factor(t / _FIRST_LOOK) * (span * _FIRST_LOOK / t) ** self._order
            self._foldings += min(growth, _LAST_LOOK**self._order) ** (1 / self._order)
        if not self._foldings:
            return
        for farthest, u, start in zip(self._farthest, values, self._initial, strict=True):
            np.maximum(farthest, np.abs(u - start), out=farthest)
        if (gain := self._foldings + _HEAD_START * max(self._order - 1, 0)) >= self._next_look:
            least_rate = _COMPARABLE * max(rate, 1 / self._step_factor(t / self._foldings))
            self._look(t, values, least_rate, EPS * math.exp(min(gain, _LAST_LOOK)))
            self._next_look = gain + _BETWEEN_LOOKS
            if gain >= _LAST_LOOK:
                self._foldings, self._next_look = 0.0, _FIRST_LOOK

    def _step_factor(self, duration: float) -> float:
        return max(duration if isinstance(one, VariableOrder) else step_factor(one, duration) for one in self._kernels)

    def _look(self, t: float, values: list[Array], least_rate: float, grown: float) -> None:
        """Rounding has `grown` to this share of a level. Only the fields that rest on one in a cell can seed it."""
        system = self._system
        levels = np.transpose([self._levels(field, values[field.number], grown) for field in system.fields])
        is_resting = ~np.isnan(levels)
        if not anywhere(system.comm, is_resting.any()):
            return
        slopes = np.nan_to_num(self._local_slopes(t, values), posinf=0, neginf=0)
        slopes = np.where(is_resting[:, :, None] & is_resting[:, None, :], slopes, 0.0)
        own = slopes.diagonal(axis1=1, axis2=2).max(axis=1)  # of an activator, which diffusion can set free
        is_unstable = np.maximum(own, np.linalg.eigvals(slopes).real.max(axis=1)) > least_rate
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
        capacities = np.array(list(map(_capacities, system.fields, values, sizes)))

        def rates(shifts: Array) -> Array:
            equation = operator_at(system, t, list(map(np.add, values, shifts)), sizes)
            return (
                np.array([-_by_cell(one.field, one.operator(one.field.terms)).sum(axis=1) for one in equation.parts])
                / capacities
            )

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


def _capacities(field: Field, u: Array, size: float) -> Array:
    """Return what the nodes of each cell store for a unit rise in u."""
    slopes = field.storage.slope_of(u, size) if field.storage else 1.0
    return _by_cell(field, field.mass.unit * field.mass.weights * slopes).sum(axis=1)
