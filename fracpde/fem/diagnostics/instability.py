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
_HARMLESS = 1e-5  # of the field's range
_LEAST_RANGE = 1e-3  # of the field's size
_NUDGE = 1e-6  # of that size, to find the local rate of growth
_NO_MASS = 1e-6  # a row's sum over its diagonal; at degree 2, that of a vertex is 0
_COMPARABLE = 0.5  # of the fastest rate


class UnstableLevels:
    """It warns where a part that began on a level has moved no more than its rounding would, and is still growing."""

    def __init__(self, system: System, initial: list[Array]) -> None:
        self._system, self._initial = system, initial
        self._t, self._foldings, self._next_look = 0.0, 0.0, _FIRST_LOOK

    def inspect(self, t: float, values: list[Array], rate: float, order: float) -> None:
        """Look at an accepted state, whose fastest mode has D^order u = rate · u."""
        span, self._t = t - self._t, t
        self._foldings += min(rate * span**order, _LAST_LOOK**order) ** (1 / order)
        if self._foldings < self._next_look:
            return
        grown = EPS * math.exp(min(self._foldings, _LAST_LOOK))
        self._foldings *= self._foldings < _LAST_LOOK
        self._next_look = max(self._foldings + _BETWEEN_LOOKS, _FIRST_LOOK)
        for field in self._system.fields:
            nodes = self._moved_by_rounding(field, values[field.number], grown)
            if anywhere(field.comm, nodes.any()):
                nodes &= self._local_rates(field, t, values) > _COMPARABLE * rate
            if anywhere(field.comm, nodes.any()):
                self._warn(field, t, nodes)

    def _moved_by_rounding(self, field: Field, u: Array, grown: float) -> Array:
        """Mark the nodes of cells that began on a level, and have left it by about that share."""
        start, function = self._initial[field.number], field.problem.initial.copy()
        low, high = bounds(field.comm, np.append(start, u))
        noise, moved = grown * np.abs(start), np.abs(u - start)
        counts = noise > _HARMLESS * max(high - low, _LEAST_RANGE * max(-low, high))
        is_alike = counts & (_SEEDS[0] * noise < moved) & (moved < _SEEDS[1] * noise)
        cells = field.problem.function_space.dofmap.list
        levels = fill(function, np.where(is_alike, start, np.nan)).x.array[cells]
        return np.isin(np.arange(u.size), cells[np.ptp(levels, axis=1) == 0])

    @np.errstate(all="ignore")
    def _local_rates(self, field: Field, t: float, values: list[Array]) -> Array:
        """Return the rate at which a shift of the whole field grows at each node, or 0 where a node has no mass."""
        system, own = self._system, field.number
        sizes = [largest(system.comm, u) or 1.0 for u in values]

        def operator(shift: float) -> Array:
            shifted = [u + shift * (number == own) for number, u in enumerate(values)]
            return operator_at(system, t, shifted, sizes).parts[own].operator(field.terms).copy()

        shift, mass = _NUDGE * sizes[own], field.mass.unit * field.mass.weights
        has_mass = field.mass.weights > _NO_MASS * field.mass.diagonal
        return np.where(has_mass, (operator(0.0) - operator(shift)) / (shift * mass), 0.0)

    def _warn(self, field: Field, t: float, nodes: Array) -> None:
        name, start = (self._system.names or ["u"])[field.number], self._initial[field.number]
        level = max(bounds(field.comm, start[nodes]), key=abs)
        self._system.notices.add(
            f"a part of {name} has rested on the unstable level {level:.6g} until t = {t:.6g}, for so long that its "
            f"rounding has grown into the solution; measure {name} from that level, since 0 has no rounding",
            topic=f"unstable level of {name}",
        )
